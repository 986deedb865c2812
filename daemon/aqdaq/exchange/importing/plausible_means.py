"""Questions a mean that ambient air cannot have, which nearly always shows a wrong unit."""

from collections.abc import Mapping
from pathlib import Path

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.summary import ChannelSummary, ImportSummary
from aqdaq.metrology.units import concentration_unit

#: The highest mean in ppb that is taken without a question. A barn or a wildfire stays below it.
_HIGHEST_PPB = {"CO": 1e5, "CO2": 1e7, "CH4": 5e5, "N2O": 5e4, "NH3": 5e4, "H2S": 5e4}
_USUAL_HIGHEST_PPB = 2e3
#: A volcano or a road tunnel gives more. In ppm or mg/m³, such a mean is still more likely to be in the wrong unit.
_HIGHEST_NEAR_SOURCE_PPB = {"SO2": 3e4, "NO": 3e4, "NOx": 3e4, "NO2": 5e3}
#: The lowest, for the gases that even the cleanest air has much more of.
_LOWEST_PPB = {"O3": 0.2, "CO": 3.0, "CO2": 1e4, "CH4": 20.0, "N2O": 3.0}
#: Remote air has less than these. With no unit stated, such a mean is still more likely to be in ppm or mg/m³.
_LOWEST_WITHOUT_UNIT_PPB = {"NO2": 0.1, "NOx": 0.2, "NO": 0.02, "SO2": 0.02}
#: Fewer values than this may all be of one night without ozone.
_LEAST_FOR_A_LOW_MEAN = 24
_THOUSAND_TIMES_SMALLER = {"ppm": "ppb", "mg/m3": "ug/m3"}
_THOUSAND_TIMES_LARGER = {small: large for large, small in _THOUSAND_TIMES_SMALLER.items()}


def require_plausible_means(
    path: Path, summary: ImportSummary, channels: Mapping[str, ChannelSettings], options: ImportOptions
) -> None:
    """Raise `InputError` if a gas has a mean far outside those of ambient air, and nothing says that it is right.

    That is said by --accept mean, by --unit, or by the channel's own `valid_range` or span gas.
    """
    if "mean" in options.accept or "" in options.unit:
        return
    for name, found in summary.channels.items():
        settings = channels[name]
        if name in options.unit or found.mean is None or not settings.gas or not concentration_unit(settings.unit):
            continue
        mean_ppb = found.mean * settings.factor_to("ppb")
        is_expected = settings.valid_range or (settings.span and found.mean <= 2 * settings.span.value)
        highest_ppb = _HIGHEST_PPB.get(settings.gas, _USUAL_HIGHEST_PPB)
        if found.first_unit not in _THOUSAND_TIMES_SMALLER:
            highest_ppb = _HIGHEST_NEAR_SOURCE_PPB.get(settings.gas, highest_ppb)
        if mean_ppb > highest_ppb and not is_expected:
            raise _error(path, name, settings, found, "more", _THOUSAND_TIMES_SMALLER)
        lowest_ppb = _LOWEST_PPB.get(settings.gas, 0.0)
        if found.is_unit_assumed:
            lowest_ppb = _LOWEST_WITHOUT_UNIT_PPB.get(settings.gas, lowest_ppb)
        if 0 < mean_ppb < lowest_ppb and found.count >= _LEAST_FOR_A_LOW_MEAN:
            raise _error(path, name, settings, found, "less", _THOUSAND_TIMES_LARGER)


def _error(
    path: Path, name: str, settings: ChannelSettings, found: ChannelSummary, side: str, likely: Mapping[str, str]
) -> InputError:
    unit = likely.get(found.first_unit, "UNIT")
    mean = float(f"{found.mean:.4g}")
    return InputError(
        f"{path}: the mean of {name} is {mean:,g} {settings.unit}, far {side} {settings.gas} than ambient air has. "
        f"If the values are in another unit, add --unit {name}={unit}. If the mean is right, add --accept mean."
    )
