"""The one source of the time of day, and the monotonic clock."""

import ctypes
import time

#: What adjtimex(2) returns for a clock that is not synchronised.
_TIME_ERROR = 5


class Clock:
    """The system clock. Tests inject a subclass. Polls and timeouts use the event loop's monotonic clock instead."""

    def now(self) -> int:
        """Return the time in milliseconds since 1970 UTC."""
        return time.time_ns() // 1_000_000

    def is_synchronised(self) -> bool:
        """Return whether the kernel says that a time service, such as NTP, keeps the clock right."""
        # A `struct timex` of zeros reads the state and changes nothing.
        state: int = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
        return 0 <= state < _TIME_ERROR


def monotonic_ms() -> int:
    """Return the running event loop's time in milliseconds. It counts from the computer's boot, and never steps."""
    # Not at the top: every command imports this module, and few need an event loop.
    import asyncio

    return round(asyncio.get_running_loop().time() * 1000)
