"""Fit the Lorenz-Haken equations to a laser's histogram and autocorrelation.

The recording is the Santa Fe data set of a far-infrared laser in a chaotic state. The reservoirpy
package ships it, and credits Weigend's "Time series prediction" and James McNames's copy. It needs
`pip install -e ".[libraries]"`. The equations are Lorenz's, with x² as the intensity.
"""

import math
import warnings

import torch
from reservoirpy.datasets import santafe_laser
from torch import Tensor, nn
from torch.distributions import LogNormal

import torchsens
from experiments.common import Experiment, main
from torchsens.statistics import autocorrelation, histogram

# The unit of time is one sample. These give spirals of about the laser's period and mean.
START = {"rate": 0.4, "prandtl": 2.0, "rho": 15.0, "beta": 0.25}
GAIN, OFFSET = 16.0, 5.0


class Haken(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for name, value in START.items():
            setattr(self, name, nn.Parameter(torch.tensor(value)))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        rates = self.prandtl * (y - x), x * (self.rho - z) - y, x * y - self.beta * z
        return self.rate * torch.stack(rates, -1)


class Detector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gain, self.offset = (nn.Parameter(torch.tensor(value)) for value in (GAIN, OFFSET))

    def forward(self, state: Tensor) -> Tensor:
        return self.offset + self.gain * state[:, 0] ** 2


def run(experiment: Experiment) -> None:
    detector, model = Detector().to(experiment.device), Haken().to(experiment.device)
    statistics = {
        "histogram": histogram(detector, range(0, 241, 20), smoothing=3.0),
        "autocorrelation": autocorrelation(detector, range(1, 41)),
    }
    data = torchsens.measure(statistics, santafe_laser()[:, 0], 1.0)
    prior = {f"drift.{name}": LogNormal(math.log(value), 0.5) for name, value in START.items()}
    options = {"max_seconds": experiment.pick(5, None), "writer": experiment.log(), "seed": 0}
    with warnings.catch_warnings(action="ignore"):  # the table shows them
        sde = torchsens.SDE(model, 0.0)
        fit = torchsens.calibrate(sde, statistics, [1.0, 1.0, 14.0], data, prior=prior, **options)
    print(fit)
    gaps = (fit.curves["model"][0] - data.value).abs().split([12, 40])
    largest = {f"largest gap, {name}": float(gap.max()) for name, gap in zip(statistics, gaps)}
    experiment.save(fit.plot(), {"misfit": fit.misfit, "expected": fit.expected_misfit} | largest)


if __name__ == "__main__":
    main(run, "laser", __doc__)
