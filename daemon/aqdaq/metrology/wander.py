"""How an analyzer moves between checks: a steady trend, a random walk, a daily cycle, and the checks' own scatter.

This is aqdaq's own model. A few checks cannot tell these apart, so a range of mixtures is fitted, and each is weighted
by its restricted likelihood. Within a mixture this is generalised least squares and universal kriging.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.arrays import Floats, median, unique

# The variance that the walk gains in a typical check interval, over that of the scatter.
_WALK_RATIOS = np.logspace(-2.5, 2, 10)
# The variance of the daily cycle, over that of walk and scatter together; and how likely each is beforehand.
_CYCLE_RATIOS = np.array([1e-9, 1, 10, 100])
_CYCLE_PRIORS = np.array([0.85, 0.05, 0.05, 0.05])
#: From this length of `time_of_day` on, checks do not go round the clock. Ten working hours give 0.74.
CLUSTERED = 0.7
# The work grows with the cube of the count, and more checks than this add next to nothing.
MOST_CHECKS = 400


@dataclass(frozen=True)
class Estimate:
    """A value, with its standard uncertainty and degrees of freedom."""

    value: float
    u: float
    dof: float


def time_of_day(days: Floats) -> complex:
    """Return the mean direction on a 24 h dial. Its length is 1 for one fixed time, and near 0 for scattered ones."""
    return complex(np.exp(1j * math.tau * days).mean())


class Wander:
    """The drift model, fitted to what the checks measured. Its inner arrays have a row for each mixture.

    Args:
        days: The time of each check, rising.
        values: What each check measured.
        stretches: The number of each check's calibration period. Each period has a level of its own.
        daily: Allow for a daily cycle, if the checks go round the clock and so can see one.

    Attributes:
        stretches: The periods that have a check.
        dof: The degrees of freedom. Below 1, nothing is fitted.
    """

    def __init__(self, days: Floats, values: Floats, stretches: NDArray[np.int64], *, daily: bool = False) -> None:
        kept = unique(np.linspace(0, len(days) - 1, min(len(days), MOST_CHECKS)).round().astype(int))
        days = days[kept]
        values = values[kept]
        self._periods = stretches[kept]
        self.stretches = unique(self._periods)
        self.dof = len(days) - len(self.stretches) - 1
        if self.dof < 1:
            return
        self._first_day = float(days[0])
        self._interval_days = median(np.diff(days)[np.diff(self._periods) == 0])
        self._check_times = self._in_intervals(days)
        self._mean_value = float(values.mean())
        sees_cycle = daily and abs(time_of_day(days)) < CLUSTERED
        self._fit(days, values, cycle_count=len(_CYCLE_RATIOS) if sees_cycle else 1)

    def _fit(self, days: Floats, values: Floats, cycle_count: int) -> None:
        """Fit every mixture by generalised least squares, and find its restricted log-likelihood."""
        self._walk_ratios = np.tile(_WALK_RATIOS, cycle_count)
        cycle_ratios = np.repeat(_CYCLE_RATIOS[:cycle_count], len(_WALK_RATIOS))
        priors = np.repeat(_CYCLE_PRIORS[:cycle_count], len(_WALK_RATIOS))

        # The walk's covariance is diagonal in this basis, and so is that of every mixture of walk and scatter.
        eigenvalues, self._basis = _walk_basis(self._check_times.tobytes())
        self._precision = 1 / (1 + np.outer(self._walk_ratios, np.maximum(eigenvalues, 0)))
        self._x = self._basis.T @ self._design(days, self._periods)
        y = self._basis.T @ (values - self._mean_value)

        # The cycle's two amplitudes are random, which a penalty on them expresses.
        penalty = 1 / (cycle_ratios * (1 + self._walk_ratios))
        weighted_x = self._x.T * self._precision[:, None, :]
        self._information = weighted_x @ self._x
        self._information[:, [-2, -1], [-2, -1]] += penalty[:, None]
        self._coefficients = _solve_each(self._information, weighted_x @ y)
        self._residuals = y - self._coefficients @ self._x.T

        misfit = np.sum(self._residuals**2 * self._precision, axis=1)
        cycle_cost = penalty * np.sum(self._coefficients[:, -2:] ** 2, axis=1)
        self._scatter_variance = (misfit + cycle_cost) / self.dof
        log_likelihood = np.log(priors * penalty) + 0.5 * (
            np.log(self._precision).sum(axis=1)
            - np.linalg.slogdet(self._information)[1]
            - self.dof * np.log(np.maximum(self._scatter_variance, 1e-300))
        )
        self._log_likelihood = log_likelihood - log_likelihood.max()

    def mean_over(self, days: Floats, stretches: NDArray[np.int64]) -> Estimate:
        """Estimate the mean of what the checks measure, by universal kriging.

        Args:
            days: The times to average over, rising.
            stretches: The calibration period of each. Every one must have a check.
        """
        times = self._in_intervals(days)
        count = len(days)
        # The covariance of the walk's mean over those times with each check, and with itself.
        with_checks = self._basis.T @ _walk(self._check_times, times).mean(axis=1)
        with_itself = float(np.abs(times).mean() - times @ (2 * np.arange(count) - count + 1) / count**2)
        kriging_weights = self._walk_ratios[:, None] * with_checks * self._precision
        mean_design = self._design(days, stretches).mean(axis=0)
        means = self._coefficients @ mean_design + np.sum(kriging_weights * self._residuals, axis=1)

        from_walk = self._walk_ratios * (with_itself - kriging_weights @ with_checks)
        unexplained_design = mean_design - kriging_weights @ self._x
        from_fit = np.sum(unexplained_design * _solve_each(self._information, unexplained_design), axis=1)
        variances = self._scatter_variance * np.maximum(from_walk + from_fit, 0)

        weights = np.exp(self._log_likelihood) / np.exp(self._log_likelihood).sum()
        mean = float(weights @ means)
        variance = weights @ (variances + (means - mean) ** 2)
        return Estimate(self._mean_value + mean, math.sqrt(variance), self.dof)

    def slope_u(self) -> float:
        """Return the standard uncertainty of the least-squares slope per day, as an estimate of the steady trend.

        It is the largest among the mixtures that are at least half as likely as the likeliest. An average over mixtures
        would call a trendless walk significant about twice as often.
        """
        centred = centred_within(self._check_times, self._periods)
        contrast = self._basis.T @ centred / (centred @ centred)
        variances = self._scatter_variance * (contrast**2 / self._precision).sum(axis=1)
        is_likely = self._log_likelihood > -math.log(2)
        return math.sqrt(variances[is_likely].max()) / self._interval_days

    def _in_intervals(self, days: Floats) -> Floats:
        return (days - self._first_day) / self._interval_days

    def _design(self, days: Floats, periods: NDArray[np.int64]) -> Floats:
        """A column for each period's level, one for the trend, and two for the daily cycle."""
        levels = periods[:, None] == self.stretches
        angle = math.tau * days
        return np.column_stack([levels, self._in_intervals(days), np.cos(angle), np.sin(angle)])


def _solve_each(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], float)


def centred_within(values: Floats, periods: NDArray[np.int64]) -> Floats:
    """Take from each value the mean of those in its period."""
    _, members, counts = np.unique(periods, return_inverse=True, return_counts=True)
    return np.asarray(values - (np.bincount(members, values) / counts)[members])


def _walk(rows: Floats, columns: Floats) -> Floats:
    """The covariance of a walk that leaves the first check in both directions of time."""
    rows = rows[:, None]
    return np.asarray((np.abs(rows) + np.abs(columns) - np.abs(rows - columns)) / 2)


@lru_cache(maxsize=2)
def _walk_basis(times: bytes) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of the walk's covariance. Zero, span and slope share them."""
    at = np.frombuffer(times)
    eigenvalues, eigenvectors = np.linalg.eigh(_walk(at, at))
    return eigenvalues, eigenvectors
