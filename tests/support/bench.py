"""A station with no daemon, filled by hand through the real processing."""

import textwrap

import numpy as np

from aqdaq.config import load_station
from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits.base import apply_edit
from aqdaq.processing.settings_history import open_store
from aqdaq.processing.writing.ingest import ingest_batch
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import MINUTE, parse_time
from tests.support.checks import make_check


def write_station(folder, body, url="sqlite:///station.db", utc_offset="+01:00", station="", name="test-1"):
    """Writes station.toml with `body` after its [station] and [storage] tables, and returns its path."""
    path = folder / "station.toml"
    head = f'[station]\nid = "{name}"\nutc_offset = "{utc_offset}"\n{station}\n[storage]\nurl = "{url}"\n'
    path.write_text(head + textwrap.dedent(body))
    return path


class Bench:
    """Times are ISO text in station time, or milliseconds. `now` is the time of each change."""

    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        self.now = parse_time("2026-06-15T12:00Z")
        self.store = None

    def configure(self, body, **options):
        """Writes or rewrites the station file, and opens the store under it."""
        self.close()
        self.path = write_station(self.folder, body, self.url, **options)
        self.station = load_station(self.path)
        self.store = open_store(self.station, self.now)
        return self

    def at(self, time):
        return parse_time(time, self.station.utc_offset) if isinstance(time, str) else time

    def measure(self, channel, start, values, interval=MINUTE, flags=0):
        """Store `readings`, as the daemon would have spooled them."""
        readings = self.readings(start, values, interval, flags)
        self.ingest(SpoolBatch({(channel, self.station.settings[channel].unit): readings}))

    def readings(self, start, values, interval=MINUTE, flags=0):
        """Readings one interval apart."""
        readings = np.empty(len(values), READING)
        readings["time"] = self.at(start) + interval * np.arange(len(values))
        readings["value"], readings["flags"], readings["interval"] = values, flags, interval
        return readings

    def check(self, channel, time, zero, span, **changes):
        self.ingest(SpoolBatch(checks=[self.make_check(channel, time, zero, span, **changes)]))

    def make_check(self, channel, time, zero, span, **changes):
        """A check against the channel's gases. `changes` replace fields of the record."""
        settings = self.station.settings[channel]
        gases = settings.zero.gas(), settings.span.gas()
        return make_check(
            self.at(time), channel, zero, span, *gases, settings.tolerance_at(settings.span.value), **changes
        )

    def ingest(self, batch):
        with self.store.transaction(self.now, "readings and checks came in") as tx:
            ingest_batch(tx, batch, self.station)

    def edit(self, edit, who="ada"):
        return apply_edit(edit, self.store, self.station, self.now, who)

    def reader(self):
        return self.store.reader()

    def hours(self, channel):
        with self.reader() as reader:
            return reader.hours(channel)

    def close(self):
        if self.store:
            self.store.close()
            self.store = None
