"""Check that `torch.func` sees the true derivatives of the user's functions."""

import torch
from torch import Tensor

from torchsens.cache import Cache
from torchsens.errors import first_line
from torchsens.problem.inputs import Wrt
from torchsens.problem.part import Part
from torchsens.problem.problem import Problem, Visit
from torchsens.problem.wiggle import wiggle

_CHECKED: Cache[None] = Cache(512)


def check_derivatives(problem: Problem, wrt: Wrt, *, in_state: bool) -> None:
    """Compare with finite differences, to catch `.item()`, `.detach()` and NumPy on the way."""
    probes = problem.probes()

    def check() -> None:
        inputs = dict(zip(wrt.places, map(repr, wrt.names)))
        inputs |= {-1: "the state"} if in_state else {}
        for part in (problem.f, problem.g, problem.phi):
            for place, name in inputs.items():
                if ("x" if place < 0 else place) in part.recording.reads:
                    for probe in probes if part.timed else (probes[0], *probes[1:][-1:]):
                        _check_one(problem, part, probe, place, name)

    where = tuple(t for t, _ in probes), problem.visited
    _CHECKED.get((problem.key, wrt.places, in_state, where), check)


def _check_one(problem: Problem, part: Part, probe: Visit, place: int, name: str) -> None:
    inputs = (*problem.theta, probe.x)

    def function(value: Tensor) -> Tensor:
        *theta, x = (value if tensor is inputs[place] else tensor for tensor in inputs)
        return part(tuple(theta), problem.zero + probe.t, x)

    value = inputs[place]
    direction = (value.abs() + 0.1) * (1 + 0.5 * wiggle(value))
    try:
        if part.reverse_only:
            result, transpose = torch.func.vjp(function, value)[:2]
        else:
            result, slope = torch.func.jvp(function, (value,), (direction,))[:2]
    except RuntimeError as error:
        raise ValueError(
            f"torch.func cannot differentiate {part.what} by {name} ({first_line(error)}). Write "
            "it in torch operations, or use estimator=FiniteDifference()"
        ) from error
    eps = torch.finfo(value.dtype).eps
    bump = eps ** (1 / 3)
    wide, narrow = (
        (function(value + b * direction) - function(value - b * direction)) / (2 * b)
        for b in (bump, bump / 4)
    )
    # Judge only entries where the two differences agree, so kinks and rounding raise no alarm.
    sound = ((wide - narrow).abs() < 0.02 * wide.abs()) & (
        wide.abs() * bump > 1e3 * eps * result.abs()
    )
    if part.reverse_only:  # which gives only sums of the slopes
        total = (transpose(torch.where(sound, narrow.sign(), 0))[0] * direction).sum()
        missed = abs(total / narrow[sound].abs().sum() - 1) > 0.3
    else:
        wrong = sound & ((slope - narrow).abs() > 0.1 * narrow.abs())
        missed = wrong.sum(0).max() > len(wrong) // 2
    if missed:
        raise ValueError(
            f"autograd misses part of how {part.what} depends on {name}: look for .item(), "
            ".detach(), float(), torch.tensor([...]) or NumPy, or use "
            "estimator=FiniteDifference()"
        )
