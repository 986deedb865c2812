"""The standards' worked examples, and figures that were cross-checked with statsmodels and GTC."""

import json
import shutil
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).with_name("examples")


def assert_holds(found, expected):
    """Every expected field, with numbers to one part in a million."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-6) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("case", json.loads((EXAMPLES / "cases.json").read_text()), ids=lambda case: case["name"])
def test_a_worked_example_gives_its_figures_and_reads_as_text(case, aqdaq, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    *preparations, last = case["commands"]
    for command in preparations:
        assert aqdaq(*command.split()).status == 0
    as_json = aqdaq(*last.split())
    assert_holds(as_json.json(), case["expect"])

    as_text = aqdaq(*last.replace("--format json", "").replace("--json", "").split())
    assert (as_text.status, len(as_text.out.splitlines()) > 1) == (as_json.status, True)
    assert "None" not in as_text.out
