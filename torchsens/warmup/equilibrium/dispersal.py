"""Move paths apart, within the model's domain and with whatever it conserves left as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem
from torchsens.model.state.counts import with_whole_counts
from torchsens.model.state.invariants import Invariants

JITTER = 1e-3  # of the state's size
_NEAREST = 0.05  # the share of its distance from a wall that a moved path keeps
_WHOLE_TOLERANCE = 0.01  # a count that must move further than this has changed an invariant

Draw = Callable[..., Tensor]  # takes torch.rand or torch.randn, and a shape


class Walls(NamedTuple):
    """(d,) each: the bounds that no path can cross, as 0 for a population, and 1 for a share."""

    low: Tensor
    high: Tensor

    def fold(self, x: Tensor) -> Tensor:
        """Reflect the states at the walls, back into the domain."""
        x = torch.where(x < self.low, 2 * self.low - x, x)
        x = torch.where(x > self.high, 2 * self.high - x, x)
        return torch.where(x < self.low, self.low + (x - self.low).frac().abs(), x)

    def stop(self, moved: Tensor, x: Tensor) -> Tensor:
        """As far from `x` toward `moved` as is still inside."""
        nearest = torch.where(moved < self.low, self.low, self.high)
        shares = (1 - _NEAREST) * ((nearest - x) / (moved - x)).nan_to_num(0)
        outside = (moved < self.low) | (moved > self.high)
        return x + torch.where(outside, shares, 1).amin(1, True).clamp(min=0) * (moved - x)


def walls_of(problem: Problem, x: Tensor) -> Walls:
    """A wall has all the paths on one side, and neither noise nor a drift that leads through it."""
    d, theta, t = problem.size, problem.theta, problem.zero
    rows = torch.arange(max(len(x), min(4 * d, 2048)), device=x.device)
    # Each row tests one chosen coordinate.
    tested, chosen = x[rows % len(x)], torch.nn.functional.one_hot(rows % d, d).bool()

    def everywhere(holds: Tensor) -> Tensor:
        return (holds | ~chosen).all(0) & chosen.any(0)

    def stops(place: float, inward: float) -> Tensor:
        at = torch.where(chosen, place, tested)
        quiet = ~problem.g(theta, t, at).nan_to_num().reshape(*at.shape, -1).any(2)
        speed = problem.f(theta, t, at) - place * bool(problem.dt)
        return everywhere(quiet & ~(inward * speed < 0)) & (inward * (x - place) >= 0).all(0)

    try:
        above, below = stops(0.0, 1.0), stops(0.0, -1.0)
        if problem.found.additive:  # a model that is its own mirror image lives on both sides
            mirrored = torch.where(chosen, -tested, tested)
            f, image = (problem.f(theta, t, y) for y in (tested, mirrored))
            one_sided = ~everywhere((f == -image) & (tested != 0))
            above, below = above & one_sided, below & one_sided
        is_share = above & stops(1.0, -1.0)
    except USER_ERRORS:  # a model that refuses zero has a wall there
        above, below = (x > 0).all(0), (x < 0).all(0)
        is_share = above & False
    high = torch.where(is_share, 1.0, torch.where(below & ~above, 0.0, torch.inf))
    return Walls(torch.where(above, 0.0, -torch.inf).to(x), high.to(x))


@dataclass(frozen=True)
class Scatter:
    """Random moves of the states that respect the walls and the conserved quantities."""

    problem: Problem
    walls: Walls
    invariants: Invariants | None

    def _constrained(self, moved: Tensor, x: Tensor) -> Tensor:
        """`moved`, brought inside the walls and back to the invariants of `x`; or else `x`."""
        moved = self.walls.fold(moved)
        if self.invariants is None:
            return moved
        moved = self.invariants.restore(self.walls.stop(self.invariants.restore(moved, x), x), x)
        return torch.where((self.walls.fold(moved) == moved).all(1, True), moved, x)

    def jitter(self, x: Tensor, draw: Draw) -> Tensor:
        size = torch.maximum(x.abs(), self.problem.starts.abs().mean(0))
        size = torch.where(size > 0, size, float(size.max()) or 1)
        return self._constrained(x + JITTER * size * draw(torch.randn, *x.shape), x)

    def blend(self, x: Tensor, draw: Draw) -> Tensor:
        """Move a little toward x0. That stays in any convex domain, but keeps a symmetry of x0."""
        share = JITTER * draw(torch.rand, len(x), 1)
        return self._constrained(torch.lerp(x, self.problem.starts[:1], share), x)

    def throw(self, x: Tensor, draw: Draw, farthest: Tensor) -> Tensor:
        """Move by ½ to 32 times the state's size, and at most by `farthest` times it, (d,)."""
        reach = torch.logspace(-1, 5, len(x), base=2).to(x)[:, None].minimum(farthest)
        moves = reach * x.square().mean(0).sqrt() * draw(torch.randn, *x.shape)
        return self._whole(self._constrained(x + moves, x), x, draw)

    def _whole(self, moved: Tensor, x: Tensor, draw: Draw) -> Tensor:
        """`moved` with whole counts, or `x` where that would change an invariant."""
        layout = self.problem.model.layout
        whole = with_whole_counts(layout, moved, lambda: draw(torch.rand, len(x), 1))
        if whole is moved or self.invariants is None:
            return whole
        gaps = (self.invariants.restore(whole, x) - whole).abs()
        return torch.where((gaps < _WHOLE_TOLERANCE).all(1, True), whole, x)
