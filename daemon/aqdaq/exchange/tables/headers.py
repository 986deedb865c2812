"""What the words in a header mean."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from aqdaq.metrology.units import source_unit

DATE_NAMES = frozenset({"date", "datum", "data", "fecha", "дата", "day", "tag", "jour", "datelocal", "sampledate"})
CLOCK_NAMES = frozenset(
    {"time", "zeit", "uhrzeit", "hora", "ora", "heure", "tijd", "время", "hour", "hr", "stunde", "timelocal"}
)
STAMP_NAMES = frozenset({"datetime", "timestamp", "dateandtime", "datumzeit", "zeitstempel", "zeitpunkt", "ts", "utc"})
STAMP_NAMES |= {"datumuhrzeit", "датаивремя", "датавремя"}
TIME_NAMES = DATE_NAMES | CLOCK_NAMES | STAMP_NAMES

_AT_TEMPERATURE = r"[\s,(]*(?:at|bei|при|@)? ?(\d\d?) ?°? ?[cс]\b\)?"
# Whatever looks like a unit of concentration, also one that does not convert.
_UNIT = re.compile(
    r"(?:(?<![^\W_])|(?-i:(?<=[A-Z][A-Z\d])(?=[a-zμ])))"  # it starts a word, or is joined to a formula: NO2ppb
    r"(?:pp[bmt]v?|pphm|ppbc|[pnuμm]mol/mol|[uμ]g ?[ns]/m3"
    r"|(?:[nuμm?\ufffd]|micro|mc)g[ /._·*-]?n?m\^?[-−]?3|мк?г/м3)"
    rf"(?:{_AT_TEMPERATURE})?(?![^\W_])",
    re.IGNORECASE,
)
_NUMBERS_AND_TIMES = re.compile(r"[-+\d.,;:/|\sTZ]*")
_UNITS_IN_WORDS = {
    "parts per million": "ppm",
    "parts per hundred million": "pphm",
    "parts per billion": "ppb",
    "parts per billion carbon": "ppbC",
    "parts per trillion": "ppt",
    "微克/立方米": "ug/m3",
    "毫克/立方米": "mg/m3",
}


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Reduce a name to lower-case letters and digits: `Zero Reference` and `zero_reference` match, `NO₂` is `no2`."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(char for char in letters if char.isalnum())


def name_words(name: str) -> list[str]:
    """Split a name into the keys of its words: `D_ESTACION` gives `d` and `estacion`, `TimeGMT` `time` and `gmt`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return [name_key(word) for word in re.split(r"[\W_]+", spaced) if word]


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """Split `NO2 (ppb)`, `NO2 [ppb]` or `NO2_ppb_Avg` into the name and a remark, which is most often a unit."""
    name = unicodedata.normalize("NFKC", name).strip()
    # The search for a header also asks this of every cell in the first rows of data.
    if len(name) > 200 or _NUMBERS_AND_TIMES.fullmatch(name):
        return name, ""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", name, re.DOTALL)
    if match and (_UNIT.search(match[2]) or not _UNIT.search(match[1], 1)):
        return match[1], match[2].strip()
    for gap in re.finditer(r"(\s+in\s+|[\s_.,/-]+)", name):
        if gap.start() and read_unit(name[gap.end() :]):
            return name[: gap.start()], name[gap.end() :]
    if unit := _UNIT.search(name, 1):
        return name[: unit.start()].rstrip(" _.,/-([") + name[unit.end() :].lstrip(")]"), unit[0]
    return name, ""


def units_in(text: str) -> list[str]:
    """List the units of concentration that a text mentions, except in an amount such as `200 µg/m³`."""
    text = unicodedata.normalize("NFKC", text)
    units = []
    for unit in _UNIT.finditer(text):
        before = text[: unit.start()][-20:]
        if not re.search(r"(?<!\w)\d+ ?$", before):
            units.append(unit[0])
    return units


def split_temperature(unit: str) -> tuple[str, float | None]:
    """Split `µg/m³ at 25 °C` into the unit and its reference temperature in °C, which is None if not stated."""
    match = re.fullmatch(rf"(.{{1,40}}?){_AT_TEMPERATURE}", unit, re.IGNORECASE)
    if match and read_unit(match[1]):
        return match[1], float(match[2])
    return unit, None


@lru_cache(maxsize=4096)
def read_unit(text: str) -> str | None:
    """Return the concentration unit that a text names, or None. A micro sign that a code page mangled is accepted."""
    unit = text.strip("()[] ").lower().replace("â", "").replace("_", "/").replace("мкг/м", "ug/m")
    unit = re.sub(r"^(micrograms?|microg|mcg|[?\ufffd]g)", "ug", unit.replace("мг/м", "mg/m"))
    unit = re.sub(r" (as no2|avg|mean)$", "", unit.replace("milligrams", "mg"))
    unit = re.sub(r"(/| per )cubic met(er|re)$|/m[?\ufffd]$|[/·*]m-3$|[-. ]m3$", "/m3", unit)
    return source_unit(_UNITS_IN_WORDS.get(unit, unit))


class LookupKeys(NamedTuple):
    """The two keys under which a column is found: `no2ppb` and `no2` for `NO2 (ppb)`."""

    whole: str
    without_unit: str


@lru_cache(maxsize=4096)
def keys(name: str) -> LookupKeys:
    """Return the keys under which a column of this name is found."""
    return LookupKeys(name_key(name), name_key(split_unit(name)[0]))
