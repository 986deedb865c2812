"""`import`, `import-checks`, `imports` and `withdraw-import`, down to the stored hours."""

import csv
import io
import json
import sqlite3
from contextlib import closing
from statistics import fmean

import pytest

from tests.support.bench import write_station
from tests.support.exchange import save

NO2 = '[channels.no2]\ngas = "NO2"\nunit = "ppb"\nspan = { value = 400 }\ncorrection = "hold"\n'
HOURS = "time,NO2,wind\n2024-01-20 00:00,12,3\n2024-01-20 01:00,NA,4\n2024-01-20 02:00,22,5\nEnd\n"


@pytest.fixture
def run(aqdaq, tmp_path):
    write_station(tmp_path, NO2)
    save(tmp_path, HOURS)

    def run(*arguments):
        done = aqdaq(*arguments)
        assert done.status == 0, done.err
        return done.out

    return run


def column(out, name="value"):
    return [row[name] for row in csv.DictReader(io.StringIO(out))]


def stored_rows(folder):
    """All rows but the revision counter and the checkpoints, which advance whenever the database is opened to write."""
    bookkeeping = ('INSERT INTO "station" ', 'INSERT INTO "mark" ')
    with closing(sqlite3.connect(folder / "station.db")) as connection:
        return [line for line in connection.iterdump() if not line.startswith(bookkeeping)]


def test_a_dry_run_says_what_it_understood_and_leaves_no_trace(run, tmp_path):
    said = " ".join(run("import", "data.csv", "--dry-run").split())
    for fact in (
        "Format: wide table, UTF-8 text separated by commas",
        "Stamp: start of each interval (by default)",
        "Zone: UTC+01:00 (station time, by default)",
        "Values: raw",
        "no2: ppb (the channel's, by default)",
        "Skipped: wind",
        "Left out: rows of notes: 1 (line 5)",
        "no2 NO2 1h 2 0 1 17 2024-01-20T00:00:00+01:00 2024-01-20T03:00:00+01:00",
    ):
        assert fact in said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "station.toml"]


def test_importing_again_changes_nothing(run):
    run("import", "data.csv")
    assert "2 readings were there already" in run("import", "data.csv")
    assert column(run("export", "hour")) == ["12", "", "22"]
    assert len(json.loads(run("imports", "--json"))) == 1


def test_a_fault_in_the_last_row_stores_nothing(run, aqdaq, tmp_path):
    save(tmp_path, HOURS + "2024-03-01 00:00,broken,1\n")
    done = aqdaq("import", "data.csv")
    assert (done.status, done.out) == (2, "")
    assert "data.csv, line 6, column 'NO2'" in done.err
    assert column(run("export", "raw")) == []
    assert not list(tmp_path.rglob("*.staged"))


def test_a_dry_run_tells_of_what_is_stored_and_of_a_clash_with_it(run, aqdaq, tmp_path):
    run("import", "data.csv")
    stored = stored_rows(tmp_path)
    assert "2 readings were there already" in run("import", "data.csv", "--dry-run")
    done = aqdaq("import", "data.csv", "--dry-run", "--unit", "ppm")
    assert (done.status, "times 1000" in done.out, "withdraw it first" in done.err) == (2, True, True)
    assert stored_rows(tmp_path) == stored


def test_an_import_and_its_withdrawal_each_show_the_months_mean_as_a_dry_run_first(run, tmp_path):
    run("import", "data.csv")
    save(tmp_path, "time,NO2\n2024-01-21 00:00,30\n2024-01-21 01:00,40\n")
    stored = stored_rows(tmp_path)
    # The mean of 12 and 22 is 17. With 30 and 40 it is 26.
    assert "no2 2024-01 ppb 17 26 2 4" in " ".join(run("import", "data.csv", "--dry-run").split())
    assert stored_rows(tmp_path) == stored
    said = " ".join(run("import", "data.csv", "--reason", "from the old logger").split())
    number = json.loads(run("imports", "--json"))[-1]["number"]
    assert f"in revision {number}." in said
    assert "no2 2024-01 ppb 17 26 2 4" in said
    assert "from the old logger" in run("export", "events")

    stored = stored_rows(tmp_path)
    said = run("withdraw-import", number, "--reason", "another site", "--dry-run")
    assert "no2 2024-01 ppb 26 17 4 2" in " ".join(said.split())
    assert stored_rows(tmp_path) == stored


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_a_check_that_comes_again_with_another_gas_is_not_called_the_same(run, aqdaq, tmp_path, options):
    save(tmp_path, "time,channel,zero,span\n2024-01-19 12:00,no2,2,402\n")
    run("import-checks", "data.csv")
    assert "1 checks were there already" in run("import-checks", "data.csv", *options)
    save(tmp_path, "time,channel,zero,span,span_reference\n2024-01-19 12:00,no2,2,402,410\n")
    done = aqdaq("import-checks", "data.csv", *options)
    assert (done.status, "stored with another span_reference" in done.err) == (2, True)


def test_marylebones_january_is_reported_exported_and_withdrawn(run, tmp_path, real_data, database_url):
    write_station(tmp_path, NO2, database_url, utc_offset="+00:00")
    run("import", real_data / "openair_marylebone_2002-2004.csv")
    (report,) = json.loads(run("report", "--month", "2003-01", "--format", "json"))
    assert (report["n"], report["mean"], report["s"]) == pytest.approx((737, 44.21981, 19.824447), rel=1e-6)
    values = [float(text) for text in column(run("export", "hour", "--from", "2003", "--to", "2004")) if text]
    assert (len(values), fmean(values)) == (8211, pytest.approx(55.964682))
    run("withdraw-import", json.loads(run("imports", "--json"))[0]["number"], "--reason", "another site")
    assert not any(column(run("export", "hour")))


def test_a_mistaken_import_is_withdrawn_with_a_record_and_then_done_right(run, aqdaq, tmp_path, database_url):
    write_station(tmp_path, NO2, database_url)
    run("import", "data.csv", "--unit", "ppm")
    assert "withdraw it first" in aqdaq("import", "data.csv").err
    (mistake,) = json.loads(run("imports", "--json"))
    run("withdraw-import", mistake["number"], "--reason", "wrong unit")
    run("import", "data.csv")
    assert column(run("export", "hour")) == ["12", "", "22"]
    assert [entry["withdrawn"] for entry in json.loads(run("imports", "--json"))] == [True, False]
    assert "wrong unit" in run("export", "events")


def test_what_the_station_measured_stays(run, sqlite_bench):
    sqlite_bench.configure(NO2).measure("no2", "2024-01-20T00:00", [7] * 60)
    sqlite_bench.close()
    assert "1 readings were left out" in run("import", "data.csv")
    assert column(run("export", "hour")) == ["7", "", "22"]


@pytest.mark.parametrize(("options", "hours"), [((), ["10", "", "20"]), (("--corrected",), ["12", "", "22"])])
def test_checks_correct_raw_values_and_not_finished_ones(run, tmp_path, options, hours):
    save(tmp_path, "time,channel,zero,span\n2024-01-19 12:00,Nitrogen dioxide,2,402\n", "checks.csv")
    run("import-checks", "checks.csv")
    run("import", "data.csv", *options)
    assert column(run("export", "hour")) == hours


def test_checks_take_the_unit_of_their_header(run, tmp_path):
    save(tmp_path, "time;channel;zero (ppm);span (ppm);span_reference\n2024-01-19 12:00;no2;0,001;0,41;0,4\n")
    run("import-checks", "data.csv")
    assert run("export", "checks").splitlines()[1].startswith("2024-01-19T12:00:00+01:00,no2,1,410,0,400,pass,ppb")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("no3,0,400,400,1", "line 2, column 'channel': the station has no channel 'no3'"),
        ("no2,,400,400,1", "line 2, column 'zero': there is no value"),
        ("no2,0,400,0,1", "line 2: the span reference 0 must be above"),
        ("no2,0,400,400,-1", "line 2, column 'reference_u': -1 is out of range"),
        ("no2,-999,400,400,1", "--missing -999"),
    ],
)
def test_a_bad_check_is_refused_at_its_cell(run, aqdaq, tmp_path, row, message):
    save(tmp_path, f"time,channel,zero,span,span_reference,reference_u\n2024-01-19 12:00,{row}\n")
    done = aqdaq("import-checks", "data.csv")
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize(
    "option",
    [
        ("--map", "no2"),
        ("--unit", "furlongs"),
        ("--interval", "2h"),
        ("--timezone", "Europe/Berln"),
        ("--encoding", "rot13"),
        ("--separator", "ab"),
        ("--site", "A"),
        ("--time", "when"),
    ],
)
def test_a_bad_option_is_named(run, aqdaq, option):
    done = aqdaq("import", "data.csv", *option)
    assert done.status == 2
    assert option[0] in done.err


@pytest.mark.parametrize(
    ("file", "unit", "options", "january", "count", "mean"),
    [
        ("ukair_dundee_no2_2024.csv", "ug/m3", (), "2024", 741, 11.526994),
        ("jrc_ispra_1min_2020.csv", "ppb", ("--map", "Ref.NO=no2"), "2020", 140, 10.446739),
    ],
)
def test_real_files_give_the_hours_that_pandas_does(
    run, tmp_path, real_data, file, unit, options, january, count, mean
):
    write_station(tmp_path, NO2.replace("ppb", unit), utc_offset="+00:00")
    run("import", real_data / file, *options)
    values = [float(text) for text in column(run("export", "hour", "--from", january, "--to", f"{january}-02")) if text]
    assert (len(values), fmean(values)) == (count, pytest.approx(mean, rel=1e-6))


def test_calc_precision_reads_the_epas_own_download(aqdaq, real_data):
    path = real_data / "aqs_onepoint_qc_massdep_o3_2018-01.json"
    (ozone,) = aqdaq("calc", "precision", path, "--json").json()
    theirs = [check["percent_difference"] for check in json.loads(path.read_text())["Data"]]
    assert ozone["differences"] == pytest.approx(theirs, abs=0.00501)


def test_channels_are_stored_apart_but_no2_is_derived_from_both_of_its_own(aqdaq, tmp_path):
    gases = {"no": "NO", "o3": "O3", "nox": "NOx", "no2": "NO2"}
    channels = "".join(f'[channels.{name}]\ngas = "{gas}"\nunit = "ppb"\n' for name, gas in gases.items())
    write_station(tmp_path, channels + 'derive = { no = "no", nox = "nox", converter_efficiency = 0.8 }\n')
    days = {"2024-01-20": "50,30,10", "2024-04-20": "60,35,20", "2024-07-20": "70,,30"}
    rows = [f"{day} {hour}:00,{cells}\n" for day, cells in days.items() for hour in (10, 11)]
    assert aqdaq("import", save(tmp_path, "time,NOx,O3,NO\n" + "".join(rows))).status == 0

    def hours(channel):
        return [float(value) for value in column(aqdaq("export", "hour", "--channel", channel).out) if value]

    assert (hours("no2"), hours("nox"), hours("o3")) == ([50] * 6, [60, 60, 70, 70, 80, 80], [30, 30, 35, 35])
