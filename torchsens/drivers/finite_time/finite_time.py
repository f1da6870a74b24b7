"""Sample a plan at a finite T, to `paths` or to a `tol`."""

import math

import torch

from torchsens.drivers.finite_time.planned_study import PlanStudy
from torchsens.errors import warn
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Answer, Call
from torchsens.sampling.call.settings import describe
from torchsens.sampling.rare_events import UNMET_OUTCOME
from torchsens.sampling.refinement import refine
from torchsens.sampling.run import round_up
from torchsens.sampling.summary import Summary
from torchsens.sampling.tallies.heavy_tails import is_trustworthy
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.bumps.ladder import FEWEST_PATHS
from torchsens.warmup.plan import Plan


class FiniteTime(PlanStudy):
    def __init__(self, call: Call, plan: Plan, first_paths: int, times: list[float]) -> None:
        """`times` are those to report in `by_time`."""
        super().__init__(call, plan, call.wrt, first_paths)
        if plan.complaint:
            warn(plan.complaint)
        self.unverifiable = plan.unverifiable
        self.times, self.most_paths = times, self.ensemble.distinct
        if self.ladder and math.isfinite(self.most_paths):  # each start is used equally often
            self.most_paths = round_up(FEWEST_PATHS, int(self.most_paths))
        self.first_paths = int(min(first_paths, self.most_paths))

    def draw(self, paths: int | None = None) -> None:
        super().draw(paths and int(min(paths, self.most_paths)))

    def grow(self, factor: float) -> None:
        if self.tally.paths >= self.most_paths:
            raise self.ensemble.spent()
        super().grow(factor)

    def _by_time(self, backend: str) -> dict[float, Estimate]:
        if not self.times:
            return {}
        biases = torch.stack([self.rare_events.by_row(), *(dial.by_row() for dial in self.dials)])
        tally = self.tally
        noise = self.ensemble.noise(tally.stderr, tally.paths)
        stacked = Summary(tally.mean, noise, tally.variance, biases.norm(dim=0))
        return dict(zip(self.times, self.call.estimates(stacked, tally.paths, backend)))

    def estimate(self) -> Estimate:
        sampler = self.sampler()[1]
        details = self.ladder.details(-1) if self.ladder else {"settings": {}}
        details["settings"] = describe(sampler) | details["settings"]
        details["by_time"] = self._by_time(sampler.backend)
        return self.call.estimate(self.summary(), self.tally.paths, sampler.backend, **details)

    def answer(self, tolerance: Tolerance | None) -> Answer:
        """Sample to `tolerance`. With none, the answer is that of the first round."""
        if tolerance and self.wrt.start and math.isfinite(self.most_paths):
            self.first_paths = int(self.most_paths)
        self.draw()
        if tolerance and not self.unverifiable:
            reached = refine(self, tolerance, self.call.worth_waiting)
        elif tolerance:  # no step is short enough to follow one chaotic path
            reached = self.aim(tolerance).budget().is_met
        else:
            self.rare_events.look()
            reached = not self.run.out_of_time
            if self.rare_events.has_unmet_outcome:
                warn(UNMET_OUTCOME.format(self.tally.paths))
        simulation, summary = self.sampler()[1].simulation, self.summary()
        trusted = is_trustworthy(self.call, self.tally, -1, simulation, summary)
        converged = reached and (trusted or tolerance is None)
        return Answer(self.estimate(), converged, simulation, summary, self.unverifiable)

    def report(self, tolerance: Tolerance | None) -> None:
        done = self.tally.paths / self.first_paths
        done = tolerance.progress(self.summary()) if tolerance else min(1.0, done)
        self.call.report(done, self.estimate)
