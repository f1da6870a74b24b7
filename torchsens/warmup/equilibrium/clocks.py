"""Spread the paths over the phases of a forcing whose clock is a coordinate of the state.

Such a coordinate rises at one rate on every path, so no time will mix it. Paths that share its
value all see the same season, and their average is that season's and not the year's.
"""

import math

import torch
from torch import Tensor

from torchsens.model import Problem
from torchsens.utils.golden_ratio import GOLDEN
from torchsens.warmup.pilots.rates import steady_rates

_POINTS, _OCTAVES = 256, 24


def clocks_of(problem: Problem, x: Tensor) -> Tensor:
    """(d,): the rate of each coordinate that has a constant one and no noise, else zero."""
    x = torch.cat([x[:64], problem.found.trial])
    g = problem.g(problem.theta, problem.zero, x)
    return steady_rates(problem, x) * ~g.reshape(*x.shape, -1).any(2).any(0)


def _tapered_quantiles(count: int, like: Tensor) -> Tensor:
    """Even quantiles of the density 2 sin²(π u) on [0, 1].

    Its ends taper, so over many periods it weighs all phases alike, whatever the period is.
    """
    grid = torch.linspace(0, 1, 64 * count, dtype=torch.float64, device="cpu")
    below = grid - torch.sin(2 * math.pi * grid) / (2 * math.pi)
    return grid[torch.searchsorted(below, grid[32::64].contiguous())].to(like)


def spread(problem: Problem, x: Tensor, rates: Tensor, shortest: float) -> Tensor | None:
    """The states with their clocks set ahead by various times, or None if the forcing trends."""

    def moments(span: float, start: float = 0.0, points: int = _POINTS) -> tuple[Tensor, Tensor]:
        ahead = (start + span * _tapered_quantiles(points, x))[:, None, None] * rates
        states = (x[:3] + ahead).flatten(0, 1)
        fields = (part(problem.theta, problem.zero, states) for part in problem.found.parts[:3])
        values = torch.cat([field.reshape(points, -1) for field in fields], 1)
        values = values.double().nan_to_num()
        return values.mean(0), values.std(0)

    spans = [shortest * 2**octave for octave in range(_OCTAVES)]
    sizes = torch.stack([moments(span)[1] for span in spans])
    if not sizes.any():
        return x
    span = 16 * next(time for time, size in zip(spans, sizes) if (size >= sizes.amax(0) / 2).all())
    (now, size), (later, _) = (moments(span, start, 16 * _POINTS) for start in (0.0, span))
    if ((now - later).abs() > 0.1 * size + 1e-5 * now.abs()).any():
        return None
    # The golden ratio shuffles them, so that any run of paths has phases from all over.
    order = (torch.arange(len(x), device=x.device) * GOLDEN).frac().argsort()
    return x + span * _tapered_quantiles(len(x), x)[order, None] * rates
