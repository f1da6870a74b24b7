"""The stepper of a `Map`."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsens.steppers.base import Drift, Stepper, Stretch


@dataclass(frozen=True)
class Iteration(Stepper):
    """X' = F(X) + G ξ. The map stands where a drift would, and there is no bias."""

    dt: float

    damps_exactly: ClassVar[bool] = True

    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        return drift(t, x)

    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        """The kick's variance is 1, so `strength` is a rate per step."""
        return -torch.expm1(-strength) * after

    def steps(self, duration: float) -> int:
        return round(duration / self.dt)

    def schedule(self, start: float, duration: float, *, land: bool = True) -> list[Stretch]:
        steps = self.steps(duration)
        return [Stretch(steps, start, self.dt, 1.0, start + duration)] if steps else []
