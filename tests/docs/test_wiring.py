"""The examples of docs/operator/wiring.md, read from the simulators as the page has them."""

import re
import tomllib
from pathlib import Path

import pytest

from aqdaq.config import load_station
from aqdaq_drivers import Links
from aqdaq_simulators import IDEAL, serve_station
from tests.support.bench import write_station
from tests.support.wires import NOW, TCP, in_virtual_time, settings

PAGE = (Path(__file__).parents[2] / "docs/operator/wiring.md").read_text()
EXAMPLES = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


def test_the_examples_make_one_valid_station_file(tmp_path):
    assert len(load_station(write_station(tmp_path, "\n".join(EXAMPLES))).instruments) == 8
    assert max(len(example.splitlines()) for example in EXAMPLES[:2]) <= 11


@in_virtual_time
async def test_each_example_is_read_or_switched():
    station = tomllib.loads("\n".join(EXAMPLES))
    for table in station["instruments"].values():
        table.pop("checks", None)
        table["port"] = f"{TCP}#{table['port']}"
    async with serve_station(station, now=lambda: NOW, behaviour=IDEAL) as simulation, Links() as links:
        tables = simulation.station["instruments"]
        drivers = {name: links.driver(settings(**table), name=name) for name, table in tables.items()}

        simulation["sulphur"].supply("span")
        so2 = (await drivers["sulphur"].read(["ai0"])).values["ai0"]
        assert (so2.number, so2.unit) == (pytest.approx(400), "ppb")
        cabin = await drivers["cabin"].read(["ai1"])
        assert (cabin.values["ai1"].number, cabin.faults) == (pytest.approx(21, abs=3), ())
        # Nothing is wired to the third input, so it stands for a broken wire.
        broken = tables["cabin"] | {"readings": {"ai2": tables["cabin"]["readings"]["ai1"]}}
        assert (await links.driver(settings(**broken), name="broken").read(["ai2"])).faults == ("ai2 below -2 °C",)
        assert (await drivers["inputs"].read(["ai7"])).values["ai7"].number == 0

        for name in ("nox_valves", "ozone_valves", "relays", "calibrator"):
            for gas in ("zero", "span", "sample"):
                await drivers[name].select(gas)
                assert simulation[name].valve == gas
