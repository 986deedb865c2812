"""How the converter's efficiency entered an hour of NO2 or NOx."""

import numpy as np

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.correction.compute import has_converter_loss_added
from aqdaq.processing.correction.inputs import CorrectionInputs, No2Inputs
from aqdaq.processing.correction.pairing import midpoints
from aqdaq.processing.equipment.efficiency import Efficiency, period_indices
from aqdaq.reports.explanation.correction import hour_correction
from aqdaq.reports.explanation.fields import ConverterEntry, ConverterPart
from aqdaq.timebase import format_time

#: In place of the index of an efficiency, for a minute to which none was applied.
_NOT_APPLIED = -1


def converter_entry(inputs: CorrectionInputs, used: Averages) -> ConverterEntry:
    """Describe the efficiency of an hour that is calculated from NO and NOx, in parts if it varied.

    Args:
        inputs: The hour's inputs.
        used: The minutes that count in the hour. There is at least one.
    """
    period = inputs.converter_periods[0]
    indices = period_indices(period.efficiencies, midpoints(used))
    indices[~has_converter_loss_added(inputs, used)] = _NOT_APPLIED
    applied = indices[indices != _NOT_APPLIED]

    first = period.efficiencies[applied[0]].efficiency if len(applied) else Efficiency(1.0, None)
    since = None if first.since is None else format_time(first.since, inputs.utc_offset)
    parts = []
    if len(applied) < len(used) or np.ptp(applied) > 0:
        for index in dict.fromkeys(indices.tolist()):
            efficiency = None if index == _NOT_APPLIED else period.efficiencies[index].efficiency.value
            minutes = used[indices == index]
            share = float(minutes["covered"].sum() / used["covered"].sum())
            parts.append(_part(inputs, minutes, share, efficiency))
    return ConverterEntry(first.value, first.u, since, parts)


def _part(inputs: CorrectionInputs, minutes: Averages, share: float, efficiency: float | None) -> ConverterPart:
    period = inputs.converter_periods[0]
    is_no2 = isinstance(period, No2Inputs)
    nox = hour_correction(period.nox.data if isinstance(period, No2Inputs) else inputs.own, minutes).corrected
    no = None
    if is_no2 or efficiency is not None:
        no = hour_correction(period.no.data, minutes).corrected
    return ConverterPart(share, efficiency, nox, no)
