"""The three problems of the comparison, in NumPy, so that every library gets the same numbers.

Each asks for the centred spring estimate of one derivative of E X[2], by Euler steps in float32.
"""

from typing import Any, NamedTuple

import numpy as np

DT, SPRING = 2.0**-9, 10.0


class Problem(NamedTuple):
    x0: np.ndarray
    sigma: float
    steps: int


PROBLEMS = {
    "lorenz": Problem(np.float32([-2.4, -3.7, 14.98]), 6.0, 1024),
    "lorenz96": Problem(np.float32(2 + 3 * np.sin(np.arange(40.0) ** 2)), 1.0, 256),
    "network": Problem(np.float32([1.0, -1.0, 0.5]), 1.0, 256),
}

_generator = np.random.default_rng(0)
WEIGHTS = tuple(
    np.float32(_generator.standard_normal(shape) / np.sqrt(shape[1]))
    for shape in ((32, 3), (32, 32), (3, 32))
)


def slopes(name: str, xp: Any, weights: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """The drift and its derivative along the tangent `y`, by hand, for torch or jax.numpy.

    States are (d, paths), which is the faster layout for both.
    """
    if name == "lorenz":
        f = [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        df = [
            10 * (y[1] - y[0]),
            x[0] + (28 - x[2]) * y[0] - y[1] - x[0] * y[2],
            x[1] * y[0] + x[0] * y[1] - 8 / 3 * y[2],
        ]
        return xp.stack(f), xp.stack(df)
    if name == "lorenz96":
        gap, left = xp.roll(x, -1, 0) - xp.roll(x, 2, 0), xp.roll(x, 1, 0)
        dgap = xp.roll(y, -1, 0) - xp.roll(y, 2, 0)
        return gap * left - x + 8, dgap * left + gap * xp.roll(y, 1, 0) - y + 1
    first, second, third = weights
    a = xp.tanh(first @ x)
    b = xp.tanh(second @ a)
    out = third @ b
    return out - x, out + third @ ((1 - b * b) * (second @ ((1 - a * a) * (first @ y)))) - y


def step(name: str, xp: Any, weights: Any, state: Any, increment: Any) -> Any:
    x, y, weight = state
    f, df = slopes(name, xp, weights, x, y)
    kicked = x + DT * f + PROBLEMS[name].sigma * increment
    return kicked, y + DT * (df - SPRING * y), weight + (y * increment).sum(0)


def summary(name: str, x: Any, y: Any, weight: Any) -> tuple[float, float]:
    """The mean and variance of the samples, from coordinate 2 of the state and the tangent."""
    samples = y + (x - x.mean()) * weight * SPRING / PROBLEMS[name].sigma
    return float(samples.mean()), float(samples.var())
