"""A test that a lengthened step is not too long for its bias to be measured.

`StepBias` compares a step with its double, and the default step leaves room for that. Twice a
longer one may be near the scheme's instability. There the bias can turn back, so that the two agree
and both are wrong. A step between them shows that. Instability acts on the paths themselves, so it
shows in the value, which costs far less than the slopes.
"""

import math
from collections.abc import Callable

import torch

from torchsens.sampling.error_budget import Approximation, Bias
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.step_bias import StepBias
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tallies.significance import LIKELY, significant

_BETWEEN = math.sqrt(2)  # times the step


class LongStep(Approximation):
    def __init__(self, doubled: StepBias, values_of: Callable[[Simulation, int], Tally]) -> None:
        """`values_of` runs so many paths of a simulation, with no slopes."""
        self.doubled, self.study, self.values_of = doubled, doubled.study, values_of
        self._default_step = self.study.simulation.stepper.step
        self._between: Tally | None = None

    def measure(self, paths: int) -> None:
        simulation, self._between = self.study.simulation, None
        if simulation.stepper.step > self._default_step:
            try:
                self._between = self.values_of(simulation.coarsened(_BETWEEN), paths // 2)
            except OutOfTime:
                self.study.run.out_of_time = True

    def bias(self) -> Bias:
        """Zero, unless the step between moves the value further than the doubled one, or back."""
        fine, row = self.study.tally, self.study.row
        size = torch.zeros_like(fine.mean[row])
        if self._between is None or 2 not in self.doubled.coarse:
            return Bias(size, size)
        tallies = self._between, self.doubled.coarse[2]
        near, far = (tally.mean[row, :, 0] - fine.mean[row, :, 0] for tally in tallies)
        noise = torch.hypot(self._between.stderr[row, :, 0], fine.stderr[row, :, 0])
        near = significant(near, noise, LIKELY, len(near))
        turns_back = near.abs() > far * near.sign()
        size[:, 0] = turns_back * near.abs() / (math.sqrt(self.doubled.gain) - 1)
        return Bias(size, size, not turns_back.any())

    def tighten(self) -> None:
        self.doubled.tighten()
