"""A long-time average by finite differences, with the bumps chosen and their bias measured."""

import math
from dataclasses import replace
from typing import Any

import torch

from torchsens.drivers.long_time.averaging import Averaging
from torchsens.drivers.long_time.bump_bias import LongTimeBump
from torchsens.drivers.long_time.long_step import LongStep
from torchsens.programs.readouts import SettlingAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.settings import describe
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.error_budget import Approximation, Bias, Unbounded
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import gradient_of
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tallies.significance import CERTAIN, significant
from torchsens.steppers import Exponential
from torchsens.warmup.bumps.bias import Rounding
from torchsens.warmup.bumps.ladder import BumpLadder, Rungs, first_rungs
from torchsens.warmup.outline import scales_of

_LEAD, _KEPT = 3, 24  # blocks of two memories; the lead lets a bumped model settle
_ENOUGH_PATHS = 1536  # past which longer paths are preferred to more of them
_LONGEST = 64  # the largest factor by which they are lengthened for that reason
_MOST_LEGS = 2**13  # of a lengthened path, as each value of a `Statistic` is kept
_BRIEF_PATHS = 128
_WITH_OTHER_RUNGS = 1.625  # roughly, a whole ladder's steps over those of the rung that is kept


class Differenced(Averaging):
    def __init__(self, call: Call, simulation: Simulation, *, brief: bool) -> None:
        """`brief` shortens the first round, lest it overshoot tol where even pilots cost much."""
        problem, unit = simulation.problem, self.unit(call, simulation)
        memories, kept = (1, _KEPT // 2) if brief else (2, _KEPT)
        block = unit * max(1, round(memories * simulation.memory / unit))
        super().__init__(call, replace(simulation, readout=SettlingAverage(block, _LEAD, kept)))
        self.takes_long_steps = block > 32 * simulation.stepper.step and not simulation.coarsest
        self.brief = brief
        if brief:
            self.first_doublings = 2 if isinstance(simulation.stepper, Exponential) else 1
        rungs = first_rungs(call, problem, scales_of(call, simulation)["typical"])
        self.ladder = ladder = self._ladder(rungs)
        self.simulation, self.length = ladder.simulation, 1
        self.approximations[1:1] = (
            Rounding(self, ladder),
            LongTimeBump(self, ladder),
            BumpedBurnIn(self),
        )
        if self.step:
            self.approximations.append(LongStep(self.step, ladder.values))

    def _ladder(self, rungs: Rungs) -> BumpLadder:
        return BumpLadder(self.call, self.simulation, rungs)

    @property
    def row(self) -> int:
        return 0

    @property
    def duration(self) -> float:
        """The length of the part of a path that is averaged."""
        legs = self.simulation.readout.legs
        return (len(legs) - _LEAD) * legs[0].duration

    def first_round(self) -> int:
        if self.brief and not self.tally.paths:
            return self.simulation.problem.pilot_paths(_BRIEF_PATHS)
        return super().first_round()

    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        return self.ladder.sampler(self.ladder.depth, simulation or self.simulation)

    def extend(self, paths: int) -> Tally:
        if self.ladder.simulation is not self.simulation:
            self.ladder.restart(self.simulation)
        try:
            return self.ladder.extend(paths)
        finally:
            self.simulation = self.ladder.simulation

    def tally_of(self, simulation: Simulation, paths: int) -> Tally:
        return self.ladder.measure(paths, simulation)

    def spent(self) -> float:
        return _WITH_OTHER_RUNGS * self.tally.steps

    def lengthen(self, wanted: float) -> bool:
        """Make the paths longer, if many are wanted, and say whether that was done.

        Long paths cost no more for their error, and show a slow response more clearly.
        """
        problem = self.simulation.problem
        on_cpu = problem.zero.device.type == "cpu"
        enough = problem.pilot_paths(_ENOUGH_PATHS if on_cpu else 64 * _ENOUGH_PATHS)
        sampler = self.sampler()[1]
        room = min(_LONGEST // self.length, _MOST_LEGS // len(sampler.readout.legs))
        if wanted < 3 * max(enough, 8 * sampler.group) or room < 2:
            return False
        self.stretch(2 ** int(math.log2(min(wanted / enough, room))))
        return True

    def stretch(self, factor: int) -> None:
        """Lengthen the average by `factor`.

        It gets more blocks at first, while the lead is long enough, and then longer ones.
        """
        legs, self.length = self.simulation.readout.legs, self.length * factor
        wanted = (len(legs) - _LEAD) * factor
        kept = min(wanted, 2 * _KEPT)
        readout = SettlingAverage(legs[0].duration * wanted / kept, _LEAD, kept)
        self.simulation = replace(self.simulation, readout=readout)

    def details(self) -> dict[str, Any]:
        details = self.ladder.details(0)
        settings = describe(self.sampler()[1]) | {"duration": self.duration}
        return details | {"settings": settings | details["settings"]}


class BumpedBurnIn(Approximation):
    """The burn-in of the bumped models. The trend of the slope shows the bias that it leaves."""

    def __init__(self, study: Differenced) -> None:
        self.study = study

    def bias(self) -> Bias:
        tally, tol = self.study.tally, self.study.tol
        tests = gradient_of(tally.mean[1]).numel()
        noise = torch.hypot(tally.stderr[1], self.study.ladder.rounding()[1])
        lag = significant(tally.mean[1], noise, CERTAIN, tests).abs()
        lag[..., 0] = 0
        # A trend that is a large part of the slope says little of where it will end.
        slow = (lag > tol / 4) | ((lag > 0.1 * tally.mean[0].abs()) & (lag > tol / 100))
        return Bias(lag, lag, not slow.any())

    def tighten(self) -> None:
        if self.study.length >= 4 * _LONGEST:
            raise Unbounded("the response to a bump still grows at the end of the longest paths")
        self.study.stretch(4)
        self.study.draw()
