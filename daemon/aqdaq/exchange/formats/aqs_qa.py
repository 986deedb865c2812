"""Checks as AQS quality assurance lines: `Zero Span` of 18 fields and `1-Point QC` of 17."""

from collections import Counter
from collections.abc import Iterator

from aqdaq.exchange.exporting.cells import rounded
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.formats import aqs_codes
from aqdaq.exchange.formats.aqs_ranges import RangeCheck
from aqdaq.exchange.formats.native import qc_pairs
from aqdaq.metrology.precision_bias import precision_and_bias
from aqdaq.store.records import Check
from aqdaq.timebase import format_time


def text(selection: ExportSelection) -> Iterator[str]:
    """Yield the selected checks as QA lines, with uncorrected responses. Each day's assessments are numbered from 1."""
    site = "|".join([selection.codes.aqs.agency or "", *aqs_codes.site_of(selection)])
    for name, monitor in aqs_codes.monitors(selection).items():
        checks = selection.checks(name)
        numbers: Counter[tuple[str, str]] = Counter()
        reported = [check for check in checks if check.verdict != "aborted" and check.decision != "void"]
        range_check = RangeCheck(selection, name, monitor)
        for check in reported:
            day = format_time(check.time, selection.reader.utc_offset)[:10].replace("-", "")
            for kind, values in _assessments(check):
                numbers[kind, day] += 1
                keys = f"{monitor.parameter}|{monitor.poc}|{day}|{numbers[kind, day]}|{monitor.method}|{monitor.unit}"
                converted = [value * monitor.factor for value in values]
                range_check.add([check.time] * len(converted), converted)
                concentrations = "|".join(map(rounded, converted))
                yield f"QA|I|{kind}|{site}|{keys}|{concentrations}||\n"
        range_check.finish()
        if len(reported) < len(checks):
            selection.notes.append(f"{name}: left out {len(checks) - len(reported)} aborted or voided checks.")
        if zero_only := sum(check.zero_only for check in reported):
            selection.notes.append(f"{name}: {zero_only} zero-only checks have no Zero Span line, which needs a span.")
        if pairs := qc_pairs(reported):
            selection.notes.append(f"{name}: {precision_and_bias(*zip(*pairs, strict=True)).sentence()}")


def _assessments(check: Check) -> Iterator[tuple[str, tuple[float, ...]]]:
    if check.zero is not None and check.span is not None:
        yield "Zero Span", (check.zero, check.span_gas.value, check.span)
    for pair in qc_pairs([check]):
        yield "1-Point QC", pair
