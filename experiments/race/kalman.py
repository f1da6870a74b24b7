"""The peer: ES-MDA from iterative_ensemble_smoother, on a numba model vectorised over members."""

import time
from typing import Any, NamedTuple

import iterative_ensemble_smoother
import numba
import numpy as np
import torch
from torch.distributions import LogNormal

from experiments.race.problems import DT, PLACES, UPPER, Problem

SPIN_UP, TILE, BLOWN_UP = 5.0, 32, 1e4
ASSIMILATIONS, INFLATION = 16, 1.4  # the best of six schedules on the 40 forcings
EVERY = 4  # steps between the states that are averaged
RECORDS, NUGGET = 8192, 0.003  # for the covariance of the data, which some identities make singular


class Entry(NamedTuple):
    mean: Any
    width: Any
    steps: float
    seconds: float


@numba.njit(fastmath=True)
def lorenz(x: Any, theta: Any, out: Any) -> None:
    for m in range(TILE):
        out[0, m] = np.float32(10) * (x[1, m] - x[0, m])
        out[1, m] = x[0, m] * (theta[0, m] - x[2, m]) - x[1, m]
        out[2, m] = x[0, m] * x[1, m] - theta[1, m] * x[2, m]


@numba.njit(fastmath=True)
def ring(x: Any, forcing: Any, out: Any) -> None:
    for n in range(len(x)):
        ahead, behind, far = x[(n + 1) % len(x)], x[n - 1], x[n - 2]
        here, pushed, slope = x[n], forcing[n], out[n]
        for m in range(TILE):
            slope[m] = (ahead[m] - far[m]) * behind[m] - here[m] + pushed[m]


@numba.njit(fastmath=True)
def stage(trial: Any, total: Any, x: Any, k: Any, ahead: Any, weight: Any) -> None:
    trial, total, x, k = trial.ravel(), total.ravel(), x.ravel(), k.ravel()
    for n in range(len(x)):
        trial[n] = x[n] + ahead * k[n]
        total[n] += weight * k[n]


@numba.njit(fastmath=True, parallel=True)
def moments(drift: Any, starts: Any, theta: Any, pairs: Any, skipped: int, kept: int) -> Any:
    """By RK4, on (tiles, size, TILE). Returns the means of x, and of the `pairs` of its entries."""
    tiles, size, _ = starts.shape
    sums, h = np.zeros((tiles, size + len(pairs), TILE), np.float32), np.float32(DT)
    half, third, sixth = np.float32(DT / 2), np.float32(DT / 3), np.float32(DT / 6)
    for tile in numba.prange(tiles):
        x, total = starts[tile].copy(), starts[tile].copy()
        parameters, out = theta[tile], sums[tile]
        k, trial = np.empty_like(x), np.empty_like(x)
        for step in range(skipped + kept):
            drift(x, parameters, k)
            for ahead, weight in ((half, sixth), (half, third), (h, third)):
                stage(trial, total, x, k, ahead, weight)
                drift(trial, parameters, k)
            last, new, slope = total.ravel(), x.ravel(), k.ravel()
            for n in range(len(new)):
                last[n] += sixth * slope[n]
                new[n] = last[n]
            if step >= skipped and step % EVERY == 0:
                for n in range(size):
                    for m in range(TILE):
                        out[n, m] += x[n, m]
                for n in range(len(pairs)):
                    row, left, right = out[size + n], x[pairs[n, 0]], x[pairs[n, 1]]
                    for m in range(TILE):
                        row[m] += left[m] * right[m]
    return sums / (kept / EVERY)


def statistics(problem: Problem, theta: Any, rng: Any) -> Any:
    """From the parameters, (entries, members), to the statistics of a record of each."""

    def tiled(numbers: Any) -> Any:
        return np.ascontiguousarray(numbers.reshape(len(numbers), -1, TILE).swapaxes(0, 1), "f")

    size, steps = len(problem.x0), (round(SPIN_UP / DT), round(problem.duration / DT))
    if size == len(PLACES):
        w, b, v, c = np.split(theta.astype("f"), [20, 40, 60])
        theta = 8 + 6 * ((np.tanh(PLACES.numpy()[:, None] * w + b) * v).sum(1) + c)
    x = problem.x0.numpy()[:, None] + rng.standard_normal((size, theta.shape[1]))
    drift, pairs = (lorenz, UPPER.numpy()) if size == 3 else (ring, np.tile(range(size), (2, 1)))
    found = moments(drift, tiled(x), tiled(theta), pairs.T.copy(), *steps).astype(float)
    mean, second = np.split(found.swapaxes(0, 1).reshape(found.shape[1], -1), [size])
    spread = second - mean[pairs[0]] * mean[pairs[1]]
    return np.vstack([mean, spread if size == 3 else np.sqrt(np.maximum(0, spread))])


def covariance_of_data(problem: Problem) -> Any:
    """From many records at the true parameters."""
    theta = np.repeat(problem.truth.numpy()[:, None], RECORDS, 1)
    covariance = np.cov(statistics(problem, theta, np.random.default_rng(0)))
    return covariance + NUGGET * np.diag(covariance.diagonal())


def fit(problem: Problem, data: Any, covariance: Any, members: int, seed: int) -> Entry:
    torch.manual_seed(seed)
    rng, laws = np.random.default_rng(seed), problem.prior.values()
    theta = torch.cat([law.sample([members]).reshape(members, -1) for law in laws], 1)
    logs = all(isinstance(law, LogNormal) for law in laws)
    theta, began = theta.double().numpy().T, time.perf_counter()
    # Given a full covariance, its release 1.2 spreads the members too widely, so this is done here.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    smoother = iterative_ensemble_smoother.ESMDA(
        np.ones(len(data)), whitening @ data, INFLATION ** -np.arange(ASSIMILATIONS), seed
    )
    for _ in range(ASSIMILATIONS):
        found = statistics(problem, theta, rng)
        sound = (np.abs(found) < BLOWN_UP).all(0)  # the others are replaced by copies of these
        kept = np.where(sound, np.arange(members), rng.choice(sound.nonzero()[0], members))
        smoother.prepare_assimilation(Y=whitening @ found[:, kept], truncation=1.0)
        theta = theta[:, kept]
        theta = smoother.assimilate_batch(X=np.log(theta) if logs else theta)
        theta = np.exp(theta) if logs else theta
    steps = ASSIMILATIONS * members * (SPIN_UP + problem.duration) / DT
    return Entry(theta.mean(1), theta.std(1), steps, time.perf_counter() - began)
