"""Ricker's counts by `calibrate`, beside sbi's neural posterior. It needs `pip install sbi`.

Both have the same uniform priors. The network is trained once, on summaries after Wood's, and then
serves every record.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import torch
from sbi.inference import NPE
from sbi.utils import BoxUniform
from torch import Tensor
from torch.distributions import Uniform

import torchsens
from experiments.benchmarks.measure import table
from experiments.fits.tasks import TASKS

TASK = TASKS["Ricker"]
LOW, HIGH = torch.tensor([2.5, 0.0, 4.0]), torch.tensor([5.0, 0.8, 20.0])
TRUTH = torch.tensor(list(TASK.truth.values()))
ROWS, BURN_IN, DRAWS = 50, 100, 1000


def simulated(parameters: Tensor) -> Tensor:
    growth, sigma, effort = parameters.double().T
    x, counts = torch.zeros_like(growth), []
    for _ in range(BURN_IN + ROWS):
        x = x + growth - x.exp() + sigma * torch.randn_like(x)
        counts.append(torch.poisson(effort * x.exp()))
    return torch.stack(counts[BURN_IN:], 1)


def summaries(counts: Tensor) -> Tensor:
    """Means, zeros, quantiles, autocovariances, and a regression of each root on the one before."""
    roots = counts**0.3
    centred = roots - roots.mean(1, keepdim=True)
    lagged = [(centred[:, lag:] * centred[:, : ROWS - lag]).mean(1) for lag in range(6)]
    powers = roots[:, :-1, None] ** torch.arange(1, 3)
    slopes = (powers.pinverse() @ roots[:, 1:, None])[..., 0].T
    quantiles = roots.quantile(roots.new_tensor([0.5, 0.75, 0.9, 1.0]), 1)
    levels = counts.mean(1).log1p(), roots.mean(1), (counts == 0).double().mean(1)
    return torch.stack([*levels, *quantiles, *lagged, *slopes], 1).float()


def row(name: str, draws: list[Tensor], *costs: float) -> list[Any]:
    stacked = torch.stack(draws)
    low, high = stacked.quantile(torch.tensor([0.025, 0.975]), 1)
    covered = float(((low < TRUTH) & (high > TRUTH)).double().mean())
    widths = ", ".join(f"{width:.2f}" for width in (high - low).median(0).values)
    return [name, *costs, widths, f"{covered:.0%}"]


def by_network(records: list[Any], simulations: int) -> list[Any]:
    began, prior = time.perf_counter(), BoxUniform(LOW, HIGH)
    parameters, method = prior.sample((simulations,)), NPE(prior, show_progress_bars=False)
    method.append_simulations(parameters, summaries(simulated(parameters))).train()
    posterior, training = method.build_posterior(), time.perf_counter() - began
    seen = summaries(torch.stack([record.values[:, 0].double() for record in records]))
    draws = [posterior.sample((DRAWS,), x=x, show_progress_bars=False) for x in seen]
    each = (time.perf_counter() - began - training) / len(records)
    return row(f"sbi, {simulations:,} simulations", draws, training, each)


def by_calibrate(records: list[Any]) -> list[Any]:
    prior, draws, seconds, steps = dict(zip(TASK.truth, map(Uniform, LOW, HIGH))), [], [], []
    for seed, record in enumerate(records):
        model = TASK.model(*((LOW + HIGH) / 2).tolist())
        fit = torchsens.calibrate(*model, TASK.x0, record, wrt=list(prior), prior=prior, seed=seed)
        draws.append(torch.stack([fit.sample(DRAWS)[name] for name in prior], 1))
        seconds.append(fit.seconds)
        steps.append(fit.steps)
    return row(f"`calibrate`, {np.median(steps):.2g} steps", draws, 0.0, float(np.median(seconds)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=50)
    seeds = range(parser.parse_args().records)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    records = [TASK.records(TASK.draw(np.random.default_rng(seed)))[0] for seed in seeds]
    header = ["", "Seconds, once", "For each record", "Widths of 95% intervals", "Covered"]
    table(header, [by_calibrate(records), by_network(records, 5000)])
