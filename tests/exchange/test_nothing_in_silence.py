"""Whatever could change a value is followed, or stops the import with an option that settles it."""

import csv
import io
import shlex

import pytest

from aqdaq.errors import InputError
from aqdaq.flags import Flag, flag_words
from aqdaq.timebase import HOUR
from tests.support.bench import write_station
from tests.support.exchange import parse, save

STATION = """
[channels.no2]
gas = "NO2"
unit = "ppb"
span = { value = 400 }
[channels.co]
gas = "CO"
unit = "mg/m3"
"""


def hourly(header, *rows, day="2024-01-20", first_hour=10):
    return f"{header}\n" + "".join(f"{day} {hour:02}:00,{row}\n" for hour, row in enumerate(rows, first_hour))


def words(parsed, channel="no2"):
    return ["|".join(flag_words(flags & ~int(Flag.IMPORTED))) for flags in parsed.readings[channel]["flags"].tolist()]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("QC Code", "0", "9"),
        ("qc_code", "2.0", "7.0"),
        ("QC Name", "Valid", "Invalid"),
        ("DataFlag", "", "Not valid"),
        ("Instrument status", "OK", "Maintenance"),
        ("QA/QC flag", "good", "rejected"),
        ("is_invalid", "False", "True"),
        ("Valid", "Y", "N"),
        ("Prüfergebnis", "valid", "invalid"),
        ("Mode", "Sample", "Span"),
    ],
)
@pytest.mark.parametrize("columns", ["NO2,CO", "parameter,value"])
def test_a_status_of_any_name_is_followed(tmp_path, columns, name, good, bad):
    cells = "{},1" if columns == "NO2,CO" else "NO2,{}"
    rows = [f"{cells.format(value)},{status}" for value, status in ((5, good), (400, bad), (6, good))]
    parsed = parse(save(tmp_path, hourly(f"time,{columns},{name}", *rows)))
    assert parsed.values() == [5, 6]
    assert name in parsed.summary.used_columns


def test_each_of_several_statuses_can_make_a_value_invalid(tmp_path):
    rows = ("1,1,,,0,Valid", "2,2,bad,,0,Valid", "3,3,,,9,Valid", "4,4,,,0,Invalid", "5,5,,zero,5,Valid")
    parsed = parse(save(tmp_path, hourly("time,NO2_Avg,CO,NO2 flag,CO flag,QC Code,QC Name", *rows)))
    assert (parsed.values("no2"), parsed.values("co")) == ([1, 5], [1, 2])
    assert words(parsed)[-1] == "suspect"


@pytest.mark.parametrize(
    ("names", "cells", "invalid"),
    [
        ("status,NO2,status,CO", "ok,5,bad,1", {"co"}),
        ("NO2,CO,QC Code,Operator,QC Name", "5,1,0,Ann,Invalid", {"no2", "co"}),
        ("NO2,CO,status,temperature,flag", "5,1,bad,20,ok", {"no2", "co"}),
        ("NO2,NO2 flag,CO,status", "5,ok,1,bad", {"co"}),
        ("NO2,CO,NOx status", "5,1,Span", {"no2"}),
        ("NO2,NO2 status,CO,NOx status", "5,ok,1,Span", set()),
        ("NO2,NO2 flag,CO,Instrument status", "5,ok,1,bad", {"no2", "co"}),
    ],
)
def test_a_status_applies_to_the_values_that_its_place_shows(tmp_path, names, cells, invalid):
    parsed = parse(save(tmp_path, hourly(f"time,{names}", cells, cells)))
    assert {channel for channel in parsed.readings if not parsed.values(channel)} == invalid


def test_a_loggers_own_format_has_its_status_followed_too(tmp_path):
    head = '"TOA5","cabin"\n"TIMESTAMP","NO2_Avg","NO2_Status"\n"TS","ppb",""\n"","Avg","Smp"'
    assert parse(save(tmp_path, hourly(head, "5,OK", "400,Span"))).values() == [5]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Door status", "01"),
        ("Air quality", ("good", "bad")),
        ("QC Id", "77"),
        ("valid_samples", "65"),
        ("Trend", ("up", "down")),
        ("Site NO", "12"),
        ("Qualifier", ("IT", "IT")),
        ("NO2_F", ("5.2", "6.1")),
        ("NO2_2", "67"),
        ("Temp_F", ("68", "70")),
        ("flag", ("true", "true")),
        ("flag", ("False", "False")),
    ],
)
def test_a_column_that_singles_out_no_value_is_only_named(tmp_path, name, cells):
    parsed = parse(save(tmp_path, hourly(f"time,NO2,{name}", f"5,{cells[0]}", f"6,{cells[1]}")))
    assert parsed.values() == [5, 6]
    assert name in {**parsed.summary.skipped, **parsed.summary.unused_columns}


def test_valid_adds_to_the_known_codes_and_keeps_the_eeas_remark(tmp_path):
    parsed = parse(save(tmp_path, hourly("time,NO2,validité", "5,1", "6,4", "7,-1", "8,3")), valid=("3", "4"))
    assert words(parsed) == ["", "ccqm-2019", "invalid", "below-detection|substituted"]


def test_a_code_is_the_same_with_its_accent_apart_or_in_full_width(tmp_path):
    content = hourly("time,NO2,status", "5,é", "6,e\u0301", "7,X", "8,\uff38")
    assert parse(save(tmp_path, content), valid=("é",), invalid=("X",)).values() == [5, 6]


def test_valid_and_invalid_apply_to_a_formats_own_codes(tmp_path):
    head = "All Data GMT hour ending\nDate,Time,Ozone,Status\n"
    rows = "2024-02-01,01:00,1,V ugm-3\n2024-02-01,02:00,2,P ugm-3\n"
    assert parse(save(tmp_path, head + rows), invalid=("P",)).values("o3") == [1]


def test_a_word_in_place_of_a_value_keeps_its_cause(tmp_path):
    parsed = parse(save(tmp_path, hourly("time,NO2", 5, "Calib", "ZERO", "Span", "Maint.", "Down", "InVld", "NoData")))
    expected = ["", "zero|span|invalid", "zero|invalid", "span|invalid", "maintenance|invalid", "invalid|fault"]
    assert words(parsed) == [*expected, "invalid"]


FIRST = hourly("time,NO2", 5, 6)


@pytest.mark.parametrize(
    ("first", "second_header", "cells", "line"),
    [
        (hourly("time,NO2 (ppb)", 5, 6), "time,NO2 (ppm)", "0.007", 4),
        (hourly("time,NO2\n,ppb", 5, 6), "time,NO2\n,ppm", "0.007", 5),
        (hourly("time,temperature\n,°C", 5, 6), "time,temperature\n,°F", "45", 5),
        (FIRST, "time,NO2\n,ppm", "0.007", 4),
        (FIRST, "time,O3", "70", 4),
        (FIRST, "Zeit,Ozon", "70", 4),
        (FIRST, "Aika,Ozone", "70", 4),
        (FIRST, "Zeit,Stickstoffdioxid (ppm)", "0.007", 4),
        (FIRST.replace(",", ";"), "time,NO2", "7", 4),
        (FIRST, "time,NO2,O3", "7,70", 4),
        (FIRST, "time,O3,NO2,CO", "70,7,1", 4),
        (FIRST.partition("\n")[2], "time,NO2", "7", 3),
        (hourly("time,NO2,O3", "5,50", "6,60"), "time,O3", "70", 4),
        (hourly("Site: Roof\ntime,NO2", 5, 6), "Site: Kerb\ntime,NO2", "70", 5),
    ],
)
def test_joined_files_that_differ_are_refused_where_the_second_starts(tmp_path, first, second_header, cells, line):
    with pytest.raises(InputError, match=f"line {line}: a second header starts here"):
        parse(save(tmp_path, first + hourly(second_header, cells, cells, first_hour=12)))


def test_a_second_file_with_another_separator_is_no_row_of_notes(tmp_path):
    second = hourly("time,NO2", 7, first_hour=12).replace(",", ";")
    with pytest.raises(InputError, match="line 5: a second header starts here, with another separator"):
        parse(save(tmp_path, hourly("time,NO2", 4, 5, 6, first_hour=9) + second))


def test_a_second_header_that_only_translates_the_first_changes_nothing(tmp_path):
    assert parse(save(tmp_path, FIRST + hourly("Zeit,Stickstoffdioxid", 7, first_hour=12))).values() == [5, 6, 7]


def test_a_header_with_only_totals_below_it_starts_no_second_file(tmp_path):
    content = (
        "Generated (UTC): 2024-02-01 09:00\n" + hourly("time,NO2 (ppb),CO", "5,1", "6,1") + ",NO2,CO\nMean,5.5,1\n"
    )
    assert parse(save(tmp_path, content)).values() == [5, 6]


def test_a_table_of_facts_about_the_site_is_a_title(tmp_path):
    parsed = parse(save(tmp_path, "Site,Opened,Latitude\nRoof,2001-05-01,51.5\n\n" + FIRST))
    assert (parsed.values(), parsed.summary.header_rows) == ([5, 6], 3)


@pytest.mark.parametrize(
    ("header", "row", "station_hours", "options", "utc"),
    [
        ("Date Local,Time Local,Date GMT,Time GMT", "2024-01-20,{}:00,2024-01-21,{}:00", 1, {}, "21T04"),
        (
            "Date Local,Time Local,Date GMT,Time GMT",
            "2024-01-20,{}:00,2024-01-21,{}:00",
            1,
            {"timezone": "-06:00"},
            "21T04",
        ),
        ("datetime,datetime_utc", "2024-01-20 {}:00,2024-01-21 {}:00", 1, {}, "21T04"),
        ("date,time,Time GMT", "2024-01-20,{}:00,{}:00", -6, {}, "21T04"),
        ("time,Last changed (UTC)", "2024-01-20 {}:00,2024-03-01 {}:00", 0, {}, "20T22"),
        ("F_FECHA,D_HORA", "2024/01/20 00:00:00.000,{}:00", 1, {}, "20T21"),
        ("time (AEST)", "2024-01-20 {}:00", 1, {}, "20T12"),
        ("time (AEST/AEDT)", "2024-01-20 {}:00", 1, {}, "20T11"),
        ("time", "2024-01-20 {}:00 ACST", 1, {}, "20T12:30"),
        ("time (CST)", "2024-01-20 {}:00", 8, {}, "20T14"),
        ("time (LST)", "2024-01-20 {}:00", 8, {}, "20T14"),
    ],
)
def test_the_zone_that_a_file_gives_is_followed(tmp_path, header, row, station_hours, options, utc):
    content = f"{header},NO2\n{row.format(22, '04')},5\n{row.format(23, '05')},6\n"
    parsed = parse(save(tmp_path, content), utc_offset=station_hours * HOUR, **options)
    assert next(iter(parsed.valid())).startswith(f"2024-01-{utc}")


def test_several_campaigns_and_years_in_any_order_are_no_mistyped_year(tmp_path):
    campaigns = hourly("time,NO2", *range(8)) + hourly("", 8, 9, day="2022-07-03")
    assert len(parse(save(tmp_path, campaigns)).values()) == 10
    as_text = "".join(f"20.01.{year} {hour}:00,1\n" for hour in (10, 11) for year in (2022, 2023, 2024))
    assert len(parse(save(tmp_path, "time,NO2\n" + as_text)).values()) == 6


def test_of_one_gas_in_two_units_the_nearer_to_the_channels_is_taken(tmp_path):
    wide = parse(save(tmp_path, hourly("time,NO2 (µg/m³),NO2 (ppm)", "10,0.005", "11,0.006")))
    assert wide.values() == [5, 6]
    assert wide.summary.unused_columns == {"NO2 (µg/m³)": "no2 is taken from NO2 (ppm)"}

    by_mass = hourly("time,parameter,value,unit", "NO2,10,ug/m3", "NO2,11,ug/m3", "NO2,19.125,ug/m3")
    long = parse(save(tmp_path, by_mass + hourly("", "NO2,5,ppb", "NO2,6,ppb")))
    assert long.values() == pytest.approx([5, 6, 10], rel=1e-4)
    assert long.summary.left_out.sentences() == ["rows that are also given in another unit: 2 (first on line 2)"]
    with pytest.raises(InputError, match="two values"):
        parse(save(tmp_path, by_mass + hourly("", "NO2,50,ppb", "NO2,60,ppb")))


def test_a_gas_that_is_only_in_its_other_unit_is_taken_from_there(tmp_path):
    parsed = parse(save(tmp_path, hourly("time,NO2 (ppm),NO2 (ppb)", "0.004,5", "0.006,", ",")))
    assert parsed.values() == pytest.approx([5, 6])
    assert ("NO2 (ppm)" in parsed.summary.used_columns, parsed.summary.unused_columns) == (True, {})


@pytest.mark.parametrize("name", ["NO2 (8-hour rolling)", "NO2 (24 h ppb)", "NO2 (AQI)"])
def test_an_index_or_a_longer_mean_is_not_taken_for_the_gas(tmp_path, name):
    parsed = parse(save(tmp_path, hourly(f"time,{name},CO", "50,1", "60,1")))
    assert (list(parsed.readings), list(parsed.summary.skipped)) == (["co"], [name])


@pytest.mark.parametrize(("name", "utc"), [("Heure (TU)", "10"), ("Время (МСК)", "07"), ("time (WIB)", "03")])
def test_a_zones_name_in_another_language_is_followed(tmp_path, name, utc):
    assert next(iter(parse(save(tmp_path, hourly(f"{name},NO2", 5, 6))).valid())) == f"2024-01-20T{utc}:00"


def test_a_column_of_zones_that_was_followed_is_not_called_skipped(tmp_path):
    summary = parse(save(tmp_path, hourly("time,NO2,tz", "5,PST", "6,PST"))).summary
    assert ("tz" in summary.used_columns, summary.skipped) == (True, {})


def test_a_volcanos_mean_is_asked_about_only_in_a_unit_that_may_be_mistaken(aqdaq, tmp_path):
    write_station(tmp_path, '[channels.so2]\ngas = "SO2"\nunit = "ppb"\n')
    assert "--unit so2=ppb" in aqdaq("import", save(tmp_path, hourly("time,SO2 (ppm)", 4.2, 4.4))).err
    assert aqdaq("import", save(tmp_path, hourly("time,SO2 (ppb)", 4200, 4400))).status == 0


def test_a_remote_sites_mean_is_asked_about_only_if_nothing_gives_its_unit(load):
    clean_air = [0.03] * 24
    assert "--accept mean" in load(hourly("time,NO2", *clean_air, first_hour=0)).err
    assert load(hourly("time,NO2 (ppb)", *clean_air, first_hour=0)).status == 0


@pytest.fixture
def load(aqdaq, tmp_path):
    write_station(tmp_path, STATION)

    def load(content, options="", command="import"):
        return aqdaq(command, save(tmp_path, content), *shlex.split(options))

    return load


def exported(aqdaq, kind, column):
    return [float(row[column]) for row in csv.DictReader(io.StringIO(aqdaq("export", kind).out)) if row[column]]


def two_sites(name):
    return hourly(f"time,{name},NO2", "North,5", "North,6") + hourly("", "South,50", "South,60")


def with_third_row(day):
    return FIRST + f"{day} 12:00,7\n2024-01-20 13:00,8\n"


@pytest.mark.parametrize(
    ("content", "options", "stored"),
    [
        (hourly("time,NO2,flag", "5,", "6,*"), "--invalid '*'", [5]),
        (hourly("time,NO2,flag", "5,", "6,True"), "--invalid 'True'", [5]),
        (hourly("time,NO2,Data Flag", "5,a", "6,b"), "--ignore-column 'Data Flag'", [5, 6]),
        (hourly("time,NO2,Remarks", "5,", "400,calibration"), "--status-column Remarks", [5]),
        (hourly("time,NO2,Remarks", "5,", "6,calibration"), "--ignore-column Remarks", [5, 6]),
        (hourly("time,NO2,Pump status", "5,ok", "6,fault"), "--status-column 'Pump status'", [5]),
        (hourly("time,NO2,Pump status", "5,0", "6,8"), "--ignore-column 'Pump status'", [5, 6]),
        (hourly("time,NO2,Note", "5,", "6,invalid: leak"), "--ignore-column Note", [5, 6]),
        (hourly("time,NO2,InCal", "5,False", "400,True"), "--status-column InCal", [5]),
        (hourly("time,NO2,Rejected", "5,no", "400,yes"), "--status-column Rejected", [5]),
        (hourly("time,NO2,Not valid", "5,no", "400,yes"), "--status-column 'Not valid'", [5]),
        (hourly("time,NO2,Use", "5,Y", "400,N"), "--status-column Use", [5]),
        (hourly("time,NO2,Estado", "5,Válido", "400,Inválido"), "--status-column Estado", [5]),
        (hourly("time,NO2,Comment", "5,", "400,span check"), "--status-column Comment", [5]),
        (hourly("time,NO2,Qualité", "5,A", "6,R"), "--ignore-column 'Qualité'", [5, 6]),
        (hourly("time,NO2,Alarm status", "5,false", "6,true"), "--ignore-column 'Alarm status'", [5, 6]),
        (hourly("time,NO2 (0.1 ppb)", 5, 6), "--unit no2=ppb", [5, 6]),
        (hourly("time (Pacific),NO2", 5, 6), "--timezone +01:00", [5, 6]),
        (hourly("Heures TU\ntime,NO2", 5, 6), "--timezone +00:00", [5, 6]),
        (hourly("time,NO2,Qualifier", "5,", "6,AN"), "--ignore-column Qualifier", [5, 6]),
        (hourly("time,NO2 (ppb),NO2_F", "5,0", "6,1"), "--ignore-column NO2_F", [5, 6]),
        (hourly("time,NO2,wind,NO2 qualifier", "5,1,", "6,1,E"), "--ignore-column 'NO2 qualifier'", [5, 6]),
        (hourly("time,NO2,cal_mode", "5,0", "6,1"), "--ignore-column cal_mode", [5, 6]),
        (hourly("time,NO2,statistic", "5,max", "6,max"), "--ignore-column statistic", [5, 6]),
        (hourly("Time ICT,NO2", 5, 6), "--timezone +01:00", [5, 6]),
        (hourly("time,NO2", 5, "6,invalid"), "--ignore-column 3", [5, 6]),
        (hourly("time,NO2,multiplier", "5,1", "6,10"), "--ignore-column multiplier", [5, 6]),
        (hourly("time,NO2,Duration", "5,8-HR RUN AVG", "6,8-HR RUN AVG"), "--ignore-column Duration", [5, 6]),
        (hourly("time,NO2,NO2", "5,50", "6,60"), "--ignore-column 3", [5, 6]),
        (two_sites("Emplacement"), "--site-column Emplacement --site North", [5, 6]),
        (two_sites("D_ESTACION"), "--site", None),
        (hourly("time (CST),NO2", 5, 6), "--timezone +08:00", [5, 6]),
        (hourly("time (ET),NO2", 5, 6), "--timezone +01:00", [5, 6]),
        (hourly("Hourly means, AEST\ntime,NO2", 5, 6), "--timezone +10:00", [5, 6]),
        (FIRST + "Time zone: UTC\n", "--timezone +00:00", [5, 6]),
        (hourly("time,NO2,utc_offset", "5,-5", "6,-5"), "--timezone -05:00", [5, 6]),
        (hourly("time,NO2,Time GMT", "5,16:00", "6,17:00"), "--timezone -06:00", [5, 6]),
        (FIRST + "All values in ppm\n", "--unit no2=ppb", [5, 6]),
        (with_third_row("2142-01-20"), "--skip-bad-rows", [5, 6, 8]),
        (with_third_row("2004-01-20"), "--skip-bad-rows", [5, 6, 8]),
        (with_third_row("2023-01-20"), "--accept times", [7, 5, 6, 8]),
        (hourly("time,CO", 1300, 1360), "--unit co=ug/m3", [1.3, 1.36]),
        (hourly("time,CO (mg/m3)", 1300, 1360), "--accept mean", [1300, 1360]),
        (hourly("time,NO2", *[0.021] * 24, first_hour=0), "--unit no2=ppm", [21] * 24),
        (hourly("time,CO (ug/m3)", *[0.3] * 24, first_hour=0), "--unit co=mg/m3", [0.3] * 24),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_the_options_that_a_refusal_suggests_settle_it(load, aqdaq, content, options, stored):
    refused = load(content)
    assert (refused.status, options in refused.err) == (2, True), refused.err
    if stored is None:
        options += " North"
        stored = [5, 6]
    done = load(content, options)
    assert done.status == 0, done.err
    assert exported(aqdaq, "raw", "value")[: len(stored)] == pytest.approx(stored)
    assert len([row for row in aqdaq("export", "raw").out.splitlines() if row.endswith(",imported")]) == len(stored)


@pytest.mark.parametrize(
    ("content", "useless"),
    [
        ("time,NO2\n2024-01-20 02:00Z,5\n2024-01-20 02:00Z,6\n2024-01-20 03:00Z,6\n", "--timezone"),
        (FIRST + "2024-01-20 11:00,7\n", "--timezone"),
        (hourly("time,NO2", 5, 6, day="2142-01-20"), "--skip-bad-rows"),
    ],
)
def test_a_refusal_suggests_no_option_that_cannot_help(load, content, useless):
    refused = load(content)
    assert (refused.status, useless in refused.err) == (2, False)


def test_a_time_of_day_under_an_unknown_name_is_asked_for(load, aqdaq):
    content = "Date,Klokke,NO2\n" + "".join(f"2024-01-20,{hour},5\n" for hour in range(24))
    assert "--time Date --time Hour" in load(content).err
    assert load(content, "--time Date --time Klokke").status == 0
    assert exported(aqdaq, "hour", "value") == [5] * 24


def test_a_calibration_that_was_stored_as_plain_invalid_is_no_conflict(load):
    load(hourly("time,NO2,status", "5,ok", "400,bad"))
    assert "2 readings were there already" in load(hourly("time,NO2,status", "5,ok", "400,cal")).out


def test_empty_rows_for_the_rest_of_a_year_are_no_readings_in_the_future(load):
    done = load(FIRST + "2142-01-20 12:00,\n")
    assert (done.status, "rows with no value: 1 (line 4)" in done.out) == (0, True)


def test_the_summary_names_every_column_and_counts_every_row(load):
    rows = ("Roof,NO2,5,ppb,Valid,Ann", "Roof,NO2,6,ppb,Valid,Ann", "Roof,PM10,20,ug/m3,Valid,Ann")
    done = load(hourly("Export\ntime,site,parameter,value,unit,QC Name,operator", *rows) + "End\n", "--dry-run")
    said = " ".join(done.out.split())
    assert "Rows: 2 used, 2 left out, 2 of titles and header" in said
    assert "Columns: time, site, parameter, value, unit, QC Name Skipped: PM10" in said
    assert "Not used: operator (not read)" in said


def checks(names, *rows):
    lines = (f"2024-03-{day} 03:00,NO2,0,{row}\n" for day, row in enumerate(rows, 10))
    return f"time,channel,zero,{names}\n" + "".join(lines)


@pytest.mark.parametrize(
    ("content", "options", "gases"),
    [
        (checks("span,Span Expected", "380,380"), None, [380]),
        (checks("Span (expected),Span (measured)", "380,381"), None, [380]),
        (checks("span,status", "400,Pass", "361,invalid", "390,Aborted", "200,fail"), None, [400, 400]),
        (checks("span,Cylinder conc", "380,380"), "--column 'span_reference=Cylinder conc'", [380]),
        (checks("span,Prüfgas", "380,380"), "--ignore-column 'Prüfgas'", [400]),
        (checks("span,Bouteille", "381,380"), "--column span_reference=Bouteille", [380]),
        (checks("Span,Span Response", "380,390"), "--column 'span=Span Response' --column span_reference=Span", [380]),
        (checks("span,Cylinder,Gas pressure", "400,12345,150"), None, [400]),
        (checks("span,span_reference,Units", "0.38,0.38,ppm"), None, [380]),
        (checks("span,span_reference,Einheit", "0.38,0.38,ppm"), "--column unit=Einheit", [380]),
        (checks("span,Used", "400,yes", "390,no"), None, [400]),
        (checks("span,Result", "400,pass", "390,FAILED"), "--invalid FAILED", [400]),
        (checks("span,status", "400,", "390,X"), "--valid 'X'", [400, 400]),
        (checks("span,Remark", "400,", "390,invalid: leak"), "--ignore-column Remark", [400, 400]),
        (checks("span,Remark", "400,", "390,void"), "--status-column Remark", [400]),
        (checks("span", 400, 401, 402).replace("2024-03-11", "2014-03-11"), "--accept times", [400] * 3),
        (checks("span", 400).replace("2024", "2142"), "--accept times", None),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_a_checks_gas_and_status_are_followed_or_asked_about(load, aqdaq, content, options, gases):
    done = load(content, command="import-checks")
    if options:
        assert (done.status, options in done.err) == (2, True), done.err
        done = load(content, options if gases else f"{options} --dry-run", "import-checks")
    assert done.status == 0, done.err
    assert exported(aqdaq, "checks", "span_reference") == (gases or [])


def test_checks_of_two_sites_need_a_choice_and_harmless_columns_are_named(load):
    content = checks("span,Station,Span drift %,Operator", "400,A,0.1,Ann", "390,B,2.5,Bob")
    assert "several sites: 'A', 'B'" in load(content, command="import-checks").err
    done = load(content, "--site A", "import-checks")
    assert "Not used: Span drift %, Operator" in done.out
    assert "left out rows of other sites: 1 (line 3)" in done.out
