"""The changes to a station's stored data, a page at a time."""

from aqdaq.processing.edits.undo import ChangeEntry, describe_change, is_routine
from aqdaq.store.db.reader import StationReader
from aqdaq.web.common.pagination import Page, Paging


def changes(reader: StationReader, paging: Paging, *, with_routine: bool) -> Page[ChangeEntry]:
    """List the changes, newest first. `with_routine` includes the daemon's ordinary work."""
    newest_first = (change for change in reversed(reader.changes()) if with_routine or not is_routine(change))
    return paging.newest_first(
        newest_first, lambda change: change.number, lambda change: describe_change(reader, change)
    )
