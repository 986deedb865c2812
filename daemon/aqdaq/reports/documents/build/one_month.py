"""The report of one month: its overview, and a section for each channel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from aqdaq.formatting import month_name, unit_sign
from aqdaq.report_types import MonthlyConformity, MonthlyReport, StampedReport, UncertaintyMethod
from aqdaq.reports.documents.build import audit_trail, shared
from aqdaq.reports.documents.build.charts import capture_map, hourly_chart
from aqdaq.reports.documents.build.hourly_data import CHANGED_SINCE, ReportHours, read_hours, reader_behind
from aqdaq.reports.documents.build.results_table import (
    RESULT_HEADER,
    incomplete_budget_notes,
    result_cells,
    results_key,
)
from aqdaq.reports.documents.build.title_block import revision
from aqdaq.reports.documents.build.uncertainty import budget_blocks, uncertainty_blocks
from aqdaq.reports.documents.model.blocks import (
    Block,
    Cell,
    Charts,
    DocumentSection,
    Heading,
    NoticeBlock,
    TableBlock,
    Text,
    Tiles,
)
from aqdaq.reports.documents.model.typography import in_unit, unwrapped
from aqdaq.reports.text.analyzer_performance import (
    drift_entries,
    drift_heading,
    drift_notes,
    drift_rows,
    forecast_sentence,
    is_pooled,
    latest_drift,
    response_time_lines,
    supported_forecast,
    unattended_lines,
)
from aqdaq.reports.text.decision import conformity_grounds, printed_decision
from aqdaq.reports.text.review import status_of
from aqdaq.reports.text.words import typeset
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import StoredReport

_BASIS_NAMES: dict[UncertaintyMethod, str] = {"iso11222": "the standard's", "correlated": "the correlated one"}
#: A warning on every channel is headed "All" if there are more channels than this.
_MAX_LISTED_CHANNELS = 3


def overview(reports: Sequence[StampedReport]) -> Iterator[Block]:
    """Yield the table of results and the warnings. `reports` has one for each channel, in the sections' order."""
    rows = []
    for index, report in enumerate(reports):
        name = Cell(report["channel"], unit_sign(report["unit"]), link=shared.channel_anchor(index))
        rows.append([name, *result_cells(report)])
    yield Heading("Results")
    yield TableBlock(["Channel", *RESULT_HEADER], rows, cards=True)
    yield from results_key(reports)

    def channel_names(chosen: Sequence[MonthlyReport]) -> str:
        if len(chosen) == len(reports) and len(reports) > _MAX_LISTED_CHANNELS:
            return "All"
        return ", ".join(report["channel"] for report in chosen)

    yield Heading("Needs attention")
    if warnings := shared.grouped_warnings(reports, channel_names):
        yield NoticeBlock(warnings)
    else:
        yield Text("Nothing needs attention.")


def section(
    reader: StationReader, report: StampedReport, anchor: str, stored: Sequence[StoredReport]
) -> DocumentSection:
    """Return one channel's section. `stored` has every revision of the month's reports."""
    reader = reader_behind(reader, report)
    hours = read_hours(reader, report)
    subtitle = [month_name(report["month"]), *shared.channel_description(report, [hours])]
    subtitle.append(f"revision {revision([report])}")
    subtitle.append(status_of([report]).word.lower())
    blocks = [*_section_blocks(reader, report, hours), *audit_trail.audit_blocks(reader, report, stored)]
    is_brief = all(isinstance(block, NoticeBlock) for block in blocks)
    return DocumentSection(anchor, f"Channel {report['channel']}", " · ".join(subtitle), blocks, is_brief)


def decision_text(conformity: MonthlyConformity) -> Text:
    """Return the decision on the mean as a paragraph, with its grounds."""
    grounds = typeset(conformity_grounds(conformity))
    if basis := conformity["basis"]:
        grounds += f" U is the wider of the two uncertainties: {_BASIS_NAMES[basis]}."
    return Text(grounds, f"{printed_decision(conformity).capitalize()}.")


def _section_blocks(reader: StationReader, report: StampedReport, hours: ReportHours) -> Iterator[Block]:
    has_data = report["n"] > 0
    if has_data:
        yield _key_results(report)
    yield from incomplete_budget_notes([report])
    if report["attention"]:
        yield NoticeBlock([Text(typeset(warning)) for warning in report["attention"]])
    yield from _data_blocks(report, hours, reader.utc_offset)
    if has_data or report["checks"]:
        yield Heading("Checks")
        yield from shared.check_blocks(reader, [report])
    if has_data:
        yield from uncertainty_blocks(report, reader.utc_offset)
        yield from budget_blocks(report)
    if report["conformity"]:
        yield Heading("Decision")
        yield decision_text(report["conformity"])
    yield from _analyzer_blocks(report)


def _key_results(report: StampedReport) -> Tiles:
    cells = result_cells(report)
    mean_notes = [cells.mean.note] if cells.mean.note else []
    if report["iso11222"]["expanded"] is not None:
        mean_notes.append(f"ISO 11222: ± {cells.iso11222_expanded.text}")
    decision = cells.decision if report["conformity"] else Cell("none", "no limit is set", "muted")
    return Tiles(
        [
            (in_unit("Mean ± U", report["unit"]), replace(cells.mean, note="; ".join(mean_notes))),
            ("Capture", replace(cells.capture, note=f"{report['n']} of {report['n_max']} hours")),
            (
                in_unit("Drift per day", report["unit"]),
                _drift_tile(report, cells.zero_drift.text, cells.span_drift.text),
            ),
            ("Decision", decision),
        ]
    )


def _drift_tile(report: MonthlyReport, zero_drift: str, span_drift: str) -> Cell:
    if report["derived_from"] and not report["drift"]:
        return Cell("-", f"see {' and '.join(report['derived_from'])}")
    latest = latest_drift(report)
    if not latest:
        return Cell("unknown")
    note = "zero / span; † pooled, not ISO 9169" if is_pooled(latest) else "zero / span"
    return Cell(f"{zero_drift} / {span_drift}", note)


def _data_blocks(report: MonthlyReport, hours: ReportHours, utc_offset: int) -> Iterator[Block]:
    if not hours.matches(report):
        yield NoticeBlock([Text(CHANGED_SINCE, "Out of date.")])
    if report["n"]:
        yield Charts([hourly_chart(report, hours, utc_offset)])
    if (hours.states != "no readings").any():
        yield Charts([capture_map(report, hours, utc_offset)])


def _analyzer_blocks(report: MonthlyReport) -> Iterator[Block]:
    if report["drift"] or report["unattended"]:
        yield Heading(in_unit("Drift and operation", report["unit"]))
    if statement := report["statements"]["drift"]:
        yield Text(typeset(statement))
    note_on_short_periods, entries = drift_entries(report)
    if note_on_short_periods:
        yield Text(note_on_short_periods)
    for entry in entries:
        has_results = entry["b1"] is not None
        yield Text(drift_heading(entry))
        if has_results:
            header, rows = drift_rows(entry)
            yield TableBlock(header, rows)
        for note in drift_notes(entry):
            yield Text(note, small=has_results)
    if forecast := supported_forecast(report):
        yield _with_bold_label(forecast_sentence(forecast))
    if report["response_time"]:
        yield _with_bold_label(unwrapped(response_time_lines(report["response_time"])))
    if report["unattended"]:
        yield _with_bold_label(unwrapped(unattended_lines(report["unattended"])))


def _with_bold_label(sentence: str) -> Text:
    label, colon, text = sentence.partition(":")
    return Text(text, label + colon)
