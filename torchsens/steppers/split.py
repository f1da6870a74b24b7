"""Strang splitting of the noise from a Runge-Kutta flow."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsens.model import Problem
from torchsens.steppers.base import Drift, Stepper
from torchsens.steppers.platen import spare_normals


@dataclass(frozen=True)
class SplitRK4(Stepper):
    """Half a kick, a classical Runge-Kutta step, half a kick: weak order 2, for any noise.

    Half kicks that meet are drawn as one, so a step costs one kick and four drifts. Noise that
    depends on the state is evaluated three times in a kick if each entry reads only its own
    coordinate, and else twice more for each further Brownian motion.

    Args:
        dt: the longest step.
    """

    dt: float

    order: ClassVar[int] = 2
    flow_order: ClassVar[int] = 4
    damps_exactly: ClassVar[bool] = True
    splits: ClassVar[bool] = True

    def normals(self, problem: Problem) -> int:
        return problem.noise_size + spare_normals(problem)

    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        k1 = drift(t, x)
        k2 = drift(t + h / 2, x + h / 2 * k1)
        k3 = drift(t + h / 2, x + h / 2 * k2)
        k4 = drift(t + h, x + h * k3)
        return x + h / 6 * (k1 + k4 + 2 * (k2 + k3))

    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        return -torch.expm1(-strength * variance) * after
