"""An analyzer's slope and offset, as the drivers read them from the simulators."""

import asyncio
from dataclasses import replace

import pytest

from aqdaq_drivers import known_models
from aqdaq_simulators import IDEAL, SimulatorError, switch
from tests.support.wires import TCP, in_virtual_time, numbers, scripted, settings, simulated

WITH_COEFFICIENTS = [model for model in known_models() if model.coefficients]


@pytest.mark.parametrize("model", WITH_COEFFICIENTS, ids=lambda model: f"{model.name}-{model.driver}")
async def test_a_recalibration_at_the_front_panel_shows_in_the_coefficients(model):
    table = {"driver": model.driver, "model": model.name, "port": TCP}
    if model.driver == "clink":
        table["gap"] = "0s"
    async with simulated(analyzer=table) as rig:
        rig.analyzer.behaviour = replace(IDEAL, offset=2, gain=1.25)
        await switch(rig.simulation, "analyzer recalibrate")
        values = numbers(await rig.driver.read(model.coefficients))
    for name, value in values.items():
        if name in ("no2_coefficient", "converter_efficiency"):
            assert value == 1
        elif name.endswith(("offset", "background")):
            assert value == pytest.approx(2)
        else:
            assert value == pytest.approx(1 / 1.25)


def test_a_value_that_moves_by_itself_is_no_coefficient():
    readings = settings(driver="teledyne", model="teledyne-t200").known_readings
    coefficients = [name for name, reading in readings.items() if reading.coefficient]
    assert coefficients == ["no_slope", "no_offset", "nox_slope", "nox_offset"]
    assert readings["auto_zero"].diagnostic


def test_a_station_file_marks_and_unmarks_coefficients():
    changes = {
        "gain": {"register": 60, "coefficient": True},
        "slope": {"coefficient": False},
        "offset": {"diagnostic": False},
    }
    readings = settings(driver="modbus", model="teledyne-t400", readings=changes).known_readings
    assert [(readings[name].diagnostic, readings[name].coefficient) for name in changes] == [
        (True, True),
        (True, False),
        (False, False),
    ]


async def test_a_coefficient_of_the_users_own_is_simulated():
    readings = {
        "o3": {"register": 0},
        "gain": {"register": 2, "coefficient": True},
        "zero_setting": {"register": 4, "coefficient": True},
    }
    async with simulated(analyzer={"driver": "modbus", "port": TCP, "readings": readings}) as rig:
        await switch(rig.simulation, "analyzer slope 1.5")
        await switch(rig.simulation, "analyzer background -3")
        assert numbers(await rig.driver.read(["gain", "zero_setting"])) == {"gain": 1.5, "zero_setting": -3}
        for wrong in ("slope nan", "slope", "recalibrate both"):
            with pytest.raises(SimulatorError, match="cannot be"):
                await switch(rig.simulation, f"analyzer {wrong}")
        assert rig.analyzer.calibration("o3") == (-3, 1.5)


async def test_a_thermo_gives_its_background_in_the_unit_of_its_panel():
    async with simulated(analyzer={"driver": "clink", "model": "thermo-49i", "port": TCP}) as rig:
        await switch(rig.simulation, "analyzer background 3")
        await switch(rig.simulation, "analyzer unit ug/m3")
        value = (await rig.driver.read(["o3_background"])).values["o3_background"]
    assert (value.number, value.unit) == (6.0, "ug/m3")


@in_virtual_time
async def test_firmware_that_ignores_every_coefficient_costs_one_timeout_at_a_time():
    asked = []
    replies = {"no": "0100E-1 ppb", "gas mode": "sample", "program no": "processor 42", "gas unit": "ppb"}

    async def old_analyzer(reader, writer):
        while True:
            command = (await reader.readuntil(b"\r"))[1:-1].decode()
            asked.append(command)
            if command in replies:
                writer.write(f"{command} {replies[command]}\r".encode())

    async with scripted(old_analyzer, driver="clink", model="thermo-42c", gap="0s", timeout="200ms") as driver:
        coefficients = [name for name, reading in driver.readings.items() if reading.coefficient]
        ignored_per_read = []
        for _ in range(11):
            asked.clear()
            sample = await driver.read(coefficients)
            assert (sample.faults, sample.warnings) == ((), ())
            ignored_per_read.append(len([command for command in asked if command not in replies]))
            async with asyncio.timeout(5):
                assert numbers(await driver.read(["no"])) == {"no": 10}
    # Each of the five is tried twice, and then left alone.
    assert ignored_per_read == [1] * 10 + [0]
