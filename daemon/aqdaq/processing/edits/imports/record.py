"""The record of an import: how much it stored of each channel, and when."""

from dataclasses import asdict, dataclass
from typing import Annotated, Literal

from pydantic import Field

from aqdaq.processing.rebuild import Range
from aqdaq.store.db.transaction import Transaction

FileName = Annotated[str, Field(max_length=4096)]


@dataclass
class _ChannelTotal:
    count: int
    start: int
    end: int


class ImportRecord:
    """Adds up what an import stores, and then writes that to the list of imports and the logbook."""

    def __init__(self, file: str, kind: Literal["readings", "checks"]) -> None:
        self._file = file
        self._kind = kind
        self._totals: dict[str, _ChannelTotal] = {}

    def add(self, channel: str, count: int, start: int, end: int) -> None:
        """Note that `count` readings or checks of a channel were stored in `[start, end)`."""
        total = self._totals.setdefault(channel, _ChannelTotal(0, start, end))
        total.count += count
        total.start = min(total.start, start)
        total.end = max(total.end, end)

    def ranges(self) -> dict[str, Range]:
        """Return the range that holds all that was stored of each channel."""
        return {channel: (total.start, total.end) for channel, total in self._totals.items()}

    def save(self, tx: Transaction, reason: str | None) -> int | None:
        """Store the record and return the import's number. An import that stored nothing has neither."""
        if not self._totals:
            return None
        tx.add_import(self._file, self._kind, {channel: asdict(total) for channel, total in self._totals.items()})
        counts = ", ".join(f"{total.count} of {channel}" for channel, total in self._totals.items())
        text = f"import {tx.revision}: {self._kind}, {counts}"
        tx.log("import", self._file, f"{text}. Reason: {reason}" if reason else text)
        return tx.revision
