"""Step 2 of correction: from stored minutes to corrected minutes and hours, with no database and no clock.

Each channel is corrected by its own checks. Then NO2 is derived from NO and NOx, and last the minutes that a failed
check puts in doubt are flagged. The inputs are never changed.
"""

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import DESCRIBES_VALUE, OF_THE_CORRECTION, Flag
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import Averages, combine, copied, joined, picked, require_coverage
from aqdaq.metrology.correction import lines_at
from aqdaq.metrology.no2 import no2_by_difference
from aqdaq.processing.annotations import invalidate_minutes, validity_annotations
from aqdaq.processing.correction.inputs import ChannelInputs, CorrectionInputs, No2Inputs, NoxInputs, SourceInputs
from aqdaq.processing.correction.pairing import annotation_edges, cut_rows, midpoints, paired
from aqdaq.processing.equipment.efficiency import values_at
from aqdaq.processing.minutes import starting_in
from aqdaq.store.adjustments import adjustment_times, completed_times
from aqdaq.store.records import span_points, zero_points
from aqdaq.timebase import HOUR, floor_to


def corrected_minutes(inputs: CorrectionInputs) -> Averages:
    """Compute the minutes, with `value` as it is reported. Readings over a minute apart give longer rows."""
    minutes = flagged_minutes(inputs)
    _exclude(minutes, _has_flag(minutes, Flag.FAILED_CHECK))
    return minutes


def corrected_hours(inputs: CorrectionInputs) -> Averages:
    """Compute the hours that hold any reading. `value` is NaN in those that are not valid.

    An hour that a failed check makes invalid keeps the `raw` mean of all its readings, for a person to judge it by.
    """
    minutes = flagged_minutes(inputs)
    hours = combine(minutes, HOUR, inputs.utc_offset)
    raw_of_all_minutes = hours["raw"]
    is_failed = _has_flag(minutes, Flag.FAILED_CHECK)
    if is_failed.any():
        _exclude(minutes, is_failed)
        hours = combine(minutes, HOUR, inputs.utc_offset)

    hours["flags"] &= ~int(Flag.COARSE)
    for start, end, settings in inputs.own.periods:
        require_coverage(starting_in(hours, start, end), settings.averaging.hour_coverage)

    is_valid = ~np.isnan(hours["value"])
    hours["raw"] = np.where(is_valid, hours["raw"], raw_of_all_minutes)
    # An hour at the edge of a doubtful range may have enough other minutes to be valid.
    hours["flags"][is_valid] &= ~int(Flag.FAILED_CHECK)
    return hours


def flagged_minutes(inputs: CorrectionInputs) -> Averages:
    """Compute the corrected minutes. Those that a failed check puts in doubt are flagged, but not yet excluded."""
    minutes = _corrected_by_checks(inputs.own)
    for period in inputs.converter_periods:
        if isinstance(period, No2Inputs):
            derived = _derived_no2(period)
            invalidate_minutes(derived, validity_annotations(inputs.own.annotations, period.start, period.end))
            minutes = _merged_no2(derived, minutes, inputs.utc_offset)
        else:
            minutes = _with_converter_loss(minutes, inputs.own, period)

    for doubt in inputs.doubtful_ranges:
        middles = midpoints(minutes)
        is_in_doubt = (middles >= doubt.start) & (middles < doubt.end) & _is_correctable(minutes)
        flag = Flag.FAILED_CHECK if doubt.invalidates else Flag.SUSPECT
        minutes["flags"][is_in_doubt] |= int(flag)
    return minutes


def has_converter_loss_added(inputs: CorrectionInputs, minutes: Averages) -> NDArray[np.bool_]:
    """Tell which of some valid `flagged_minutes` of one hour of NO2 or NOx had a converter efficiency applied."""
    period = inputs.converter_periods[0]
    if isinstance(period, No2Inputs):
        nox = period.nox.data.minutes
        indices = np.searchsorted(nox["start"], midpoints(minutes), side="right") - 1
        return ~_has_flag(nox.take(indices), Flag.PRECORRECTED)
    no = cut_rows(_corrected_source(period.no), _cuts_of_nox(inputs.own, period))
    lacks_loss = _lacks_loss(minutes, period, values_at(period.efficiencies, midpoints(minutes)))
    indices, _ = _paired_with_valid_no(minutes, no, lacks_loss)
    return np.isin(np.arange(len(minutes)), indices)


def _corrected_by_checks(channel: ChannelInputs) -> Averages:
    """Return a copy of the channel's minutes, each corrected at its midpoint."""
    minutes = copied(channel.minutes)
    if not len(minutes):
        return minutes
    purged = minutes[: np.searchsorted(minutes["start"], channel.purged_before)]
    annotations = validity_annotations(channel.annotations, channel.start, channel.end)
    invalidate_minutes(purged, annotations, had_readings=True)
    if channel.is_diagnostic:
        return minutes

    span_checks = span_points(channel.checks)
    zero_checks = zero_points(channel.checks)
    adjustments = adjustment_times(channel.annotations, completed_times(channel.checks))
    for start, end, settings in channel.periods:
        part = starting_in(minutes, start, end)
        calibration = lines_at(midpoints(part), span_checks, settings.correction, adjustments, zero_checks)
        is_correctable = _is_correctable(part)
        part["value"] = np.where(is_correctable, calibration.correct(part["raw"]), part["raw"])
        part["flags"][is_correctable & calibration.uncorrected] |= int(Flag.UNCORRECTED)
        part["flags"][is_correctable & calibration.provisional] |= int(Flag.PROVISIONAL)
    return minutes


def _corrected_source(source: SourceInputs) -> Averages:
    minutes = _corrected_by_checks(source.data)
    minutes["value"] *= source.unit_factor
    minutes["raw"] *= source.unit_factor
    return minutes


def _derived_no2(period: No2Inputs) -> Averages:
    """Compute NO2 for each minute that has both NO and NOx."""
    cuts = annotation_edges(period.nox.data, period.no.data)
    all_no = cut_rows(_corrected_source(period.no), cuts)
    all_nox = cut_rows(_corrected_source(period.nox), cuts)
    nox_indices, no_indices = paired(all_nox, all_no)
    no = all_no.take(no_indices)
    nox = all_nox.take(nox_indices)

    # NOx that was imported already corrected includes the converter's loss.
    efficiency = np.where(_has_flag(nox, Flag.PRECORRECTED), 1.0, values_at(period.efficiencies, midpoints(nox)))
    no2 = copied(nox)
    no2["value"] = no2_by_difference(nox["value"], no["value"], efficiency)
    no2["raw"] = nox["raw"] - no["raw"]
    no2["covered"] = np.minimum(nox["covered"], no["covered"])
    no2["flags"] = (nox["flags"] | no["flags"]) & ~DESCRIBES_VALUE
    return no2


def _merged_no2(derived: Averages, imported: Averages, utc_offset: int) -> Averages:
    """Choose, hour by hour: NO2 that was imported already corrected, else derived NO2, else NO2 imported raw."""
    if not len(imported):
        return derived
    derived_hours = floor_to(derived["start"], HOUR, utc_offset)
    imported_hours = floor_to(imported["start"], HOUR, utc_offset)
    precorrected_hours = imported_hours[_has_flag(imported, Flag.PRECORRECTED)]
    keeps_derived = ~np.isin(derived_hours, precorrected_hours)
    keeps_imported = ~np.isin(imported_hours, derived_hours[keeps_derived])
    both = joined([picked(imported, keeps_imported), picked(derived, keeps_derived)])
    return both.take(np.argsort(both["start"], kind="stable"))


def _with_converter_loss(nox: Averages, own: ChannelInputs, period: NoxInputs) -> Averages:
    """Make NOx = NO + NO2. Where NO is missing, NOx stays too low and is flagged uncorrected."""
    cuts = _cuts_of_nox(own, period)
    nox = cut_rows(nox, cuts)
    all_no = cut_rows(_corrected_source(period.no), cuts)
    efficiency = values_at(period.efficiencies, midpoints(nox))
    lacks_loss = _lacks_loss(nox, period, efficiency)
    nox_indices, no_indices = _paired_with_valid_no(nox, all_no, lacks_loss)
    no = all_no.take(no_indices)

    no2 = no2_by_difference(nox["value"][nox_indices], no["value"], efficiency[nox_indices])
    nox["value"][nox_indices] = no["value"] + no2
    nox["flags"][nox_indices] |= no["flags"] & OF_THE_CORRECTION
    lacks_loss[nox_indices] = False
    nox["flags"][lacks_loss] |= int(Flag.UNCORRECTED)
    return nox


def _cuts_of_nox(own: ChannelInputs, period: NoxInputs) -> list[int]:
    """Where the converter loses nothing, NOx does not depend on NO, nor on its annotations."""
    times = np.array(annotation_edges(own, period.no.data), np.int64)
    needs_no = (times >= period.start) & (times < period.end) & (values_at(period.efficiencies, times) != 1)
    cuts: list[int] = times[needs_no].tolist()
    return cuts


def _lacks_loss(nox: Averages, period: NoxInputs, efficiency: Floats) -> NDArray[np.bool_]:
    is_in_period: NDArray[np.bool_] = (nox["start"] >= period.start) & (nox["start"] < period.end)
    loses_some: NDArray[np.bool_] = efficiency != 1
    return is_in_period & _is_correctable(nox) & loses_some


def _paired_with_valid_no(
    nox: Averages, no: Averages, is_wanted: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    nox_indices, no_indices = paired(nox, no)
    has_both = is_wanted[nox_indices] & (no["covered"][no_indices] > 0)
    return nox_indices[has_both], no_indices[has_both]


def _exclude(minutes: Averages, is_excluded: NDArray[np.bool_]) -> None:
    minutes["value"][is_excluded] = np.nan
    minutes["covered"][is_excluded] = 0


def _is_correctable(minutes: Averages) -> NDArray[np.bool_]:
    """Tell which minutes have a value that was not imported already corrected."""
    has_value: NDArray[np.bool_] = minutes["covered"] > 0
    return has_value & ~_has_flag(minutes, Flag.PRECORRECTED)


def _has_flag(rows: Averages, flag: Flag) -> NDArray[np.bool_]:
    has_flag: NDArray[np.bool_] = rows["flags"] & int(flag) != 0
    return has_flag
