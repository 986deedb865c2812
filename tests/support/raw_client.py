"""Talking to simulators in raw bytes, with none of the drivers' code."""

import asyncio
import os
import struct
import tty
from contextlib import asynccontextmanager

from aqdaq_simulators import IDEAL, serve_station

NOON = 1_768_478_400_000  # Thursday 15 January 2026, 12:00 UTC
PATIENCE = 30


class Hands:
    """A clock that moves only when it is set."""

    def __init__(self, time=NOON):
        self.time = time

    def __call__(self):
        return self.time


class Wire:
    """One end of a serial line or a TCP connection."""

    def __init__(self, reader, write):
        self.reader, self.write = reader, write

    async def until(self, end):
        return await asyncio.wait_for(self.reader.readuntil(end), PATIENCE)

    async def exactly(self, count):
        return await asyncio.wait_for(self.reader.readexactly(count), PATIENCE)

    async def ask(self, request, end=b"\r"):
        self.write(request)
        return await self.until(end)

    async def is_closed(self):
        try:
            return await asyncio.wait_for(self.reader.read(1), PATIENCE) == b""
        except OSError:
            return True


@asynccontextmanager
async def wire(port):
    if "://" in port:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(port.rpartition(":")[2]))
        transport, write = writer.transport, writer.write
    else:
        reader, descriptor = asyncio.StreamReader(), os.open(port, os.O_RDWR | os.O_NOCTTY)
        tty.setraw(descriptor)
        protocol, file = asyncio.StreamReaderProtocol(reader), os.fdopen(descriptor, "rb", 0)
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, file)

        def write(data):
            os.write(descriptor, data)

    try:
        yield Wire(reader, write)
    finally:
        transport.close()
        await asyncio.sleep(0)


def serve_one(driver, model=None, port="tcp://127.0.0.1:0", now=None, behaviour=IDEAL, channels=None, **table):
    """A station of one instrument, named "a"."""
    table = {"driver": driver, "port": port, **({"model": model} if model else {}), **table}
    station = {"instruments": {"a": table}, "channels": channels or {}}
    return serve_station(station, now=now or Hands(), behaviour=behaviour)


def breathe(analyzer, **mixture):
    """Puts a known mixture at the inlet."""
    analyzer.levels["known"] = mixture
    analyzer.supply("known")


def asker(simulation, name="a"):
    """A function that gives a request to an instrument's line in memory, and returns what comes straight back."""
    heard = bytearray()
    client = simulation.line(name).connect(heard.extend)

    def ask(request):
        client.receive(request)
        reply = bytes(heard)
        heard.clear()
        return reply

    return ask


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def pdu_asker(simulation, unit=1, name="a"):
    """Takes and gives the hex of a PDU, and checks the Modbus TCP header around the reply."""
    ask = asker(simulation, name)

    def ask_pdu(text):
        pdu = bytes.fromhex(text)
        reply = ask(struct.pack(">HHHB", 77, 0, len(pdu) + 1, unit) + pdu)
        assert not reply or reply[:7] == struct.pack(">HHHB", 77, 0, len(reply) - 6, unit)
        return reply[7:].hex(" ")

    return ask_pdu
