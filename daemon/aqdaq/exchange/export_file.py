"""A selection as a file in one of the formats."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

from aqdaq.atomic_files import output_file
from aqdaq.config.exports import Format, require_format_holds
from aqdaq.errors import InputError
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.exporting.sheet import csv_text, json_text, write_parquet, write_xlsx
from aqdaq.exchange.formats import aqcsv, aqs, aqs_qa, eea, native, openair
from aqdaq.sanitize import printable

SUFFIXES = {"json": ".json", "xlsx": ".xlsx", "parquet": ".parquet", "aqs": ".txt"}
_BINARY = {"xlsx": write_xlsx, "parquet": write_parquet}
_TEXT: dict[str, Callable[[ExportSelection], Iterable[str]]] = {
    "csv": lambda selection: csv_text(native.sheet(selection)),
    "json": lambda selection: json_text(native.sheet(selection)),
    "openair": openair.text,
    "aqs": lambda selection: (aqs_qa if selection.kind == "checks" else aqs).text(selection),
    "aqcsv": aqcsv.text,
    "eea": eea.text,
}


def write_stream(selection: ExportSelection, file_format: Format, stream: IO[bytes]) -> None:
    """Write a selection to a stream. An `InputError` about the request is raised before the first byte is written.

    On a terminal, control characters in texts are written as escapes.
    """
    require_format_holds(selection.kind, file_format)
    if selection.unit and file_format in ("aqs", "aqcsv", "eea"):
        raise InputError(f"the {file_format} format has its own units. Leave --unit out.")
    if selection.uncertainty and (selection.kind != "hour" or file_format not in ("csv", "json", *_BINARY)):
        raise InputError(
            f"only hourly means in csv, json, xlsx or parquet can include the uncertainty, and not {selection.kind}"
            f" in {file_format}. Leave --uncertainty out, or export those."
        )
    if file_format in _BINARY:
        _BINARY[file_format](native.sheet(selection), stream)
        return
    texts = _TEXT[file_format](selection)
    if stream.isatty():
        texts = map(printable, texts)
    stream.writelines(text.encode(errors="replace") for text in texts)


def write_file(selection: ExportSelection, file_format: Format, path: Path) -> None:
    """Write a selection to a file, which appears whole or not at all. A device or a pipe is written to directly."""
    with output_file(path) as stream:
        write_stream(selection, file_format, stream)
