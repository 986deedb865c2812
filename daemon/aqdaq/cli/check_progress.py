"""Showing a running check in a terminal, and asking its operator to connect the gases."""

import sys
import termios
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from aqdaq.cli.output import note
from aqdaq.clock import Clock
from aqdaq.timebase import SECOND, parse_time

if TYPE_CHECKING:
    from aqdaq.config.paths import StateDir

FOLLOW_INTERVAL_S = 0.2
_MAX_ANSWER_LENGTH = 1000


def ask(question: str) -> str | None:
    """Print a question, and return the line that answers it. Return None if there is no more input."""
    if sys.stdin.isatty():
        # An Enter that was pressed during a long wait is no answer to this.
        termios.tcflush(sys.stdin, termios.TCIFLUSH)
    note(question)
    line = sys.stdin.readline(_MAX_ANSWER_LENGTH)
    return line.strip() if line else None


class CheckProgress:
    """Shows each phase of a check once."""

    def __init__(self, state: "StateDir") -> None:
        self._state = state
        self._shown: object = None

    def show(self, run: dict[str, Any]) -> bool:
        """Show a check as the API describes it, if it has moved on. If it asks for a gas, wait for Enter.

        Returns:
            False if it has just asked, and there is no input to answer with.
        """
        if _position(run) == self._shown:
            return True
        self._shown = _position(run)
        if not run["prompt"]:
            _show_phase(run)
            return True
        if ask(f"{run['prompt']} Then press Enter.") is None:
            return False
        self._confirm(run)
        return True

    def _confirm(self, run: dict[str, Any]) -> None:
        from aqdaq.cli.client import call

        route = f"instruments/{quote(run['instrument'], safe='')}/checks/current"
        # The check may have moved on meanwhile, and now ask for something that the operator has not yet read.
        if _position(call(self._state, "GET", route)) == self._shown:
            call(self._state, "POST", f"{route}/confirm")


def _position(run: dict[str, Any]) -> object:
    return run["started"], run["gas"], run["phase"], run["phase_ends"], run["prompt"]


def _show_phase(run: dict[str, Any]) -> None:
    if run["phase"] == "return":
        note(f"{run['instrument']}: back to sample")
    elif run["phase_ends"]:
        remaining_ms = max(0, parse_time(run["phase_ends"]) - Clock().now())
        minutes, seconds = divmod(round(remaining_ms / SECOND), 60)
        # A daemon of release 0.1.0 gives no `gas_text`.
        gas_text = run.get("gas_text") or f"{run['gas']} gas"
        activities = {"settle": f"{gas_text}, settling", "average": f"{run['gas']} gas, averaging"}
        activity = activities.get(run["phase"], "recovering")
        note(f"{run['instrument']}: {activity} for {minutes}:{seconds:02}")
