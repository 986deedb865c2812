"""Reports and exports as files, each made by a child process."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Annotated, Literal
from urllib.parse import quote

from fastapi import Query, Response
from fastapi.responses import StreamingResponse

from aqdaq.config.exports import Format, Kind
from aqdaq.errors import InputError
from aqdaq.processing.query import STEP_MS
from aqdaq.processing.site import stored_export_codes
from aqdaq.reports.documents import MEDIA_TYPES
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import DAY, EARLIEST, LATEST, months_of
from aqdaq.web.common import child_tasks
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.time_range import RangeDep, RequestedRange

MAX_REPORT_MONTHS = 36
#: The days of data, summed over its channels, that one download may hold.
MAX_CHANNEL_DAYS = {"raw": 100, "minute": 3660, "5min": 3660}
MAX_CHANNEL_DAYS_OTHERWISE = 60 * MAX_CHANNEL_DAYS["minute"]
_CHUNK_BYTES = 256 * 1024

_SUFFIXES = {"text": "txt", "aqs": "txt", "openair": "csv", "aqcsv": "csv", "eea": "csv"}
_MEDIA_TYPES = MEDIA_TYPES | {
    "txt": "text/plain; charset=utf-8",
    "csv": "text/csv; charset=utf-8",
    "json": "application/json",
    "zip": "application/zip",
}

router = Router()

Channels = Annotated[list[str], Query(alias="channel", max_length=200, default_factory=list)]
Unit = Annotated[Literal["ppb", "ppm", "ug/m3", "mg/m3"] | None, Query()]


@router.get("/reports/{months}", response_class=Response)
async def report(
    months: str,
    source: StationDataDep,
    channels: Channels,
    unit: Unit = None,
    file_format: Annotated[Literal["json", "text", "csv", "html", "pdf", "xlsx"], Query(alias="format")] = "json",
    revision: Annotated[int | None, Query(ge=1)] = None,
) -> Response:
    """Download the report of `2026-01`, or of `2026-01..2026-12`, as `aqdaq report` gives it."""
    wanted = months_of(months, MAX_REPORT_MONTHS)
    # An unknown channel raises here, where it becomes a 404.
    await source.query(lambda reader: [reader.find(name) for name in channels])
    work = partial(
        child_tasks.report_file,
        months=wanted,
        now=source.now(),
        channels=channels,
        unit=unit,
        form=file_format,
        revision=revision,
    )
    name = f"{source.station}-{wanted[0]}"
    if len(wanted) > 1:
        name += f"-to-{wanted[-1]}"
    return Response(await source.run_in_child(work), headers=download_headers(name, file_format))


@router.get("/export", response_class=Response)
async def export(
    source: StationDataDep,
    requested: RangeDep,
    channels: Channels,
    data: Kind = "hour",
    unit: Unit = None,
    file_format: Annotated[Format, Query(alias="format")] = "csv",
    uncertainty: bool = False,
) -> Response:
    """Download readings, averages, checks or events, as `aqdaq export` gives them.

    With `uncertainty`, hourly means get their standard uncertainty as the column `u`.
    """
    now = source.now()
    period = await source.query(lambda reader: _checked_export_range(reader, data, channels, requested, now))
    codes = source.live.file.exports if source.live else await source.query(stored_export_codes)
    with tempfile.NamedTemporaryFile(prefix="aqdaq-export-") as scratch:
        path = Path(scratch.name)
        await source.run_in_child(
            partial(
                child_tasks.export_file,
                kind=data,
                channels=channels,
                period=period,
                unit=unit,
                codes=codes,
                form=file_format,
                path=path,
                now=now,
                with_uncertainty=uncertainty,
            )
        )
        # The open file outlives its name, so nothing is left on disk however the download ends.
        file = path.open("rb")
    name = f"{source.station}-{channels[0]}-{data}" if len(channels) == 1 else f"{source.station}-{data}"
    headers = download_headers(name, file_format)
    headers["Content-Length"] = str(os.fstat(file.fileno()).st_size)
    return StreamingResponse(_chunks(file), headers=headers)


def _checked_export_range(
    reader: StationReader, kind: Kind, channels: list[str], requested: RequestedRange, now: int
) -> tuple[int, int]:
    """Parse the range, and raise an `InputError` if it holds more data than a download may."""
    start, end = requested.parse(reader.utc_offset)
    counted_end = end
    if end == LATEST and kind in STEP_MS:
        counted_end = reader.end_of_present(now)
    total_ms = 0
    for name in channels or reader.names():
        if extent := reader.extent(name, max(start - DAY, EARLIEST), counted_end):
            first, last = extent
            total_ms += min(last, counted_end) - max(first, start)
    days = total_ms / DAY
    max_days = MAX_CHANNEL_DAYS.get(kind, MAX_CHANNEL_DAYS_OTHERWISE)
    if days > max_days:
        raise InputError(
            f"that is {days:.0f} days of {kind} data over its channels, and a download holds {max_days}."
            " Ask for a shorter range or fewer channels, or use `aqdaq export` (at a hub, `aqdaq hub export`)."
        )
    return start, end


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk


def download_headers(name: str, file_format: str) -> dict[str, str]:
    """Return the headers that make a browser save a response as `name`, with the suffix of its format."""
    suffix = _SUFFIXES.get(file_format, file_format)
    return {
        "Content-Type": _MEDIA_TYPES.get(suffix, "application/octet-stream"),
        "Content-Disposition": f"attachment; filename*=utf-8''{quote(name, safe='')}.{suffix}",
    }
