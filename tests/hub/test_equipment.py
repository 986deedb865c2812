"""The equipment records in the hub's copy of a station."""

from aqdaq.processing.edits import AmendCylinder, ChangeCylinder, InstallAnalyzer
from aqdaq.web.views.equipment import read_equipment
from tests.support.equipment import STATION, day, fill
from tests.support.hub import UPLINK, Uplinked, assert_same


def test_the_hub_has_the_same_equipment_and_the_checks_that_it_changed(station, hub):
    fill(station.configure(STATION + UPLINK))
    uplink = Uplinked(station, hub)
    uplink.send()
    values = {"NO": 410, "NOx": 412}
    station.edit(ChangeCylinder(id="B", values=values, u="1%", instrument="nox", time=day(station, 5)))
    station.edit(AmendCylinder(id="cylinder-7", values={"NO": 396}, reason="recertified"))
    station.edit(InstallAnalyzer(instrument="nox", serial="A-1", time=day(station, 3), converter_efficiency=0.9))
    uplink.send()

    assert_same(station.reader(), hub.reader())
    with station.reader() as own, hub.reader() as copy:
        assert read_equipment(copy, station.now, {}) == read_equipment(own, station.now, {})
