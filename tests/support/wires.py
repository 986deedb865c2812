"""Drivers joined to simulators and to scripted devices, on real wires or in virtual time."""

import asyncio
import functools
import inspect
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import async_solipsism

from aqdaq_drivers import DriverError, Links, parse_settings
from aqdaq_simulators import IDEAL, Simulation, serve_station

#: 2026-01-15 08:00 UTC. The simulators' clock stands still here unless a test moves it, so the air does too.
NOW = 1_768_464_000_000
TCP = "tcp://127.0.0.1:0"
RTU_OVER_TCP = "rtu+tcp://127.0.0.1:0"


def in_virtual_time(test):
    """Runs a coroutine on a loop whose clock jumps and whose sockets are in memory."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        with asyncio.Runner(loop_factory=async_solipsism.EventLoop) as runner:
            return runner.run(test(*args, **kwargs))

    # pytest would follow __wrapped__ and run the coroutine on a loop of its own.
    del run.__wrapped__
    run.__signature__ = inspect.signature(test)
    return run


def settings(**table):
    return parse_settings({"port": "/dev/ttyS0", **table}, Path())


@dataclass
class Rig:
    simulation: Simulation
    drivers: dict
    traffic: list

    @property
    def driver(self):
        return next(iter(self.drivers.values()))

    @property
    def analyzer(self):
        return self.simulation[next(iter(self.drivers))]

    @property
    def line(self):
        return self.simulation.line(next(iter(self.drivers)))

    @property
    def gases(self):
        return [name for name, reading in self.driver.readings.items() if not reading.diagnostic]

    def sent(self):
        return [data for direction, data in self.traffic if direction == ">"]


@asynccontextmanager
async def simulated(now=lambda: NOW, **instruments):
    """Each instrument's driver, joined to its simulator."""
    traffic = []
    async with (
        serve_station({"instruments": instruments}, seed=1, now=now, behaviour=IDEAL) as simulation,
        Links(lambda direction, data: traffic.append((direction, data))) as links,
    ):
        tables = simulation.station["instruments"]
        drivers = {name: links.driver(settings(**table), name=f"test/{name}") for name, table in tables.items()}
        yield Rig(simulation, drivers, traffic)


@asynccontextmanager
async def scripted(device, scheme="tcp", **table):
    """A driver on a TCP port. `device` maps requests to replies, or is a coroutine that takes a reader and a writer."""
    tasks = set()

    async def serve(reader, writer):
        tasks.add(asyncio.current_task())
        try:
            await (device(reader, writer) if callable(device) else _recite(device, reader, writer))
        except (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
            pass
        finally:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    port = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        async with Links() as links:
            yield links.driver(settings(port=port, **table), name="test/scripted")
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks)


async def _recite(replies, reader, writer):
    heard = b""
    while data := await reader.read(1000):
        heard += data
        while found := [(heard.find(request), request) for request in replies if request in heard]:
            start, request = min(found)
            heard = heard[start + len(request) :]
            reply = replies[request]
            writer.write(reply() if callable(reply) else reply)


async def attempt(driver, names):
    """The sample, or None where the poll failed."""
    try:
        return await driver.read(names)
    except DriverError:
        return None


async def next_good(driver, names, pause=0.02):
    async with asyncio.timeout(60):
        while True:
            sample = await attempt(driver, names)
            if sample and not any(value.problem for value in sample.values.values()):
                return sample
            await asyncio.sleep(pause)


def numbers(sample):
    return {name: value.number for name, value in sample.values.items()}
