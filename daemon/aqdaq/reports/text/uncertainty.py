"""A mean's uncertainty and its budget, as sentences and table rows."""

import math
from collections.abc import Iterator, Sequence

from aqdaq.formatting import dof, joined, number, percent_text, unit_sign
from aqdaq.metrology.budget_kinds import KIND_NAMES
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.report_types import (
    UNCERTAINTY_METHODS,
    MonthlyReport,
    TimeAverageFields,
    UncertaintyEntry,
    UncertaintyFields,
)
from aqdaq.reports.text.words import joined_once
from aqdaq.text_layout import Rows, paragraph, table


def mean_and_u(mean: float | None, uncertainty: UncertaintyEntry) -> str:
    """Write a mean with its expanded uncertainty, as `38 ± 10`. No mean is `-`."""
    return "-" if mean is None else with_uncertainty(mean, uncertainty["expanded"])


def missing_kinds(report: MonthlyReport) -> list[str]:
    """Return the kinds of term that a report's U leaves out. A report that shows no U has none."""
    if report["correlated"]["expanded"] is None and report["iso11222"]["expanded"] is None:
        return []
    return list(report["budget_missing"])


def kind_names(kinds: Sequence[str]) -> str:
    """Return kinds of term in plain words. One that only a later release knows keeps its key."""
    return joined([KIND_NAMES.get(kind, kind) for kind in kinds])


def incomplete_budgets(reports: Sequence[MonthlyReport]) -> list[str]:
    """Return a sentence for each set of kinds that U leaves out, with the channels that it applies to."""
    channels_by_kinds: dict[str, list[str]] = {}
    for report in reports:
        if kinds := missing_kinds(report):
            channels_by_kinds.setdefault(kind_names(kinds), []).append(report["channel"])
    return [
        f"U of {joined_once(channels)} is incomplete. It leaves out {kinds}."
        for kinds, channels in channels_by_kinds.items()
    ]


def single_result_sentence(report: MonthlyReport) -> str | None:
    """State the uncertainty of one hourly value at the mean, as ISO 11222 clause 7 asks."""
    result = report["single_result"]
    if not result:
        return None
    u = f"{number(result['u'])} {unit_sign(report['unit'])}".strip()
    return (
        f"At the mean, u = {u} (variance {number(result['variance'])}). Its random part is"
        f" {number(result['u_random'])}, and its non-random part {number(result['u_non_random'])}."
    )


def uncertainty_rows(result: TimeAverageFields, digits_of_expanded: int = 3) -> Rows:
    """Return the table that sets both uncertainties side by side."""
    standard = result["iso11222"]
    title = f"ISO 11222, case {standard['case']}" if standard["case"] else "ISO 11222"
    header = ["", title, "", "dof", "correlated (aqdaq's own)", "", "dof"]
    expanded_label = f"U at {100 * standard['confidence']:g} %"
    labels = ["u, measuring system", "u, missing data", "u, combined", "k", expanded_label, "mean ± U"]
    standard_cells = _uncertainty_cells(standard, result["mean"], digits_of_expanded)
    correlated_cells = _uncertainty_cells(result["correlated"], result["mean"], digits_of_expanded)
    rows = zip(labels, standard_cells, correlated_cells, strict=True)
    return header, [[label, *left, *right] for label, left, right in rows]


def _uncertainty_cells(entry: UncertaintyEntry, mean: float | None, digits_of_expanded: int) -> list[list[str]]:
    """Return one method's value, percentage and degrees of freedom for each row of `uncertainty_rows`."""
    percent = entry["percent"]
    return [
        [number(entry["u_measurement"]), percent_text(percent["u_measurement"]), dof(entry["dof_measurement"])],
        [number(entry["u_coverage"]), percent_text(percent["u_coverage"]), dof(entry["dof_coverage"])],
        [number(entry["u"]), percent_text(percent["u"]), dof(entry["dof"])],
        [number(entry["k"]), "", ""],
        [number(entry["expanded"], digits_of_expanded), percent_text(percent["expanded"]), ""],
        [mean_and_u(mean, entry) if entry["k"] else "-", "", ""],
    ]


def uncertainty_notes(result: UncertaintyFields) -> Iterator[str]:
    """Yield the sentences that explain what is surprising in `uncertainty_rows`."""
    if result["comparison"]:
        yield result["comparison"]
    correlated = result["correlated"]
    if correlated["k"] and abs(correlated["bias"] or 0) > (correlated["u"] or 0) / 2:
        yield "The correlated k is low because much of u is a known bias, which lies on one side only."


def uncertainty_lines(result: TimeAverageFields) -> Iterator[str]:
    """Yield the lines of text that show both uncertainties, and the terms of each."""
    yield from table(*uncertainty_rows(result))
    for note in uncertainty_notes(result):
        yield from paragraph(note)
    if rows := _term_rows(result):
        yield ""
        yield from table(["measuring system", "kind", "in", "u of the mean", "dof"], rows, left=3)


def _term_rows(result: UncertaintyFields) -> list[list[str]]:
    """List each term once, with the methods that have it."""
    methods_by_term: dict[tuple[str, bool, float, float | None], list[str]] = {}
    for method in UNCERTAINTY_METHODS:
        for term in result[method]["terms"]:
            methods_by_term.setdefault((term["name"], term["random"], term["u"], term["dof"]), []).append(method)
    rows = []
    for (name, is_random, u, term_dof), methods in methods_by_term.items():
        kind = "random" if is_random else "non-random"
        used_in = "both" if len(methods) > 1 else methods[0]
        rows.append([name, kind, used_in, number(u), dof(term_dof or math.inf)])
    return rows
