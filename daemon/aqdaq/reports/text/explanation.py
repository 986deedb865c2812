"""An hour's explanation in sentences, for the terminal and the console."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from aqdaq.formatting import MASS_UNITS, capture_text, counted, joined, number, to_minute, unit_sign
from aqdaq.metrology.correction import Policy
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.reports.explanation.fields import (
    CheckEntry,
    ConverterEntry,
    CylinderEntry,
    EditEntry,
    Explanation,
    LeftOut,
    SourceEntry,
)
from aqdaq.reports.text.uncertainty import kind_names
from aqdaq.sanitize import one_line
from aqdaq.text_layout import paragraph

#: Enough to follow the arithmetic with a calculator.
_DIGITS = 5
_POLICIES: dict[Policy, str] = {
    "interpolate": "Offset and gain are interpolated between checks.",
    "hold": "Offset and gain are those of the last check.",
    "zero": "Only the offset is corrected.",
    "none": "The station file asks for no correction.",
}
_VERDICTS = {"pass": "passed", "warn": "warning", "fail": "failed", "aborted": "aborted"}
#: What a flag of the hour means for whoever relies on it.
_CAUTIONS = {
    "uncorrected": "No usable zero/span check applies to some or all of the hour, and that part is uncorrected.",
    "provisional": "The next check will revise this value.",
    "suspect": "A check next to this hour failed, so the value may be wrong.",
    "clock": "The station's clock was in doubt, so the readings may belong to another time.",
    "warning": "The analyzer gave a warning during the hour.",
}
_MARKS = {"invalid": "Marked invalid", "valid": "Marked valid", "note": "Note", "adjusted": "Recalibrated or replaced"}


@dataclass(frozen=True)
class Part:
    """A heading, and the paragraphs under it."""

    heading: str
    paragraphs: list[str]


def headline(hour: Explanation) -> str:
    """Return the hour's value with its expanded uncertainty, or say that it has none."""
    if hour.value is None:
        return "not valid" if hour.minutes else "no data"
    expanded = 2 * hour.u if hour.u else None
    return f"{with_uncertainty(hour.value, expanded)} {unit_sign(hour.unit)}".strip()


def parts(hour: Explanation) -> list[Part]:
    """Return the explanation, from the hour's value back to its cylinders. A part with nothing to say is left out."""
    paragraphs_by_heading = {
        "Validity": _validity(hour),
        "Readings": _readings(hour),
        "Correction": _correction(hour),
        "Checks": _checks(hour),
        "Cylinders": _cylinders(hour),
        "Analyzer": _analyzer(hour),
        "Uncertainty": _uncertainty(hour),
        "Edits": _edits(hour),
        "Review": _review(hour),
    }
    all_parts = [Part(heading, list(paragraphs)) for heading, paragraphs in paragraphs_by_heading.items()]
    return [part for part in all_parts if part.paragraphs]


def explanation_text(hour: Explanation) -> str:
    """Return the explanation for a terminal."""
    title = f"{hour.channel} at {hour.station}, {to_minute(hour.start)} to {hour.end[11:16]}: {headline(hour)}"
    lines = [one_line(title)]
    for part in parts(hour):
        lines += ["", part.heading]
        for text in part.paragraphs:
            lines += paragraph(text, "- ")
    return "\n".join(lines)


def _validity(hour: Explanation) -> Iterator[str]:
    coverage = f"Valid readings cover {capture_text(hour.coverage)} of the hour"
    if not hour.minutes:
        yield "No reading is stored for this hour."
    elif "failed-check" in hour.flags:
        yield "The hour is invalid because a check failed, until a person decides: see `aqdaq review`."
    else:
        yield f"{coverage}, and {capture_text(hour.coverage_needed)} are needed."
    if hour.value is not None:
        yield from (caution for flag, caution in _CAUTIONS.items() if flag in hour.flags)
    if hour.flags and hour.minutes:
        yield f"Flags: {', '.join(hour.flags)}."
    if not _is_reproduced(hour):
        recalculated = "no valid value" if hour.recalculated is None else number(hour.recalculated, _DIGITS)
        yield (
            f"Caution: the stored minutes and checks give {recalculated}, which is not what is stored for the hour."
            " An earlier release may have calculated it. `aqdaq recompute --dry-run` shows what would change."
        )


def _is_reproduced(hour: Explanation) -> bool:
    if hour.value is None or hour.recalculated is None:
        return hour.value == hour.recalculated
    return math.isclose(hour.value, hour.recalculated, rel_tol=1e-9, abs_tol=1e-9)


def _readings(hour: Explanation) -> Iterator[str]:
    if not hour.minutes:
        return
    for source in hour.sources:
        readings = source.readings
        if readings is None:
            yield f"{source.channel}: this database holds the hour's minute means, and not its single readings."
            continue
        text = f"{source.channel}: {readings.used} of {counted(readings.count, 'reading')} used"
        if readings.used > 1:
            text += f", from {number(readings.lowest, 4)} to {number(readings.highest, 4)} {unit_sign(source.unit)}"
        yield f"{text.rstrip()}."
        yield from (_left_out(source.channel, run) for run in readings.left_out)
        unlisted = readings.count - readings.used - sum(run.count for run in readings.left_out)
        if unlisted:
            yield f"{source.channel}: {unlisted} more left out. `aqdaq export raw` lists every reading."


def _left_out(channel: str, run: LeftOut) -> str:
    when = f"at {run.first[11:19]}"
    if run.count > 1:
        when = f"from {run.first[11:19]} to {run.last[11:19]}"
    return f"{channel}: {run.count} left out {when} ({', '.join(run.flags) or 'no value'})."


def _correction(hour: Explanation) -> Iterator[str]:
    measured = [source for source in hour.sources if source.raw is not None]
    if not measured:
        return
    if "precorrected" in hour.flags and not hour.checks:
        yield "The readings were imported already corrected, so no check applies to them."
    else:
        yield from (_line(source) for source in measured)
        if hour.checks or measured[0].policy == "none":
            yield _POLICIES[measured[0].policy]
    if hour.converter and len(measured) == 2:
        nox, no = measured
        yield from _through_converter(hour, hour.converter, nox, no)


def _through_converter(
    hour: Explanation, converter: ConverterEntry, nox: SourceEntry, no: SourceEntry
) -> Iterator[str]:
    conversion = ""
    if {no.unit, nox.unit} != {hour.unit} or hour.unit in MASS_UNITS:
        conversion = f", with each first converted to {unit_sign(hour.unit)} of {hour.channel}"
    if not converter.parts:
        formula = _formula(hour.channel, nox.channel, no.channel, converter.efficiency) + conversion
        origin = f"recorded from {to_minute(converter.since)}" if converter.since else "in the station file"
        yield f"Reported {hour.channel} = {formula}. The divisor is the converter efficiency, as {origin}."
        return

    for part in converter.parts:
        formula = _formula(hour.channel, nox.channel, no.channel, part.efficiency) + conversion
        means = [
            f"{source.channel} is {number(mean, _DIGITS)} {unit_sign(source.unit)}"
            for source, mean in ((nox, part.nox), (no, part.no))
            if mean is not None
        ]
        share = capture_text(part.share)
        text = f"For {share} of the mean, reported {hour.channel} = {formula}, where {joined(means)}."
        if part.efficiency is None:
            yield f"{text} No converter efficiency applies."
        else:
            yield f"{text} The divisor is the converter efficiency."


def _formula(channel: str, nox: str, no: str, efficiency: float | None) -> str:
    if efficiency is None:
        return f"{nox} as measured" if channel == nox else f"{nox} − {no}"
    no2 = f"({nox} − {no}) / {number(efficiency, 4)}"
    return f"{no} + {no2}" if channel == nox else no2


def _line(source: SourceEntry) -> str:
    assert source.b0 is not None
    sign = "−" if source.b0 >= 0 else "+"
    arithmetic = f"({number(source.raw, _DIGITS)} {sign} {abs(source.b0):.4f}) / {source.b1:.5f}"
    result = f"{number(source.corrected, _DIGITS)} {unit_sign(source.unit)}".strip()
    return f"{source.channel}: (raw mean − offset) / gain = {arithmetic} = {result}."


def _checks(hour: Explanation) -> Iterator[str]:
    for check in hour.checks:
        coefficient = "offset" if check.span is None else "correction"
        yield f"{_check(check)} It gives {capture_text(check.share)} of the {coefficient}."
    for check in hour.failed_checks:
        yield f"{_check(check)} It puts this hour in doubt."


def _check(check: CheckEntry) -> str:
    verdict = _VERDICTS[check.verdict]
    if check.decision == "accept":
        verdict += ", but accepted by a person"
    responses = [f"Zero read {number(check.zero, 4)}, expected {check.zero_reference:g}"]
    if check.span_reference is not None:
        cylinder = f" from {check.reference_id}" if check.reference_id else ""
        responses.append(f"span read {number(check.span, _DIGITS)}, expected {check.span_reference:g}{cylinder}")
    return f"{check.channel}, {to_minute(check.time)}: {verdict}. {'; '.join(responses)}."


def _cylinders(hour: Explanation) -> Iterator[str]:
    for cylinder in hour.cylinders:
        if cylinder.certificate:
            yield f"{cylinder.id}: {cylinder.certificate}.{_expiry(cylinder, hour)}"
        else:
            yield f"{cylinder.id}: no certificate is registered. Its values are from the station file or an import."


def _expiry(cylinder: CylinderEntry, hour: Explanation) -> str:
    if cylinder.expires is None:
        return ""
    last_use = max(check.time for check in hour.checks if check.reference_id == cylinder.id)
    if last_use[:10] > cylinder.expires:
        return f" Caution: its certificate expired on {cylinder.expires}, before a check that this hour rests on."
    return f" Its certificate is valid until {cylinder.expires}."


def _analyzer(hour: Explanation) -> Iterator[str]:
    analyzer = hour.analyzer
    if analyzer.instrument is None:
        yield "No analyzer is on record for this hour."
        return
    name = f"{analyzer.instrument} ({analyzer.model})" if analyzer.model else analyzer.instrument
    if analyzer.serial and analyzer.since:
        yield f"{name}: serial number {analyzer.serial}, in place from {to_minute(analyzer.since)}."
    else:
        yield f"{name}: no serial number is on record. `aqdaq analyzer install` records one, also for the past."


def _uncertainty(hour: Explanation) -> Iterator[str]:
    if hour.value is None:
        return
    if hour.u is None:
        yield f"None can be given. {hour.u_reason}"
        return
    unit = unit_sign(hour.unit)
    yield f"The standard uncertainty u is {number(hour.u, 2)} {unit}. The ± above is 2u, for about 95 %."
    largest_first = sorted(hour.u_terms, key=lambda term: term.u, reverse=True)
    yield f"In quadrature: {'; '.join(f'{term.name} {number(term.u, 2)}' for term in largest_first)}."
    if hour.budget_missing:
        missing = kind_names(hour.budget_missing)
        yield f"The budget is incomplete, so the true uncertainty is larger. It leaves out: {missing}."


def _edits(hour: Explanation) -> Iterator[str]:
    channels_by_text: dict[str, list[str]] = {}
    for edit in hour.edits:
        channels_by_text.setdefault(_edit(edit), []).append(edit.channel)
    for text, channels in channels_by_text.items():
        yield f"{joined(channels)}: {text}"
    for former in hour.history:
        was = "not valid" if former.value is None else number(former.value, _DIGITS)
        yield f"It was {was} until revision {former.revision} ({former.who}, {to_minute(former.time)}): {former.reason}"


def _edit(edit: EditEntry) -> str:
    start = to_minute(edit.start) if edit.start else "the beginning"
    if edit.kind == "adjusted" or edit.start == edit.end:
        when = f"at {start}"
    else:
        when = f"from {start} to {to_minute(edit.end)}" if edit.end else f"from {start} on"
    code = f" with the null code {edit.code}" if edit.code else ""
    made = f"revision {edit.revision}, {edit.who}, {to_minute(edit.time)}"
    return f"{_MARKS[edit.kind]} {when}{code} ({made}): {edit.reason}"


def _review(hour: Explanation) -> Iterator[str]:
    review = hour.review
    if review.time is None:
        yield "Unreviewed: nobody has signed this month off."
    else:
        yield f"{review.level.capitalize()} by {review.who} on {to_minute(review.time)}. The hour is locked."
