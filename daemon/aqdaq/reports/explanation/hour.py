"""Puts together the explanation of one hour. It needs only a `StationReader`, so a hub can give it too."""

import math
from collections.abc import Iterable

from aqdaq.errors import InputError
from aqdaq.flags import Flag, flag_words
from aqdaq.metrology.averaging import Averages
from aqdaq.metrology.uncertainty import Term, Unknown
from aqdaq.processing.correction.compute import corrected_hours, flagged_minutes, has_converter_loss_added
from aqdaq.processing.correction.inputs import ChannelInputs, CorrectionInputs, No2Inputs, NoxInputs
from aqdaq.processing.correction.load import load_inputs
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.query import averages
from aqdaq.processing.signed_months import as_signed, signature
from aqdaq.reports.calculation.hourly_uncertainty import hourly_uncertainty
from aqdaq.reports.explanation import fields
from aqdaq.reports.explanation.converter import converter_entry
from aqdaq.reports.explanation.correction import HourCorrection, hour_correction
from aqdaq.reports.explanation.readings import reading_counts
from aqdaq.reports.inputs.analyzers import analyzers_in_place
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Annotation, Check
from aqdaq.timebase import EARLIEST, HOUR, LATEST, SECOND, Month, floor_to, format_time


def explain_hour(reader: StationReader, channel: str, time: int, now: int) -> fields.Explanation:
    """Explain the hour of a channel that holds `time`. An hour of a signed month is explained as it was signed.

    Args:
        reader: The station's data.
        channel: A measured or a derived channel, or a diagnostic.
        time: Any time within the hour, in milliseconds since 1970.
        now: The present, likewise.

    Raises:
        InputError: The channel is unknown, or the hour has not begun.
    """
    offset = reader.utc_offset
    start = floor_to(time, HOUR, offset)
    (stored,) = averages(reader, channel, "hour", start, start + HOUR)
    if start > now and not reader.extent(channel, start, start + HOUR):
        raise InputError(
            f"the hour from {format_time(start, offset)} has not begun: it is now {format_time(now, offset)}."
            " Give an earlier time."
        )
    month = Month.of(start, offset)
    past = as_signed(reader, channel, month)
    inputs = load_inputs(past, channel, start, start + HOUR)
    minutes = flagged_minutes(inputs)
    recalculated = corrected_hours(inputs)["value"]
    is_valid = math.isfinite(stored["value"])
    used = _minutes_in_mean(minutes, is_valid)
    corrections = _corrections(channel, inputs, used)
    own = corrections.get(channel)
    checks = [_check(check, share, offset) for correction in corrections.values() for check, share in correction.checks]
    failed = {(check.time, check.channel): check for doubt in inputs.doubtful_ranges for check in doubt.checks}
    # Where NO is invalid, NOx is given as measured.
    is_through_converter = len(corrections) > 1 and all(source.raw is not None for source in corrections.values())
    terms, budget_missing = _uncertainty(past, channel, start, now)

    return fields.Explanation(
        station=reader.station,
        channel=channel,
        start=format_time(start, offset),
        end=format_time(start + HOUR, offset),
        unit=reader.find(channel).unit,
        value=_number(stored["value"]),
        raw=_number(stored["raw"]),
        coverage=int(stored["covered"]) / HOUR,
        coverage_needed=past.settings(channel, start).averaging.hour_coverage,
        flags=list(flag_words(int(stored["flags"]))),
        b0=own.b0 if own else None,
        b1=own.b1 if own else None,
        recalculated=_number(recalculated[0]) if len(recalculated) else None,
        u=None if isinstance(terms, Unknown) else math.hypot(*(term.u for term in terms)),
        u_reason=terms.reason if isinstance(terms, Unknown) else None,
        u_terms=[] if isinstance(terms, Unknown) else [fields.TermEntry(term.name, term.u) for term in terms],
        budget_missing=budget_missing,
        sources=[_source(past, name, start, correction) for name, correction in corrections.items()],
        converter=converter_entry(inputs, used) if is_through_converter else None,
        checks=checks,
        failed_checks=[_check(check, 0.0, offset) for _, check in sorted(failed.items())],
        cylinders=_cylinders(past, checks),
        analyzer=_analyzer(past, channel, start),
        edits=_edits(past, {channel, *corrections}, start),
        history=_history(reader, channel, start),
        review=_review(reader, channel, month),
        minutes=_minute_entries(minutes, offset),
    )


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _has_failed_check(minutes: Averages) -> Averages:
    has_failed_check: Averages = minutes["flags"] & int(Flag.FAILED_CHECK) != 0
    return has_failed_check


def _minutes_in_mean(minutes: Averages, is_valid: bool) -> Averages:
    """Select the minutes of the hour's `raw` mean. In an invalid hour, that includes those next to a failed check."""
    is_in_mean = minutes["covered"] > 0
    if is_valid:
        is_in_mean &= ~_has_failed_check(minutes)
    return minutes[is_in_mean]


def _corrections(channel: str, inputs: CorrectionInputs, used: Averages) -> dict[str, HourCorrection]:
    """Work out the correction of each measured channel that the hour's value comes from, NOx before NO."""
    period = inputs.converter_periods[0] if inputs.converter_periods else None
    if isinstance(period, No2Inputs) and not _uses_imported_no2(inputs.own, period):
        return {source.channel: hour_correction(source.data, used) for source in (period.nox, period.no)}

    corrections = {channel: hour_correction(inputs.own, used)}
    is_precorrected = len(used) > 0 and (used["flags"] & int(Flag.PRECORRECTED)).all()
    if isinstance(period, NoxInputs) and not is_precorrected:
        with_no = used[has_converter_loss_added(inputs, used)]
        corrections[period.no.channel] = hour_correction(period.no.data, with_no)
    return corrections


def _uses_imported_no2(own: ChannelInputs, period: No2Inputs) -> bool:
    """Imported NO2 is used if it came already corrected, or if there is no NO and NOx to derive it from."""
    if not len(own.minutes):
        return False
    can_be_derived = len(period.no.data.minutes) > 0 and len(period.nox.data.minutes) > 0
    return bool((own.minutes["flags"] & int(Flag.PRECORRECTED)).any()) or not can_be_derived


def _source(reader: StationReader, channel: str, start: int, correction: HourCorrection) -> fields.SourceEntry:
    return fields.SourceEntry(
        channel=channel,
        unit=reader.find(channel).unit,
        policy=correction.policy,
        raw=correction.raw,
        b0=correction.b0,
        b1=correction.b1,
        corrected=correction.corrected,
        readings=reading_counts(reader, channel, start),
    )


def _check(check: Check, share: float, offset: int) -> fields.CheckEntry:
    span_gas = None if check.zero_only else check.span_gas
    return fields.CheckEntry(
        channel=check.channel,
        time=format_time(check.time, offset),
        zero=check.zero,
        span=check.span,
        zero_reference=check.zero_gas.value,
        span_reference=span_gas.value if span_gas else None,
        reference_id=span_gas.id if span_gas else None,
        reference_u=span_gas.u if span_gas else None,
        verdict=check.verdict,
        decision=check.decision,
        who=check.who,
        share=share,
    )


def _uncertainty(reader: StationReader, channel: str, start: int, now: int) -> tuple[list[Term] | Unknown, list[str]]:
    """Return the terms of the hour's uncertainty, and the kinds of term that they lack."""
    if reader.find(channel).kind != "channel":
        return Unknown("A diagnostic has no uncertainty budget."), []
    of_month = hourly_uncertainty(reader, channel, Month.of(start, reader.utc_offset), now)
    terms = of_month.terms_of_hour(start)
    return terms, [] if isinstance(terms, Unknown) else of_month.missing


def _cylinders(reader: StationReader, checks: Iterable[fields.CheckEntry]) -> list[fields.CylinderEntry]:
    certificates = read_cylinders(reader).certificates
    entries = []
    for cylinder in dict.fromkeys(check.reference_id for check in checks if check.reference_id):
        certificate = certificates.get(cylinder)
        if certificate is None:
            entries.append(fields.CylinderEntry(cylinder, certificate=None, expires=None))
        else:
            expires = certificate.expires.isoformat() if certificate.expires else None
            entries.append(fields.CylinderEntry(cylinder, certificate.describe(), expires))
    return entries


def _analyzer(reader: StationReader, channel: str, start: int) -> fields.AnalyzerEntry:
    """Return the analyzer that was in place for the longest part of the hour."""
    in_place = analyzers_in_place(reader, channel, start, start + HOUR)
    if not in_place:
        return fields.AnalyzerEntry(instrument=None, model=None, serial=None, since=None)
    analyzer = max(in_place, key=lambda analyzer: analyzer.end - analyzer.start)
    since = None if analyzer.installed is None else format_time(analyzer.installed, reader.utc_offset)
    return fields.AnalyzerEntry(analyzer.instrument, analyzer.model, analyzer.serial, since)


def _edits(reader: StationReader, channels: set[str], start: int) -> list[fields.EditEntry]:
    """List the annotations of the hour, and the adjustments between it and the usable checks around it."""
    annotations = []
    for channel in sorted(channels):
        before, after = reader.usable_around(channel, start, start + HOUR)
        for annotation in reader.annotations(channel, since=start):
            if annotation.kind == "adjusted":
                bears_on_hour = (before or EARLIEST) < annotation.start <= (after or LATEST)
            else:
                bears_on_hour = annotation.start < start + HOUR and start < max(annotation.end, annotation.start + 1)
            if bears_on_hour:
                annotations.append(annotation)
    annotations.sort(key=lambda annotation: annotation.revision)
    return [_edit(annotation, reader.utc_offset) for annotation in annotations]


def _edit(annotation: Annotation, offset: int) -> fields.EditEntry:
    return fields.EditEntry(
        revision=annotation.revision,
        time=format_time(annotation.made, offset),
        who=annotation.who,
        reason=annotation.reason,
        channel=annotation.channel,
        kind=annotation.kind,
        start=format_time(annotation.start, offset) if annotation.start > EARLIEST else None,
        end=format_time(annotation.end, offset) if annotation.end < LATEST else None,
        code=annotation.qualifier if annotation.kind == "invalid" else None,
    )


def _history(reader: StationReader, channel: str, start: int) -> list[fields.FormerValue]:
    entries = []
    for former in reader.hour_history(channel, start, start + HOUR):
        change = former.replaced_by
        time = format_time(change.time, reader.utc_offset)
        entries.append(fields.FormerValue(former.value, change.number, time, change.who, change.why))
    return entries


def _review(reader: StationReader, channel: str, month: Month) -> fields.ReviewEntry:
    signed = signature(reader, channel, month)
    if signed is None:
        return fields.ReviewEntry("unreviewed", who=None, time=None)
    return fields.ReviewEntry(signed.level, signed.who, format_time(signed.made, reader.utc_offset))


def _minute_entries(minutes: Averages, offset: int) -> list[fields.MinuteEntry]:
    entries = []
    for minute, has_failed_check in zip(minutes, _has_failed_check(minutes), strict=True):
        entry = fields.MinuteEntry(
            start=format_time(int(minute["start"]), offset),
            raw=_number(minute["raw"]),
            value=None if has_failed_check else _number(minute["value"]),
            seconds=0.0 if has_failed_check else int(minute["covered"]) / SECOND,
            flags=list(flag_words(int(minute["flags"]))),
        )
        entries.append(entry)
    return entries
