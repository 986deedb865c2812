"""The two uncertainties of a channel's mean over any period, and the decision that rests on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aqdaq.flags import Flag
from aqdaq.metrology.budget_kinds import WHOLE_METHOD, missing_kinds
from aqdaq.metrology.check_budget import CheckBudget, check_budget
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.conformity import Conformity, Requirement, decide
from aqdaq.metrology.shifted_gaps import shifted_gaps
from aqdaq.metrology.stated_terms import kinds_from_checks, stated_terms
from aqdaq.metrology.time_average import COVERAGE, NO_RESULTS, Case, Component, coverage_term
from aqdaq.metrology.uncertainty import Budget, Term, Uncertainty, Unknown, expand
from aqdaq.report_types import UncertaintyMethod
from aqdaq.reports.inputs.period_data import PeriodData


@dataclass(frozen=True)
class UncertaintyEstimate:
    """Both uncertainties of a mean, and the budget behind them."""

    #: By ISO 11222.
    standard: Uncertainty
    #: By aqdaq's own method.
    correlated: Uncertainty
    budget: CheckBudget
    #: Whether the budget is the station file's alone, with no checks behind it.
    stated: bool
    #: The kinds of term that the reference method asks for and the budget lacks.
    missing: tuple[str, ...] = ()

    @property
    def case(self) -> Case | None:
        """The standard's case of the budget, or None if there is no budget."""
        return self.budget.case if self.standard.terms else None

    @property
    def basis(self) -> UncertaintyMethod | None:
        """The method that decisions use: that with the wider U, and none unless both give one."""
        if self.correlated.expanded is None or self.standard.expanded is None:
            return None
        return "iso11222" if self.standard.expanded > self.correlated.expanded else "correlated"

    @property
    def deciding(self) -> Uncertainty:
        """The uncertainty that decisions use."""
        return self.standard if self.basis == "iso11222" else self.correlated

    def decide(self, value: float, requirement: Requirement) -> Conformity:
        """Hold `value` against `requirement`, with the deciding uncertainty."""
        uncertainty = self.deciding
        return decide(value, requirement, uncertainty.expanded, uncertainty.k, uncertainty.dof)


def estimate_uncertainty(data: PeriodData) -> UncertaintyEstimate:
    """Calculate both uncertainties of the period's mean, and find the kinds of term that they lack."""
    series = data.series
    confidence = data.settings.confidence
    budget, stated = estimate_budget(data)
    return UncertaintyEstimate(
        standard=expand(budget.standard, coverage_term(series), confidence),
        correlated=expand(_in_doubt(data) or budget.correlated, shifted_gaps(series), confidence),
        budget=budget,
        stated=stated,
        missing=tuple(kinds_missing(data, budget, stated)),
    )


def at_level(data: PeriodData, level: float, *, single: bool) -> Uncertainty:
    """Calculate the uncertainty that the measuring system alone gives at 95 %, had the air stayed at `level`.

    Args:
        data: The period whose checks and budget apply.
        level: A concentration in the unit of `data`, such as a limit value.
        single: Give the uncertainty of one hour, and not that of the period's mean. Drift lasts longer than a day, so
            that also holds for 8 h and daily means.
    """
    series = data.series
    no_gaps = Term(COVERAGE, 0.0)
    if not series.n:
        return expand(NO_RESULTS, no_gaps)
    if doubt := _in_doubt(data):
        return expand(doubt, no_gaps)
    first, *others = data.sources
    moved = replace(first, values=first.values + (level - series.results) / first.weight)
    steady = replace(series, values=np.where(series.valid, level, np.nan))
    budget, _ = estimate_budget(replace(data, series=steady, sources=[moved, *others]))
    if single and isinstance(budget.standard, Budget):
        terms = [_of_one_result(term, series.n) for term in budget.standard.terms]
        return expand(Budget(tuple(terms)), no_gaps)
    standard = expand(budget.standard, no_gaps)
    correlated = expand(budget.correlated, no_gaps)
    return max(standard, correlated, key=lambda uncertainty: uncertainty.expanded or 0)


def _of_one_result(term: Term, count: int) -> Term:
    """Undo the averaging of a random term over `count` results."""
    return replace(term, u=term.u * math.sqrt(count)) if term.random else term


def _in_doubt(data: PeriodData) -> Unknown | None:
    """Say why there is no uncertainty if suspect hours are in the mean.

    A failed check may show a fault of any size, or only an empty cylinder. No interval can allow for both.
    """
    if not data.hours_flagged(Flag.SUSPECT):
        return None
    return Unknown("No uncertainty can be given while hours around a failed check are in the mean.")


def estimate_budget(data: PeriodData) -> tuple[CheckBudget, bool]:
    """Return the budget, and whether it is the station file's alone."""
    further = [data.converter] if data.converter else []
    budget = check_budget(data.series, data.sources, data.components, further)
    if budget.times or not data.series.n:
        return budget, False
    if stated := _stated_budget(data):
        return CheckBudget(stated, stated), True
    return budget, False


def _stated_budget(data: PeriodData) -> Budget | None:
    """Make a budget of the station file's terms alone, if they can replace checks.

    They can if the data came already corrected, or if they have a random term of their own, or state the drift.
    """
    series = data.series
    sources, further = stated_inputs(data)
    components = [*data.components, *(component for source in sources for component in source.components)]
    if all(component.random for component in components):
        return None
    lacking = _stated_kinds_missing(data, set())
    is_precorrected = data.hours_flagged(Flag.PRECORRECTED) == series.n
    has_random_term = any(component.random for component in components)
    states_drift = data.settings.gas is not None and not {"zero-drift", "span-drift"} & set(lacking)
    is_whole = any(component.supplies == WHOLE_METHOD for component in components)
    if not (is_precorrected or has_random_term or states_drift or is_whole):
        return None
    return Budget(tuple(stated_terms(series, sources, data.components, further, with_checks=False)))


def stated_inputs(data: PeriodData) -> tuple[Sequence[Source], list[Component]]:
    """Return the sources of a budget that has no checks behind it, and the converter's term if that is not stated."""
    sources = data.sources
    if not data.derived:
        sources = [replace(data.sources[0], values=data.series.results, weight=1.0)]
    if data.converter and "converter" in _stated_kinds_missing(data, set()):
        return sources, [data.converter]
    return sources, []


def kinds_missing(data: PeriodData, budget: CheckBudget, stated: bool) -> list[str]:
    """List the kinds of term that the reference method asks for and the budget lacks. See `estimate_budget`."""
    supplied = set()
    if budget.times:
        supplied = kinds_from_checks(budget.sub_periods)
    elif not stated:
        # There is no uncertainty yet. The gases are not missing if they will count as soon as there are checks.
        supplied = set(data.certified_gases)
    if data.converter or (not stated and data.derive and data.derive.converter_u is not None):
        supplied.add("converter")
    return _stated_kinds_missing(data, supplied)


def _stated_kinds_missing(data: PeriodData, supplied: set[str]) -> list[str]:
    """List the kinds that are neither `supplied` nor among the station file's terms."""
    of_sources = [{component.supplies for component in source.components} for source in data.sources]
    if not data.derived:
        return missing_kinds(data.settings.gas, supplied | of_sources[0])
    own = {component.supplies for component in data.components}
    return missing_kinds(data.settings.gas, supplied | own, of_sources)
