"""The uncertainty of a month's mean and its budget, with all that ISO 11222 clause 7 wants stated."""

from collections.abc import Iterator

from aqdaq.formatting import counted, number, to_minute
from aqdaq.metrology.time_average import COVERAGE
from aqdaq.report_types import MonthlyReport, TermEntry, UncertaintyEntry, UncertaintyMethod
from aqdaq.reports.documents.build.cylinders import term_dof_text, unit_of_gases
from aqdaq.reports.documents.model.blocks import Bar, Block, Cell, Heading, TableBlock, Text
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.reports.text.monthly import gases
from aqdaq.reports.text.uncertainty import (
    kind_names,
    missing_kinds,
    single_result_sentence,
    uncertainty_notes,
    uncertainty_rows,
)
from aqdaq.reports.text.words import typeset
from aqdaq.timebase import format_offset

METHOD_NAMES: dict[UncertaintyMethod, str] = {"iso11222": "ISO 11222", "correlated": "Correlated"}


class BudgetRow(TermEntry):
    """A term of a budget, with its share of the variance u²."""

    share: float | None


def uncertainty_blocks(report: MonthlyReport, utc_offset: int) -> Iterator[Block]:
    """Set the two uncertainties of the mean side by side. `utc_offset` is in milliseconds."""
    statistics = {"Lowest": report["minimum"], "highest": report["maximum"], "standard deviation": report["s"]}
    spread = ", ".join(f"{name} {number(value, 4)}" for name, value in statistics.items() if value is not None)
    yield Heading(in_unit("Uncertainty of the mean", report["unit"]))
    yield Text(
        f"The mean of {counted(report['n'], 'hourly result')}, from {to_minute(report['start'])} until"
        f" {to_minute(report['end'])} (UTC{format_offset(utc_offset)}). {spread}."
    )

    text_header, rows = uncertainty_rows(report, digits_of_expanded=2)
    iso11222_title = text_header[1]
    header = ["", iso11222_title, "of mean", "dof", "Correlated", "of mean", "dof"]
    result_row = [Cell(text, strong=True) for text in rows[-1]]
    yield TableBlock(header, [*rows[:-1], result_row])
    yield Text(
        "u is a standard uncertainty, dof its degrees of freedom, and k the coverage factor. The correlated"
        " uncertainty is aqdaq's own, and no part of the standard.",
        small=True,
    )

    reasons = dict.fromkeys(report[method]["reason"] for method in METHOD_NAMES)
    for note in [*uncertainty_notes(report), *reasons]:
        if note:
            yield Text(typeset(note))


def budget_blocks(report: MonthlyReport) -> Iterator[Block]:
    """List the terms of both budgets, what they leave out, and how they were made."""
    yield from _budget_table(report)
    if kinds := missing_kinds(report):
        yield Text(f"{kind_names(kinds)}.", "Not in the budget:")
    if single_result := single_result_sentence(report):
        yield Text(single_result, "One hourly value.")
    statements = {
        "How the budget was made.": report["statements"]["budget"],
        "The checks behind it.": report["statements"]["checks"],
        "The data behind it.": report["statements"]["data"],
    }
    for label, statement in statements.items():
        if statement:
            yield Text(statement, label)
    for period in report["sub_periods"]:
        label = in_unit(f"Gases of {period['source']}", unit_of_gases(period, report))
        yield Text(gases(period), f"{label}:")


def budget_rows(uncertainty: UncertaintyEntry) -> list[BudgetRow]:
    """Return the measuring system's terms, largest first, and then the one for missing data.

    Their squares add up to u².
    """
    terms = sorted(uncertainty["terms"], key=lambda term: -term["u"])
    if uncertainty["u_coverage"] is not None:
        missing_data = TermEntry(
            name=COVERAGE,
            u=uncertainty["u_coverage"],
            dof=uncertainty["dof_coverage"],
            random=True,
            percent=uncertainty["percent"]["u_coverage"],
        )
        terms.append(missing_data)
    combined_u = uncertainty["u"]
    rows = []
    for term in terms:
        share = (term["u"] / combined_u) ** 2 if combined_u else None
        rows.append(BudgetRow(**term, share=share))
    return rows


def term_kind(term: TermEntry) -> str:
    """Return `random` or `non-random`."""
    return "random" if term["random"] else "non-random"


def _budget_table(report: MonthlyReport) -> Iterator[Block]:
    budgets = {name: budget_rows(report[method]) for method, name in METHOD_NAMES.items() if report[method]["terms"]}
    if not budgets:
        return
    largest_u = max(term["u"] for terms in budgets.values() for term in terms)
    header = ["Term", "Kind", "dof", "Share of u²", "u of the mean", ""]
    blanks = [""] * (len(header) - 1)
    rows: list[list[str | Cell | Bar]] = []
    for name, terms in budgets.items():
        rows.append([Cell(name, strong=True), *blanks])
        rows += [_term_cells(term, largest_u) for term in terms]
    yield Heading(in_unit("Budget", report["unit"]))
    yield TableBlock(header, rows, text_columns=2)


def _term_cells(term: BudgetRow, largest_u: float) -> list[str | Cell | Bar]:
    share = "-" if term["share"] is None else f"{100 * term['share']:.0f} %"
    bar = Bar(term["u"] / largest_u if largest_u else 0)
    return [term["name"], term_kind(term), term_dof_text(term["dof"]), share, number(term["u"]), bar]
