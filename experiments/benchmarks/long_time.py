"""Path-steps to a given error by each long-time estimator, and the real error beside the stated."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

import torchsens
from experiments.benchmarks.measure import spread, table
from experiments.benchmarks.ours import energy
from experiments.common import height
from torchsens.models import Lorenz63, Lorenz96, Rossler

SEEDS = 12
ESTIMATORS = {
    "default": None,
    "`FiniteDifference()`": torchsens.FiniteDifference(),
    "`Spring()`": torchsens.Spring(),
}


class HindmarshRose(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.a = nn.Parameter(torch.tensor(0.49))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        cubic = self.a * x**3
        return torch.stack(
            [(y - cubic + x * x + z) / 0.03 - x, z - cubic, 1.25 * (0.0322 - x - z)], -1
        )


def cases() -> Iterator[tuple[Any, ...]]:
    """A name, the problem, `wrt`, `tol`, the reference, and how many of the estimators to run."""
    for sigma, tol, truth, count in (
        (6, 0.002, 0.9350, 3),
        (1, 0.005, 0.9653, 3),
        (0, 0.002, 1.003, 1),
    ):
        model = Lorenz63(sigma=sigma)
        yield f"Lorenz, σ = {sigma}", (model, height, model.x0), "rho", tol, truth, count
    for sigma, truth, count in ((1, 3.436 / 40, 3), (0, None, 1)):
        ring = Lorenz96(forcing=[8.0] * 40, sigma=sigma)
        yield f"Lorenz-96, σ = {sigma}", (ring, energy, ring.x0), "forcing", 0.003, truth, count
    band = Rossler()
    yield "Rössler", (band, height, band.x0), "a", 0.1, 3.60, 2
    neuron = torchsens.SDE(HindmarshRose(), [0.012, 0.006, 0.004])
    args = neuron, lambda x: 100 * x[:, 2] ** 2, [0.03, -0.02, 0.04]
    yield "Hindmarsh-Rose", args, "drift.a", 0.1, None, 2


def figures(runs: list[torchsens.Estimate], truth: float | None) -> list[Any]:
    """With no reference, the real error is the spread about the mean of all the runs."""
    grads, stated = (
        torch.stack([next(iter(getattr(estimate, field).values())) for estimate in runs])
        for field in ("grad", "grad_stderr")
    )
    real = grads.std() if truth is None else (grads - truth).square().mean().sqrt()
    failed = sum(not estimate.converged for estimate in runs)
    return [
        f"{grads.mean():.4g}" + (f", {failed} not converged" if failed else ""),
        float(real),
        float(stated.square().mean().sqrt()),
        spread(estimate.steps / 1e6 for estimate in runs),
        spread(estimate.seconds for estimate in runs),
    ]


def rows() -> Iterator[list[Any]]:
    for name, problem, wrt, tol, truth, count in cases():
        for label, estimator in list(ESTIMATORS.items())[:count]:
            options = {"wrt": wrt, "tol": tol, "estimator": estimator}
            runs = [torchsens.stationary(*problem, seed=n, **options) for n in range(SEEDS)]
            yield [name, f"{tol:g}", label, *figures(runs, truth)]
    model = Lorenz63()
    options = {"wrt": "rho", "tol": 0.007, "sigmas": [0.5, 1]}
    runs = [torchsens.zero_noise(model, height, model.x0, seed=n, **options) for n in range(SEEDS)]
    yield ["Lorenz, from σ = 0.5 and 1", "0.007", "`zero_noise`", *figures(runs, 1.003)]


def run(args: Namespace) -> None:
    header = ["problem", "`tol`", "estimator", "mean", "real error", "stated", "million path-steps"]
    table([*header, "seconds"], rows())
