"""What an estimator supplies to a long-time average: its samples, and a verdict on its own bias."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.driving.call import Call
from torchsens.problem.inputs import Wrt
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation


class Verdict(NamedTuple):
    row: int  # of the tally, that is the estimate
    bias: Tensor  # (k, 1 + entries)
    fits: bool  # whether that bias is small enough for tol


class Averaging(abc.ABC):
    """It has one setting that trades bias for variance, such as a window."""

    trouble = ""  # why there is no trustworthy answer, once that is known

    def __init__(self, call: Call, simulation: Simulation, wrt: Wrt) -> None:
        self.call, self.simulation, self.wrt = call, simulation, wrt

    def at(self, factor: float) -> Simulation:
        """The simulation with a step that is `factor` times as long."""
        stepper = self.simulation.stepper
        return replace(self.simulation, stepper=stepper.with_step(stepper.step * factor))

    @abc.abstractmethod
    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        """For the present setting, with a step that is `factor` times as long."""

    @abc.abstractmethod
    def judge(self, tally: Tally, tol: float) -> Verdict: ...

    @abc.abstractmethod
    def adjust(self, verdict: Verdict) -> bool:
        """Change the setting toward less bias. Returns whether that could be done."""

    @abc.abstractmethod
    def details(self, tally: Tally, verdict: Verdict) -> dict[str, Any]:
        """The fields of the estimate that are this estimator's own."""
