"""What the words in a header mean."""

import re
import unicodedata
from functools import lru_cache

from aqdaq.metrology.units import concentration_unit

DATE_NAMES = frozenset({"date", "datum", "data", "fecha", "дата", "day", "tag", "jour", "datelocal", "sampledate"})
CLOCK_NAMES = frozenset(
    {"time", "zeit", "uhrzeit", "hora", "ora", "heure", "tijd", "время", "hour", "hr", "stunde", "timelocal"}
)
STAMP_NAMES = frozenset({"datetime", "timestamp", "dateandtime", "datumzeit", "zeitstempel", "zeitpunkt", "ts", "utc"})


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Letters and digits only, in lower case: `Zero Reference` and `zero_reference` are one name, `NO₂` is `no2`."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(char for char in letters if char.isalnum())


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """`NO2 (ppb)`, `NO2 [ppb]` and `NO2_ppb` as the name and the remark after it, which is most often a unit."""
    name = unicodedata.normalize("NFKC", name).strip()
    if len(name) > 200:
        return name, ""
    if match := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", name, re.DOTALL):
        return match[1], match[2].strip()
    for gap in re.finditer(r"(\s+in\s+|[\s_.,/-]+)", name):
        if gap.start() and read_unit(name[gap.end() :]):
            return name[: gap.start()], name[gap.end() :]
    return name, ""


@lru_cache(maxsize=4096)
def read_unit(text: str) -> str | None:
    """The concentration unit that a header or a cell spells, however a code page has mangled the micro sign."""
    spelt = text.strip("()[] ").lower().replace("â", "").replace("_", "/").replace("мкг/м", "ug/m")
    spelt = re.sub(r"^(micrograms?|mcg|[?\ufffd]g)", "ug", spelt.replace("мг/м", "mg/m"))
    spelt = re.sub(r"(/| per )cubic met(er|re)$|/m[?\ufffd]$|[/·*]m-3$", "/m3", spelt.replace("milligrams", "mg"))
    return concentration_unit({"parts per billion": "ppb", "parts per million": "ppm"}.get(spelt, spelt))


def keys(name: str) -> tuple[str, str]:
    """The plain forms under which a column is looked up: whole, and without its unit."""
    return plain(name), plain(split_unit(name)[0])
