"""The noise levels at a finite T, whose first paths share their Brownian motion."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.drivers.extrapolation.levels import LevelSampling
from torchsens.drivers.extrapolation.weights import (
    SharedNoiseSampler,
    combined_variance,
    covariance,
)
from torchsens.drivers.finite_time.planned_study import PlanStudy
from torchsens.errors import DivergenceError
from torchsens.model import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import FIRST_ROUND
from torchsens.sampling.call.settings import describe
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.refinement import Sampling, refine
from torchsens.sampling.run import MOST_GROWTH, next_round
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, leading, worst
from torchsens.sampling.tallies.heavy_tails import is_trustworthy
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.discovery import with_pilot_findings
from torchsens.warmup.outline import fixed_step_outline
from torchsens.warmup.plan import Plan, stored_plan
from torchsens.warmup.planner import derivative

_SHARED = Key("shared")


def _plan_of(call: Call, outline: Simulation) -> Plan:
    return stored_plan(call, "plan", outline, lambda: Plan(derivative(call, outline)))


class SharedLevels(LevelSampling, Sampling):
    """Each level has the `shared` paths, and may have `extras` of its own.

    The sum counts no bias of the step, as the gap from the model with no noise includes that.
    """

    def __init__(self, call: Call, problems: dict[float, Problem], power: float) -> None:
        LevelSampling.__init__(self, call, problems, power)
        Sampling.__init__(self, call.run)
        surveys = [with_pilot_findings(call, problem) for problem in problems.values()]
        outlines = [fixed_step_outline(call, p, call.method_for(p), [p.model.T]) for p in surveys]
        stepper = min((outline.stepper for outline in outlines), key=lambda option: option.step)
        plans = [_plan_of(call, replace(outline, stepper=stepper)) for outline in outlines]
        self.studies = [PlanStudy(call, plan, call.wrt, FIRST_ROUND) for plan in plans]
        self.samplers = [study.sampler()[1] for study in self.studies]
        self.together = SharedNoiseSampler(self.samplers)
        self.shared, self.extras = Tally(), [Tally()] * len(problems)

    def reach(self, tolerance: Tolerance, known: Summary | None) -> bool:
        self._extend_shared(FIRST_ROUND)
        if known:
            tolerance = Tolerance(tolerance.of(known)[:, : self.sampled().mean.shape[1]])
        reached, trusted = refine(self, tolerance, self.call.worth_waiting), True
        for sigma, study in zip(self.problems, self.studies):
            with suppress(DivergenceError):  # the bias of that level is then left unmeasured
                study.measure()
            study.rare_events.look()
            given = study.tally, 0, study.simulation, study.summary()
            trusted &= is_trustworthy(self.call, *given, where=f" at sigma {sigma:g}")
        return reached and trusted

    def _extend_shared(self, paths: int) -> None:
        def watch(shared: Tally) -> None:
            self._update_tallies(shared)
            self.watch()

        self._update_tallies(self.run.extend(_SHARED, self.together, paths, watch))

    def _update_tallies(self, shared: Tally) -> None:
        self.shared = shared
        for row, (study, extra) in enumerate(zip(self.studies, self.extras)):
            study.tally = shared.row(row) + extra

    def sampled(self) -> Summary:
        weights, matrix = self.weights, covariance(self.shared, len(self.studies))
        paths = weights.new_tensor([study.tally.paths for study in self.studies])
        mean = self.weighted([study.tally.mean[0] for study in self.studies]).sum(0)
        noise = combined_variance(weights, matrix, self.shared.paths, paths).sqrt()
        variance = combined_variance(weights, matrix, 1, torch.ones_like(paths))
        return Summary(mean, noise, variance, torch.zeros_like(mean))

    def summary(self) -> Summary:
        return self.sampled()

    def grow(self, factor: float) -> None:
        wanted = self._allocate(covariance(self.shared, len(self.studies)) / self.tol**2)
        drawn = sum(study.tally.paths for study in self.studies)
        pace = max(1.0, float(wanted.sum()) / drawn / MOST_GROWTH)
        goals = [next_round(int(paths / pace), 1.0) for paths in wanted.tolist()]
        if all(goal <= study.tally.paths for goal, study in zip(goals, self.studies)):
            goals = [next_round(study.tally.paths, factor) for study in self.studies]
        self._extend_shared(min(goals))
        for row, (goal, sampler) in enumerate(zip(goals, self.samplers)):
            if goal > self.shared.paths:
                key = Key.of(sampler.problem, "extra")
                self.extras[row] = self.run.extend(key, sampler, goal - self.shared.paths)
        self._update_tallies(self.shared)

    def _allocate(self, matrix: Tensor) -> Tensor:
        """Paths for each level: by weight and variance, or all shared if that is cheaper.

        `matrix` is the levels' covariance, in units of tol².
        """
        equal = torch.ones_like(self.weights)
        entry = leading(combined_variance(self.weights, matrix, 1, equal))
        shares = self.weights.abs() * matrix[..., entry[0], entry[1]].diagonal().sqrt() + 1e-300
        allocations = [
            mix * worst(combined_variance(self.weights, matrix, float(mix.min()), mix))
            for mix in (equal, (shares / shares.max()).clamp(min=1e-3))
        ]
        return min(allocations, key=lambda allocation: float(allocation.sum()))

    def seconds(self) -> float:
        paths = sum(study.tally.paths for study in self.studies) / len(self.studies)
        return paths * self.run.seconds_per_path(_SHARED)

    def estimates(self) -> list[Estimate]:
        return [
            self.call.estimate(
                study.summary(), study.tally.paths, sampler.backend, settings=describe(sampler)
            )
            for study, sampler in zip(self.studies, self.samplers)
        ]

    def least_noise(self) -> tuple[Simulation | None, Summary]:
        return self.samplers[0].simulation, self.studies[0].summary()
