"""What a path-step of a long run costs, and what its pilots may spend.

All seconds here are estimated from operation counts, not a clock, so that a seed repeats.
"""

from dataclasses import replace
from typing import NamedTuple

from torchsens import limits
from torchsens.model import Wrt
from torchsens.sampling.paths.derivatives import sampler_for
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.pilots import spring_strength
from torchsens.warmup.tuning import shortened

_ALLOWANCE = 4.0  # seconds, past which the spring's pilots wait until differences have had a turn
_MANY_ENTRIES = 128  # entries, past which even the fewest pairs cost more than those pilots
_STRENGTHS_TRIED = 4  # in a typical pilot
_TANGENT_COST = 3  # the least cost of a path-step with a derivative, in plain path-steps
_FIRST_ROUND = 3  # times the path-steps of its pilots, that a spring needs to enter the race
_QUICK_SIZE = 10  # coordinates, up to which the slip's kernel compiles at once
_COMPILE_SECONDS = 0.1  # for each coordinate of a larger state


class PilotBudget(NamedTuple):
    path_step: float = 0.0  # seconds
    pilot_steps: int = 0  # path-steps that the spring's pilots take
    expensive: bool = False  # whether steps are expensive, which rules out pilots at the outset

    @staticmethod
    def of(outline: Simulation, wrt: Wrt) -> "PilotBudget":
        backend = "quiet" if outline.backend == "auto" else outline.backend
        short = replace(shortened(outline), backend=backend)
        kernel = sampler_for(short, wrt, "auto", 1).walker.kernel
        paths = outline.problem.pilot_paths(spring_strength.PATHS)
        sweep = kernel.sweep if wrt.directions else _TANGENT_COST
        seconds = (kernel.seconds + kernel.overhead / paths) * sweep
        pilot_steps = _STRENGTHS_TRIED * short.steps * paths
        return PilotBudget(seconds, pilot_steps, outline.problem.found.equilibrium.expensive)

    @property
    def affords_pilots(self) -> bool:
        return not self.expensive and self.path_step * self.pilot_steps <= _ALLOWANCE

    def favours_differences(self, wrt: Wrt) -> bool:
        """Whether finite differences enter the race first."""
        return not self.affords_pilots and not (self.expensive and wrt.size > _MANY_ENTRIES)

    def entry(self, slipping_size: int = 0) -> float:
        """The seconds that it takes to try a derivative, or 0 if that is quick.

        A slip compiles a kernel of its own, for a state of `slipping_size`.
        """
        rounds = 0.0 if self.affords_pilots else _FIRST_ROUND * self.path_step * self.pilot_steps
        size = min(slipping_size, limits.FUSED_SIZE) if slipping_size > _QUICK_SIZE else 0
        return max(rounds, _COMPILE_SECONDS * size)
