"""Find out whether a function of the state jumps, in which case autograd misses part of its slope.

A comparison alone proves nothing: `where(x > 0, x, 0)` is continuous. So bisect along lines on
which some comparison flips, and see whether the gap in the result shrinks with the interval.
"""

from typing import Any

import torch
from torch import Tensor

from torchsens.problem.capture import Substitute, name_of
from torchsens.problem.part import FAILURES, Part
from torchsens.problem.problem import Problem, Visit
from torchsens.problem.recording import branch_of

_LINES = 509  # a prime, so that an axis of this length is the paths'


class _Branches(Substitute):
    rows: int
    taken: list[Tensor]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        branch = branch_of(name_of(func), args, result)
        if branch is not None and self.rows in branch.shape:
            rows = branch.movedim(branch.shape.index(self.rows), 0)
            self.taken.append(rows.reshape(self.rows, -1).to(torch.float32).nan_to_num())
        return result


def jumps(problem: Problem, part: Part) -> bool:
    if "x" not in part.recording.branches_on:
        return False
    probes = problem.probes()
    if not part.timed:  # the states of all times, at once
        probes = [probes[0], Visit(0.0, torch.cat([x for _, x in probes]))][
            : 1 + bool(problem.visits)
        ]
    return any(_jumps_near(problem, part, probe) for probe in probes)


def _jumps_near(problem: Problem, part: Part, probe: Visit) -> bool:
    def batch(x: Tensor) -> tuple[Tensor, Tensor]:
        mode = _Branches(problem.capture, problem.theta)
        mode.rows, mode.taken = len(x), [x.new_zeros(len(x), 1, dtype=torch.float32)]
        values = part.raw(problem.theta, problem.zero + probe.t, x, mode)
        return values.reshape(len(x), -1), torch.cat(mode.taken, 1)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        values, branches = zip(*map(batch, x.split(part.rows or _LINES)))
        return torch.cat(values), torch.cat(branches)

    near_start = probe.x is problem.trial
    low, high = _lines(problem, part, problem.starts if near_start else probe.x)
    try:
        (at_low, branches), (at_high, others) = evaluate(low), evaluate(high)
    except FAILURES:  # a table that ends where paths do not go
        low, high = _lines(problem, part, probe.x, between=True)
        (at_low, branches), (at_high, others) = evaluate(low), evaluate(high)
    if branches.shape != others.shape:  # Python picked other code for the two batches
        return False
    flips = (branches != others).any(1, keepdim=True)
    if part is problem.phi and (at_low == at_low[0]).all() and (at_high == at_low[0]).all():
        return True  # flat on every line, yet it compares the state with something
    typical = at_low.abs().nanmedian(0).values
    first, last = low, high
    for _ in range(16):
        middle = (low + high) / 2
        at_middle, taken = evaluate(middle)
        if taken.shape != branches.shape:
            return False
        same = (taken == branches).all(1, keepdim=True)
        low, at_low = torch.where(same, middle, low), torch.where(same, at_middle, at_low)
        high, at_high = torch.where(same, high, middle), torch.where(same, at_high, at_middle)
    gap = (at_high - at_low).abs()
    # The same place seen from 256 times as far, but no farther than the line goes.
    reach = (last - first) / 512
    ends = (
        end.clamp(first.minimum(last), first.maximum(last)) for end in (low - reach, high + reach)
    )
    before, after = (evaluate(end)[0] for end in ends)
    beside = (at_low - before).abs() + (after - at_high).abs()
    inner = torch.minimum((low - first).norm(dim=1), (last - high).norm(dim=1))
    shrunk = ((high - low).norm(dim=1) < torch.minimum(reach.norm(dim=1), inner) / 32)[:, None]
    rounding = 100 * torch.finfo(gap.dtype).eps * (at_low.abs() + typical)
    return bool((flips & shrunk & (gap > beside) & (gap > rounding)).any())


def _lines(
    problem: Problem, part: Part, states: Tensor, *, between: bool = False
) -> tuple[Tensor, Tensor]:
    """Ends of segments round the states, from far below the model's scale to far above."""
    generator, states = torch.Generator().manual_seed(0), states.reshape(-1, part.trial.shape[1])
    count = _LINES + -_LINES % (part.rows or 1)
    centres = states[torch.arange(count, device=states.device) % len(states)]
    if between:
        return centres, centres.roll(1, 0)
    unit = max(1.0, float(centres.abs().max()), float(problem.g.example.abs().nan_to_num().max()))
    scales = unit * torch.logspace(-6, 8, count, base=2, device="cpu")[:, None]
    offsets = scales * torch.randn(2, *centres.shape, generator=generator, device="cpu")
    offsets[0, ::2] = 0
    low, high = centres + offsets.to(centres)
    return low, high
