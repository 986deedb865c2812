"""Sending the commands of a switch of gas."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from aqdaq_drivers.base import DriverError

CommandT = TypeVar("CommandT")


async def send_each(
    commands: Iterable[CommandT], send: Callable[[CommandT], Awaitable[object]], *, urgent: bool
) -> list[DriverError]:
    """Send commands in order.

    A switch to a test gas stops at its first failure, which is raised. A return to sample is `urgent`: every command
    is sent, whatever fails before it.

    Returns:
        The failures of an urgent switch.
    """
    failures = []
    for command in commands:
        try:
            await send(command)
        except DriverError as error:
            if not urgent:
                raise
            failures.append(error)
    return failures
