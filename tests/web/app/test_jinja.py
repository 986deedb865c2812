"""The templates' filters."""

import pytest

from aqdaq.web.app.jinja import alarm_text, dated, reading


@pytest.mark.parametrize(
    ("value", "shown"), [(1234.56, "1235"), (42.84, "42.8"), (-0.00004, "0.000"), (-0.5, "−0.500")]
)
def test_a_reading_is_shown_to_three_digits(value, shown):
    assert reading(value) == shown


def test_only_real_times_of_the_stations_own_offset_are_put_into_words():
    text = "2025-01-20T12:00:00+01:00, not 2025-01-20T12:00:00-05:00 or 2025-13-40T12:00:00+01:00"
    assert dated(text, "2026-01-01T00:00:00+01:00").split(", not") == ["20\xa0Jan\xa02025, 12:00", text[30:]]


def test_an_alarm_in_the_console_has_readable_times_and_no_shell_commands():
    text = (
        "The hours from 2025-03-10T12:00 to the next good check are invalid until you decide."
        " If the check went wrong: `aqdaq amend-check nox --from 2025-03-15T12:00 --void`."
        " If they are bad: the same with `--as invalid`. Earlier ranges: 2."
    )
    assert alarm_text(text, "2025-03-15T12:00:00+01:00") == (
        "The hours from 10\xa0Mar\xa02025, 12:00 to the next good check are invalid until you decide."
        " Earlier ranges: 2."
    )
