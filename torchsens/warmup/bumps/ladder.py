"""A ladder of bumps: the slope at each size, and the bias that their changes imply."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.estimators import FiniteDifference
from torchsens.model import NOTHING, USER_ERRORS, Problem
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.differences import differences_for
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import Order, round_up
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import (
    Summary,
    debiased,
    gradient_of,
    likely_size,
    soft_threshold,
    worst,
)
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tallies.significance import LIKELY, significant
from torchsens.warmup.bumps.sizes import largest_bumps

FIRST_DEPTH = 4  # at depth n the bumps are the largest over √2ⁿ, so each depth halves the bias
LAST_TOP = FIRST_DEPTH + 8  # if a rung below this blows up, the size of its bump is not the cause
PILOT, FEWEST_PATHS = 256, 128
# The other rungs, by their depth less the estimate's, and their shares of its paths if noisy.
_SHARES = {-4: 1 / 8, -2: 1 / 4, 2: 1 / 8}
_SHARPENED_SHARES = {-4: 1 / 2, -2: 1, 2: 1 / 8}  # once a swing might hide in their noise
_SUGGESTIVE = 1.7  # standard errors
_VARIANCE_JUMP = 1.5  # a ratio of two rungs' variances that marks a change of regime
# A change between two rungs is large if it is this share of the slope, and so many times tol.
_SWING = 0.3
_SWING_TOLS = {(0, -2): 1.8, (-2, -4): 2.8, (0, -4): 3.2}


def chooses_bumps(simulation: Simulation) -> bool:
    """Whether the estimator is finite differences, with bumps that the user has left open."""
    return simulation.estimator == FiniteDifference()


class Rungs(NamedTuple):
    """The state of a ladder, from which it can be rebuilt."""

    largest: Tensor  # (directions,)
    depth: int

    @property
    def bumps(self) -> Tensor:
        return self.largest * 2 ** (-self.depth / 2)


def first_rungs(call: Call, problem: Problem, rate: float) -> Rungs:
    """A ladder's first state, with bumps scaled to the model. `rate` is its typical rate."""
    key = Key.of(problem, "bumps")
    largest = call.run.decide(key, lambda _: largest_bumps(problem, call.followed, rate))
    return Rungs(problem.zero.new_tensor(largest), FIRST_DEPTH)


class BumpLadder:
    """The estimate is the slope at `depth`. Bumps of ½, 2 and 4 times its own measure its bias."""

    UNBUMPED = 1 / 4  # the share of the paths of a long-time average that its value gets
    shares_batch = False

    def __init__(self, call: Call, simulation: Simulation, rungs: Rungs) -> None:
        self.call, self.wrt, problem = call, call.followed, simulation.problem
        self.largest, self.depth, self.sharpened = rungs.largest, rungs.depth, False
        # Below this, rounding would be a large part of a difference.
        self.deepest = FIRST_DEPTH + round(-0.9 * math.log2(torch.finfo(problem.zero.dtype).eps))
        self._first_legs = simulation.readout.legs
        self.restart(simulation)

    def restart(self, simulation: Simulation) -> None:
        """Go on with another step or length of path."""
        self.simulation = replace(simulation, estimator=FiniteDifference())
        self.averaged = simulation.readout.averages
        # Under chaos, or where a bump flips a draw, common noise does not make the rungs agree.
        self.is_noisy = self.averaged or bool(simulation.problem.f.recording.chances)
        self.tallies: dict[int, Tally] = {}

    def at(self, depth: int, simulation: Simulation | None = None) -> Simulation:
        return replace(simulation or self.simulation, bumps=Rungs(self.largest, depth).bumps)

    def sampler(self, depth: int | None, other: Simulation | None = None) -> tuple[Key, Sampler]:
        """The key and the sampler of a rung. With no `depth`, they are of the value alone."""
        simulation = other or self.simulation
        key = self._key(depth, simulation)
        if depth is None:
            return key, Sampler(simulation, NOTHING)
        return key, differences_for(self.at(depth, simulation), self.wrt, sharing=self.shares_batch)

    def _key(self, depth: int | None, simulation: Simulation) -> Key:
        legs, kind = simulation.readout.legs, "unbumped" if depth is None else "bumped"
        step, block = simulation.stepper.step, legs[-1].duration
        key = Key.of(simulation.problem, kind, depth, step=step, block=block)
        is_distinct = self.averaged and block != self._first_legs[-1].duration
        if is_distinct or len(legs) == len(self._first_legs):
            return key
        return key._replace(legs=len(legs))

    @property
    def is_at_bottom(self) -> bool:
        return self.depth + 2 > self.deepest

    def order(self, depth: int | None, paths: float, other: Simulation | None = None) -> Order:
        key, sampler = self.sampler(depth, other)
        return key, sampler, self._paths_for(sampler, depth, paths, coarse=other is not None)

    def _paths_for(self, sampler: Sampler, depth: int | None, paths: float, *, coarse: bool) -> int:
        """The number of paths that a rung gets, when `paths` are asked for."""
        least = self.simulation.problem.pilot_paths(FEWEST_PATHS // (1 + self.averaged))
        least = max(least, 2 * sampler.group)
        is_side_rung = self.averaged and depth != self.depth
        if is_side_rung and sampler.backend == "torch" and paths <= 2 * least:
            paths = least  # there a second small batch costs as much as the first, and adds little
        return max(least, round_up(paths, 64) if self.averaged else int(paths))

    def _extend(self, depth: int | None, paths: float, other: Simulation | None = None) -> Tally:
        return self.call.run.extend(*self.order(depth, paths, other))

    def beside(self) -> dict[int, float]:
        """The other rungs, from the top, and their shares of the paths."""
        shares = _SHARPENED_SHARES if self.sharpened else _SHARES
        return {
            self.depth + offset: share if self.is_noisy else 1 for offset, share in shares.items()
        }

    def go_below(self, rung: int) -> None:
        """Move down until the top of the ladder is just under `rung`, which has blown up."""
        self.tallies = {depth: tally for depth, tally in self.tallies.items() if depth > rung}
        self.depth = rung + 2 - min(_SHARES)

    def measure(self, paths: int, other: Simulation | None = None) -> Tally:
        """The slope at `depth`, with the value from unbumped paths, as a bump would bias it."""
        value = self._extend(None, paths * self.UNBUMPED if self.averaged else paths, other)
        return self._extend(self.depth, paths, other).with_value_of(value)

    def values(self, other: Simulation, paths: int) -> Tally:
        """The value alone, from unbumped paths of a variant of the simulation."""
        return self._extend(None, paths, other)

    def extend(self, paths: int) -> Tally:
        """Sample all four rungs, moving down if a bumped model blows up."""
        self._extend(None, 0)  # if the unbumped model blows up, no bump is to blame
        while True:
            try:
                for rung, share in self.beside().items():
                    self.tallies[rung] = self._extend(rung, paths * share)
                rung = self.depth
                self.tallies[rung] = tally = self.measure(paths)
            except USER_ERRORS:  # a blow-up, or an error that the model raises outside its domain
                if rung > LAST_TOP:
                    raise
                self.go_below(rung)
                paths = min(paths, PILOT) if self.averaged else paths
                continue
            return tally

    def change(self, depth: int) -> tuple[Tensor, Tensor]:
        """The change of slope when this rung's bumps double, and its error if independent."""
        small, large = self.tallies[depth], self.tallies[depth - 2]
        change, noise = large.mean - small.mean, torch.hypot(large.stderr, small.stderr)
        change[..., 0] = 0  # the value has no bump
        return change, torch.hypot(noise, self.rounding(depth))

    def rounding(self, depth: int | None = None) -> Tensor:
        """(rows, k, 1 + entries): the error that rounding leaves in all paths alike.

        A path stalls where its step is below the last digit of its state, which may be many steps'
        worth from its goal. Paths that differ round differently, and their spread shows it.
        """
        simulation, values = self.simulation, self.tallies[self.depth].moments["value"]
        eps, step = torch.finfo(simulation.problem.zero.dtype).eps, simulation.stepper.step
        steps = simulation.memory / step if self.averaged else simulation.steps
        stall = eps * values.mean[:1].abs().expand_as(values.mean) * max(1.0, steps / 4)
        moves = simulation.problem.found.largest(~(values.variance.sqrt() <= 4 * stall))
        stall = stall * ~moves
        # A difference that is zero on every path is known only to the last digit of the value.
        unmoved = self.tallies[self.depth].variance == 0
        stall = stall.maximum(eps * values.mean[:1].abs() * unmoved)
        bumps = self.at(self.depth if depth is None else depth).bumps
        assert bumps is not None
        bumps, starts = bumps.double().cpu(), len(simulation.problem.starts)
        inverse = torch.where(bumps > 0, 1 / bumps, 0)
        by_start = inverse[self.wrt.size :].repeat(starts)
        return stall * torch.cat([inverse.new_ones(1), inverse[: self.wrt.size], by_start])

    def significant_change(self, depth: int) -> Tensor:
        """The `change` at this rung where it is significant, and zero elsewhere."""
        change, noise = self.change(depth)
        return significant(change, noise, LIKELY, gradient_of(change[0]).numel())

    def bias(self, doubt: float = 0.0) -> Tensor:
        """(rows, k, 1 + entries): the bias of the slope at `depth`.

        If it goes as ε², the two changes above that rung are 3 and 12 times it. Each measurement is
        lowered by `doubt` times its error.
        """
        (near, near_noise), (far, far_noise) = map(self.change, (self.depth, self.depth - 2))
        if self.is_noisy:  # the largest of many noisy changes would be mostly noise
            near = torch.stack(list(map(likely_size, near, near_noise)))
            far = debiased(far, far_noise)
        else:  # on common noise, the errors of the changes are far below these
            doubt = 0.0
        near, far = near.abs() - doubt * near_noise, far.abs() - doubt * far_noise
        below = self.significant_change(self.depth + 2).abs()
        smooth = torch.stack([near / 3, far / 12, below * 4 / 3]).amax(0)
        return smooth.maximum(torch.maximum(near, far / 3) * self._may_be_rough())

    def _may_be_rough(self) -> Tensor:
        """Where the slope may vary erratically with the bump, so that a whole change is bias.

        Noise smooths a statistic, but there may be none. And where a bump changes a map's chances,
        the upper rungs may have saturated. There only changes that do go as ε² show it smooth.
        """
        (near, noise), (far, far_noise) = map(self.change, (self.depth, self.depth - 2))
        allowed = far.abs() / 3 + 2 * torch.hypot(4 * noise, far_noise)
        quadratic = (self.significant_change(self.depth) != 0) & ((far - 4 * near).abs() < allowed)
        in_doubt = self.simulation.problem.found.noiseless if self.averaged else self.is_noisy
        return ~quadratic & in_doubt

    def converging(self, row: int, tol: Tensor) -> bool:
        """Whether the changes shrink with the bump. Huge bumps all give small, similar slopes."""
        below, near = self.significant_change(self.depth + 2)[row], self.change(self.depth)[0][row]
        matters = (0.1 * self.tallies[self.depth].mean[row].abs()).clamp(max=tol / 4)
        widens = ((below.abs() > 0.6 * near.abs()) & (below.abs() > matters)).any()
        return not (widens or (self.averaged and self._swings(row, tol)))

    def _swings(self, row: int, tol: Tensor) -> bool:
        """Whether the slopes of the upper rungs differ by a large part of themselves, and of tol.

        Then the bias has stopped going as the bump squared somewhere among them. Round a turning
        point of slope against bump, two rungs agree and are both wrong.
        """
        size = self._largest_slope(row)
        tally, above = self.tallies[self.depth], self.tallies[self.depth - 2]
        # A larger bump gives no more variance, unless it carries the model into another regime.
        new_regime = (above.variance > _VARIANCE_JUMP * tally.variance) & (above.stderr > tol)
        if self.sharpened and gradient_of(new_regime[row]).any():
            return True
        tol = gradient_of(tol)
        for (low, high), tols in _SWING_TOLS.items():
            a, b = self.tallies[self.depth + low], self.tallies[self.depth + high]
            noise = torch.hypot(a.stderr, b.stderr).hypot(self.rounding())[row]
            change = gradient_of(soft_threshold(a.mean[row] - b.mean[row], noise))
            noise = gradient_of(noise)
            # Weak evidence is enough once the rungs are as precise as they will get, and no sooner.
            noise = noise * torch.where(noise < 1.4 * tol, _SUGGESTIVE, LIKELY)
            if (change > noise.maximum(_SWING * size).clamp(min=tols * tol)).any():
                return True
        return False

    def _largest_slope(self, row: int) -> Tensor:
        slopes = [gradient_of(self.tallies[self.depth - n].mean[row]).abs() for n in (0, 2, 4)]
        return torch.stack(slopes).amax(0)

    def may_hide_swing(self, row: int, tol: Tensor) -> bool:
        """Whether a swing could hide in the noise of the upper rungs, with their usual paths."""
        noise, tol = gradient_of(self.tallies[self.depth].stderr[row]), gradient_of(tol)
        hidden = (_SWING * self._largest_slope(row) < LIKELY * noise) & (noise > tol / 2)
        return not self.sharpened and float((noise / tol).max()) < 1.2 and bool(hidden.any())

    def _has_few_flips(self, row: int) -> bool:
        """Whether the bump changes so few of a map's draws that its errors only look small."""
        tally, above = self.tallies[self.depth], self.tallies[self.depth - 4]
        few = tally.dominated[row] | (tally.variance[row] < above.variance[row] / 2)
        return bool(self.simulation.problem.f.recording.chances and gradient_of(few).any())

    def choose_depth(self, paths: int, row: int) -> Tensor:
        """Move to the depth whose error is least for so many paths, and return that error."""
        pilot = self.simulation.problem.pilot_paths(PILOT)

        def error() -> Tensor:
            tally = self.extend(pilot)
            noise = (tally.variance[row] / paths).sqrt()
            return torch.hypot(torch.hypot(noise, self.bias(1.0)[row]), self.rounding()[row])

        def geometric_mean(errors: Tensor) -> float:
            errors = gradient_of(errors)
            return float(errors[errors > 0].log().mean().exp().nan_to_num(0))

        least = error()
        while not self.is_at_bottom:
            depth = self.depth
            converges = self.converging(row, torch.full_like(least, worst(least)))
            self.depth += 2
            smaller = error()
            no_gain = converges and not geometric_mean(smaller) < 0.9 * geometric_mean(least)
            if no_gain or self._has_few_flips(row):
                self.depth = depth
                break
            least = smaller
        return least

    def details(self, row: int) -> dict[str, Any]:
        """The estimate's settings, and its slopes keyed by the first entry's bump."""
        bumps = Rungs(self.largest, self.depth).bumps
        first = next((bump for bump in self.largest.tolist() if bump), 0.0)
        backend = self.sampler(self.depth)[1].backend
        by_bump = {}
        for depth, tally in sorted(self.tallies.items(), reverse=True):
            bump = first * 2 ** (-depth / 2)
            by_bump[bump] = self.call.estimate(Summary.of(tally, row), tally.paths, backend)
        settings = {"bump": first * 2 ** (-self.depth / 2), "bumps": bumps.tolist()}
        return {"settings": settings, "by_bump": by_bump}
