"""`calc time-average`: a file of results and a file with their budget."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aqdaq.cli.calc.answer import Answer
from aqdaq.cli.calc.budget_file import read_budget
from aqdaq.cli.calc.common import groups, in_time_order, read_timed
from aqdaq.cli.output import note
from aqdaq.cli.station_options import errors_of, time_option
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.one_series import OneSeries, read_one_series
from aqdaq.exchange.small_table import ColumnSpec, SmallTable
from aqdaq.formatting import number
from aqdaq.metrology.series import Series
from aqdaq.metrology.shifted_gaps import shifted_gaps
from aqdaq.metrology.time_average import case_of, coverage_term, stated_budget
from aqdaq.metrology.uncertainty import expand
from aqdaq.report_types import UNCERTAINTY_METHODS, TimeAverageFields
from aqdaq.reports.calculation.statements import on_data
from aqdaq.reports.calculation.to_json import mean_json, uncertainties_json
from aqdaq.reports.text.uncertainty import uncertainty_lines
from aqdaq.text_layout import paragraph
from aqdaq.timebase import DAY, HOUR, Month, floor_to, format_duration, parse_duration, parse_offset

MAX_RESULTS = 5_000_000
MAX_PERIODS = 4000


@dataclass(frozen=True)
class AverageRequest:
    """Which results to average: the command's options, as they were typed."""

    column: str | None
    channel: str | None
    start: str | None
    end: str | None
    interval: str | None
    period: str | None
    utc_offset: str | None


def run(path: Path, budget: Path | None, confidence: float, request: AverageRequest, options: ImportOptions) -> Answer:
    """Calculate the mean of each period, and its uncertainty (ISO 11222).

    Args:
        path: The file of results.
        budget: The file with the measuring system's uncertainty. Without one, only missing data contribute.
        confidence: The coverage probability of the expanded uncertainty.
        request: Which results and periods to take.
        options: How to read the file.
    """
    found = _read(path, request, options)
    offset = found.utc_offset
    parts = read_budget(budget, offset) if budget else []
    results = []
    lines = []
    for series in _periods(path, found, request):
        with errors_of(budget):
            terms = stated_budget(series, parts)
        iso11222 = expand(terms, coverage_term(series), confidence)
        correlated = expand(terms, shifted_gaps(series), confidence)
        case = case_of(parts) if parts else None
        result: TimeAverageFields = {
            **mean_json(series, offset),
            **uncertainties_json(series, case, iso11222, correlated),
        }
        statement = on_data(series, offset)
        results.append({**result, "statements": {"data": statement}})
        lines += ["", *_lines(result, statement)]
    if not any(result["n"] for result in results):
        raise InputError(f"{path}: the period holds no result, and ISO 11222 needs some. Check --from and --to.")
    return Answer(results if request.period else results[0], lines[1:])


def _read(path: Path, request: AverageRequest, options: ImportOptions) -> OneSeries:
    given = None if request.utc_offset is None else parse_offset(request.utc_offset)
    interval = None if request.interval is None else parse_duration(request.interval)
    if interval == 0:
        raise InputError("--interval must be longer than zero, as in --interval 1h.")
    found = read_one_series(path, request.channel or request.column, replace(options, interval=interval), given)
    if found is None:
        value = ColumnSpec(request.column or "value", gaps=True, fallback=request.column is None)
        names = ColumnSpec(
            "channel", "text", required=False, aliases=("parameter", "pollutant", "substance", "species")
        )
        table, offset = read_timed(path, [value, names], options.table, request.utc_offset)
        rows = in_time_order(table, _rows_of_channel(table, request.channel))
        step_ms = _interval_ms(table, rows, interval)
        found = OneSeries(table.times("time")[rows], table.numbers(value.name)[rows], step_ms, offset, [])
    for sentence in found.notes:
        note(sentence)
    return found


def _periods(path: Path, found: OneSeries, request: AverageRequest) -> Iterator[Series]:
    """Yield the series of each period, with NaN for each interval that has no result."""
    times = found.times
    step_ms = found.interval
    start = time_option("--from", request.start, found.utc_offset)
    end = time_option("--to", request.end, found.utc_offset)
    if start is None:
        start = int(times[0])
    if end is None:
        end = int(times[-1]) + step_ms
    if start >= end:
        raise InputError("the period ends before it starts. Check --from and --to against the file's times.")
    edges = [start, end]
    if request.period:
        edges = _calendar_edges(start, end, request.period, found.utc_offset)
    elif request.start is None and request.end is None:
        edge = "value" if found.notes else "row"
        note(f"The period runs from the first {edge} to the last, in steps of {format_duration(step_ms)}.")
    if (edges[-1] - edges[0]) // step_ms > MAX_RESULTS or len(edges) > MAX_PERIODS:
        raise InputError(
            f"{path}: that is over {MAX_RESULTS:,} intervals or {MAX_PERIODS} periods."
            " Look for a mistyped time, or narrow it with --from and --to."
        )
    for first, last in pairwise(edges):
        # The first time in the period that lies on the file's own grid.
        begin = first + (int(times[0]) - first) % step_ms
        values = np.full(len(range(begin, last, step_ms)), np.nan)
        inside = slice(*np.searchsorted(times, [first, last]))
        values[(times[inside] - begin) // step_ms] = found.values[inside]
        with errors_of(path):
            series = Series(values, begin, step_ms)
        yield series


def _calendar_edges(start: int, end: int, period: str, offset: int) -> list[int]:
    """Return the boundaries of the whole days, months or years that `[start, end)` touches."""
    if period == "day":
        return list(range(floor_to(start, DAY, offset), end + DAY, DAY))
    first = Month.of(start, offset)
    last = Month.of(end - 1, offset)
    if period == "year":
        return [Month(year, 1).start(offset) for year in range(first.year, last.year + 2)]
    return [month.start(offset) for month in first.through(last.plus(1))]


def _rows_of_channel(table: SmallTable, channel: str | None) -> NDArray[np.int64]:
    found = groups(table, "channel")
    if channel is None and len(found) > 1:
        raise InputError(f"{table.path} holds {len(found)} channels. Name one, as in --channel {next(iter(found))}.")
    if channel is not None and channel not in found:
        raise UnknownNameError("channel", channel, filter(None, found))
    return found[channel] if channel else next(iter(found.values()))


def _interval_ms(table: SmallTable, rows: NDArray[np.int64], given: int | None) -> int:
    """Return `given`, or else the commonest time between rows. Every row must lie on that grid."""
    times = table.times("time")[rows]
    if given:
        step_ms = given
    elif len(rows) > 1:
        distances, counts = np.unique(np.diff(times), return_counts=True)
        step_ms = int(distances[np.argmax(counts)])
    else:
        step_ms = HOUR
    off_grid = rows[(times - times[0]) % step_ms != 0]
    if len(off_grid):
        cause = f"ISO 11222 5.1 needs equal intervals, and this time is off the {format_duration(step_ms)} steps."
        raise table.error(int(off_grid[0]), "time", f"{cause} Correct it, or give --interval.")
    return step_ms


def _lines(result: TimeAverageFields, statement: str | None) -> Iterator[str]:
    yield f"From {result['start']} to {result['end']}"
    yield f"{result['n']} of {result['n_max']} results: mean {number(result['mean'], 6)}, s {number(result['s'], 4)}"
    if result["n"]:
        yield from ("", *uncertainty_lines(result), "")
        yield from paragraph(statement, "Data: ")
        for reason in dict.fromkeys(result[name]["reason"] for name in UNCERTAINTY_METHODS):
            yield from paragraph(reason)
