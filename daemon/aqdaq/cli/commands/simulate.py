"""`aqdaq simulate`: analyzers to try a station on."""

import json
import re
import signal
import sys
import textwrap
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aqdaq.cli.output import note, print_table
from aqdaq.cli.station_options import ConfigOption
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.timebase import parse_duration

if TYPE_CHECKING:
    from aqdaq_simulators import Simulation

app = typer.Typer()

_NAME = "analyzer"
_SPAN_PPB = 400
_CO_SPAN_PPM = 10


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


@app.command()
def simulate(
    config: ConfigOption = None,
    model: Annotated[str | None, _option("--model", "MODEL", "Run one analyzer of this model instead.")] = None,
    replay: Annotated[
        Path | None, _option("--replay", "FILE", "Play back a file from `aqdaq probe --record` instead.")
    ] = None,
    driver: Annotated[str | None, _option("--driver", "DRIVER", "Its protocol. Default: its usual one.")] = None,
    port: Annotated[
        str | None, _option("--port", "PORT", "Its port: tcp://127.0.0.1:N, or a path for a serial port.")
    ] = None,
    seed: Annotated[int, _option("--seed", "N", "The same seed gives the same air.")] = 0,
    offset: Annotated[float, _option("--offset", "PPB", "The reading on zero gas. For CO, give ppm.")] = 0.0,
    gain: Annotated[float, _option("--gain", "FACTOR", "The span error: 1.05 reads 5 % high.")] = 1.0,
    zero_drift: Annotated[float, _option("--zero-drift", "PPB", "The change of the offset per day.")] = 0.0,
    span_drift: Annotated[float, _option("--span-drift", "FACTOR", "The change of the gain per day.")] = 0.0,
    noise: Annotated[
        float | None, _option("--noise", "PPB", "The standard deviation of a reading. Default: 0.2, CO 0.01.")
    ] = None,
    lag: Annotated[
        str | None, _option("--lag", "DURATION", "The time constant. Default: 10s, or less to suit the checks.")
    ] = None,
    fault: Annotated[
        list[str] | None, _option("--fault", "SWITCH", 'Start with a fault, such as "nox late 0.1". May be repeated.')
    ] = None,
    use_broker: Annotated[
        bool, typer.Option("--use-broker", help="Publish to the MQTT broker that is running, and start none.")
    ] = False,
    inbox: Annotated[
        str | None, _option("--inbox", "URL", "Print the notifications sent to this URL: json://127.0.0.1:N.")
    ] = None,
    duration: Annotated[
        str | None, _option("--duration", "SECONDS", "Stop after this long. Default: run until Ctrl-C.")
    ] = None,
    switches: Annotated[bool, typer.Option("--switches", help="Explain each switch, and run nothing.")] = False,
) -> None:
    """Run simulated analyzers, to try a station file without hardware.

    It simulates the instruments of the station file, or one analyzer with --model. While it runs, type a line such as
    `nox silent on` to switch a fault on or off. Type `help` for the list.
    """
    import asyncio

    from aqdaq.config.paths import find_station_file, read_toml
    from aqdaq_simulators import Behaviour, SimulatorError, serve_station
    from aqdaq_simulators.fault_commands import switches_help

    if switches:
        print(switches_help(), end="")
        return
    if replay:
        analyzer_options = (seed, offset, gain != 1, zero_drift, span_drift, noise is not None, lag, fault, use_broker)
        if config or model or driver or inbox or any(analyzer_options):
            raise InputError("--replay sends only what was recorded. Give no other option but --port and --duration.")
        asyncio.run(_replay(replay, port, _duration_ms("--duration", duration)))
        return
    if model and config:
        raise InputError("--model and -c each say what to simulate. Give one of them.")
    if not model and (driver or port):
        raise InputError("--driver and --port describe one analyzer. Add --model, or put them in the station file.")
    duration_ms = _duration_ms("--duration", duration)
    lag_ms = _duration_ms("--lag", lag)
    if model:
        file = None
        station = _station_with_one_analyzer(model, driver, port)
    else:
        file = find_station_file(config)
        station = read_toml(file)
    if not station.get("instruments"):
        raise InputError(f"{file}: has no instruments to simulate. Add an [instruments.NAME] table, or use --model.")
    try:
        behaviour = Behaviour(lag_ms, noise, offset, gain, zero_drift, span_drift)
    except SimulatorError as error:
        name, _, cause = str(error).partition(" ")
        raise InputError(f"--{name.replace('_', '-')} {cause}") from None

    async def serve() -> None:
        base = file.absolute().parent if file else Path.cwd()
        announce = _print_ports if file else _print_station_tables
        server = serve_station(station, base=base, seed=seed, behaviour=behaviour, use_broker=use_broker)
        async with _printing_notifications(inbox), server as simulation:
            await _take_commands(simulation, announce, fault or [], duration_ms)

    try:
        asyncio.run(serve())
    except SimulatorError as error:
        if file:
            raise InputError(f"{file}: {error}") from None
        # There is no station file, so name the option and not the key.
        raise InputError(str(error).replace(f"instruments.{_NAME}.", "--", 1)) from None


@asynccontextmanager
async def _printing_notifications(url: str | None) -> AsyncIterator[None]:
    """Serve an inbox at `url`, if there is one."""
    from aqdaq_simulators import SimulatorError
    from aqdaq_simulators.transport.inbox import serve_inbox

    def show(title: str, text: str) -> None:
        note(f"Notification: {title}\n{textwrap.indent(text, '  ')}")

    async with AsyncExitStack() as stack:
        if url is not None:
            try:
                served = await stack.enter_async_context(serve_inbox(url, show))
            except SimulatorError as error:
                raise InputError(f"--inbox: {error}") from None
            note(f"Notifications that are sent to {served} appear here.")
        yield


async def _replay(file: Path, port: str | None, duration_ms: int | None) -> None:
    """Serve a recording until a signal or the time is up."""
    import asyncio

    from aqdaq_simulators import SimulatorError
    from aqdaq_simulators.recording import read_recording, serve_recording

    try:
        recording = read_recording(file)
    except SimulatorError as error:
        raise InputError(f"{file}: {error}") from None
    stop = asyncio.Event()
    _stop_on_signal_or_after(duration_ms, stop.set)
    async with AsyncExitStack() as stack:
        try:
            table = await stack.enter_async_context(serve_recording(recording, port))
        except SimulatorError as error:
            raise InputError(f"--port: {error}") from None
        _print_instrument_table(table)
        sys.stdout.flush()
        note(f"Playing {file} back on {table['port']}. The table above belongs in a station file. Ctrl-C stops.")
        await stop.wait()


def _stop_on_signal_or_after(duration_ms: int | None, stop: Callable[[], None]) -> None:
    import asyncio

    loop = asyncio.get_running_loop()
    stop_signals = [signal.SIGINT, signal.SIGTERM]
    # Under nohup, SIGHUP stays ignored.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        stop_signals.append(signal.SIGHUP)
    for stop_signal in stop_signals:
        loop.add_signal_handler(stop_signal, stop)
    if duration_ms is not None:
        loop.call_later(duration_ms / 1000, stop)


def _print_instrument_table(table: dict[str, Any]) -> None:
    print(f"[instruments.{_NAME}]")
    for key, value in table.items():
        print(f"{_toml_key(key)} = {_toml_value(value)}")


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(_toml_value(entry) for entry in value) + "]"
    is_printable = isinstance(value, str) and value.isprintable()
    return json.dumps(value, ensure_ascii=not is_printable)


def _duration_ms(option: str, text: str | None) -> int | None:
    """Parse the duration given with `option`. A bare number is seconds."""
    if text is None:
        return None
    with_unit = f"{text}s" if text[-1:].isdigit() else text
    try:
        return parse_duration(with_unit)
    except InputError:
        raise InputError(f"{option}: {text!r:.60} is not a duration. Write it as 20, 500ms or 5m.") from None


def _station_with_one_analyzer(model: str, driver: str | None, port: str | None) -> dict[str, Any]:
    from aqdaq_simulators import MODELS

    drivers = [name for name, models in MODELS.items() if model in models]
    if not drivers:
        raise UnknownNameError("simulated model", model, {name for models in MODELS.values() for name in models})
    if driver and driver not in drivers:
        raise InputError(f"--driver: a {model} does not speak {driver!r:.60}. Choose from: {', '.join(drivers)}.")
    driver = driver or drivers[0]
    if not port:
        port = "tcp://127.0.0.1:0" if driver == "modbus" else "pty"
    return {"instruments": {_NAME: {"driver": driver, "model": model, "port": port}}}


def _print_ports(simulation: "Simulation") -> None:
    rows = [
        (name, table["driver"], table.get("model"), " ".join(simulation[name].gases) or None, table["port"])
        for name, table in simulation.station["instruments"].items()
    ]
    print_table(["instrument", "driver", "model", "gases", "port"], rows)


def _print_station_tables(simulation: "Simulation") -> None:
    """Print the simulated analyzer and its channels as TOML, ready to paste into a station file."""
    analyzer = simulation[_NAME]
    _print_instrument_table(simulation.station["instruments"][_NAME])
    for gas in analyzer.gases:
        is_derived = gas == "no2" and "nox" in analyzer.gases
        formula = gas.upper().replace("X", "x")
        print(f"\n[channels.{gas}]")
        if not is_derived:
            print(f'instrument = "{_NAME}"')
        print(f'gas = "{formula}"')
        print(f'unit = "{analyzer.unit}"')
        if is_derived:
            print('derive = { no = "no", nox = "nox" }')
        else:
            span = _CO_SPAN_PPM if gas == "co" else _SPAN_PPB
            print(f"span = {{ value = {span} }}")
    note(f"Serving on {simulation.ports[_NAME]}. The tables above belong in a station file.")


async def _take_commands(
    simulation: "Simulation", announce: Callable[["Simulation"], None], faults: list[str], duration_ms: int | None
) -> None:
    """Set the starting `faults`, call `announce`, and obey standard input until a signal or the time is up."""
    import asyncio

    from aqdaq.cli.stdin_lines import StdinLines
    from aqdaq_simulators import SimulatorError, switch
    from aqdaq_simulators.fault_commands import switches_help

    # None in the queue means stop.
    commands: asyncio.Queue[str | None] = asyncio.Queue()
    _stop_on_signal_or_after(duration_ms, lambda: commands.put_nowait(None))
    for fault in faults:
        try:
            await switch(simulation, fault)
        except SimulatorError as error:
            raise InputError(f"--fault: {error}") from None
    announce(simulation)
    sys.stdout.flush()
    example = f"{next(iter(simulation.analyzers))} silent on"
    note(f"Ctrl-C stops. A line such as `{example}` switches a fault, and `help` lists the switches.")
    StdinLines(commands.put_nowait).start()
    while command := await commands.get():
        if command == "help":
            print(switches_help(), end="", file=sys.stderr, flush=True)
            continue
        try:
            note(await switch(simulation, command))
        except SimulatorError as error:
            note(f"aqdaq: {error}")
