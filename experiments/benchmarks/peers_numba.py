"""The estimator in numba: a thread and a fast generator for each core, and derivatives by hand."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from experiments.benchmarks.problems import DT, PROBLEMS, SPRING, WEIGHTS, summary

F = np.float32
FIRST, SECOND, THIRD = WEIGHTS
inlined = numba.njit(fastmath=True, inline="always")


@inlined
def lorenz(x: Any, y: Any, f: Any, df: Any, scratch: Any) -> None:
    f[0], df[0] = F(10) * (x[1] - x[0]), F(10) * (y[1] - y[0])
    f[1] = x[0] * (F(28) - x[2]) - x[1]
    df[1] = x[0] + (F(28) - x[2]) * y[0] - y[1] - x[0] * y[2]
    f[2], df[2] = x[0] * x[1] - F(8 / 3) * x[2], x[1] * y[0] + x[0] * y[1] - F(8 / 3) * y[2]


@inlined
def lorenz96(x: Any, y: Any, f: Any, df: Any, scratch: Any) -> None:
    for i in range(40):
        gap = x[i - 39] - x[i - 2]
        f[i] = gap * x[i - 1] - x[i] + F(8)
        df[i] = (y[i - 39] - y[i - 2]) * x[i - 1] + gap * y[i - 1] - y[i] + F(1)


@inlined
def layer(weight: Any, x: Any, y: Any, out: Any, dout: Any, squash: bool) -> None:
    for i in range(weight.shape[0]):
        total, slope = F(0), F(0)
        for j in range(weight.shape[1]):
            total += weight[i, j] * x[j]
            slope += weight[i, j] * y[j]
        out[i] = np.tanh(total) if squash else total
        dout[i] = (F(1) - out[i] * out[i]) * slope if squash else slope


@inlined
def network(x: Any, y: Any, f: Any, df: Any, scratch: Any) -> None:
    layer(FIRST, x, y, scratch[0], scratch[1], True)
    layer(SECOND, scratch[0], scratch[1], scratch[2], scratch[3], True)
    layer(THIRD, scratch[2], scratch[3], f, df, False)
    for i in range(3):
        f[i], df[i] = f[i] - x[i], f[i] + df[i] - y[i]


def runner(name: str, kind: str) -> Callable[[int], tuple[float, float]]:
    x0, sigma, steps = PROBLEMS[name]
    slopes, d = {"lorenz": lorenz, "lorenz96": lorenz96, "network": network}[name], len(x0)

    @numba.njit(fastmath=True, nogil=True)
    def simulate(generator: Any, ends: Any) -> None:
        x, y, f, df = np.empty(d, F), np.empty(d, F), np.empty(d, F), np.empty(d, F)
        scratch = np.empty((4, 32), F)
        for end in ends:
            x[:], y[:], weight = x0, 0, F(0)
            for _ in range(steps):
                slopes(x, y, f, df, scratch)
                for i in range(d):
                    increment = F(DT**0.5) * F(generator.standard_normal())
                    weight += y[i] * increment
                    x[i] += F(DT) * f[i] + F(sigma) * increment
                    y[i] += F(DT) * (df[i] - F(SPRING) * y[i])
            end[0], end[1], end[2] = x[2], y[2], weight

    def run(paths: int) -> tuple[float, float]:
        ends, threads = np.empty((paths, 3), F), numba.get_num_threads()
        generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(simulate, generators, np.array_split(ends, threads)))
        return summary(name, *ends.T)

    return run
