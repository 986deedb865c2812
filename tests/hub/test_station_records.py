"""The station's records, and undos of them, at the station and in the hub's copy."""

from typing import ClassVar

from aqdaq.store.station_records import RecordBody
from tests.support.hub import Uplinked, back_up, put_back


class Filter(RecordBody):
    kind: ClassVar[str] = "filter"
    batch: str


def add(station, batch, subject="nox"):
    # After a loss, a hub knows a revision by its time and its reason.
    station.now += 1
    with station.store.transaction(station.now, "a new filter", "ada") as tx:
        tx.add_record(Filter(batch=batch), subject=subject, time=station.now - 1, reason="dirty")
        assert tx.records(Filter)[-1].body.batch == batch
        return tx.revision


def undo(station, revision):
    with station.store.transaction(station.now, "an undo", "ada") as tx:
        tx.add_undo(tx.revisions(revision - 1, revision)[0], "a slip")
        return tx.revision


def batches(reading, subject=None):
    with reading as reader:
        return [record.body.batch for record in reader.records(Filter, subject)]


def test_an_undone_record_is_not_read_until_the_undo_is_undone(station, hub):
    uplink = Uplinked(station, hub)
    add(station, "A")
    slip = add(station, "B", subject="ozone")
    assert batches(station.reader(), "ozone") == ["B"]

    first_undo = undo(station, slip)
    uplink.send()
    assert batches(station.reader()) == batches(hub.reader()) == ["A"]

    undo(station, first_undo)
    uplink.send()
    assert batches(station.reader()) == batches(hub.reader()) == ["A", "B"]


def test_undos_name_the_right_revisions_at_the_hub_after_the_station_lost_history(station, sqlite_hub, station_file):
    uplink = Uplinked(station, sqlite_hub)
    before_backup = add(station, "A")
    uplink.send()
    saved = back_up(station, station_file)
    add(station, "lost")
    uplink.send()

    put_back(station, saved, station_file)
    after_restore = add(station, "B")
    add(station, "C")
    undo(station, before_backup)
    undo(station, after_restore)
    uplink.restart()
    uplink.send()
    assert batches(sqlite_hub.reader()) == ["lost", "C"]
