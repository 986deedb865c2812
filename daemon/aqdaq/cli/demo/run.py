"""The demo as its user sees it: last month's summary, live readings, a check, and what to try next."""

import asyncio
import logging
import shlex
import shutil
import signal
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from aqdaq.acquisition.status import describe_run
from aqdaq.cli.check_output import print_results
from aqdaq.cli.demo.folder import BEHAVIOUR, ROUTINES, SEED, DemoStation, prepare
from aqdaq.cli.demo.visits import adjust_as_last_left
from aqdaq.cli.output import note
from aqdaq.cli.station_access import user_name
from aqdaq.clock import Clock
from aqdaq.config.paths import read_toml
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, BusyError
from aqdaq.formatting import joined, month_name
from aqdaq.processing.signed_months import review_level
from aqdaq.report_types import REVIEW_LEVELS
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.reports.text.monthly import summary_text
from aqdaq.service import systemd
from aqdaq.service.daemon import Daemon
from aqdaq.service.station_process import serving
from aqdaq.store.db.reader import StationReader
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import Month
from aqdaq_simulators import SimulatorError, serve_station


def prepare_demo(folder: Path, port: int | None) -> DemoStation:
    """Make the demo station in `folder`, with its console on `port`, and print last month's summary."""
    systemd.log_to_stderr(logging.WARNING)
    note(f"Making a simulated station in {folder}, with three months of drift, checks, visits and an outage...")
    now = Clock().now()
    demo = prepare(folder, port, now)
    last_month = Month.of(now, demo.station.utc_offset).plus(-1)
    with read_station_data(demo.station) as reader:
        _say(f"\n{summary_text(monthly_reports(reader, last_month, now)).rstrip()}\n")
        _say(f"{_review_levels(reader, last_month)}\n")
    return demo


def _review_levels(reader: StationReader, last_month: Month) -> str:
    """Say how far each of the last three months has been reviewed, by its least reviewed channel."""
    levels = []
    for month in last_month.plus(-2).through(last_month):
        level = min((review_level(reader, name, month) for name in reader.names()), key=REVIEW_LEVELS.index)
        levels.append(f"{month_name(month)} is {level}")
    return f"{joined(levels)}."


def run_demo(demo: DemoStation, duration_s: float | None) -> None:
    """Run the demo station's simulators and daemon, for `duration_s` or until a signal."""
    try:
        asyncio.run(_run(demo, duration_s))
    except SimulatorError as error:
        raise AqdaqError(f"the simulators did not start: {error}") from None
    note("The demo has stopped. Run it again to carry on from here.")


async def _run(demo: DemoStation, duration_s: float | None) -> None:
    station = demo.station
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    analyzers = serve_station(
        read_toml(station.path), base=station.folder, seed=SEED, epoch=demo.epoch, behaviour=BEHAVIOUR
    )
    async with AsyncExitStack() as stack:
        simulation = await stack.enter_async_context(analyzers)
        adjust_as_last_left(simulation.analyzers, ROUTINES, Clock().now(), station.utc_offset)
        daemon = await stack.enter_async_context(serving(station))
        tour = asyncio.create_task(_tour(daemon))
        tour.add_done_callback(lambda _: stop.set())
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), duration_s)
        tour.cancel()
        with suppress(asyncio.CancelledError):
            await tour


async def _tour(daemon: Daemon) -> None:
    station = daemon.station
    _say(f"The daemon is running. Its console is at {_address(station)}\n")
    _say("Live readings: NO and NOx over a serial line, O3 over Modbus, CO over MQTT")
    _say(_row("", [f"{name} {channel.unit}" for name, channel in station.channels.items()]))
    for _ in range(3):
        await _show_readings(daemon, after_s=1.0)
    with suppress(BusyError):
        run = daemon.live.sequencer.start("nox", user_name())
        _say("A quick zero/span check of the NOx analyzer:")
        while run.phase != "done":
            await _show_readings(daemon, after_s=1.0)
        _say("")
        print_results(run.instrument, describe_run(run, station)["results"])
    _say(_next_steps(station))
    while True:
        await _show_readings(daemon, after_s=15.0)


async def _show_readings(daemon: Daemon, after_s: float) -> None:
    await asyncio.sleep(after_s)
    status = daemon.status()
    readings = status["channels"].values()
    values = ["-" if reading["value"] is None else f"{reading['value']:.2f}" for reading in readings]
    flags = sorted({flag for reading in readings for flag in reading["flags"]})
    time_of_day = status["time"][11:19]
    _say(f"{_row(time_of_day, values)}  {' '.join(flags)}".rstrip())


def _row(time_of_day: str, cells: list[str]) -> str:
    return " ".join([time_of_day.ljust(8), *(cell.rjust(11) for cell in cells)])


def _next_steps(station: Station) -> str:
    program = Path(sys.executable).with_name("aqdaq")
    last_month = Month.of(Clock().now(), station.utc_offset).plus(-1)
    steps = {
        "status": "is all well?",
        "check ozone": "run a check yourself",
        "report": "last month in full",
        "report --format pdf -o report.pdf": "the same, to sign",
        f"review --month {last_month}": "what is left to decide before sign-off",
        f"explain no2 --time {last_month}-20T08:00": "from one hour back to its cylinder",
        "analyzer list": "which unit was in place when",
        "export hour --channel no2 -o no2.csv": "corrected hours",
    }
    lines = [f"\nNext, open {_address(station)} or try these in another terminal. Ctrl-C stops the demo.\n"]
    if shutil.which("aqdaq") != str(program):
        lines.append(f'  export PATH={shlex.quote(str(program.parent))}:"$PATH"')
    lines += [
        f"  export AQDAQ_CONFIG={shlex.quote(str(station.path))}",
        *(f"  aqdaq {command:38} # {purpose}" for command, purpose in steps.items()),
        f"\nThe monthly reports appear by themselves in {station.reports_folder}.",
        "For a station of your own, start with `aqdaq init`.\n",
    ]
    return "\n".join(lines)


def _address(station: Station) -> str:
    return f"http://{read_toml(station.path)['web']['listen']}/"


def _say(text: str) -> None:
    print(text, flush=True)
