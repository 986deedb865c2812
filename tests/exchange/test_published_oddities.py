"""What published files do that could be read wrongly without a word. Station time is UTC+1."""

from datetime import datetime, timedelta

import pytest

from aqdaq.errors import InputError
from tests.support.exchange import parse, save

SITES = """\
parametro,Fecha,NO,NO b,CE,CE b
O3,2024-01-15 00:00,30,,40,
O3,2024-01-15 01:00,31,,41,u
"""


def hours(first, count):
    return "".join(f"{datetime.fromisoformat(first) + timedelta(hours=hour)},20\n" for hour in range(count))


def test_a_site_that_is_called_like_a_gas_is_not_taken_for_it(tmp_path):
    path = save(tmp_path, SITES)
    with pytest.raises(InputError, match=r"values are of 'O3'.*--map COLUMN=CHANNEL.*--ignore-column parametro"):
        parse(path)
    assert parse(path, map={"NO": "o3"}).values("o3") == [30, 31]
    assert parse(path, ignore_columns=("parametro",)).values("no") == [30, 31]


def test_letters_beside_the_values_under_nearly_their_name_are_asked_about(tmp_path):
    path = save(tmp_path, SITES)
    with pytest.raises(InputError, match=r"line 3, column 'CE b'.*--status-column 'CE b'"):
        parse(path, map={"CE": "o3"})
    assert parse(path, map={"CE": "o3"}, status_columns=("CE b",), invalid=("u",)).values("o3") == [40]


@pytest.mark.parametrize(
    ("title", "zone"),
    [("Timeshift_from_UTC:-1", "-01:00"), ("Times are those in force (CET or CEST).", "Europe/Berlin")],
)
def test_the_zone_that_a_title_gives_is_the_one_suggested(tmp_path, title, zone):
    with pytest.raises(InputError, match=f"--timezone {zone}"):
        parse(save(tmp_path, f"{title}\ntime,no2\n{hours('2024-01-15', 2)}"))


@pytest.mark.parametrize(("first", "is_suggested"), [("2024-01-15 01:00", True), ("2024-01-15 00:00", False)])
def test_times_from_after_midnight_to_midnight_suggest_that_they_are_ends(tmp_path, first, is_suggested):
    facts = parse(save(tmp_path, f"time,no2\n{hours(first, 24)}")).summary.facts
    assert ("suggests --stamp end" in facts["Stamp"]) == is_suggested


def test_a_whole_year_long_before_the_others_is_not_mistyped(tmp_path):
    text = f"time,no2\n{hours('2001-01-01', 8760)}{hours('2011-01-01', 2 * 8784)}"
    assert len(parse(save(tmp_path, text)).readings["no2"]) == 8760 + 2 * 8784
