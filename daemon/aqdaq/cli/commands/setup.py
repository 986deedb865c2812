"""`init` and `validate`."""

import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.atomic_files import whole_file
from aqdaq.cli.output import note, print_table
from aqdaq.cli.station_options import ConfigOption
from aqdaq.config.paths import find_station_file
from aqdaq.errors import AqdaqError, InputError
from aqdaq.timebase import format_duration, format_offset

if TYPE_CHECKING:
    from aqdaq.config.station import Station

app = typer.Typer()

_EXAMPLE_HINT = (
    "For a whole uncertainty budget, see the worked example (config/en14211.toml in the source):"
    " `aqdaq init --example example.toml`."
)

_TRIAL_INBOX = "json://127.0.0.1:8025"
#: What `init --trial` puts in place of the template's values.
_TRIAL_VALUES = {
    "notify": f'["{_TRIAL_INBOX}"]',
    "poll": '"1s"',
    "settle": '"5s"',
    "average": '"5s"',
    "recover": '"5s"',
}


@app.command()
def init(
    file: Annotated[Path | None, typer.Argument(help="Where to write it. Default: ./station.toml.")] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", hidden=True)] = None,
    example: Annotated[
        bool, typer.Option("--example", help="Write EN 14211's worked example, with a whole uncertainty budget.")
    ] = False,
    trial: Annotated[
        bool, typer.Option("--trial", help="Set it up for `aqdaq simulate`: quick checks, the console and an inbox.")
    ] = False,
) -> None:
    """Write a commented station file to start from."""
    from importlib.resources import files

    if example and trial:
        raise InputError("--example and --trial each say which file to write. Give one of them.")
    path = file or config or Path("station.toml")
    if path.exists():
        raise InputError(f"{path}: exists already, and is left as it is. Name another file, or remove this one.")
    source = "en14211.toml" if example else "template.toml"
    text = files("aqdaq.config").joinpath(source).read_text(encoding="utf-8")
    with whole_file(path) as scratch:
        scratch.write_text(_set_up_for_trial(text) if trial else text, encoding="utf-8")
    if trial:
        print(f"Wrote {path}. Start its analyzer with `aqdaq simulate -c {path} --inbox {_TRIAL_INBOX}`.")
        print("Before it logs a real one, change `id`, `utc_offset`, `port`, the gases, and each line marked TRIAL.")
        return
    print(f"Wrote {path}. Edit it, then run `aqdaq validate -c {path}`.")
    if not example:
        print(_EXAMPLE_HINT)


def _set_up_for_trial(template: str) -> str:
    """Switch on the console and the notifications, and put in the trial's values with the real ones beside them."""
    text = re.sub(r"(?m)^# (?=\[web\]|listen = |\[alarms\]|notify = )", "", template)
    for key, value in _TRIAL_VALUES.items():
        line = f"{key} = {value}"
        text = re.sub(rf"(?m)^{key} = (\S+).*", rf"{line:29} # TRIAL: for a real station, \1", text)
    return text


@app.command()
def validate(config: ConfigOption = None) -> None:
    """Check a station file for mistakes, and summarize it."""
    from aqdaq.config.station import read_station

    # The file itself, and never the last good settings.
    station = read_station(find_station_file(config))
    _note_missing_ports_and_secrets(station)
    equipped = _compare_with_database(station)
    print(f"{station.path} is valid: station {station.id}, at UTC{format_offset(station.utc_offset)}.")
    if station.instruments:
        print()
        print_table(["instrument", "driver", "model", "poll", "checks"], _instrument_rows(equipped))
    if station.channels:
        print()
        print_table(["channel", "gas", "unit", "from", "correction", "span gas"], _channel_rows(equipped))
    _print_missing_terms(station)


def _print_missing_terms(station: "Station") -> None:
    """Name the kinds of term that each channel's budget lacks. Channels that lack the same ones share a line."""
    from aqdaq.config.budget_coverage import kinds_missing_from_settings

    channels_by_kinds: dict[str, list[str]] = {}
    for name in station.channels:
        if missing := kinds_missing_from_settings(name, station.settings):
            channels_by_kinds.setdefault(", ".join(missing), []).append(name)
    if not channels_by_kinds:
        return
    print("\nThese kinds of `budget` term are missing, so reports will give too small an uncertainty:")
    for kinds, names in channels_by_kinds.items():
        line = f"{', '.join(names)}: {kinds}"
        print(textwrap.fill(line, 116, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))
    print(_EXAMPLE_HINT)


def _note_missing_ports_and_secrets(station: "Station") -> None:
    """Print a note for each. They are no errors: the daemon may find them later, or under its own account."""
    from aqdaq_drivers import SettingsError

    for name, instrument in station.instruments.items():
        port = instrument.connection.port
        if "://" not in port and not Path(port).exists():
            note(f"instruments.{name}.port: {port} does not exist now. The daemon keeps trying until it does.")
        try:
            instrument.connection.check_secrets()
        except SettingsError as error:
            key = ".".join(str(part) for part in error.key)
            note(f"instruments.{name}.{key}: {error.message}")


def _compare_with_database(station: "Station") -> "Station":
    """Compare the file with the stored data. A database that is unavailable only gets a note.

    Returns:
        The station, in which a channel with no `span` has that of its connected cylinder.

    Raises:
        InputError: The file contradicts the stored data.
    """
    from aqdaq.processing.compatibility import require_compatible
    from aqdaq.processing.equipment.current import read_current_equipment
    from aqdaq.store.snapshot import read_station_data

    try:
        station.database()
    except InputError as error:
        note(str(error))
        return station
    try:
        with read_station_data(station) as reader:
            require_compatible(reader, station)
            return read_current_equipment(reader).applied_to(station)
    except InputError:
        raise
    except AqdaqError as error:
        note(f"The file was not compared with the stored data: {error}")
        return station


def _instrument_rows(station: "Station") -> list[list[object]]:
    rows: list[list[object]] = []
    for name, instrument in station.instruments.items():
        connection = instrument.connection
        poll = format_duration(instrument.poll)
        rows.append([name, connection.driver, connection.model, poll, _describe_checks(station, name)])
    return rows


def _describe_checks(station: "Station", name: str) -> str | None:
    """Say when an instrument is checked. Return None if it cannot be."""
    instrument = station.instruments[name]
    checks = instrument.checks
    has_span_gas = any(station.channels[channel].span for channel in station.channels_of(name))
    can_select_gas = checks.source or instrument.connection.gases
    if not (has_span_gas and can_select_gas):
        return None
    text = f"every {format_duration(checks.period)}" if checks.period else "on request"
    if checks.span_every:
        text += f", span every {format_duration(checks.span_every)}"
    if checks.role == "monitor":
        text += " (monitor)"
    return text


def _channel_rows(station: "Station") -> list[list[object]]:
    rows: list[list[object]] = []
    for name, channel in station.channels.items():
        if channel.derive:
            rows.append([name, channel.gas, channel.unit, f"{channel.derive.nox} − {channel.derive.no}", None, None])
        else:
            source = f"{channel.instrument}: {channel.reading or name}" if channel.instrument else "import"
            span_gas = channel.span.value if channel.span else None
            rows.append([name, channel.gas, channel.unit, source, channel.correction, span_gas])
    return rows
