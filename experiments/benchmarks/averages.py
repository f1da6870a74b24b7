"""Long-time sensitivities by central differences, as a user of another library would write them.

That user is told a good bump, step and burn-in for nothing, and bumps all parameters at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.problems import PROBLEMS


class Average(NamedTuple):
    model: str
    sigma: float
    tol: float
    entries: int
    dt: float
    burn_in: int  # steps
    kept: int


BUMP = 1.0
AVERAGES = {
    "Lorenz, σ = 6": Average("lorenz", 6.0, 0.001, 1, 0.025, 400, 8000),
    "Lorenz's ODE": Average("lorenz", 0.0, 0.001, 1, 0.025, 1200, 16000),
    "Lorenz-96, 40 forcings": Average("lorenz96", 1.0, 0.003, 40, 0.05, 100, 2000),
}

Slopes = tuple[float, float]  # the mean entry, and the largest error


def step(average: Average, xp: Any, x: Any, shift: Any, normals: Any) -> tuple[Any, Any]:
    """Runge-Kutta and a kick, and the observable at mid-kick. States are (d, paths)."""

    def f(x: Any) -> Any:
        if average.model == "lorenz96":
            return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + 8 + shift
        rise = x[0] * (28 + shift[0] - x[2]) - x[1]
        return xp.stack([10 * (x[1] - x[0]), rise, x[0] * x[1] - 8 / 3 * x[2]])

    h = average.dt
    a = f(x)
    b = f(x + h / 2 * a)
    c = f(x + h / 2 * b)
    flowed = x + h / 6 * (a + 2 * (b + c) + f(x + h * c))
    x = flowed + average.sigma * h**0.5 * normals() if average.sigma else flowed
    return x, (flowed * flowed + x * x).mean(0) / 2 if average.model == "lorenz96" else flowed[2]


def by_differences(average: Average, simulate: Callable[..., Any]) -> Callable[[int, int], Slopes]:
    """`simulate(starts, shifts, seed)` gives each path's time average."""

    def run(pairs: int, seed: int) -> Slopes:
        generator, x0 = np.random.default_rng(seed), PROBLEMS[average.model].x0
        bumps = BUMP * generator.choice([-1.0, 1.0], (average.entries, pairs))
        starts = x0[:, None] + generator.standard_normal((len(x0), 2 * pairs))
        averages = simulate(np.float32(starts), np.float32(np.hstack([bumps, -bumps])), seed)
        plus, minus = np.asarray(averages, np.float64).reshape(2, pairs)
        slopes, residual, *_ = np.linalg.lstsq(bumps.T, (plus - minus) / 2, rcond=None)
        variances = (
            residual[0] / (pairs - average.entries) * np.linalg.inv(bumps @ bumps.T).diagonal()
        )
        return float(slopes.mean()), float(variances.max() ** 0.5)

    return run
