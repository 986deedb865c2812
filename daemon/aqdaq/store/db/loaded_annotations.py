"""The annotations that one reader has loaded. Old `invalid` ones are most of them, and are loaded only when needed."""

from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import ColumnElement, true

from aqdaq.store.db import schema
from aqdaq.store.records import Annotation
from aqdaq.timebase import DAY, EARLIEST

#: Each load reaches this much further back than was asked, so that the next question seldom needs another.
_MARGIN_MS = 64 * DAY

_annotation = schema.annotation.c
_IS_INVALID = _annotation.kind.startswith("invalid")


class LoadedAnnotations:
    """Holds those of all series together, because a commit asks about every channel and most have none.

    Throughout, `since` leaves out the `invalid` annotations that ended before that time.
    """

    def __init__(self) -> None:
        #: By series id, and then by revision, in order.
        self._annotations: dict[int, dict[int, Annotation]] = {}
        #: How far back they are loaded. None until the first load.
        self._since: int | None = None

    def covers(self, since: int) -> bool:
        """Tell whether all the annotations for `since` are loaded."""
        return self._since is not None and self._since <= max(since, EARLIEST)

    def missing(self, since: int) -> ColumnElement[bool]:
        """Build the condition for the rows to pass to `load`."""
        first = _with_margin(since)
        is_recent = true() if first == EARLIEST else _annotation.stop >= first
        if self._since is None:
            return ~_IS_INVALID | is_recent
        return _IS_INVALID & is_recent & (_annotation.stop < self._since)

    def load(self, since: int, rows: Iterable[Any], names_by_id: Mapping[int, str]) -> None:
        """Add the rows of the table that `missing` selects."""
        for row in rows:
            self.add(row.series, _from_row(row, names_by_id[row.series]))
        self._annotations = {series: dict(sorted(loaded.items())) for series, loaded in self._annotations.items()}
        self._since = _with_margin(since)

    def add(self, series: int, annotation: Annotation) -> None:
        """Add an annotation that has just been stored."""
        self._annotations.setdefault(series, {})[annotation.revision] = annotation

    def has(self, series: int, revision: int) -> bool:
        """Tell whether an annotation of this series and revision has been loaded or added."""
        return revision in self._annotations.get(series, ())

    def of_series(self, series: int, since: int) -> list[Annotation]:
        """Return the annotations of one series, in the order in which they were made."""
        loaded = self._annotations.get(series, {}).values()
        if since <= EARLIEST:
            return list(loaded)
        return [annotation for annotation in loaded if annotation.end >= since or annotation.kind != "invalid"]


def _with_margin(since: int) -> int:
    return max(int(since) - _MARGIN_MS, EARLIEST)


def _from_row(row: Any, channel: str) -> Annotation:
    kind, _, qualifier = row.kind.partition(":")
    return Annotation(
        channel=channel,
        start=row.start,
        end=row.stop,
        kind=kind,
        reason=row.reason,
        who=row.who,
        made=row.made,
        revision=row.revision,
        qualifier=qualifier or None,
    )
