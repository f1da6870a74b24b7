"""The parameters in coordinates u that have no bounds, and their prior there."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from torchsens.fitting.matrices import positive
from torchsens.problem import Problem, Wrt
from torchsens.problem.gauge import size_of
from torchsens.problem.law import seeded

_DRAWS = 256  # of a prior, to learn its scale
_SPREADS = 10  # of its prior: a change that is large for an entry, however large that is itself
_ROUNDED = 16  # points across a prior's spread, over which a kink is averaged
_NUDGE = 1e-3  # of u, to tell the slope and the bend of a bound's map
_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(24))


class _Block(NamedTuple):
    """One tensor's entries."""

    rows: slice
    shape: torch.Size
    law: Distribution | None
    bound: Transform | None  # from u to the tensor, unless they are the same
    draws: Tensor | None  # (draws, *shape), of the law, in its own type and on its device


class Coordinates:
    """All vectors are flat, in float64 on the host."""

    def __init__(self, problem: Problem, wrt: Wrt, prior: Mapping[str, Any] | None) -> None:
        prior = {} if prior is None else prior
        if not isinstance(prior, Mapping):
            raise TypeError(f"prior must be a dict of torch.distributions by name, got {prior!r}")
        if unknown := [name for name in prior if name not in wrt.names]:
            raise ValueError(
                f"unknown name {unknown[0]!r} in prior; fitted: {', '.join(wrt.names)}"
            )
        values = [own.double().cpu() for own in wrt.pick(problem.theta)]
        self.blocks, self.labels, first = list[_Block](), list[str](), 0
        for name, value in zip(wrt.names, values):
            rows = slice(first, first := first + value.numel())
            self.blocks.append(_read(name, value, prior.get(name), rows))
            self.labels += [name + (str(list(n)) if n else "") for n in np.ndindex(*value.shape)]
        self.start = self._mapped(torch.cat([own.flatten() for own in values]), inverse=True)
        self.has_prior = self._joined(lambda own: own.law is not None).bool()
        self._bounded = self._joined(lambda own: own.bound is not None).bool()
        self._middle, self._spread = self._quantiles()
        self._least = torch.cat([self._size(own) for own in self.blocks])
        self.floor = torch.zeros_like(self.start)  # of the sizes, where trials have found one
        self._pulled: tuple[Tensor, tuple[Tensor, Tensor]] | None = None  # at the last point

    def _joined(self, number: Any) -> Tensor:
        parts = (self.start.new_full((own.shape.numel(),), number(own)) for own in self.blocks)
        return torch.cat(list(parts))

    def _mapped(self, flat: Tensor, *, inverse: bool = False) -> Tensor:
        parts = []
        for rows, shape, _, bound, draws in self.blocks:
            own = flat[..., rows]
            if bound is not None and draws is not None:
                own = own.reshape((*own.shape[:-1], *shape)).to(draws.device)
                own = (bound.inv if inverse else bound)(own).reshape(flat[..., rows].shape)
            parts.append(own.to(flat))
        return torch.cat(parts, -1)

    def values(self, u: Tensor) -> Tensor:
        """(..., entries): the parameters themselves."""
        return self._mapped(u)

    def _derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second, of each parameter by its own coordinate."""
        below, here, above = (self.values(u + side * _NUDGE) for side in (-1, 0, 1))
        return (above - below) / (2 * _NUDGE), (above - 2 * here + below) / _NUDGE**2

    def _size(self, block: _Block) -> Tensor:
        """What the start says of each entry's scale. A small weight has its fellows'."""
        u = self.start[block.rows]
        if block.bound is not None:
            return torch.ones_like(u)
        size = size_of(u.abs().maximum(u.square().mean().sqrt() / 2))
        return size.maximum(self._spread[block.rows].minimum(30 * size))

    def _quantiles(self) -> tuple[Tensor, Tensor]:
        """The middle and the spread of each entry's prior, which are 0 where there is none."""
        draws = self.values(self.start).repeat(_DRAWS, 1)
        for rows, *_, own in self.blocks:
            draws[:, rows] = draws[:, rows] if own is None else own.reshape(_DRAWS, -1).to(draws)
        shares = draws.new_tensor([0.16, 0.5, 0.84])
        low, middle, high = self._mapped(draws, inverse=True).nanquantile(shares, 0)
        return middle * self.has_prior, (high - low) / 2

    def widen(self, entries: Tensor, sizes: Tensor) -> bool:
        """Take `entries` that are near zero to be of order one, and all to have at least these
        `sizes`. Those with a prior keep theirs. Returns whether any changed."""
        least = torch.where(entries & (self._least < 1), (30 * self._least).clamp(0.25, 1), sizes)
        grows = (4 * least > self._least) & ~self.has_prior
        self._least, self._pulled = torch.where(grows, 4 * least, self._least), None
        return bool(grows.any())

    def unscaled(self, u: Tensor) -> Tensor:
        """The entries that began at zero and are still near it, or are small beside their prior."""
        sizes = self.sizes(u)
        return ((self.start == 0) & (u.abs() < sizes)) | (sizes < self._spread)

    @property
    def largest(self) -> Tensor:
        """The most that a size may grow to."""
        return torch.where(self.has_prior, self._spread * ~self._bounded, torch.inf)

    def sizes(self, u: Tensor) -> Tensor:
        """A change of this much in an entry is a large one."""
        own = torch.where(self._bounded, 1, u.abs().maximum(self._least / 4)).maximum(self.floor)
        allowed = (_SPREADS * self._spread).maximum((u - self._middle).abs())
        return torch.where(self.has_prior, own.maximum(self._least).minimum(allowed), own)

    def penalty(self, u: Tensor) -> Tensor:
        """−log of the prior's density in u. A kink, such as Laplace's, is rounded off."""
        if not self._kinked.any():
            return self._penalty(u)
        moves = torch.linspace(-1, 1, _ROUNDED, device="cpu")[:, None] * self._spread * self._kinked
        return torch.stack([self._penalty(u + move) for move in moves]).mean()

    @cached_property
    def _kinked(self) -> Tensor:
        if not self.has_prior.any():
            return self.has_prior
        with torch.enable_grad():
            hessian = torch.autograd.functional.hessian(self._penalty, self._middle + self._spread)
        return self.has_prior & (hessian.diagonal() == 0)

    def _penalty(self, u: Tensor) -> Tensor:
        total = u.sum() * 0
        for rows, shape, law, bound, draws in self.blocks:
            if law is not None and draws is not None:
                own = u[rows].view(shape).to(draws)
                value = own if bound is None else bound(own)
                total = total - law.log_prob(value).sum().to(u)
                if bound is not None:
                    total = total - bound.log_abs_det_jacobian(own, value).sum().to(u)
        return total

    def pull(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty's gradient, and its Hessian with no negative part."""
        if self._pulled is None or self._pulled[0] is not u:
            self._pulled = u, self._pull(u)
        return self._pulled[1]

    def _pull(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if not self.has_prior.any():
            return torch.zeros_like(u), u.new_zeros(len(u), len(u))
        with torch.enable_grad():
            gradient = torch.autograd.functional.jacobian(self.penalty, u)
            hessian = torch.autograd.functional.hessian(self.penalty, u)
        # A Laplace prior has no curvature, and a heavy tail has less than none.
        reach = self._spread**2 + (u - self._middle) ** 2
        flat = self.has_prior & (hessian.diagonal() <= 0)
        hessian = torch.where(
            flat[:, None] | flat, torch.diag(1 / reach.clamp(min=1e-300)), hessian
        )
        # Against a bound, the data pull as hard as it does, and their pull bends with the map.
        slopes, curvatures = self._derivatives(u)
        bends = (curvatures / slopes).nan_to_num(0, 0, 0)
        hessian = hessian + torch.diag((-gradient * bends * self._bounded).clamp(min=0))
        scale = torch.outer(self._least, self._least)
        return gradient, positive((hessian + hessian.T) / 2 * scale) / scale

    def scattered(self, count: int, seed: int) -> Tensor:
        """(count, entries): draws of the prior, and the start times a few for the rest."""
        generator = torch.Generator().manual_seed(seed)
        normals = torch.randn(count, len(self.start), generator=generator, device="cpu").double()
        moves = self.sizes(self.start) * (0.6 * normals).expm1()
        drawn = self.values(self.start) + torch.where(self.start < 0, -moves, moves)
        for rows, *_, draws in self.blocks:
            if draws is not None:
                order = torch.randint(len(draws), (count,), generator=generator, device="cpu")
                drawn[:, rows] = draws.reshape(len(draws), -1).double().cpu()[order]
        return self._mapped(drawn, inverse=True)

    def covariance(self, u: Tensor, matrix: Tensor, unfelt: Tensor) -> Tensor:
        """Of the parameters, from that of u, by the slopes of the bounds' maps.

        An `unfelt` entry keeps its prior's tails, which data would cut off.
        """
        deviations = matrix.diagonal().sqrt()
        points = self.values(u + _NODES[:, None] * deviations)
        weights = _WEIGHTS[:, None] / _WEIGHTS.sum()
        spread = (weights * (points - (weights * points).sum(0)).square()).sum(0).sqrt()
        slopes, _ = self._derivatives(u)
        factors = torch.where(unfelt, spread * slopes.sign() / deviations, slopes)
        factors = torch.where(self._bounded, factors.nan_to_num(0, 0, 0), 1)
        return matrix * torch.outer(factors, factors)


def _read(name: str, value: Tensor, law: Any, rows: slice) -> _Block:
    if law is None:
        return _Block(rows, value.shape, None, None, None)
    if not isinstance(law, Distribution):
        raise TypeError(f"the prior of {name!r} must be a torch.distributions object, got {law!r}")
    support: Any = law.support
    shape = law.batch_shape + law.event_shape
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.is_discrete or support.event_dim:
        raise ValueError(f"the prior of {name!r} must be of real numbers, each with its own bounds")
    try:
        law = law.expand(value.shape[: value.ndim - len(law.event_shape)])
        fits = law.batch_shape + law.event_shape == value.shape
    except (RuntimeError, ValueError):
        fits = False
    if not fits:
        raise ValueError(
            f"the prior of {name!r} must have shape {tuple(value.shape)}, got {tuple(shape)}"
        )
    with seeded(0):
        draws = law.sample((_DRAWS,))
    bound = None if isinstance(support, type(constraints.real)) else biject_to(support)
    own = value.to(draws.device)
    low, high = (getattr(support, end, None) for end in ("lower_bound", "upper_bound"))
    if (low is not None and (own <= low).any()) or (high is not None and (own >= high).any()):
        raise ValueError(
            f"{name!r} starts outside its prior, or on its edge; set it to a value inside"
        )
    return _Block(rows, value.shape, law, bound, draws)
