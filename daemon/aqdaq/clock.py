"""The one source of the time of day."""

import ctypes
import time

_TIME_ERROR = 5


class Clock:
    """Tests inject a subclass. Pacing does not use it: that is the event loop's monotonic clock."""

    def now(self) -> int:
        """Milliseconds since 1970 UTC."""
        return time.time_ns() // 1_000_000

    def is_synchronised(self) -> bool:
        """Whether the kernel says that a time service disciplines the clock."""
        # A `struct timex` of zeros asks, and sets nothing.
        state: int = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
        return 0 <= state < _TIME_ERROR
