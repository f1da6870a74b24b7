"""The estimator in numba: a thread and a fast generator for each core, and derivatives by hand."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from experiments.benchmarks import averages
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
        out[i] = math.tanh(total) if squash else total
        dout[i] = (F(1) - out[i] * out[i]) * slope if squash else slope


@inlined
def network(x: Any, y: Any, f: Any, df: Any, scratch: Any) -> None:
    layer(FIRST, x, y, scratch[0], scratch[1], True)
    layer(SECOND, scratch[0], scratch[1], scratch[2], scratch[3], True)
    layer(THIRD, scratch[2], scratch[3], f, df, False)
    for i in range(3):
        f[i], df[i] = f[i] - x[i], f[i] + df[i] - y[i]


def on_all_cores(kernel: Any, seed: int, *arrays: Any) -> None:
    threads = numba.get_num_threads()
    generators = [np.random.Generator(np.random.SFC64([seed, n])) for n in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(kernel, generators, *(np.array_split(array, threads) for array in arrays)))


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
        ends = np.empty((paths, 3), F)
        on_all_cores(simulate, 0, ends)
        return summary(name, *ends.T)

    return run


LANES = 64  # paths side by side, so that the compiler can use vector instructions


@inlined
def lorenz_lanes(x: Any, shift: Any, f: Any) -> None:
    for n in range(LANES):
        f[0, n] = F(10) * (x[1, n] - x[0, n])
        f[1, n] = x[0, n] * (F(28) + shift[0, n] - x[2, n]) - x[1, n]
        f[2, n] = x[0, n] * x[1, n] - F(8 / 3) * x[2, n]


@inlined
def lorenz96_lanes(x: Any, shift: Any, f: Any) -> None:
    for i in range(40):
        right, left, far = (i + 1) % 40, (i + 39) % 40, (i + 38) % 40
        for n in range(LANES):
            f[i, n] = (x[right, n] - x[far, n]) * x[left, n] - x[i, n] + F(8) + shift[i, n]


def averager(name: str, kind: str) -> Callable[[int, int], averages.Slopes]:
    average = averages.AVERAGES[name]
    drift, d = (lorenz96_lanes, 40) if average.model == "lorenz96" else (lorenz_lanes, 3)
    h, kick = F(average.dt), F(average.sigma * average.dt**0.5)
    burn_in, kept = average.burn_in, average.kept
    reaches, weights = (h / F(2), h / F(2), h, F(0)), (h / F(6), h / F(3), h / F(3), h / F(6))

    @inlined
    def observe(x: Any, total: Any) -> None:
        for i in range(d) if d == 40 else range(2, 3):
            for n in range(LANES):
                total[n] += x[i, n] * x[i, n] / F(80) if d == 40 else x[i, n] / F(2)

    @numba.njit(fastmath=True, nogil=True)
    def kernel(generator: Any, starts: Any, shifts: Any, totals: Any) -> None:
        y, f, flowed = np.empty((d, LANES), F), np.empty((d, LANES), F), np.empty((d, LANES), F)
        for block in range(len(starts)):
            x, shift, total = starts[block], shifts[block], totals[block]
            xs, ys, fs, ends = x.reshape(-1), y.reshape(-1), f.reshape(-1), flowed.reshape(-1)
            for number in range(-burn_in, kept):
                for n in range(d * LANES):
                    ys[n] = ends[n] = xs[n]
                for stage in range(4):
                    drift(y, shift, f)
                    reach, weight = reaches[stage], weights[stage]
                    for n in range(d * LANES):
                        ys[n], ends[n] = xs[n] + reach * fs[n], ends[n] + weight * fs[n]
                for n in range(d * LANES):
                    xs[n] = ends[n] + kick * F(generator.standard_normal()) if kick else ends[n]
                if number >= 0:
                    observe(flowed, total)
                    observe(x, total)

    def simulate(starts: Any, shifts: Any, seed: int) -> Any:
        blocks = (
            array.reshape(len(array), -1, LANES).swapaxes(0, 1).copy() for array in (starts, shifts)
        )
        totals = np.zeros((starts.shape[1] // LANES, LANES))
        on_all_cores(kernel, seed, *blocks, totals)
        return totals.ravel() / kept

    return averages.by_differences(average, simulate)
