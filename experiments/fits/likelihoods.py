"""The exact likelihoods of two processes, and their maxima."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

Series = list[tuple[Any, Any, Any]]  # for each: the times, the values, and a dose or None


class Maximum(NamedTuple):
    values: Any
    errors: Any


def ornstein_uhlenbeck(
    series: Series, rate: float, mean: float, sigma: float, noise: float = 0
) -> float:
    """−log likelihood, by Kalman's filter. With a dose, a series starts at 0 and nears that."""
    total, settled = 0.0, sigma**2 / (2 * rate)
    for times, values, dose in series:
        level = mean if dose is None else dose
        x, variance = (mean, settled) if dose is None else (0.0, 0.0)
        for keep, value in zip(np.exp(-rate * np.diff(times, prepend=0)).tolist(), values.tolist()):
            x, variance = level + keep * (x - level), keep**2 * (variance - settled) + settled
            spread = variance + noise**2
            total += (np.log(2 * np.pi * spread) + (value - x) ** 2 / spread) / 2
            x, variance = x + variance / spread * (value - x), variance * noise**2 / spread
    return total


def cox_ingersoll_ross(series: Series, rate: float, mean: float, sigma: float) -> float:
    """−log likelihood, by the noncentral χ² transitions and the stationary gamma law."""
    ((times, values, _),) = series
    keep, freedom = np.exp(-rate * np.diff(times)), 4 * rate * mean / sigma**2
    scale = sigma**2 * (1 - keep) / (4 * rate)
    steps = scipy.stats.ncx2.logpdf(values[1:], freedom, values[:-1] * keep / scale, scale=scale)
    return -steps.sum() - scipy.stats.gamma.logpdf(values[0], freedom / 2, scale=2 * mean / freedom)


def maximum(cost: Callable[..., float], start: list[float]) -> Maximum:
    """Over positive values, with errors from the curvature there."""
    found = np.exp(scipy.optimize.minimize(lambda u: cost(*np.exp(u)), np.log(start), tol=1e-3).x)
    steps = np.diag(1e-3 * found)

    def curvature(a: Any, b: Any) -> float:
        corners = (cost(*found + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1))
        return sum(corners) / (4 * a.sum() * b.sum())

    hessian = np.array([[curvature(a, b) for a in steps] for b in steps])
    return Maximum(found, np.abs(np.linalg.pinv(hessian).diagonal()) ** 0.5)
