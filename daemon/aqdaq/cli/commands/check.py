"""`check`: starting a check in the daemon, and following it."""

import time
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

import typer

from aqdaq.cli.check_output import print_results
from aqdaq.cli.check_progress import FOLLOW_INTERVAL_S, CheckProgress
from aqdaq.cli.output import note, print_json
from aqdaq.cli.station_options import CheckRole, ConfigOption, InstrumentArgument, JsonOption
from aqdaq.config import load_station, state_dir_in_force
from aqdaq.errors import AqdaqError, InputError, UnknownNameError

if TYPE_CHECKING:
    from aqdaq.config.paths import StateDir

app = typer.Typer()

#: How long `check` waits for an analyzer that does not confirm that it is back in sample.
STUCK_TIMEOUT_S = 30


class Kind(StrEnum):
    """The choices of `--kind`."""

    ZERO_SPAN = "zero-span"
    ZERO_ONLY = "zero-only"
    MULTIPOINT = "multipoint"
    TITRATION = "titration"


@app.command()
def check(
    instrument: InstrumentArgument,
    config: ConfigOption = None,
    kind: Annotated[Kind, typer.Option(help="Which gases to run.")] = Kind.ZERO_SPAN,
    zero_only: Annotated[bool, typer.Option("--zero-only", help="Run zero gas alone, as --kind zero-only.")] = False,
    role: Annotated[
        CheckRole | None,
        typer.Option(help="A calibration check corrects the data; a monitor check does not. Default: as configured."),
    ] = None,
    cylinder: Annotated[
        str | None, typer.Option(metavar="ID", help="Use this portable cylinder. You connect each gas by hand.")
    ] = None,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Start the check, and do not wait for it.")] = False,
    abort: Annotated[bool, typer.Option("--abort", help="Stop the running check, and return to sample.")] = False,
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Confirm that you have connected the requested gas, or sample air.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Run a zero/span check, and show its result.

    The daemon must be running. The exit status is 1 if the check fails or is aborted.
    """
    from aqdaq.cli.client import DaemonDownError, call

    if abort and confirm:
        raise InputError("--abort and --confirm contradict each other. Give one of them.")
    request = _request(kind, role, cylinder, zero_only=zero_only)
    state = state_dir_in_force(config)
    route = f"instruments/{quote(instrument, safe='')}/checks"
    if "/" in instrument or not instrument:
        # Such a name matches no route, so the daemon could not say what is wrong with it.
        _require_known(config, instrument)
    try:
        if abort:
            run = call(state, "DELETE", f"{route}/current")
        elif confirm:
            run = call(state, "POST", f"{route}/current/confirm")
        else:
            run = call(state, "POST", route, request)
    except DaemonDownError:
        _require_known(config, instrument)
        raise

    if no_wait:
        note(f"The check of {instrument} is in the daemon's hands. `aqdaq status` shows how far it is.")
    else:
        run = _follow(state, route, run, until_sampling=abort)
    results = run["results"] or []
    if as_json:
        print_json(results)
    elif results:
        print_results(instrument, results)
    if run["stuck"] and not no_wait:
        raise AqdaqError(
            f"{run['stuck']}. The daemon keeps trying, and until then the readings are excluded from averages. If you"
            f" can see that it is sampling air, say so with `aqdaq check {instrument} --confirm`."
        )
    has_failed = any(result["verdict"] in ("fail", "aborted") for result in results)
    raise typer.Exit(1 if has_failed and not abort else 0)


def _request(kind: Kind, role: str | None, cylinder: str | None, *, zero_only: bool) -> dict[str, str]:
    if zero_only and kind in (Kind.MULTIPOINT, Kind.TITRATION):
        raise InputError(f"--zero-only and --kind {kind.value} contradict each other. Give one of them.")
    request = {"kind": Kind.ZERO_ONLY.value if zero_only else kind.value}
    if role:
        request["role"] = role
    if cylinder is not None:
        request["cylinder"] = cylinder
    return request


def _require_known(config: ConfigOption, instrument: str) -> None:
    instruments = load_station(config).instruments
    if instrument not in instruments:
        raise UnknownNameError("instrument", instrument, instruments)


def _follow(state: "StateDir", route: str, run: dict[str, Any], *, until_sampling: bool) -> dict[str, Any]:
    """Show each phase of a check as it begins, and return the check's last state.

    This waits until the end of the recovery, or with `until_sampling` only until its start.
    """
    from aqdaq.cli.client import call

    final_phases = ("recovery", "done") if until_sampling else ("done",)
    progress = CheckProgress(state)
    last_not_stuck_s = time.monotonic()
    try:
        while run["phase"] not in final_phases:
            if not run["stuck"]:
                last_not_stuck_s = time.monotonic()
            elif time.monotonic() - last_not_stuck_s > STUCK_TIMEOUT_S:
                break
            if not progress.show(run):
                note(f"There is no input here. Run `aqdaq check {run['instrument']} --confirm --no-wait` instead.")
            time.sleep(FOLLOW_INTERVAL_S)
            latest = call(state, "GET", f"{route}/current")
            if latest["started"] != run["started"]:
                # Another check has begun since.
                break
            run = latest
    except KeyboardInterrupt:
        raise AqdaqError(
            f"the check goes on in the daemon. `aqdaq check {run['instrument']} --abort` ends it."
        ) from None
    return run
