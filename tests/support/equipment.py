"""Ten days of a NOx analyzer in air with 30 ppb of NO and 20 of NO2, for tests of the equipment records."""

import pytest

from aqdaq.errors import InputError
from aqdaq.processing.edits import UndoRevision
from aqdaq.timebase import DAY, HOUR
from tests.support.stations import NOX, OZONE

STATION = NOX.replace("converter_efficiency = 0.98", "converter_efficiency = 1.0") + OZONE
START = "2026-03-01"
DAYS = 10


def day(bench, number, hour=0):
    return bench.at(START) + (number - 1) * DAY + hour * HOUR


def fill(bench, span_gas=lambda number: 400, gain=lambda number: 1, efficiency=lambda number: 1):
    """Each day begins with a check against 400. The arguments give the truth on a day, by its number from 1."""
    hours = [1 + hour // 24 for hour in range(24 * DAYS)]
    bench.measure("no", START, [30 * gain(number) for number in hours], HOUR)
    bench.measure("nox", START, [(30 + 20 * efficiency(number)) * gain(number) for number in hours], HOUR)
    for number in range(1, DAYS + 2):
        for channel in ("no", "nox"):
            bench.check(channel, day(bench, number), 0, span_gas(number) * gain(number))
    return bench


def stored_checks(bench, channel="no"):
    with bench.reader() as reader:
        return reader.checks(channel)


def references(bench, channel="no"):
    return [(check.span_gas.id, round(check.span_gas.value, 6)) for check in stored_checks(bench, channel)]


def logbook(bench, kind):
    with bench.reader() as reader:
        return [event.text for event in reader.events() if event.kind == kind]


def snapshot(bench):
    """The checks and hours of every channel, in a form that compares."""
    with bench.reader() as reader:
        return {name: (reader.checks(name), reader.hours(name).tobytes()) for name in reader.names()}


def take_back(bench, revision):
    return bench.edit(UndoRevision(revision=revision, reason="a mistake"))


def assert_refused(bench, edit, message):
    with bench.reader() as reader:
        before = reader.revision
    with pytest.raises(InputError, match=message):
        bench.edit(edit)
    with bench.reader() as reader:
        assert reader.revision == before
