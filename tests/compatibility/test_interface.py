"""Every name that a release made public is still there. Each list was written by that release's own code."""

import json
from pathlib import Path

import pytest

from tests.compatibility.interface import interface, public_names

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("release", RELEASES)
def test_python_names_keep_their_parameters_in_their_order(today, release):
    released = RELEASES[release]["python"]
    assert released.keys() - today["python"].keys() == set()
    assert {name: today["python"][name][: len(parameters)] for name, parameters in released.items()} == released


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("section", ["commands", "keys"])
def test_commands_options_and_keys_are_still_there(today, release, section):
    lost = {name: set(words) - set(today[section][name]) for name, words in RELEASES[release][section].items()}
    assert {name: words for name, words in lost.items() if words} == {}


def test_the_reference_page_lists_every_public_name():
    page = (Path(__file__).parents[2] / "docs/reference/python.md").read_text()
    for module, names in public_names().items():
        assert f"`{module}`" in page or f"`{module.removeprefix('aqdaq.metrology.')}`" in page
        assert [name for name in names if f"`{name}`" not in page] == []


def test_the_pages_example_gives_the_uncertainty_worked_out_by_hand(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/python.md").read_text()
    exec(page.partition("```python")[2].partition("```")[0])
    # u² = 2²/4 + 0.3845² + (1 − 4/5) × 31.66/4 = 2.731, on 8 degrees of freedom, where t = 2.306.
    assert float(capsys.readouterr().out) == pytest.approx(2.306 * 2.731**0.5, rel=1e-3)
