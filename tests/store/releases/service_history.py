"""Makes the fixture of a station with an ordinary service history, with the code of a release.

Release 0.1.0 ran it as follows. Later releases leave the fixture of `record_history.py`.

    PYTHONPATH=. python tests/store/releases/service_history.py 0.1.0-service.zip

The archive holds the station file, the database as SQLite and as a Postgres dump, the batches that the station sent to
its hub with the replies, and what that release itself read back: when it stopped, and after `run_on`.
"""

import base64
import json
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np

from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits.amend_check import AmendCheck
from aqdaq.processing.edits.annotate import Annotate
from aqdaq.reports.publish import publish
from aqdaq.store.records import Alarm, CheckLevel
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, MINUTE, Month
from tests.support.bench import Bench
from tests.support.hub import BenchHub, Uplinked, rows
from tests.support.postgres import Postgres

MAY = Month(2026, 5)
START = "2026-05-16T00:00"
#: When the release stops, and the next one takes over.
UPGRADE = "2026-06-04T00:00"
DAYS = 19

STATION = """
[uplink]
url = "http://127.0.0.1:1"
token = "unused"

[reports]
formats = ["json"]

[instruments.nox]
driver = "clink"
model = "thermo-42i"
port = "/dev/nox"

[instruments.ozone]
driver = "clink"
model = "thermo-49i"
port = "/dev/ozone"

[channels.no]
instrument = "nox"
gas = "NO"
unit = "ppb"
span = { value = 400, u = "1%", dof = 10, id = "cylinder-7" }

[channels.nox]
instrument = "nox"
gas = "NOx"
unit = "ppb"
span = { value = 400, u = "1%", dof = 10, id = "cylinder-7" }

[channels.no2]
gas = "NO2"
unit = "ppb"
derive = { no = "no", nox = "nox", converter_efficiency = 0.98, converter_u = 0.005 }
limit = 21

[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
span = { value = 200, u = "1%", dof = 10 }
tolerance = { zero = 3, span = "5%" }
budget = [{ name = "lack of fit", u = "0.5%", dof = 10 }, { name = "noise", u = 0.4, random = true }]
limit = { upper = 60, rule = "guarded-acceptance" }
"""

#: The span responses that are out of the ordinary, by channel and day. Ozone warns at 7 % and fails at 25 %.
_ODD_SPANS = {("o3", 3): 214, ("o3", 6): 150, ("o3", 9): 120, ("o3", 18): 150, ("nox", 12): 300, ("no", 17): 388}


def live_through_a_day(bench, day):
    """Store a day of hourly readings, and the checks of 03:00. The ozone check has a QC level, far off on day 4."""
    start = bench.at(START) + day * DAY
    bench.now = start + DAY
    noise = np.random.default_rng(day)
    for channel, level, instrument in (("no", 10, "nox"), ("nox", 35, "nox"), ("o3", 40, "ozone")):
        bench.measure(channel, start, np.round(level + noise.normal(size=24), 2), HOUR)
        reference = bench.station.settings[channel].span.value
        span = _ODD_SPANS.get((channel, day), reference + 0.2 * day + round(noise.normal(scale=0.3), 2))
        levels = ()
        if channel == "o3":
            levels = (CheckLevel("low", "qc", 40.0, (52.0, 52.2) if day == 4 else (40.3, 40.5)),)
        time = start + 3 * HOUR
        bench.check(channel, time, 0.02 * day, span, instrument=instrument, started=time - 30 * MINUTE, levels=levels)


def log_coefficients(bench, start):
    readings = np.zeros(60, READING)
    readings["time"] = start + MINUTE * np.arange(60)
    readings["value"] = 1.004
    readings["interval"] = MINUTE
    bench.ingest(SpoolBatch({("nox.no_coefficient", ""): readings}))


def edits_after(bench, day):
    """Return what the operator does at the end of a day."""
    start = bench.at(START) + day * DAY
    around_the_check = {"start": start + 2 * HOUR, "end": start + 5 * HOUR}
    return {
        7: [Annotate(channel="no", start=start + 12 * HOUR, kind="adjusted", reason="span coefficient set")],
        9: [AmendCheck(subject="ozone", time=start + 3 * HOUR, decision="void", reason="the lamp was cold")],
        10: [Annotate(channel="o3", **around_the_check, kind="invalid", reason="a leak")],
        12: [Annotate(channel="nox", start=start, end=start + 2 * HOUR, kind="valid", reason="seen to be right")],
        16: [Annotate(channel="o3", start=start - 15 * DAY, end=start - 14 * DAY, kind="invalid", reason="no filter")],
        17: [Annotate(channel="no", **around_the_check, kind="invalid", reason="the pump was off")],
    }.get(day, [])


def live_until_the_upgrade(bench, send=lambda: None):
    bench.now = bench.at(START)
    for day in range(DAYS):
        live_through_a_day(bench, day)
        for edit in edits_after(bench, day):
            bench.edit(edit)
        publish(bench.store, bench.station, bench.now)
        if day % 4 == 3:
            send()
    log_coefficients(bench, bench.now - HOUR)
    bench.ingest(SpoolBatch(alarms=[Alarm(bench.now - 21 * HOUR, "check-failed", "o3", "span is off by -25.0%")]))
    send()


def run_on(bench):
    """Two more days, whose checks pass."""
    log_coefficients(bench, bench.at(UPGRADE))
    for day in (DAYS, DAYS + 1):
        live_through_a_day(bench, day)
        publish(bench.store, bench.station, bench.now)


def read_back(archive, end):
    """Return the hours and checks before `end`, the annotations and May's stored reports, as they are in JSON."""
    found = {"hours": {}, "checks": {}, "annotations": {}}
    for name in archive.names():
        found["hours"][name] = rows(archive.hours(name, 0, end))
        found["checks"][name] = [
            (check.time, check.zero, check.span, check.verdict, check.decision, check.usable)
            for check in archive.checks(name, 0, end)
        ]
        found["annotations"][name] = [
            (mark.start, mark.end, mark.kind, mark.reason, mark.who) for mark in archive.annotations(name)
        ]
    stored = archive.reports(MAY, superseded=True)
    found["reports"] = [(report.channel, report.number, report.software, report.body) for report in stored]
    return json.loads(json.dumps(found))


def _sqlite_files(folder):
    exchanges = []
    bench = Bench(folder, "sqlite:///station.db")
    bench.now = 0
    with closing(bench.configure(STATION)), closing(BenchHub(folder / "hub", "sqlite:///hub.db")) as hub:
        take = hub.take

        def record(token, packed):
            reply = take(token, packed)
            batch = base64.b64encode(packed).decode()
            exchanges.append({"time": hub.now, "batch": batch, "reply": reply.model_dump(mode="json")})
            return reply

        hub.take = record
        uplink = Uplinked(bench, hub)
        uplink.alarms = [{"kind": "check-failed", "subject": "o3", "text": "span is off by -25.0%"}]
        live_until_the_upgrade(bench, uplink.send)
        bench.close()
        database = (folder / "station.db").read_bytes()
        bench.configure(STATION)
        with bench.reader() as archive:
            at_upgrade = read_back(archive, bench.at(UPGRADE))
        run_on(bench)
        with bench.reader() as archive:
            after_running_on = read_back(archive, bench.at(UPGRADE))
    return {
        "station.toml": bench.path.read_text(),
        "station.db": database,
        "uploads.json": json.dumps(exchanges),
        "at-upgrade.json": json.dumps(at_upgrade),
        "after-running-on.json": json.dumps(after_running_on),
    }


def _postgres_dump(folder):
    with closing(Postgres()) as server:
        bench = Bench(folder, server.new_database())
        bench.now = 0
        with closing(bench.configure(STATION)):
            live_until_the_upgrade(bench)
        return server.dump(bench.url)


def main(path):
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        files = _sqlite_files(Path(first)) | {"postgres.sql": _postgres_dump(Path(second))}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_LZMA)


if __name__ == "__main__":
    main(sys.argv[1])
