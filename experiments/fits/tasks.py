"""Fitting tasks with a known truth. Where there is an exact law, the records are drawn from it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchsens
from experiments.fits import likelihoods
from experiments.fits.likelihoods import Series
from torchsens import Record
from torchsens.models import Lorenz63, OrnsteinUhlenbeck, Rossler


def first(state: Tensor) -> Tensor:
    return state[:, 0]


class Task(NamedTuple):
    truth: dict[str, float]
    model: Callable[..., Any]  # from the truth's entries, but for the instrument's noise
    x0: Any
    draw: Callable[[np.random.Generator], Series]
    observable: Callable[..., Tensor] = first
    likelihood: Callable[..., float] | None = None

    def records(self, series: Series) -> list[Record]:
        return [
            Record(values, times)
            if dose is None
            else Record(values, times, x0=[0.0], given={"mean": dose})
            for times, values, dose in series
        ]


def relaxing(
    rng: np.random.Generator, times: Any, rate: float, mean: float, sigma: float, x0: Any = None
) -> Any:
    deviation = sigma / math.sqrt(2 * rate)
    x, values = mean + deviation * rng.standard_normal() if x0 is None else x0, []
    for keep in np.exp(-rate * np.diff(times, prepend=0)):
        x = mean + keep * (x - mean) + deviation * math.sqrt(1 - keep**2) * rng.standard_normal()
        values.append(x)
    return np.array(values)


def linear_task(times: Callable[[Any], Any], noise: float = 0.0) -> Task:
    def draw(rng: np.random.Generator) -> Series:
        when = times(rng)
        return [(when, relaxing(rng, when, 1, 2, 1) + noise * rng.standard_normal(len(when)), None)]

    truth = {"rate": 1.0, "mean": 2.0, "sigma": 1.0} | ({"noise": noise} if noise else {})
    return Task(truth, OrnsteinUhlenbeck, [2.0], draw, first, likelihoods.ornstein_uhlenbeck)


class SquareRoot(nn.Module):
    """Cox, Ingersoll and Ross's."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, rate: float, mean: float, sigma: float) -> None:
        super().__init__()
        self.rate, self.mean, self.sigma = (
            nn.Parameter(torch.tensor(v)) for v in (rate, mean, sigma)
        )

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * (self.mean - x)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x.clamp(min=0).sqrt()


def square_root(rng: np.random.Generator) -> Series:
    keep, freedom = math.exp(-0.25), 4 * 2 / 0.8**2
    scale, x = 0.8**2 * (1 - keep) / 4, rng.gamma(freedom / 2, 4 / freedom)
    values = [x := scale * rng.noncentral_chisquare(freedom, x * keep / scale) for _ in range(200)]
    return [(0.25 * np.arange(200), np.array(values), None)]


def trials(rng: np.random.Generator) -> Series:
    found = []
    for dose in [0.0, 1.0, 2.0] * 10:
        times = np.sort(rng.uniform(0, 4, 12))
        values = relaxing(rng, times, 1.5, dose, 0.8, 0.0) + 0.25 * rng.standard_normal(12)
        found.append((times, values, dose))
    return found


class Ricker(nn.Module):
    """Wood's, in the logarithm of the population."""

    def __init__(self, growth: float) -> None:
        super().__init__()
        self.growth = nn.Parameter(torch.tensor(growth))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.growth - x.exp()


class Counter(nn.Module):
    def __init__(self, effort: float) -> None:
        super().__init__()
        self.effort = nn.Parameter(torch.tensor(effort))

    def forward(self, x: Tensor) -> Tensor:
        return torch.poisson(self.effort * x[:, 0].exp())


def ricker(growth: float, sigma: float, effort: float) -> tuple[Any, Any]:
    return torchsens.Map(Ricker(growth), sigma), Counter(effort)


def counts(rng: np.random.Generator) -> Series:
    n = 1.0
    sizes = [n := n * math.exp(3.8 - n + 0.3 * rng.standard_normal()) for _ in range(150)]
    return [(np.arange(50.0), rng.poisson(10 * np.array(sizes[100:])), None)]


def chaotic(model: Any, dt: float, rows: int, rng: np.random.Generator) -> Series:
    x0, times = model.x0 + torch.tensor(rng.random(3) / 10).float(), dt * (1000 + np.arange(rows))
    states = torchsens.simulate(model, x0, times, 1, seed=int(rng.integers(2**31)), check=False)
    return [(times, states[:, 0, 0].numpy(), None)]


class MackeyGlass(nn.Module):
    def __init__(self, gain: float, decay: float) -> None:
        super().__init__()
        self.gain, self.decay = (nn.Parameter(torch.tensor(v)) for v in (gain, decay))

    def forward(self, x: Tensor, past: Tensor) -> Tensor:
        return self.gain * past / (1 + past**10) - self.decay * x


def mackey_glass(delay: float, gain: float, decay: float) -> Any:
    return torchsens.SDE(MackeyGlass(gain, decay), 0.01, delay=delay)


def blood_cells(rng: np.random.Generator) -> Series:
    """By Heun's steps of 0.1, with the whole past kept in a list."""
    h, lag, path = 0.1, 170, [1.2] * 171
    for kick in (0.01 * h**0.5 * rng.standard_normal(15_000)).tolist():
        x, (early, late) = path[-1], (0.2 * p / (1 + p**10) for p in path[-1 - lag : 1 - lag])
        guess = x + h * (early - 0.1 * x) + kick
        path.append(x + h / 2 * (early + late - 0.1 * (x + guess)) + kick)
    return [(2.0 * np.arange(500), np.array(path[-10_000::20]), None)]


TASKS = {
    "Ornstein-Uhlenbeck": linear_task(lambda _: 0.25 * np.arange(200)),
    "a short record": linear_task(lambda _: 0.1 * np.arange(240)),
    "uneven times": linear_task(lambda rng: np.sort(rng.uniform(0, 50, 200))),
    "a noisy instrument": linear_task(lambda _: 0.25 * np.arange(400), 0.5),
    "Cox-Ingersoll-Ross": Task(
        {"rate": 1.0, "mean": 2.0, "sigma": 0.8},
        SquareRoot,
        [2.0],
        square_root,
        first,
        likelihoods.cox_ingersoll_ross,
    ),
    "trials at three doses": Task(
        {"rate": 1.5, "sigma": 0.8, "noise": 0.25},
        lambda rate, sigma: OrnsteinUhlenbeck(rate, 1.0, sigma),
        [0.0],
        trials,
        first,
        lambda series, rate, *noises: likelihoods.ornstein_uhlenbeck(series, rate, 0, *noises),
    ),
    "Ricker": Task(
        {"step.growth": 3.8, "sigma": 0.3, "observable.effort": 10.0}, ricker, [0.0], counts
    ),
    "Lorenz": Task(
        {"rho": 28.0, "beta": 8 / 3, "sigma": 6.0},
        lambda rho, beta, sigma: Lorenz63(rho=rho, beta=beta, sigma=sigma),
        Lorenz63().x0,
        partial(chaotic, Lorenz63(), 0.05, 10_000),
    ),
    "Rössler": Task(
        {"a": 0.2, "c": 5.7},
        lambda a, c: Rossler(a=a, c=c, sigma=0.0),
        Rossler().x0,
        partial(chaotic, Rossler(sigma=0.0), 0.5, 2000),
    ),
    "Mackey-Glass": Task(
        {"delay": 17.0, "drift.gain": 0.2, "drift.decay": 0.1}, mackey_glass, [1.2], blood_cells
    ),
}
