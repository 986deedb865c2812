import numpy as np
import pytest

from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.flags import Flag, flag_words
from aqdaq.metrology.plausibility import default_range
from aqdaq.processing.edits import Annotate, Recompute
from aqdaq.processing.query import raw_readings
from aqdaq.timebase import EARLIEST, LATEST, SECOND
from aqdaq_drivers import Sample, Value
from tests.support import stations
from tests.support.bench import write_station
from tests.support.virtual import DirectDriver, VirtualStation, in_virtual_time, sleep

OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\ncorrection = "none"\n'
HOUR_START = "2026-01-05T10:00"


def raw(reader):
    readings = np.concatenate([window["o3"] for window in raw_readings(reader, ["o3"], EARLIEST, LATEST)])
    return [(value, " ".join(flag_words(int(flags)))) for value, flags in readings[["value", "flags"]].tolist()]


@pytest.mark.parametrize(
    ("gas", "unit", "real", "impossible"),
    [
        ("NO", "ppb", [-20, 0, 100_000], [-999, -600, 65535, 6553.5, 1e6, 429496729.5]),
        ("SO2", "ug/m3", [-50, 9999, 260_000], [-999, -9999, 2e6]),
        ("CO", "ppb", [-800, 200_000], [-9999, 2e7]),
        ("CO2", "ppb", [420_000, 5e6], [-9999, 4294967295]),
        ("SO2", "ppm", [-15, 5000, 100_000], [-999, 3e5]),
        ("CO2", "ppm", [-50, 150_000, 1e6], [-9999, 4294967.295]),
        ("NOx", "mg/m3", [-20, 4000], [-999, 65535]),
        (None, "Pa", [-5000, 9999, 99999, 101325, 3e9], [-9999, 65535, 4294967295, np.float32(429496729.5)]),
    ],
)
def test_the_defaults_cut_codes_and_no_real_value(gas, unit, real, impossible):
    valid_range = default_range(gas, unit)
    assert not valid_range.excludes([*real, np.nan]).any()
    assert valid_range.excludes(impossible).all()


def test_a_default_makes_room_for_a_high_span_gas():
    assert not default_range("NO", "ppb", span=900_000).excludes([-5000, 2e6]).any()


@pytest.mark.parametrize("spike", [429496729.5, -9999])
@pytest.mark.parametrize("origin", [0, Flag.BACKFILL])
def test_one_impossible_reading_is_kept_and_does_not_make_the_hour(bench, spike, origin):
    values = [5] * 100 + [spike] + [5] * 259
    bench.configure(OZONE).measure("o3", HOUR_START, values, 10 * SECOND, origin)
    bench.edit(Annotate(channel="o3", start=bench.at(HOUR_START), end=bench.now, kind="valid", reason="reviewed"))
    (hour,) = bench.hours("o3")
    assert (hour["value"], hour["covered"]) == (5, 3590 * SECOND)
    with bench.reader() as reader:
        value, words = raw(reader)[100]
    assert (value, {"invalid", "out-of-range"} <= set(words.split())) == (spike, True)


def test_an_imported_reading_is_held_against_the_range(aqdaq, tmp_path):
    write_station(tmp_path, OZONE + "valid_range = [-5, 500]\n")
    rows = "".join(f"2026-01-05T10:{minute:02},{700 if minute == 9 else 5}\n" for minute in range(60))
    (tmp_path / "o3.csv").write_text("time,o3\n" + rows)
    done = aqdaq("import", "o3.csv")
    assert done.status == 0
    (summary,) = [line.split() for line in done.out.splitlines() if line.split()[:2] == ["o3", "o3"]]
    assert summary[3:7] == ["59", "1", "0", "5"], "valid, invalid, missing and the mean"
    assert ",700,ppb,invalid|imported|out-of-range" in aqdaq("export", "raw").out
    assert ",o3,5,ppb," in aqdaq("export", "hour").out


def test_a_changed_range_reaches_the_past_only_by_recompute_and_can_be_widened_again(bench):
    bench.configure(OZONE).measure("o3", HOUR_START, [10] * 59 + [610])
    bench.configure(OZONE + "valid_range = [0, 500]\n")
    assert bench.hours("o3")["value"].tolist() == [20]
    bench.edit(Recompute())
    assert bench.hours("o3")["value"].tolist() == [10]
    bench.configure(OZONE + "valid_range = [0, 610]\n").edit(Recompute())
    assert bench.hours("o3")["value"].tolist() == [20]


def test_a_changed_range_applies_to_the_present_hour_at_once(bench):
    bench.configure(OZONE).measure("o3", bench.now, [10] * 49 + [510])
    bench.configure(OZONE + "valid_range = [0, 500]\n")
    assert bench.hours("o3")["value"].tolist() == [10]


def test_hours_under_settings_of_release_0_1_0_stay_until_recompute(bench):
    bench.configure(OZONE)
    with bench.store.transaction(bench.now, "as 0.1.0 stored them") as tx:
        tx.put_settings("o3", tx.settings("o3").model_copy(update={"has_default_range": False}), EARLIEST, LATEST)
    bench.measure("o3", HOUR_START, [0] * 59 + [6e6])
    bench.configure(OZONE)
    assert bench.hours("o3")["value"].tolist() == pytest.approx([1e5])
    bench.edit(Recompute())
    assert bench.hours("o3")["value"].tolist() == [0]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("[5]", "must be two numbers"), ("[9, 1]", "must be below the high end"), ("[0, 300]", "leaves out the span gas")],
)
def test_a_range_that_cannot_work_is_refused(tmp_path, setting, cause):
    with pytest.raises(InputError, match=f"channels.o3.valid_range: .*{cause}"):
        load_station(write_station(tmp_path, f"{OZONE}span = {{ value = 400 }}\nvalid_range = {setting}\n"))


@pytest.mark.parametrize("streams", [False, True])
@in_virtual_time
async def test_a_check_ignores_an_impossible_reading_and_a_run_of_them_raises_an_alarm(tmp_path, monkeypatch, streams):
    spikes = []

    async def read(self, names):
        value = (
            spikes.pop() if spikes and "o3" in names else {"zero": 0, "span": 400, "sample": 30}[self.analyzer.valve]
        )
        return Sample({"o3": Value(value)})

    async def stream(self, names):
        while True:
            await sleep("10s")
            yield await read(self, names)

    for name, value in (("read", read), ("stream", stream), ("streams", streams)):
        monkeypatch.setattr(DirectDriver, name, value)
    station = VirtualStation(tmp_path, stations.OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("27m")
        spikes.append(4294967295)
        await sleep("9m")
        (check,) = await station.checks("o3")
        assert (check.verdict, check.span) == ("pass", 400)
        assert (4294967295, "span invalid out-of-range") in await station.read(raw)

        spikes += [-9999] * 100
        await sleep("12m")
        status = daemon.status()
        assert status["channels"]["o3"]["flags"] == ["invalid", "out-of-range"]
        assert [alarm["kind"] for alarm in status["alarms"]] == ["out-of-range"]
