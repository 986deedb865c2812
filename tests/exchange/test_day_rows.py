"""Tables with a row for each day and a column for each hour. Station time is UTC+1."""

import pytest

from aqdaq.errors import InputError
from tests.support.exchange import parse, save
from tests.support.layouts import IN_PPB, NO2_UG_PER_PPB, SAVED_FORMS, saved_as

VALUES = [hour + 10.5 for hour in range(24)]
CELLS = ",".join(map(str, VALUES))
STARTS = ["2024-01-14T23:00", *(f"2024-01-15T{hour:02}:00" for hour in range(23))]
DAY = dict(zip(STARTS, VALUES, strict=True))
ONE_TO_24 = ",".join(f"H{hour:02}" for hour in range(1, 25))


def madrid(*rows):
    """Each row is its station, substance code and date, and the numbers of the hours that are marked N."""
    lines = ["PROVINCIA;MUNICIPIO;ESTACION;MAGNITUD;ANO;MES;DIA;" + ";".join(f"H{h:02};V{h:02}" for h in range(1, 25))]
    for start, invalid in rows:
        hours = (f"{value:07};{'N' if hour in invalid else 'V'}" for hour, value in enumerate(VALUES, 1))
        lines.append(";".join(["28;079", start, *hours]))
    return "\n".join([*lines, ""])


def read(tmp_path, text, **options):
    return parse(save(tmp_path, text), IN_PPB, **options)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_spanish_codes_units_and_validity_however_the_file_was_saved(tmp_path, form):
    text = madrid(("4;8;2024;01;15", [24]), ("4;07;2024;01;15", []), ("4;20;2024;01;15", []))
    parsed = parse(saved_as(tmp_path, form, text, ";"), IN_PPB)
    expected = {start: DAY[start] / NO2_UG_PER_PPB for start in STARTS[:23]}
    assert parsed.valid("no2") == pytest.approx(expected, rel=1e-5)
    assert sorted(parsed.readings) == ["no", "no2"]  # 7 is ozone only at the EEA
    assert parsed.summary.channels["no2"].invalid == 1


def test_several_stations_are_refused_and_one_is_chosen_by_its_number(tmp_path):
    text = madrid(("4;8;2024;01;15", []), ("8;8;2024;01;16", []))
    with pytest.raises(InputError, match=r"several sites: '28-079-4', '28-079-8'. Choose one with --site"):
        read(tmp_path, text)
    assert list(read(tmp_path, text, site="4").valid()) == STARTS


def test_the_hour_that_the_clocks_skip_is_left_out_if_it_has_no_valid_value(tmp_path):
    parsed = read(tmp_path, madrid(("4;8;2024;03;31", [3])), timezone="Europe/Madrid")
    assert list(parsed.valid()) == ["2024-03-30T23:00", *(f"2024-03-31T{hour:02}:00" for hour in range(22))]
    with pytest.raises(InputError, match="the clocks of Europe/Madrid skipped"):
        read(tmp_path, madrid(("4;8;2024;03;31", [])), timezone="Europe/Madrid")


@pytest.mark.parametrize("encoding", ["utf-8", "big5"])
def test_taiwans_units_sites_and_marks(tmp_path, encoding):
    header = "日期,測站,測項," + ",".join(map(str, range(24)))
    rows = [f"2024/1/15,{site},CO,{CELLS.replace('10.5', '10.5#')}" for site in ("豐原", "沙鹿")]
    parsed = read(tmp_path, "\n".join([header, *rows]).encode(encoding), site="豐原")
    assert parsed.valid("co") == {start: DAY[start] * 1000 for start in STARTS[1:]}


@pytest.mark.parametrize(
    "hours",
    [
        [f"{hour}" for hour in range(24)],
        [f"{hour}" for hour in range(1, 25)],
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"{hour:02}00" for hour in range(1, 25)],
        [f"Stunde {hour}" for hour in range(1, 25)],
        [f"{hour}時" for hour in range(1, 25)],
        [f"H{hour:02}//H{hour:02}" for hour in range(1, 25)],
    ],
    ids=lambda hours: hours[-1],
)
def test_hours_from_0_are_starts_and_hours_from_1_are_ends(tmp_path, hours):
    assert read(tmp_path, f"päivä,aine,{','.join(hours)}\n2024-01-15,NO2,{CELLS}\n").valid() == DAY


@pytest.mark.parametrize(
    ("names", "cells"),
    [("Tag,Monat,Jahr", "15,1,2024"), ("vuosi,kk,pv", "2024,1,15"), ("Date", "20240115"), ("Datum", "15.01.2024")],
)
def test_the_date_is_found_by_its_names_or_its_cells(tmp_path, names, cells):
    assert read(tmp_path, f"gas,{names},{ONE_TO_24}\nNO2,{cells},{CELLS}\n").valid() == DAY


def test_a_table_of_one_substance_takes_it_and_its_unit_from_the_title(tmp_path):
    text = f"Hourly nitrogen dioxide in ppm, site No 4\nDate,{ONE_TO_24},Mean\n2024-01-15,{CELLS},22\n"
    assert read(tmp_path, text).values() == [value * 1000 for value in VALUES]


def test_a_table_that_names_no_substance_needs_a_map(tmp_path):
    text = f"Date,{ONE_TO_24}\n2024-01-15,{CELLS}\n"
    with pytest.raises(InputError, match=r"The file has 'H01 to H24'.*--map"):
        read(tmp_path, text)
    assert read(tmp_path, text, map={"H01 to H24": "no2"}).valid() == DAY


@pytest.mark.parametrize("flag_name", ["flag", "F{}", ""])
def test_a_code_beside_each_hour_is_asked_about(tmp_path, flag_name):
    header = ",".join(f"{hour},{flag_name.format(hour)}" for hour in range(24))
    cells = ",".join(f"{value},{'K' if value == 33.5 else 'ok'}" for value in VALUES)
    text = f"date,gas,{header}\n2024-01-15,NO2,{cells}\n"
    with pytest.raises(InputError, match=r"line 2.*Add --valid 'K' or --invalid 'K'"):
        read(tmp_path, text)
    assert read(tmp_path, text, invalid=("K",)).values() == VALUES[:23]


def test_rows_that_are_no_days_are_counted_once_each(tmp_path):
    header = f"date,gas,{ONE_TO_24}"
    text = f"{header}\n2024-01-15,NO2,{CELLS}\n{header}\n2024-01-16,NO2,{CELLS}\nMean,,{CELLS}\n"
    parsed = read(tmp_path, text)
    assert parsed.values() == VALUES * 2
    assert parsed.summary.left_out.sentences() == [
        "rows that repeat the header: 1 (line 3)",
        "rows of totals: 1 (line 5)",
    ]


def test_a_second_header_that_numbers_its_hours_otherwise_is_refused(tmp_path):
    from_0 = ",".join(map(str, range(24)))
    text = f"date,gas,{ONE_TO_24}\n2024-01-15,NO2,{CELLS}\ndate,gas,{from_0}\n2024-01-16,NO2,{CELLS}\n"
    with pytest.raises(InputError, match="line 3: a second header"):
        read(tmp_path, text)


def test_24_numbered_columns_beside_a_time_of_day_are_no_hours(tmp_path):
    sensors = ",".join(f"T{number}" for number in range(1, 25))
    text = f"time,NO2,{sensors}\n2024-01-15 00:00,7,{CELLS}\n2024-01-15 01:00,8,{CELLS}\n"
    assert read(tmp_path, text).values() == [7, 8]


def test_a_header_that_lacks_an_hour_is_refused(tmp_path):
    text = f"date,gas,{ONE_TO_24.replace('H07', 'H')}\n2024-01-15,NO2,{CELLS}\n"
    with pytest.raises(InputError, match="line 1: it has 23 columns of hours, from 'H01' to 'H24'"):
        read(tmp_path, text)


def one_day(names, lead="date,gas", cells="2024-01-15,NO2"):
    return f"{lead},{','.join(names)}\n{cells},{CELLS}\n"


def test_hours_by_the_twelve_hour_clock(tmp_path):
    names = [f"{hour}:00 {half}" for half in ("AM", "PM") for hour in (12, *range(1, 12))]
    assert read(tmp_path, one_day(names)).valid() == DAY


@pytest.mark.parametrize(("zone", "first"), [("UTC", "2024-01-15T00:00"), ("(GMT+2)", "2024-01-14T22:00")])
def test_a_zone_in_the_names_of_the_hours_is_followed(tmp_path, zone, first):
    parsed = read(tmp_path, one_day(f"{hour:02}:00 {zone}" for hour in range(24)))
    assert next(iter(parsed.valid())) == first


def test_a_unit_in_the_names_of_the_hours_is_followed(tmp_path):
    parsed = read(tmp_path, one_day(f"H{hour:02} (ug/m3)" for hour in range(24)))
    assert parsed.values() == pytest.approx([value / NO2_UG_PER_PPB for value in VALUES], rel=1e-5)


def test_a_date_under_unknown_names_is_asked_for(tmp_path):
    text = one_day(ONE_TO_24.split(","), "Päivä,Kuukausi,Vuosi,Aine", "15,1,2024,NO2")
    with pytest.raises(InputError, match="--time YEAR --time MONTH --time DAY"):
        read(tmp_path, text)
    assert read(tmp_path, text, time=("Vuosi", "Kuukausi", "Päivä")).valid() == DAY
