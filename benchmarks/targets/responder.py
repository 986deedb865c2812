"""Modbus TCP instruments that cost next to nothing, each on a port of its own, in one process.

    python responder.py INSTRUMENTS

It prints the ports. When its input closes it prints, for each request, the instrument and the time at which the kernel
received it. That is the benchmark's own record of when polls started, whatever the logger says of itself.
"""

import json
import math
import random
import select
import socket
import struct
import sys
import time

CHANNELS = 10
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")


def _registers() -> list[bytes]:
    """An hour of float32 values that wander, with noise in every bit, as an analyzer's have."""
    noise = random.Random(1)
    return [
        struct.pack(
            f">{CHANNELS}f",
            *((n + 1) * (20 + 5 * math.sin(second / 573 + n) + noise.gauss(0, 0.3)) for n in range(CHANNELS)),
        )
        for second in range(3600)
    ]


_REGISTERS = _registers()


def values_at(second: int) -> tuple[float, ...]:
    """What every instrument answers during that second since 1970."""
    return struct.unpack(f">{CHANNELS}f", _REGISTERS[second % len(_REGISTERS)])


def _answer(link: socket.socket) -> float | None:
    """Returns when the request came, or None if the client has gone."""
    try:
        request, stamps, _, _ = link.recvmsg(12, socket.CMSG_SPACE(_TIMESPEC.size))
        if len(request) < 12:
            return None
        second, nanoseconds = _TIMESPEC.unpack(stamps[0][2]) if stamps else divmod(time.time_ns(), 10**9)
        address, count = struct.unpack_from(">HH", request, 8)
        data = _REGISTERS[second % len(_REGISTERS)][2 * address : 2 * (address + count)]
        link.send(request[:5] + bytes([len(data) + 3]) + request[6:8] + bytes([len(data)]) + data)
    except ConnectionError:
        return None
    return second + nanoseconds / 1e9


def serve(instruments: int) -> None:
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(instruments)]
    sockets = {each.fileno(): (number, each) for number, each in enumerate(listeners)}
    poll, requests = select.epoll(), []
    for each in listeners:
        each.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    for descriptor in (0, *sockets):
        poll.register(descriptor, select.EPOLLIN)
    print(json.dumps([each.getsockname()[1] for each in listeners]), flush=True)
    while True:
        for descriptor, _ in poll.poll():
            if descriptor == 0:
                return print(json.dumps(requests), flush=True)
            number, link = sockets[descriptor]
            if link is listeners[number]:
                link, _ = link.accept()
                sockets[link.fileno()] = number, link
                poll.register(link, select.EPOLLIN)
            elif arrived := _answer(link):
                requests.append((number, arrived))
            else:
                link.close()


if __name__ == "__main__":
    serve(int(sys.argv[1]))
