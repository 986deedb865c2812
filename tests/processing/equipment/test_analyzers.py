"""Which analyzer was in place, and the efficiency of its converter."""

import numpy as np
import pytest

from aqdaq.flags import Flag
from aqdaq.processing.edits import InstallAnalyzer, Recompute, SetConverter
from aqdaq.processing.equipment.analyzers import analyzer_at, analyzers_during
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.reports.calculation.statements import statements
from aqdaq.reports.calculation.uncertainty import estimate_uncertainty
from aqdaq.reports.inputs.period_data import load_period
from aqdaq.timebase import MINUTE
from tests.support.equipment import STATION, assert_refused, day, fill, logbook, snapshot, take_back


@pytest.fixture
def station(sqlite_bench):
    return sqlite_bench.configure(STATION)


def install(bench, serial, number, instrument="nox", **fields):
    return InstallAnalyzer(instrument=instrument, serial=serial, time=day(bench, number), **fields)


def converter(bench, efficiency, number, **fields):
    return SetConverter(instrument="nox", efficiency=efficiency, time=day(bench, number), **fields)


def test_a_swap_ends_the_calibration_period_of_every_channel_even_if_entered_out_of_order(bench):
    fill(bench.configure(STATION), gain=lambda number: 0.96 if number <= 5 else 1.04)
    assert bench.hours("no")["value"].min() < 28
    bench.edit(install(bench, "B-2", 6))
    bench.edit(install(bench, "A-1", 0))

    for channel, value in (("no", 30), ("nox", 50), ("no2", 20)):
        assert bench.hours(channel)["value"] == pytest.approx([value] * 240)
    with bench.reader() as reader:
        swap = day(bench, 6)
        assert [analyzer_at(reader, "no2", time).serial for time in (swap - 1, swap)] == ["A-1", "B-2"]
        assert [(found.serial, found.model) for found in analyzers_during(reader, "no", swap)] == [
            ("B-2", "thermo-42i")
        ]
        assert analyzer_at(reader, "no", day(bench, -1)) is None
        assert analyzer_at(reader, "o3", swap) is None


def test_the_logbook_names_both_units_and_the_outcome_asks_for_a_check(station):
    fill(station).edit(install(station, "A-1", 0))
    outcome = station.edit(install(station, "B-2", 12, converter_efficiency=0.97, reason="pump failed"))
    assert (
        "Analyzer A-1 replaced by B-2 at 2026-03-12 00:00. Converter efficiency changed from 100 % (u 0.5 %) to 97 %"
        " (u 0.5 %). Reason: pump failed"
    ) in logbook(station, "analyzer")
    assert outcome.notes[-1].endswith("Run a check, or the hours after it stay uncorrected.")


def test_an_analyzer_keeps_its_history_when_its_instrument_is_renamed(station):
    station.edit(install(station, "A-1", 0))
    station.configure(
        STATION.replace("instruments.nox", "instruments.n").replace('instrument = "nox"', 'instrument = "n"')
    )
    station.edit(install(station, "B-2", 5, "n"))
    with station.reader() as reader:
        assert [(found.serial, found.start) for found in analyzers_during(reader, "no", day(station, 5))] == [
            ("B-2", day(station, 5))
        ]


def test_two_analyzers_in_one_place_and_one_in_two_places_are_refused(station):
    station.edit(install(station, "A-1", 5))
    refusals = [
        (install(station, "B-2", 5), "two analyzers cannot be in place as nox at once: A-1 was installed"),
        (install(station, "A-1", 6), "already in place as nox"),
        (install(station, "A-1", 6, "ozone"), "cannot be in two places at once"),
        (install(station, "A-1", 2, "ozone"), "cannot be in two places at once"),
        (install(station, "B-2", 200), "lies in the future"),
        (install(station, "B-2", 6, "ozon"), "Did you mean 'ozone'"),
        (install(station, "B-2", 6, "ozone", converter_efficiency=0.9), "no NO2 is derived"),
        (SetConverter(instrument="ozone", efficiency=0.9), "no NO2 is derived"),
    ]
    for edit, message in refusals:
        assert_refused(station, edit, message)
    station.edit(install(station, "B-2", 6))
    station.edit(install(station, "A-1", 6, "ozone"))


def test_a_dated_efficiency_holds_through_a_recompute_and_a_reload_until_it_is_taken_back(station):
    fill(station, efficiency=lambda number: 1 if number <= 5 else 0.8)
    original = snapshot(station)
    outcome = station.edit(converter(station, 0.8, 6))
    assert {name: hours["count"] for name, hours in outcome.hours.items()} == {"nox": 120, "no2": 120}
    assert not station.configure(STATION).edit(Recompute()).hours
    assert station.hours("no2")["value"] == pytest.approx([20] * 240)
    assert station.hours("nox")["value"] == pytest.approx([50] * 240)

    take_back(station, outcome.revision)
    assert snapshot(station) == original


def test_an_efficiency_applies_from_its_minute_and_nox_needs_no_only_from_then_on(station):
    station.measure("no", day(station, 1, 1), [30] * 60)
    station.measure("nox", day(station, 1), [46] * 120)
    for channel in ("no", "nox"):
        station.check(channel, day(station, 1), 0, 400)
    station.edit(SetConverter(instrument="nox", efficiency=0.8, time=day(station, 1, 1) + 15 * MINUTE))
    assert station.hours("no2")["value"] == pytest.approx([0.25 * 16 + 0.75 * 20])
    assert not np.any(station.hours("nox")["flags"] & int(Flag.UNCORRECTED))


def test_a_spare_does_not_inherit_the_converter_efficiency_of_the_unit_that_it_replaces(station):
    station.edit(converter(station, 0.9, 1))
    station.edit(install(station, "A-1", 2))
    outcome = station.edit(install(station, "B-2", 4))
    assert "from 90 % (u 0.5 %) to 100 % (u 0.5 %), as in the station file." in outcome.notes[1]
    with station.reader() as reader:
        assert [converter_at(reader, "no2", day(station, number)).value for number in (0, 3, 4)] == [1, 0.9, 1]
        assert converter_at(reader, "no") is None


def test_a_report_weights_each_efficiency_and_its_uncertainty_by_its_share_of_the_no2(station):
    fill(station, efficiency=lambda number: 1 if number <= 5 else 0.8).edit(converter(station, 0.8, 6, u="2%"))
    with station.reader() as reader:
        no2, nox = (load_period(reader, name, day(station, 1), day(station, 11)) for name in ("no2", "nox"))
    # Half of the NO2 has 0.005 / 1 and half 0.02 / 0.8, which is 1.5 % of it, or 0.3 ppb. 1/η = (1/1 + 1/0.8) / 2.
    assert (no2.converter.relative, nox.converter.constant) == pytest.approx((0.015, 0.3))
    assert [source.weight for source in no2.sources] == pytest.approx([1.125, -1.125])
    assert statements(no2, estimate_uncertainty(no2), station.station.utc_offset)["data"].endswith(
        "efficiency of 100 % (u 0.5 %) from 2026-03-01 00:00 and 80 % (u 2 %) from 2026-03-06 00:00."
    )
