"""Chaotic flows as they are published, and a plain sample of each one's attractor."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Of the plain run. Its means are good to a few per cent of the spread, and only ever set scales.
PATHS, STEP, BURN_IN_STEPS, SAMPLES, STEPS_APART = 256, 0.02, 600, 16, 40


@dataclass(frozen=True, eq=False)
class Attractor:
    """dy/dt = linear y + nonlinear(y). Every start is drawn to it, with noise or without."""

    name: str
    linear: Tensor
    nonlinear: Callable[[Tensor], Tensor]
    point: tuple[float, ...]  # near it
    width: float  # about the deviation of a coordinate
    noises: tuple[float, ...]  # a weak level and a strong one

    def velocity(self, y: Tensor) -> Tensor:
        return y @ self.linear.T + self.nonlinear(y)


def _lorenz63(state: Tensor) -> Tensor:
    x, y, z = state.unbind(-1)
    return torch.stack([torch.zeros_like(x), -x * z, x * y], -1)


def _lorenz84(state: Tensor) -> Tensor:
    x, y, z = state.unbind(-1)
    return torch.stack([2 - y**2 - z**2, 1 + x * y - 4 * x * z, 4 * x * y + x * z], -1)


def _lorenz96(x: Tensor) -> Tensor:
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) + 8


LORENZ_63 = Attractor(
    name="Lorenz-63",
    linear=torch.tensor([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], dtype=torch.float64),
    nonlinear=_lorenz63,
    point=(-2.4, -3.7, 15.0),
    width=8.0,
    noises=(1.0, 6.0),
)
LORENZ_84 = Attractor(
    name="Lorenz-84",
    linear=-torch.tensor([0.25, 1, 1]).double().diag(),
    nonlinear=_lorenz84,
    point=(1.0, 0.5, -0.8),
    width=0.8,
    noises=(0.05, 0.3),
)
LORENZ_96 = Attractor(
    name="Lorenz-96",
    linear=-torch.eye(6).double(),
    nonlinear=_lorenz96,
    point=(1.2, 6.5, 3.1, -2.4, 0.7, 4.9),
    width=3.5,
    noises=(0.5, 2.0),
)
ATTRACTORS = {LORENZ_63: 2, LORENZ_84: 1, LORENZ_96: 1}


@functools.cache
def sample(attractor: Attractor, noise: float) -> Tensor:
    """States of the long run."""
    generator = torch.Generator().manual_seed(0)
    point = torch.tensor(attractor.point, dtype=torch.float64)

    def normals() -> Tensor:
        return torch.randn(PATHS, len(point), generator=generator, dtype=torch.float64)

    def advance(y: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            y = _runge_kutta(attractor.velocity, y) + noise * STEP**0.5 * normals()
        return y

    states = [advance(point + attractor.width / 4 * normals(), BURN_IN_STEPS)]
    while len(states) < SAMPLES:
        states.append(advance(states[-1], STEPS_APART))
    found = torch.cat(states)
    return _with_exact_moments(found, noise) if attractor is LORENZ_63 else found


def _with_exact_moments(states: Tensor, noise: float) -> Tensor:
    """A sample of Lorenz-63, made to have those moments that are known exactly.

    The mirror (x, y) → (−x, −y) makes the odd ones vanish. And as E x² is at rest, Itô's formula
    gives 2 σ E x (y − x) + noise² = 0.
    """
    x, y, z = torch.cat([states, states * states.new_tensor([-1, -1, 1])]).unbind(1)
    excess = (x * (y - x)).mean() + noise**2 / (2 * LORENZ_63.linear[0, 1])
    return torch.stack([x, y - excess / x.square().mean() * x, z], 1)


def _runge_kutta(velocity: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    k1 = velocity(y)
    k2 = velocity(y + STEP / 2 * k1)
    k3 = velocity(y + STEP / 2 * k2)
    k4 = velocity(y + STEP * k3)
    return y + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
