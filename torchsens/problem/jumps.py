"""Find out whether a function of the state jumps, in which case autograd misses part of its slope.

A comparison alone proves nothing: `where(x > 0, x, 0)` is continuous. So bisect along lines on
which some comparison flips, and see whether the gap in the result shrinks with the interval.
"""

from typing import Any

import torch
from torch import Tensor

from torchsens.problem.capture import Substitute, name_of
from torchsens.problem.part import Part
from torchsens.problem.problem import Problem
from torchsens.problem.recording import branch_of

_LINES = 509  # a prime, so that an axis of this length is the paths'


class _Branches(Substitute):
    taken: list[Tensor]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        branch = branch_of(name_of(func), args, result)
        if branch is not None and _LINES in branch.shape:
            rows = branch.movedim(branch.shape.index(_LINES), 0)
            self.taken.append(rows.reshape(_LINES, -1).to(torch.float32).nan_to_num())
        return result


def jumps(problem: Problem, part: Part) -> bool:
    if "x" not in part.recording.branches_on:
        return False

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        mode = _Branches(problem.capture, problem.theta)
        mode.taken = [x.new_zeros(_LINES, 1, dtype=torch.float32)]
        values = part(problem.theta, problem.zero, x, mode)
        return values.reshape(_LINES, -1), torch.cat(mode.taken, 1)

    low, high = _lines(problem)
    (at_low, branches), (at_high, last) = evaluate(low), evaluate(high)
    if branches.shape != last.shape:  # Python picked other code for the two batches
        return False
    flips = (branches != last).any(1, keepdim=True)
    if (at_low == at_low[0]).all() and (at_high == at_low[0]).all():
        return True  # flat on every line, yet it compares the state with something
    typical = at_low.abs().nanmedian(0).values
    for turn in range(16):
        if turn == 8:
            wide_gap, wide = (at_high - at_low).abs(), (high - low).norm(dim=1, keepdim=True)
        middle = (low + high) / 2
        at_middle, taken = evaluate(middle)
        if taken.shape != branches.shape:
            return False
        same = (taken == branches).all(1, keepdim=True)
        low, at_low = torch.where(same, middle, low), torch.where(same, at_middle, at_low)
        high, at_high = torch.where(same, high, middle), torch.where(same, at_high, at_middle)
    gap = (at_high - at_low).abs()
    shrunk = (high - low).norm(dim=1, keepdim=True) < wide / 64
    rounding = 100 * torch.finfo(gap.dtype).eps * (at_low.abs() + typical)
    return bool((flips & shrunk & (gap > 0.5 * wide_gap) & (gap > rounding)).any())


def _lines(problem: Problem) -> tuple[Tensor, Tensor]:
    """Ends of segments round x0, at scales from far below the model's to far above."""
    generator = torch.Generator().manual_seed(0)
    centres = problem.starts[torch.arange(_LINES) % len(problem.starts)]
    unit = max(1.0, float(centres.abs().max()), float(problem.g.example.abs().nan_to_num().max()))
    scales = unit * torch.logspace(-6, 8, _LINES, base=2, device="cpu")[:, None]
    offsets = scales * torch.randn(2, _LINES, problem.size, generator=generator, device="cpu")
    offsets[0, ::2] = 0
    low, high = centres + offsets.to(centres)
    return low, high
