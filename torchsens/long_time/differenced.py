"""A long-time average by finite differences, with the bumps chosen and their bias measured."""

import itertools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsens.driving.bump_ladder import (
    FIRST_DEPTH,
    LOST_IN_ROUNDING,
    BumpLadder,
    Rungs,
    first_rungs,
)
from torchsens.driving.call import Call
from torchsens.driving.settings import describe
from torchsens.errors import warn
from torchsens.long_time.averaging import Averaging, Verdict
from torchsens.planning.outline import scales_of
from torchsens.programs.readouts import SettlingAverage
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally, bonferroni
from torchsens.sampling.run import Watch
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import gradient_of, worst
from torchsens.steppers import Exponential

_LEAD, _KEPT = 3, 24  # blocks of two memories; the lead lets a bumped model settle
_ENOUGH, _LONGEST = 1536, 64  # paths, and the most by which they are lengthened to keep to that
_LEGS = 2**13  # and the most legs that they may get, as each value of a `Statistic` is kept
_BIAS_SHARE = 0.6  # of tol, at which the cost is least
_ROUGH_DEPTH = FIRST_DEPTH + 10


class Differenced(Averaging):
    def __init__(self, call: Call, simulation: Simulation, *, brief: bool) -> None:
        """`brief` is for where even pilots are too costly: the usual round might overshoot tol."""
        problem, unit = simulation.problem, self.unit(call, simulation)
        memories, kept = (1, _KEPT // 2) if brief else (2, _KEPT)
        block = unit * max(1, round(memories * simulation.memory / unit))
        super().__init__(call, replace(simulation, readout=SettlingAverage(block, _LEAD, kept)))
        self.takes_long_steps = block > 32 * simulation.stepper.step and not simulation.coarsest
        if brief:
            self.first_paths = problem.pilot_paths(128)
            self.first_doublings = 2 if isinstance(simulation.stepper, Exponential) else 1
        self.ladder = self._ladder(
            first_rungs(call, problem, scales_of(call, simulation)["typical"])
        )
        self.simulation, self.length = self.ladder.simulation, 1

    def _ladder(self, rungs: Rungs) -> BumpLadder:
        return BumpLadder(self.call, self.simulation, rungs)

    @property
    def duration(self) -> float:
        """Of the part of a path that is averaged."""
        legs = self.simulation.readout.legs
        return (len(legs) - _LEAD) * legs[0].duration

    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        return self.ladder.sampler(self.ladder.depth, self.at(factor))

    def extend(self, paths: int, coarse: int, watch: Watch) -> tuple[Tally, Tally]:
        ladder = self.ladder
        if ladder.simulation is not self.simulation:
            ladder.restart(self.simulation)
        try:
            fine = ladder.extend(paths)
        finally:
            self.simulation = ladder.simulation
        return fine, self._coarse(min(coarse, fine.paths)) if coarse else Tally()

    def _coarse(self, paths: int) -> Tally:
        return self.ladder.measure(paths, self.at(2))

    def spent(self, fine: Tally) -> float:
        return 1.625 * fine.steps

    def lengthen(self, wanted: float) -> bool:
        """Long paths cost no more for their error, and leave a slow response less to hide in."""
        problem = self.simulation.problem
        enough = problem.pilot_paths(_ENOUGH if problem.zero.device.type == "cpu" else 64 * _ENOUGH)
        sampler = self.sampler()[1]
        room = min(_LONGEST // self.length, _LEGS // len(sampler.readout.legs))
        if wanted < 3 * max(enough, 8 * sampler.group) or room < 2:
            return False
        self._stretch(2 ** int(math.log2(min(wanted / enough, room))))
        return True

    def _stretch(self, factor: int) -> None:
        """More blocks at first, while the lead is long enough, and then longer ones."""
        legs, self.length = self.simulation.readout.legs, self.length * factor
        wanted = (len(legs) - _LEAD) * factor
        kept = min(wanted, 2 * _KEPT)
        readout = SettlingAverage(legs[0].duration * wanted / kept, _LEAD, kept)
        self.simulation = replace(self.simulation, readout=readout)

    def _lag(self, tally: Tally) -> Tensor:
        """What a response that is still growing along the paths may yet add."""
        threshold = bonferroni(4.5, gradient_of(tally.mean[1]).numel())
        noise = torch.hypot(tally.stderr[1], self.ladder.rounding()[1])
        lag = tally.mean[1].abs() * (tally.mean[1].abs() > threshold * noise)
        lag[..., 0] = 0
        return lag

    def _bump_fits(self, tol: Tensor) -> bool:
        small = worst(self.ladder.bias(2.0)[0] / tol) <= _BIAS_SHARE
        return small and self.ladder.converging(0, tol)

    def judge(self, tally: Tally, tol: Tensor) -> Verdict:
        lag = self._lag(tally)
        # A trend that is a large part of the slope says little of where it will end.
        slow = (lag > tol / 4) | ((lag > 0.1 * tally.mean[0].abs()) & (lag > tol / 100))
        fits = self._bump_fits(tol) and not slow.any()
        fits &= not (self.ladder.is_lost_in_rounding(0, tol) or self.ladder.is_blunt(0, tol))
        return Verdict(0, torch.hypot(self.ladder.error()[0], lag), fits)

    def adjust(self, verdict: Verdict, tol: Tensor) -> bool:
        ladder = self.ladder
        if ladder.is_lost_in_rounding(0, tol):
            warn(LOST_IN_ROUNDING)
            return False
        if not self._bump_fits(tol):
            if ladder.depth + 2 > ladder.deepest or self._is_rough(tol):
                self.trouble = (
                    "the slope depends on the bump at every scale that was tried, so the statistic "
                    "has no derivative at this accuracy, as is common in chaos with no noise; see "
                    "the slopes in by_bump, and add noise or give FiniteDifference a bump"
                )
                return False
            nearly = worst(verdict.bias / tol) < 2 * _BIAS_SHARE and ladder.converging(0, tol)
            early = worst(ladder.tallies[ladder.depth].stderr[0] / tol) > 2
            ladder.depth += 1 if nearly and early else 2  # by two, the rungs' samples still serve
            return True
        if self.ladder.is_blunt(0, tol):
            ladder.sharpened = True
            ladder.extend(ladder.tallies[ladder.depth].paths)
            return True
        if self.length >= 4 * _LONGEST:
            self.trouble = "the response to a bump still grows at the end of the longest paths"
            return False
        self._stretch(4)
        return True

    def _is_rough(self, tol: Tensor) -> bool:
        """Noise smooths a statistic at some scale. With none, slopes that swing will go on so."""
        ladder = self.ladder
        if not self.simulation.problem.found.silent or ladder.depth < _ROUGH_DEPTH:
            return False
        rungs = range(ladder.depth + 2, ladder.depth - 7, -2)
        changes = [ladder.beyond_doubt(n)[0] for n in rungs if {n, n - 2} <= ladder.tallies.keys()]
        changes = [change * (change.abs() > tol) for change in changes]
        return any((a * b < 0).any() for a, b in itertools.combinations(changes, 2))

    def details(self, tally: Tally, verdict: Verdict) -> dict[str, Any]:
        details = self.ladder.details(0)
        settings = describe(self.sampler()[1]) | {"duration": self.duration}
        return details | {"settings": settings | details["settings"]}
