"""The demo of a network: a real hub, and real stations on simulated analyzers, each with its own problem."""

import asyncio
import logging
import shlex
import signal
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from string import Template

from aqdaq.atomic_files import whole_file
from aqdaq.cli.demo.folder import BEHAVIOUR, DemoStation, choose_port, template_text
from aqdaq.cli.demo.history import Outage, Story, StuckValve, fill_past, past_range
from aqdaq.cli.demo.visits import Routine, adjust_as_last_left
from aqdaq.cli.output import note
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.config.hub import Hub, read_hub
from aqdaq.config.paths import read_text, read_toml
from aqdaq.errors import AqdaqError, InputError
from aqdaq.hub import monthly_table, server, tokens
from aqdaq.processing.settings_history import open_store
from aqdaq.processing.writing.ingest import ingest_files
from aqdaq.reports.publish import publish
from aqdaq.service import station_process, systemd
from aqdaq.service.daemon import Daemon
from aqdaq.store.db.reader import station_names
from aqdaq.store.hub.database import HubDatabase, read_hub_database
from aqdaq.store.locks import FileLock
from aqdaq.store.spool.writer import spool_files
from aqdaq.timebase import DAY, HOUR, Month, to_datetime
from aqdaq_simulators import Behaviour, Simulation, SimulatorError, serve_station, station_analyzers

_HEADING = "# Written by `aqdaq demo --network`, which writes it again at each start.\n"
_HUB = '\n[hub]\nname = "Demo network"\n\n[web]\nlisten = "127.0.0.1:{port}"\n\n[alarms]\nsilent_after = "30s"\n'
_NOX_CODES = "".join(f'channels.{name}.method = "074"\n' for name in ("no", "nox", "no2"))


@dataclass(frozen=True)
class _Scenario:
    """One station of the demo, and what goes wrong there."""

    name: str
    story: str
    seed: int
    ozone: Behaviour = BEHAVIOUR["ozone"]
    has_nox: bool = False
    outage_days: int = 0
    has_failed_check: bool = False
    ozone_fails: bool = False
    goes_offline: bool = False
    visit_days: tuple[int, ...] = (16,)

    @property
    def behaviour(self) -> dict[str, Behaviour]:
        behaviour = {"ozone": self.ozone}
        if self.has_nox:
            behaviour["nox"] = BEHAVIOUR["nox"]
        return behaviour

    @property
    def routines(self) -> dict[str, Routine]:
        return dict.fromkeys(self.behaviour, Routine(self.visit_days))


@dataclass(frozen=True)
class _RunningStation:
    scenario: _Scenario
    simulation: Simulation
    daemon: Daemon
    #: Closing this stops the daemon and the simulators.
    resources: AsyncExitStack


_DRIFTING = replace(BEHAVIOUR["ozone"], span_drift=-0.0013)
_SCENARIOS = (
    _Scenario("market-square", "is well", 1, has_nox=True),
    _Scenario("ring-road", "lost its NOx analyzer for nine days last month", 2, has_nox=True, outage_days=9),
    _Scenario(
        "harbour",
        "has a drifting analyzer, no visits, and a failed check to review",
        3,
        _DRIFTING,
        has_failed_check=True,
        visit_days=(),
    ),
    _Scenario("school", "loses its ozone analyzer once the table is shown", 4, ozone_fails=True),
    _Scenario("forest", "goes offline once the table is shown", 5, goes_offline=True),
)


def run_network(folder: Path, port: int | None, duration_s: float | None) -> None:
    """Run the demo network in `folder`, with its hub on `port`.

    It stops on a signal, or `duration_s` after the monthly table is shown.
    """
    systemd.log_to_stderr(logging.ERROR)
    path = folder / "hub.toml"
    if path.exists():
        holds_real_hub = not read_text(path).startswith(_HEADING)
    else:
        holds_real_hub = any((folder / name).exists() for name in ("hub.db", "stations"))
    if holds_real_hub:
        raise InputError(f"--dir: {folder} holds a hub that is no demo, and is left as it is. Name another folder.")
    with FileLock(folder / "network.lock") as lock:
        if not lock.try_acquire():
            raise InputError(f"a demo is already running in {folder}. Stop it, or name another folder with --dir.")
        _write(path, _HEADING + _HUB.format(port=choose_port(port)))
        hub = read_hub(path)
        now = Clock().now()
        note(f"Making a hub and {len(_SCENARIOS)} simulated stations in {folder}, with their data since last month:")
        stations = {scenario: _prepare(scenario, hub, now) for scenario in _SCENARIOS}
        try:
            asyncio.run(_run(hub, stations, duration_s))
        except SimulatorError as error:
            raise AqdaqError(f"the simulators did not start: {error}") from None
    note("The demo has stopped. Run it again to carry on from here.")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _prepare(scenario: _Scenario, hub: Hub, now: int) -> DemoStation:
    """Register a station with the hub, write its files, and simulate its history."""
    note(f"  {scenario.name} {scenario.story}")
    folder = hub.folder / "stations" / scenario.name
    with closing(HubDatabase(hub.database())) as database, database.writing() as connection:
        if scenario.name in station_names(connection):
            token = tokens.rotate(connection, scenario.name)
        else:
            token = tokens.add_station(connection, scenario.name, now)
    _write(folder / "token", f"{token}\n")
    text = template_text("member.toml")
    if not scenario.has_nox:
        text = text.partition("\n[instruments.nox]")[0]
    template = Template(text)
    text = template.substitute(
        name=scenario.name,
        hub_port=hub.file.web.address[1],
        number=scenario.seed,
        nox_codes=_NOX_CODES if scenario.has_nox else "",
        cylinder=f"D-{1040 + scenario.seed}",
        cylinder_last_day=to_datetime(now + 45 * scenario.seed * DAY, HOUR).date(),
    )
    _write(folder / "station.toml", text)
    station = load_station(folder / "station.toml")
    with closing(open_store(station, now)) as store:
        ingest_files(store, spool_files(station.state.spool), now)
        with store.reader() as reader:
            epoch, start = past_range(reader, now, months=1)
        if start == epoch:
            # So that a check precedes the month.
            start -= 2 * DAY
            epoch = start
        analyzers = station_analyzers(
            read_toml(station.path), seed=scenario.seed, epoch=epoch, behaviour=scenario.behaviour
        )
        outage = Outage("nox", epoch + 6 * DAY, epoch + (6 + scenario.outage_days) * DAY)
        story = Story(scenario.routines, outage if scenario.outage_days else None)
        if scenario.has_failed_check:
            story = replace(story, stuck_valve=StuckValve("ozone", epoch + 11 * DAY))
        fill_past(store, station, analyzers, story, start, now)
        publish(store, station, now)
    return DemoStation(station, epoch)


async def _run(hub: Hub, stations: dict[_Scenario, DemoStation], duration_s: float | None) -> None:
    tour = asyncio.create_task(_tour(hub, stations, duration_s))

    def stop() -> None:
        # A second signal must not interrupt the shutdown.
        if not tour.cancelling():
            tour.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    with suppress(asyncio.CancelledError):
        await tour


async def _tour(hub: Hub, stations: dict[_Scenario, DemoStation], duration_s: float | None) -> None:
    address = f"http://{hub.file.web.listen}/"
    async with server.serving(hub), AsyncExitStack() as stack:
        print(f"\nThe hub is at {address}. The stations are sending it their past...\n", flush=True)
        running = [await _start_station(scenario, demo, stack) for scenario, demo in stations.items()]
        table = await _wait_for_table(hub, running)
        print(table, _next_steps(hub, address), sep="\n", flush=True)
        for station in running:
            station.simulation["ozone"].faults.silent = station.scenario.ozone_fails
            if station.scenario.goes_offline:
                await station.resources.aclose()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.Event().wait(), duration_s)


async def _start_station(scenario: _Scenario, demo: DemoStation, stack: AsyncExitStack) -> _RunningStation:
    """Start a station's simulators and daemon. Closing `stack` stops them, if nothing has before."""
    station = demo.station
    resources = await stack.enter_async_context(AsyncExitStack())
    analyzers = serve_station(
        read_toml(station.path), base=station.folder, seed=scenario.seed, epoch=demo.epoch, behaviour=scenario.behaviour
    )
    simulation = await resources.enter_async_context(analyzers)
    adjust_as_last_left(simulation.analyzers, scenario.routines, Clock().now(), station.utc_offset)
    daemon = await resources.enter_async_context(station_process.serving(station))
    return _RunningStation(scenario, simulation, daemon, resources)


async def _wait_for_table(hub: Hub, running: list[_RunningStation]) -> str:
    """Return last month's table as text, once every station has sent its report."""
    while True:
        if table := await asyncio.to_thread(_table_if_complete, hub):
            return table
        for station in running:
            if failure := station.daemon.jobs.failures.get("uplink"):
                raise AqdaqError(f"a station could not send: {failure}")
        await asyncio.sleep(0.5)


def _table_if_complete(hub: Hub) -> str | None:
    with read_hub_database(hub.database()) as connection:
        rows = monthly_table.stored_rows(connection, Month.of(Clock().now(), HOUR).plus(-1))
    reported = {row["station"] for row in rows if row["made_by"]}
    expected = {scenario.name for scenario in _SCENARIOS}
    if reported < expected:
        return None
    return monthly_table.render_table(monthly_table.worst_first(rows, hub.file.alarms.capture), "text").decode()


def _next_steps(hub: Hub, address: str) -> str:
    steps = {
        "hub stations": "who is well, and who is not?",
        "hub review": "what must a person decide?",
        "hub sign-off --level verified": "sign off the clean months",
        "hub pdfs -o reports.zip": "every station's report",
        "hub planning": "where is a visit due?",
        "hub report -o network.xlsx": "the table above, for a spreadsheet",
        "hub report --station harbour": "one station's month in full",
    }
    lines = [
        f"Next, open {address} or try these in another terminal. Ctrl-C stops the demo.\n",
        f"  export AQDAQ_HUB_CONFIG={shlex.quote(str(hub.path))}",
        *(f"  aqdaq {command:30} # {purpose}" for command, purpose in steps.items()),
    ]
    return "\n".join(lines) + "\n"
