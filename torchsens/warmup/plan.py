"""What the planner has chosen, and the one test of whether it may be used again."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsens.model import Problem, Wrt
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.bumps.ladder import Rungs
from torchsens.warmup.bumps.sizes import within_domain
from torchsens.warmup.plan_validity import Conditions

_OTHER_PATHS = 8  # times more or fewer, for which the bumps are within a rung of the best
_LINGERS = 0.08  # the rise in the correlation across two memories that calls for new pilots


@dataclass(frozen=True)
class Plan:
    simulation: Simulation  # the stepper, the estimator, the bumps, the window and the starts
    paths: int  # that it was chosen for
    rungs: Rungs | None = None  # if the bumps are its own
    unverifiable: str = ""  # why no plain run can confirm its answer, if none can
    complaint: str = ""  # a warning that holds as long as it does
    conditions: Conditions | None = None  # with none, it holds for its own call alone
    correlation: Tensor | None = None  # that the first paths of a long run showed

    def holds_for(self, problem: Problem, wrt: Wrt, paths: int) -> bool:
        """`problem` is of the same functions, but its parameters and its start may have moved."""
        if self.conditions is None or self.conditions.are_left_by(problem):
            return False
        bumps, visits = self.simulation.bumps, self.simulation.problem.found.visits
        alike = 1 / _OTHER_PATHS < paths / self.paths < _OTHER_PATHS
        return bumps is None or (alike and within_domain(problem, wrt, list(visits), bumps))

    def having_seen(self, signs: Tensor) -> "Plan | None":
        """None unless a long run's paths forget, and have settled, as they did at first.

        `signs` is (2, 2, k): the mean and the standard error, of the correlation and the trend.
        """
        (correlation, trend), errors = signs
        first = correlation.abs() + 2 * errors[0] if self.correlation is None else self.correlation
        lingers = correlation - 4 * errors[0] > first + _LINGERS
        drifts = trend.abs() > 5 * errors[1] + 0.02
        return None if (lingers | drifts).any() else replace(self, correlation=first)
