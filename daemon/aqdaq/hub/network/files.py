"""The network's files: every station's PDF in one archive, and one file in a regulator's format."""

import io
import json
import shutil
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import IO, Literal, get_args

from sqlalchemy import Connection

from aqdaq.config.exports import Format, Kind, require_format_holds
from aqdaq.errors import InputError
from aqdaq.exchange.export_file import write_stream
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.formatting import counted, minute_text, month_name
from aqdaq.hub.network.each_station import Included, LeftOut, each_station, known_channels
from aqdaq.processing.site import stored_export_codes
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.stations import station_named
from aqdaq.timebase import LATEST, Month
from aqdaq.web.common.child_tasks import report_file

#: The formats whose every row names its site, so that one file can hold many stations.
NetworkFormat = Literal["aqs", "aqcsv", "eea"]

CONTENTS_NAME = "contents.txt"


@dataclass(frozen=True)
class StationFile:
    """One station's PDF, or its part of an export, with what the user should be told about it."""

    data: bytes
    notes: Sequence[str] = ()


@dataclass
class Contents:
    """Which stations a file holds, and which it leaves out."""

    included: list[str] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def include(self, station: str, notes: Sequence[str]) -> None:
        """Count a station in, with the notes on its data."""
        self.included.append(station)
        self.notes += [f"{station}: {note}" for note in notes]

    def text(self) -> str:
        """Say how many stations are included, and name each that is left out."""
        lines = [f"{counted(len(self.included), 'station')} included, {len(self.left_out)} left out."]
        lines += [f"Left out {entry.station}: {entry.reason}" for entry in self.left_out]
        return "\n".join([*lines, *self.notes])


def station_pdf(reader: StationReader, month: Month, now: int) -> StationFile:
    """Make a station's report of a month. Raise `InputError` if it has no data of that month."""
    if month not in reader.months():
        raise InputError(f"it has sent no data of {month_name(month)}.")
    notes = _notes_if_incomplete(reader, month.end(reader.utc_offset))
    return StationFile(report_file(reader, [month], now, (), None, "pdf"), notes)


def station_hours(reader: StationReader, month: Month, file_format: NetworkFormat) -> StationFile:
    """Export a station's hours of a month. Raise `InputError` if it has none, or lacks a code."""
    offset = reader.utc_offset
    codes = stored_export_codes(reader)
    selection = ExportSelection(
        reader, "hour", (), month.start(offset), month.end(offset), codes=codes, coded_only=True
    )
    stream = io.BytesIO()
    _write_part(selection, file_format, stream)
    return StationFile(stream.getvalue(), selection.notes)


def write_network_export(
    connection: Connection,
    names: Sequence[str],
    kind: Kind,
    channels: Sequence[str],
    period: Callable[[int], tuple[int, int]],
    file_format: Format,
    now: int,
    stream: IO[bytes],
) -> Contents:
    """Write many stations' data as one file. Each station's part goes through a temporary file, and is whole or absent.

    Args:
        connection: The hub's database.
        names: The stations.
        kind: The kind of data.
        channels: Of each station, export those of these channels that it has. Empty takes all that have codes.
        period: Gives `[start, end)` for a station's UTC offset in milliseconds.
        file_format: A `NetworkFormat`.
        now: Milliseconds since 1970. Open-ended averages stop there.
        stream: Where to write.

    Raises:
        InputError: The format cannot hold many stations or this kind of data, or the range is not valid.
    """
    if file_format not in get_args(NetworkFormat):
        raise InputError(
            f"a {file_format} file holds one station. Name one with --station, or give --format aqs, aqcsv or eea."
        )
    require_format_holds(kind, file_format)
    period(0)
    contents = Contents()

    def append(reader: StationReader) -> list[str]:
        known = known_channels(reader, channels)
        start, end = period(reader.utc_offset)
        codes = stored_export_codes(reader)
        selection = ExportSelection(reader, kind, known, start, end, codes=codes, coded_only=True)
        with tempfile.TemporaryFile() as part:
            _write_part(selection.up_to_present(now), file_format, part)
            _copy_part(part, file_format, stream, is_first=not contents.included)
        return selection.notes

    for outcome in each_station(connection, names, append):
        if isinstance(outcome, LeftOut):
            contents.left_out.append(outcome)
        else:
            contents.include(outcome.station, outcome.result)
    return contents


def _write_part(selection: ExportSelection, file_format: Format, part: IO[bytes]) -> None:
    if not selection.with_data():
        raise InputError("it has sent no data of that time.")
    write_stream(selection, file_format, part)
    size = part.tell()
    _skip_header(part, file_format)
    if part.tell() == size:
        raise InputError(" ".join(selection.notes) or "it has sent no data of that time.")
    selection.notes.extend(_notes_if_incomplete(selection.reader, selection.end))


def _notes_if_incomplete(reader: StationReader, end: int) -> list[str]:
    """Warn if the station may have data from before `end` that have not reached the hub."""
    station = station_named(reader.connection, reader.station)
    if station.status and json.loads(station.status).get("catching_up"):
        return ["Its data may be incomplete, because it is still sending its past."]
    if station.heard and station.heard < end < LATEST:
        return [f"Its data end early. Its last upload was at {minute_text(station.heard, reader.utc_offset)}."]
    return []


def _skip_header(part: IO[bytes], file_format: Format) -> None:
    part.seek(0)
    if file_format != "aqs":
        part.readline()


def _copy_part(part: IO[bytes], file_format: Format, stream: IO[bytes], *, is_first: bool) -> None:
    if is_first:
        part.seek(0)
    else:
        _skip_header(part, file_format)
    shutil.copyfileobj(part, stream)


class _Pipe(io.RawIOBase):
    """Keeps what is written until it is taken. It cannot seek, so `zipfile` never goes back."""

    def __init__(self) -> None:
        self.waiting = bytearray()

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self.waiting += data
        return len(data)


class Archive:
    """A ZIP file that is handed out piece by piece. It ends with `CONTENTS_NAME`.

    Args:
        month: The month, for the names of the files.
        file_format: "pdf" gives each station a file. With a `NetworkFormat`, all stations share one.
    """

    def __init__(self, month: Month, file_format: Literal["pdf", NetworkFormat]) -> None:
        self.contents = Contents()
        self._month = month
        self._format = file_format
        self._pipe = _Pipe()
        self._zip = zipfile.ZipFile(self._pipe, "w", zipfile.ZIP_DEFLATED)
        self._shared_file: IO[bytes] | None = None

    def add(self, outcome: Included[StationFile] | LeftOut) -> bytes:
        """Add a station's file, or note that it is left out. Return the archive's next bytes."""
        if isinstance(outcome, LeftOut):
            self.contents.left_out.append(outcome)
            return b""
        data = outcome.result.data
        if self._format == "pdf":
            self._zip.writestr(f"{outcome.station}-{self._month}.pdf", data)
        else:
            if self._shared_file is None:
                self._shared_file = self._open_shared_file()
            _copy_part(io.BytesIO(data), self._format, self._shared_file, is_first=not self.contents.included)
        self.contents.include(outcome.station, outcome.result.notes)
        return self._take()

    def finish(self) -> bytes:
        """Close the archive, and return its last bytes. A second call returns none."""
        if self._shared_file:
            self._shared_file.close()
        if self._zip.fp:
            self._zip.writestr(CONTENTS_NAME, self.contents.text() + "\n")
            self._zip.close()
        return self._take()

    def _open_shared_file(self) -> IO[bytes]:
        suffix = "txt" if self._format == "aqs" else "csv"
        entry = zipfile.ZipInfo(f"network-{self._month}-{self._format}.{suffix}", time.localtime()[:6])
        entry.compress_type = zipfile.ZIP_DEFLATED
        return self._zip.open(entry, "w", force_zip64=True)

    def _take(self) -> bytes:
        data = bytes(self._pipe.waiting)
        self._pipe.waiting.clear()
        return data
