"""Three fitting problems after the Ensemble Kalman Inversion Race (arXiv 2511.15853).

All are ODEs. The records are our own, from `simulate` at the true parameters.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LogNormal, MultivariateNormal, Normal
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchsens
from torchsens.models import Lorenz63, Lorenz96

DT, SPIN_UP = 0.025, 20.0
PLACES = torch.linspace(-5, 5, 100)[:, None]
UPPER = torch.triu_indices(3, 3)


class Problem(NamedTuple):
    model: nn.Module  # at the middle of the prior
    x0: Tensor
    statistics: dict[str, Any]
    prior: dict[str, Distribution]
    truth: Tensor
    duration: float

    def record(self, seed: int = 0) -> torchsens.Estimate:
        model = copy.deepcopy(self.model)
        vector_to_parameters(self.truth, [model.get_parameter(name) for name in self.prior])
        times = SPIN_UP + DT * torch.arange(round(self.duration / DT)).double()
        x0 = self.x0 + torch.randn(len(self.x0), generator=torch.Generator().manual_seed(seed))
        series = torchsens.simulate(model, x0, times, 1, check=False)[:, 0]
        return torchsens.measure(self.statistics, series, DT)

    def fit(self, data: Any, **options: Any) -> torchsens.Fit:
        arguments = self.model, self.statistics, self.x0, data
        return torchsens.calibrate(*arguments, prior=self.prior, wrt=list(self.prior), **options)


def state(x: Tensor) -> Tensor:
    return x


MEANS_AND_DEVIATIONS = {
    "mean": state,
    "deviation": torchsens.Statistic(
        state, None, lambda v: torch.cat([v, v * v], 1), lambda m: deviations(*m.chunk(2))
    ),
}


def deviations(means: Tensor, squares: Tensor) -> Tensor:
    return (squares - means**2).sqrt()


def lorenz() -> Problem:
    def covariances(means: Tensor) -> Tensor:
        return means[3:] - means[UPPER[0]] * means[UPPER[1]]

    products = torchsens.Statistic(
        state, None, lambda v: torch.cat([v, v[:, UPPER[0]] * v[:, UPPER[1]]], 1), covariances
    )
    model = Lorenz63(rho=math.exp(3.3), beta=math.exp(1.2), sigma=0.0)
    prior: dict[str, Distribution] = {"rho": LogNormal(3.3, 0.15), "beta": LogNormal(1.2, 0.5)}
    statistics = {"mean": state, "covariance": products}
    return Problem(model, model.x0, statistics, prior, torch.tensor([28, 8 / 3]), 10.0)


def forcings() -> Problem:
    sites = torch.arange(40.0)
    model = Lorenz96(40, torch.full((40,), 8.0), sigma=0.0)
    covariance = 9 * torch.exp(-(sites[:, None] - sites).abs() / 2)
    prior: dict[str, Distribution] = {"forcing": MultivariateNormal(8 + 0 * sites, covariance)}
    truth = 8 + 6 * torch.sin(4 * math.pi * sites / 40)
    return Problem(model, model.x0, MEANS_AND_DEVIATIONS, prior, truth, 50.0)


class Ring(nn.Module):
    """Lorenz-96 on 100 sites, whose forcing is a network of the position.

    The weights are fitted to the two waves of `forcings`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 1))
        self.register_buffer("places", PLACES.clone())
        first = torch.cat([torch.ones(20), torch.linspace(-5, 5, 20)])
        units = nn.functional.pad((PLACES + first[20:]).tanh(), (0, 1), value=1)
        wave = torch.sin(4 * math.pi * PLACES[:, 0] / 10)
        last = torch.linalg.solve(units.T @ units + 0.01 * torch.eye(21), units.T @ wave)
        vector_to_parameters(torch.cat([first, last]), self.parameters())

    def forward(self, x: Tensor) -> Tensor:
        advection = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1)
        return advection - x + 8 + 6 * self.net(self.places)[:, 0]


def weights() -> Problem:
    model = torchsens.SDE(Ring(), 0.0)
    truth = parameters_to_vector(model.parameters()).detach()
    middle = truth + 0.1 * torch.randn(61, generator=torch.Generator().manual_seed(0))
    vector_to_parameters(middle, model.parameters())
    prior: dict[str, Distribution] = {
        name: Normal(weights.detach().clone(), 0.1) for name, weights in model.named_parameters()
    }
    x0 = 8 + torch.sin(torch.arange(100.0))
    return Problem(model, x0, MEANS_AND_DEVIATIONS, prior, truth, 50.0)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Lorenz": lorenz,
    "40 forcings": forcings,
    "61 weights": weights,
}
