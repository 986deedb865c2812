"""The demo's folder: its station file, and the past that its analyzers have had."""

import socket
from contextlib import ExitStack, closing
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template

from aqdaq.atomic_files import whole_file
from aqdaq.cli.demo.history import Outage, Story, StuckValve, fill_past, past_range
from aqdaq.cli.demo.records import enter_equipment, sign_off_first_months
from aqdaq.cli.demo.visits import OldCylinder, Routine
from aqdaq.config import load_station
from aqdaq.config.paths import StateDir, read_text, read_toml
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.processing.equipment.analyzers import installations
from aqdaq.processing.settings_history import open_store
from aqdaq.processing.writing.ingest import ingest_files
from aqdaq.store.locks import FileLock
from aqdaq.store.spool.writer import spool_files
from aqdaq.timebase import DAY, HOUR, Month
from aqdaq_simulators import Behaviour, station_analyzers

USUAL_PORT = 8080
SEED = 7
BEHAVIOUR = {
    "nox": Behaviour(offset=0.4, gain=1.01, zero_drift=0.02, span_drift=-0.0005, zero_walk=0.03, span_walk=0.0002),
    "ozone": Behaviour(offset=-0.5, gain=0.99, zero_drift=0.012, span_drift=0.0004, zero_walk=0.03, span_walk=0.0003),
    "carbon": Behaviour(offset=0.02, zero_drift=0.002, span_drift=-0.0001, zero_walk=0.004, span_walk=0.0005),
}
ROUTINES = {
    "nox": Routine(visit_days=(16,)),
    "ozone": Routine(visit_days=(1, 11, 21)),
    "carbon": Routine(visit_days=(1,)),
}


@dataclass(frozen=True)
class DemoStation:
    """The demo's station, once its history is stored."""

    station: Station
    #: The time from which its analyzers have drifted.
    epoch: int


def template_text(name: str) -> str:
    """Return one of the demo's station files, with the budgets that several channels share filled in."""
    folder = files(__package__)
    budgets = {
        key: folder.joinpath(f"{key}.toml").read_text(encoding="utf-8").rstrip() for key in ("nox_budget", "o3_budget")
    }
    return Template(folder.joinpath(name).read_text(encoding="utf-8")).safe_substitute(budgets)


def free_ports(count: int) -> list[int]:
    """Return `count` different TCP ports of the loopback address that are free at this moment."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def choose_port(wanted: int | None) -> int:
    """Return the port `wanted`. With none, return the usual one if it is free, and otherwise any free one.

    Raises:
        InputError: The port `wanted` is taken.
    """
    try:
        with socket.create_server(("127.0.0.1", USUAL_PORT if wanted is None else wanted)) as listener:
            port: int = listener.getsockname()[1]
            return port
    except OSError as error:
        if wanted is None:
            return free_ports(1)[0]
        raise InputError(f"--port: {wanted} cannot be listened on: {error.strerror}. Give another.") from None


def prepare(folder: Path, port: int | None, now: int) -> DemoStation:
    """Write the demo's station file, and simulate its history up to `now`. An earlier demo is continued.

    Raises:
        InputError: The folder holds a real station or a running demo, or `port` is taken.
    """
    template = template_text("station.toml")
    path = folder / "station.toml"
    if path.exists():
        heading = template.partition("\n")[0]
        holds_real_station = not read_text(path).startswith(heading)
    else:
        holds_real_station = (folder / "station.db").exists()
    if holds_real_station:
        raise InputError(f"--dir: {folder} holds a station that is no demo, and is left as it is. Name another folder.")
    with FileLock(StateDir(folder).daemon_lock) as lock:
        if not lock.try_acquire():
            raise InputError(f"a demo is already running in {folder}. Stop it, or name another folder with --dir.")
        web_port = choose_port(port)
        modbus_port, mqtt_port = free_ports(2)
        text = Template(template).substitute(web_port=web_port, modbus_port=modbus_port, mqtt_port=mqtt_port)
        with whole_file(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
        station = load_station(path)
        return DemoStation(station, _catch_up(station, now))


def _catch_up(station: Station, now: int) -> int:
    """Fill the store up to `now`, and return the time from which the analyzers have drifted."""
    with closing(open_store(station, now)) as store:
        ingest_files(store, spool_files(station.state.spool), now)
        with store.reader() as reader:
            epoch, start = past_range(reader, now)
            is_new = start == epoch and not installations(reader)
        analyzers = station_analyzers(read_toml(station.path), seed=SEED, epoch=epoch, behaviour=BEHAVIOUR)
        story = _story(epoch, now, station.utc_offset)
        if is_new:
            enter_equipment(store, station, story, epoch, now)
        fill_past(store, station, analyzers, story, start, now)
        if start == epoch:
            sign_off_first_months(store, station, epoch, now)
    return epoch


def _story(epoch: int, now: int, offset: int) -> Story:
    """Last month has an outage. The third month, which at first is that one, has a new cylinder and a failed check."""
    outage_start = Month.of(now, offset).plus(-1).start(offset) + 11 * DAY + 14 * HOUR
    outage = Outage("nox", outage_start, outage_start + 68 * HOUR)
    third_visit = ROUTINES["nox"].adjustments(epoch, epoch + 100 * DAY, offset)[2]
    old_cylinder = OldCylinder("nox", "NO-3982", 412.0, until=third_visit)
    return Story(ROUTINES, outage, old_cylinder, StuckValve("carbon", third_visit + 6 * DAY))
