"""A plan that `expectation` keeps between calls, and the tests of whether it still holds."""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsens.drivers.training.ensembles import Ensembles, can_live
from torchsens.model import Problem, Wrt
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.utils.cache import Cache
from torchsens.warmup.bumps.sizes import within_domain
from torchsens.warmup.plan import Plan
from torchsens.warmup.plan_validity import PlanConditions

_PATHS_FACTOR = 8  # times more or fewer paths, for which the bumps are within a rung of the best
_CORRELATION_RISE = 0.08  # at a lag of two memories, past which new pilots are needed
_NEAR_IN_TIME = 2  # the ratio of two times, within which one's biases stand for the other's


def times_to_measure(asked: list[float], measured: list[float]) -> list[float]:
    """Enough of the `asked` times to leave each near a measured one, the latest first."""
    added: list[float] = []
    for time in sorted(filter(None, asked), reverse=True):
        ratios = (max(known / time, time / known) for known in (*added, *measured))
        if min(ratios) >= _NEAR_IN_TIME:
            added.append(time)
    return added


@dataclass(frozen=True, kw_only=True)
class KeptPlan(Plan):
    piloted: PlanConditions  # when the pilots ran
    conditions: PlanConditions  # when the paths last settled
    times: list[float]  # before T, at which its biases were measured too
    correlation: Tensor | None = None  # that the first paths of a long run showed
    ensembles: Cache[Ensembles] = field(default_factory=lambda: Cache(4))  # by their `paths`
    seeds: deque[int] = field(default_factory=lambda: deque(maxlen=64))  # of the latest calls

    def holds_for(self, problem: Problem, wrt: Wrt) -> bool:
        """Whether it suits `problem`: the same functions, but maybe other parameters and starts."""
        if self.conditions.are_violated_by(problem):
            return False
        bumps, visits = self.simulation.bumps, self.simulation.problem.found.visits
        return bumps is None or within_domain(problem, wrt, list(visits), bumps)

    def suits(self, paths: int) -> bool:
        """Whether its bumps, and its verdict on rare events, stand for this many paths."""
        if self.complaint and paths > self.paths:
            return False
        most = math.inf if self.simulation.bumps is None else _PATHS_FACTOR
        return 1 / _PATHS_FACTOR < paths / self.paths < most

    def may_settle_again(self, problem: Problem) -> bool:
        """Whether a plan that no longer holds may need only a new pool, and no new pilots.

        Bumps, a stiff part, a delay, a forcing and jumps are each studied for given parameters.
        So are the functions that a trace does not cover.
        """
        simulation, found = self.simulation, self.simulation.problem.found
        studied = simulation.bumps is not None or found.linear is not None or found.timed
        terms = found.named.terms if found.named else []
        studied |= any(part.recording.branches_on for part in found.parts)
        studied |= any(term.branches for term in terms)
        studied |= bool(found.python_read) or found.custom or found.amended
        studied |= bool(problem.model.layout.history)
        if studied or simulation.pool is None or self.complaint:
            return False
        return can_live(simulation) and self.piloted.are_near(problem)

    def settled_at(self, simulation: Simulation) -> "KeptPlan":
        """The plan for this simulation, which has other parameters and a pool to go with them."""
        simulation = replace(simulation, meter=Meter())
        # With no baseline of correlation yet, the moved model must not set its own.
        return replace(
            self,
            simulation=simulation,
            conditions=PlanConditions(simulation),
            correlation=torch.zeros(()) if self.correlation is None else self.correlation,
            ensembles=Cache(4),
        )

    def note_seed(self, seed: int | None) -> bool:
        """Remember this call's seed, and say whether it has come before."""
        is_repeat = seed in self.seeds
        if seed is not None and not is_repeat:
            self.seeds.append(seed)
        return is_repeat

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
