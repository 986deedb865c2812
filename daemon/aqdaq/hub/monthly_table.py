"""The network's monthly table: a row for each channel and month, worst first."""

import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, cast, get_args

from sqlalchemy import Connection

from aqdaq.errors import UnknownNameError
from aqdaq.exchange.exporting.sheet import CellType, Sheet, csv_text, write_xlsx
from aqdaq.formatting import capture_text, counted, unit_at
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.report_types import StampedReport
from aqdaq.reports.calculation.monthly import stamped_reports
from aqdaq.reports.text.analyzer_performance import POOLED_KEY, slope_text
from aqdaq.reports.text.uncertainty import kind_names
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub import monthly_summaries
from aqdaq.store.hub.summary_lines import Excerpt, SummaryLine
from aqdaq.text_layout import paragraph, table
from aqdaq.timebase import Month

Concern = Literal["does not conform", "no report", "low capture", "undecided", "beyond annual limit", "needs attention"]
#: What a row is ranked by, worst first.
CONCERNS: tuple[Concern | None, ...] = (*get_args(Concern), None)


class MonthlyRow(SummaryLine):
    """One channel's month."""

    station: str
    channel: str
    month: str
    #: Set by `worst_first`.
    concern: Concern | None


class RowWords(NamedTuple):
    """Parts of a row as people read them."""

    unit: str
    decision: str
    #: The kinds of term that U leaves out.
    missing_kinds: str


#: A station, a month and a channel.
RowKey = tuple[str, str, str]

#: The columns of release 0.1.0. Scripts may read them by position, so new ones go after them.
FIRST_COLUMNS: dict[str, CellType] = {
    "station": "text",
    "channel": "text",
    "month": "text",
    "unit": "text",
    "mean": "number",
    "expanded": "number",
    "iso11222_expanded": "number",
    "confidence": "number",
    "capture": "number",
    "zero_slope": "number",
    "span_slope": "number",
    "zero_significant": "text",
    "span_significant": "text",
    "decision": "text",
    "concern": "text",
    "provisional": "text",
    "revision": "number",
    "made_by": "text",
    "attention": "text",
}
COLUMNS: dict[str, CellType] = {
    **FIRST_COLUMNS,
    "reference_temperature": "number",
    "budget_missing": "text",
    "limit_period": "text",
    "limit_comparison": "text",
    "drift_method": "text",
    "review_level": "text",
    "open_questions": "number",
}
_EMPTY_ROW = dict.fromkeys(COLUMNS)


def stored_rows(connection: Connection, month: Month) -> list[MonthlyRow]:
    """Return the rows of the stored reports. Nothing is calculated, so it is quick for any number of stations."""
    month_text = str(month)
    return [
        _row(station, month_text, channel, unit, line or {})
        for station, channel, unit, line in monthly_summaries.stored_lines(connection, month)
    ]


def current_rows(
    connection: Connection, month: Month, now: int, channels: Sequence[str], unit: str | None
) -> tuple[list[MonthlyRow], dict[RowKey, StampedReport]]:
    """Return the stored rows, but calculate those whose data have changed since, or that are wanted in another unit.

    Args:
        connection: The hub's database.
        month: The month, which need not have ended.
        now: The present time, in milliseconds since 1970 UTC.
        channels: The channels to keep. Empty keeps all.
        unit: The unit to convert to, if any.

    Returns:
        The rows, and the reports that were calculated for some of them.
    """
    stored = stored_rows(connection, month)
    stale_stations = {due.station for due in monthly_summaries.months_due(connection, month, month)}
    if unit:
        stale_stations |= {row["station"] for row in stored}
    rows = [row for row in stored if row["station"] not in stale_stations]
    if channels:
        rows = [row for row in rows if row["channel"] in channels]

    reports = {}
    for station in sorted(stale_stations):
        for report in station_reports(StationReader(connection, station), month, now, channels, unit):
            excerpt = Excerpt.model_validate(report)
            line = excerpt.line(report["revision"], "station" if report["revision"] else "hub")
            row = _row(station, str(month), report["channel"], report["unit"], line)
            rows.append(row)
            reports[row_key(row)] = report
    return rows, reports


def row_key(row: MonthlyRow) -> RowKey:
    """Return the row's station, month and channel."""
    return row["station"], row["month"], row["channel"]


def station_reports(
    reader: StationReader, month: Month, now: int, channels: Sequence[str], unit: str | None
) -> list[StampedReport]:
    """Calculate one station's reports, of those `channels` that it has. The arguments are as in `current_rows`."""
    known_channels = [name for name in channels if name in reader.names()]
    if channels and not known_channels:
        return []
    return stamped_reports(reader, [month], now, known_channels, unit)


def require_channels(rows: Iterable[MonthlyRow], channels: Sequence[str], connection: Connection) -> None:
    """Raise `UnknownNameError` if one of `channels` has no row, and no station has a channel of that name."""
    without_row = set(channels) - {row["channel"] for row in rows}
    if not without_row:
        return
    known = monthly_summaries.channel_names(connection)
    if unknown := without_row.difference(known):
        raise UnknownNameError("channel", min(unknown)[:100], known)


def worst_first(rows: Iterable[MonthlyRow], min_capture: float) -> list[MonthlyRow]:
    """Return copies of the rows with their `concern` set, sorted by it, then by capture, then by relative U.

    A capture below `min_capture`, a fraction, is a concern.
    """
    assessed: list[MonthlyRow] = [{**row, "concern": _concern(row, min_capture)} for row in rows]
    return sorted(assessed, key=_rank)


def in_words(row: MonthlyRow) -> RowWords:
    """Return a row's unit, its decision and what its U leaves out, as people read them."""
    decision: str = row["decision"] or ""
    if row["limit_period"] == "year":
        decision = f"{row['limit_comparison']} annual limit"
    unit = unit_at(row["unit"], row["reference_temperature"])
    return RowWords(unit, decision, kind_names(row["budget_missing"] or []))


def review_text(row: MonthlyRow) -> str:
    """Say how far a row's review has come: its level, or what is open."""
    if row["made_by"] is None:
        return "-"
    level = row["review_level"] or "unreviewed"
    if not row["open_questions"]:
        return level
    questions = counted(row["open_questions"], "question")
    return questions if level == "unreviewed" else f"{level}, {questions}"


def footnotes(rows: Iterable[MonthlyRow]) -> dict[str, int]:
    """Number each distinct list of missing kinds, so that a table of many stations writes it out only once."""
    lists = dict.fromkeys(kind_names(row["budget_missing"]) for row in rows if row["budget_missing"])
    return {kinds: number for number, kinds in enumerate(lists, 1)}


def render_table(rows: Sequence[MonthlyRow], file_format: str) -> bytes:
    """Return the table as a file in one of the formats `text`, `json`, `csv` and `xlsx`."""
    if file_format == "json":
        return json.dumps(rows, allow_nan=False, ensure_ascii=False).encode() + b"\n"
    if file_format == "text":
        return _text_table(rows).encode()
    columns = [[_sheet_cell(row.get(name), cell_type) for row in rows] for name, cell_type in COLUMNS.items()]
    sheet = Sheet("network", COLUMNS, [columns], 0)
    if file_format == "csv":
        return "".join(csv_text(sheet)).encode()
    stream = io.BytesIO()
    write_xlsx(sheet, stream)
    return stream.getvalue()


def _row(station: str, month: str, channel: str, unit: str, line: Mapping[str, object]) -> MonthlyRow:
    """A line that an older release stored lacks the later fields, which stay None."""
    row = {**_EMPTY_ROW, "station": station, "channel": channel, "month": month, "unit": unit, **line}
    row.pop("questions", None)
    row.pop("forecast", None)
    return cast(MonthlyRow, row)


def _concern(row: MonthlyRow, min_capture: float) -> Concern | None:
    is_annual = row["limit_period"] == "year"
    if row["decision"] == "does-not-conform":
        return "does not conform"
    if row["made_by"] is None:
        return "no report"
    if (row["capture"] or 0) < min_capture:
        return "low capture"
    # Every month is undecided against an annual limit, which is no cause for concern.
    if row["decision"] == "undecided" and not is_annual:
        return "undecided"
    if is_annual and row["limit_comparison"] != "within":
        return "beyond annual limit"
    return "needs attention" if row["attention"] else None


def _rank(row: MonthlyRow) -> tuple[int, float, float, str, str, str]:
    relative_u = 0.0
    if row["expanded"] and row["mean"]:
        relative_u = row["expanded"] / abs(row["mean"])
    return (
        CONCERNS.index(row["concern"]),
        row["capture"] or 0,
        -relative_u,
        row["station"],
        row["channel"],
        row["month"],
    )


def _sheet_cell(value: object, cell_type: CellType) -> object:
    if value is None:
        return math.nan if cell_type == "number" else ""
    if isinstance(value, list):
        return " ".join(value)
    if isinstance(value, bool):
        return str(value).lower()
    return value


def _text_table(rows: Sequence[MonthlyRow]) -> str:
    if not rows:
        return "No station has sent data for that period.\n"
    months = sorted({row["month"] for row in rows})
    stations = counted(len({row["station"] for row in rows}), "station")
    period = months[0]
    key_names: list[Literal["station", "channel", "month"]] = ["station", "channel"]
    if len(months) > 1:
        period += f" to {months[-1]}"
        key_names.append("month")
    header = [*key_names, "unit", "mean ± U", "capture", "zero/day", "span/day", "decision", "review", "concern"]
    notes = footnotes(rows)
    cells = [[row[name] for name in key_names] + _result_cells(row, notes) for row in rows]
    lines = [
        f"{stations}, {period}, worst first",
        "",
        *table(header, cells, len(key_names) + 1),
        "",
        "U is the correlated uncertainty, which allows for outages and lasting drift, at 95 % unless stated.",
        "* marks a trend at 95 %.",
    ]
    if any(row["drift_method"] == "pooled" for row in rows):
        lines.append(POOLED_KEY)
    for kinds, number in notes.items():
        lines += paragraph(f"U is incomplete. It leaves out {kinds}.", f"[{number}] ")
    return "\n".join(lines) + "\n"


def _result_cells(row: MonthlyRow, notes: dict[str, int]) -> list[str]:
    """Return a row's cells from its unit on. `notes` is from `footnotes`."""
    words = in_words(row)
    mean = "-" if row["mean"] is None else with_uncertainty(row["mean"], row["expanded"])
    confidence = row["confidence"]
    if row["expanded"] is not None and confidence is not None and confidence != 0.95:
        mean += f" ({100 * confidence:g} %)"
    if words.missing_kinds:
        mean += f" [{notes[words.missing_kinds]}]"
    return [
        words.unit,
        mean,
        capture_text(row["capture"]),
        slope_text(row["zero_slope"], row["zero_significant"], row["drift_method"]),
        slope_text(row["span_slope"], row["span_significant"], row["drift_method"]),
        words.decision or "-",
        review_text(row),
        row["concern"] or "",
    ]
