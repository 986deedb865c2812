"""Two clients behind a transparent converter, which hands each reply to both."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest

from aqdaq.flags import flag_words
from aqdaq.processing.query import raw_readings
from aqdaq.timebase import EARLIEST, LATEST
from aqdaq_drivers import Links
from aqdaq_drivers.protocols.modbus import codec
from aqdaq_drivers.transport.foreign_frames import ForeignFrames
from aqdaq_drivers.values import FOREIGN_FRAMES
from tests.drivers.test_transport_faults import POLLED, WIRES
from tests.support.stations import OZONE
from tests.support.virtual import VirtualStation, sleep
from tests.support.wires import attempt, in_virtual_time, settings, simulated


@asynccontextmanager
async def two_clients(wire, **more):
    """Yields the simulators' rig, and two drivers that each have a connection of their own to the converter."""
    async with simulated(unit=WIRES[wire]) as rig, Links() as our_links, Links() as their_links:
        table = rig.simulation.station["instruments"]["unit"]
        address, _, port = table["port"].rpartition(":")
        from_device, to_device = await asyncio.open_connection("127.0.0.1", int(port))
        clients = []

        async def serve(reader, writer):
            clients.append(writer)
            with suppress(ConnectionError, asyncio.CancelledError):
                while data := await reader.read(1000):
                    to_device.write(data)
            clients.remove(writer)
            writer.close()

        async def hand_to_all():
            while data := await from_device.read(1000):
                for client in clients:
                    client.write(data)

        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        task = asyncio.create_task(hand_to_all())
        shared = settings(**table | more | {"port": f"{address}:{server.sockets[0].getsockname()[1]}", "poll": "2s"})
        try:
            yield rig, our_links.driver(shared, name="ours"), their_links.driver(shared, name="theirs")
        finally:
            task.cancel()
            server.close()
            to_device.close()


async def doubted_polls(rig, ours, count, theirs=None):
    doubted = []
    for _ in range(count):
        if theirs:
            await attempt(theirs, rig.gases)
        await asyncio.sleep(1)
        if sample := await attempt(ours, rig.gases):
            doubted.append(FOREIGN_FRAMES in sample.faults)
        await asyncio.sleep(1)
    return doubted


@pytest.mark.parametrize("wire", POLLED)
@in_virtual_time
async def test_readings_have_a_fault_for_as_long_as_another_client_is_answered(wire):
    async with two_clients(wire) as (rig, ours, theirs):
        assert await doubted_polls(rig, ours, 10) == [False] * 10
        assert await doubted_polls(rig, ours, 10, theirs) == [True] * 10
        assert (await doubted_polls(rig, ours, 20))[-5:] == [False] * 5


@in_virtual_time
async def test_the_other_client_can_be_allowed():
    async with two_clients("modbus-tcp", ignore_foreign_frames=True) as (rig, ours, theirs):
        assert await doubted_polls(rig, ours, 10, theirs) == [False] * 10


@pytest.mark.parametrize("wire", POLLED)
@in_virtual_time
async def test_a_late_reply_of_our_own_is_not_another_clients(wire):
    async with simulated(unit=WIRES[wire] | {"timeout": "1s"}) as rig:
        doubted = await doubted_polls(rig, rig.driver, 8)
        for late_ms in (1500, 5000):
            rig.analyzer.faults.late_by = late_ms
            rig.analyzer.faults.late = 1
            assert await attempt(rig.driver, rig.gases) is None
            rig.analyzer.faults.late = 0
            doubted += await doubted_polls(rig, rig.driver, 15)
        assert (len(doubted) > 20, any(doubted)) == (True, False)


@in_virtual_time
async def test_the_station_raises_an_alarm_and_gives_up_the_reading_before_the_first_foreign_frame(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        await sleep("25s")
        station.drivers["ozone"].faults = (FOREIGN_FRAMES,)
        await sleep("6m")
        assert [alarm["kind"] for alarm in daemon.status()["alarms"]] == ["foreign-frames"]
        window = await station.read(lambda reader: next(raw_readings(reader, ["o3"], EARLIEST, LATEST)))
    words = [" ".join(flag_words(int(flags))) for flags in window["o3"]["flags"][:5]]
    assert words == ["", "", "invalid edited", "invalid fault edited", "invalid fault"]


@pytest.mark.parametrize("earlier", ["modbus-tcp", "ascii-polled"])
@in_virtual_time
async def test_a_port_whose_driver_is_changed_is_not_judged_by_the_earlier_protocol(earlier):
    async with Links() as links:
        async with simulated(unit=WIRES[earlier]) as rig:
            table = rig.simulation.station["instruments"]["unit"]
            driver = links.driver(settings(**table), name="unit")
            await driver.read(rig.gases)
            await driver.close()
        async with simulated(unit=WIRES["teledyne"] | {"port": table["port"]}) as rig:
            # A Teledyne's warnings come as lines that answer no request.
            rig.analyzer.faults.alarms = {"internal_temp"}
            driver = links.driver(settings(**rig.simulation.station["instruments"]["unit"]), name="unit")
            assert await doubted_polls(rig, driver, 10) == [False] * 10


@pytest.mark.parametrize(("polls", "repeated", "is_foreign"), [(5, 0, True), (30, 0, True), (30, 29, False)])
@in_virtual_time
async def test_a_numbered_reply_may_be_repeated_at_once_but_not_later(polls, repeated, is_foreign):
    def reply(number):
        return number.to_bytes(2) + bytes.fromhex("0000 0005 01 03 02 0007")

    frames = ForeignFrames()
    frames.every_frame_is_a_reply = True
    numbered = codec.tcp_exchange(1, codec.read_request(codec.HOLDING, 0, 1))
    for number in range(polls):
        await sleep("1s")
        frames.note_request(numbered(number))
        frames.note_reply(numbered(number), reply(number))
    frames.note_unsolicited(reply(repeated))
    assert frames.are_present() == is_foreign
