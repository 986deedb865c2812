"""Running other processes, and reading what they cost from the kernel."""

import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

BENCHMARKS = Path(__file__).resolve().parents[1]
PEERS = BENCHMARKS / "peers"
AQDAQ = Path(sys.executable).with_name("aqdaq")
#: `make bench` installs these two. They are apart because the gateway insists on an older pymodbus.
PEERS_PYTHON = BENCHMARKS.parent / ".venv-peers/bin/python"
GATEWAY = BENCHMARKS.parent / ".venv-gateway/bin/thingsboard-gateway"

Command = Sequence[str | Path]


class Options(NamedTuple):
    seconds: int
    peer_seconds: int
    hours: int
    repeats: int
    folder: Path


class Figure(NamedTuple):
    """A line of the table. One with no target has no verdict."""

    what: str
    ours: str
    peer: str = ""
    target: str = ""
    met: bool | None = None


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"The benchmark is void: {failure}")


def run(command: Command, folder: Path) -> Run:
    """A whole process: its time on the clock, its peak memory and what it printed."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _TIMER, *command], cwd=folder, capture_output=True, text=True, check=False
    )
    require(not done.returncode, f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    seconds, kibibytes = done.stderr.split()[-2:]
    return Run(float(seconds), int(kibibytes) * 1024 / 1e6, done.stdout)


# A child's peak memory starts from its parent's, so the parent must be a small process.
_TIMER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print("", time.perf_counter() - start, usage.ru_maxrss, file=sys.stderr)
sys.exit(bool(status))
"""


def race(commands: Sequence[Command], folder: Path, repeats: int, reset: Callable[[], object] = tuple) -> list[Run]:
    """The median run of each. They take turns, so that a busy spell costs all alike, after one round to warm up."""
    rounds = []
    for _ in range(repeats + 1):
        reset()
        rounds.append([run(command, folder) for command in commands])
    return [statistics.median_low(runs) for runs in zip(*rounds[1:], strict=True)]


@contextmanager
def running(command: Command, folder: Path, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A server. Unless `options` say otherwise, what it prints goes to a log, which is shown if it ends early."""
    log = folder / f"{Path(command[0]).name}.log"
    with log.open("ab") as file:
        process = subprocess.Popen(command, cwd=folder, **{"stdout": file, "stderr": file} | options)
    with process:
        try:
            yield process
        finally:
            ended_early = process.poll() is not None
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()
            require(not ended_early, f"{command[0]} ended early:\n{log.read_text()[-2000:]}")


def wait_until(condition: Callable[[], object], what: str, seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        require(time.monotonic() < deadline, f"{what} took over {seconds} s")
        time.sleep(0.05)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def cpu_seconds(pid: int) -> float:
    """Of all its threads, in user and kernel mode, and of the children that it has waited for."""
    children = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[13:15]
    # This is clock_getcpuclockid(3), which counts in nanoseconds where /proc counts in hundredths.
    return time.clock_gettime(~pid << 3 | 2) + sum(map(int, children)) / 100


def resident_megabytes(pid: int, *, peak: bool = False) -> float:
    return proc_number(f"{pid}/status", "VmHWM" if peak else "VmRSS") * 1024 / 1e6


def proc_number(file: str, key: str) -> int:
    return int(re.findall(rf"(?m)^{key}:\s*(\d+)", Path("/proc", file).read_text())[0])
