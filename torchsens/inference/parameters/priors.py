"""The prior of one tensor, over coordinates that have no bounds."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    biject_to,
)
from torch.nn.functional import logsigmoid

from torchsens.model.state.start_distribution import seeded

_DRAWS = 256  # of a prior, which give its scale and the starts of other searches


class Interval:
    """The map of the real line onto each entry's range: a sigmoid, an exponential, or none."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.has_low, self.has_high = low.isfinite(), high.isfinite()
        self.closed, self.bounded = self.has_low & self.has_high, self.has_low | self.has_high
        self.end = torch.where(self.has_low, low, high).nan_to_num(0, 0, 0)
        self.reach = torch.where(self.closed, high - low, torch.where(self.has_low, 1.0, -1.0))

    def __call__(self, u: Tensor) -> Tensor:
        share = torch.where(self.closed, u.sigmoid(), (u * self.bounded).clamp(max=700).exp())
        return torch.where(self.bounded, self.end + self.reach * share, u)

    def inv(self, value: Tensor) -> Tensor:
        share = (value - self.end) / self.reach
        return torch.where(self.closed, share.logit(), share.log()).where(self.bounded, value)

    def log_abs_det_jacobian(self, u: Tensor, value: Tensor) -> Tensor:
        slope = torch.where(self.closed, logsigmoid(u) + logsigmoid(-u), u)
        return (slope + self.reach.abs().log()) * self.bounded


class Prior:
    """A prior, with the map from coordinates u onto its support.

    Its methods take flat rows, in float64 on the host.
    """

    def __init__(self, name: str, start: Tensor, law: Any) -> None:
        if not isinstance(law, Distribution):
            raise TypeError(
                f"the prior of {name!r} must be a torch.distributions object, got {law!r}"
            )
        self.law, self.shape, shape = law, start.shape, law.batch_shape + law.event_shape
        leading = start.ndim - len(shape)
        if leading < 0 or any(n not in (1, m) for n, m in zip(shape, start.shape[leading:])):
            raise ValueError(
                f"the prior of {name!r} must have shape {tuple(start.shape)}, got {tuple(shape)}"
            )
        support = _base_support(law)
        if support is not None and support.is_discrete:
            raise ValueError(f"the prior of {name!r} must be of real numbers")
        with seeded(0):
            draws = law.sample(torch.Size([_DRAWS, *start.shape[:leading]]))
        self._like = draws.new_empty(0)
        self._map: Any = biject_to(support) if support and support.event_dim else None
        self._map = self._map or Interval(
            *(end.expand(start.shape) for end in _support_bounds(law))
        )
        self._u_shape = self._map.inv(start).shape
        self.start = self._map.inv(start).flatten()
        if not (self.start.isfinite().all() and self.values(self.start).allclose(start.flatten())):
            raise ValueError(
                f"{name!r} starts outside its prior, or on its edge; set it to a value inside"
            )
        self.bounded = getattr(self._map, "bounded", torch.tensor(True, device="cpu"))
        self.bounded = self.bounded.expand(self._u_shape).flatten()
        draws = self._map.inv(draws.double().cpu().expand(_DRAWS, *start.shape))
        draws = draws.reshape(_DRAWS, -1)
        self.draws = torch.where(draws.isfinite(), draws, self.start)

    def values(self, u: Tensor) -> Tensor:
        rows = u.shape[:-1]
        return self._map(u.reshape((*rows, *self._u_shape))).reshape(*rows, self.shape.numel())

    def penalty(self, u: Tensor) -> Tensor:
        """(n,): −log of the density of u. It is infinite where a value rounds onto a bound."""
        u = u.reshape(len(u), *self._u_shape)
        value = self._map(u)
        try:
            density = self.law.log_prob(value.to(self._like))
        except ValueError:
            if len(u) > 1:  # the others may be sound
                return torch.cat([self.penalty(half) for half in u.chunk(2)])
            return u.new_full((1,), math.inf)
        terms = density.to(u), self._map.log_abs_det_jacobian(u, value)
        return -torch.cat([term.reshape(len(u), -1) for term in terms], 1).sum(1)


def _base_support(law: Distribution) -> Any:
    """The law's support, without wrappers such as `independent`. None if it states none."""
    try:
        support: Any = law.support
    except NotImplementedError:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _support_bounds(law: Distribution) -> tuple[Tensor, Tensor]:
    """The bounds of the law's true support.

    A transformed law claims the whole range of its last transform, so its base's bounds are mapped.
    """
    if isinstance(law, Independent):
        return _support_bounds(law.base_dist)
    if isinstance(law, MixtureSameFamily):
        parts, axis = law.component_distribution, -1 - len(law.event_shape)
        low, high = (
            end.expand(parts.batch_shape + parts.event_shape) for end in _support_bounds(parts)
        )
        return low.amin(axis), high.amax(axis)
    if type(law).support is TransformedDistribution.support:
        assert isinstance(law, TransformedDistribution)
        with seeded(0):
            like = law.base_dist.sample()
        ends = [end.to(like).expand_as(like) for end in _support_bounds(law.base_dist)]
        for transform in law.transforms:
            ends = list(map(transform, ends))
        first, last = (end.detach().double().cpu() for end in ends)
        if not (first.isnan().any() or last.isnan().any() or (first == last).any()):
            return first.minimum(last), first.maximum(last)
    support = _base_support(law)
    bounds = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return _on_the_host(bounds[0]), _on_the_host(bounds[1])


def _on_the_host(number: Tensor | float) -> Tensor:
    return torch.as_tensor(number, dtype=torch.float64, device="cpu").detach()
