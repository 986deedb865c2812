"""The table of the reference gases that the reports rest on."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from aqdaq.formatting import dof, unit_sign
from aqdaq.report_types import GasEntry, MonthlyReport, SubPeriodEntry
from aqdaq.reports.documents.model.blocks import Block, Heading, TableBlock


class _ReferenceGas(NamedTuple):
    cylinder: str
    kind: str
    value: str
    u: str
    dof: str


def cylinder_table(reports: Sequence[MonthlyReport]) -> Iterator[Block]:
    """List each reference gas once, with the channels and the days that rest on it."""
    uses = _uses_of_gases(reports)
    if not uses:
        return
    rows = []
    for gas in sorted(uses, key=lambda gas: gas.kind):
        channels = ", ".join(dict.fromkeys(period["source"] for period in uses[gas]))
        first_day, last_day = _first_and_last_day(uses[gas])
        rows.append([gas.cylinder, gas.kind, channels, gas.value, gas.u, gas.dof, first_day, last_day])
    header = ["Cylinder", "Gas", "Channels", "Value", "u", "dof", "From", "To"]
    yield Heading("Cylinders")
    yield TableBlock(header, rows, text_columns=3, cards=True)


def unit_of_gases(period: SubPeriodEntry, report: MonthlyReport) -> str:
    """Return the unit of a sub-period's gases. A derived channel gives its sources' gases as moles of its own gas."""
    unit = unit_sign(report["unit"])
    if period["source"] == report["channel"]:
        return unit
    return f"{unit} as {report['gas']}"


def term_dof_text(value: float | None) -> str:
    """Write the degrees of freedom of a known uncertainty. JSON has no infinity, so None stands for it."""
    return dof(value or math.inf)


def _uses_of_gases(reports: Sequence[MonthlyReport]) -> dict[_ReferenceGas, list[SubPeriodEntry]]:
    listed = {(report["channel"], report["month"]) for report in reports if report["sub_periods"]}
    uses = defaultdict(list)
    for report in reports:
        for period in report["sub_periods"]:
            is_derived = period["source"] != report["channel"]
            if is_derived and (period["source"], report["month"]) in listed:
                # The source's own report has the same gases.
                continue
            unit = unit_of_gases(period, report)
            uses[_reference_gas("span", period["span_gas"], unit)].append(period)
            uses[_reference_gas("zero", period["zero_gas"], unit)].append(period)
    return uses


def _reference_gas(kind: str, gas: GasEntry, unit: str) -> _ReferenceGas:
    cylinder = gas["id"] or "not named"
    value = f"{gas['value']:.6g} {unit}"
    if gas["u"] is None:
        return _ReferenceGas(cylinder, kind, value, u="none", dof="-")
    return _ReferenceGas(cylinder, kind, value, u=f"{gas['u']:.3g}", dof=term_dof_text(gas["dof"]))


def _first_and_last_day(periods: Sequence[SubPeriodEntry]) -> tuple[str, str]:
    start = datetime.fromisoformat(min(period["start"] for period in periods))
    end = datetime.fromisoformat(max(period["end"] for period in periods))
    last_instant = end - timedelta(milliseconds=1)
    return str(start.date()), str(last_instant.date())
