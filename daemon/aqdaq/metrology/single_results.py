"""The standard uncertainty of each single result, such as each hourly mean (ISO 11222:2002, clause 7 and Annex A).

It has the terms of the period's budget, each taken at the result's own value and with the gases of its own time.
Nothing averages out in one result, so random and non-random terms count alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.check_budget import SCATTER
from aqdaq.metrology.check_errors import Source, check_errors
from aqdaq.metrology.reference_gases import gas_errors
from aqdaq.metrology.series import Series
from aqdaq.metrology.stated_terms import stated_errors
from aqdaq.metrology.time_average import Component


@dataclass(frozen=True, eq=False)
class ResultTerm:
    """One independent cause, and the standard uncertainty that it gives each valid result."""

    name: str
    u: Floats


def result_terms(
    series: Series,
    sources: Sequence[Source],
    check_times: Sequence[int],
    components: Sequence[Component] = (),
    further: Sequence[Component] = (),
) -> list[ResultTerm]:
    """Calculate the terms of each valid result's uncertainty, in the unit of `series`.

    Args:
        series: The period's results, which are the weighted sum of `sources`.
        sources: One measured channel, or NOx and NO for derived NO2.
        check_times: The checks that the period's budget rests on: `CheckBudget.times`. With none, the stated terms
            are the whole budget.
        components: Further terms of the series itself.
        further: Terms that other settings give, such as the converter's.
    """
    errors = []
    if check_times:
        errors.append((SCATTER, _scatter(sources, check_times)))
        errors += gas_errors(series, sources)
    errors += stated_errors(series, sources, components, further, with_checks=bool(check_times))
    return [ResultTerm(name, np.abs(error)) for name, error in errors]


def combined(terms: Sequence[ResultTerm]) -> Floats:
    """Add one or more terms in quadrature."""
    return np.asarray(np.sqrt(np.sum([term.u**2 for term in terms], axis=0)))


def _scatter(sources: Sequence[Source], check_times: Sequence[int]) -> Floats:
    """Annex A's u_r²(C) = mean(e0²) + C²·mean(dB²). The means are about zero, so they include any bias.

    The errors of several sources at one check add with their signs: what NOx and NO share cancels in NO2.
    """
    times = np.array(check_times, np.int64)
    zero_error = np.zeros(len(times))
    # A row for each result, and a column for each check.
    slope_error = np.zeros((len(sources[0].values), len(times)))
    for source in sources:
        errors = check_errors(source).at(times)
        zero_error += source.weight * errors.zero
        slope_error += source.weight * np.outer(source.values, errors.slope)
    return np.asarray(np.sqrt(np.mean(zero_error**2) + np.mean(slope_error**2, axis=1)))
