"""Find where a function jumps, in the state or a parameter, and what moves each jump.

Autograd misses the part of a slope that is in a jump. Whatever operation makes one, it shows in
the function's values along a segment that crosses it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsens.model.capture.tensors import Theta
from torchsens.model.smoothness import search_hints
from torchsens.model.smoothness.bisection import (
    MAX_RESIDUAL,
    NUDGE,
    ROUNDS,
    SHRINK,
    bracket,
    slight_for,
)
from torchsens.model.smoothness.gauge import Gauge, Shift
from torchsens.utils.irregular_numbers import irregular_like

_DRAW_ROUNDS = 3  # a ramp that one draw in a thousand lands on is as hard to sample as a jump
_DRAW_NUDGE = 0.1  # replaces `NUDGE` for the wider brackets that those few rounds leave
_BEST_PRECISION = 1e-10  # that is assumed of a model: torch's softplus itself jumps by that
_REACH = 4  # in standard deviations of the states: how far rarer paths than those seen may go
_SEARCHES = 3  # along the parameters, each without those that the last one blamed
_TIMES = 3  # the most times at which such a search is made


@dataclass(frozen=True)
class _Side:
    """The inputs on one side of some jumps."""

    gauge: Gauge
    x: Tensor
    theta: Theta

    def values(self) -> Tensor:
        return self.gauge.values(self.x, self.theta).flatten()


@dataclass(frozen=True)
class Jumps:
    """The inputs just before and just after some jumps, and the entries of the values that jump."""

    sides: tuple[_Side, _Side]
    entries: Tensor
    nudge: float = NUDGE

    def moved(self, shift: Shift | None = None, *, x: float = 0.0, t: float = 0.0) -> Tensor:
        """(jumps,): which of them leave their brackets if the inputs are nudged, either way."""

        def gaps(nudge: float) -> Tensor:
            before, after = (
                replace(
                    side,
                    gauge=side.gauge.at([time * (1 + nudge * t) for time in side.gauge.times]),
                    x=side.x + nudge * x * side.gauge.spread * irregular_like(side.x, 8),
                    theta=side.gauge.shifted(shift or {}, nudge, side.theta),
                ).values()
                for side in self.sides
            )
            return (after - before)[self.entries].abs()

        return torch.maximum(gaps(self.nudge), gaps(-self.nudge)) < MAX_RESIDUAL * gaps(0.0)

    def movers(self, shift: Shift) -> set[int]:
        """The places in `shift` that each move some jump."""
        return {place for place, change in shift.items() if self.moved({place: change}).any()}


def _precision(gauge: Gauge) -> float:
    """The model's own precision. What it hands to NumPy may be rounded to float32 unseen."""
    dtype = torch.float32 if gauge.leaves_torch else gauge.problem.zero.dtype
    return max(_BEST_PRECISION, torch.finfo(dtype).eps)


def _jump_threshold(gauge: Gauge, x: Tensor) -> Tensor:
    """The size below which a jump near `x` is rounding, or too slight to matter."""
    slight = slight_for(gauge.dtype) * gauge.variation
    return gauge.rounding(x, _precision(gauge)) + gauge.cancellation + slight


def in_state(gauge: Gauge) -> Iterator[Jumps]:
    """The jumps in the state, from searches along several kinds of segment.

    Each kind is searched separately, so one that leaves the domain spoils no other.
    """
    rounds = ROUNDS[gauge.dtype]
    start, end = gauge.pairs(gauge.count(64))
    # On a short segment a small jump is not masked by curvature, or by a larger one.
    end[:, 1::4] = start.lerp(end, 1 / 8)[:, 1::4]
    searches = [(start, end, rounds)]
    # Before any path has run, the states lie within a few per cent of x0.
    reach = _REACH * gauge.spread * (1 if gauge.problem.found.visits else 10)
    searches.append(
        (end + reach * irregular_like(end, 1) / 4, end + reach * irregular_like(end, 2), rounds)
    )
    if "x" in gauge.part.recording.branches_on:
        flips = search_hints.around_flips(gauge, *search_hints.wide_segments(gauge))
        if flips := flips or search_hints.around_flips(gauge, start, end):
            searches.append(
                (*flips, max(2, rounds - round(search_hints.HALVINGS / math.log2(SHRINK))))
            )
    for search in searches:
        if found := _search_states(gauge, *search):
            yield found


def in_draws(gauge: Gauge) -> Jumps | None:
    """The jumps along the normals that a map's state carries, with the rest of the state fixed."""
    start = gauge.points(64)
    end = start.where(gauge.moving, 2.5 * irregular_like(start, 10))
    found = _search_states(gauge, start, end, _DRAW_ROUNDS)
    return found and replace(found, nudge=_DRAW_NUDGE)


def far_out(gauge: Gauge) -> bool:
    """Whether it jumps on some far longer segment, as a coarse rounding does."""
    return (
        _search_states(gauge, *search_hints.wide_segments(gauge), ROUNDS[gauge.dtype]) is not None
    )


def _search_states(gauge: Gauge, start: Tensor, end: Tensor, rounds: int) -> Jumps | None:
    """The jumps on the segments from `start` to `end`, which are (times, count, d)."""
    times, count, _ = start.shape

    def states(shares: Tensor) -> Tensor:
        shares = shares.view(times, count, -1).mT[..., None]
        return (start[:, None] + shares * (end - start)[:, None]).flatten(1, 2)

    def along(shares: Tensor) -> Tensor:
        values = gauge.values(states(shares)).unflatten(1, (-1, count))
        return values.transpose(1, 2).flatten(0, 1)

    floor = _jump_threshold(gauge, (start + end) / 2).flatten(0, 1)
    if (found := bracket(along, floor, _precision(gauge), rounds)) is None:
        return None
    middles = start.new_full((times * count,), 0.5)
    before, after = (
        _Side(gauge, states(middles.index_copy(0, found.segment, shares)), gauge.theta)
        for shares in (found.low, found.high)
    )
    return Jumps((before, after), found.segment * gauge.columns + found.column)


def is_flat_indicator(gauge: Gauge) -> bool:
    """Whether it has one value wherever we look, though it compares the state with something."""
    if "x" not in gauge.part.recording.branches_on:
        return False
    states = *search_hints.wide_segments(gauge), gauge.points(32)
    values = torch.cat([gauge.values(x) for x in states], 1)
    first = values.nanmedian(1, keepdim=True).values
    return bool(((values == first) | values.isnan()).all())


def in_parameters(gauge: Gauge, shift: Shift) -> tuple[set[int], set[int]]:
    """Within ± `shift`: the places that are rounded, and those that move a jump in the state."""
    rounded, movers = set[int](), set[int]()
    for _ in range(_SEARCHES):
        found = _search_parameters(gauge, shift) if shift else None
        if found is None or not (blamed := found.movers(shift)):
            break
        if found.moved(x=1.0).any():
            movers |= blamed
        elif gauge.problem.dt or not found.moved(t=1.0).any():  # else see `moved_breaks`
            rounded |= blamed
        shift = {place: change for place, change in shift.items() if place not in blamed}
    return rounded, movers


def _search_parameters(gauge: Gauge, shift: Shift) -> Jumps | None:
    """The jumps as theta goes from about −`shift` to +`shift`, at a few fixed states."""

    def theta(share: float) -> Theta:
        return gauge.shifted(shift, 1.93 * share - 0.94)  # so that no cell ends at theta itself

    x = gauge.points(8)
    floor, shares = _jump_threshold(gauge, x), (0.0, 1.0, 0.23, 0.47, 0.71)
    first, last, *inner = (gauge.values(x, theta(share)) for share in shares)
    # Most parameters enter linearly, or not at all at some times, and then need no search.
    gaps = torch.stack([values - first.lerp(last, s) for values, s in zip(inner, shares[2:])]).abs()
    nonlinear = ~(gaps <= floor) & gauge.values(x).isfinite()
    active = nonlinear.any(0).flatten(1).any(1).nonzero()[:, 0].tolist()
    if not active:
        return None
    active = active[:: -(-len(active) // _TIMES)]
    gauge = gauge.at([gauge.times[n] for n in active])
    x, floor = x[active], floor[active].reshape(1, -1)

    def at(share: float) -> _Side:
        return _Side(gauge, x, theta(share))

    def along(shares: Tensor) -> Tensor:
        return torch.stack([at(share).values() for share in shares[0].tolist()])[None]

    found = bracket(along, floor, _precision(gauge), ROUNDS[gauge.dtype])
    return found and Jumps((at(float(found.low)), at(float(found.high))), found.column)
