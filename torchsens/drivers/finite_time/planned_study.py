"""The study of a plan, whose estimator is chosen and whose dials may still turn."""

import math
from dataclasses import replace

from torchsens.drivers.finite_time.step_bias import StepAtTimes, with_nested_grid
from torchsens.model import Wrt
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import sampler_of
from torchsens.sampling.checkpoints.keys import Key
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
_FEWEST_COMPARED = 64


class Planned(Study):
    def __init__(self, call: Call, plan: Plan, wrt: Wrt, first_paths: int) -> None:
        ours = call.arguments.stepper is None
        simulation = with_nested_grid(plan.simulation) if ours else plan.simulation
        super().__init__(call.run, simulation, step_is_ours=ours)
        self.call, self.wrt, self.first_paths = call, wrt, first_paths
        self.ensemble = Ensemble.of(simulation.problem, wrt)
        self.ladder = None
        if rungs := plan.rungs:  # whose pilot's tallies are of the plan's own grid
            self.ladder = BumpLadder(call, simulation, rungs._replace(tallies={}))
        self.step = StepAtTimes(self) if ours else None
        self.of_ladder: list[Bump | Rounding] = []
        if self.ladder:
            self.of_ladder = [Rounding(self, self.ladder), Bump(self, self.ladder)]
        self.approximations = [*self.of_ladder, *filter(None, [self.step]), self.rare_events]
        self._planned = simulation
        self._samplers: dict[Key, Sampler] = {}

    def first_round(self) -> int:
        return self.first_paths

    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        simulation = simulation or self.simulation
        if self.ladder:
            return self.ladder.sampler(self.ladder.depth, simulation)
        key, legs = _PATHS, simulation.readout.legs
        if simulation is not self._planned:
            lengths = {"step": simulation.stepper.step, "block": legs[-1].duration}
            key = Key.of(simulation.problem, "paths", len(legs), **lengths)
        if key not in self._samplers:
            distinct, paths = self.ensemble.distinct, self.first_paths
            # Groups of paths that divide this number also divide a whole turn of the starts.
            paths = math.gcd(paths, int(distinct)) if math.isfinite(distinct) else paths
            self._samplers[key] = sampler_of(self.call, simulation, self.wrt, paths)
        return key, self._samplers[key]

    def extend(self, paths: int) -> Tally:
        if not self.ladder:
            return super().extend(paths)
        if self.ladder.simulation.stepper != self.simulation.stepper:
            self.ladder.restart(self.simulation)
        return self.ladder.extend(paths)

    def tally_of(self, simulation: Simulation, paths: int) -> Tally:
        paths = max(paths, simulation.problem.pilot_paths(_FEWEST_COMPARED))
        if self.ladder:
            return self.ladder.measure(paths, simulation)
        return super().tally_of(simulation, paths)

    def sampled(self, row: int | None = None) -> Summary:
        summary = Summary.of(self.tally, self.row if row is None else row)
        return replace(summary, noise=self.ensemble.noise(summary.noise, self.tally.paths))

    def is_dominated(self) -> bool:
        """More paths can help only if they are new ones. Each has a slope by its own start."""
        dominated = self.tally.dominated[self.row, :, : 1 + self.wrt.size]
        return math.isinf(self.ensemble.distinct) and bool(dominated.any())
