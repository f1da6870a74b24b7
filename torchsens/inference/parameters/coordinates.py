"""All the unknowns in unbounded coordinates u, with their scales and their prior."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.inference.parameters.priors import Prior
from torchsens.inference.parameters.unknowns import Unknown
from torchsens.inference.search.design import Design
from torchsens.model import USER_ERRORS, Problem
from torchsens.model.entry_sizes import size_of

_FIRST_WIDTH = 0.15  # of an entry's size
_MAX_WIDENING = 1e5  # times the first width; with no prior and no effect by then, an entry is free
_KNEE_RATIO = 200  # a logarithm turns linear below the start over this
# A step may divide a rate by exp(a few widths), and a rate near zero is very slow to simulate.
_WIDEST_LOGARITHM = 0.6
_CLEARANCE = 1.6  # widths of a design, between its centre and a variance of zero
_SCATTER_FACTOR = 5.0  # the factor on the start, within which other minima are looked for
_LEAST_CURVATURE = 0.3  # of a normal prior as wide, which stands in for a heavy tail's


class Block(NamedTuple):
    """The coordinates of one unknown."""

    unknown: Unknown
    start: Tensor
    values: Callable[[Tensor], Tensor]  # from the coordinates to the unknown's values
    prior: Prior | None = None
    is_variance: bool = False
    is_logarithm: Tensor | None = None  # for each entry


def read_priors(prior: Any, names: list[str]) -> Mapping[str, Any]:
    prior = {} if prior is None else prior
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must be a dict of torch.distributions by name, got {prior!r}")
    if unknown := [name for name in prior if name not in names]:
        raise ValueError(f"unknown name {unknown[0]!r} in prior; fitted: {', '.join(names)}")
    return prior


def blocks_of(problem: Problem, unknowns: list[Unknown], priors: Mapping[str, Any]) -> list[Block]:
    """The coordinates of each unknown: by its prior, by its variance, or as it is."""
    blocks = []
    for unknown in unknowns:
        start = unknown.start.flatten()
        if (law := priors.get(unknown.name)) is not None:
            blocks.append(with_prior(unknown, law))
        elif _is_noise_level(problem, unknown):
            blocks.append(by_its_variance(unknown))
        else:
            blocks.append(Block(unknown, start, torch.clone))
    return blocks


def with_prior(unknown: Unknown, law: Any) -> Block:
    prior = Prior(unknown.name, unknown.start, law)
    return Block(unknown, prior.start, prior.values, prior)


def by_its_variance(level: Unknown) -> Block:
    """Take a noise level by its square, by which the summaries have a slope at zero."""
    return Block(level, level.start.flatten() ** 2, lambda u: u.clamp(min=0).sqrt(), None, True)


def in_logarithms(block: Block, chosen: Tensor) -> Block:
    """Take the `chosen` entries of a plain block by asinh.

    That is a logarithm which turns linear near zero, so an entry may still change its sign.
    """
    start = block.start
    knee = torch.where(chosen, start.abs() / _KNEE_RATIO, 1)

    def values(u: Tensor) -> Tensor:
        return torch.where(chosen, knee * (u * chosen).clamp(-700, 700).sinh(), u)

    return Block(
        block.unknown, (start / knee).asinh().where(chosen, start), values, None, False, chosen
    )


def _is_noise_level(problem: Problem, unknown: Unknown) -> bool:
    """Whether only a diagonal noise reads the unknown, and its sign means nothing."""
    place, x, theta = unknown.place, problem.found.trial, list(problem.theta)
    readers = [part for part in problem.found.parts if place in part.recording.reads]
    if place is None or readers != [problem.g] or (unknown.start < 0).any():
        return False
    theta[place] = -theta[place]
    try:
        original, negated = (
            problem.g(tuple(parameters), problem.zero, x) for parameters in (problem.theta, theta)
        )
    except USER_ERRORS:
        return False
    is_diagonal = original.ndim == 2 or original.shape[-1] == theta[place].numel() == 1
    return is_diagonal and bool(original.any()) and torch.equal(original.abs(), negated.abs())


class Coordinates:
    """The blocks of all the unknowns. Vectors are flat, in float64 on the host."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.start = blocks, torch.cat([block.start for block in blocks])
        self.labels = [label for block in blocks for label in block.unknown.labels]
        self._sizes = [len(block.start) for block in blocks]
        columns = zip(*map(_scales, blocks))
        self.size, self.middle, self.spread = (torch.cat(column) for column in columns)
        self.has_prior = self.spread.isfinite()
        self.first_width = (_FIRST_WIDTH * self.size).minimum(self.spread / 2)
        kinds = torch.tensor([block.is_variance for block in blocks])
        self.is_variance = kinds.repeat_interleave(torch.tensor(self._sizes))
        self.least = torch.zeros_like(self.start).masked_fill(~self.is_variance, -math.inf)
        self.is_logarithm = torch.cat(list(map(_logarithm_mask, blocks)))

    @property
    def is_unbounded(self) -> Tensor:
        """(entries,): whether each has no prior, and is not taken by its variance."""
        kinds = torch.tensor([not (block.prior or block.is_variance) for block in self.blocks])
        counts = torch.tensor([block.unknown.start.numel() for block in self.blocks])
        return kinds.repeat_interleave(counts)

    def widest(self, centre: Tensor) -> Tensor:
        """The largest width that a design at this `centre` may have, in each coordinate."""
        widths = torch.where(self.has_prior, math.inf, _MAX_WIDENING * self.first_width)
        widths = widths.maximum(centre.abs())  # it may have come far from a start of zero
        widths = widths.masked_fill(self.is_logarithm, _WIDEST_LOGARITHM)
        return torch.where(self.is_variance, centre.maximum(self.size) / _CLEARANCE, widths)

    def inside(self, design: Design, z: Tensor, axes: Tensor) -> Tensor:
        """The point of `design` nearest z, about which these `axes` avoid negative variances."""
        clearance = (_CLEARANCE * axes.norm(dim=1)).minimum(self.size)
        return design.lifted(z, self.least + clearance, axes)

    def _split(self, u: Tensor) -> list[tuple[Block, Tensor]]:
        return list(zip(self.blocks, u.split(self._sizes, -1)))

    def values(self, u: Tensor) -> Tensor:
        """(..., entries): the unknowns themselves."""
        return torch.cat([block.values(part) for block, part in self._split(u)], -1)

    def named(self, numbers: Tensor) -> dict[str, Tensor]:
        """Split (..., entries) by unknown, each in its own shape."""
        unknowns = [block.unknown for block in self.blocks]
        parts = numbers.split([unknown.start.numel() for unknown in unknowns], -1)
        return {
            unknown.name: part.reshape((*part.shape[:-1], *unknown.start.shape)).clone()
            for unknown, part in zip(unknowns, parts)
        }

    def slopes(self, u: Tensor, errors: Tensor) -> Tensor:
        """(entries, coordinates): the Jacobian of the values.

        A root's slope is infinite at zero, so for a variance it is a secant over ± one error.
        """
        low, high = (u - errors).clamp(min=0), u.clamp(min=0) + errors
        u = torch.where(self.is_variance, (low.sqrt() + high.sqrt()) ** 2 / 4, u)
        return torch.autograd.functional.jacobian(self.values, u)

    def penalty(self, u: Tensor) -> Tensor:
        """(n,): −log of the prior's density, at (n, coordinates)."""
        terms = (block.prior.penalty(part) for block, part in self._split(u) if block.prior)
        return sum(terms, u.new_zeros(len(u)))

    def pull(self, design: Design, z: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty's gradient and Hessian by the z of this design.

        Both are averaged over the points ±z, which rounds off a kink such as Laplace's.
        """
        centre, axes, size = design.centre, design.axes, len(design.centre)
        if not self.has_prior.any():
            return centre.new_zeros(size), centre.new_zeros(size, size)
        with torch.enable_grad():
            shifts = (torch.cat([z, -z]) @ axes.T).requires_grad_()
            total = self.penalty(design.shifted(shifts)).sum() + 0 * shifts.sum()
            gradients = torch.autograd.grad(total, shifts)[0].nan_to_num(0, 0, 0)
        above, below = gradients.chunk(2)
        hessian = torch.linalg.solve(z.T @ z, z.T @ (above - below) / 2)  # by z, and then by u
        diagonal = torch.linalg.solve(axes.T, hessian).diagonal()
        least = _LEAST_CURVATURE / (self.spread**2 + (centre - self.middle) ** 2)
        shortfall = (least - diagonal).clamp(min=0) * self.has_prior
        hessian = hessian @ axes + axes.T * shortfall @ axes
        curvatures, directions = torch.linalg.eigh((hessian + hessian.T) / 2)
        return gradients.mean(0) @ axes, directions * curvatures.clamp(min=0) @ directions.T

    def scattered(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, coordinates): draws of the prior, or with none, random multiples of the start."""
        parts = []
        for block, size in self._split(self.size):
            uniforms = torch.rand(count, len(size), generator=generator, device="cpu").double()
            if block.prior:
                rows = (uniforms[:, 0] * len(block.prior.draws)).long()
                parts.append(block.prior.draws[rows])
            else:
                factors = _SCATTER_FACTOR ** ((2 * uniforms - 1) * (1 + block.is_variance))
                has_scale = block.start.abs() > size / 20
                part = (block.start * factors).where(has_scale, size * factors.log())
                parts.append(torch.where(_logarithm_mask(block), block.start + factors.log(), part))
        return torch.cat(parts, 1)


def _logarithm_mask(block: Block) -> Tensor:
    return (
        torch.zeros_like(block.start).bool() if block.is_logarithm is None else block.is_logarithm
    )


def _scales(block: Block) -> tuple[Tensor, Tensor, Tensor]:
    """A large change of each coordinate, and the middle and the spread of its prior."""
    start = block.start
    sizes = start.abs() if block.is_logarithm is None else block.unknown.start.flatten().abs()
    size = size_of(sizes.maximum(sizes.square().mean().sqrt() / 2))
    if not block.prior:
        size = size.masked_fill(_logarithm_mask(block), 1.5)
        return size, start, torch.full_like(start, math.inf)
    low, middle, high = block.prior.draws.quantile(start.new_tensor([0.16, 0.5, 0.84]), 0)
    spread = (high - low) / 2
    size = torch.where(block.prior.bounded, 1.5, size.maximum(spread.minimum(30 * size)))
    return size, middle, spread
