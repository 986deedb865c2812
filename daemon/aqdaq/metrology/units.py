"""Concentration units, and the ideal-gas conversion between mole fraction and mass."""

import unicodedata

from aqdaq.errors import InputError

# g/mol. NOx is expressed as NO2.
MOLAR_MASS = {
    "NO": 30.0061,
    "NO2": 46.0055,
    "NOx": 46.0055,
    "O3": 47.9982,
    "SO2": 64.0638,
    "CO": 28.0101,
    "CO2": 44.0095,
    "CH4": 16.0425,
    "H2S": 34.081,
    "NH3": 17.0305,
    "N2O": 44.0128,
    "C6H6": 78.1118,
}

_IN_PPB = {"ppb": 1.0, "ppm": 1000.0}
_IN_UG_M3 = {"ug/m3": 1.0, "mg/m3": 1000.0}
UNITS = (*_IN_PPB, *_IN_UG_M3)

_SPELLINGS = {"ppbv": "ppb", "nmol/mol": "ppb", "ppmv": "ppm", "umol/mol": "ppm"} | {
    f"{mass}{per}": f"{mass}/m3" for mass in ("ug", "mg") for per in ("/m3", "/m^3", "m-3", ".m-3", "m^-3", "m3")
}

# Files give these units, and no channel is kept in them. Each is a multiple of one of `UNITS`.
_MULTIPLES = {"ppt": (0.001, "ppb"), "pphm": (10.0, "ppb")}
# These count one element of the gas: its carbon atoms, or the mass of its nitrogen or its sulphur.
_OF_AN_ELEMENT = {
    "ppbC": ({"CH4": 1.0, "C6H6": 1 / 6}, "ppb"),
    "ugN/m3": ({gas: MOLAR_MASS[gas] / 14.0067 for gas in ("NO", "NO2", "NOx", "NH3")}, "ug/m3"),
    "ugS/m3": ({gas: MOLAR_MASS[gas] / 32.065 for gas in ("SO2", "H2S")}, "ug/m3"),
}
_SOURCE_SPELLINGS = {unit.lower(): unit for unit in (*_MULTIPLES, *_OF_AN_ELEMENT)} | {"pptv": "ppt", "pmol/mol": "ppt"}


def concentration_unit(text: str) -> str | None:
    """Return the one of `UNITS` that `text` means, such as `ug/m3` for `µg m⁻³`, or None."""
    plain = _plain(text)
    return plain if plain in UNITS else _SPELLINGS.get(plain)


def source_unit(text: str) -> str | None:
    """Return the unit that `text` means if values in it convert to `UNITS`, as those in pphm and ppt do, or None."""
    return concentration_unit(text) or _SOURCE_SPELLINGS.get(_plain(text))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().replace("μ", "u").replace("−", "-").replace(" ", "")


def unit_factor(source: str, target: str, gas: str | None, celsius: float = 20.0) -> float:
    """Return what a value in `source` is multiplied by to give `target`, at `celsius` and 101.325 kPa."""
    if source == target:
        return 1.0
    old = source_unit(source)
    new = source_unit(target)
    if old is None or new is None:
        known = ", ".join((*UNITS, *_MULTIPLES, *_OF_AN_ELEMENT))
        raise InputError(f"{source!r} cannot be converted to {target!r}. Only {known} convert.")
    if old == new:
        return 1.0
    old_multiple, old = _as_multiple(old, gas)
    new_multiple, new = _as_multiple(new, gas)
    return old_multiple / new_multiple * _factor_among_units(old, new, gas, celsius)


def _as_multiple(unit: str, gas: str | None) -> tuple[float, str]:
    """Express a unit as a number of one of `UNITS`: a pphm is 10 ppb."""
    if unit not in _OF_AN_ELEMENT:
        return _MULTIPLES.get(unit, (1.0, unit))
    multiples, base = _OF_AN_ELEMENT[unit]
    if gas not in multiples:
        raise InputError(f"{unit} converts only for a channel whose `gas` is one of {', '.join(multiples)}.")
    return multiples[gas], base


def _factor_among_units(old: str, new: str, gas: str | None, celsius: float) -> float:
    for scale in (_IN_PPB, _IN_UG_M3):
        if old in scale and new in scale:
            return scale[old] / scale[new]
    if gas not in MOLAR_MASS:
        raise InputError(f"{old} cannot be converted to {new} without a molar mass. Set the channel's `gas`.")
    ug_per_ppb = MOLAR_MASS[gas] * 101.325 / (8.314462 * (273.15 + celsius))
    if old in _IN_PPB:
        return _IN_PPB[old] * ug_per_ppb / _IN_UG_M3[new]
    return _IN_UG_M3[old] / ug_per_ppb / _IN_PPB[new]
