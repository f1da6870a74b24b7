"""What a path-step of a long run costs, and what its pilots may spend.

All seconds here are reckoned from counts of operations, so that a seed repeats.
"""

from dataclasses import replace
from typing import NamedTuple

from torchsens import limits
from torchsens.model import Wrt
from torchsens.sampling.paths.derivatives import sampler_for
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.pilots import spring_strength as strengths
from torchsens.warmup.tuning import shortened

_ALLOWANCE = 4.0  # seconds, past which the spring's pilots wait until differences have had a turn
_MANY = 128  # entries, past which even the fewest pairs cost more than those pilots
_TRIED = 4  # strengths, in a typical pilot
_TANGENT = 3  # path-steps of the value, that one with a derivative costs at the least
_FIRST_ROUND = 3  # times the path-steps of its pilots, that a spring needs to enter the race
_QUICK_SIZE = 10  # of states whose slip compiles at once
_COMPILING = 0.1  # seconds for each coordinate of a larger one


class Budget(NamedTuple):
    path_step: float = 0.0  # seconds
    pilot_steps: int = 0  # path-steps that the spring's pilots take
    dear: bool = False  # whether the model's steps are, which rules out pilots at the outset

    @staticmethod
    def of(outline: Simulation, wrt: Wrt) -> "Budget":
        backend = "quiet" if outline.backend == "auto" else outline.backend
        short = replace(shortened(outline), backend=backend)
        kernel = sampler_for(short, wrt, "auto", 1).walker.kernel
        paths = outline.problem.pilot_paths(strengths.PATHS)
        sweep = kernel.sweep if wrt.directions else _TANGENT
        seconds = (kernel.seconds + kernel.overhead / paths) * sweep
        return Budget(seconds, _TRIED * short.steps * paths, outline.problem.found.equilibrium.dear)

    @property
    def affords_pilots(self) -> bool:
        return not self.dear and self.path_step * self.pilot_steps <= _ALLOWANCE

    def favours_differences(self, wrt: Wrt) -> bool:
        """Whether they enter the race first."""
        return not self.affords_pilots and not (self.dear and wrt.size > _MANY)

    def entry(self, slipping_size: int = 0) -> float:
        """The seconds to try a derivative, where that is long. A slip has a kernel of its own."""
        rounds = 0.0 if self.affords_pilots else _FIRST_ROUND * self.path_step * self.pilot_steps
        size = min(slipping_size, limits.FUSED_SIZE) if slipping_size > _QUICK_SIZE else 0
        return max(rounds, _COMPILING * size)
