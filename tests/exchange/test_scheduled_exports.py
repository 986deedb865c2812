import csv

import pytest

from aqdaq.errors import InputError
from aqdaq.exchange.scheduled_exports import write_scheduled
from tests.support.review import fill_march, reopen, sign
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

NO2 = '[channels.no2]\ngas = "NO2"\nunit = "ppb"\nspan = { value = 400 }\n'
DAILY = '[exports.scheduled.network]\nevery = "day"\n'


def deliver(bench, now):
    with bench.reader() as reader:
        return write_scheduled(reader, bench.station, bench.at(now))


def written(bench, now):
    delivery = deliver(bench, now)
    assert not delivery.failures
    return [path.stem.rpartition("_")[2] for path in delivery.written]


def test_each_day_is_written_once_after_it_ends_even_if_its_file_is_fetched(sqlite_bench):
    bench = sqlite_bench.configure(NO2 + DAILY)
    bench.measure("no2", "2024-01-20T23:00", [12] * 120)
    assert written(bench, "2024-01-20T23:59") == []
    assert written(bench, "2024-01-21T00:05") == ["2024-01-20"]
    path = bench.folder / "exports" / "test-1_network_2024-01-20.csv"
    assert path.read_text().splitlines()[1:] == [
        "2024-01-20T23:00:00+01:00,2024-01-21T00:00:00+01:00,no2,12,ppb,12,1,true,uncorrected"
    ]
    path.unlink()
    assert written(bench, "2024-01-21T01:05") == []


@in_virtual_time
async def test_the_daemon_writes_a_day_by_itself_soon_after_midnight(tmp_path):
    polled = '[instruments.ozone]\ndriver = "clink"\nmodel = "thermo-49i"\nport = "tcp://127.0.0.1:1"\npoll = "1m"\n'
    polled += '[channels.o3]\ninstrument = "ozone"\ngas = "O3"\nunit = "ppb"\n'
    station = VirtualStation(tmp_path, polled + DAILY, start="2026-01-05T22:58+01:00", wake="1m")
    async with station.running():
        await sleep("1h")
        assert not list(tmp_path.glob("exports/*"))
        await sleep("30m")
    last = (tmp_path / "exports" / "test-1_network_2026-01-05.csv").read_text().splitlines()[-1].split(",")
    assert (last[0], last[2], last[6], last[7]) == ("2026-01-05T23:00:00+01:00", "o3", "1", "true")


def test_days_missed_while_the_power_was_off_are_made_up_and_empty_ones_skipped(sqlite_bench):
    bench = sqlite_bench.configure(NO2 + DAILY)
    assert written(bench, "2024-01-20T12:00") == []
    for day in ("2024-01-20", "2024-01-22"):
        bench.measure("no2", f"{day}T12:00", [12] * 60)
    assert written(bench, "2024-06-01") == ["2024-01-20", "2024-01-22"]
    assert written(bench, "2024-06-02") == []


def test_a_day_that_the_next_check_corrects_is_written_again(sqlite_bench):
    bench = sqlite_bench.configure(NO2 + DAILY)
    bench.check("no2", "2024-01-20T00:30", 0, 400)
    bench.measure("no2", "2024-01-20T12:00", [12] * 60)
    (path,) = deliver(bench, "2024-01-21T00:05").written
    assert ",12,ppb,12,1,true,provisional" in path.read_text()
    bench.check("no2", "2024-01-21T00:30", 2, 402)
    assert deliver(bench, "2024-01-21T01:05").written == [path]
    assert path.read_text().endswith(",11,ppb,12,1,true,\n")


def test_a_file_that_carries_the_review_level_is_written_again_when_that_changes(sqlite_bench):
    codes = """
        [exports.eea]
        eoi_code = "ES1638A"
        station = "STA"
        network = "NET"
        namespace = "ES.AQD"
        channels.o3 = { sampling_point = "SP", process = "SPP", sample = "SAM" }
        [exports.scheduled]
        regulator = { every = "month", format = "eea" }
        plain = { every = "month" }
    """
    bench = sqlite_bench.configure(NO2.replace("no2", "o3").replace("NO2", "O3") + codes)
    fill_march(bench, ["o3"])
    assert written(bench, "2025-04-02") == ["2025-03", "2025-03"]

    def verification_written():
        (path,) = deliver(bench, "2025-04-03").written
        return {row["Verification"] for row in csv.DictReader(path.read_text().splitlines())}

    sign(bench)
    assert verification_written() == {"2"}
    sign(bench, "ratified")
    assert verification_written() == {"1"}
    reopen(bench)
    assert verification_written() == {"3"}


@pytest.mark.parametrize(("every", "label"), [("hour", "2024-01-31T23"), ("month", "2024-01")])
def test_a_file_is_named_for_its_period(sqlite_bench, every, label):
    bench = sqlite_bench.configure(NO2 + DAILY.replace("day", every))
    bench.measure("no2", "2024-01-31T23:00", [12] * 120)
    assert written(bench, "2024-02-01T00:05") == [label]


def test_one_export_that_fails_stops_no_other_and_is_tried_again(sqlite_bench):
    body = NO2 + '[exports.scheduled.epa]\nformat = "aqs"\n' + DAILY
    bench = sqlite_bench.configure(body)
    bench.measure("no2", "2024-01-20T12:00", [12] * 60)
    delivery = deliver(bench, "2024-01-21T00:05")
    assert [path.name for path in delivery.written] == ["test-1_network_2024-01-20.csv"]
    assert "exports.aqs.site" in delivery.failures["epa"]
    bench.configure(body + '[exports.aqs]\nsite = "06-059-0007"\nchannels.no2.method = "074"\n')
    assert [path.name for path in deliver(bench, "2024-01-25").written] == ["test-1_epa_2024-01-20.txt"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DAILY + 'data = "events"\nformat = "eea"', "exports.scheduled.network.format: the eea format holds only"),
        (DAILY + 'channels = ["no3"]', "exports.scheduled.network.channels: 'no3' is no channel"),
        ('[exports.aqs]\nsite = "60590007"', "exports.aqs.site: '60590007' is not state, county and site"),
        ('[exports.eea]\nnetwork = "=1,2"', "exports.eea.network"),
    ],
)
def test_the_station_file_is_refused_at_the_key(sqlite_bench, table, message):
    with pytest.raises(InputError, match=message):
        sqlite_bench.configure(NO2 + table)


def test_an_outage_across_midnight_has_its_rows_in_both_days(sqlite_bench):
    bench = sqlite_bench.configure(NO2 + DAILY)
    bench.measure("no2", "2024-01-20T17:00", [12] * 60)
    assert written(bench, "2024-01-21T00:05") == ["2024-01-20"]
    bench.measure("no2", "2024-01-21T06:00", [12] * 60)
    days = [path.read_text() for path in deliver(bench, "2024-01-22T00:05").written]
    assert [(day.count(",true,"), day.count(",false,")) for day in days] == [(1, 6), (1, 6)]


def test_exports_go_on_after_the_clock_was_a_year_ahead(sqlite_bench):
    bench = sqlite_bench.configure(NO2 + DAILY)
    assert written(bench, "2024-01-20T12:00") == written(bench, "2025-01-20T12:00") == []
    bench.measure("no2", "2024-01-20T12:00", [12] * 60)
    assert written(bench, "2024-01-21T00:05") == ["2024-01-20"]


@in_virtual_time
async def test_a_value_that_aqs_would_reject_reaches_the_logbook(tmp_path, aqdaq):
    body = '[channels.o3]\ngas = "O3"\nunit = "ppb"\n[exports.scheduled.epa]\nformat = "aqs"\n'
    body += '[exports.aqs]\nsite = "06-059-0007"\nchannels.o3 = { method = "087" }\n'
    station = VirtualStation(tmp_path, body, start="2026-01-06T00:30+01:00", wake="1m")
    (tmp_path / "in.csv").write_text("time,o3\n2026-01-05 12:00,30\n2026-01-05 13:00,-9\n")
    assert aqdaq("import", "in.csv").status == 0
    async with station.running():
        await sleep("30m")
        [event] = await station.events("export")
    assert "1 value is outside -4 to 500 ppb" in event.text
