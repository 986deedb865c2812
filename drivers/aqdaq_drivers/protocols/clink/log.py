"""Reading a past period out of a Thermo's long records.

`lrec N M` counts records back from the newest, not time, and the manuals differ by one on where it starts. So pages
overlap, and records are known by their stamps.
"""

import re
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime
from itertools import pairwise

from aqdaq_drivers.base import DriverError, Log, Problem, Sample, Value
from aqdaq_drivers.protocols.clink import codec
from aqdaq_drivers.protocols.clink.settings import ClinkSettings
from aqdaq_drivers.values import Status, status_of_word

MAX_RECORDS = 100_000
_PAGE = 10
_PAGE_BYTES = 2500
_LOGGED_UNIT = {"ppm": "ppb", "mg/m3": "ug/m3"}

Ask = Callable[[str, int], Awaitable[codec.Reply]]


async def read(
    settings: ClinkSettings, ask: Ask, names: Sequence[str], start: int, end: int, now: Callable[[], int]
) -> Log:
    try:
        clock, error = await _clock(ask, now)
        stored = _count(await ask("no of lrec", 0))
        if stored == 0:
            return Log([], 60_000 * (_count(await ask("lrec per", 0)) or 1), error)
        memory = _Memory(ask, clock, settings.log_fields or await _layout(ask), stored or MAX_RECORDS)
        interval = 60_000 * (_count(await ask("lrec per", 0)) or 0) or await memory.spacing()
        shift = error + interval * (settings.log_stamp == "end")
        records = await memory.between(start + shift, end + shift, interval)
    except ValueError as cause:
        raise DriverError(f"the analyzer's log is not understood: {cause}") from None
    units = {name: await _unit(settings, ask, name) for name in names if records}
    samples = [_sample(settings, record, units, _milliseconds(record.time) - shift) for record in records]
    return Log(samples, interval, error)


class _Memory:
    def __init__(self, ask: Ask, clock: datetime, fields: list[str], stored: int) -> None:
        self._ask = ask
        self._clock = clock
        self._fields = fields
        self._stored = min(stored, MAX_RECORDS)

    async def spacing(self) -> int:
        """The logging interval, for the C series, which cannot be asked for it."""
        stamps = [_milliseconds(record.time) for record in await self._page(_PAGE)]
        steps = [later - earlier for earlier, later in pairwise(stamps) if later > earlier]
        if not steps:
            raise ValueError("it has too few records to tell their interval")
        return min(steps)

    async def between(self, start: int, end: int, interval: int) -> list[codec.Record]:
        """The records stamped in `[start, end)`, back as far as the last time that the clock was set back."""
        found = {_milliseconds(record.time): record for record in await self._page(0)}
        back = await self._skip(max(found, default=end), end, interval)
        oldest = min(found, default=start)
        while oldest > start and back < self._stored:
            back = min(back + _PAGE - 1, self._stored)
            page = await self._page(back) or await self._page(back - 1)
            stamps = [_milliseconds(record.time) for record in page]
            unbroken = max((n + 1 for n, (a, b) in enumerate(pairwise(stamps)) if b <= a), default=0)
            found = dict(zip(stamps[unbroken:], page[unbroken:], strict=True)) | found
            if unbroken or not stamps or stamps[0] >= oldest:
                break
            oldest = stamps[0]
        return [found[stamp] for stamp in sorted(found) if start <= stamp < end]

    async def _skip(self, newest: int, end: int, interval: int) -> int:
        """A number of records that are all later than `end`. Gaps in the log make it fewer than the time implies."""
        back = min((newest - end) // interval, self._stored - 1)
        while back > _PAGE:
            page = await self._page(back)
            if page and _milliseconds(page[0].time) >= end:
                return back
            back //= 2
        return 0

    async def _page(self, back: int) -> list[codec.Record]:
        reply = await self._ask(f"lrec {back} {min(back, _PAGE)}" if back else "lrec", _PAGE_BYTES)
        if reply.problem == Problem.ERROR_REPLY and back:
            return []
        return codec.records(_text(reply), self._fields, self._clock)


async def _clock(ask: Ask, now: Callable[[], int]) -> tuple[datetime, int]:
    """The analyzer's time, and how far ahead of the caller's it is, to the second."""
    day = _text(await ask("date", 0))
    moment = _text(await ask("time", 0))
    here = now()
    if moment.startswith("00:0"):
        # Midnight may have passed since the date was read.
        day = _text(await ask("date", 0))
    clock = codec.clock(day, moment)
    return clock, _milliseconds(clock) - here // 1000 * 1000


async def _layout(ask: Ask) -> list[str]:
    reply = await ask("lrec layout", 500)
    return [] if reply.problem else codec.layout(reply.text)


async def _unit(settings: ClinkSettings, ask: Ask, name: str) -> str | None:
    """Records have no units. Those of a concentration follow from the unit that the analyzer shows now."""
    reading = settings.readings[name]
    if reading.diagnostic or not reading.log:
        return None
    shown = codec.measurement(await ask(reading.command, 0), reading).unit
    if not shown:
        raise DriverError(f"the analyzer does not tell the unit of {name}, so its log cannot be used")
    return _LOGGED_UNIT.get(shown, shown) if settings.log_unit == "ppb" else shown


def _sample(settings: ClinkSettings, record: codec.Record, units: dict[str, str | None], time: int) -> Sample:
    values: dict[str, Value] = {}
    for name, unit in units.items():
        reading = settings.readings[name]
        if reading.log in record.fields:
            text, own_unit = record.fields[reading.log]
            values[name] = reading.parse(text, own_unit or unit)
    word = codec.flags(record.fields.get("flags", ("", None))[0])
    return Sample(values, *(Status() if word is None else status_of_word(settings.status, word)), time)


def _text(reply: codec.Reply) -> str:
    if reply.problem:
        raise ValueError(reply.text[:80])
    return reply.text


def _count(reply: codec.Reply) -> int | None:
    match = None if reply.problem else re.match(r"[0-9]{1,9}", reply.text)
    return int(match[0]) if match else None


def _milliseconds(moment: datetime) -> int:
    return round(moment.replace(tzinfo=UTC).timestamp() * 1000)
