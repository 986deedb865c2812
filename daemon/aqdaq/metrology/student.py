"""Student's distribution at whole degrees of freedom, as the standards use it.

Loading scipy would take longer than a whole monthly report, and whole degrees of freedom have a finite series.
"""

import math
from functools import lru_cache
from statistics import NormalDist

# Beyond this the series is long, and the first terms of Fisher's expansion about the normal are good to 1e-7.
_MANY = 2000


def whole(dof: float) -> float:
    """Rounded down, and at least 1. A sum that should be 5 and came out as 4.999999999999999 is still 5."""
    return dof if math.isinf(dof) else max(1, math.floor(dof + 1e-9))


def student_cdf(t: float, dof: float = math.inf) -> float:
    """The probability of a value below `t`. Infinite degrees of freedom give the normal distribution."""
    f = whole(dof)
    if f > _MANY or abs(t) > 1e100:
        normal, z = NormalDist(), max(-40.0, min(40.0, t))
        return normal.cdf(z) - normal.pdf(z) * (z**3 + z) / (4 * f)
    angle = math.atan(t / math.sqrt(f))
    cosine, odd = math.cos(angle), int(f) % 2
    series, term = 0.0, cosine**odd
    for power in range(odd, int(f) - 1, 2):
        series += term
        term *= cosine**2 * (power + 1) / (power + 2)
    inside = (angle + math.sin(angle) * series) * 2 / math.pi if odd else math.sin(angle) * series
    return min(1.0, max(0.0, (1 + inside) / 2))


def student_quantile(probability: float, dof: float = math.inf) -> float:
    """The value that is not exceeded with this probability."""
    return _quantile(probability, whole(dof))


@lru_cache(maxsize=1024)
def _quantile(probability: float, f: float) -> float:
    t = NormalDist().inv_cdf(probability)
    if f > _MANY:
        return t + (t**3 + t) / (4 * f) + (5 * t**5 + 16 * t**3 + 3 * t) / (96 * f * f)
    # The normal quantile lies short of the answer where the curve bends away, so Newton's steps never overshoot.
    peak = math.exp(math.lgamma((f + 1) / 2) - math.lgamma(f / 2)) / math.sqrt(f * math.pi)
    for _ in range(100):
        step = (probability - student_cdf(t, f)) / (peak * (1 + t * t / f) ** (-(f + 1) / 2))
        t += step
        if abs(step) <= 1e-10 * abs(t):
            break
    return t
