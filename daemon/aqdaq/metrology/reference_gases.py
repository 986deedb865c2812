"""What the zero and span gases add to the uncertainty of a mean. A change of gas makes sub-periods (case b)."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from aqdaq.metrology.anomalies import Jump, Quantity
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.correction import CheckPoint, Gas
from aqdaq.metrology.series import Series
from aqdaq.metrology.uncertainty import Term

# Two gases agree while the step between them is within this many of its standard uncertainties.
_COVERAGE_FACTOR = 2


@dataclass(frozen=True)
class SubPeriod:
    """The `n` results of one source that rest on one pair of gases, and their mean."""

    source: str
    start: int
    end: int
    n: int
    mean: float
    zero_gas: Gas
    span_gas: Gas


@dataclass(frozen=True)
class GasStep:
    """The response jumped by `size` from the gas `old` to the gas `new`.

    `u` is the standard uncertainty of that step, from both certificates and the checks' scatter. Both are shares of the
    value for span gases, and in the gases' unit for zero gases.
    """

    source: str
    jump: Jump
    old: Gas
    new: Gas
    size: float
    u: float

    @property
    def allowed(self) -> float:
        """The largest step at which the two gases still agree."""
        return _COVERAGE_FACTOR * self.u


@dataclass(frozen=True)
class _UncertainGas:
    """A gas, with its own standard uncertainty as `term`.

    An error of the gas moves a result fully at the gas's own value, and not at all at the value of the other gas.
    """

    cylinder: object
    term: Term
    #: The value of the other gas.
    no_effect_at: float
    #: This gas's value minus that.
    full_effect_range: float


def sub_periods(series: Series, source: Source) -> list[SubPeriod]:
    """Divide the period at each change of gas, and return the parts that hold a result.

    Under `interpolate`, two gases share the interval between their checks equally.
    """
    checks = source.common_checks
    if not checks:
        return []
    changes = [(before, after) for before, after in pairwise(checks) if _gases(before) != _gases(after)]
    handovers = [_handover(source, before, after) for before, after in changes]
    edges = np.clip([series.start, *handovers, series.end], series.start, series.end).tolist()
    cuts = np.searchsorted(series.midpoints, edges).tolist()
    first_checks = [checks[0], *(after for _, after in changes)]

    periods = []
    for check, (start, end), (low, high) in zip(first_checks, pairwise(edges), pairwise(cuts), strict=True):
        if high > low:
            mean = float(source.values[low:high].mean())
            periods.append(SubPeriod(source.name, start, end, high - low, mean, *_gases(check)))
    return periods


def disagreements(source: Source) -> list[GasStep]:
    """Find the changes of gas at which the response jumped by more than the two certificates allow."""
    return [step for step in _gas_steps(source) if abs(step.size) > step.allowed]


def _gas_steps(source: Source) -> list[GasStep]:
    """A gas with no stated uncertainty counts as exact."""
    found = []
    for jump in source.anomalies.jumps:
        if not jump.at_new_gas:
            continue
        before = source.common_checks[max(0, int(np.searchsorted(source.times, jump.before, side="right")) - 1)]
        after = source.common_checks[min(int(np.searchsorted(source.times, jump.after)), len(source.times) - 1)]
        old = _gas_of(before, jump.quantity)
        new = _gas_of(after, jump.quantity)
        slope = (before.b1 + after.b1) / 2
        certified = [(gas.u or 0.0) / _scale(gas, jump.quantity) for gas in (old, new)]
        found.append(GasStep(source.name, jump, old, new, jump.size / slope, math.hypot(*certified, jump.u / slope)))
    return found


def gas_terms(series: Series, sources: Sequence[Source], *, widened: bool = False) -> list[Term]:
    """Return one non-random term for each cylinder. Its effects add with their signs, over sub-periods and sources.

    Args:
        series: The period's results, which are the weighted sum of `sources`.
        sources: The measured channels.
        widened: Widen the uncertainty of cylinders between which the response jumped. That is aqdaq's own.
    """
    extra_u = _extra_uncertainties(sources) if widened else {}
    terms: dict[object, Term] = {}
    for source in sources:
        for period in sub_periods(series, source):
            weight = source.weight * period.n / series.n
            for gas in _uncertain_gases(period, extra_u, names_source=len(sources) > 1):
                effect = weight * gas.term.u * (period.mean - gas.no_effect_at) / gas.full_effect_range
                known = terms.get(gas.cylinder, replace(gas.term, u=0.0))
                terms[gas.cylinder] = replace(known, u=known.u + effect, dof=min(known.dof, gas.term.dof))

    times_seen: Counter[str] = Counter()
    named = []
    for term in terms.values():
        times_seen[term.name] += 1
        name = term.name if times_seen[term.name] == 1 else f"{term.name} ({times_seen[term.name]})"
        named.append(Term(name, abs(term.u), term.dof))
    return named


def gas_errors(series: Series, sources: Sequence[Source]) -> list[tuple[str, Floats]]:
    """Return each cylinder's name, and the error of each valid result when its gas is off by its uncertainty.

    The uncertainty of cylinders between which the response jumped is widened, as in `gas_terms`.
    """
    extra_u = _extra_uncertainties(sources)
    errors: dict[object, tuple[str, Floats]] = {}
    for source in sources:
        for period in sub_periods(series, source):
            first, last = np.searchsorted(series.midpoints, [period.start, period.end])
            values = source.values[first:last]
            for gas in _uncertain_gases(period, extra_u, names_source=len(sources) > 1):
                _, total = errors.setdefault(gas.cylinder, (gas.term.name, np.zeros(series.n)))
                total[first:last] += source.weight * gas.term.u * (values - gas.no_effect_at) / gas.full_effect_range
    return list(errors.values())


def cylinder_key(source: str, quantity: Quantity, gas: Gas) -> object:
    """Return what tells one cylinder from another.

    Zero air may hold NO2 as well as NO, so its error cancels in derived NO2 only where both name one cylinder.
    """
    if gas.id:
        return quantity, gas.id
    if quantity == "span":
        return quantity, gas
    return quantity, source, gas


def _extra_uncertainties(sources: Sequence[Source]) -> dict[object, float]:
    """Give the two cylinders of a step equal extra variances, until the step is one standard uncertainty.

    That begins from nothing at one standard uncertainty, so U does not leap where the cylinders are said to disagree.
    """
    extra_u: dict[object, float] = {}
    for source in sources:
        for step in _gas_steps(source):
            unexplained_variance = step.size**2 - step.u**2
            if unexplained_variance <= 0:
                continue
            for gas in (step.old, step.new):
                cylinder = cylinder_key(source.name, step.jump.quantity, gas)
                extra_u[cylinder] = max(extra_u.get(cylinder, 0.0), math.sqrt(unexplained_variance / 2))
    return extra_u


def _uncertain_gases(
    period: SubPeriod, extra_u: Mapping[object, float], *, names_source: bool
) -> Iterator[_UncertainGas]:
    """Yield the sub-period's gases that have an uncertainty."""
    gases: list[tuple[Quantity, Gas, Gas]] = [
        ("span", period.span_gas, period.zero_gas),
        ("zero", period.zero_gas, period.span_gas),
    ]
    for quantity, gas, other_gas in gases:
        cylinder = cylinder_key(period.source, quantity, gas)
        if gas.u is None and cylinder not in extra_u:
            continue
        u = math.hypot(gas.u or 0.0, extra_u.get(cylinder, 0.0) * _scale(gas, quantity))
        name = f"{quantity} gas"
        if gas.id:
            name += f" {gas.id}"
        elif quantity == "zero" and names_source:
            name += f" ({period.source})"
        if cylinder in extra_u:
            name += ", widened"
        term = Term(name, u, gas.dof or math.inf)
        yield _UncertainGas(cylinder, term, no_effect_at=other_gas.value, full_effect_range=gas.value - other_gas.value)


def _scale(gas: Gas, quantity: Quantity) -> float:
    """Span gases are compared as shares of their values, and zero gases as they stand."""
    return gas.value if quantity == "span" else 1.0


def _gas_of(check: CheckPoint, quantity: Quantity) -> Gas:
    return check.span_gas if quantity == "span" else check.zero_gas


def _gases(check: CheckPoint) -> tuple[Gas, Gas]:
    return check.zero_gas, check.span_gas


def _handover(source: Source, before: CheckPoint, after: CheckPoint) -> int:
    adjustments = [wall for wall in source.walls if before.time < wall <= after.time]
    if adjustments:
        return max(adjustments)
    if source.policy == "interpolate":
        return (before.time + after.time) // 2
    return after.time
