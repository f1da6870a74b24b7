"""Find the coordinates that count things, and keep them whole wherever we move a start.

Half a case never recovers, and torch's `Binomial` refuses it. So a fraction is rounded at random,
which makes each mean the linear interpolant of those at whole starts. The paths' own states are
never rounded.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.state.layout import Layout, LayoutWithDraws
from torchsens.model.state.trial_states import repeated
from torchsens.utils.irregular_numbers import irregular_like

_TRIAL_PATHS, _TRIAL_STEPS = 16, 4
_TRIAL_REACH = 5.0  # of the normals, so that rare births happen too


@dataclass(frozen=True)
class LayoutWithCounts(LayoutWithDraws):
    counts: tuple[int, ...]  # the coordinates that hold them


def counts_among(step: Callable[[Tensor, Tensor], Tensor], starts: Tensor, normals: int) -> Tensor:
    """(d,): the coordinates that begin whole and stay so, and that the draws move.

    `step` takes states and so many normals for each.
    """
    x, is_whole = repeated(starts, _TRIAL_PATHS), (starts.frac() == 0).all(0)
    more = (8 * irregular_like(x).abs()).floor() * is_whole  # as nothing may happen at x0
    more[::2] = 0
    for first in (x + more, x):
        try:
            return is_whole & _stay_whole_and_vary(step, first.repeat(2, 1), normals)
        except USER_ERRORS:  # the added counts are outside its domain
            continue
    return torch.zeros_like(is_whole)


def _stay_whole_and_vary(step: Callable[..., Tensor], x: Tensor, normals: int) -> Tensor:
    """The two halves of `x` are alike, and get different normals."""
    states = []
    for phase in range(_TRIAL_STEPS):
        moved = step(x.clone(), _TRIAL_REACH * irregular_like(x.new_empty(len(x), normals), phase))
        states.append(x := torch.where(moved.isfinite().all(1, True), moved.detach().to(x), x))
    one, other = torch.stack(states, 1).chunk(2)
    return (torch.cat(states).frac() == 0).all(0) & (one != other).any(0).any(0)


def is_count(layout: Layout, x: Tensor) -> Tensor:
    """(columns,): which coordinates of the states `x` are counts."""
    marked = torch.zeros(x.shape[-1], dtype=torch.bool, device=x.device)
    if isinstance(layout, LayoutWithCounts):
        marked[list(layout.counts)] = True
    return marked


def with_whole_counts(layout: Layout, x: Tensor, uniforms: Callable[[], Tensor]) -> Tensor:
    """`x` with each count rounded up by the chance of its fraction. A whole total is kept.

    `uniforms` draws one number for each path, (paths, 1).
    """
    if not isinstance(layout, LayoutWithCounts):
        return x
    counted = is_count(layout, x)
    fractions = ((x - x.floor()).double() * counted).nan_to_num(0)
    if not fractions.any():
        return x
    passed = (uniforms() + fractions.cumsum(1)).floor()
    raised = passed.diff(dim=1, prepend=torch.zeros_like(passed[:, :1]))
    return torch.where(counted, x.floor() + raised.to(x), x)


def shifted_starts(layout: Layout, x: Tensor, shift: Tensor | float) -> Tensor:
    """`x + shift`, as one side of a difference. That is one-sided at a count of zero."""
    if not (isinstance(layout, LayoutWithCounts) and isinstance(shift, Tensor)):
        return x + shift
    return x + torch.where(is_count(layout, x) & (x == 0), 2 * shift.clamp(min=0), shift)


def largest_start_bumps(layout: Layout, starts: Tensor, wanted: Tensor) -> Tensor:
    """`wanted`, but a count's bump is at least 1, and at most its smallest start.

    At a start of zero it is ½, which `shifted_starts` doubles on one side.
    """
    room = starts.abs().amin(0).clamp(min=0.5)
    return torch.where(is_count(layout, starts), wanted.clamp(min=1).minimum(room), wanted)
