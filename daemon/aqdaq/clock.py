"""The one source of the time of day."""

import time


class Clock:
    """Tests inject a subclass. Pacing does not use it: that is the event loop's monotonic clock."""

    def now(self) -> int:
        """Milliseconds since 1970 UTC."""
        return time.time_ns() // 1_000_000
