"""Differences for a model with expensive steps. The first round is sized from `tol`, and kept."""

import math

import torch

from torchsens.drivers.long_time.differenced import Differenced
from torchsens.sampling.call.call import Call
from torchsens.sampling.run import next_round
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import gradient_of
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.bumps.ladder import FIRST_DEPTH, BumpLadder, Rungs
from torchsens.warmup.bumps.shared_ladder import FEWEST_SHARED_PATHS, PATH_UNIT, SharedLadder

# Rounds of the fewest paths that a smaller bump may cost. Finding a large one wrong costs more.
_ROUNDS = 2
_DEEPEST = FIRST_DEPTH + 6  # the deepest first rung, as the ladder only ever moves down
_LEAST_SPREAD = 1e4  # units in the last place of the value, that a path's difference may be off by
_LEAST_GROWTH, _MARGIN = 1.25, 1.1  # as even the smallest round pays the overhead of all its steps


class ExpensiveDifferences(Differenced):
    def __init__(self, call: Call, simulation: Simulation, tolerance: Tolerance) -> None:
        self.tolerance = tolerance
        super().__init__(call, simulation, brief=True)
        # The pilot that found the stationary law has shown that its step works.
        if simulation.problem.found.linear is not None and not simulation.coarsest:
            tried = min(simulation.problem.found.equilibrium.step, simulation.memory / 2)
            self.first_doublings = max(0.0, math.log2(tried / simulation.stepper.step))
            self.takes_long_steps = True

    def _ladder(self, rungs: Rungs) -> BumpLadder:
        """A ladder at the least bump that a few paths can afford, if pairs decorrelate at once."""
        problem, bumps = self.simulation.problem, rungs.largest.double().cpu()
        law, rounding = (
            problem.found.equilibrium,
            _LEAST_SPREAD * torch.finfo(problem.zero.dtype).eps,
        )
        spread = bumps.new_tensor(law.spread) / math.sqrt(
            2 * self.duration * _ROUNDS * FEWEST_SHARED_PATHS
        )
        value = bumps.new_tensor(law.value or law.centre)
        tol = gradient_of(self.tolerance.foreseen(value))[:, : len(bumps)]
        needed = spread.maximum(rounding * value.abs())[:, None] / tol
        room = (bumps / needed.clamp(min=1e-300))[:, bumps > 0]
        depth = math.floor(2 * math.log2(float(room.min()))) if room.numel() else 0
        rungs = rungs._replace(depth=min(max(depth, FIRST_DEPTH), _DEEPEST))
        return SharedLadder(self.call, self.simulation, rungs)

    def first_round(self) -> int:
        return FEWEST_SHARED_PATHS

    def add_paths(self, factor: float) -> None:
        self.draw(next_round(self.tally.paths, max(_LEAST_GROWTH, _MARGIN * factor), PATH_UNIT))
