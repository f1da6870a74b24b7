"""How often the error bars of lagged statistics and functions of means hold the truth.

The model is a damped oscillator, whose statistics have closed forms. `stationary` runs it, and
`measure` gets records of it from the exact recursion. Two kinds of record that are hard for
`measure` follow: a short one, and one whose long memory hides under white noise.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import torch
from torch import Tensor, nn

import torchsens
from experiments.common import Experiment, main
from experiments.solvable.stated import Joint, Stated
from torchsens.statistics import variance

DT, MEAN, ROWS = 0.25, 2.0, 4000
SHORT_ROWS = 120  # which tell as much of the variance as 55 independent samples
HURST, WHITE_NOISE = 0.85, 3.0  # of the long memory, and the noise in its deviations
STATED = [
    Stated("variance", [0.0], []),
    Stated("autocovariance", [0, 0.25, 0.5, 1, 2], []),
    Stated("autocorrelation", [0, 0.25, 0.5, 1, 2], []),
    Stated("spectrum", [DT * n for n in range(16)], []),
    Stated("histogram", [0.0], [1.0, 2.2, 3.5]),
]


class Oscillator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.frequency, self.damping = (nn.Parameter(torch.tensor(value)) for value in (3.0, 1.0))

    def forward(self, state: Tensor) -> Tensor:
        x, y = state.unbind(-1)
        return self.frequency * torch.stack([y, -x], -1) - self.damping * state


def position(state: Tensor) -> Tensor:
    return MEAN + state[:, 0]


def exact(frequency: Tensor, damping: Tensor, stated: list[Stated]) -> Tensor:
    def entries(statistic: Stated) -> Tensor:
        lags = torch.tensor(statistic.lags).double()
        gaps = (lags[:, None] - lags).abs()
        covariance = torch.exp(-damping * gaps) * torch.cos(frequency * gaps) / (2 * damping)
        return statistic.exact(Joint(MEAN + 0 * lags[None], covariance))[0]

    return torch.cat(list(map(entries, stated)))


def record(seed: int) -> np.ndarray:
    normals = np.random.default_rng(seed).standard_normal((ROWS + 200, 2)) @ [1, 1j]
    size = np.sqrt(-np.expm1(-2 * DT) / 2)
    return MEAN + scipy.signal.lfilter([size], [1, -np.exp((3j - 1) * DT)], normals)[200:].real


def long_memories(count: int, rows: int = 1000) -> np.ndarray:
    """(count, rows): fractional Gaussian noise under white noise, with a mean of `MEAN`."""
    covariances = np.diff(np.abs(np.arange(-1.0, rows + 1)) ** (2 * HURST), 2) / 2
    root = np.linalg.cholesky(scipy.linalg.toeplitz(covariances))
    slow, white = np.random.default_rng(0).standard_normal((2, count, rows))
    return MEAN + slow @ root.T + WHITE_NOISE * white


def coverage(statistic: Any, records: Iterable[np.ndarray], truth: float) -> str:
    with warnings.catch_warnings(action="ignore"):
        results = [torchsens.measure(statistic, series, DT) for series in records]
    within = [abs(r.value - truth) < 2 * r.value_stderr for r in results if r.converged]
    return f"{np.mean(within):.1%} of the {len(within)} that had no warning"


def hard_records(count: int) -> dict[str, str]:
    def series(state: Tensor) -> Tensor:
        return state[:, 0]

    short = (record(seed)[:SHORT_ROWS] for seed in range(count))
    return {
        "a short record's variance": coverage(variance(series), short, 0.5),
        "a hidden long memory's mean": coverage(series, long_memories(count), MEAN),
    }


def run(experiment: Experiment) -> None:
    seeds, sde = experiment.pick(1, 100), torchsens.SDE(Oscillator(), 1.0).to(experiment.device)
    point = tuple(parameter.detach().double().cpu() for parameter in sde.parameters())

    def scores(estimator: object, stated: list[Stated], seed: int) -> Tensor:
        asked = {statistic.name: statistic.of(position) for statistic in stated}
        truth = exact(*point, stated)
        if estimator == "record":
            found = torchsens.measure(asked, record(seed), DT)
            return (found.value - truth) / found.value_stderr
        options = {"estimator": estimator, "rtol": experiment.pick(0.5, 0.1), "check": False}
        found = torchsens.stationary(sde, asked, [0.0, 0.0], seed=seed, **options)
        slopes = torch.autograd.functional.jacobian(lambda *theta: exact(*theta, stated), point)
        got = torch.stack([found.value, *found.grad.values()]).cpu()
        errors = torch.stack([found.value_stderr, *found.grad_stderr.values()]).cpu()
        return ((got - torch.stack([truth, *slopes])) / errors).flatten()

    runs = {
        "measure": ("record", STATED),
        "stationary, default": (None, STATED[:-1]),
        "stationary, differences": (torchsens.FiniteDifference(), STATED),
        "stationary, Spring(2)": (torchsens.Spring(2.0), STATED[:-1]),
    }
    figure, axes = experiment.figure(1, 1)
    numbers = {}
    for name, args in list(runs.items())[: experiment.pick(2, None)]:
        found = torch.stack([scores(*args, seed) for seed in range(seeds)])
        within = (found.abs() < 2).double()
        numbers[name] = f"{within.mean():.1%} of all, {within.mean(0).min():.0%} of the worst entry"
        axes.hist(
            found.flatten().numpy(), 40, range=(-4, 4), density=True, histtype="step", label=name
        )
    axes.set(xlabel="error / stated error", ylabel="density")
    experiment.save(figure, numbers | hard_records(experiment.pick(4, 500)))


if __name__ == "__main__":
    main(run, "coverage_of_statistics", __doc__)
