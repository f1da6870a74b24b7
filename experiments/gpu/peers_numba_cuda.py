"""The benchmarks in numba-cuda: a thread for each path, and its generator in registers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import cuda

from experiments.benchmarks import averages, peers_numba
from experiments.benchmarks.problems import DT, PROBLEMS, SPRING, summary

F, U = np.float32, np.uint64
BLOCK = 128  # threads
inlined = cuda.jit(device=True, fastmath=True, inline="always")


@inlined
def fill_with_normals(counter: Any, normals: Any, count: int) -> Any:
    """By SplitMix64 and Box-Muller, in pairs. Returns the advanced counter."""
    for i in range(0, count, 2):
        counter += U(0x9E3779B97F4A7C15)
        bits = (counter ^ counter >> U(30)) * U(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> U(27)) * U(0x94D049BB133111EB)
        uniform = (F(np.uint32(bits >> U(32))) + F(1)) * F(2.0**-32)
        radius = math.sqrt(abs(F(2) * math.log(uniform)))
        angle = F(np.int32(bits)) * F(math.pi * 2.0**-31)
        normals[i], normals[i + 1] = radius * math.cos(angle), radius * math.sin(angle)
    return counter


def spring_kernel(name: str) -> Any:
    x0, sigma, steps = PROBLEMS[name]
    slopes, d = getattr(peers_numba, name), len(x0)
    even, root = d + d % 2, F(DT**0.5)

    @cuda.jit(fastmath=True)
    def kernel(ends: Any) -> None:
        path = cuda.grid(1)
        x, y = cuda.local.array(d, F), cuda.local.array(d, F)
        f, df = cuda.local.array(d, F), cuda.local.array(d, F)
        normals, scratch = cuda.local.array(even, F), cuda.local.array((4, 32), F)
        counter, weight = U(path) << U(32), F(0)
        for i in range(d):
            x[i], y[i] = x0[i], 0
        for _ in range(steps):
            slopes(x, y, f, df, scratch)
            counter = fill_with_normals(counter, normals, even)
            for i in range(d):
                increment = root * normals[i]
                weight += y[i] * increment
                x[i] += F(DT) * f[i] + F(sigma) * increment
                y[i] += F(DT) * (df[i] - F(SPRING) * y[i])
        ends[0, path], ends[1, path], ends[2, path] = x[2], y[2], weight

    return kernel


def runner(name: str) -> Callable[[int], tuple[float, float]]:
    kernel = spring_kernel(name)

    def run(paths: int) -> tuple[float, float]:
        ends = torch.empty(3, paths, device="cuda")
        kernel[paths // BLOCK, BLOCK](cuda.as_cuda_array(ends))
        cuda.synchronize()
        return summary(name, *ends)

    return run


@inlined
def lorenz(x: Any, shift: Any, f: Any) -> None:
    f[0] = F(10) * (x[1] - x[0])
    f[1] = x[0] * (F(28) + shift[0] - x[2]) - x[1]
    f[2] = x[0] * x[1] - F(8 / 3) * x[2]


@inlined
def lorenz96(x: Any, shift: Any, f: Any) -> None:
    for i in range(40):
        f[i] = (x[(i + 1) % 40] - x[(i + 38) % 40]) * x[(i + 39) % 40] - x[i] + F(8) + shift[i]


def average_kernel(name: str) -> Any:
    task = averages.AVERAGES[name]
    drift, d = (lorenz96, 40) if task.model == "lorenz96" else (lorenz, 3)
    h, kick, even = F(task.dt), F(task.sigma * task.dt**0.5), d + d % 2
    entries, burn_in, kept = task.entries, task.burn_in, task.kept
    reaches, weights = (h / F(2), h / F(2), h, F(0)), (h / F(6), h / F(3), h / F(3), h / F(6))

    @cuda.jit(fastmath=True)
    def kernel(starts: Any, shifts: Any, seed: int, means: Any) -> None:
        path = cuda.grid(1)
        x, y, f = cuda.local.array(d, F), cuda.local.array(d, F), cuda.local.array(d, F)
        flowed, normals = cuda.local.array(d, F), cuda.local.array(even, F)
        shift, counter, total = cuda.local.array(d, F), U(seed) << U(56) | U(path) << U(32), 0.0
        for i in range(d):
            x[i], shift[i], normals[i] = starts[i, path], shifts[i % entries, path], 0
        for number in range(-burn_in, kept):
            for i in range(d):
                y[i] = flowed[i] = x[i]
            for stage in range(4):
                drift(y, shift, f)
                for i in range(d):
                    y[i] = x[i] + reaches[stage] * f[i]
                    flowed[i] += weights[stage] * f[i]
            if kick:
                counter = fill_with_normals(counter, normals, even)
            squares = F(0)
            for i in range(d):
                x[i] = flowed[i] + kick * normals[i]
                squares += flowed[i] * flowed[i] + x[i] * x[i]
            if number >= 0:
                total += squares / F(80) if d == 40 else flowed[2]
        means[path] = total / kept

    return kernel


def averager(name: str) -> Callable[[int, int], averages.Slopes]:
    kernel = average_kernel(name)

    def simulate(starts: Any, shifts: Any, seed: int) -> Any:
        means = cuda.device_array(paths := starts.shape[1])
        kernel[paths // BLOCK, BLOCK](cuda.to_device(starts), cuda.to_device(shifts), seed, means)
        return means.copy_to_host()

    return averages.by_differences(averages.AVERAGES[name], simulate)
