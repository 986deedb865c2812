"""What the daemon says to systemd: its state, its watchdog's food, and log lines that journald can rank."""

import logging
import os
import socket
import sys
import time

from aqdaq.text import one_line

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_OURS = ("aqdaq", "aqdaq_drivers")


def notify(message: str) -> None:
    """One sd_notify(3) datagram. Without systemd, nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
                link.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)
        except OSError as error:
            logging.getLogger(__name__).debug("systemd was not told %r: %s", message, error)


def notify_reloading() -> None:
    notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


def watchdog_seconds() -> float | None:
    """How long systemd waits for food before it restarts the daemon; None if it does not."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 if ours and microseconds.isdigit() and int(microseconds) else None


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # One line, so that what an instrument sent cannot pass for a line of ours.
        message = one_line(record.message)
        if "JOURNAL_STREAM" in os.environ:
            return f"<{_PRIORITIES.get(record.levelno, 2)}>{message}"
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S%z')} {record.levelname.lower():7} {message}"


def log_to_stderr(level: int = logging.INFO) -> None:
    """Our own lines, and asyncio's errors. Libraries stay quiet: they log each failed try, and URLs with secrets."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logging.basicConfig(handlers=[handler], level=logging.CRITICAL, force=True)
    for name in _OURS:
        logging.getLogger(name).setLevel(level)
    for name in ("asyncio", "uvicorn.error"):
        logging.getLogger(name).setLevel(logging.ERROR)
