"""`cylinder`, `analyzer` and `converter` as a person types them."""

import shlex

import pytest

from tests.support.equipment import STATION, fill, references
from tests.support.stations import OZONE

ADD = "cylinder add B --value NO=0.5 --value nox=0.5 --unit ppm --u 0.005 --expires 2020-03-31"


@pytest.fixture
def run(sqlite_bench, aqdaq):
    sqlite_bench.configure(STATION)
    return lambda line: aqdaq(*shlex.split(line))


def test_a_visit_is_recorded_and_listed(sqlite_bench, run):
    fill(sqlite_bench, span_gas=lambda number: 400 if number <= 5 else 500)
    sqlite_bench.now = sqlite_bench.at("2026-03-20")
    assert run(ADD).status == 0
    connect = "cylinder connect B --instrument nox --at 2026-03-05T12:00"
    assert "6 went from fail to pass" in run(f"{connect} --dry-run").out
    assert references(sqlite_bench)[-1] == ("cylinder-7", 400)
    assert "The certificate of B had run out by then, on 2020-03-31." in run(connect).out
    assert run("cylinder amend cylinder-7 --value NO=404 --reason recertified").status == 0
    assert run("analyzer install nox --serial 'A 1' --at 2026-02-01 --converter-efficiency 0.97").status == 0
    assert run("converter nox --efficiency 0.95 --u 1% --at 2026-03-03").status == 0

    new, old = run("cylinder list --json").json()
    assert new["gases"]["NOx"] == {"value": 0.5, "unit": "ppm", "u": pytest.approx(0.005), "dof": None}
    assert (new["channels"], new["since"], new["expired"]) == (["no", "nox"], "2026-03-05T12:00:00+01:00", True)
    assert (old["id"], old["channels"], old["gases"]["NO"]["value"]) == ("cylinder-7", [], 404)
    assert "2020-03-31 (expired) no, nox 2026-03-05 12:00" in " ".join(run("cylinder list").out.split())
    assert "nox A 1 thermo-42i 2026-02-01 00:00 in place 0.95" in " ".join(run("analyzer list").out.split())


def test_validate_takes_a_connected_cylinder_as_the_span_gas_of_a_channel_that_has_none(sqlite_bench, aqdaq):
    def run(line):
        return aqdaq(*line.split())

    def last_cells():
        rows = [line.split("  ") for line in run("validate").out.splitlines() if line.startswith(("ozone ", "o3 "))]
        return [row[-1].strip() for row in rows]

    sqlite_bench.configure(OZONE.replace('span = { value = 400, u = "1%", dof = 10 }', ""))
    assert last_cells() == ["-", "-"]
    assert run("cylinder add G --value O3=380 --u 1%").status == 0
    assert run("cylinder connect G --instrument ozone").status == 0
    assert last_cells() == ["on request", "380"]


def test_bad_options_name_their_cause(run):
    refusals = {
        "cylinder add B --value 400 --u 1%": "--value 400: write a gas and a number",
        "cylinder add B --value NO=nan --u 1%": "a value above 0",
        "cylinder add B --value NO=1 --value NO=2 --u 1%": "NO is given twice",
        "cylinder add B --value NO=400 --u=-1": "--u: must be a percentage",
        "cylinder add B --value NO=400 --u 1% --expires 31.3.2027": "--expires: '31.3.2027' is no date",
        "cylinder add ' ' --value NO=400 --u 1%": "the cylinder's id must have 1 to 200",
        "cylinder connect B": "give --instrument or --channel",
        "cylinder connect B --channel no --at soon": "--at: ",
        "analyzer install nox --serial 'a\tb'": "--serial: must have 1 to 200 printable characters",
        "analyzer install nox --serial 1 --converter-efficiency 98": "such as 0.98 for 98 %",
        "converter nox --efficiency 0.9 --u much": "--u: ",
    }
    for line, message in refusals.items():
        done = run(line)
        assert (done.status, message in done.err) == (2, True), done.err
