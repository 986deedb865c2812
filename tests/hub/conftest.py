from contextlib import closing

import pytest

from tests.support.hub import CITUS, UPLINK, BenchHub, Uplinked, citus_schema

STATION = """
[channels]
no = { gas = "NO", unit = "ppb", span = { value = 400, u = "1%", dof = 10 } }
nox = { gas = "NOx", unit = "ppb", span = { value = 400, u = "1%", dof = 10 } }
no2 = { gas = "NO2", unit = "ppb", derive = { no = "no", nox = "nox" } }
o3 = { gas = "O3", unit = "ppb", span = { value = 200, u = "1%", dof = 10 }, limit = 50 }
"""


@pytest.fixture(params=["sqlite", "postgres", *(["citus"] if CITUS else [])])
def hub_url(request):
    """Runs a test once on each kind of hub."""
    if request.param == "citus":
        with citus_schema() as url:
            yield url
    elif request.param == "postgres":
        with request.getfixturevalue("postgres").database(has_tables="hub" in request.fixturenames) as url:
            yield url
    else:
        yield "sqlite:///hub.db"


@pytest.fixture
def hub(tmp_path, hub_url):
    with closing(BenchHub(tmp_path / "hub", hub_url)) as hub:
        yield hub


@pytest.fixture
def sqlite_hub(tmp_path):
    """For tests in which the hub's database plays no part."""
    with closing(BenchHub(tmp_path / "hub", "sqlite:///hub.db")) as hub:
        yield hub


@pytest.fixture
def station_file():
    return STATION + UPLINK


@pytest.fixture
def station(sqlite_bench, station_file):
    return sqlite_bench.configure(station_file)


@pytest.fixture
def uplink(station, hub):
    return Uplinked(station, hub)
