"""A plan that `expectation` keeps between calls, and the tests of whether it still holds."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsens.model import Problem, Wrt
from torchsens.warmup.bumps.sizes import within_domain
from torchsens.warmup.plan import Plan
from torchsens.warmup.plan_validity import PlanConditions

_PATHS_FACTOR = 8  # times more or fewer paths, for which the bumps are within a rung of the best
_CORRELATION_RISE = 0.08  # at a lag of two memories, past which new pilots are needed


@dataclass(frozen=True, kw_only=True)
class KeptPlan(Plan):
    conditions: PlanConditions
    correlation: Tensor | None = None  # that the first paths of a long run showed

    def holds_for(self, problem: Problem, wrt: Wrt, paths: int) -> bool:
        """Whether it suits `problem`: the same functions, but maybe other parameters and starts."""
        if self.conditions.are_violated_by(problem):
            return False
        bumps, visits = self.simulation.bumps, self.simulation.problem.found.visits
        alike = 1 / _PATHS_FACTOR < paths / self.paths < _PATHS_FACTOR
        return bumps is None or (alike and within_domain(problem, wrt, list(visits), bumps))

    def checked_against(self, signs: Tensor) -> "KeptPlan | None":
        """The plan, or None if a long run's paths now drift, or decorrelate more slowly.

        `signs` is (2, 2, k): the mean and the standard error, of the correlation and the trend.
        """
        (correlation, trend), errors = signs
        baseline = (
            correlation.abs() + 2 * errors[0] if self.correlation is None else self.correlation
        )
        more_correlated = correlation - 4 * errors[0] > baseline + _CORRELATION_RISE
        drifts = trend.abs() > 5 * errors[1] + 0.02
        return None if (more_correlated | drifts).any() else replace(self, correlation=baseline)
