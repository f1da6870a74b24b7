"""Differences for a model whose steps are dear: the first round is sized from `tol`, and counts."""

import math

import torch
from torch import Tensor

from torchsens.driving.bump_ladder import FIRST_DEPTH, BumpLadder, Rungs
from torchsens.driving.call import Call
from torchsens.driving.rounds import next_round
from torchsens.driving.shared_ladder import FEWEST, UNIT, SharedLadder
from torchsens.long_time.differenced import Differenced
from torchsens.sampling.moments import Tally
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.summary import Summary, gradient_of, worst
from torchsens.sampling.tolerance import Tolerance

# Of the fewest paths, that a smaller bump may cost. That is less than finding a large one wrong.
_ROUNDS = 2
_DEEPEST = FIRST_DEPTH + 6  # to begin at, as the ladder only ever moves down
_ROUNDING = 1e4  # units in the last place of the value, that a path's difference may be off by
_BIAS_SHARES = 0.5, 0.7  # of tol, the most that it gets: after the first round, which overrates it
_LEAST_GROWTH, _MARGIN = 1.25, 1.1  # as even the smallest round pays the overhead of all its steps


class Frugal(Differenced):
    def __init__(self, call: Call, simulation: Simulation, tolerance: Tolerance) -> None:
        self.tolerance, self.measured = tolerance, False
        super().__init__(call, simulation, brief=True)
        self.first_paths = self.fewest_paths = FEWEST
        # The ensemble has tried its step out.
        if simulation.problem.found.linear is not None and not simulation.coarsest:
            tried = min(simulation.problem.found.equilibrium.step, simulation.memory / 2)
            self.first_doublings = max(0.0, math.log2(tried / simulation.stepper.step))
            self.takes_long_steps = True

    def _ladder(self, rungs: Rungs) -> BumpLadder:
        """At the least bump that a few paths can afford, if chaos parts each pair at once."""
        problem, bumps = self.simulation.problem, rungs.largest.double().cpu()
        law, rounding = problem.found.equilibrium, _ROUNDING * torch.finfo(problem.zero.dtype).eps
        spread = bumps.new_tensor(law.spread) / math.sqrt(2 * self.duration * _ROUNDS * FEWEST)
        value = bumps.new_tensor(law.value or law.centre)
        tol = gradient_of(self.tolerance.foreseen(value))[:, : len(bumps)]
        needed = spread.maximum(rounding * value.abs())[:, None] / tol
        room = (bumps / needed.clamp(min=1e-300))[:, bumps > 0]
        depth = math.floor(2 * math.log2(float(room.min()))) if room.numel() else 0
        rungs = rungs._replace(depth=min(max(depth, FIRST_DEPTH), _DEEPEST))
        return SharedLadder(self.call, self.simulation, rungs)

    def _coarse(self, paths: int) -> Tally:
        """The first estimate does not wait for it, if time runs out."""
        try:
            tally, self.measured = super()._coarse(paths), True
        except OutOfTime:
            if self.measured:
                raise
            self.call.run.out_of_time, tally = True, Tally()
        return tally

    def next_paths(self, paths: int, summary: Summary, tol: Tensor) -> int:
        room = 1 - min(worst(summary.bias / tol), _BIAS_SHARES[paths > FEWEST]) ** 2
        factor = _MARGIN * worst(summary.noise / tol) ** 2 / room
        return next_round(paths, max(_LEAST_GROWTH, factor), UNIT)
