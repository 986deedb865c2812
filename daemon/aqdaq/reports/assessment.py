"""The two uncertainties of a channel's mean over any period, and the decision that rests on them."""

from dataclasses import dataclass, replace

from aqdaq.flags import Flag
from aqdaq.metrology.check_budget import CheckBudget, check_budget
from aqdaq.metrology.conformity import Conformity, Requirement, decide
from aqdaq.metrology.shifted_gaps import shifted_gaps
from aqdaq.metrology.time_average import coverage_term
from aqdaq.metrology.uncertainty import Budget, Uncertainty, expand
from aqdaq.reports.evidence import Evidence


@dataclass(frozen=True)
class Assessment:
    """`stated` is true where the budget is the station file's alone, with no checks behind it."""

    standard: Uncertainty
    correlated: Uncertainty
    budget: CheckBudget
    stated: bool

    @property
    def basis(self) -> str | None:
        """The figure that decisions use: the wider one, and none where the data cannot support the correlated one."""
        if self.correlated.expanded is None or self.standard.expanded is None:
            return None
        return "iso11222" if self.standard.expanded > self.correlated.expanded else "correlated"

    @property
    def deciding(self) -> Uncertainty:
        return self.standard if self.basis == "iso11222" else self.correlated

    def decide(self, value: float, requirement: Requirement) -> Conformity:
        figure = self.deciding
        return decide(value, requirement, figure.expanded, figure.k or 2.0, figure.dof)


def assess(evidence: Evidence) -> Assessment:
    series, confidence = evidence.series, evidence.settings.confidence
    further = [evidence.converter] if evidence.converter else []
    budget = check_budget(series, evidence.sources, evidence.components, further)
    stated = _stated_budget(evidence) if series.n and budget.mean_error is None else None
    if stated:
        budget = replace(budget, standard=stated, correlated=stated, sub_periods=())
    return Assessment(
        expand(budget.standard, coverage_term(series), confidence),
        expand(budget.correlated, shifted_gaps(series), confidence),
        budget,
        stated is not None,
    )


def _stated_budget(evidence: Evidence) -> Budget | None:
    """A `budget` can stand for checks if it has a random term of its own, or if the data came finished."""
    series = evidence.series
    components = evidence.components if evidence.derived else evidence.sources[0].components
    finished = evidence.hours_flagged(Flag.PRECORRECTED) == series.n
    if all(each.random for each in components) or not (finished or any(each.random for each in components)):
        return None
    return Budget(tuple(each.term(series.results, series.n) for each in components))
