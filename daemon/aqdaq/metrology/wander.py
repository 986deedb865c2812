"""How an analyzer moves between checks: a steady trend, a random walk, and scatter of the checks themselves.

This is aqdaq's own model. A few checks cannot tell walk from scatter, so a range of mixtures is fitted, and each is
weighted by its restricted likelihood. Within a mixture this is generalised least squares and universal kriging.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# The variance that the walk gains in a typical check interval, over that of the scatter.
_RATIOS = np.logspace(-2.5, 2, 10)
# The work grows with the cube of the count, and more checks than this add next to nothing.
MOST_CHECKS = 400


@dataclass(frozen=True)
class Estimate:
    value: float
    u: float
    dof: float


class Wander:
    """The model fitted to `values` at rising `times`. Each stretch has a level of its own; all share the trend."""

    def __init__(self, times: Floats, values: Floats, stretches: NDArray[np.int64]) -> None:
        kept = np.unique(np.linspace(0, len(times) - 1, min(len(times), MOST_CHECKS)).round().astype(int))
        times, values, stretches = times[kept], values[kept], stretches[kept]
        self.stretches = np.unique(stretches)
        self.dof = len(times) - len(self.stretches) - 1
        if self.dof < 1:
            return
        self._origin, self._interval = float(times[0]), float(np.median(np.diff(times)))
        self._at, self._level = self._scaled(times), float(values.mean())
        design = self._design(self._at, stretches)
        # The walk's covariance is diagonal in this basis, and so is every mixture's.
        spread, self._basis = np.linalg.eigh(self._walk(self._at, self._at))
        self._precision = 1 / (1 + np.outer(_RATIOS, np.maximum(spread, 0)))
        self._x, y = self._basis.T @ design, self._basis.T @ (values - self._level)
        weighted = self._x.T * self._precision[:, None, :]
        self._information = weighted @ self._x
        self._coefficients = np.linalg.solve(self._information, (weighted @ y)[..., None])[..., 0]
        self._residuals = y - self._coefficients @ self._x.T
        self._variance = np.sum(self._residuals**2 * self._precision, axis=1) / self.dof
        self._likelihood = (
            np.log(self._precision).sum(axis=1)
            - np.linalg.slogdet(self._information)[1]
            - self.dof * np.log(np.maximum(self._variance, 1e-300))
        ) / 2
        self._likelihood -= self._likelihood.max()

    def mean_over(self, times: Floats, stretches: NDArray[np.int64]) -> Estimate:
        """The mean of what the checks measure, over rising `times` in stretches that have a check."""
        at, n = self._scaled(times), len(times)
        with_checks = self._basis.T @ self._walk(self._at, at).mean(axis=1)
        with_itself = float(np.abs(at).mean() - at @ (2 * np.arange(n) - n + 1) / n**2)
        target = self._design(at, stretches).mean(axis=0)
        gain = _RATIOS[:, None] * with_checks * self._precision
        means = self._coefficients @ target + np.sum(gain * self._residuals, axis=1)
        rest = target - gain @ self._x
        from_fit = np.sum(rest * np.linalg.solve(self._information, rest[..., None])[..., 0], axis=1)
        variances = self._variance * np.maximum(_RATIOS * (with_itself - gain @ with_checks) + from_fit, 0)
        weights = np.exp(self._likelihood) / np.exp(self._likelihood).sum()
        mean = float(weights @ means)
        return Estimate(self._level + mean, math.sqrt(weights @ (variances + (means - mean) ** 2)), self.dof)

    def slope_u(self) -> float:
        """The standard uncertainty of the ordinary least-squares slope, as a measure of the steady trend.

        It is the largest among the mixtures within one standard error of the likeliest. An average over mixtures
        would call a trendless walk significant about twice as often.
        """
        centred = self._at - self._at.mean()
        contrast = self._basis.T @ centred / (centred @ centred)
        variances = self._variance * (contrast**2 / self._precision).sum(axis=1)
        return math.sqrt(variances[self._likelihood > -0.5].max()) / self._interval

    def _scaled(self, times: Floats) -> Floats:
        return (times - self._origin) / self._interval

    def _design(self, at: Floats, stretches: NDArray[np.int64]) -> Floats:
        return np.column_stack([stretches[:, None] == self.stretches, at])

    @staticmethod
    def _walk(rows: Floats, columns: Floats) -> Floats:
        """The covariance of a walk that leaves the first check in both directions of time."""
        rows = rows[:, None]
        return np.asarray((np.abs(rows) + np.abs(columns) - np.abs(rows - columns)) / 2)
