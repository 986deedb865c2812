"""Makes the fixture of a station and its hub with every kind of record, with the code of a release.

Run it when a release is made, after adding to the story whatever new that release stores:

    PYTHONPATH=. python tests/store/releases/record_history.py tests/store/releases/RELEASE-record.zip

The archive holds the station's state directory, its backup, the hub's folder, both databases as Postgres dumps, and
what that release's own commands printed from them.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np

from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits import ImportChecks
from aqdaq.processing.edits.imports import ImportedCheck
from aqdaq.processing.writing.ingest import ingest_batch
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import HOUR, parse_time
from tests.support.command import AQDAQ
from tests.support.postgres import Postgres
from tests.support.requests import invalid, open_desk, station_file
from tests.support.stations import NOX, bare
from tests.support.virtual import in_virtual_time, sleep

STATION = station_file().replace("[uplink]", bare(NOX).replace('"10s"', '"30s"') + "\n[uplink]")
MARCH = ("--from", "2025-03-01", "--to", "2025-04-01")

#: What the release is asked, at the station and at the hub. Nothing here depends on the day on which it is asked.
STATION_COMMANDS = [
    ("export", "hour", *MARCH, "--format", "json"),
    ("export", "minute", "--from", "2025-04-01", "--to", "2025-04-01T14:10", "--format", "json"),
    ("export", "raw", "--from", "2025-03-31", "--to", "2025-04-01T14:10", "--format", "json"),
    ("export", "checks", *MARCH, "--format", "json"),
    ("export", "events", "--to", "2025-04-01T14:10", "--format", "json"),
    ("report", "--month", "2025-03", "--channel", "o3", "--format", "json"),
    ("cylinder", "list", "--json"),
    ("analyzer", "list", "--json"),
    ("imports", "--json"),
]
HUB_COMMANDS = [
    ("hub", "export", "hour", "--station", "test-1", *MARCH, "--format", "json"),
    ("hub", "report", "--month", "2025-03", "--channel", "o3", "--format", "json"),
]


async def _ask(desk, path, body, user="ada"):
    """Have the station carry out a request from the hub, and return its answer."""
    entry = await desk.answered(await desk.ask(path, body, user=user))
    assert entry["state"] == "done", entry
    return entry


async def _keep_the_record(desk):
    """The ozone analyzer read 40 ppb all through March, and 400 ppb of span gas whose certificate says 404."""
    certificate = {"id": "G-1", "values": {"O3": 404}, "u": "1%", "expires": "2025-12-31"}
    await _ask(desk, "instruments/ozone/analyzers", {"serial": "SN-1", "at": "2025-02-01T00:00"})
    await _ask(desk, "cylinders", certificate)
    connection = {"id": "G-1", "instrument": "ozone", "at": "2025-02-01T00:00", "reason": "entered late"}
    await _ask(desk, "cylinders/connections", connection)
    await _ask(desk, "instruments/nox/converter", {"efficiency": 0.96, "reason": "annual test"})
    await _ask(desk, "channels/o3/annotations", invalid(3))
    slip = await _ask(desk, "channels/o3/annotations", invalid(9))
    await _ask(desk, f"revisions/{slip['effect']['revision']}/undo", {"reason": "the wrong day"})
    await _ask(desk, "logbook", {"text": "Changed the inlet filter", "instrument": "ozone"})

    failed = ImportedCheck(line=2, time=parse_time("2025-03-20T06:00+01:00"), channel="o3", zero=0, span=200)
    await desk.daemon.apply(ImportChecks(file="visit.csv", rows=[failed]), "ada")
    await sleep("61s")
    settlement = {"channel": "o3", "kind": "failed-check", "action": "void", "reason": "an empty cylinder"}
    await _ask(desk, "months/2025-03/settlements", settlement)

    sign_off = {"channels": ["o3"], "reason": "monthly review"}
    await _ask(desk, "months/2025-03/sign-offs", sign_off | {"level": "verified"})
    await _ask(desk, "months/2025-03/sign-offs", sign_off | {"level": "ratified"}, user="max")


async def _send_late_reading(desk):
    """A reading of 100 ppb arrives for the signed month, and a person lets the signed data stand."""
    late = np.array([(parse_time("2025-03-31T23:30+01:00"), 100.0, 0, HOUR // 2)], READING)

    def ingest(store):
        with store.transaction(desk.daemon.clock.now(), "a late reading") as tx:
            ingest_batch(tx, SpoolBatch({("o3", "ppb"): late}), desk.station.station)

    await desk.daemon.writer.write(ingest)
    await sleep("61s")
    await _ask(
        desk, "months/2025-03/settlements", {"channel": "o3", "kind": "late-readings", "reason": "a stray reading"}
    )
    missing = await desk.station.read(
        lambda reader: [kind for kind in RECORD_KINDS.values() if not reader.records(kind)]
    )
    assert not missing, f"Add these kinds of record to the story: {missing}"


@in_virtual_time
async def _live(folder, hub_url):
    """Leave the station in `left`, as a power cut would: in maintenance, with a request to fetch and a full spool."""
    async with open_desk(folder, STATION, hub_url) as desk:
        await _keep_the_record(desk)
        await _send_late_reading(desk)
        await desk.stop()
        desk.wire.is_up = False
        await desk.ask("logbook", {"text": "Please look at the pump"})
        await desk.start()
        await desk.daemon.live.set_maintenance("nox", True, "a new pump", "ada")
        await sleep("40s")
        shutil.copytree(folder / "station", folder / "left", ignore=shutil.ignore_patterns("*.lock", "*.sock"))


def _run(folder, *arguments):
    """Run the installed command in a folder, and return what it printed."""
    return subprocess.run([AQDAQ, *arguments], cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def _printed(folder, commands):
    return {" ".join(command): json.loads(_run(folder, *command)) for command in commands}


def _files_of(folder, prefix):
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {f"{prefix}/{path.relative_to(folder)}": path.read_bytes() for path in paths}


def _on_sqlite(folder):
    _live(folder, "sqlite:///hub.db")
    files = _files_of(folder / "left", "station") | _files_of(folder / "hub", "hub")
    _run(folder / "station", "backup", folder / "backup.db")
    return files | {
        "backup.db": (folder / "backup.db").read_bytes(),
        "station.json": json.dumps(_printed(folder / "left", STATION_COMMANDS)),
        "hub.json": json.dumps(_printed(folder / "hub", HUB_COMMANDS)),
    }


def _on_postgres(folder, backup):
    with closing(Postgres()) as server:
        hub_url = server.new_database()
        _live(folder, hub_url)
        station_url = server.new_database()
        moved = folder / "moved"
        moved.mkdir()
        settings = (folder / "station/station.toml").read_text()
        (moved / "station.toml").write_text(settings.replace("sqlite:///station.db", station_url))
        _run(moved, "restore", backup)
        return {"station.sql": server.dump(station_url), "hub.sql": server.dump(hub_url)}


def main(path):
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        files = _on_sqlite(Path(first)) | _on_postgres(Path(second), Path(first, "backup.db"))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_LZMA)


if __name__ == "__main__":
    main(sys.argv[1])
