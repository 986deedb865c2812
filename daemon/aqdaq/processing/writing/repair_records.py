"""Repairs the undos and sign-offs that a salvage could not read, from the logbook and the stored reports.

Without them, an undone mark would count again, and a signed month would be open.
"""

from aqdaq.formatting import minute_text
from aqdaq.processing.edits.undo.contents import Contents, undo_event_id
from aqdaq.processing.signed_months import reopened_channels
from aqdaq.store.changes import Change
from aqdaq.store.db.change_queries import RecordRow, events_of, put_lost_records, reports_stored_by
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Event
from aqdaq.store.review_records import LevelSet
from aqdaq.store.station_records import UNDO, UndoBody
from aqdaq.timebase import Month

#: The kinds of logbook line of the edits that store a record which the line does not give in full.
_ENTERED_BY_HAND = {"cylinder", "analyzer", "converter", "review"}


def repair_records(reader: StationReader) -> list[str]:
    """Put lost undos, sign-offs and reopenings back under their own revisions. The reader's connection must write.

    Returns:
        A sentence on each other change whose record is lost.
    """
    changes = reader.changes()
    losses = []
    for change in changes:
        contents = Contents.read(reader, change)
        if contents.records or change.undoes is not None:
            continue
        events = {event.kind: event for event in events_of(reader, change.revisions)}
        is_lost = not contents.logged.isdisjoint(_ENTERED_BY_HAND)
        if "undo" in events:
            is_lost = not _put_undo_back(reader, change, events["undo"], changes)
        elif "sign-off" in events:
            is_lost = not _put_sign_off_back(reader, change, Month.parse(events["sign-off"].subject))
        elif "reopen" in events:
            _put_reopening_back(reader, change, events["reopen"])
        if is_lost:
            when = minute_text(change.time, reader.utc_offset)
            losses.append(
                f"The record of revision {change.number} ({change.why}; {change.who}, {when}). Make it again."
            )
    return losses


def _put_undo_back(reader: StationReader, undo: Change, event: Event, changes: list[Change]) -> bool:
    for target in reversed(changes):
        if target.number < undo.number and undo_event_id(target) == event.id:
            parts = reader.revisions(target.first - 1, target.number)
            rows = [
                RecordRow(UNDO, "", part.time, UndoBody(why=part.why).model_dump_json(), undo.reason) for part in parts
            ]
            put_lost_records(reader, undo, rows, undoes=[part.number for part in parts])
            return True
    return False


def _put_sign_off_back(reader: StationReader, change: Change, month: Month) -> bool:
    levels = {
        stored.channel: LevelSet(level=stored.report["review"]["level"], report_number=stored.number)
        for stored in reports_stored_by(reader, month, change.revisions)
    }
    _put_levels_back(reader, change, month, levels)
    return bool(levels)


def _put_reopening_back(reader: StationReader, change: Change, event: Event) -> None:
    levels = {name: LevelSet(level="unreviewed") for name in reopened_channels(event.text)}
    _put_levels_back(reader, change, Month.parse(event.subject), levels)


def _put_levels_back(reader: StationReader, change: Change, month: Month, levels: dict[str, LevelSet]) -> None:
    start = month.start(reader.utc_offset)
    rows = [
        RecordRow(LevelSet.kind, name, start, body.model_dump_json(), change.reason) for name, body in levels.items()
    ]
    put_lost_records(reader, change, rows)
