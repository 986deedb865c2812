"""What goes out, field by field, and what comes back in."""

import csv
import io
import json
import sys
from typing import get_args

import numpy as np
import openpyxl
import pandas
import pytest

from aqdaq.cli import export_options
from aqdaq.config import exports
from aqdaq.errors import AqdaqError
from aqdaq.exchange.exporting import selection, sheet
from aqdaq.exchange.exporting.cells import rounded
from aqdaq.flags import Flag
from aqdaq.metrology.check_result import CheckLevel
from aqdaq.processing.edits import Annotate
from aqdaq.store.records import Event
from aqdaq.store.spool.format import SpoolBatch
from tests.support.bench import write_station
from tests.support.exchange import parse

CHANNELS = """
[channels.no2]
gas = "NO2"
unit = "ppb"
span = { value = 400, u = 4, dof = 10, id = "=cylinder 7" }
correction = "hold"
[channels.cabin]
unit = "°C"
"""
CODES = """
[exports.aqs]
site = "06-059-0007"
agency = "0972"
channels.no2 = { method = "074" }
[exports.eea]
eoi_code = "ES1638A"
channels.no2 = { sampling_point = "SP_1" }
"""
UG_PER_PPB = 46.0055 * 101.325 / (8.314462 * 293.15)


@pytest.fixture
def station(sqlite_bench):
    """At UTC-8, with a zero offset of 2. Hours 0 and 7 are valid, and each between fails in its own way."""
    bench = sqlite_bench.configure(CHANNELS + CODES, utc_offset="-08:00")
    bench.check("no2", "2024-01-19T12:00", 2, 402, levels=(CheckLevel("low", "qc", 50, (50, 52)),))
    for hour, value, minutes, flags in (
        (0, 12.5, 60, 0),
        (1, 400, 60, Flag.SPAN),
        (2, 9, 60, Flag.MAINTENANCE),
        (3, np.nan, 60, Flag.INVALID | Flag.FAULT),
        (4, 9, 44, 0),
        (6, 9, 60, 0),
        (7, 1.75, 45, 0),
    ):
        bench.measure("no2", f"2024-01-20T0{hour}:00", [value] * minutes, flags=int(flags))
    bench.measure("cabin", "2024-01-20T00:00", [21] * 60)
    start, end = bench.at("2024-01-20T06:00"), bench.at("2024-01-20T07:00")
    bench.edit(Annotate(channel="no2", start=start, end=end, kind="invalid", reason="a van idled"))
    return bench


@pytest.fixture
def export(aqdaq):
    def run(*arguments):
        done = aqdaq("export", *arguments)
        assert done.status == 0, done.err
        return done.out.splitlines()

    return run


def fields(lines, *places, separator=","):
    return [" ".join(line.split(separator)[place] for place in places).strip() for line in lines]


def test_hours_have_a_row_each_from_the_first_with_data_to_the_last(station, export):
    assert export("hour", "--channel", "no2") == [
        "start,end,channel,value,unit,raw,coverage,valid,flags",
        *(
            f"2024-01-20T0{hour}:00:00-08:00,2024-01-20T0{hour + 1}:00:00-08:00,no2,{rest}"
            for hour, rest in enumerate(
                [
                    "10.5,ppb,12.5,1,true,",
                    ",ppb,,0,false,span|incomplete",
                    ",ppb,,0,false,maintenance|incomplete",
                    ",ppb,,0,false,invalid|fault|incomplete",
                    ",ppb,9,0.733333333333,false,incomplete",
                    ",ppb,,0,false,incomplete",
                    ",ppb,,0,false,invalid|edited|incomplete",
                    "-0.25,ppb,1.75,0.75,true,",
                ]
            )
        ),
    ]


def test_the_range_is_half_open_and_a_unit_converts_the_channels_that_it_can(station, export):
    header, *rows = export("raw", "--from", "2024-01-20T00:58", "--to", "2024-01-20T00:59", "--unit", "ppm")
    assert header == "time,channel,value,unit,flags"
    assert rows == ["2024-01-20T00:58:00-08:00,no2,0.0125,ppm,", "2024-01-20T00:58:00-08:00,cabin,21,°C,"]


@pytest.mark.parametrize("kind", get_args(exports.Kind))
def test_json_xlsx_and_parquet_hold_what_csv_does(station, export, kind):
    table = pandas.read_csv(io.StringIO("\n".join(export(kind))))
    for suffix, read in ((".json", pandas.read_json), (".xlsx", pandas.read_excel), (".parquet", pandas.read_parquet)):
        export(kind, "-o", f"out{suffix}")
        other = read(f"out{suffix}")
        assert (list(other), len(other)) == (list(table), len(table))
        for name in table.select_dtypes(["number", "bool"]).dropna(axis=1, how="all"):
            np.testing.assert_allclose(other[name].astype(float), table[name].astype(float), rtol=1e-11)
        for name in {"time", "start", "end"} & set(table):
            assert (
                pandas.to_datetime(other[name], utc=True).tolist() == pandas.to_datetime(table[name], utc=True).tolist()
            )


def test_a_station_with_no_data_gives_a_header_or_an_empty_list(tmp_path, export):
    write_station(tmp_path, CHANNELS)
    assert export("day") == ["start,end,channel,value,unit,raw,coverage,valid,flags"]
    assert json.loads("".join(export("raw", "--format", "json"))) == []


def test_aqs_lines_have_a_value_or_a_null_code(station, export):
    lines = export("hour", "--format", "aqs")
    assert lines[0] == "RD|I|06|059|0007|42602|1|1|008|074|20240120|00:00|10.5|||||||||||||||"
    assert fields(lines, 12, 13, separator="|") == ["10.5", "AY", "BA", "AN", "AI", "AI", "AL", "-0.25"]
    assert {line.count("|") for line in lines} == {27}


def test_aqs_mass_is_at_25_degrees(station, export):
    station.configure(CHANNELS + CODES.replace('"074"', '"074", unit = "001"'), utc_offset="-08:00")
    assert float(export("hour", "--format", "aqs")[0].split("|")[12]) == pytest.approx(10.5 * 1.8804, rel=1e-4)


def test_aqcsv_tells_invalid_from_incomplete_from_missing(station, export):
    _, *lines = export("hour", "--format", "aqcsv")
    assert lines[0] == "840060590007,0,0,20240120T0000-0800,42602,60,0,10.5,008,0,1,,,,,074,,,,"
    assert fields(lines, 9, 19) == ["0", "9 AY", "9 BA", "9 AN", "7 AI", "8", "9 AL", "0"]


def test_eea_rows_are_by_mass_and_in_utc_plus_one(station, export):
    rows = list(csv.DictReader(export("hour", "--format", "eea")))
    assert (rows[0]["DatetimeBegin"], rows[0]["DatetimeEnd"]) == (
        "2024-01-20 09:00:00 +01:00",
        "2024-01-20 10:00:00 +01:00",
    )
    assert (float(rows[0]["Concentration"]), rows[0]["UnitOfMeasurement"]) == (round(10.5 * UG_PER_PPB, 5), "µg/m3")
    assert rows[0]["AirPollutantCode"].endswith("/pollutant/8")
    assert [row["Validity"] for row in rows] == ["1", "-99", "-99", "-1", "-1", "-1", "-1", "1"]


def test_openair_is_wide_and_in_gmt(station, export):
    assert export("hour", "--format", "openair")[:3] == [
        "date,no2,cabin,site,code",
        "2024-01-20 08:00:00,10.5,21,test-1,test-1",
        "2024-01-20 09:00:00,NA,NA,test-1,test-1",
    ]


def test_checks_go_out_as_qa_lines_with_their_precision_and_bias(station, aqdaq, export):
    station.check("no2", "2024-01-19T18:00", -0.5, 396, levels=(CheckLevel("low", "qc", 50, (52,)),))
    station.check("no2", "2024-01-19T19:00", 0, 0, decision="void", levels=(CheckLevel("low", "qc", 50, (0,)),))
    station.check("no2", "2024-01-19T20:00", 0, None, interruption="power cut")
    done = aqdaq("export", "checks", "--format", "aqs")
    assert done.out.splitlines() == [
        "QA|I|Zero Span|0972|06|059|0007|42602|1|20240119|1|074|008|2|400|402||",
        "QA|I|1-Point QC|0972|06|059|0007|42602|1|20240119|1|074|008|51|50||",
        "QA|I|Zero Span|0972|06|059|0007|42602|1|20240119|2|074|008|-0.5|400|396||",
        "QA|I|1-Point QC|0972|06|059|0007|42602|1|20240119|2|074|008|52|50||",
    ]
    # d = 2 and 4: s = 1.4142, χ²(0.10, 1) = 0.015791, t(0.95, 1) = 6.3138.
    assert "CV bound of 11.25 % and a bias bound of +9.31 %" in done.err
    (row,) = csv.DictReader(export("precision"))
    assert (row["n"], float(row["bias_bound"]), row["goal"]) == ("2", pytest.approx(9.3138, rel=1e-4), "15")


@pytest.mark.parametrize("form", get_args(exports.Format))
def test_hours_survive_a_round_trip_to_a_station_in_another_zone(station, export, tmp_path, form):
    export("hour", "--format", form, "-o", "out")
    parsed = parse(tmp_path / "out", timezone="-08:00" if form == "aqs" else None)
    assert parsed.valid() == pytest.approx({"2024-01-20T08:00": 10.5, "2024-01-20T15:00": -0.25}, abs=1e-5)
    assert (parsed.readings["no2"]["flags"] & Flag.PRECORRECTED).all() == (form != "openair")


@pytest.mark.parametrize("suffix", [".csv", ".json", ".xlsx", ".parquet"])
def test_raw_readings_and_checks_rebuild_the_same_station_elsewhere(station, aqdaq, export, tmp_path, suffix):
    (tmp_path / "copy").mkdir()
    copy = write_station(tmp_path / "copy", CHANNELS.replace("u = 4", "u = 1"), utc_offset="-08:00")
    for kind, way_in in (("raw", "import"), ("checks", "import-checks")):
        export(kind, "-o", kind + suffix)
        assert aqdaq(way_in, kind + suffix, "-c", copy).status == 0
    assert export("checks", "-c", copy) == export("checks")
    assert fields(export("hour", "-c", copy), *range(8)) == fields(export("hour"), *range(8))


@pytest.mark.parametrize("site", ["06-059-0007", "06-037-2005", "06-071-1004", "06-065-0012"])
def test_a_real_monitors_aqs_lines_come_back_the_same(aqdaq, export, tmp_path, real_data, site):
    path = real_data / "aqs_rd_southcoast_o3_2015.txt"
    lines = sorted(line for line in path.read_text().splitlines() if line.startswith(f"RD|I|{site.replace('-', '|')}|"))
    poc, _, _, method = lines[0].split("|")[6:10]
    codes = f'[exports.aqs]\nsite = "{site}"\nchannels.o3 = {{ method = "{method}", poc = {poc} }}\n'
    write_station(tmp_path, f'[channels.o3]\ngas = "O3"\nunit = "ppb"\n{codes}', utc_offset="-08:00")
    assert aqdaq("import", path, "--site", site).status == 0
    ours = export("hour", "--format", "aqs")
    # An hour that the file lacks goes out with the code for too little data.
    assert [line for line in ours if "|AI|" not in line] == lines


def test_an_imported_null_code_goes_out_as_it_came(aqdaq, export, tmp_path):
    write_station(tmp_path, CHANNELS + CODES)
    lines = [
        f"RD|I|06|059|0007|42602|1|1|008|074|20240120|0{n}:00||{code}{'|' * 14}"
        for n, code in enumerate(["BJ", "AT", "BF"])
    ]
    (tmp_path / "lines").write_text("\n".join(lines))
    aqdaq("import", "lines")
    assert export("hour", "--format", "aqs") == lines


@pytest.mark.parametrize(
    ("without", "arguments", "message"),
    [
        ('site = "06-059-0007"', "hour --format aqs", "Set exports.aqs.site"),
        ('method = "074"', "hour --format aqcsv", "Set exports.aqs.channels.no2.method"),
        ('method = "074"', "checks --format aqs", "Set exports.aqs.channels.no2.method"),
        ("", "hour --format aqs --channel cabin", "Set exports.aqs.channels.cabin.parameter"),
        ('eoi_code = "ES1638A"', "hour --format eea", "Set exports.eea.eoi_code"),
        ('sampling_point = "SP_1"', "hour --format eea", "Set exports.eea.channels.no2.sampling_point"),
        ("", "events --format eea", "holds only hour or day"),
        ("", "hour --format aqs --unit ppm", "its own units"),
        ("", "hour --channel no3", "there is no channel 'no3'"),
        ("", "hour --channel cabin --unit ppb", "'°C' cannot be converted"),
        ("", "hour -o station.db", "the station's own file"),
        ("", "hour -o absent/out.csv", "a folder that exists"),
    ],
)
def test_a_request_that_cannot_be_met_names_its_mend_and_writes_nothing(station, aqdaq, without, arguments, message):
    write_station(station.folder, CHANNELS + CODES.replace(without, ""), utc_offset="-08:00")
    done = aqdaq("export", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.parquet"])
def test_a_failure_on_the_way_leaves_the_old_file(station, aqdaq, tmp_path, monkeypatch, name):
    def fail(*_):
        raise AqdaqError("the database went away")

    (tmp_path / "out").mkdir()
    (old := tmp_path / "out" / name).write_text("old")
    monkeypatch.setattr(selection, "averages", fail)
    assert aqdaq("export", "hour", "-o", old).status == 1
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


def test_no_text_becomes_a_formula(station, export):
    texts = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "{=1}", "<r><t>x</t></r>", 'a,"b"\nc']
    station.ingest(SpoolBatch(events=[Event(station.now + 1 + n, "note", "no2", text) for n, text in enumerate(texts)]))
    for name in ("events.csv", "events.xlsx"):
        export("events", "-o", name)
    with (station.folder / "events.csv").open(newline="") as file:
        written = [row["text"] for row in csv.DictReader(file)][-len(texts) :]
    assert written == [f"'{text}" for text in texts[:6]] + texts[6:]
    cells = openpyxl.load_workbook("events.xlsx").active["D"][-len(texts) :]
    assert [(cell.data_type, cell.value.rstrip()) for cell in cells] == [("s", text) for text in texts]


@pytest.mark.parametrize("file_format", ["csv", "json"])
def test_no_text_controls_a_terminal_and_a_pipe_gets_it_as_it_is(station, aqdaq, monkeypatch, file_format):
    station.ingest(SpoolBatch(events=[Event(station.now + 1, "note", "no2", "µ \x1b[2J \x9b31m")]))
    assert "\x9b31m" in aqdaq("export", "events", "--format", file_format).out
    monkeypatch.setattr(sys.stdout.buffer, "isatty", lambda: True)
    shown = aqdaq("export", "events", "--format", file_format).out
    assert ("µ" in shown, "\\x9b31m" in shown, shown.replace("\n", "").isprintable()) == (True, True, True)


def test_rows_beyond_a_sheets_last_go_on_to_another(station, export, monkeypatch):
    monkeypatch.setattr(sheet, "_SHEET_ROWS", 6)
    export("hour", "--channel", "no2", "-o", "out.xlsx")
    assert {name: len(rows) for name, rows in pandas.read_excel("out.xlsx", None).items()} == {"hour": 5, "hour 2": 3}


def test_rows_are_the_same_in_chunks_of_any_size(station, export, monkeypatch):
    whole = export("minute")
    monkeypatch.setattr(selection, "_ROWS_AT_ONCE", 1)
    assert export("minute") == whole
    assert len(whole) == 1 + 7 * 60 + 45 + 60


@pytest.mark.parametrize(
    ("value", "text"), [(0.000005, "0.00001"), (-2.000005, "-2.00001"), (-0.000001, "0"), (1200.0, "1200")]
)
def test_regulators_get_five_decimals_rounded_half_away_from_zero(value, text):
    assert rounded(value) == text


def test_the_command_offers_what_the_station_file_does():
    assert (export_options.Kind, export_options.Format) == (exports.Kind, exports.Format)
