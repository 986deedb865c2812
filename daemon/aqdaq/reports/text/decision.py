"""A decision against a limit and its grounds, as sentences and table cells."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from aqdaq.formatting import number
from aqdaq.metrology.conformity import CASES
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.report_types import ConformityEntry
from aqdaq.text_layout import paragraph


class _Position(NamedTuple):
    """Where a value lies against its limits."""

    word: Literal["at", "above", "below", "within"]
    is_beyond: bool


def is_annual(result: ConformityEntry) -> bool:
    """Say whether a month's mean is only compared with its limit, because that is a limit on the year's mean."""
    # Only a monthly report's decision has a period. That of `calc` has none.
    return result.get("period") == "year"


def is_beyond_limit(result: ConformityEntry) -> bool:
    """Say whether the value lies outside its limits, with no allowance for its uncertainty."""
    return _position(result).is_beyond


def _position(result: ConformityEntry) -> _Position:
    value = result["value"]
    lower = result["lower"]
    upper = result["upper"]
    if any(limit is not None and math.isclose(value, limit, rel_tol=1e-13) for limit in (lower, upper)):
        return _Position("at", is_beyond=False)
    if upper is not None and value > upper:
        return _Position("above", is_beyond=True)
    if lower is not None and value < lower:
        return _Position("below", is_beyond=True)
    if lower is None:
        return _Position("below", is_beyond=False)
    if upper is None:
        return _Position("above", is_beyond=False)
    return _Position("within", is_beyond=False)


def against_limit(result: ConformityEntry) -> str:
    """Say where a value lies: `above the annual limit of 40`."""
    limits = [f"{limit:.6g}" for limit in (result["lower"], result["upper"]) if limit is not None]
    noun = "limits" if len(limits) == 2 else "limit"
    if result["upper"] is None:
        noun = "lower limit"
    if is_annual(result):
        noun = f"annual {noun}"
    return f"{_position(result).word} the {noun} of {' to '.join(limits)}"


def decision_cell(result: ConformityEntry) -> str:
    """Return the decision for a table. Against an annual limit there is none, only a comparison."""
    if is_annual(result):
        return f"{_position(result).word} annual limit"
    return result["decision"]


def printed_decision(result: ConformityEntry) -> str:
    """Return `decision_cell` as it is printed in a document."""
    return decision_cell(result).replace("-", " ")


def conformity_lines(result: ConformityEntry) -> Iterator[str]:
    """Yield the lines of text that state a decision and its grounds."""
    decision = "none" if is_annual(result) else result["decision"]
    yield from paragraph(f"{decision}. {conformity_grounds(result)}", "Decision: ")


def conformity_grounds(result: ConformityEntry) -> str:
    """State the rule, the case and the probability behind a decision."""
    position = f"{with_uncertainty(result['value'], result['expanded'])} is {against_limit(result)}"
    if is_annual(result):
        return f"{position}. {result['reason']}"
    sentences = [f"{position}."]
    if result["rule"] == "simple":
        sentences.append("The decision rule is simple: the uncertainty is not allowed for.")
    else:
        sentences.append(f"The decision rule is {result['rule']}.")
    if result["guard_band"]:
        edges = {"from": result["accept_lower"], "up to": result["accept_upper"]}
        accepted = " ".join(f"{word} {edge:.6g}" for word, edge in edges.items() if edge is not None)
        sentences.append(f"The guard band is {number(result['guard_band'])}, so values {accepted} are accepted.")
    if result["case"]:
        sentences.append(f"Case {result['case']}: {CASES[result['case']]}.")
    if result["probability_of_conformity"] is not None:
        sentences.append(f"The probability of conformity is {_percent_chance(result['probability_of_conformity'])} %.")
    if result["reason"]:
        sentences.append(result["reason"])
    return " ".join(sentences)


def _percent_chance(probability: float) -> str:
    if probability > 0.999:
        return "over 99.9"
    if probability < 0.001:
        return "under 0.1"
    return f"{100 * probability:.1f}"
