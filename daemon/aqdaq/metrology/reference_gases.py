"""What the zero and span gases add to the uncertainty of a mean. A change of gas makes sub-periods (case b)."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.correction import CheckPoint, Gas
from aqdaq.metrology.series import Series
from aqdaq.metrology.uncertainty import Term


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


def sub_periods(series: Series, source: Source) -> list[SubPeriod]:
    """Those that hold a result. Under `interpolate` two gases share the interval between their checks equally."""
    if not source.checks:
        return []
    changes = [pair for pair in pairwise(source.checks) if _gases(pair[0]) != _gases(pair[1])]
    edges = np.clip(
        [series.start, *(_handover(source, *pair) for pair in changes), series.end], series.start, series.end
    )
    cuts = np.searchsorted(series.midpoints, edges)
    firsts = [source.checks[0], *(after for _, after in changes)]
    return [
        SubPeriod(
            source.name, int(start), int(end), int(high - low), float(source.values[low:high].mean()), *_gases(check)
        )
        for check, (start, end), (low, high) in zip(firsts, pairwise(edges), pairwise(cuts), strict=True)
        if high > low
    ]


def gas_terms(series: Series, sources: Sequence[Source]) -> list[Term]:
    """One non-random term for each cylinder. Its effects add with their signs, over sub-periods and over sources."""
    terms: dict[object, Term] = {}
    for source in sources:
        for period in sub_periods(series, source):
            for cylinder, term in _effects(period, source.weight * period.n / series.n, len(sources) > 1):
                known = terms.get(cylinder, replace(term, u=0.0))
                terms[cylinder] = replace(known, u=known.u + term.u, dof=min(known.dof, term.dof))
    seen: Counter[str] = Counter()
    named = []
    for term in terms.values():
        seen[term.name] += 1
        name = term.name if seen[term.name] == 1 else f"{term.name} ({seen[term.name]})"
        named.append(Term(name, abs(term.u), term.dof))
    return named


def _effects(period: SubPeriod, weight: float, several: bool) -> Iterator[tuple[object, Term]]:
    """What tells each gas from others, and the signed change of the mean when that gas is off by its u."""
    zero, span = period.zero_gas, period.span_gas
    up = (period.mean - zero.value) / (span.value - zero.value)
    if span.u is not None:
        name = f"span gas {span.id}" if span.id else "span gas"
        yield ("span", span.id or span), Term(name, weight * up * span.u, span.dof or math.inf)
    if zero.u is not None:
        # Zero air may hold NO2 as well as NO, so its error cancels in derived NO2 only where both name one cylinder.
        name = f"zero gas {zero.id}" if zero.id else f"zero gas ({period.source})" if several else "zero gas"
        yield ("zero", zero.id or (period.source, zero)), Term(name, weight * (1 - up) * zero.u, zero.dof or math.inf)


def _gases(check: CheckPoint) -> tuple[Gas, Gas]:
    return check.zero_gas, check.span_gas


def _handover(source: Source, before: CheckPoint, after: CheckPoint) -> int:
    walls = [wall for wall in source.walls if before.time < wall <= after.time]
    if walls:
        return max(walls)
    return (before.time + after.time) // 2 if source.policy == "interpolate" else after.time
