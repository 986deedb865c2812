"""What a person must look into before a period's mean is used: failed checks, jumps, outliers, cylinders, clocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aqdaq.flags import Flag
from aqdaq.formatting import counted, minute_text
from aqdaq.metrology.anomalies import Jump, Outlier, Quantity
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.correction import Gas
from aqdaq.metrology.reference_gases import GasStep, cylinder_key, disagreements, sub_periods
from aqdaq.metrology.rounding import significant
from aqdaq.processing.failed_check_rule import DoubtfulRange, failure_ranges
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.report_types import FindingEntry, FindingKind
from aqdaq.reports.calculation.monitors import MonitorDeviation, monitor_deviations
from aqdaq.reports.inputs.period_data import PeriodData
from aqdaq.reports.inputs.sources import results_within
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check
from aqdaq.timebase import HOUR, format_time


@dataclass(frozen=True)
class Finding:
    """Something that bears on `[start, end)`. `text` says what was seen, and `action` what to do about it."""

    kind: FindingKind
    start: int
    end: int
    text: str
    action: str


def findings(reader: StationReader, data: PeriodData) -> list[Finding]:
    """List all that bears on the period, in time order."""
    series = data.series
    if not series.n_max:
        return []
    offset = reader.utc_offset
    doubts = doubtful_ranges(reader, data.channel, series.start, series.end)
    found = [
        *filter(None, (_failed_checks(data, doubt, offset) for doubt in doubts)),
        *(_monitor(data, deviation, offset) for deviation in monitor_deviations(data)),
        *_jumps(data, offset),
        *_outliers(data, offset),
        *_cylinders(data, offset),
        *_doubtful_clock(data, offset),
    ]
    return sorted(found, key=lambda finding: finding.start)


def finding_json(finding: Finding, offset: int) -> FindingEntry:
    """Describe a finding for a report. `offset` is the UTC offset in milliseconds."""
    return {
        "kind": finding.kind,
        "from": format_time(finding.start, offset),
        "to": format_time(finding.end, offset),
        "text": finding.text,
        "action": finding.action,
    }


def overruled_failures(reader: StationReader, data: PeriodData) -> Iterator[str]:
    """Say who let the hours around failed checks back into the mean, and why."""
    series = data.series
    offset = reader.utc_offset
    failures = [
        failure
        for source in data.sources
        for failure in failure_ranges(data.checks[source.name], source.walls)
        if results_within(series, failure.start, failure.end)
    ]
    if not failures:
        return
    channels = {name for group in reader.groups(data.channel, series.start, series.end) for name in group.channels}
    annotations = [
        annotation for name in sorted(channels) for annotation in reader.annotations(name, since=series.start)
    ]
    for annotation in annotations:
        start = max(annotation.start, series.start)
        end = min(annotation.end, series.end)
        if annotation.kind != "valid" or start >= end:
            continue
        failed_at = {failure.checks[0].time for failure in failures if failure.start < end and failure.end > start}
        if failed_at and annotation.made >= min(failed_at):
            yield (
                f"{counted(len(failed_at), 'check')} failed. {annotation.who} marked the data from"
                f" {minute_text(start, offset)} to {minute_text(end, offset)} valid, so they are in this mean, and its"
                f" uncertainty does not allow for the failure. The reason given: {annotation.reason}"
            )


def _failed_checks(data: PeriodData, doubt: DoubtfulRange, offset: int) -> Finding | None:
    """Describe the hours that failed checks affect, or return None if the period has none.

    Only the period's own hours are named, so that an ended month's report does not change with later ones.
    """
    series = data.series
    if doubt.invalidates:
        is_affected = data.flags & int(Flag.FAILED_CHECK) != 0
    else:
        is_affected = series.valid & (data.flags & int(Flag.SUSPECT) != 0)
    starts = series.start + HOUR * np.flatnonzero(is_affected)
    starts = starts[(starts + HOUR > doubt.start) & (starts < doubt.end)].tolist()
    if not starts:
        return None
    hours = len(starts)
    start = max(doubt.start, starts[0])
    end = min(doubt.end, starts[-1] + HOUR)
    times = {check.time for check in doubt.checks if check.time < series.end}
    noun = "check" if any(check.role == "calibration" for check in doubt.checks) else "monitor check"
    failed = f"{len(times)} {noun}s failed." if len(times) > 1 else f"A {noun} failed."

    affected = f"The data from {minute_text(start, offset)} to {minute_text(end, offset)} ({hours} h)"
    if doubt.invalidates:
        text = f"{failed} {affected} are left out of this mean until someone decides whether they are right."
    else:
        text = f"{failed} {affected} may be wrong, and are still in this mean."
    action = (
        "Find out why the check failed. Void it if its gas was at fault, accept it to correct the data by it, or mark"
        " the hours invalid."
    )
    return Finding("failed-check", start, end, text, action)


def _monitor(data: PeriodData, deviation: MonitorDeviation, offset: int) -> Finding:
    if deviation.quantity == "span":
        size = f"{100 * abs(deviation.size):.1f} %"
    else:
        size = f"{significant(abs(deviation.size))} {deviation.unit}".strip()
    of_channel = f" of channel {deviation.channel}" if len(data.sources) > 1 else ""
    text = (
        f"In {deviation.count} monitor checks from {minute_text(deviation.first, offset)} to"
        f" {minute_text(deviation.last, offset)}, the {deviation.quantity}{of_channel} reads about {size}"
        f" {'high' if deviation.size > 0 else 'low'}, and no calibration check corrects that."
    )
    action = (
        "Run a calibration check. If it confirms the change, record an adjustment at the time when the monitor checks"
        " changed, or mark the hours invalid."
    )
    return Finding("monitor", deviation.first, deviation.last, text, action)


def _jumps(data: PeriodData, offset: int) -> Iterator[Finding]:
    series = data.series
    sizes_by_range: dict[tuple[int, int], list[str]] = {}
    for source in data.sources:
        for jump in source.anomalies.jumps:
            if not jump.at_new_gas and jump.before < series.end and jump.after >= series.start:
                sizes_by_range.setdefault((jump.before, jump.after), []).append(_size(data, source, jump))
    for (before, after), sizes in sizes_by_range.items():
        text = (
            f"The response jumped between the checks of {minute_text(before, offset)} and {minute_text(after, offset)}"
            f" ({', '.join(sizes)}), and no adjustment is recorded there."
        )
        action = "If someone recalibrated the analyzer, record the time as an adjustment. If not, look for a fault."
        yield Finding("jump", before, after, text, action)


def _outliers(data: PeriodData, offset: int) -> Iterator[Finding]:
    """Describe the checks that lie far from their neighbours, but for those that a person has accepted."""
    series = data.series
    outliers_by_time: dict[int, list[tuple[Source, Outlier]]] = {}
    for source in data.sources:
        accepted = {check.time for check in data.checks[source.name] if check.decision == "accept"}
        for outlier in source.anomalies.outliers:
            if outlier.time not in accepted:
                outliers_by_time.setdefault(outlier.time, []).append((source, outlier))

    for time, outliers in outliers_by_time.items():
        ranges = [_corrected_by(source, outlier) for source, outlier in outliers]
        start = min(first for first, _ in ranges)
        end = max(last for _, last in ranges)
        hours = results_within(series, start, end)
        if not hours and not series.start <= time < series.end:
            continue
        sizes = ", ".join(_size(data, source, outlier) for source, outlier in outliers)
        text = f"The check of {minute_text(time, offset)} is far from the checks on both sides ({sizes})."
        if hours:
            text += (
                f" It corrects the data from {minute_text(start, offset)} to {minute_text(end, offset)}:"
                f" {counted(hours, 'hour')} of this mean."
            )
        yield Finding("outlier", start, end, text, "Void that check if it went wrong, or accept it.")


def outlying_checks(data: PeriodData, start: int) -> list[Check]:
    """Return the checks behind the outlier finding that begins at `start`."""
    return [
        check
        for source in data.sources
        for outlier in source.anomalies.outliers
        for check in data.checks[source.name]
        if check.time == outlier.time and _corrected_by(source, outlier)[0] == start
    ]


def _corrected_by(source: Source, outlier: Outlier) -> tuple[int, int]:
    """Return the range whose correction the outlying response enters."""
    if source.policy == "interpolate":
        return outlier.before, outlier.after
    if source.policy == "hold" or (source.policy == "zero" and outlier.quantity == "zero"):
        return outlier.time, outlier.after
    return outlier.time, outlier.time


def _cylinders(data: PeriodData, offset: int) -> Iterator[Finding]:
    """Describe the cylinders that disagree. That bears on every period that rests on either gas."""
    largest: dict[tuple[int, Quantity], GasStep] = {}
    for source in data.sources:
        for disagreement in disagreements(source):
            jump = disagreement.jump
            if not _rests_on(data, source, (disagreement.old, disagreement.new), jump.quantity):
                continue
            # NO and NOx share a cylinder, so one change of it is reported once.
            key = (jump.after, jump.quantity)
            if key not in largest or abs(disagreement.size) > abs(largest[key].size):
                largest[key] = disagreement

    for disagreement in largest.values():
        jump = disagreement.jump
        size = _amount(data, jump.quantity, abs(disagreement.size))
        allowed = _amount(data, jump.quantity, disagreement.allowed)
        text = (
            f"The {jump.quantity} gases {_gas_names(disagreement.old, disagreement.new)} disagree."
            f" At the change, before the check of {minute_text(jump.after, offset)}, the response"
            f" {'rose' if jump.size > 0 else 'fell'} by {size}, and their certificates allow {allowed}."
            " The correlated uncertainty is widened for that."
        )
        action = (
            "Have both cylinders checked, and amend the reference that is wrong. If the analyzer was recalibrated at"
            " the change, record that adjustment."
        )
        yield Finding("cylinders-disagree", jump.before, jump.after, text, action)


def _doubtful_clock(data: PeriodData, offset: int) -> Iterator[Finding]:
    """Describe each run of hours whose clock was in doubt, but for those that a person has marked invalid."""
    series = data.series
    is_marked_invalid = ~series.valid & (data.flags & int(Flag.EDITED) != 0)
    indices = np.flatnonzero((data.flags & int(Flag.CLOCK) != 0) & ~is_marked_invalid)
    if not len(indices):
        return
    for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
        start = series.start + HOUR * int(run[0])
        end = start + HOUR * len(run)
        valid_hours = int(series.valid[run].sum())
        effect = f"This mean has {counted(valid_hours, 'hour')} of them." if valid_hours else "They are left out."
        text = (
            f"The logger's clock was in doubt from {minute_text(start, offset)} to {minute_text(end, offset)}, so those"
            f" readings may be wrongly dated. {effect}"
        )
        action = "Compare the hours of doubtful time with another station's. Mark them invalid if they are shifted."
        yield Finding("clock", start, end, text, action)


def _rests_on(data: PeriodData, source: Source, gases: Sequence[Gas], quantity: Quantity) -> bool:
    wanted = {cylinder_key(source.name, quantity, gas) for gas in gases}
    periods = sub_periods(data.series, source)
    used = [period.span_gas if quantity == "span" else period.zero_gas for period in periods]
    return any(cylinder_key(source.name, quantity, gas) in wanted for gas in used)


def _size(data: PeriodData, source: Source, anomaly: Jump | Outlier) -> str:
    """Return a size such as "span +12 %", with the source's name where the channel has several."""
    sign = "+" if anomaly.size > 0 else "-"
    of_channel = f" of channel {source.name}" if len(data.sources) > 1 else ""
    return f"{anomaly.quantity}{of_channel} {sign}{_amount(data, anomaly.quantity, abs(anomaly.size))}"


def _amount(data: PeriodData, quantity: Quantity, size: float) -> str:
    if quantity == "span":
        return f"{100 * size:.1f} %"
    return f"{significant(size)} {data.unit}".strip()


def _gas_names(old: Gas, new: Gas) -> str:
    if old.id and old.id == new.id:
        return f"{old.id} at {old.value:.6g} and {new.id} at {new.value:.6g}"
    return f"{_gas_name(old)} and {_gas_name(new)}"


def _gas_name(gas: Gas) -> str:
    return gas.id or f"of {gas.value:.6g}"
