"""A path that notes its observable after each step, for a launch to log at the end of each leg."""

import torch
from torch import Tensor

from torchsens.programs.base import State, StepInput
from torchsens.programs.dynamics import Dynamics, Moved
from torchsens.programs.path import Path

_FAR_DIGITS = 2**10  # a normal's binary digit this far down is a fair coin, and costs no draw


class LookingPath(Path):
    """The entry "seen" counts among the sums: each step overwrites it, so the adjoint is right."""

    def __init__(self, dynamics: Dynamics, *, lands: bool) -> None:
        super().__init__(dynamics)
        self.tosses = dynamics.stepper.splits and not (lands or dynamics.problem.found.silent)
        self.key = "looking", dynamics.key, self.tosses
        self.sums = self.logged = (*self.sums, "seen")
        self.moving = (*self.moving, "seen")

    def start(self, x: Tensor) -> State:
        columns = self.dynamics.problem.found.observed.numel()
        return super().start(x) | {"seen": x.new_zeros(len(x), columns)}

    def step(self, at: StepInput) -> State:
        state, moved, h = self.move(at)
        end = self.dynamics.time(at) + h
        return state | {"seen": self.dynamics.observe(at, end, self._whole(at, moved))}

    def _whole(self, at: StepInput, moved: Moved) -> Tensor:
        """Where half kicks are merged, the true state is in the middle of the kick.

        A coin's choice between its ends has the same first two moments, jointly with the path.
        """
        if not self.tosses:
            return moved.x
        digits = _FAR_DIGITS * at.normals[:, :1]
        return torch.where(digits - digits.floor() < 0.5, moved.x, moved.flowed)
