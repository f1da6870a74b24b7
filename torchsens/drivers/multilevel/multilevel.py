"""Sample a hierarchy of levels to a tolerance, by adding paths or a finer level."""

import math
from dataclasses import replace

import torch

from torchsens import limits
from torchsens.drivers.multilevel.hierarchy import (
    Bounds,
    Hierarchy,
    ledger_key,
    ratio_diagnostics,
    simulation_at,
)
from torchsens.drivers.multilevel.pilots import FIRST_TOP
from torchsens.errors import DivergenceError, warn
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Answer, Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.rare_events import RareEvents
from torchsens.sampling.refinement import Sampling, refine
from torchsens.sampling.run import MOST_GROWTH, next_round
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.step_bias import Change
from torchsens.sampling.study import LEAST_GROWTH
from torchsens.sampling.summary import Summary, worst
from torchsens.sampling.tallies.heavy_tails import is_trustworthy
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tolerance import Tolerance

_FEW_PATHS = 2**14  # paths of a level, below which heavy tails always call for more


class Multilevel(Sampling):
    row = 0

    def __init__(
        self, call: Call, simulation: Simulation, tolerance: Tolerance, bounds: Bounds
    ) -> None:
        super().__init__(call.run)
        self.call, self.tolerance, self.max_levels = call, tolerance, bounds.max_levels
        self.may_change_step = call.arguments.stepper is None  # whether level 0 is ours to choose
        first_top = FIRST_TOP if self.may_change_step else 2
        top = min(self.max_levels - 1, max(bounds.min_levels - 1, first_top))
        self.levels = Hierarchy(call, simulation, top, bounds, self._report)
        self.rare_events = RareEvents(self)
        self.approximations = [FinestLevel(self), self.rare_events]
        self.lowest, self.is_arranged = 0, False

    def answer(self) -> Answer:
        self.arrange()
        reached = refine(self, self.tolerance, self.call.worth_waiting)
        finest = simulation_at(self.levels.simulation, ("plain", self.levels.top))
        return Answer(self.estimate(), self._trusted() and reached, finest, self.summary())

    def estimate(self) -> Estimate:
        return self.levels.estimate(self.summary())

    def _report(self) -> None:
        if self.is_arranged and self.levels.sampled():
            self.call.report(self.tolerance.progress(self.summary()), self.estimate)

    def arrange(self) -> None:
        """Choose level 0, and give each level its first round."""
        levels, self.is_arranged = self.levels, False
        try:
            if self.may_change_step:
                levels.choose_base(self.lowest)
            for key in levels.needed:
                levels.extend(key)
        except DivergenceError as error:
            self.recover(error)
        self.rare_events.measure(self.tally.paths)
        self.is_arranged = True
        self._report()

    def recover(self, failure: Exception) -> bool:
        """A coarse step can fail on a rare path. Then drop the step, never the path."""
        if not isinstance(failure, DivergenceError):
            return super().recover(failure)
        self.lowest = max(self.lowest, self.levels.base - self.levels.lone) + 1
        if not self.may_change_step or self.lowest > min(FIRST_TOP + 2, self.max_levels - 2):
            raise failure
        self.levels.top = max(self.levels.top, self.lowest + 1)
        self.arrange()
        return True

    def sampled(self) -> Summary:
        return self.levels.summary()

    def grow(self, factor: float) -> None:
        """Share the paths as Giles does."""
        levels, tallies = self.levels, self.levels.tallies
        share = worst(self.sampled().noise / self.tol) / max(LEAST_GROWTH, factor) ** 0.5
        wanted = levels.wanted(share * self.tol)
        factors = {key: paths / tallies[key].paths for key, paths in wanted.items()}
        if math.isfinite(distinct := levels.ensemble.distinct):
            factors = {
                key: max(2.0, factors[key]) for key in wanted if tallies[key].paths < distinct
            }
            if not factors:
                raise levels.ensemble.spent()
        pace = max(1.0, max(factors.values()) / MOST_GROWTH)  # keep the levels in proportion
        for key, growth in factors.items():
            if growth / pace > 1:
                levels.extend(key, next_round(tallies[key].paths, growth / pace))

    def seconds(self) -> float:
        speed, tallies = self.run.seconds_per_path, self.levels.tallies
        return sum(tallies[key].paths * speed(ledger_key(key)) for key in self.levels.needed)

    def double_check(self) -> bool:
        if self.rare_events.look():
            return True
        levels, cheap = self.levels, self.run.work < limits.TAIL_SECONDS
        tallies = {key: levels.tallies[key] for key in levels.needed}
        doubtful = [
            key
            for key, tally in tallies.items()
            if tally.dominated[0, :, : levels.ensemble.columns].any()
            and (cheap or tally.paths < _FEW_PATHS)
            and tally.paths < levels.ensemble.distinct
        ]
        for key in doubtful:
            levels.extend(key, 4 * tallies[key].paths)
        return bool(doubtful)

    # Rare events are looked for on level 0. One that is rare there is as rare on the others.

    @property
    def tally(self) -> Tally:
        return self.levels.tallies[self.levels.keys[0]]

    def sampler(self) -> tuple[Key, Sampler]:
        return ledger_key(self.levels.keys[0]), self.levels.sampler(self.levels.keys[0])

    def draw(self, paths: int) -> None:
        for key in self.levels.needed:
            self.levels.extend(key, paths)

    def _trusted(self) -> bool:
        call, levels, trusted, summary = self.call, self.levels, True, self.summary()
        for number, key in enumerate(levels.keys):
            tally = levels.tallies[key]
            mean, size, sound = ratio_diagnostics(tally)
            if not sound:
                warn(
                    f"the weights of level {number} are degenerate (mean {mean:.3g}, effective "
                    f"sample {size:.0f} of {tally.paths}); use a shorter step on level 0, or "
                    "another coupling"
                )
            consistent = levels.consistency(key) < 4
            if not consistent:
                warn(
                    f"levels {number - 1} and {number} disagree on the same quantity by "
                    f"{levels.consistency(key):.1f} standard errors; use a shorter step on level 0"
                )
            simulation = replace(levels.simulation, smooth=levels.simulation.smooth or number > 0)
            where = f" on level {number}"
            light_tails = is_trustworthy(call, tally, 0, simulation, summary, where=where)
            trusted &= sound & consistent & light_tails
        return trusted


class FinestLevel(Approximation):
    """The finest step, whose bias is the sum of the corrections still to come."""

    gain, price = 2.0, 1.2  # a new level is cheap, as the samples of the others are kept

    def __init__(self, multilevel: Multilevel) -> None:
        self.multilevel, self.levels = multilevel, multilevel.levels

    def bias(self) -> Bias:
        size, last = self.levels.bias(), Change(*self.levels.correction(self.levels.top))
        # A lone level is compared with an independent run, so its bias may be mere noise.
        return Bias(size, torch.minimum(size, last.sure) if self.levels.lone else size)

    def tighten(self) -> None:
        if self.levels.top + 1 >= (most := self.multilevel.max_levels):
            bias = worst(self.levels.bias())
            raise Exhausted(
                f"max_levels={most} is reached with a step bias of {bias:.2g}, "
                "too much for tol; raise it, or start from a shorter step"
            )
        self.levels.top += 1
        self.multilevel.arrange()
