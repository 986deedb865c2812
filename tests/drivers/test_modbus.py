import asyncio
import struct
from contextlib import asynccontextmanager

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from aqdaq_drivers import DriverError, Links, Problem, Value
from aqdaq_drivers.protocols.modbus import codec, plan
from tests.support.wires import RTU_OVER_TCP, TCP, attempt, in_virtual_time, numbers, scripted, settings, simulated


def value_of(data, **reading):
    table = settings(driver="modbus", readings={"x": {"register": 0, **reading}})
    (block,) = plan.blocks(plan.points(table, ["x"]), 0)
    data = bytes.fromhex(data)
    return block.values(bytes([3, len(data)]) + data)["x"]


def requests(max_gap=0, **registers):
    table = settings(driver="modbus", readings={name: {"register": n} for name, n in registers.items()})
    return [struct.unpack(">BHH", block.request) for block in plan.blocks(plan.points(table, registers), max_gap)]


def test_the_specifications_example_request_and_reply():
    exchange = codec.rtu_exchange(0x11, codec.read_request(3, 0x6B, 3))
    reply = bytes.fromhex("11 03 06 AE41 5652 4340 49AD")
    assert exchange.request == bytes.fromhex("11 03 006B 0003 7687")
    assert codec.split_rtu(b"\x00\x11\x03" + exchange.request + reply + b"\x11") == ([reply], b"\x11")
    assert exchange.matches(reply)


def test_a_tcp_reply_must_carry_the_transaction_and_the_address():
    exchange = codec.tcp_exchange(0x11, codec.read_request(4, 8, 1))(7)
    assert exchange.request == bytes.fromhex("0007 0000 0006 11 04 0008 0001")
    replies = ["0007 0000 0005 11 04 02 000A", "0006 0000 0005 11 04 02 000A", "0007 0000 0005 12 04 02 000A"]
    assert [exchange.matches(bytes.fromhex(reply)) for reply in replies] == [True, False, False]


@pytest.mark.parametrize(
    ("data", "reading", "number"),
    [
        ("47F1 2040", {"order": "ABCD"}, 123456.5),
        ("2040 47F1", {"order": "CDAB"}, 123456.5),
        ("F147 4020", {"order": "BADC"}, 123456.5),
        ("4020 F147", {"order": "DCBA"}, 123456.5),
        ("C148 0000", {}, -12.5),
        ("0000 0000", {}, 0),
        ("FF85", {"type": "int16", "scale": 0.5, "offset": 100}, 38.5),
        ("FF85", {"type": "uint16"}, 65413),
        ("FFFE FFFF", {"type": "int32", "order": "CDAB"}, -2),
        ("0001 0002", {"type": "uint32"}, 65538),
        ("182D 4454 FB21 0940", {"type": "float64", "order": "DCBA"}, 3.141592653589793),
    ],
)
def test_types_and_byte_orders(data, reading, number):
    assert value_of(data, **reading) == Value(number)


@pytest.mark.parametrize(
    ("data", "reading"),
    [
        ("7FC0 0000", {}),
        ("FF80 0000", {}),
        ("7F7F FFFF", {}),
        ("C479 F99A", {"no_data": -999.9}),
        ("8000", {"type": "int16", "scale": 0.1, "no_data": [32767, -32768]}),
    ],
)
def test_nan_and_codes_for_no_data_are_no_numbers(data, reading):
    assert value_of(data, **reading)[::2] == (None, Problem.NO_DATA)


def test_swapped_words_do_not_pass_for_zero():
    assert value_of("0000 4148") == Value(
        None, None, Problem.MALFORMED, "2.3e-41 is no measurement: check the byte order"
    )


def test_neighbouring_registers_are_read_in_one_request():
    assert requests(b=2, a=0, same=2, far=10) == [(3, 0, 4), (3, 10, 2)]
    assert requests(6, b=2, a=0, far=10) == [(3, 0, 12)]
    assert requests(**{f"r{n}": 2 * n for n in range(70)}) == [(3, 0, 124), (3, 124, 16)]


@pytest.mark.parametrize(("base", "address"), [({}, 0), ({"register_base": 0}, 1)])
def test_thermo_numbers_count_from_one_unless_told_otherwise(base, address):
    table = settings(driver="modbus", model="thermo-49i", **base)
    assert plan.blocks(plan.points(table, ["o3"]), 0)[0].request == struct.pack(">BHH", 3, address, 2)


@pytest.mark.parametrize("port", [TCP, RTU_OVER_TCP])
@in_virtual_time
async def test_a_device_that_refuses_unused_registers_is_read_around_them(port):
    readings = {"option": {"register": 90, "diagnostic": True}}
    async with simulated(nox={"driver": "modbus", "model": "teledyne-t200", "port": port}) as rig, Links() as links:
        whole = await rig.driver.read(list(rig.driver.readings))
        await rig.driver.close()
        rig.analyzer.faults.refuse_gaps = True
        driver = links.driver(settings(**rig.simulation.station["instruments"]["nox"], readings=readings), name="x")
        sample = await driver.read(list(driver.readings))
        assert sample.values.pop("option").detail == "Modbus exception 2: illegal data address"
        assert sample == whole


@in_virtual_time
async def test_a_device_that_a_gateway_cannot_reach_is_offline_and_is_asked_less_often():
    heard = []

    async def gateway(reader, writer):
        while request := await reader.readexactly(12):
            heard.append(request)
            writer.write(request[:4] + bytes([0, 3, 1, 0x83, 11]))

    table = {"driver": "modbus", "readings": {"o3": {"register": 0}}}
    async with scripted(gateway, **table) as alone, Links() as links:
        driver, _ = (links.driver(settings(**table, port=alone.settings.port, address=n), name="x") for n in (1, 2))
        with pytest.raises(DriverError, match="no answer from address 1: the gateway got no answer"):
            await driver.read(["o3"])
        for _ in range(100):
            await asyncio.sleep(1)
            assert await attempt(driver, ["o3"]) is None
    assert 10 <= len(heard) < 20


@asynccontextmanager
async def pymodbus_device(**table):
    """pymodbus's own server, with 32 coils, and 12.5 and 3.25 in its first holding registers."""
    bits = [SimData(0, values=[False] * 32, datatype=DataType.BITS)]
    holding = [SimData(0, values=[12.5, 3.25, 0.0, 0.0], datatype=DataType.FLOAT32)]
    inputs = [SimData(0, values=[7], datatype=DataType.UINT16)]
    server = ModbusTcpServer(SimDevice(1, simdata=(bits, list(bits), holding, inputs)), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    port = f"tcp://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    try:
        async with Links() as links:
            yield server, links.driver(settings(driver="modbus", port=port, timeout="20s", **table), name="x")
    finally:
        await server.shutdown()


async def test_it_reads_an_independent_server():
    readings = {"a": {"register": 0}, "b": {"register": 2}, "c": {"register": 0, "table": "input", "type": "uint16"}}
    async with pymodbus_device(readings=readings) as (_, driver):
        assert numbers(await driver.read(list(readings))) == {"a": 12.5, "b": 3.25, "c": 7}


async def test_a_relay_module_opens_the_valves_of_one_gas_at_a_time():
    control = {"zero": {"coil": [3, 20]}, "span": {"coil": [3, 22]}, "qc": {"coil": 5}}
    async with pymodbus_device(control=control) as (server, driver):
        assert (await driver.read([])).values == {}
        for gas, on in (("zero", [3, 20]), ("span", [3, 22]), ("qc", [5]), ("sample", [])):
            await driver.select(gas)
            assert [n for n, bit in enumerate(await server.async_getValues(1, 1, 0, 32)) if bit] == on


async def test_a_gas_can_be_selected_by_writing_a_register():
    control = {"span": {"register": 4, "value": 12.5, "type": "float32"}, "sample": {"register": 6, "value": 9}}
    async with pymodbus_device(control=control, order="CDAB") as (server, driver):
        await driver.select("span")
        await driver.select("sample")
        assert await server.async_getValues(1, 3, 4, 3) == [0x0000, 0x4148, 9]


@in_virtual_time
async def test_a_relay_that_does_not_move_is_an_error_and_every_valve_is_still_told_to_close():
    written = []

    async def stuck(reader, writer):
        while request := await reader.readexactly(12):
            if request[7] == 5:
                written.append(request[8:].hex())
            refusal = request[:4] + bytes([0, 3, 1, 0x85, 4]) if len(written) == 3 else None
            writer.write(refusal or (request if request[7] == 5 else request[:4] + bytes([0, 4, 1, 1, 1, 0])))

    async with scripted(stuck, driver="modbus", control={"zero": {"coil": 20}, "span": {"coil": 22}}) as driver:
        with pytest.raises(DriverError, match="coil 22 is still off"):
            await driver.select("span")
        with pytest.raises(DriverError, match="device failure"):
            await driver.select("sample")
    assert written == ["00140000", "0016ff00", "00140000", "00160000"]
