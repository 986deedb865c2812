"""The warnings about a period's hours, checks and uncertainty budget. Reports list them under `attention`."""

import cmath
import math
from collections.abc import Iterator, Sequence

import numpy as np

from aqdaq.flags import Flag
from aqdaq.formatting import counted, date_text
from aqdaq.metrology.check_budget import BIAS, WANTED_CHECKS
from aqdaq.metrology.rounding import significant
from aqdaq.metrology.shifted_gaps import unseen_times_of_day
from aqdaq.metrology.wander import CLUSTERED, time_of_day
from aqdaq.processing.equipment.cylinders import Cylinders
from aqdaq.reports.calculation.statements import CORRECTION_IN_WORDS
from aqdaq.reports.calculation.uncertainty import UncertaintyEstimate
from aqdaq.reports.inputs.period_data import PeriodData
from aqdaq.timebase import DAY, MINUTE

#: The data capture below which a report warns: the lower of the two that the EU's directives ask of a fixed site.
LOW_CAPTURE = 0.85
# Fewer checks than this may fall near one time of day by chance.
_LEAST_CHECKS_TO_CLUSTER = 4


def period_warnings(data: PeriodData, estimate: UncertaintyEstimate, offset: int) -> list[str]:
    """List the warnings as sentences, each once. `offset` is the UTC offset in milliseconds."""
    series = data.series
    sentences: list[str | None] = []
    if not series.n_max:
        sentences.append("The period has no whole hour yet.")
    elif not series.n:
        sentences.append("There is no valid data in this period.")
    if data.absurd_hours:
        hours = counted(data.absurd_hours, "hour")
        sentences.append(f"Left out: {hours} with a value far too large to be a measurement.")
    if series.n:
        sentences += [estimate.standard.reason, estimate.correlated.reason]
        sentences += _about_hours(data)
        sentences += _about_checks(data, estimate, offset)
        sentences += _about_terms(data, estimate)
    return list(dict.fromkeys(sentence for sentence in sentences if sentence))


def expired_certificates(data: PeriodData, cylinders: Cylinders, offset: int) -> Iterator[str]:
    """Name each cylinder that gave a usable check of the period its span gas after its certificate had run out."""
    series = data.series
    checks = [check for checks in data.checks.values() for check in checks if series.start <= check.time < series.end]
    late_checks = list(cylinders.checks_after_expiry(checks, offset))
    for certificate in cylinders.certificates.values():
        times = {check.time for check in late_checks if check.span_gas.id == certificate.id}
        if times:
            yield (
                f"The certificate of the cylinder {certificate.id} ran out on {certificate.expires}. The data are"
                f" corrected by {counted(len(times), 'later check')} with it. Have it certified again."
            )


def _about_hours(data: PeriodData) -> Iterator[str]:
    series = data.series
    if series.n < LOW_CAPTURE * series.n_max:
        yield f"Only {100 * series.n / series.n_max:.1f} % of the hours are valid."
    if unseen := int(unseen_times_of_day(series).sum()):
        yield f"On nearly every day the same {unseen} h are missing, so the mean lacks that part of the daily cycle."
    if uncorrected := data.hours_flagged(Flag.UNCORRECTED):
        yield f"No valid zero/span check applies to {counted(uncorrected, 'hour')}, left uncorrected."
    if provisional := data.hours_flagged(Flag.PROVISIONAL):
        yield f"The next check will revise {counted(provisional, 'provisional hour')}."
    if data.settings_changed:
        yield "The channel's settings changed within the period. The budget follows the last ones."


def _about_checks(data: PeriodData, estimate: UncertaintyEstimate, offset: int) -> Iterator[str]:
    series = data.series
    times = estimate.budget.times
    for name, checks in data.checks.items():
        within = [check for check in checks if series.start <= check.time < series.end]
        if incomplete := [check for check in within if check.makes_data_suspect and check.lacks_readings]:
            last_day = date_text(incomplete[-1].time, offset)
            yield f"{counted(len(incomplete), 'check')} of {name} had too few readings, the last on {last_day}."
        if (times or estimate.stated) and not any(check.usable for check in within):
            yield f"There is no usable check of {name} within the period."
    if not times:
        return
    if precorrected := data.hours_flagged(Flag.PRECORRECTED):
        how = CORRECTION_IN_WORDS[data.sources[0].policy]
        yield f"{counted(precorrected, 'hour')} came already corrected. The uncertainty assumes that they were {how}."
    if len(times) < WANTED_CHECKS:
        yield f"The budget rests on only {len(times)} checks, where {WANTED_CHECKS} are wanted."
    if usual_time := _usual_time_of_day(times, offset):
        yield (
            f"Checks mostly fall near {usual_time}, so a daily cycle in the analyzer would go unseen and the"
            " uncertainty be too small. Vary their time, or make `every` an hour longer."
        )


def _usual_time_of_day(times: Sequence[int], offset: int) -> str | None:
    """Return the HH:MM that the checks cluster around, or None if they are spread over the day."""
    if len(times) < _LEAST_CHECKS_TO_CLUSTER:
        return None
    circular_mean = time_of_day((np.array(times) + offset) / DAY)
    if abs(circular_mean) < CLUSTERED:
        return None
    minutes = round(cmath.phase(circular_mean) / math.tau * DAY / MINUTE) % (24 * 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


def _about_terms(data: PeriodData, estimate: UncertaintyEstimate) -> Iterator[str]:
    terms = estimate.standard.terms
    if not terms or estimate.stated:
        return
    bias = estimate.correlated.bias
    expanded = estimate.correlated.expanded or 0
    if any(term.name == BIAS for term in terms) and abs(bias) > expanded / 4:
        amount = f"{significant(abs(bias))} {data.unit}".strip()
        yield f"The checks show that the mean reads about {amount} too {'high' if bias > 0 else 'low'}."
    periods = estimate.budget.sub_periods
    if any(period.span_gas.u is None for period in periods):
        yield "The uncertainty of a span gas is not stated. The result is valid only if the `budget` includes it."
    is_zero_stated = data.settings.gas is not None and "zero-gas" not in estimate.missing
    if not is_zero_stated and any(period.zero_gas.u is None for period in periods):
        yield "The zero gas has no `u` and counts as exact. At ambient levels it often matters more than the span gas."
    if data.derived and "converter" in estimate.missing:
        yield "The converter's uncertainty is missing, and no NO span tests it. Give `derive` a `converter_u`."
