"""The probabilities with which a map's draws fall, read off its comparisons with uniform numbers.

A sample of draws would blur a probability's approach to 0 or 1.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.purity import FAILURES
from torchsens.model.capture.recording import unwrapped
from torchsens.model.capture.tensors import Substitute, Theta, map_tensors, name_of
from torchsens.model.noise.draw_formulas import uniform
from torchsens.model.problem import Problem
from torchsens.model.wrt import Wrt

_ORDERS = {"lt", "le", "gt", "ge", "less", "greater", "less_equal", "greater_equal"}
_CARRIES = {"to", "float", "double", "getitem", "reshape", "view", "squeeze", "unsqueeze", "copy"}
_CARRIES |= {"expand", "expand_as", "type_as", "unbind", "split", "chunk"}
_UNEVEN = 0.15  # between what a bump does upward and downward, as a share of both
_HALVINGS = 14  # after which float32 hardly resolves the change in a probability
_SINGLY = 16  # entries of a tensor, up to which each is tried by itself


class _Reader(Substitute):
    def __init__(self, problem: Problem, theta: Theta) -> None:
        super().__init__(problem.found.capture, theta)
        self.uniforms: dict[int, Tensor] = {}
        self.found: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = (
            super().__torch_function__(func, types, args, kwargs),
            name_of(func).strip("_"),
        )
        known = [id(own) in self.uniforms for own in args[:2]]
        if func is uniform or (name in _CARRIES and any(known)):
            map_tensors(lambda own: self.uniforms.setdefault(id(own), own), result)
        elif name in _ORDERS and sum(known) == 1 and len(args) == 2:
            level = self.stand_ins.get(id(args[known[0]]), args[known[0]])
            self.found.append(torch.zeros_like(result, dtype=torch.float64) + level)
        return result


def _odds(problem: Problem, theta: Theta) -> list[Tensor]:
    """For each such comparison, its probabilities at the probes: (states, entries)."""
    seen = []
    for t, x in problem.probes():
        reader = _Reader(problem, theta)
        problem.f.raw(theta, problem.zero + t, x, reader)
        seen.append(
            [unwrapped(own).detach().reshape(len(x), -1).clamp(0, 1) for own in reader.found]
        )
    return [torch.cat(own).cpu() for own in zip(*seen)]


def narrowest(problem: Problem) -> float:
    """The least chance of an outcome between two others, as of a middle one of `multinomial`."""
    odds = _odds(problem, problem.theta) if problem.model.layout.drawn else []
    ladders = (p.diff(dim=1).nan_to_num(0) for p in odds if (p.diff(dim=1) >= 0).all())
    return min((gap for gaps in ladders for gap in gaps.mean(0).tolist() if gap), default=1.0)


def even_shares(problem: Problem, wrt: Wrt, shift: Tensor) -> Tensor:
    """The share of each entry of `shift` that takes no probability past 0 or 1, or else zero."""
    shares, chances = torch.ones_like(shift), problem.f.recording.chances
    usual = _odds(problem, problem.theta) if chances & {*wrt.places} else []

    def change(shift: Tensor) -> float:
        try:
            moved = _odds(problem, wrt.shifted(problem.theta, shift))
        except FAILURES:
            return math.nan
        return sum(float((a - b)[b.isfinite()].abs().sum()) for a, b in zip(moved, usual))

    def is_even(shift: Tensor) -> bool:
        up, down = change(shift), change(-shift)
        return abs(up - down) <= _UNEVEN * (up + down)

    numbers = torch.arange(len(shift), device=shift.device)
    for place, own in zip(wrt.places, wrt.split(numbers)) if usual else ():
        blocks = own.flatten().split(1 if own.numel() <= _SINGLY else own.numel())
        for block in blocks if place in chances else ():
            alone = torch.zeros_like(shift).index_copy(0, block, shift[block])
            shares[block] = next((2.0**-n for n in range(_HALVINGS) if is_even(alone / 2**n)), 0.0)
    return shares
