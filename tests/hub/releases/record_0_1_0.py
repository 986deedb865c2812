"""How 0.1.0.zip was made. It runs only in a checkout of release 0.1.0, as `PYTHONPATH=. python THIS_FILE FOLDER`.

A station uploads to a hub of each kind. Both databases are saved, and the station then uploads once more.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from aqdaq.processing.edits import Annotate
from aqdaq.timebase import HOUR
from tests.support.bench import Bench
from tests.support.hub import UPLINK, BenchHub, Uplinked
from tests.support.postgres import Postgres

STATION = '[channels]\no3 = { gas = "O3", unit = "ppb", span = { value = 200, u = "1%", dof = 10 } }\n'


def record(folder, hub_url, save_database):
    """Put the token and the batches from before and after `save_database` into `folder`."""
    folder.mkdir(parents=True)
    work = folder / "work"
    hub = BenchHub(work, hub_url)
    station = Bench(work, "sqlite:///station.db").configure(STATION + UPLINK)
    uplink = Uplinked(station, hub)
    (folder / "token").write_text(uplink.line.token)

    def upload(name):
        uplink.send()
        for number, packed in enumerate(uplink.line.sent):
            (folder / f"{name}-{number}.json.gz").write_bytes(packed)

    # Across the end of May, in UTC too. The analyzer reads 2 ppb high.
    start = station.at("2026-05-31T22:00")
    station.measure("o3", start, [12] * 60 + [22] * 60 + [32] * 60 + [42] * 60)
    station.check("o3", start - HOUR, 2, 202)
    station.check("o3", start + 6 * HOUR, 2, 202)
    station.edit(Annotate(channel="o3", start=start + HOUR, end=start + 2 * HOUR, kind="invalid", reason="leak"))
    upload("before")
    hub.close()
    hub = uplink.hub = uplink.line.hub = BenchHub(work, hub_url)
    save_database(work)
    station.measure("o3", start + 4 * HOUR, [52] * 60)
    upload("after")
    hub.close()
    station.close()
    shutil.rmtree(work)


def main(folder):
    record(folder / "sqlite", "sqlite:///hub.db", lambda work: shutil.copy(work / "hub.db", work.parent))
    postgres = Postgres()
    url = postgres.new_database()

    def dump(work):
        sql = subprocess.check_output(["pg_dump", "--inserts", "--no-owner", url], text=True)
        lines = [line for line in sql.splitlines() if not line.startswith("\\")]
        (work.parent / "hub.sql").write_text("\n".join(lines))

    try:
        record(folder / "postgres", url, dump)
    finally:
        postgres.stop()
    shutil.make_archive(str(folder), "zip", folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
