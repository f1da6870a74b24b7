"""Long-time averages of Lorenz's ODE by brute force, as a reference."""

import torch
from torch import Tensor, nn

import torchsens
from experiments.common import Experiment


class Integrating(nn.Module):
    """Lorenz's drift, a clock, and the integral of z from when the clock passes zero."""

    def __init__(self, lorenz: nn.Module) -> None:
        super().__init__()
        self.lorenz = lorenz

    def forward(self, state: Tensor) -> Tensor:
        clock = state[:, 3:4]
        counted = state[:, 2:3] * (clock + 0.5).clamp(0, 1)
        return torch.cat([self.lorenz(state[:, :3]), torch.ones_like(clock), counted], 1)


def mean_height(
    experiment: Experiment, starts: Tensor, T: float, dt: float, rho: float = 28.0, bump: float = 0
) -> torchsens.Estimate:
    """The average of z over a time T after a burn-in of 30. With a `bump`, its slope in ρ too."""
    x0 = torch.cat([starts, starts.new_tensor([-30, 0]).expand(len(starts), 2)], 1)
    return torchsens.sensitivity(
        torchsens.SDE(Integrating(experiment.lorenz(rho=rho)), sigma=0.0),
        lambda state: state[:, 4] / T,
        x0.double().to(experiment.device),
        T + 30,
        paths=max(2, len(starts)),
        wrt="drift.lorenz.rho" if bump else [],
        estimator=torchsens.FiniteDifference(bump) if bump else None,
        stepper=torchsens.SplitRK4(dt),
    )


def reference(experiment: Experiment) -> torchsens.Estimate:
    paths, T = experiment.pick((64, 10), (2**14, 300), (2**18, 300))
    return mean_height(experiment, 20 + 5 * torch.randn(paths, 3), T, 2**-7, bump=1.0)
