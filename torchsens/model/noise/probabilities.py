"""The probabilities of a map's random outcomes, read off its comparisons with uniform numbers.

Estimating them from a sample of draws would blur their approach to 0 or 1.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import Substitute, Theta, map_tensors, name_of
from torchsens.model.compat.private_api import unwrapped
from torchsens.model.noise.draw_formulas import uniform
from torchsens.model.noise.quantiles import binomial_quantile, poisson_quantile
from torchsens.model.problem import Problem
from torchsens.model.wrt import Wrt

_COMPARISONS = {"lt", "le", "gt", "ge", "less", "greater", "less_equal", "greater_equal"}
_KEEPS_UNIFORM = {
    *("to", "float", "double", "type_as", "clone", "contiguous", "copy"),
    *("reshape", "view", "flatten", "transpose", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("getitem", "unbind", "split", "chunk"),
}
_MAX_ASYMMETRY = 0.15  # between the effects of a bump up and a bump down, relative to their sum
_HALVINGS = 14  # after which float32 hardly resolves the change in a probability
_MAX_SINGLE_ENTRIES = 16  # in a tensor whose entries are tried one by one


class _ThresholdReader(Substitute):
    """Collects the thresholds that uniform draws are compared with, and the counts' arguments."""

    def __init__(self, problem: Problem, theta: Theta) -> None:
        super().__init__(problem.found.capture, theta)
        self.uniforms: dict[int, Tensor] = {}
        self.found: list[Tensor] = []
        self.margins: list[Tensor] = []  # of each count's rate or chance; negative out of its range

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        name = name_of(func).strip("_")
        is_uniform = [id(arg) in self.uniforms for arg in args[:2]]
        source = 1 if name == "copy" else 0  # the argument whose values the result has
        if func is uniform or (name in _KEEPS_UNIFORM and is_uniform[source]):
            map_tensors(lambda tensor: self.uniforms.setdefault(id(tensor), tensor), result)
        elif name in _COMPARISONS and sum(is_uniform) == 1 and len(args) == 2:
            other = args[is_uniform[0]]  # the operand that is not the uniform draw
            threshold = self.stand_ins.get(id(other), other)
            self.found.append(torch.zeros_like(result, dtype=torch.float64) + threshold)
        elif func in (poisson_quantile, binomial_quantile):
            given = unwrapped(self.stand_ins.get(id(args[-2]), args[-2])).detach().flatten()
            self.margins.append(given if func is poisson_quantile else given.minimum(1 - given))
        return result


class _Probabilities(NamedTuple):
    """What the step's draws were given at the probes."""

    thresholds: list[Tensor]  # for each comparison with a uniform draw, (states, entries)
    margins: Tensor


def _probabilities(problem: Problem, theta: Theta) -> _Probabilities:
    seen, margins = [], [problem.zero.new_empty(0)]
    for t, x in problem.probes():
        reader = _ThresholdReader(problem, theta)
        problem.f.raw(theta, problem.zero + t, x, reader)
        seen.append([unwrapped(p).detach().reshape(len(x), -1).clamp(0, 1) for p in reader.found])
        margins += reader.margins
    return _Probabilities(
        [torch.cat(by_probe).cpu() for by_probe in zip(*seen)], torch.cat(margins)
    )


def smallest_probability(problem: Problem) -> float:
    """The least probability of an outcome between two thresholds, as in `multinomial`."""
    if not problem.model.layout.drawn:
        return 1.0
    thresholds = _probabilities(problem, problem.theta).thresholds
    intervals = (p.diff(dim=1).nan_to_num(0) for p in thresholds if (p.diff(dim=1) >= 0).all())
    return min((gap for gaps in intervals for gap in gaps.mean(0).tolist() if gap), default=1.0)


def symmetric_bump_shares(problem: Problem, wrt: Wrt, shift: Tensor) -> Tensor:
    """For each entry of `shift`, a share of it that takes no probability past 0 or 1, or zero.

    A probability that is clipped there changes by different amounts under a bump up and a bump
    down. Nor may the rate or the chance of a count leave its range.
    """
    shares, chances = torch.ones_like(shift), problem.f.recording.chances
    if not chances & {*wrt.places}:
        return shares
    usual = _probabilities(problem, problem.theta)
    if not (usual.thresholds or len(usual.margins)):
        return shares

    def change(shift: Tensor) -> float:
        try:
            moved = _probabilities(problem, wrt.shifted(problem.theta, shift))
        except USER_ERRORS:
            return math.nan
        if ((moved.margins < 0) & (usual.margins >= 0)).any():
            return math.nan
        pairs = zip(moved.thresholds, usual.thresholds)
        return sum(float((a - b)[b.isfinite()].abs().sum()) for a, b in pairs)

    def is_symmetric(shift: Tensor) -> bool:
        up, down = change(shift), change(-shift)
        return abs(up - down) <= _MAX_ASYMMETRY * (up + down)

    indices = torch.arange(len(shift), device=shift.device)
    for place, entries in zip(wrt.places, wrt.split(indices)):
        blocks = entries.flatten().split(
            1 if entries.numel() <= _MAX_SINGLE_ENTRIES else entries.numel()
        )
        for block in blocks if place in chances else ():
            alone = torch.zeros_like(shift).index_copy(0, block, shift[block])
            shares[block] = next(
                (2.0**-n for n in range(_HALVINGS) if is_symmetric(alone / 2**n)), 0.0
            )
    return shares
