"""The passages of plain text that reports and `calc` share. Each takes what `figures` made.

Documents lay out the rows and sentences for themselves.
"""

from collections.abc import Iterator

from aqdaq.metrology.conformity import CASES
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.reports.figures import Json
from aqdaq.reports.layout import dof, number, paragraph, share, table

#: A table's header and rows.
Rows = tuple[list[str], list[list[str]]]

_FIGURES = {"iso11222": "ISO 11222", "correlated": "correlated (aqdaq's own)"}
_DRIFT_ROWS = (
    ("zero response at {zero_reference:.6g}", "zero_slope", "zero_slope_u", "zero_scatter", "zero_significant"),
    ("span response at {span_reference:.6g}", "span_slope", "span_slope_u", "span_scatter", "span_significant"),
    ("line's intercept b0", "drift_b0", "", "s_b0", ""),
    ("line's slope b1", "drift_b1", "drift_b1_u", "s_b1", "drift_b1_significant"),
    ("result at {at:.6g}", "drift_at", "drift_at_u", "s_at", ""),
)


def mean_and_u(mean: float | None, figure: Json) -> str:
    return "-" if mean is None else with_uncertainty(mean, figure["expanded"])


def uncertainty_rows(result: Json, digits_of_expanded: int = 3) -> Rows:
    """Both figures side by side."""
    figures = [result[name] for name in _FIGURES]
    case = result["iso11222"]["case"]
    header = ["", "ISO 11222" + (f", case {case}" if case else ""), "", "dof", _FIGURES["correlated"], "", "dof"]

    def row(label: str, u: str, freedom: str | None, digits: int = 3) -> list[str]:
        cells = [
            (number(each[u], digits), share(each["percent"][u]), dof(each[freedom]) if freedom else "")
            for each in figures
        ]
        return [label, *(cell for three in cells for cell in three)]

    def plain(label: str, cells: list[str]) -> list[str]:
        return [label, cells[0], "", "", cells[1], "", ""]

    return header, [
        row("u, measuring system", "u_measurement", "dof_measurement"),
        row("u, missing data", "u_coverage", "dof_coverage"),
        row("u, combined", "u", "dof"),
        plain("k", [number(each["k"]) for each in figures]),
        row(f"U at {100 * figures[0]['confidence']:g} %", "expanded", None, digits_of_expanded),
        plain("mean ± U", [mean_and_u(result["mean"], each) if each["k"] else "-" for each in figures]),
    ]


def uncertainty_notes(result: Json) -> Iterator[str]:
    if result["comparison"]:
        yield result["comparison"]
    if (correlated := result["correlated"])["k"] and abs(correlated["bias"]) > correlated["u"] / 2:
        yield "The correlated k is low because much of u is a known bias, which lies on one side only."


def uncertainty(result: Json) -> Iterator[str]:
    """Both figures, and the terms of each."""
    yield from table(*uncertainty_rows(result))
    for note in uncertainty_notes(result):
        yield from paragraph(note)
    terms: dict[tuple[str, bool, float, float | None], list[str]] = {}
    for name in _FIGURES:
        for term in result[name]["terms"]:
            terms.setdefault((term["name"], term["random"], term["u"], term["dof"]), []).append(name)
    if terms:
        yield ""
        rows = [
            [name, "random" if random else "non-random", "both" if len(used) > 1 else used[0], number(u), dof(f or 1e9)]
            for (name, random, u, f), used in terms.items()
        ]
        yield from table(["measuring system", "kind", "in", "u of the mean", "dof"], rows, left=3)


def drift(stretch: Json) -> Iterator[str]:
    yield from paragraph(drift_heading(stretch))
    if stretch["b1"] is not None:
        yield from table(*drift_rows(stretch))
    for note in drift_notes(stretch):
        yield from paragraph(note)


def drift_heading(stretch: Json) -> str:
    uneven = "" if stretch["equal_intervals"] else " Their intervals are not equal, as the standard would have them."
    dates = f"{stretch['first'][:10]} to {stretch['last'][:10]}"
    return f"Drift (ISO 9169 6.2.2), from {stretch['checks']} checks, {dates}.{uneven}"


def drift_rows(stretch: Json) -> Rows:
    return ["", "drift per day", "u", "scatter", "trend at 95 %"], [
        [label.format_map(stretch), *(_drift_cell(stretch, field) for field in fields)]
        for label, *fields in _DRIFT_ROWS
    ]


def drift_notes(stretch: Json) -> Iterator[str]:
    if stretch["scatter_significant"] is not None:
        yield f"The scatter is {'larger' if stretch['scatter_significant'] else 'no larger'} than the repeatability."
    if stretch["reason"]:
        yield stretch["reason"]


def forecast(ahead: Json) -> str:
    when = "has reached its action limit" if ahead["reached"] else f"reaches its action limit on {ahead['day']}"
    return f"Forecast: the {ahead['cause']}'s trend {when}."


def _drift_cell(stretch: Json, field: str) -> str:
    value = stretch.get(field)
    return "" if not field else ("yes" if value else "no") if isinstance(value, bool) else number(value)


def conformity(result: Json) -> Iterator[str]:
    limits = " and ".join(f"{side} limit {result[side]:.6g}" for side in ("lower", "upper") if result[side] is not None)
    said = [f"{result['decision']}, by the rule {result['rule']}."]
    said.append(f"{with_uncertainty(result['value'], result['expanded'])} against the {limits}.")
    if result["guard_band"]:
        edges = (("from", result["accept_lower"]), ("up to", result["accept_upper"]))
        accepted = " ".join(f"{word} {edge:.6g}" for word, edge in edges if edge is not None)
        said.append(f"The guard band is {number(result['guard_band'])}, so values {accepted} are accepted.")
    if result["case"]:
        chance = 100 * result["probability_of_conformity"]
        stated = "over 99.9" if chance > 99.9 else "under 0.1" if chance < 0.1 else f"{chance:.1f}"
        said.append(f"Case {result['case']}: {CASES[result['case']]}. The probability of conformity is {stated} %.")
    yield from paragraph(" ".join([*said, result["reason"] or ""]), "Decision: ")


def response_time(result: Json) -> Iterator[str]:
    ways = ", ".join(f"{way} {number(result[way])} s" for way in ("rising", "falling") if result[way] is not None)
    least = number(result["least_averaging_time"])
    text = f"{number(result['response_time'])} s ({ways}). An average must last at least {least} s."
    yield from paragraph(text, "Response time (ISO 9169 6.1): ")


def unattended(result: Json) -> Iterator[str]:
    if result["days"] is not None:
        ended = sum(run["out"] is not None for run in result["runs"])
        text = f"{result['days']:.1f} days, the least over the runs that left their limits ({ended})."
    elif result["at_least_days"] is not None:
        text = f"at least {result['at_least_days']:.1f} days. No check has left its limits."
    else:
        text = f"unknown. {result['reason']}"
    yield from paragraph(text, "Unattended operation (ISO 9169 6.3): ")
