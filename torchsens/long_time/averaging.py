"""What an estimator supplies to a long-time average: its samples, and a verdict on its own bias."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.driving.call import Call
from torchsens.driving.rounds import next_round
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import Watch
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, worst


class Verdict(NamedTuple):
    row: int  # of the tally, that is the estimate
    bias: Tensor  # (k, 1 + entries)
    fits: bool  # whether that bias is small enough for tol


class Averaging(abc.ABC):
    """It has one setting that trades bias for variance, such as a window."""

    trouble = ""  # why there is no trustworthy answer, once that is known
    takes_long_steps = False  # whether its blocks hold many steps even at four times the first
    first_paths: int | None = None  # if its first round is to be smaller than usual
    fewest_paths: int | None = None  # and if the first round of any later setting is too
    first_doublings = 0.0  # of the step, if that round is also to take long ones

    def __init__(self, call: Call, simulation: Simulation) -> None:
        self.call, self.simulation, self.wrt = call, simulation, call.followed

    @staticmethod
    def unit(call: Call, simulation: Simulation) -> float:
        """A block is a whole number of these: periods, or steps of the coarse run."""
        step = simulation.stepper.step * (1 if call.arguments.stepper else 2)
        return simulation.problem.timeline.period or step

    def extend(self, paths: int, coarse: int, watch: Watch) -> tuple[Tally, Tally]:
        """The tallies of `paths` at the step, and of `coarse` paths at twice it."""
        rough = self.call.run.extend(*self.sampler(2), coarse) if coarse else Tally()
        return self.call.run.extend(*self.sampler(), paths, watch), rough

    def lengthen(self, wanted: float) -> bool:
        """Say how many paths are still wanted. Returns whether longer ones will be run instead."""
        return False

    def next_paths(self, paths: int, summary: Summary, tol: Tensor) -> int:
        """Of the next round, if the present ones have given this `summary`."""
        return next_round(paths, max(1.1, worst(summary.noise / tol) ** 2 / 0.98**2))

    def spent(self, fine: Tally) -> float:
        """The path-steps behind a tally, with those of the runs that measure its bias."""
        return fine.steps

    def at(self, factor: float) -> Simulation:
        """The simulation with a step that is `factor` times as long."""
        stepper = self.simulation.stepper
        return replace(self.simulation, stepper=stepper.with_step(stepper.step * factor))

    @abc.abstractmethod
    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        """For the present setting, with a step that is `factor` times as long."""

    @abc.abstractmethod
    def judge(self, tally: Tally, tol: Tensor) -> Verdict: ...

    @abc.abstractmethod
    def adjust(self, verdict: Verdict, tol: Tensor) -> bool:
        """Change the setting toward less bias. Returns whether that could be done."""

    @abc.abstractmethod
    def details(self, tally: Tally, verdict: Verdict) -> dict[str, Any]:
        """The fields of the estimate that are this estimator's own."""
