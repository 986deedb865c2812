"""`probe` and `models`: setting an instrument up."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.output import note, print_json, print_table, printable
from aqdaq.cli.station_options import ConfigOption, InstrumentArgument, JsonOption
from aqdaq.config import load_station
from aqdaq.errors import AqdaqError, InputError, UnknownNameError

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq_drivers import DriverSettings, Model, Sample
    from aqdaq_drivers.probe import ProbeResult

app = typer.Typer()

_DESCRIPTION_WIDTH = 83

_CONTROL_CHARACTER_NAMES = {0: "NUL", 2: "STX", 3: "ETX", 10: "LF", 13: "CR"}
_MAX_TRACED_BYTES = 2000


@app.command()
def probe(
    instrument: InstrumentArgument,
    config: ConfigOption = None,
    trace: Annotated[bool, typer.Option("--trace", help="Show the bytes sent (>) and received (<).")] = False,
    scan: Annotated[
        bool, typer.Option("--scan", help="Try the usual addresses, baud rates and framings on its port.")
    ] = False,
    record: Annotated[
        Path | None,
        typer.Option("--record", metavar="FILE", help="Save the exchange, without secrets, for `simulate --replay`."),
    ] = None,
) -> None:
    """Test the connection to an instrument by taking one reading.

    If something is wrong, it gives hints. It changes nothing in the instrument.
    """
    import asyncio

    from aqdaq_drivers import probe as probing

    station = load_station(config)
    if instrument not in station.instruments:
        raise UnknownNameError("instrument", instrument, station.instruments)
    settings = station.instruments[instrument].connection

    tracer = partial(_print_frame, as_hex=settings.driver == "modbus") if trace else None

    if scan and record:
        raise InputError("--record saves one reading, and --scan takes none. Scan first, and then record.")
    if scan:
        _scan(instrument, settings, tracer)
        return
    if record:
        result = _record(station, instrument, record, tracer)
    else:
        result = asyncio.run(probing.probe(settings, f"{station.id}/{instrument}", tracer))
    if result.sample:
        _print_sample(result.sample, settings)
        _print_status(result.sample, settings)
        numbers = {name: value.number for name, value in result.sample.values.items() if value.number is not None}
        if warning := station.double_converter_correction(instrument, numbers):
            note(f"Warning: {warning}. Set one of them to 1.")
    else:
        note(f"aqdaq: {instrument}: {result.failure}")
    for hint in result.hints:
        note(f"Hint: {hint}")
    if not result.sample or not _is_complete(result.sample, settings):
        raise typer.Exit(1)


@app.command()
def models(
    name: Annotated[
        str | None,
        typer.Argument(metavar="MODEL", help="Describe this one: what it detects, its limits, and what to check."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the supported analyzer and calibrator models, or describe one."""
    from aqdaq_drivers import known_models

    chosen = known_models()
    if name is not None:
        names = list(dict.fromkeys(model.name for model in chosen))
        if name not in names:
            raise UnknownNameError("model", name, names)
        chosen = [model for model in chosen if model.name == name]
    if as_json:
        print_json([asdict(model) for model in chosen])
        return
    if name is None:
        _list_models(chosen)
        note("`aqdaq models MODEL` says what one can detect, and what to check.")
    else:
        for model in chosen:
            _describe_model(model)
    note("None of these has been tried on hardware. Compare `aqdaq probe` with the front panel.")


def _list_models(chosen: "list[Model]") -> None:
    rows = []
    for model in chosen:
        readings = " ".join(model.readings) or None
        gases = " ".join(model.gases) or None
        rows.append([model.name, model.driver, readings, len(model.diagnostics), gases, model.keeps_log, model.facts])
    print_table(["model", "driver", "readings", "diagnostics", "control", "backfill", "facts from"], rows)


def _describe_model(model: "Model") -> None:
    import textwrap

    lines_by_label = {
        "Facts from": [model.facts],
        "Readings": [", ".join(model.readings)],
        "Diagnostics": [", ".join(name for name in model.diagnostics if name not in model.coefficients)],
        "Coefficients": [", ".join(model.coefficients)],
        "Selects": [", ".join(model.gases)],
        "Detects": [", ".join(model.detects)],
        "Cannot detect": [", ".join(model.cannot_detect)],
        "Limits": list(model.limits),
        "Check this": [f"- {text}" for text in model.notes],
    }
    print(f'{model.title}, with driver = "{model.driver}"')
    for label, texts in lines_by_label.items():
        lines = [line for text in texts for line in textwrap.wrap(text, _DESCRIPTION_WIDTH, break_on_hyphens=False)]
        for number, line in enumerate(lines):
            shown_label = f"{label}:" if number == 0 else ""
            print(f"  {shown_label:<15}{line}")
    print()


def _scan(instrument: str, settings: "DriverSettings", trace: Callable[[str, bytes], None] | None) -> None:
    import asyncio

    from aqdaq_drivers import DriverError
    from aqdaq_drivers.probe import scan
    from aqdaq_drivers.settings import LineSettings

    if not isinstance(settings, LineSettings):
        raise InputError(f"{instrument} has no address or baud rate to search for. Leave out --scan.")
    try:
        answers = asyncio.run(scan(settings, note, trace))
    except DriverError as error:
        raise AqdaqError(f"{instrument}: {error}") from None
    if not answers:
        raise AqdaqError(
            f"{instrument}: nothing answered on {settings.endpoint}. Check the cable, the `address`, "
            f"and that the instrument is set to speak {settings.driver}."
        )
    print_table(["baud", "address", "framing"], [[answer.baud, answer.address, answer.framing] for answer in answers])


def _record(
    station: "Station", instrument: str, file: Path, trace: Callable[[str, bytes], None] | None
) -> "ProbeResult":
    """Probe the instrument, and save the exchange in `file`."""
    import asyncio
    import json

    from aqdaq.atomic_files import whole_file
    from aqdaq.config.paths import read_toml
    from aqdaq_drivers.catalog import with_own_model
    from aqdaq_drivers.recording import record
    from aqdaq_drivers.settings import LineSettings

    settings = station.instruments[instrument].connection
    if not isinstance(settings, LineSettings):
        raise InputError(f"{instrument} is on no serial or TCP line, so it has no bytes to save. Leave out --record.")
    if file.exists():
        raise InputError(f"--record: {file} exists, and is not overwritten. Give another name, or remove it.")
    if not file.parent.is_dir():
        raise InputError(f"--record: there is no folder {file.parent}. Make it, or give another path.")
    table = with_own_model(read_toml(station.path)["instruments"][instrument], station.path.parent)
    result, recording = asyncio.run(record(settings, table, f"{station.id}/{instrument}", trace))
    if recording is None:
        note(f"No bytes were exchanged, so {file} was not written.")
        return result
    with whole_file(file) as temporary:
        temporary.write_text(json.dumps(recording, indent=2) + "\n", encoding="utf-8")
    note(f"Saved {file}, without the port and any password. Read it before you pass it on.")
    return result


def _print_sample(sample: "Sample", settings: "DriverSettings") -> None:
    rows: list[list[object]] = []
    for name, reading in settings.known_readings.items():
        value = sample.values.get(name)
        if not value:
            rows.append([name, None, reading.unit, "not received"])
            continue
        remark = "diagnostic" if reading.diagnostic else ""
        if limits := _limits_text(getattr(settings, "readings", {}).get(name)):
            remark = f"{remark}, {limits}" if remark else limits
        if value.problem:
            remark = f"{value.problem}: {value.detail}"
        rows.append([name, value.number, value.unit or reading.unit, remark])
    if rows:
        print_table(["reading", "value", "unit", "remark"], rows)


def _limits_text(reading: object) -> str:
    limits = [(word, getattr(reading, word, None)) for word in ("low", "high")]
    return ", ".join(f"{word} {limit:g}" for word, limit in limits if limit is not None)


def _print_status(sample: "Sample", settings: "DriverSettings") -> None:
    """Print the status word bit by bit, each thing that the instrument reports with its effect, and their sum."""
    from aqdaq_drivers.states import describe_effect
    from aqdaq_drivers.status import name_bits

    if sample.status_word is not None:
        bits = name_bits(getattr(settings, "status_masks", {}), sample.status_word)
        names = ", ".join(f"bit {bit} {name or 'not known'}" for bit, name in bits)
        print(f"status word {sample.status_word:04X}: {names or 'no bit is set'}")
    if sample.conditions:
        rows = [
            [condition.name, condition.place or None, condition.state, describe_effect(condition.state)]
            for condition in sample.conditions
        ]
        print()
        print_table(["it reports", "in", "state", "readings are"], rows)
    print(f"mode: {sample.mode or 'not reported'}")
    for kind, words in (("faults", sample.faults), ("warnings", sample.warnings)):
        if words:
            print(printable(f"{kind}: {', '.join(words)}"))


def _is_complete(sample: "Sample", settings: "DriverSettings") -> bool:
    """Tell whether every measured value arrived. A diagnostic may be missing, as where an option is not fitted."""
    wanted = [name for name, reading in settings.known_readings.items() if not reading.diagnostic]
    return all(name in sample.values and not sample.values[name].problem for name in wanted)


def _print_frame(direction: str, data: bytes, *, as_hex: bool) -> None:
    shown = data[:_MAX_TRACED_BYTES]
    text = shown.hex(" ").upper() if as_hex else "".join(_byte_as_text(byte) for byte in shown)
    if shown != data:
        text += " ..."
    print(direction, text, flush=True)


def _byte_as_text(byte: int) -> str:
    if 32 <= byte < 127:
        return chr(byte)
    name = _CONTROL_CHARACTER_NAMES.get(byte, f"{byte:02X}")
    return f"<{name}>"
