"""What a routine says to its technician, and in the logbook."""

from aqdaq.acquisition.checks.results import describe_responses
from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.visits.visit import Action, Visit, VisitKind
from aqdaq.config.instruments import MANUAL
from aqdaq.config.station import Station
from aqdaq.formatting import joined
from aqdaq.store.records import Check

NOUNS: dict[VisitKind, str] = {"recalibration": "recalibration", "swap": "analyzer swap"}
COMMANDS: dict[VisitKind, str] = {"recalibration": "recalibrate", "swap": "swap"}


def prompt(visit: Visit, plan: CheckRun | None, run: CheckRun | None, station: Station) -> str:
    """Say what is happening, and what to do. `plan` is the routine's next check, and `run` what it has in progress."""
    name = visit.instrument
    match visit.step:
        case "as-found":
            return f"The as-found check is running. Do not touch {name} yet."
        case "ready":
            return f"{_as_found_summary(visit)} Start maintenance before you touch {name}."
        case "swap":
            return f"{name} is in maintenance. Put the new analyzer in, and give its serial number."
        case "adjust":
            if plan and run and run.is_measuring:
                return _gas_prompt(plan, run, station)
            return _adjust_prompt(visit, plan, station)
        case "as-left":
            return f"The as-left check is running. Do not touch {name} any more."
        case "not-passed":
            return f"The as-left check {_verdict(visit.as_left)}. {_consequence(visit.as_left)}"
        case "return":
            return f"{name} is returning to sample."
        case "done":
            return f"The {NOUNS[visit.kind]} {visit.outcome}"


def label(visit: Visit, action: Action) -> str:
    """Name an action as its button does."""
    labels: dict[Action, str] = {
        "work": "Start maintenance",
        "install": "Record the new analyzer",
        "zero": "Let in zero gas",
        "span": "Let in span gas",
        "sample": "Shut off the gas",
        "check": "Run the as-left check",
        "stop": "Stop, and return to sample",
    }
    if visit.step == "ready":
        labels["check"] = "Repeat the as-found check"
        labels["stop"] = "Finish, and change nothing"
    elif visit.step == "not-passed":
        labels["work"] = "Adjust it again"
        labels["check"] = "Repeat the as-left check"
        labels["stop"] = "Finish as it is"
    return labels[action]


def outcome(visit: Visit, still_in_maintenance: bool) -> str:
    """Say how a routine has ended. The words follow its noun, as in "recalibration is finished."."""
    if visit.adjusted is None:
        sentences = ["ended with nothing changed."]
    elif visit.has_passed:
        sentences = ["is finished."]
    else:
        sentences = ["ended without an as-left check that passed.", _consequence(visit.as_left)]
    if visit.serial:
        sentences.append(f"The analyzer is now {visit.serial}.")
    elif visit.kind == "swap" and visit.adjusted is not None:
        sentences.append("No new serial number was recorded.")
    if still_in_maintenance:
        sentences.append("Maintenance was switched on separately, and is still on.")
    return " ".join(sentences)


def closing_entry(visit: Visit, station: Station) -> str:
    """Word the end of a routine for the logbook, with each channel's responses before and after."""
    sentences = [f"{NOUNS[visit.kind]} {visit.outcome}"]
    for check in sorted([*visit.as_found, *visit.as_left], key=lambda check: (check.channel, check.time)):
        channel = station.channels.get(check.channel)
        if channel and check.verdict != "aborted" and check.zero is not None:
            occasion = "as left" if check in visit.as_left else "as found"
            sentences.append(f"{channel.gas or check.channel} {occasion}: {describe_responses(check)}.")
    return " ".join(sentences)


def _as_found_summary(visit: Visit) -> str:
    summary = f"The as-found check {_verdict(visit.as_found)}."
    if not _is_complete(visit.as_found):
        return f"{summary} Repeat it if you can, or the hours since the last check will rest on that one alone."
    return summary


def _adjust_prompt(visit: Visit, plan: CheckRun | None, station: Station) -> str:
    zero_gas = plan.describe_gas("zero", station) if plan else "zero gas"
    span_gas = plan.describe_gas("span", station) if plan else "span gas"
    sentences = [f"Adjust {visit.instrument} at its front panel: the zero on {zero_gas}, then the span on {span_gas}."]
    if visit.serial:
        sentences.insert(0, f"Let {visit.serial} warm up.")
    if plan and plan.source != MANUAL:
        sentences.append("Leave its menu, and reconnect any line that you took off.")
    sentences.append("Then run the as-left check.")
    if others := [name for name in visit.in_maintenance if name != visit.instrument]:
        sentences.append(f"The gas also reaches {joined(others)}, so maintenance is on there too.")
    return " ".join(sentences)


def _gas_prompt(plan: CheckRun, run: CheckRun, station: Station) -> str:
    return (
        f"The {plan.describe_gas(run.gas, station)} is flowing. When the reading is steady, set the {run.gas} at the"
        " front panel."
    )


def _is_complete(checks: list[Check]) -> bool:
    return bool(checks) and all(check.verdict != "aborted" for check in checks)


def _verdict(checks: list[Check]) -> str:
    verdicts = {check.verdict for check in checks}
    if not _is_complete(checks):
        return "was cut short"
    if "fail" in verdicts:
        return "failed"
    return "passed with a warning" if "warn" in verdicts else "passed"


def _consequence(as_left: list[Check]) -> str:
    if not _is_complete(as_left):
        return "New hours are uncorrected until a check passes."
    if any(check.verdict == "fail" for check in as_left):
        return "New hours are in doubt until a check passes."
    return "The data are being corrected by it."
