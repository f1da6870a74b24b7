"""The levels of a multilevel run: their samplers and tallies, and what those say together."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.programs.readouts import LevelDifference
from torchsens.results.estimate import Estimate
from torchsens.results.fields import Level
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import FIRST_ROUND, sampler_for_call
from torchsens.sampling.call.settings import describe
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import round_up
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, leading, shared_size, soft_threshold, worst
from torchsens.sampling.tallies.deterministic_ensemble import Ensemble
from torchsens.sampling.tallies.moments import Tally

Rung = tuple[str, int]  # ("plain", n) runs at the step of depth n, ("pair", n) at n and n − 1

# A lone level measures its bias against an independent coarser run, far more noisily than a pair.
_LONE_PRICE = 4.0


class Bounds(NamedTuple):
    min_levels: int
    max_levels: int
    min_paths: int


def ledger_key(key: Rung) -> Key:
    """The key of a level in the ledger."""
    return Key(key[0], depth=key[1])


def simulation_at(simulation: Simulation, key: Rung) -> Simulation:
    """The simulation of a level, given the plain one at depth 0."""
    kind, depth = key
    halvings = depth - (kind == "pair")
    stepper = simulation.stepper.with_step(simulation.stepper.step / 2**halvings)
    if kind == "plain":
        return replace(simulation, stepper=stepper)
    T = simulation.readout.legs[0].duration
    return replace(simulation, stepper=stepper, readout=LevelDifference(simulation.problem, T))


def ratio_diagnostics(tally: Tally) -> tuple[float, float, bool]:
    """The likelihood ratios' mean and effective sample size, and whether they are sound."""
    if "ratio" not in tally.moments:
        return 1.0, float(tally.paths), True
    ratio = tally.moments["ratio"]
    share = float((ratio.mean**2 / (ratio.mean**2 + ratio.variance)).nan_to_num(0).min())
    centred = bool(((ratio.mean - 1).abs() <= 5 * ratio.stderr + 1e-4).all())
    return float(ratio.mean.mean()), share * tally.paths, centred and share > 0.2


class Hierarchy:
    """A plain run at depth `base`, and a pair at each depth above it up to `top`."""

    def __init__(
        self,
        call: Call,
        plain: Simulation,
        top: int,
        bounds: Bounds,
        watch: Callable[[], None],
    ) -> None:
        self.call, self.simulation, self.bounds, self.watch = call, plain, bounds, watch
        self.base, self.top = 0, top
        self.ensemble = Ensemble.of(plain.problem, call.wrt)
        self.tallies: dict[Rung, Tally] = {}
        self._samplers: dict[Rung, Sampler] = {}

    @property
    def keys(self) -> list[Rung]:
        return self._keys(self.base)

    def _keys(self, base: int) -> list[Rung]:
        return [("plain", base), *(("pair", depth) for depth in range(base + 1, self.top + 1))]

    @property
    def lone(self) -> bool:
        return self.base == self.top

    def sampler(self, key: Rung) -> Sampler:
        if key not in self._samplers:
            simulation = simulation_at(self.simulation, key)
            self._samplers[key] = sampler_for_call(
                self.call, simulation, self.call.wrt, FIRST_ROUND
            )
        return self._samplers[key]

    def extend(self, key: Rung, paths: int = 0) -> Tally:
        def watch(tally: Tally) -> None:
            self.tallies[key] = tally
            self.watch()

        paths = max(paths, round_up(self.bounds.min_paths))
        self.tallies[key] = self.call.run.extend(ledger_key(key), self.sampler(key), paths, watch)
        return self.tallies[key]

    def cost(self, key: Rung) -> float:
        """The path-steps of one sample."""
        return self.tallies[key].steps / self.tallies[key].paths

    def _root_work(self, key: Rung) -> Tensor:
        """√(variance × cost) of each entry: the total work goes as the square of their sum."""
        return (self.extend(key).variance[0] * self.cost(key)).sqrt()

    def choose_base(self, lowest: int) -> None:
        """Try ever coarser bases until the work is clearly rising, and keep the cheapest."""
        best, base = _LONE_PRICE * worst(self._root_work(("plain", self.top))) ** 2, self.top
        least = math.inf
        for depth in range(self.top - 1, lowest - 1, -1):
            try:
                work = worst(torch.stack(list(map(self._root_work, self._keys(depth)))).sum(0)) ** 2
            except DivergenceError:  # too coarse to be stable, so not a candidate
                break
            if work > 2 * least or not ratio_diagnostics(self.tallies["pair", depth + 1])[2]:
                break
            if work <= best or self.top - base + 1 < self.bounds.min_levels:
                best, base = work, depth
            least = min(least, work)
        self.base = base
        if self.top - base + 1 < self.bounds.min_levels:
            self.top = base + self.bounds.min_levels - 1

    def wanted(self, noise: Tensor) -> dict[Rung, float]:
        """Giles's number of paths on each level, for a sampling error of `noise` in every entry."""
        roots = {key: self._root_work(key) for key in self.keys}
        total = torch.stack(list(roots.values())).sum(0)
        paths = {
            key: worst(root * total / noise**2) / self.cost(key) for key, root in roots.items()
        }
        if self.lone:
            paths["plain", self.top - 1] = paths["plain", self.top]
        return paths

    def correction(self, depth: int) -> tuple[Tensor, Tensor]:
        """What halving the step to this depth changes, and the standard error of that."""
        if not self.lone:
            return self.tallies["pair", depth].mean[0], self.tallies["pair", depth].stderr[0]
        fine, coarse = self.tallies["plain", depth], self.tallies["plain", depth - 1]
        return fine.mean[0] - coarse.mean[0], torch.hypot(fine.stderr[0], coarse.stderr[0])

    @property
    def needed(self) -> list[Rung]:
        """The levels, and the coarser run that measures the bias of a lone one."""
        return [*self.keys, *[("plain", self.top - 1)] * self.lone]

    def sampled(self) -> bool:
        return all(key in self.tallies for key in self.needed)

    def _noise(self) -> Tensor:
        tallies = (self.tallies[key] for key in self.keys)
        return torch.stack([self.ensemble.noise(t.stderr[0], t.paths) for t in tallies]).norm(dim=0)

    def rates(self) -> dict[str, float]:
        """The exponents, in the step, of the leading entry's bias and variance and of the cost."""
        entry, pairs = (0, *leading(self._noise())), self.keys[1:]
        tallies = {depth: self.tallies[kind, depth] for kind, depth in pairs}
        # In a linear model a pathwise slope is the same on every path; then take the value's.
        noisy = entry if any(t.variance[entry] > 0 for t in tallies.values()) else (*entry[:2], 0)
        series = {
            "bias_rate": {
                depth: 1 / abs(float(tally.mean[entry]))
                for depth, tally in tallies.items()
                if tally.mean[entry].abs() > 3 * tally.stderr[entry]
            },
            "variance_rate": {
                d: 1 / float(t.variance[noisy]) for d, t in tallies.items() if t.variance[noisy] > 0
            },
            "cost_rate": {key[1]: self.cost(key) for key in pairs},
        }
        return {
            name: float(np.polyfit(list(points), np.log2(list(points.values())), 1)[0])
            for name, points in series.items()
            if len(points) > 1
        }

    def bias(self) -> Tensor:
        """The sum of the corrections still to come, taken to fall geometrically."""
        ratio = 2 ** min(1.0, max(0.5, self.rates().get("bias_rate", 1.0)))
        last = self.correction(self.top)  # not debiased, as the bias is extrapolated from it
        bias = soft_threshold(*last).maximum(shared_size(*last))
        if self.top - 1 > self.base:  # the last correction may be small by accident
            before, noise = self.correction(self.top - 1)
            bias = torch.maximum(bias, (soft_threshold(before, noise) - 2 * noise) / ratio)
        return bias / (ratio - 1)

    def summary(self) -> Summary:
        """The sum over the levels, with its noise and no bias."""
        mean = torch.stack([self.tallies[key].mean[0] for key in self.keys]).sum(0)
        variance = self.tallies["plain", self.base].variance[0]
        return Summary(mean, self._noise(), variance, torch.zeros_like(mean))

    def consistency(self, key: Rung) -> float:
        """The gap, in standard errors, between a pair's coarse side and the level below.

        The two estimate the same thing.
        """
        if key[0] == "plain":
            return 0.0
        pair, below = self.tallies[key], self.tallies[self.keys[self.keys.index(key) - 1]]
        gap = (pair.mean[1] - pair.mean[0] - below.mean[-1]).abs()
        rounding = 64 * torch.finfo(self.call.problem.zero.dtype).eps ** 0.75 * pair.mean[1].abs()
        # A level of few paths may have missed a rare event that the one below has met.
        error = pair.stderr.sum(0).maximum((below.variance[-1] / pair.paths).sqrt())
        return float((gap / (error + below.stderr[-1] + rounding)).nan_to_num(0).max())

    def estimate(self, summary: Summary) -> Estimate:
        call, levels = self.call, []
        entry = leading(summary.noise)
        for key in self.keys:
            tally, backend = self.tallies[key], self.sampler(key).backend
            estimate = call.estimate(Summary.of(tally, 0), tally.paths, backend, steps=tally.steps)
            mean, variance, kurtosis = (
                float(numbers[0][entry]) for numbers in (tally.mean, tally.variance, tally.kurtosis)
            )
            step = self.simulation.stepper.step / 2 ** key[1]
            numbers = mean, variance, self.cost(key), kurtosis, self.consistency(key)
            levels.append(
                Level(step, tally.paths, *numbers, *ratio_diagnostics(tally)[:2], estimate)
            )
        settings = describe(self.sampler(self.keys[0]))
        settings |= {"coupling": self.simulation.coupling, "leading": call.label(*entry)}
        settings |= self.rates()
        backend = "+".join(sorted({level.estimate.backend for level in levels}))
        paths = sum(level.paths for level in levels)
        return call.estimate(summary, paths, backend, settings=settings, levels=levels)
