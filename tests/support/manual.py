"""Runs the commands that a page of the manual shows, and compares their output with what it says.

| A block marked | Is |
|---|---|
| `sh` | Run: each `aqdaq` line in order, in this process. It must exit with 0, unless it ends `# exits with 1` |
| `sh background` | Started as a process, which is stopped after the test |
| `sh root` | Left to the boot test |
| `text`, next after one of the first two | Output. Each line must appear; numbers may differ, and `...` is anything |
| `console` | Both: lines that start with `$ ` are commands, and the others their output |
"""

import io
import re
import shlex
import sys
import textwrap
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from aqdaq.timebase import HOUR
from tests.support.fork_server import ForkedProcess
from tests.support.running import wait_for
from tests.support.stations import NOX, OZONE

DOCS = Path(__file__).parents[2] / "docs"
_CODES = """
[reports]
formats = ["json"]

[exports.aqs]
site = "06-059-0007"
channels = { no = { method = "074" }, nox = { method = "074" }, no2 = { method = "074" }, o3 = { method = "047" } }
"""
STATION = NOX + OZONE + _CODES

_BLOCK = re.compile(r"^( *)```([^\n]*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r"(?:echo '(?P<typed>.*)' \| )?aqdaq (?P<arguments>.*)")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"


class Step(NamedTuple):
    """The `aqdaq` lines of one block, and the lines that the page says they print."""

    commands: list[str]
    shown: list[str]
    is_background: bool


def with_january(bench, body=STATION):
    """Store four hours of 12 January 2026, and a check of each channel."""
    bench.configure(body)
    for name, value in (("no", 20), ("nox", 45), ("o3", 30)):
        bench.measure(name, "2026-01-12", [value] * 240)
        bench.check(name, bench.at("2026-01-12") + 5 * HOUR, 1, 404)
    bench.close()


def read_steps(text):
    """Return a step for each block that has commands to run."""
    blocks = [(mark, textwrap.dedent(body).replace("\\\n", "").splitlines()) for _, mark, body in _BLOCK.findall(text)]
    steps = []
    for (mark, lines), (next_mark, next_lines) in pairwise([*blocks, ("", [])]):
        if mark == "console":
            commands = [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
            shown = [line for line in lines if not line.startswith("$ ")]
        elif mark in ("sh", "sh background"):
            commands = lines
            shown = next_lines if next_mark == "text" else []
        else:
            continue
        commands = [command for command in commands if _COMMAND.fullmatch(command)]
        if commands:
            steps.append(Step(commands, shown, is_background=mark == "sh background"))
    return steps


def missing_lines(shown, output):
    """Return those of the lines `shown` that are not in `output`."""
    printed = "\n".join(" ".join(line.split()) for line in output.splitlines())
    return [line for line in shown if not re.search(_pattern(line), printed)]


def _pattern(line):
    pieces = re.split(r" ?\.\.\. ?", " ".join(line.split()))
    return ".*".join(_NUMBER.join(re.escape(text) for text in re.split(_NUMBER, piece)) for piece in pieces)


class PageRunner:
    """The `run_page` fixture. Commands run in the test's own folder."""

    def __init__(self, aqdaq, monkeypatch, folder):
        self._aqdaq = aqdaq
        self._monkeypatch = monkeypatch
        self._folder = folder
        self._processes = []

    def __call__(self, page, before=lambda words: None, leave_out=(), replace=None):
        """Run a page, and fail at the first command that does not do as it says.

        Args:
            page: Its path in docs/.
            before: Called with each command's arguments, to do what the reader does between commands. It may return
                what the reader types into that command.
            leave_out: Commands that are not run, such as "hub run".
            replace: Text to replace in the whole page, such as a port number.
        """
        text = (DOCS / page).read_text()
        for old, new in (replace or {}).items():
            text = text.replace(old, new)
        steps = read_steps(text)
        assert steps, f"{page} shows no commands"
        for step in steps:
            commands = [command for command in step.commands if " ".join(_arguments(command)) not in leave_out]
            if step.is_background:
                self._start(commands, step.shown, before)
            elif commands:
                output = "".join(self._run(command, before) for command in commands)
                missing = missing_lines(step.shown, output)
                assert not missing, f"{page} shows {missing}, but {commands} printed:\n{output}"

    def background_output(self):
        """Return what the background commands have printed so far."""
        return (self._folder / "background.log").read_text()

    def close(self):
        for process in reversed(self._processes):
            process.terminate()
            process.wait(90)

    def _run(self, command, before):
        words = _arguments(command)
        typed = before(words) or _COMMAND.fullmatch(command)["typed"] or ""
        self._monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(f"{typed}\n".encode())))
        done = self._aqdaq(*words)
        stated = re.search(r"# exits with (\d)", command)
        status = int(stated[1]) if stated else 0
        assert done.status == status, f"`{command}` exited with {done.status}:\n{done.out}{done.err}"
        return done.out + done.err

    def _start(self, commands, shown, before):
        for command in commands:
            words = _arguments(command)
            before(words)
            with (self._folder / "background.log").open("a") as log:
                process = ForkedProcess(words, stdout=log, stderr=log)
            self._processes.append(process)

        def has_printed_it():
            output = self.background_output()
            assert all(process.poll() is None for process in self._processes), output
            return not missing_lines(shown, output)

        if commands:
            wait_for(has_printed_it, f"{commands} to print {shown}")


def _arguments(command):
    return shlex.split(_COMMAND.fullmatch(command)["arguments"].partition(" > ")[0], comments=True)
