"""`calc error-budget`: a manual method, described in a TOML file."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from aqdaq.cli.calc.answer import Answer
from aqdaq.cli.station_options import errors_of
from aqdaq.config.base import Number, Section, read_settings
from aqdaq.errors import InputError
from aqdaq.formatting import number
from aqdaq.metrology import manual_samples, require
from aqdaq.metrology.manual_samples import ErrorBudget, error_budget, scatter
from aqdaq.text_layout import paragraph, table

# The keys that each kind of part has, in the order in which its formula takes them.
_FORMULAS: dict[tuple[str, ...], Callable[..., float]] = {
    ("percent",): float,
    ("tolerance", "amount"): manual_samples.tolerance_percent,
    ("tolerance", "amount", "weighings"): manual_samples.tolerance_percent,
    ("deviation", "celsius"): manual_samples.temperature_percent,
    ("absorbers",): manual_samples.breakthrough_percent,
    ("initial", "found"): manual_samples.change_percent,
    ("levels",): manual_samples.curve_percent,
}
_REGIMES = {
    "random": "Θ/S is below 0.8, so the random error alone is taken.",
    "both": "Θ/S is from 0.8 to 8, so both errors are combined.",
    "systematic": "Θ/S is above 8, so the systematic error alone is taken.",
}

Numbers = Annotated[list[Number], Field(max_length=100)]


class _Part(Section):
    percent: Annotated[Number, Field(ge=0)] | None = None
    tolerance: Number | None = None
    amount: Number | None = None
    weighings: Literal[1, 2] | None = None
    deviation: Number | None = None
    celsius: Number | None = None
    absorbers: Numbers | None = None
    initial: Number | None = None
    found: Number | None = None
    levels: Annotated[list[Numbers], Field(max_length=100)] | None = None

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        self.value()
        return self

    def value(self) -> float:
        """Return this part's error in percent, by the formula that takes its keys."""
        for keys, formula in _FORMULAS.items():
            if set(keys) == self.model_fields_set:
                return formula(*(getattr(self, key) for key in keys))
        kinds = "; ".join(", ".join(keys) for keys in _FORMULAS)
        raise InputError(f"is no known kind of part. Give a number in percent, or one of these sets of keys: {kinds}.")


def _as_part(part: Any) -> Any:
    if isinstance(part, dict):
        return part
    if type(part) not in (int, float):
        raise InputError("must be a number in percent, without quotes or a sign after it, or else a table.")
    return {"percent": require.not_negative("the error", part)}


def _as_parts(term: Any) -> Any:
    """Return a term as a table of named parts. One that is a number or a single formula gets the part "whole"."""
    if not isinstance(term, dict):
        return {"whole": _as_part(term)}
    is_one_formula = bool(term) and term.keys() <= _Part.model_fields.keys()
    return {"whole": term} if is_one_formula else term


def _check_observations(observations: list[float]) -> list[float]:
    scatter(observations)
    return observations


Term = Annotated[
    dict[str, Annotated[_Part, BeforeValidator(_as_part)]],
    Field(min_length=1, max_length=100),
    BeforeValidator(_as_parts),
]
Observations = Annotated[Numbers, AfterValidator(_check_observations)]


class _Systematic(Section):
    standards: Term | None = None
    instrument: Term | None = None
    calibration_curve: Term | None = None
    sampling: Term | None = None
    measurement: Term | None = None


class _Level(Section):
    observations: Observations


class _Method(Section):
    observations: Observations | None = None
    level: Annotated[list[_Level], Field(max_length=20)] = []
    n: Annotated[int, Field(ge=1, le=100)] | None = None
    systematic_percent: _Systematic


def run(path: Path) -> Answer:
    """Calculate the total error of the manual method that a TOML file describes (GOST 12.1.016)."""
    method = read_settings(_Method, path)
    series = [level.observations for level in method.level]
    if method.observations:
        series.insert(0, method.observations)
    terms = {}
    omitted = []
    for term, parts in method.systematic_percent:
        if parts:
            terms[term] = {name: part.value() for name, part in parts.items()}
        else:
            omitted.append(term)
    with errors_of(path):
        budget = error_budget([scatter(observations, method.n) for observations in series], terms)
    result = asdict(budget) | {"parts": terms, "omitted": omitted}
    return Answer(result, _lines(budget, terms, omitted), passed=budget.acceptable)


def _lines(budget: ErrorBudget, terms: dict[str, dict[str, float]], omitted: list[str]) -> Iterator[str]:
    rows = []
    for term, parts in terms.items():
        rows.append([term, number(budget.terms[term])])
        rows += [[f"  {name}", number(percent)] for name, percent in parts.items() if name != "whole"]
    rows += [
        ["systematic, Θ", number(budget.systematic_percent)],
        ["deviation of the mean, S", number(budget.s_mean_percent)],
        ["random, ε", number(budget.random_percent)],
        ["total, Δ", number(budget.total_percent)],
    ]
    yield from table(["Error at 95 % (GOST 12.1.016)", "%"], rows)
    verdict = "acceptable" if budget.acceptable else "not acceptable"
    sentences = [_REGIMES[budget.regime], f"The method is {verdict}: the limit is 25 %."]
    if budget.selective is False:
        sentences.append("Interferents alone take it past that, so it is non-selective.")
    if omitted:
        sentences.append(f"No term is given for: {', '.join(omitted)}.")
    if budget.reason:
        sentences.append(budget.reason)
    yield ""
    yield from paragraph(" ".join(sentences))
