"""How commands lay out what is too long for a table."""

import sys

import pytest

from aqdaq.cli.output import print_table

COMMAND = "`aqdaq amend-check o3 --from 2026-01-30T02:00 --failed --void --reason WHY`."
TEXT = f"The span response is not above the zero response. If it went wrong: {COMMAND} Or see `aqdaq review`."


def printed(capsys, monkeypatch, *, is_terminal, columns):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    monkeypatch.setenv("COLUMNS", str(columns))
    rows = [["check-failed", TEXT, "Seen"], ["disk", "Full", None]]
    print_table(["kind", "text", "comment"], rows, text_columns=2)
    return capsys.readouterr().out.splitlines()


def test_a_long_text_is_wrapped_under_its_row_and_a_command_in_it_stays_whole(capsys, monkeypatch):
    assert printed(capsys, monkeypatch, is_terminal=True, columns=40) == [
        "kind",
        "check-failed",
        "    The span response is not above the",
        "    zero response. If it went wrong:",
        f"    {COMMAND}",
        "    Or see `aqdaq review`.",
        "    Seen",
        "disk",
        "    Full",
    ]


@pytest.mark.parametrize(("is_terminal", "columns"), [(False, 40), (True, 200)])
def test_a_row_is_one_line_in_a_pipe_and_where_it_fits(capsys, monkeypatch, is_terminal, columns):
    _, failed, _ = printed(capsys, monkeypatch, is_terminal=is_terminal, columns=columns)
    assert failed == f"check-failed  {TEXT}  Seen"
