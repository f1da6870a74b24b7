"""How often `calibrate`'s error bars hold the truth, from records in which only x is seen.

The models are noisy Lorenz, and Rössler's ODE, whose statistics have no derivative. Each fit has a
record of its own, and starts 30% above or below the truth in each parameter.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchsens
from experiments.common import Experiment, main
from torchsens.models import Lorenz63, Rossler
from torchsens.statistics import autocovariance


class Task(NamedTuple):
    kind: Any
    truth: dict[str, float]
    fixed: dict[str, float]
    dt: float
    rows: int
    records: int


TASKS = {
    "Lorenz": Task(Lorenz63, {"rho": 28.0, "beta": 8 / 3, "sigma": 6.0}, {}, 0.05, 10_000, 60),
    "Rössler": Task(Rossler, {"a": 0.2, "c": 5.7}, {"sigma": 0.0}, 0.5, 2000, 10),
}


def seen(state: Tensor) -> Tensor:
    return state[:, 0]


def fitted(task: Task, seed: int, device: str, rows: int) -> torchsens.Fit:
    generator, model = torch.Generator().manual_seed(seed), task.kind(**task.truth | task.fixed)
    x0, times = (
        model.x0 + torch.rand(3, generator=generator) / 10,
        task.dt * (1000 + torch.arange(rows).double()),
    )
    series = torchsens.simulate(model, x0, times, 1, seed=seed, check=False)[:, 0, 0]
    statistics = {
        "moments": torchsens.Statistic(seen, None, lambda v: torch.cat([v, v.abs(), v**4], 1)),
        "lagged": autocovariance(seen, [2 * task.dt * n for n in range(8)]),
    }
    signs = (torch.rand(len(task.truth), generator=generator) - 0.5).sign().tolist()
    start = {name: own * (1 + 0.3 * sign) for (name, own), sign in zip(task.truth.items(), signs)}
    guess, data = (
        task.kind(**start | task.fixed).to(device),
        torchsens.measure(statistics, series, task.dt),
    )
    with warnings.catch_warnings(action="ignore"):
        return torchsens.calibrate(guess, statistics, guess.x0, data, wrt=list(start), seed=seed)


def run(experiment: Experiment) -> None:
    figure, panels = experiment.figure(1, 2)
    numbers = {}
    for (name, task), axes in list(zip(TASKS.items(), panels))[: experiment.pick(1, None)]:
        seeds, rows = range(experiment.pick(1, task.records)), experiment.pick(500, task.rows)
        fits = [fitted(task, seed, experiment.device, rows) for seed in seeds]
        scores = torch.tensor(
            [[(f.parameters[n] - own) / f.stderr[n] for n, own in task.truth.items()] for f in fits]
        )
        # A fit that has no errors counts as a miss.
        sound = torch.tensor([[own.stderr[n].isfinite() for n in task.truth] for own in fits])
        numbers[name] = {
            "within two errors": f"{((scores.abs() < 2) & sound).double().mean():.1%}",
            "converged": f"{sum(own.converged for own in fits)} of {len(fits)}",
            "median seconds": round(float(torch.tensor([own.seconds for own in fits]).median()), 1),
        }
        axes.plot(scores, ".", label=list(task.truth))
        axes.axhspan(-2, 2, color="grey", alpha=0.15)
        axes.set(title=name, xlabel="record", ylabel="error / stated error", ylim=(-4, 4))
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "coverage_of_fits", __doc__)
