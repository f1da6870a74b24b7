"""The study of a plan: its estimator is fixed, and its step and bumps may still be tightened."""

import math
from dataclasses import replace

from torchsens.drivers.finite_time.step_bias import StepAtTimes, with_early_steps, with_nested_grid
from torchsens.model import Wrt
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import sampler_for_call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.delay_bias import DelayBias
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.study import Study
from torchsens.sampling.summary import Summary
from torchsens.sampling.tallies.deterministic_ensemble import Ensemble
from torchsens.sampling.tallies.moments import Tally
from torchsens.warmup.bumps.bias import Bump, Rounding
from torchsens.warmup.bumps.ladder import BumpLadder
from torchsens.warmup.plan import Plan

_PATHS = Key("paths")  # the stream of `expectation` too
_FEWEST_COMPARED = 64  # paths, in a run that measures a bias


def _on_one_grid(a: Simulation, b: Simulation) -> bool:
    return a.stepper is b.stepper and a.readout is b.readout


class PlanStudy(Study):
    def __init__(self, call: Call, plan: Plan, wrt: Wrt, first_paths: int) -> None:
        may_change_step = call.arguments.stepper is None
        simulation = plan.simulation
        if may_change_step:
            simulation = with_early_steps(with_nested_grid(simulation))
        super().__init__(call.run, simulation, may_change_step=may_change_step)
        self.call, self.wrt, self.first_paths = call, wrt, first_paths
        self.ensemble = Ensemble.of(simulation.problem, wrt)
        self.ladder = plan.rungs and BumpLadder(call, simulation, plan.rungs)
        self.step = StepAtTimes(self) if may_change_step else None
        self.ladder_biases: list[Bump | Rounding] = []
        if self.ladder:
            self.ladder_biases = [Rounding(self, self.ladder), Bump(self, self.ladder)]
        # Those that have a bias at each time.
        self.dials = *self.ladder_biases, *filter(None, [self.step]), *DelayBias.if_delayed(self)
        self.approximations = [*self.dials, self.rare_events]
        self._planned = simulation
        self._samplers: dict[Key, Sampler] = {}

    def first_round(self) -> int:
        return self.first_paths

    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        simulation = simulation or self.simulation
        if self.ladder:
            return self.ladder.sampler(self.ladder.depth, simulation)
        key, legs = _PATHS.resolved_as(simulation.problem), simulation.readout.legs
        if not _on_one_grid(simulation, self._planned):
            lengths = {"step": simulation.stepper.step, "block": legs[-1].duration}
            key = Key.of(simulation.problem, "paths", len(legs), **lengths)
        if key not in self._samplers:
            distinct, paths = self.ensemble.distinct, self.first_paths
            # Groups of paths that divide this number also divide a whole turn of the starts.
            paths = math.gcd(paths, int(distinct)) if math.isfinite(distinct) else paths
            self._samplers[key] = sampler_for_call(self.call, simulation, self.wrt, paths)
        return key, self._samplers[key]

    def extend(self, paths: int) -> Tally:
        if not self.ladder:
            return super().extend(paths)
        if self.ladder.simulation.stepper != self.simulation.stepper:
            self.ladder.restart(self.simulation)
        return self.ladder.extend(paths)

    def tally_of(self, simulation: Simulation, paths: int) -> Tally:
        if not _on_one_grid(simulation, self.simulation):  # else they are the study's own paths
            paths = max(paths, simulation.problem.pilot_paths(_FEWEST_COMPARED))
        if self.ladder:
            return self.ladder.measure(paths, simulation)
        return super().tally_of(simulation, paths)

    def sampled(self) -> Summary:
        summary = Summary.of(self.tally, self.row)
        return replace(summary, noise=self.ensemble.noise(summary.noise, self.tally.paths))

    def is_dominated(self) -> bool:
        """Whether a few paths hold most of the variance, and new paths could help.

        The slopes by x0 are left out, as each path has one by its own start.
        """
        dominated = self.tally.dominated[self.row, :, : 1 + self.wrt.size]
        return math.isinf(self.ensemble.distinct) and bool(dominated.any())
