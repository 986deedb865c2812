import asyncio
import errno
import os
from io import BytesIO
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import update

from aqdaq.processing.writing import ingest
from aqdaq.store.db import schema
from aqdaq.store.records import Alarm, Event, InvalidRange
from aqdaq.store.spool import writer as spool_module
from aqdaq.store.spool.format import FrameLayout, frame_record, layout_record, note_record, read_batch
from aqdaq.store.spool.writer import Spool, spool_files
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import EARLIEST, LATEST
from tests.support.stations import OZONE, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

LAYOUT = FrameLayout(("no", "nox"), ("ppb", "ppb"), 1000)
START = 1_767_225_600_000
RECORDS = [layout_record(0, LAYOUT), *(frame_record(0, LAYOUT, START + 1000 * n, [n, -n], 0) for n in range(20))]
FILE = b"".join(RECORDS)
CHANNELS = '[channels]\nno = { gas = "NO", unit = "ppb" }\nnox = { gas = "NOx", unit = "ppb" }\n'


def batch_in(data):
    return read_batch(BytesIO(data))


def values_in(data):
    readings = batch_in(data).readings.get(("no", "ppb"))
    return [] if readings is None else readings["value"].tolist()


def values_on_disk(folder):
    return [value for path in spool_files(folder) for value in values_in(path.read_bytes())]


def test_a_file_that_is_cut_anywhere_gives_its_whole_records_and_is_not_called_damaged():
    ends = np.cumsum([len(record) for record in RECORDS])
    for length in range(len(FILE) + 1):
        assert values_in(FILE[:length]) == list(range(max(0, (ends <= length).sum() - 1)))
        assert not batch_in(FILE[:length]).damaged


@given(st.integers(len(RECORDS[0]), len(FILE) - 1), st.binary(min_size=1, max_size=8), st.booleans())
def test_damage_costs_only_the_records_that_it_touches_and_never_gives_a_wrong_value(place, noise, inserted):
    data = FILE[:place] + noise + FILE[place + (0 if inserted else len(noise)) :]
    readings = batch_in(data).readings["no", "ppb"]
    assert len(readings) >= 18
    assert (readings["value"] == (readings["time"] - START) / 1000).all()


@pytest.mark.parametrize("length", [*range(4094, 4100), 70_000])
def test_the_record_after_a_long_damaged_stretch_is_found(length):
    data = b"".join([*RECORDS[:5], bytes(length), *RECORDS[5:]])
    assert (values_in(data), batch_in(data).damaged) == (list(range(20)), True)


@in_virtual_time
async def test_a_reading_is_on_the_disk_within_a_second_and_only_then_acknowledged(tmp_path):
    spool, acknowledged = Spool(tmp_path), []
    task = asyncio.create_task(spool.run())
    spool.add_frame(LAYOUT, START, [7, 8], 0)
    spool.when_durable(lambda: acknowledged.append(values_on_disk(tmp_path)))
    await asyncio.sleep(0.9)
    assert acknowledged == [[7]]
    task.cancel()
    await spool.close()


class Disk:
    """Keeps what a power cut would leave: each file's content, and each folder's names, as of its last sync."""

    def __init__(self, monkeypatch):
        self.contents = {}
        self.names = {}
        self.file_syncs = 0
        monkeypatch.setattr(os, "fsync", self._sync)
        monkeypatch.setattr(os, "fdatasync", self._sync)

    def _sync(self, descriptor):
        path = Path(f"/proc/self/fd/{descriptor}").resolve()
        if path.is_dir():
            self.names[path] = spool_files(path)
        else:
            self.contents[path] = path.read_bytes()
            self.file_syncs += 1

    def values_after_power_cut(self, folder):
        paths = self.names.get(folder.resolve(), [])
        return [value for path in paths for value in values_in(self.contents.get(path, b""))]


@in_virtual_time
async def test_an_acknowledged_reading_survives_a_power_cut_in_a_new_file_and_in_an_old_one(tmp_path, monkeypatch):
    disk, spool, survivors = Disk(monkeypatch), Spool(tmp_path), []
    for n in range(4):
        spool.add_frame(LAYOUT, START + n, [n, n], 0)
        spool.when_durable(lambda: survivors.append(disk.values_after_power_cut(tmp_path)))
        await (spool.seal() if n == 1 else spool.flush())
    await spool.close()
    assert len(spool_files(tmp_path)) == 2
    assert survivors == [[0], [0, 1], [0, 1, 2], [0, 1, 2, 3]]


@in_virtual_time
async def test_a_finished_check_stays_in_the_state_file_until_its_records_are_on_the_disk(tmp_path, monkeypatch):
    def save_and_look(state_file, save=StateFile.save):
        save(state_file)
        state = station.station.state
        if "ozone" in StateFile(state.state_file).section("checks"):
            places.append("state file")
        elif any(batch_in(path.read_bytes()).checks for path in spool_files(state.spool)):
            places.append("spool")
        else:
            places.append("nowhere")

    places = []
    station = VirtualStation(tmp_path, storage(commit_every="24h") + OZONE)
    async with station.running() as daemon:
        await sleep("5s")
        with monkeypatch.context() as watched:
            watched.setattr(StateFile, "save", save_and_look)
            run = daemon.live.sequencer.start("ozone", "ada")
            await sleep("1h")
        assert [check.verdict for check in run.records] == ["pass"]
    assert set(places[:-1]) == {"state file"}
    assert places[-1] == "spool"


@in_virtual_time
async def test_each_file_can_be_read_alone(tmp_path):
    spool = Spool(tmp_path)
    for n in range(3):
        spool.add_frame(LAYOUT, START + n, [n, n], [0, 16])
        files = await spool.seal()
    await spool.close()
    assert [values_in(path.read_bytes()) for path in files] == [[0], [1], [2]]
    assert batch_in(files[0].read_bytes()).readings["nox", "ppb"]["flags"].tolist() == [16]


@in_virtual_time
async def test_while_the_disk_is_full_readings_wait_in_memory_up_to_a_limit(tmp_path, monkeypatch, caplog):
    def write_a_little(descriptor, data, write=os.write):
        write(descriptor, data[:30])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    spool, acknowledged = Spool(tmp_path), []
    monkeypatch.setattr(spool_module, "WAITING_BYTES", 100 * len(RECORDS[1]) - 1)
    with monkeypatch.context() as full:
        full.setattr(os, "write", write_a_little)
        for n in range(110):
            if spool.add_frame(LAYOUT, START + n, [n, n], 0):
                spool.when_durable(lambda n=n: acknowledged.append(n))
            assert not await spool.flush()
    assert (spool.failure, spool.dropped, acknowledged) == ("No space left on device", 10, [])
    assert len(caplog.records) == 1

    assert await spool.flush()
    await spool.close()
    assert values_on_disk(tmp_path) == acknowledged == list(range(100))


@pytest.mark.parametrize("waiting", ["a reading", "a callback", "a failed write"])
@in_virtual_time
async def test_whatever_waits_is_dealt_with_though_nothing_more_is_added(tmp_path, monkeypatch, waiting):
    spool, acknowledged = Spool(tmp_path), []
    task = asyncio.create_task(spool.run())
    if waiting == "a callback":
        spool.when_durable(lambda: acknowledged.append(True))
    else:
        assert spool.add_frame(LAYOUT, START, [7, 8], 0)
    if waiting == "a failed write":
        with monkeypatch.context() as broken:
            broken.setattr(os, "fdatasync", fail_with_io_error)
            await sleep("10s")
        assert (spool.failure, spool_files(tmp_path)) == ("Input/output error", [])
    await sleep("1s")
    assert (acknowledged, values_on_disk(tmp_path)) == (([True], []) if waiting == "a callback" else ([], [7]))
    assert spool.failure is None
    task.cancel()
    await spool.close()


def fail_with_io_error(descriptor):
    raise OSError(errno.EIO, os.strerror(errno.EIO))


@in_virtual_time
async def test_readings_that_come_together_share_one_sync_and_an_idle_spool_does_nothing(tmp_path, monkeypatch):
    disk, spool = Disk(monkeypatch), Spool(tmp_path)
    task = asyncio.create_task(spool.run())
    for n in range(4):
        spool.add_frame(LAYOUT, START + n, [n, n], 0)
        await sleep("100ms")
    await sleep("1s")
    assert (disk.file_syncs, disk.values_after_power_cut(tmp_path)) == (1, [0, 1, 2, 3])
    with patch.object(spool, "flush") as flush:
        await sleep("1m")
    flush.assert_not_called()
    task.cancel()
    await spool.close()


@in_virtual_time
async def test_closing_writes_what_waits_and_leaves_no_padding(tmp_path):
    spool, event = Spool(tmp_path / "new" / "spool"), Event(START, "daemon", "test", "stopped")
    for n in range(20):
        spool.add_frame(LAYOUT, START + 1000 * n, [n, -n], 0)
        await spool.flush()
    spool.add(event)
    await spool.close()
    assert [path.read_bytes() for path in spool_files(spool.folder)] == [FILE + note_record(event)]


@in_virtual_time
async def test_a_file_grows_ahead_of_its_records_and_is_closed_when_it_is_sealed(tmp_path):
    spool, sizes = Spool(tmp_path), set()
    for n in range(200):
        spool.add_frame(LAYOUT, START + n, [n, n], 0)
        await spool.flush()
        sizes.add(spool_files(tmp_path)[0].stat().st_size)
    await spool.close()
    (path,) = spool_files(tmp_path)
    # One size throughout, so that no sync but the first had to write the inode.
    assert sizes == {len(RECORDS[0]) + len(RECORDS[1]) + 64 * 1024}
    # The layout stands at the start, at 4 KiB and at twice that.
    assert path.read_bytes().count(RECORDS[0]) == 3
    assert path.resolve() not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]


@in_virtual_time
async def test_after_a_restart_files_are_numbered_on_from_the_highest_of_any_kind(tmp_path):
    (tmp_path / "000000000001.spool").write_bytes(FILE)
    (tmp_path / "000000000007.failed").write_bytes(FILE)
    spool = Spool(tmp_path)
    spool.add_frame(LAYOUT, START, [20, 0], 0)
    await spool.close()
    assert [path.name for path in spool_files(tmp_path)] == ["000000000001.spool", "000000000008.spool"]
    assert values_on_disk(tmp_path) == list(range(21))


@in_virtual_time
async def test_a_file_ends_when_it_is_full_and_a_write_in_parts_is_completed(tmp_path, monkeypatch):
    monkeypatch.setattr(spool_module, "FILE_BYTES", len(b"".join(RECORDS[:3])))
    monkeypatch.setattr(os, "write", lambda descriptor, data, write=os.write: write(descriptor, data[:30]))
    spool = Spool(tmp_path)
    for n in range(5):
        spool.add_frame(LAYOUT, START + n, [n, n], 0)
        await spool.flush()
    await spool.close()
    assert [values_in(path.read_bytes()) for path in spool_files(tmp_path)] == [[0, 1], [2, 3], [4]]


@in_virtual_time
async def test_an_instrument_that_starts_during_an_outage_loses_nothing_and_memory_is_freed(tmp_path, monkeypatch):
    monkeypatch.setattr(spool_module, "WAITING_BYTES", 3 * len(RECORDS[1]))
    spool = Spool(tmp_path)
    with monkeypatch.context() as broken:
        broken.setattr(os, "fdatasync", fail_with_io_error)
        spool.add_frame(FrameLayout(("o3",), ("ppb",), 1000), START, [30], 0)
        assert not await spool.flush()
        spool.add_frame(LAYOUT, START, [0, 0], 0)
    assert await spool.flush()
    (path,) = await spool.seal()
    assert set(batch_in(path.read_bytes()).readings) == {("o3", "ppb"), ("no", "ppb"), ("nox", "ppb")}
    for n in range(1, 10):
        assert spool.add_frame(LAYOUT, START + n, [n, n], 0)
        await spool.flush()
    await spool.close()
    assert values_on_disk(tmp_path) == list(range(10))


@in_virtual_time
async def test_a_write_counts_as_stalled_only_while_it_has_not_returned(tmp_path):
    async def slow_disk(executor, function, *arguments):
        await sleep("90s")
        return function(*arguments)

    spool = Spool(tmp_path)
    await sleep("10s")
    spool.add_frame(LAYOUT, START, [7, 8], 0)
    with patch.object(asyncio.get_running_loop(), "run_in_executor", slow_disk):
        flush = asyncio.create_task(spool.flush())
        await sleep("70s")
        assert spool.stalled_for_s == pytest.approx(70)
        await flush
    assert spool.stalled_for_s == 0
    await spool.close()


def test_every_kind_of_record_and_every_field_of_a_reading_is_read_back():
    event = Event(START, "daemon", "test", "started")
    alarm = Alarm(START, "disk-low", "state", "1 MB is free.")
    strike = InvalidRange(START, START + 1000, "the clock was behind")
    frames = [frame_record(0, LAYOUT, START, [1.5, 2.5], 4), frame_record(0, LAYOUT, START + 1000, [3.5, 4.5], [0, 16])]
    batch = batch_in(b"".join([RECORDS[0], *frames, *map(note_record, (event, alarm, strike))]))
    assert (batch.events, batch.alarms, batch.invalid_ranges, batch.damaged) == ([event], [alarm], [strike], False)
    nox = batch.readings["nox", "ppb"][["time", "interval", "value", "flags"]]
    assert nox.tolist() == [(START, 1000, 2.5, 4), (START + 1000, 1000, 4.5, 16)]


def stored(bench):
    with bench.reader() as reader:
        return reader.readings(["no"], EARLIEST, LATEST)["no"]["value"].tolist(), [
            event.kind for event in reader.events()
        ]


def test_a_file_that_is_drained_twice_is_stored_once(bench, tmp_path):
    bench.configure(CHANNELS)
    path, data = tmp_path / "000000000001.spool", FILE + note_record(Event(START, "daemon", "test", "nul \0 inside"))
    for _ in range(2):
        path.write_bytes(data)
        ingest.ingest_files(bench.store, [path], bench.now)
    assert stored(bench) == (list(range(20)), ["daemon"])
    assert not path.exists()


def test_many_readings_go_straight_into_a_block_and_a_repeat_changes_none_of_them(bench, tmp_path):
    def drain(seconds, value):
        frames = (frame_record(0, LAYOUT, START + 1000 * n, [value, 0], 0) for n in seconds)
        path = tmp_path / "000000000001.spool"
        path.write_bytes(b"".join([RECORDS[0], *frames]))
        ingest.ingest_files(bench.store, [path], bench.now)

    bench.configure(CHANNELS)
    drain(range(1200), 1)
    with bench.reader() as reader:
        assert not reader.connection.exec_driver_sql("SELECT count(*) FROM reading").scalar()
        assert reader.minutes("no", START, START + 1_200_000)["raw"].tolist() == [1] * 20
    drain(range(1200, 1210), 2)
    drain(range(1205, 2400), 3)
    drain(range(2400), 4)
    assert stored(bench)[0] == [1] * 1200 + [2] * 10 + [3] * 1190


@in_virtual_time
async def test_a_file_that_was_never_closed_is_whole_and_undamaged(tmp_path):
    spool = Spool(tmp_path)
    for n in range(3):
        spool.add_frame(LAYOUT, START + n, [n, n], 0)
        await spool.flush()
    left = spool_files(tmp_path)[0].read_bytes()
    await spool.close()
    assert (values_in(left), batch_in(left).damaged) == ([0, 1, 2], False)


def test_a_damaged_file_gives_what_it_can_and_is_kept(sqlite_bench, tmp_path):
    path = tmp_path / "000000000001.spool"
    path.write_bytes(b"".join([*RECORDS[:5], RECORDS[5][:-3], *RECORDS[6:]]))
    ingest.ingest_files(sqlite_bench.configure(CHANNELS).store, [path], sqlite_bench.now)
    assert stored(sqlite_bench) == ([n for n in range(20) if n != 4], ["spool"])
    assert path.with_suffix(".damaged").exists()


def test_a_file_that_cannot_be_stored_holds_up_no_other_and_is_tried_again_later(sqlite_bench, tmp_path, monkeypatch):
    def choke_on_the_first(tx, batch, station, take_in=ingest.ingest_batch):
        take_in(tx, batch, station)
        assert batch.readings["no", "ppb"]["value"][0] != 0

    bench = sqlite_bench.configure(CHANNELS)
    for number, records in enumerate((RECORDS[:11], [RECORDS[0], *RECORDS[11:]]), 1):
        (tmp_path / f"{number:012}.spool").write_bytes(b"".join(records))
    with monkeypatch.context() as choking:
        choking.setattr(ingest, "ingest_batch", choke_on_the_first)
        ingest.ingest_files(bench.store, spool_files(tmp_path), bench.now)
    assert stored(bench) == (list(range(10, 20)), ["spool"])
    ingest.retry_failed(tmp_path)
    ingest.ingest_files(bench.store, spool_files(tmp_path), bench.now)
    assert stored(bench)[0] == list(range(20))


def test_readings_that_were_spooled_in_another_unit_are_converted(sqlite_bench, tmp_path):
    path = tmp_path / "000000000001.spool"
    path.write_bytes(FILE)
    ingest.ingest_files(sqlite_bench.configure(CHANNELS.replace("ppb", "ppm")).store, [path], sqlite_bench.now)
    assert stored(sqlite_bench)[0] == pytest.approx([n / 1000 for n in range(20)])


@in_virtual_time
async def test_a_damaged_layout_costs_no_frame_of_a_long_file(tmp_path):
    spool = Spool(tmp_path)
    for n in range(200):
        spool.add_frame(LAYOUT, START + 1000 * n, [n, n], 0)
        if n % 20 == 0:
            await spool.flush()
    (path,) = await spool.seal()
    await spool.close()
    assert values_in(path.read_bytes().replace(b"nox", b"n?x", 1)) == list(range(200))


def test_a_damaged_block_holds_up_only_the_file_that_borders_on_it(sqlite_bench, tmp_path):
    bench = sqlite_bench.configure(CHANNELS)
    bench.measure("no", START - 300_000, [5.0] * 300, 1000)
    with bench.reader() as reader:
        assert reader.connection.execute(update(schema.block).values(data=b"\1" * 40)).rowcount == 1
    later = [RECORDS[0], frame_record(0, LAYOUT, START + 600_000, [7, 8], 0)]
    for number, records in enumerate((RECORDS, later), 1):
        (tmp_path / f"{number:012}.spool").write_bytes(b"".join(records))
    ingest.ingest_files(bench.store, spool_files(tmp_path), bench.now)
    assert [path.name for path in tmp_path.glob("0*")] == ["000000000001.failed"]
    with bench.reader() as reader:
        assert reader.minutes("no", START, LATEST)["raw"].tolist() == [7]


def ingest_records(bench, folder, records):
    path = folder / "000000000001.spool"
    path.write_bytes(b"".join([RECORDS[0], *records]))
    ingest.ingest_files(bench.store, [path], bench.now)


def test_a_file_that_is_stored_in_pieces_gives_the_whole_of_its_minutes_and_hours(bench, tmp_path, monkeypatch):
    def note_size(tx, piece, store=ingest._store_readings):
        sizes.append(sum(map(len, piece.values())))
        store(tx, piece)

    sizes = []
    monkeypatch.setattr(ingest, "PIECE_READINGS", 1000)
    monkeypatch.setattr(ingest, "_store_readings", note_size)
    bench.configure(CHANNELS + 'no2 = { gas = "NO2", unit = "ppb", derive = { nox = "nox", no = "no" } }\n')
    ingest_records(bench, tmp_path, [frame_record(0, LAYOUT, START + 1000 * n, [n, 3 * n], 0) for n in range(3600)])

    assert sizes == [1000, 1000, 1000, 600] * 2
    assert stored(bench)[0] == list(range(3600))
    with bench.reader() as reader:
        assert reader.minutes("no", START, LATEST)["raw"].tolist() == [60 * n + 29.5 for n in range(60)]
        assert reader.hours("no2")["value"].tolist() == [2 * 1799.5]


def test_a_frame_with_flags_of_its_own_does_not_keep_the_others_out_of_a_block(sqlite_bench, tmp_path):
    flags = [[0, 16] if n == 100 else 0 for n in range(300)]
    frames = [frame_record(0, LAYOUT, START + 1000 * n, [n, n], flags[n]) for n in range(300)]
    ingest_records(sqlite_bench.configure(CHANNELS), tmp_path, frames)
    with sqlite_bench.reader() as reader:
        assert not reader.connection.exec_driver_sql("SELECT count(*) FROM reading").scalar()
        assert np.flatnonzero(reader.readings(["nox"], START, LATEST)["nox"]["flags"]).tolist() == [100]


def test_a_frame_that_does_not_fit_its_layout_gives_no_values(sqlite_bench, tmp_path):
    longer = FrameLayout(("a", "b", "c"), ("", "", ""), 1000)
    ingest_records(sqlite_bench.configure(CHANNELS), tmp_path, [frame_record(0, longer, START, [1, 2, 3], 0)])
    assert stored(sqlite_bench) == ([], ["spool"])
    assert (tmp_path / "000000000001.failed").exists()
