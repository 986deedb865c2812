"""The terms of a budget that a station states, beside those that its checks and gases give."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.budget_kinds import KIND_NAMES, SEEN_BY_CHECKS
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.reference_gases import SubPeriod, sub_periods
from aqdaq.metrology.series import Series
from aqdaq.metrology.time_average import Component
from aqdaq.metrology.uncertainty import Term, Unknown


@dataclass(frozen=True, eq=False)
class _Share:
    """A component, with the values that it applies to and their weight in the mean."""

    component: Component
    values: Floats
    weight: float
    name: str


#: The shares that have one cause: one alone, or one on each of NOx and NO.
_Cause = list[_Share]


def untraceable(sources: Sequence[Source], periods: Sequence[SubPeriod], own: Sequence[Component]) -> Unknown | None:
    """Say why there is no budget, if nothing stands for the error of a span gas. Otherwise return None.

    Checks compare the analyzer with its gas, and say nothing of whether the gas is right.
    """
    covered = set()
    for source in sources:
        counted = _without((*own, *source.components), SEEN_BY_CHECKS)
        if not all(component.random for component in counted):
            covered.add(source.name)
    if lacking := sorted({period.source for period in periods if period.span_gas.u is None} - covered):
        return Unknown(
            f"The span gas of {' and '.join(lacking)} has no stated uncertainty, so that of the measurement is unknown."
            ' Give `span` a `u` (half the certificate\'s k = 2 figure, such as "1%") or add a non-random `budget`'
            " term, and run `aqdaq recompute`."
        )
    return None


def kinds_from_checks(periods: Sequence[SubPeriod]) -> set[str]:
    """Return the kinds of term that checks supply, with the gases of these sub-periods."""
    kinds = set(SEEN_BY_CHECKS)
    if periods and all(period.span_gas.u is not None for period in periods):
        kinds.add("span-gas")
    if periods and all(period.zero_gas.u is not None for period in periods):
        kinds.add("zero-gas")
    return kinds


def stated_terms(
    series: Series,
    sources: Sequence[Source],
    components: Sequence[Component],
    further: Sequence[Component],
    *,
    with_checks: bool = True,
) -> list[Term]:
    """Calculate the stated components' shares in the uncertainty of the mean of `series`, each cause once.

    Args:
        series: The results, which are the weighted sum of `sources`.
        sources: The measured channels, each with its own components.
        components: Those stated on a derived channel itself. They replace the sources' components of their kinds.
        further: Those that other settings give, such as the converter's. They replace any that declare their kinds.
        with_checks: Whether the terms will join those of checks and gases, whose kinds are then left out here.
    """
    causes = _causes(series, sources, components, further, with_checks)
    terms = [_term(cause, series.n) for cause in causes if not _is_summed_by_sign(cause[0].component)]
    for random in (False, True):
        if interferents := _interferents(causes, random):
            terms.append(_summed_by_sign(interferents, series.n))
    return terms


def stated_errors(
    series: Series,
    sources: Sequence[Source],
    components: Sequence[Component],
    further: Sequence[Component],
    *,
    with_checks: bool = True,
) -> list[tuple[str, Floats]]:
    """Return the name of each stated cause, and the error that its standard uncertainty gives each valid result.

    The arguments are those of `stated_terms`.
    """
    causes = _causes(series, sources, components, further, with_checks)
    errors = [_named_errors(cause) for cause in causes if not _is_summed_by_sign(cause[0].component)]
    for random in (False, True):
        if interferents := _interferents(causes, random):
            each_interferent = np.array([_errors(cause) for cause in interferents])
            errors.append((KIND_NAMES["interferents"], _larger_sum(each_interferent)))
    return errors


def _causes(
    series: Series,
    sources: Sequence[Source],
    components: Sequence[Component],
    further: Sequence[Component],
    with_checks: bool,
) -> list[_Cause]:
    supplied = {component.supplies for component in further}
    if with_checks:
        supplied |= kinds_from_checks([period for source in sources for period in sub_periods(series, source)])
    own = _without(components, supplied)
    own_kinds = {component.supplies for component in own} - {None}

    causes: list[_Cause] = []
    for source in sources:
        shares = []
        for component in _without(source.components, supplied):
            if component.supplies not in own_kinds:
                name = f"{component.name} ({source.name})" if len(sources) > 1 else component.name
                shares.append(_Share(component, source.values, source.weight, name))
        causes = _joined(causes, shares)
    causes += [[_Share(component, series.results, 1.0, component.name)] for component in (*own, *further)]
    return causes


def _interferents(causes: Sequence[_Cause], random: bool) -> list[_Cause]:
    return [cause for cause in causes if _is_summed_by_sign(cause[0].component) and cause[0].component.random == random]


def _without(components: Sequence[Component], supplied: Collection[str | None]) -> list[Component]:
    """Leave out those that declare a supplied kind. One that has only a name always counts."""
    return [component for component in components if component.kind is None or component.kind not in supplied]


def _joined(causes: Sequence[_Cause], shares: Sequence[_Share]) -> list[_Cause]:
    """Add one source's shares to the causes of the sources before it: by name first, and then by kind."""
    joined = [list(cause) for cause in causes]
    free = list(shares)
    for matches in (_same_name, _same_kind):
        for cause in joined:
            partners = [share for share in free if matches(cause[0].component, share.component)]
            if partners and len(cause) == 1:
                cause.append(partners[0])
                free.remove(partners[0])
    return joined + [[share] for share in free]


def _same_name(first: Component, second: Component) -> bool:
    return _can_share_a_cause(first, second) and first.name.casefold() == second.name.casefold()


def _same_kind(first: Component, second: Component) -> bool:
    if first.supplies is None or _is_summed_by_sign(first):
        # Interferents of two names are two substances.
        return False
    return _can_share_a_cause(first, second) and first.supplies == second.supplies


def _can_share_a_cause(first: Component, second: Component) -> bool:
    """Absolute terms stay independent: what offsets NOx need not offset NO."""
    if first.constant or second.constant:
        return False
    return first.random == second.random and _is_summed_by_sign(first) == _is_summed_by_sign(second)


def _is_summed_by_sign(component: Component) -> bool:
    return component.supplies == "interferents" and component.effect is not None


def _term(cause: _Cause, n: int) -> Term:
    first = cause[0]
    if len(cause) == 1 and first.component.effect is None:
        term = first.component.term(first.values, n)
        return Term(first.name, abs(first.weight) * term.u, term.dof, term.random)
    name, errors = _named_errors(cause)
    return _term_of_errors(name, errors, cause, n)


def _named_errors(cause: _Cause) -> tuple[str, Floats]:
    first = cause[0]
    if len(cause) > 1:
        return first.component.name, _errors(cause)
    if first.component.effect is not None:
        return first.name, _errors(cause)
    return first.name, first.weight * np.hypot(first.component.constant, first.component.relative * first.values)


def _errors(cause: _Cause) -> Floats:
    """Return the signed error of each result when the cause is off by its standard uncertainty.

    The parts that grow with the concentration add with their signs, and the parts at zero in quadrature.
    """
    effects = [share.component.effect for share in cause]
    # A plain relative term has no sign, and takes that of the effect which it shares a cause with.
    direction = next((effect.slope for effect in effects if effect), 1.0)
    errors = np.zeros(len(cause[0].values))
    offsets = []
    for share, effect in zip(cause, effects, strict=True):
        slope = effect.slope if effect else math.copysign(share.component.relative, direction)
        errors += share.weight * slope * share.values
        offsets.append(share.weight * effect.at_zero if effect else 0.0)
    return errors + math.copysign(math.hypot(*offsets), max(offsets, key=abs))


def _summed_by_sign(causes: Sequence[_Cause], n: int) -> Term:
    errors = np.array([_errors(cause) for cause in causes])
    if not causes[0][0].component.random:
        errors = np.broadcast_to(errors.mean(axis=1, keepdims=True), errors.shape)
    shares = [share for cause in causes for share in cause]
    return _term_of_errors(KIND_NAMES["interferents"], _larger_sum(errors), shares, n)


def _larger_sum(errors: Floats) -> Floats:
    """Add the interferents (rows) that raise each result (column), and apart those that lower it. The larger counts."""
    raising = errors.clip(min=0).sum(axis=0)
    lowering = -errors.clip(max=0).sum(axis=0)
    return np.asarray(np.maximum(raising, lowering))


def _term_of_errors(name: str, errors: Floats, shares: Sequence[_Share], n: int) -> Term:
    """Average the errors of single results (ISO 11222, eq. 6-8)."""
    random = shares[0].component.random
    total = math.sqrt(errors @ errors) if random else abs(float(errors.sum()))
    dof = min(share.component.dof or math.inf for share in shares)
    return Term(name, total / n, dof, random)
