"""The options that station commands share, and their conversion to values."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from aqdaq.errors import InputError
from aqdaq.timebase import EARLIEST, LATEST, parse_time

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        help="The station file. Default: $AQDAQ_CONFIG, ./station.toml, /etc/aqdaq/station.toml.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for another program.")]
FromOption = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="Start, such as 2026-01-31T10:20. Station time, unless it has a UTC offset."
    ),
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End. This time itself is not included.")]
AtOption = Annotated[
    str | None, typer.Option("--at", metavar="TIME", help="When it happened, such as 2026-01-31T10:20. Default: now.")
]
ReasonOption = Annotated[
    str, typer.Option("--reason", metavar="TEXT", help="Why you are doing this. It goes into the audit trail.")
]
OptionalReasonOption = Annotated[
    str | None, typer.Option("--reason", metavar="TEXT", help="Why, if you like. It goes into the audit trail.")
]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Show what would change, and store nothing.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first, even if the change reaches far.")]
InstrumentArgument = Annotated[
    str, typer.Argument(metavar="INSTRUMENT", help="The instrument, by its name in the station file.")
]
#: As in aqdaq.metrology.verdict, which is slow to import.
CheckRole = Literal["calibration", "monitor"]

Request = TypeVar("Request")


@contextmanager
def errors_of(*place: object) -> Iterator[None]:
    """Put `place`, such as an option or a file and a line, before any `InputError` raised inside.

    Empty parts are skipped.
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{', '.join(str(part) for part in place if part)}: {error}") from None


def time_option(option: str, text: str | None, utc_offset_ms: int) -> int | None:
    """Return the time given with `option` in epoch milliseconds, or None if the option was left out."""
    if text is None:
        return None
    with errors_of(option):
        return parse_time(text, utc_offset_ms)


def time_range(start_text: str | None, end_text: str | None, utc_offset_ms: int) -> tuple[int, int]:
    """Return `--from` and `--to` in epoch milliseconds. An end that was left out is `EARLIEST` or `LATEST`."""
    start = time_option("--from", start_text, utc_offset_ms)
    end = time_option("--to", end_text, utc_offset_ms)
    if start is None:
        start = EARLIEST
    if end is None:
        end = LATEST
    if start >= end:
        raise InputError(f"--to {end_text} is not after --from {start_text}. The end is exclusive: give a later one.")
    return start, end


def build(model: Callable[..., Request], **fields: Any) -> Request:
    """Make a pydantic request from a command's options.

    Raises:
        InputError: A value is refused. The message names its option.
    """
    from pydantic import ValidationError

    from aqdaq.config.base import explain

    try:
        return model(**fields)
    except ValidationError as error:
        key, message = explain(error.errors()[0])
        if not key:
            raise InputError(message) from None
        option = str(key[0]).replace("_", "-")
        raise InputError(f"--{option}: {message}") from None
