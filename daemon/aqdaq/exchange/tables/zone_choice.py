"""Decides the zone of times that state none. A zone that the file mentions is either followed or asked about."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import Literal

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.table import ZONE_NAMES, InputTable
from aqdaq.exchange.tables.times import ZONE_HOURS
from aqdaq.exchange.tables.zones import find_zone, fixed_zone, zone_in
from aqdaq.timebase import HOUR, format_offset

#: The hours ahead of UTC that each name of several zones may mean.
_SEVERAL_ZONES = {"cst": (-6, 8, -5), "cdt": (-5, -4), "ist": (5.5, 1, 2), "ast": (-4, 3), "gst": (4, -2)}
_SEVERAL_ZONES |= {"eastern standard": (-5, 10), "central standard": (-6, 9.5), "mountain standard": (-7,)}
_SEVERAL_ZONES |= {"pacific standard": (-8,), "atlantic standard": (-4,)}
_ONE_OF_SEVERAL = re.compile(rf"(?<![a-z/])({'|'.join(_SEVERAL_ZONES)})(?![a-z/])")
_ZONE_IN_WORDS = re.compile(
    r"(eastern|central|mountain|pacific|summer) time|time[ _(\[]+(eastern|central|mountain|pacific)\b"
    r"|daylight|sommerzeit|(?<![a-z])[lp]?dst\b|мск ?[-+]\d|北京时间"
)
_DENIES_SUMMER_TIME = re.compile(r"\b(no|not|without|keine|ohne)\b")
_ABBREVIATION = re.compile(r"[A-Z]{1,4}T(/[A-Z]{1,4}T)?")
_NO_ZONE = frozenset({"LT", "LST", "DT", "START", "TEXT", "INT", "FLOAT"})
_STATION_TIME = re.compile(r"\W*(local|station|standard|lst|lt|none|unknown|na|n/a|ortszeit)?( ?(standard|time))*\W*")
_ZONE_LABEL = re.compile(r"\W*(?:time ?zone|zeitzone|timeshift.from.utc|utc.offset)\s*[:=][^-+\w]*(.+)", re.IGNORECASE)
# Not after a time of day, which has a zone of its own: `Exported at 09:00 UTC`.
_CAPITALS = re.compile(r"(?<![\w/])(?<!\d )(?<![AP]M )[A-Z]{3,4}(?:/[A-Z]{3,4}|[-+]\d\d?(?::?\d\d)?)?(?![\w/])")
_ABOUT_THE_FILE = re.compile(r"(generated|exported|created|downloaded|printed|retrieved|updated)\b.*\d:\d\d")
_ZONE_OF_TIMES = re.compile(r"\b(times?|zeit(en|angaben?)?)\b")
_UNIVERSAL_IN_FRENCH = re.compile(r"\bheures?\W+(en )?tu\b")
_SAY_WHICH = "Say which zone the times are in, such as --timezone"


@dataclass(frozen=True)
class ZoneChoice:
    """The zone in which a table's local times are read, and where that came from."""

    table: InputTable
    zone: tzinfo
    origin: Literal["--timezone", "from the file", "station time, by default"]

    @classmethod
    def of(cls, table: InputTable, stated: tzinfo | None, option: str | None, station_offset_ms: int) -> "ZoneChoice":
        """Take --timezone, or else the zone that the file states, or else station time."""
        if option:
            return cls(table, find_zone(option), "--timezone")
        if stated:
            return cls(table, stated, "from the file")
        return cls(table, fixed_zone(station_offset_ms), "station time, by default")

    @property
    def is_assumed(self) -> bool:
        """Tell whether station time is used for want of any other word."""
        return self.origin == "station time, by default"

    def check_header(self, time_columns: Sequence[int]) -> None:
        """Raise `InputError` if station time was assumed, and the header or a title mentions another zone."""
        if not self.is_assumed:
            return
        for column in time_columns:
            name = self.table.names[column]
            for text in (name, *(row[column] for row in self.table.subheaders)):
                remarks = re.findall(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]", text)
                last_word = re.findall(r"(?<=[a-z][ _])[A-Z]+$", text)
                words = [*remarks, *last_word] if text == name else [*remarks, text]
                is_zone = any(_ABBREVIATION.fullmatch(word) and word not in _NO_ZONE for word in words)
                if is_zone or _names_zone(text):
                    self.require_same(text, self.table.header_line, name)
        self.check_notes((line, ": ".join(filter(None, cells))[:300]) for line, cells in self.table.titles)

    def check_notes(self, notes: Iterable[tuple[int, str]]) -> None:
        """Raise `InputError` if one of these texts, each with its line, says that the times are in another zone."""
        for line, text in notes:
            if label := _ZONE_LABEL.match(text):
                self.require_same(label[1], line)
                continue
            if _ABOUT_THE_FILE.search(text.lower()):
                continue
            # `CET or CEST` is one zone with its summer time.
            for word in _CAPITALS.findall(re.sub(r"(?<=[A-Z]{2}[TZ]) (or|oder|bzw\.) (?=[A-Z]{3})", "/", text)):
                if word not in ("WEST", "WET") and (zone_in(word) or _names_zone(word)):
                    self.require_same(word, line)
            if _UNIVERSAL_IN_FRENCH.search(text.lower()):
                self.require_same("heure TU", line)
            if _ZONE_OF_TIMES.search(text.lower()) and _names_zone(text):
                self.require_same(text, line)

    def require_same(self, text: str, line: int, column: str | None = None) -> None:
        """Raise `InputError` unless the zone that `text` names is the one in use, or --timezone has settled it."""
        if self.origin == "--timezone" or _STATION_TIME.fullmatch(text.lower()):
            return
        named = zone_in(text) or _zone_of_hours(text)
        several = _ONE_OF_SEVERAL.search(text.lower())
        if named:
            if named == self.zone:
                return
            cause = f"{quoted(text)} names another zone than {self.zone} ({self.origin})."
            advice = f"{_SAY_WHICH} {_option_text(named)}."
            if not self.is_assumed:
                advice += " If the zone changes here, split the file."
        elif several:
            zones = [fixed_zone(round(hours * HOUR)) for hours in _SEVERAL_ZONES[several[1]]]
            if self.zone in zones:
                return
            cause = f"{quoted(text)} does not name {self.zone} ({self.origin})."
            advice = f"{_SAY_WHICH} {' or --timezone '.join(map(_option_text, zones))}."
        else:
            cause = f"{quoted(text)} seems to name a time zone, which aqdaq does not know by that name."
            advice = f"{_SAY_WHICH} {_option_text(self.zone)}, or by a name such as America/Chicago."
        raise self.table.grid.error(line, f"{cause} {advice}", column)

    def contradiction(self, line: int, column: str, offset_ms: int) -> InputError:
        """Build the error for a column that gives a row's time again, and shows that its zone is `offset_ms`."""
        cause = f"this time does not agree with the row's own, read in {self.zone} ({self.origin})."
        return self.table.grid.error(line, f"{cause} {_SAY_WHICH} {format_offset(offset_ms)}.", column)


def zone_columns(table: InputTable) -> list[int]:
    """Return the columns whose cells name a zone or give an offset from UTC."""
    return [column for name in (*ZONE_NAMES, "utcoffset", "gmtoffset") for column in table.find(name)]


def _names_zone(text: str) -> bool:
    """Tell whether a text names a zone that `zone_in` cannot resolve."""
    lower = text.lower()
    if _ONE_OF_SEVERAL.search(lower):
        return True
    if _ZONE_IN_WORDS.search(lower):
        return not _DENIES_SUMMER_TIME.search(lower)
    pair = re.search(r"([a-z]{3,4})/[a-z]{3,4}", lower)
    return bool(pair and (pair[1] in ZONE_HOURS or pair[1] in _SEVERAL_ZONES))


def _zone_of_hours(text: str) -> tzinfo | None:
    """Read an offset that is written as a number of hours, such as `10` or `-3.5`."""
    if re.fullmatch(r"[-+]?(\d|1[0-4])(\.(00?|50?|25|75))?", text, re.ASCII):
        return fixed_zone(round(float(text) * HOUR))
    return None


def _option_text(zone: tzinfo) -> str:
    offset = zone.utcoffset(None)
    return str(zone) if offset is None else format_offset(offset // timedelta(milliseconds=1))
