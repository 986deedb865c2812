"""EEA validity, five-minute means, and the values that AQS accepts."""

import numpy as np
import pytest

from aqdaq.config import load_station
from aqdaq.exchange.scheduled_exports import write_scheduled
from aqdaq.flags import Flag
from aqdaq.processing.query import averages, extent
from aqdaq.timebase import HOUR, MINUTE
from tests.support.bench import write_station

EEA_HEADER = "Samplingpoint,Pollutant,Start,End,Value,Unit,AggType,Validity,Verification\n"


def eea_station(gas="O3", more=""):
    return (
        f'[channels.c]\ngas = "{gas}"\nunit = "ppb"\n'
        f'[exports.eea]\neoi_code = "XX0001A"\n[exports.eea.channels.c]\nsampling_point = "SP_1"\n{more}'
    )


def aqs_station(gas="SO2", method="060", more="", unit="ppb"):
    return (
        f'[channels.c]\ngas = "{gas}"\nunit = "{unit}"\nvalid_range = [-1e6, 1e6]\n'
        f'[exports.aqs]\nsite = "06-059-0007"\n[exports.aqs.channels.c]\nmethod = "{method}"\n{more}'
    )


def column(done, place, separator=","):
    assert done.status == 0, done.err
    return [line.split(separator)[place] for line in done.out.splitlines()]


def validities(aqdaq, kind="hour"):
    return "".join(column(aqdaq("export", kind, "--format", "eea"), -2)[1:])


def test_eea_validity_survives_import_and_a_trip_through_our_own_format(sqlite_bench, aqdaq, tmp_path):
    sqlite_bench.configure(eea_station(), utc_offset="+01:00")
    codes = "1234" * 5
    rows = [
        f"XX/SP_1,7,2024-03-13 {hour:02}:00:00,2024-03-13 {hour + 1:02}:00:00,80,ug.m-3,hour,{code},3\n"
        for hour, code in enumerate(codes)
    ]
    (tmp_path / "in.csv").write_text(EEA_HEADER + "".join(rows))
    assert aqdaq("import", "in.csv").status == 0
    assert (validities(aqdaq), validities(aqdaq, "day")) == (codes, "4")

    (tmp_path / "own.csv").write_text(aqdaq("export", "hour").out.replace("2024-03-13", "2024-04-13"))
    assert aqdaq("import", "own.csv").status == 0
    assert validities(aqdaq).endswith("-1" + codes)


def test_ozone_has_validity_4_from_the_day_that_is_set(sqlite_bench, aqdaq):
    sqlite_bench.configure(eea_station(more="ccqm_2019_from = 2025-07-01"), utc_offset="+02:00")
    sqlite_bench.measure("c", "2025-06-30T22:00", [30, 30, 30, 30], HOUR, np.array([0, 0, 0, int(Flag.INVALID)]))
    assert validities(aqdaq) == "114-1"


def test_derived_no2_is_not_below_detection_because_no_is(sqlite_bench, aqdaq):
    sqlite_bench.configure(
        '[channels.no]\ngas = "NO"\nunit = "ppb"\n[channels.nox]\ngas = "NOx"\nunit = "ppb"\n'
        '[channels.no2]\ngas = "NO2"\nunit = "ppb"\nderive = { no = "no", nox = "nox" }'
    )
    sqlite_bench.measure("no", "2025-01-01", [0.1], HOUR, int(Flag.BELOW_DETECTION))
    sqlite_bench.measure("nox", "2025-01-01", [20.1], HOUR)
    row = aqdaq("export", "hour", "--channel", "no2").out.splitlines()[1]
    assert ",no2,20,ppb," in row
    assert "below-detection" not in row


@pytest.mark.parametrize(
    ("station", "arguments", "message"),
    [
        (eea_station("NO2", "ccqm_2019_from = 2025-07-01"), "hour --format eea", "c is not ozone"),
        (eea_station(more='ccqm_2019_from = "July"'), "hour --format eea", "must be a date"),
        (aqs_station("O3", more="five_minute_maximum = true"), "hour --format aqs", "only for SO2"),
        (aqs_station(more="five_minute_poc = 1"), "5min --format aqs", "a POC of their own"),
        (aqs_station(more="poc = 99"), "5min --format aqs", "Set exports.aqs.channels.c.five_minute_poc"),
        (
            aqs_station(more='[channels.d]\ngas = "SO2"\nunit = "ppb"\n[exports.aqs.channels.d]\npoc = 2'),
            "5min --format aqs",
            "would have POC 2, which d has",
        ),
    ],
)
def test_codes_that_do_not_fit_are_refused(sqlite_bench, aqdaq, tmp_path, station, arguments, message):
    sqlite_bench.configure(station.replace('"July"', "2025-07-01").replace("five_minute_poc = 1", ""))
    sqlite_bench.measure("c", "2025-01-01", [1] * 60)
    write_station(tmp_path, station)
    done = aqdaq("export", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_five_minute_means_are_corrected_and_need_four_of_their_minutes(bench):
    bench.configure('[channels.c]\ngas = "SO2"\nunit = "ppb"\nspan = { value = 400 }\ncorrection = "hold"')
    bench.check("c", "2024-12-31T12:00", 2, 402)
    flags = np.zeros(17, int)
    flags[[3, 8, 9]] = Flag.MAINTENANCE
    bench.measure("c", "2025-01-01T00:03", np.arange(17.0), flags=flags)
    with bench.reader() as reader:
        start, end = extent(reader, "c", "5min")
        means = averages(reader, "c", "5min", start, end)
    assert (start, end) == (bench.at("2025-01-01T00:00"), bench.at("2025-01-01T00:20"))
    np.testing.assert_allclose(means["value"], [np.nan, (2 + 4 + 5 + 6) / 4 - 2, np.nan, 14 - 2])
    assert (means["covered"] // MINUTE).tolist() == [2, 4, 3, 5]


@pytest.mark.parametrize(("minutes", "expected"), [(5, ["1", "2", "3", "4"]), (10, [])])
def test_a_five_minute_mean_is_never_finer_than_its_readings(sqlite_bench, aqdaq, minutes, expected):
    sqlite_bench.configure(aqs_station())
    sqlite_bench.measure("c", "2025-01-01T00:45", [1, 2, 3, 4], minutes * MINUTE)
    assert [value for value in column(aqdaq("export", "5min"), 3)[1:] if value] == expected


def test_five_minute_so2_goes_to_aqs_in_either_form(sqlite_bench, aqdaq):
    sqlite_bench.configure(aqs_station(more='five_minute_maximum = true\n[channels.o3]\ngas = "O3"\nunit = "ppb"'))
    values = np.full(120, 2.0)
    # The peak straddles two blocks, so neither reaches 52.
    values[12:17] = 52
    sqlite_bench.measure("c", "2025-01-01", values, flags=np.where(np.arange(120) >= 90, int(Flag.SPAN), 0))
    sqlite_bench.measure("o3", "2025-01-01", values)

    done = aqdaq("export", "5min", "--format", "aqs")
    lines = [line.rstrip("|") for line in done.out.splitlines()]
    assert len(lines) == 24
    assert lines[2] == "RD|I|06|059|0007|42401|2|H|008|060|20250101|00:10|32"
    assert lines[18] == "RD|I|06|059|0007|42401|2|H|008|060|20250101|01:30||AY"
    assert "have POC 2" in done.err

    hours = aqdaq("export", "hour", "--format", "aqs", "--channel", "c").out.splitlines()
    assert [line.rstrip("|").removeprefix("RD|I|06|059|0007|") for line in hours] == [
        "42401|1|1|008|060|20250101|00:00|6.16667",
        "42401|1|1|008|060|20250101|01:00||AY",
        "42406|1|1|008|060|20250101|00:00|32",
        "42406|1|1|008|060|20250101|01:00||AY",
    ]


@pytest.mark.parametrize(
    ("gas", "method", "unit", "values", "note"),
    [
        ("O3", "087", "ppb", [-4, 500], None),
        ("O3", "087", "ppb", [30, -9, 812], "2 values are outside -4 to 500 ppb"),
        ("O3", "087", "ppm", [0.5, -0.004, 0.501], "1 value is outside -0.004 to 0.5 ppm"),
        ("NO2", "074", "ppb", [1, 450], "The first is 450 at 2025-01-01T01:00"),
        ("NO2", "200", "ppb", [450], None),
        ("CO", "054", "ppm", [-0.5], "outside -0.4 to 50 ppm"),
        ("NO", "074", "ppb", [5000, 100_000], "1 value is outside -99999.99999 to 99999.99999"),
    ],
)
def test_a_value_that_aqs_rejects_is_written_with_a_note(sqlite_bench, aqdaq, gas, method, unit, values, note):
    sqlite_bench.configure(aqs_station(gas, method, unit=unit))
    sqlite_bench.measure("c", "2025-01-01", values, HOUR)
    done = aqdaq("export", "hour", "--format", "aqs")
    assert list(map(float, column(done, 12, "|"))) == values
    assert note in " ".join(done.err.split()) if note else not done.err


def test_checks_and_scheduled_exports_have_the_note_too(sqlite_bench, aqdaq, tmp_path):
    station = aqs_station("O3", "087", '[exports.scheduled.epa]\nformat = "aqs"')
    sqlite_bench.configure(station.replace("valid_range", "span = { value = 400 }\nvalid_range"))
    sqlite_bench.measure("c", "2025-01-01", [812], HOUR, int(Flag.PRECORRECTED))
    sqlite_bench.check("c", "2025-01-03T12:00", -4.5, 400)
    assert "The first is -4.5" in " ".join(aqdaq("export", "checks", "--format", "aqs").err.split())
    with sqlite_bench.reader() as reader:
        delivery = write_scheduled(reader, load_station(tmp_path / "station.toml"), sqlite_bench.at("2025-01-02T01:00"))
    [(name, text)] = delivery.warnings
    assert name == "epa"
    assert "_epa_2025-01-01.txt: c: 1 value is outside" in text
