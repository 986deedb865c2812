"""Tables below paragraphs of prose, and UK-AIR's without their titles. Station time is UTC+1."""

import pytest

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from tests.support.exchange import parse, save
from tests.support.layouts import SAVED_FORMS, saved_as

PROSE = """\
Give the station name, the date, the time and the unit, whenever a value is quoted.
Station, site, year, month, day, parameter, value, as of 2019
Ask the office for ozone data

"""
ROWS = "HIL 2024   01  15  00    20.5\nHIL 2024   01  15  01    21.5\n"
HOURS = {"2024-01-14T23:00": 20.5, "2024-01-15T00:00": 21.5}
UKAIR = """\
Date,time,Ozone,status,unit,Nitrogen dioxide,status,unit
15-01-2024,23:00,20.5,V,ugm-3,7.5,P,ugm-3
15-01-2024,24:00,21.5,S,ugm-3,7.5,P,ugm-3
"""


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_table_with_spaces_is_found_below_prose_however_the_file_was_saved(tmp_path, form):
    path = saved_as(tmp_path, form, f"{PROSE}STN YEAR  MON  DAY  HR  NO2(PPB)\n{ROWS}")
    assert parse(path).valid() == HOURS


@pytest.mark.parametrize("separator", [" ", "\t", ";"])
def test_the_commas_of_prose_do_not_decide_the_separator(tmp_path, separator):
    table = "time|NO2\n2024-01-15T00:00|20.5\n2024-01-15T01:00|21.5\n".replace("|", separator)
    assert parse(save(tmp_path, PROSE + table)).valid() == HOURS


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("YEAR MON DAY HR NO2", "6 cells where the header names 5"),
        ("STN YEAR MON DAY HR NO2 O3", "header names 7. Spaces do not show"),
    ],
)
def test_cells_that_may_have_slid_under_other_names_are_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        parse(save(tmp_path, f"{header}\n{ROWS}"))


@pytest.mark.parametrize("mark", ["#", "# ", "# data_fields: "])
def test_a_header_may_be_the_last_of_the_comments(tmp_path, mark):
    path = save(tmp_path, f"# Surface data\n{mark}site year month day hour no2\n{ROWS}")
    assert parse(path).valid() == HOURS


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize(
    "text", [UKAIR, UKAIR.replace(",unit", "").replace(",ugm", " ugm")], ids=["yearly", "selected"]
)
def test_ukair_without_its_titles_is_still_hour_ending_gmt(tmp_path, text, form):
    parsed = parse(saved_as(tmp_path, form, text, ","))
    assert parsed.valid("o3") == {"2024-01-15T22:00": 20.5, "2024-01-15T23:00": 21.5}
    assert parsed.readings["o3"]["flags"][1] == Flag.IMPORTED | Flag.PRECORRECTED | Flag.SUSPECT


def test_a_table_with_a_midnight_at_the_start_of_its_day_is_not_ukairs(tmp_path):
    path = save(tmp_path, UKAIR.replace("23:00", "00:00").replace("24:00", "01:00"))
    with pytest.raises(InputError, match="--valid"):
        parse(path)
    assert parse(path, valid=("V", "S", "P")).valid("o3") == HOURS
