"""A response curve of Lorenz's mean z, beside NumPy differences of all values in one batch.

NumPy is told a good bump, step and burn-in, and the paths that give it our errors.
"""

import itertools
import math
from argparse import Namespace
from typing import Any

import numpy as np

import torchsens
from experiments.benchmarks.averages import AVERAGES, BUMP, step
from experiments.benchmarks.measure import side_by_side, spread, table

VALUES = np.linspace(21, 40, 20)
_LORENZ = AVERAGES["Lorenz, σ = 6"]._replace(burn_in=200, kept=2000)
_TRIAL_PAIRS = 32


def ours(seed: int, **tolerance: Any) -> tuple[np.ndarray, np.ndarray]:
    model = torchsens.models.Lorenz63()
    options = {"wrt": "rho", "over": {"rho": VALUES}, "seed": seed} | tolerance
    curve = torchsens.stationary(model, lambda x: x[:, 2], model.x0, **options)
    return curve.grad["rho"].numpy(), curve.grad_stderr["rho"].numpy()


def by_numpy(pairs: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(seed)
    shifts = np.float32(VALUES[:, None] - 28 + [BUMP, -BUMP]).repeat(pairs, 1).reshape(1, -1)

    def normals() -> np.ndarray:
        return generator.standard_normal((3, shifts.size), np.float32)

    x, total = np.float32([[-2.4], [-3.7], [14.98]]) + normals(), np.zeros(shifts.size)
    for number in range(-_LORENZ.burn_in, _LORENZ.kept):
        x, z = step(_LORENZ, np, x, shifts, normals)
        total += z * (number >= 0)
    plus, minus = total.reshape(len(VALUES), 2, pairs).swapaxes(0, 1) / _LORENZ.kept
    slopes = (plus - minus) / (2 * BUMP)
    return slopes.mean(1), slopes.std(1, ddof=1) / math.sqrt(pairs)


def _rms(numbers: np.ndarray) -> float:
    return float(np.sqrt(np.mean(numbers**2)))


def row(label: str, **tolerance: Any) -> list[Any]:
    ratio = _rms(by_numpy(_TRIAL_PAIRS, 0)[1]) / _rms(ours(0, **tolerance)[1])
    pairs, seeds = math.ceil(_TRIAL_PAIRS * ratio**2), itertools.count(1)
    calls = {
        "ours": lambda: ours(next(seeds), **tolerance),
        "NumPy": lambda: by_numpy(pairs, next(seeds)),
    }
    we, they = side_by_side(calls, 3).values()
    errors = _rms(we.result[1]), _rms(they.result[1])
    gap = _rms(we.result[0] - they.result[0]) / math.hypot(*errors)
    return [label, spread(we.seconds), spread(we.seconds / they.seconds), *errors, gap]


def run(args: Namespace) -> None:
    header = ["20 values of ρ", "seconds", "ours / NumPy's", "our error", "its", "gap, in errors"]
    table(header, [row("the default"), row("tol=0.007", tol=0.007)])
