"""A station with eight days of data across a month's end, and random things that people and the daemon do to it."""

from datetime import date

import numpy as np

from aqdaq.flags import Flag
from aqdaq.processing.edits import (
    AddNote,
    AmendCheck,
    AmendCylinder,
    Annotate,
    ChangeCylinder,
    ConnectCylinder,
    ImportChecks,
    ImportReadings,
    InstallAnalyzer,
    Recompute,
    SetConverter,
    WithdrawImport,
)
from aqdaq.processing.edits.imports import ImportedCheck
from aqdaq.processing.edits.staging import StagingFile
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, MINUTE, Month
from tests.support.hub import UPLINK
from tests.support.stations import NOX, OZONE

START = "2026-02-25"
DAYS = 8
MONTHS = (Month(2026, 2), Month(2026, 3))
LEVELS = {"no": 30, "nox": 50, "o3": 40}
CHANNELS = (*LEVELS, "no2")
ANALYZERS = {"nox": ("no", "nox"), "ozone": ("o3",)}
#: The hours of each day that the daemon has not measured, which imports and late readings fill.
GAP_HOURS = range(18, 24)
#: Every history starts with the first. Only the others have reports written in the formats that are slow.
STATION_FILES = [
    NOX + OZONE + UPLINK + '[reports]\nformats = ["text", "json"]\n',
    NOX.replace("0.98", "0.95") + OZONE + "valid_range = [-5, 450]\n" + UPLINK,
    NOX.replace('"1%"', '"2%"') + OZONE + 'correction = "none"\n' + UPLINK,
]


class Steps:
    """Each public method makes up one step. An edit is returned, and what the daemon does is done at once."""

    def __init__(self, bench, random):
        self.bench = bench
        self.random = random
        self.start = bench.at(START)
        self.count = 0

    def fill(self):
        """Hourly readings, but for six hours of ozone by the minute with some maintenance. A check every other day."""
        noise = np.random.default_rng(self.random.getrandbits(32))
        readings = {}
        for channel, level in LEVELS.items():
            runs = []
            for day in range(DAYS):
                first = self.start + day * DAY
                hours = 12 if channel == "o3" and day in (3, 4) else GAP_HOURS.start
                values = level + noise.normal(size=hours)
                # One of the station files takes this for impossible.
                values[5] = 470
                runs.append(self.bench.readings(first, values, HOUR))
                if hours < GAP_HOURS.start:
                    flags = np.where(np.arange(360) // 40 == 2, int(Flag.MAINTENANCE), 0)
                    runs.append(self.bench.readings(first + 12 * HOUR, level + noise.normal(size=360), MINUTE, flags))
            readings[channel, "ppb"] = np.concatenate(runs)
        self.bench.ingest(SpoolBatch(readings))
        checks = [
            self.bench.make_check(channel, self.start + day * DAY, 0.2, 400 - day, instrument=instrument)
            for day in range(0, DAYS + 1, 2)
            for instrument, channels in ANALYZERS.items()
            for channel in channels
        ]
        self.bench.ingest(SpoolBatch(checks=checks))

    # What the daemon does

    def late_readings(self):
        channel = self.random.choice(list(LEVELS))
        self.bench.measure(channel, self._gap_hour(), [LEVELS[channel] + self.random.random()], HOUR)

    def late_check(self):
        self._check(self.random.choice(list(ANALYZERS)), self._time() + self.count, self._span())

    def late_data(self, channel, month):
        days = [self.start + day * DAY for day in range(DAYS)]
        day = self.random.choice([day for day in days if Month.of(day, self.bench.station.utc_offset) == month])
        self._check("ozone" if channel == "o3" else "nox", day + 9 * HOUR + self.count, self.random.uniform(385, 390))
        self.bench.measure(channel, day + self.random.choice(GAP_HOURS) * HOUR, [LEVELS[channel]], HOUR)

    def new_station_file(self):
        self.bench.configure(self.random.choice(STATION_FILES))

    # What people do

    def mark_invalid(self):
        return self._annotation("invalid")

    def mark_valid(self):
        return self._annotation("valid")

    def mark_note(self):
        return self._annotation("note")

    def mark_adjusted(self):
        channel = self.random.choice(CHANNELS)
        return Annotate(channel=channel, start=self._time() + self.count, kind="adjusted", reason=self._reason())

    def note(self):
        return AddNote(text=self._reason())

    def void_check(self):
        return self._amendment(decision="void")

    def accept_check(self):
        return self._amendment(decision="accept")

    def correct_reference(self):
        return self._amendment(span_reference=self._span())

    def import_readings(self):
        first = self._gap_hour()
        times = first + HOUR * np.arange(self.random.randint(1, 3))
        with StagingFile(self.bench.station.state.staging) as stage:
            for channel in ANALYZERS[self.random.choice(list(ANALYZERS))]:
                stage.add(channel, times, LEVELS[channel] + self.random.random(), 0, HOUR)
            stage.finish()
            # The file is deleted at the end of this block.
            kept = self.bench.station.state.staging / f"{self.count:016x}.staged"
            kept.write_bytes((self.bench.station.state.staging / stage.name).read_bytes())
        return ImportReadings(staged=kept.name, file=f"readings-{self.count}.csv")

    def import_checks(self):
        channels = ANALYZERS[self.random.choice(list(ANALYZERS))]
        time = self._time() + self.count
        span = self._span()
        rows = [ImportedCheck(line=2, time=time, channel=channel, zero=0.5, span=span) for channel in channels]
        return ImportChecks(file=f"checks-{self.count}.csv", rows=rows)

    def withdraw_import(self):
        with self.bench.reader() as reader:
            numbers = [file_import.number for file_import in reader.imports()]
        return WithdrawImport(number=self.random.choice(numbers or [1]), reason=self._reason())

    def recompute(self):
        if self.random.random() < 0.5:
            return Recompute(reason=self._reason())
        start = self._time()
        return Recompute(start=start, end=start + 3 * DAY, reason=self._reason())

    def change_cylinder(self):
        value = self.random.uniform(385, 415)
        return ChangeCylinder(
            id=f"cylinder-{self.count}",
            values={"NO": value, "NOx": value},
            u="1%",
            expires=date(2030, 1, 1),
            instrument="nox",
            time=self._time() + self.count,
            reason=self._reason(),
        )

    def reconnect_cylinder(self):
        return ConnectCylinder(id="cylinder-7", instrument="nox", time=self._time(), reason=self._reason())

    def amend_certificate(self):
        value = self._span()
        return AmendCylinder(id="cylinder-7", values={"NO": value, "NOx": value}, reason=self._reason())

    def swap_analyzer(self):
        instrument = self.random.choice(list(ANALYZERS))
        efficiency = self.random.choice([None, 0.96]) if instrument == "nox" else None
        return InstallAnalyzer(
            instrument=instrument,
            serial=f"serial-{self.count}",
            time=self._time() + self.count,
            converter_efficiency=efficiency,
            reason=self._reason(),
        )

    def set_converter(self):
        efficiency = self.random.uniform(0.9, 1)
        return SetConverter(instrument="nox", efficiency=efficiency, time=self._time(), reason=self._reason())

    def _check(self, instrument, time, span):
        for channel in ANALYZERS[instrument]:
            self.bench.check(channel, time, 0.2, span, instrument=instrument)

    def _annotation(self, kind):
        target = self.random.choice([*({"channel": name} for name in CHANNELS), {"instrument": "nox"}])
        start = self._time()
        end = start + self.random.choice([20 * MINUTE, 5 * HOUR, 30 * HOUR, 3 * DAY])
        return Annotate(**target, start=start, end=end, kind=kind, reason=self._reason())

    def _amendment(self, **change):
        instrument = self.random.choice(list(ANALYZERS))
        with self.bench.reader() as reader:
            check = self.random.choice(reader.checks(ANALYZERS[instrument][0]))
        return AmendCheck(subject=instrument, time=check.time, reason=self._reason(), **change)

    def _span(self):
        """A response or a reference that mostly passes, and at times fails."""
        return self.random.choice([300, *(self.random.uniform(385, 415) for _ in range(4))])

    def _time(self):
        return self.start + 10 * MINUTE * self.random.randrange(1, DAYS * 24 * 6)

    def _gap_hour(self):
        return self.start + self.random.randrange(DAYS) * DAY + self.random.choice(GAP_HOURS) * HOUR

    def _reason(self):
        return f"step {self.count}"
