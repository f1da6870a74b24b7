"""A stiff reaction-diffusion field on 64 × 64 points, and its slope by a route with no time step.

The drift is −∇V, so the stationary law is exp(−2 V / σ²). The slope of the mean of u² by `decay`
is then −points / σ² times its variance, and Hamiltonian Monte Carlo samples that law exactly.
`python -m experiments.benchmarks.reaction` prints the mean, 0.11142 ± 0.00004, and the slope,
−0.01067 ± 0.00006.
"""

import math

import torch
from torch import Tensor, nn

SIDE, SIGMA = 64, 6.0


class Reaction(nn.Module):
    """du = (D Δu − `decay` u − u³) dt + σ dW at each point. Its rates run from 1 to 800."""

    def __init__(self, diffusivity: float = 100.0) -> None:
        super().__init__()
        self.diffusivity, self.decay = diffusivity, nn.Parameter(torch.tensor(1.0))

    def forward(self, u: Tensor) -> Tensor:
        around = u.roll(1, 1) + u.roll(-1, 1) + u.roll(1, 2) + u.roll(-1, 2)
        return self.diffusivity * (around - 4 * u) - self.decay * u - u**3


def power(u: Tensor) -> Tensor:
    return u.square().mean((1, 2))


@torch.no_grad()
def by_sampling(
    model: Reaction, chains: int = 32, moves: int = 4000
) -> dict[str, tuple[float, float]]:
    """The mean of `power` and its slope, each with its standard error."""
    waves = 2 - 2 * torch.cos(2 * math.pi * torch.arange(SIDE) / SIDE)
    rates = model.diffusivity * (waves[:, None] + waves[: SIDE // 2 + 1]) + model.decay
    root = SIGMA / (2 * rates).sqrt()

    def field(z: Tensor) -> Tensor:
        """Without the cubic term, z would be standard normal."""
        return torch.fft.irfft2(root * torch.fft.rfft2(z))

    def energy(z: Tensor, p: Tensor) -> Tensor:
        return (z * z + p * p + field(z) ** 4 / SIGMA**2).double().sum((1, 2)) / 2

    z, seen, turn = torch.randn(chains, SIDE, SIDE), [], 0.35
    cos, sin = math.cos(turn / 2), math.sin(turn / 2)
    for _ in range(moves):
        q, p = z, torch.randn_like(z)
        before = energy(q, p)
        for _ in range(4):  # the normal part turns exactly, and the cubic term kicks
            q, p = cos * q + sin * p, cos * p - sin * q
            p = p - turn * 2 / SIGMA**2 * field(field(q) ** 3)
            q, p = cos * q + sin * p, cos * p - sin * q
        accepted = torch.rand(chains).log() < before - energy(q, p)
        z = torch.where(accepted[:, None, None], q, z)
        seen.append(power(field(z)).double())
    values = torch.stack(seen[50:])
    slopes = -((SIDE / SIGMA) ** 2) * (values - values.mean()).square()
    means = {"value": values.mean(0), "slope": slopes.mean(0)}
    return {name: (float(m.mean()), float(m.std()) / chains**0.5) for name, m in means.items()}


if __name__ == "__main__":
    torch.manual_seed(0)
    print(by_sampling(Reaction()))
