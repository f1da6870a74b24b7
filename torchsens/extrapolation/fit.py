"""Share the work among the noise levels, and combine them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.driving.call import Answer, Call
from torchsens.driving.rounds import FIRST_ROUND, next_round, sampler_of
from torchsens.driving.settings import describe
from torchsens.driving.trust import is_trustworthy
from torchsens.extrapolation.weights import Together, combined_variance, covariance, weights_for
from torchsens.long_time.long_run import LongRun
from torchsens.planning.discovery import surveyed
from torchsens.planning.outline import at_one_step
from torchsens.planning.planner import derivative
from torchsens.problem import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.summary import Summary, leading, worst
from torchsens.sampling.tolerance import Tolerance

_SHARED = Key("shared")
NOTE = "the bias of the extrapolation itself is not in the error, and nothing here bounds it"


class Extrapolation:
    def __init__(
        self, call: Call, problems: dict[float, Problem], power: float, tolerance: Tolerance
    ) -> None:
        self.call, self.problems = call, problems
        self.power, self.tolerance = power, tolerance
        self.weights = torch.tensor(weights_for(list(problems), power), dtype=torch.float64)

    def _sum(self, parts: Iterable[Tensor], weights: Tensor) -> Tensor:
        return (weights[:, None, None] * torch.stack(list(parts))).sum(0)

    def _estimate(self, summary: Summary, levels: list[Estimate]) -> Estimate:
        settings = {"power": self.power, "weights": self.weights.tolist(), "note": NOTE}
        paths, by_sigma = sum(level.paths for level in levels), dict(zip(self.problems, levels))
        backend = levels[0].backend
        return self.call.estimate(summary, paths, backend, settings=settings, by_sigma=by_sigma)

    def _report(self, summary: Summary, current: Callable[[], Estimate]) -> None:
        self.call.report(1 / max(1.0, self.tolerance.shortfall(summary)), current)

    def long_time(self) -> Answer:
        """Chaotic paths at different levels soon part, so each level is a run of its own."""
        call, weights = self.call, self.weights
        runs = [LongRun(call, own, None, None, self.tolerance) for own in self.problems.values()]
        self.tolerance = runs[0].tolerance

        def summary() -> Summary:
            parts = [run.summary() for run in runs]
            size = min(part.mean.shape[-1] for part in parts)
            return Summary(
                self._sum((part.mean[:, :size] for part in parts), weights),
                self._sum((part.noise[:, :size] ** 2 for part in parts), weights**2).sqrt(),
                self._sum((part.variance[:, :size] for part in parts), weights**2),
                self._sum((part.bias[:, :size] for part in parts), weights.abs()),
            )

        def current() -> Estimate:
            return self._estimate(summary(), [run.estimate() for run in runs])

        going = not any(run.trouble for run in runs)
        for run in runs if going else []:
            run.start()
        for run in runs:
            run.watch = lambda: self._report(summary(), current)
        aim = 1.0
        while going:
            # The least work for Σ w² e² = aim² has each e² in proportion to √price / |w|.
            tol = self.tolerance.of(summary())
            shares = weights.new_tensor([run.price(tol) + 1e-300 for run in runs]).sqrt()
            errors = aim * (shares / weights.abs() / (shares * weights.abs()).sum()).sqrt()
            going = all(run.refine(Tolerance(own * tol)) for run, own in zip(runs, errors))
            if self.tolerance.shortfall(summary()) <= 1:
                break
            aim *= 0.95  # the biases add up, and not in squares
        trusted = [run.trusted() for run in runs if run.trouble or run.race]
        # The level of least noise has the most weight, and is the one that is checked.
        return Answer(current(), going and all(trusted), runs[0].simulation, runs[0].summary())

    def finite_time(self, T: float) -> Answer:
        call, weights, count = self.call, self.weights, len(self.problems)
        problems = [surveyed(call, own) for own in self.problems.values()]
        outlines = [at_one_step(call, own, call.method_for(own), [T]) for own in problems]
        stepper = min((own.stepper for own in outlines), key=lambda own: own.step)
        tuned = [derivative(call, replace(own, stepper=stepper)) for own in outlines]
        samplers = [sampler_of(call, own, call.wrt, FIRST_ROUND) for own in tuned]
        together, extras, slack = Together(samplers), [Tally()] * count, 1.0

        def levels(shared: Tally) -> list[Tally]:
            return [shared.row(row) + extra for row, extra in enumerate(extras)]

        def summary(shared: Tally) -> Summary:
            matrix, tallies = covariance(shared, count), levels(shared)
            paths = torch.tensor([own.paths for own in tallies], dtype=torch.float64)
            mean = self._sum((own.mean[0] for own in tallies), weights)
            noise = combined_variance(weights, matrix, shared.paths, paths).sqrt()
            variance = combined_variance(weights, matrix, 1, torch.ones_like(paths))
            return Summary(mean, noise, variance, torch.zeros_like(mean))

        def current(shared: Tally) -> Estimate:
            parts = [
                call.estimate(Summary.of(own, 0), own.paths, s.backend, settings=describe(s))
                for own, s in zip(levels(shared), samplers)
            ]
            return self._estimate(summary(shared), parts)

        def watch(shared: Tally) -> None:
            self._report(summary(shared), lambda: current(shared))

        shared = call.run.extend(_SHARED, together, FIRST_ROUND, watch)
        while self.tolerance.shortfall(summary(shared)) > 1 and not call.run.out_of_time:
            wanted = slack * self._allocate(
                covariance(shared, count) / self.tolerance.of(summary(shared)) ** 2
            )
            factor = max(1.0, float(wanted.sum()) / sum(own.paths for own in levels(shared)))
            if not call.worth_waiting(float(wanted.mean()) * call.run.seconds_per_path(_SHARED)):
                break
            goals = [next_round(int(n / max(1.0, factor / 8)), 1.0) for n in wanted.tolist()]
            shared = call.run.extend(_SHARED, together, min(goals), watch)
            for row, (goal, sampler) in enumerate(zip(goals, samplers)):
                if goal > shared.paths:
                    extras[row] = call.run.extend(
                        Key.of(sampler.problem, "extra"), sampler, goal - shared.paths
                    )
            slack *= 1.01  # so that the rounds end
        trusted = [
            is_trustworthy(call, own, 0, samplers[0].simulation, where=f" at sigma {sigma:g}")
            for own, sigma in zip(levels(shared), self.problems)
        ]
        converged = self.tolerance.shortfall(summary(shared)) <= 1 and all(trusted)
        least = Summary.of(levels(shared)[0], 0)
        return Answer(current(shared), converged, samplers[0].simulation, least)

    def _allocate(self, matrix: Tensor) -> Tensor:
        """Paths for each level: by weight and variance, or all shared if that is cheaper.

        The levels' covariance, `matrix`, is in units of tol².
        """
        equal = torch.ones_like(self.weights)
        entry = leading(combined_variance(self.weights, matrix, 1, equal))
        shares = self.weights.abs() * matrix[..., entry[0], entry[1]].diagonal().sqrt() + 1e-300
        plans = [
            mix * worst(combined_variance(self.weights, matrix, float(mix.min()), mix))
            for mix in (equal, (shares / shares.max()).clamp(min=1e-3))
        ]
        return min(plans, key=lambda plan: float(plan.sum()))
