"""All that fixes what one path's sample is, apart from its noise."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchsens.estimators import Estimator
from torchsens.problem.problem import Problem
from torchsens.programs.base import Program
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.pair import AdaptivePair, Pair
from torchsens.programs.path import Path
from torchsens.programs.readouts import AtTimes, LevelDifference, Readout, WindowedAverage
from torchsens.steppers import Stepper


class OutOfTime(Exception):
    """Abandons a batch at the deadline."""


@dataclass
class Meter:
    """Counts the path-steps of a call, between launches, which is also where a batch can stop."""

    steps: int = 0
    deadline: float | None = None
    listener: Callable[[int], None] | None = None

    def add(self, steps: int) -> None:
        self.steps += steps
        if self.listener:
            self.listener(self.steps)
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise OutOfTime


@dataclass(frozen=True)
class Simulation:
    problem: Problem
    stepper: Stepper  # of a pair, the coarse side's
    readout: Readout
    backend: str
    meter: Meter
    estimator: Estimator | None = None
    strength: float = 0.0
    coupling: float = 0.0
    radius: float = 1.0  # the scales of the default adaptive rule
    rate: float = 1.0
    centre: list[Any] | float = 0.0  # (rows, k) or (k,)
    smooth: bool = True  # whether the observable is continuous
    burn_in: float = 0.0
    coarsest: float = 0.0  # a step whose grid this one's refines, in a multilevel run
    pool: Tensor | None = field(default=None, repr=False)  # where paths start, if not at x0

    @property
    def coupled(self) -> bool:
        return isinstance(self.readout, LevelDifference)

    def stepper_over(self, duration: float) -> Stepper:
        """Levels must halve one grid, and not each round its own number of steps."""
        if not self.coarsest:
            return self.stepper
        whole = duration / self.stepper.with_step(self.coarsest).steps(duration)
        return self.stepper.with_step(whole * self.stepper.step / self.coarsest)

    def program(self) -> Program:
        dynamics = Dynamics(self.problem, self.stepper, self.estimator)
        if self.coupled:
            return AdaptivePair(dynamics) if dynamics.adaptive else Pair(dynamics)
        integrate = isinstance(self.readout, WindowedAverage)
        return Path(dynamics, integrate=integrate)

    def plain(self, duration: float = 1.0) -> "Simulation":
        """The same paths, with no derivative and no sums, for `duration`."""
        return replace(self, estimator=None, readout=AtTimes(self.problem, [duration]), burn_in=0.0)
