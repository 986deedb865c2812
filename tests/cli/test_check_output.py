"""How commands show a check to a person."""

import pytest

from aqdaq.cli.check_output import print_results
from aqdaq.processing.edits import AmendCheck
from tests.support.stations import OZONE


@pytest.mark.parametrize(
    ("zero", "span_reference", "shown"),
    [(0.0869196, 400.0, "0.087"), (-0.0001, 400.0, "0"), (0.00123456, 8.0, "0.00123"), (0.25, None, "0.25")],
)
def test_the_zero_has_no_more_decimals_than_the_span(capsys, zero, span_reference, shown):
    result = {
        "channel": "no",
        "zero": zero,
        "zero_reference": 0.0,
        "span": span_reference,
        "span_reference": span_reference,
        "verdict": "pass",
        "reason": "",
        "converter_efficiency": None,
        "levels": [],
    }
    print_results("nox", [result])
    assert capsys.readouterr().out.splitlines()[1].split()[1] == shown


def test_an_amended_check_is_named_by_its_minute(sqlite_bench):
    sqlite_bench.configure(OZONE)
    time = "2026-06-01T09:00:44.944"
    sqlite_bench.check("o3", time, 0.0, 400.0)
    outcome = sqlite_bench.edit(AmendCheck(subject="o3", time=sqlite_bench.at(time), span_reference=408, reason="typo"))
    assert "o3: check of 2026-06-01 09:00 span reference 400 changed to 408, verdict pass, used" in outcome.notes
