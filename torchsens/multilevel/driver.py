"""Add paths and levels until the sampling error and the bias fit `tol`."""

import math
from dataclasses import replace

from torchsens.driving.call import Answer, Call
from torchsens.driving.rounds import next_round
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, warn
from torchsens.multilevel.hierarchy import Bounds, Hierarchy, simulation_at, stored, weights_of
from torchsens.multilevel.pilots import FIRST_TOP
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import soft_threshold, worst
from torchsens.sampling.tolerance import Tolerance

_NOISE_SHARE, _BIAS_SHARE = 0.75**0.5, 0.5  # of tol


class Driver:
    def __init__(
        self, call: Call, simulation: Simulation, tolerance: Tolerance, bounds: Bounds
    ) -> None:
        self.call, self.tolerance, self.max_levels = call, tolerance, bounds.max_levels
        self.free = call.arguments.stepper is None  # whether level 0 is ours to choose
        top = min(self.max_levels - 1, max(bounds.min_levels - 1, FIRST_TOP if self.free else 2))
        self.levels = Hierarchy(call, simulation, top, bounds, self._report)
        self.share = _NOISE_SHARE
        self.lowest, self.settled = 0, False

    def _report(self) -> None:
        if self.settled and self.levels.sampled():
            summary = self.levels.summary()
            short = worst(summary.noise / self.tolerance.of(summary)) / self.share
            self.call.report(1 / max(1.0, short) ** 2, self.levels.estimate)

    def _arrange(self) -> None:
        levels, self.settled = self.levels, False
        if self.free:
            levels.choose_base(self.lowest)
        for key in levels.needed:
            levels.extend(key)
        self.settled = True
        self._report()

    def drive(self) -> Answer:
        while True:
            try:
                self._arrange()
                converged = self._sample()
            except DivergenceError:
                # A coarse step can fail on a rare path. Then drop the step, never the path.
                self.lowest = max(self.lowest, self.levels.base - self.levels.lone) + 1
                if not self.free or self.lowest > min(FIRST_TOP + 2, self.max_levels - 2):
                    raise
                self.levels.top = max(self.levels.top, self.lowest + 1)
                continue
            if converged is not None:
                break
            if self.levels.top + 1 >= self.max_levels:
                bias = worst(self.levels.summary().bias)
                warn(
                    f"max_levels={self.max_levels} is reached with a step bias of {bias:.2g}, "
                    f"too much for tol; raise it, or start from a shorter step"
                )
                break
            self.levels.top += 1
        levels, converged = self.levels, self._trusted() and bool(converged)
        finest = simulation_at(levels.simulation, ("plain", levels.top))
        return Answer(levels.estimate(), converged, finest, levels.summary())

    def _sample(self) -> bool | None:
        """Whether `tol` was reached with these levels, or None if they need a finer one."""
        levels, call = self.levels, self.call
        while not call.run.out_of_time:
            summary, (change, noise) = levels.summary(), levels.correction(levels.top)
            tol = self.tolerance.of(summary)
            if worst((soft_threshold(change, noise) - 2 * noise) / tol) > _BIAS_SHARE:
                return None
            wanted, tallies = levels.wanted(self.share * tol), levels.tallies
            fewest = min(tallies[key].paths for key in wanted)
            if levels.ensemble.is_spent(summary.noise / tol / self.share, fewest):
                return False
            factors = {key: paths / tallies[key].paths for key, paths in wanted.items()}
            if fewest < levels.ensemble.distinct < math.inf:  # those that have run out cannot help
                factors = {key: own for key, own in factors.items() if tallies[key].paths == fewest}
                factors = {key: max(2.0, own) for key, own in factors.items()}
            if worst(summary.noise / tol) <= self.share:
                # Differences have long tails; a small sample of them earns a second look.
                small = (key for key in wanted if tallies[key].paths < 2**14)
                doubtful = [key for key in small if tallies[key].dominated[0].any()]
                if not doubtful and worst(summary.error / tol) <= 1:
                    return True
                if not doubtful and not levels.lone:
                    return None
                self.share /= 1 if doubtful else 1.2  # a lone level's bias may be mere noise
                factors = dict.fromkeys(doubtful, 4.0)
            seconds = sum(
                max(0, factor - 1) * tallies[key].paths * call.run.seconds_per_path(stored(key))
                for key, factor in factors.items()
            )
            if not call.worth_waiting(seconds):
                return False
            pace = max(1.0, max(factors.values(), default=1) / 8)  # keep the levels in proportion
            for key, factor in factors.items():
                if factor / pace > 1:
                    levels.extend(key, next_round(tallies[key].paths, factor / pace))
        return False

    def _trusted(self) -> bool:
        call, levels, trusted = self.call, self.levels, True
        for number, key in enumerate(levels.keys):
            tally = levels.tallies[key]
            mean, size, sound = weights_of(tally)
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
            light = is_trustworthy(call, tally, 0, simulation, where=f" on level {number}")
            trusted &= sound & consistent & light
        return trusted
