"""The noise matrix G at a batch of states: products with it and with its pseudo-inverse."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsens.model.state.linear_part import Basis


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if matrix.shape[0] == 1:
        return vectors @ matrix[0].T
    return (matrix * vectors[:, None]).sum(-1)


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    """Greville's recursion, a column at a time. It is plain arithmetic, so it can be fused."""
    tiny = torch.finfo(matrix.dtype).tiny
    negligible = torch.finfo(matrix.dtype).eps * matrix.square().sum((1, 2))[:, None]
    first = matrix[..., 0]
    squared_norm = first.square().sum(-1, keepdim=True)
    inverse = torch.where(squared_norm > negligible, first / squared_norm.clamp(min=tiny), 0)[
        :, None
    ]
    for column in range(1, matrix.shape[-1]):
        weights = (inverse * matrix[:, None, :, column]).sum(-1)
        residual = matrix[..., column] - (matrix[..., :column] * weights[:, None]).sum(-1)
        squared_norm = residual.square().sum(-1, keepdim=True)
        spanned = (inverse * weights[..., None]).sum(1) / (1 + weights.square().sum(-1, True))
        row = torch.where(
            squared_norm > negligible, residual / squared_norm.clamp(min=tiny), spanned
        )[:, None]
        inverse = torch.cat([inverse - weights[..., None] * row, row], 1)
    return inverse


@dataclass(frozen=True)
class Diffusion:
    g: Tensor  # (paths or 1, d) on the diagonal, or (paths or 1, d, m)
    inverse: Tensor | None = None  # (m, d), worked out ahead for a constant matrix
    blocks: int = 1  # if G is block diagonal, the number of blocks that `g` stacks

    def _by_block(self, g: Tensor, vectors: Tensor, matrix: Callable[[Tensor], Tensor]) -> Tensor:
        if self.blocks == 1:
            return _apply(matrix(g), vectors)
        g = g.expand(len(vectors), -1, -1).reshape(len(vectors) * self.blocks, -1, g.shape[2])
        return _apply(matrix(g), vectors.reshape(len(g), -1)).reshape(len(vectors), -1)

    def times(self, increment: Tensor) -> Tensor:
        """G ΔW."""
        if self.g.ndim == 2:
            return self.g * increment
        return self._by_block(self.g, increment, lambda g: g)

    def solve(self, displacement: Tensor) -> Tensor:
        """G⁺ p, the Brownian increment that comes closest to making this displacement."""
        g = self.g.detach()
        if g.ndim == 2:
            return torch.where(g != 0, 1 / g, 0) * displacement
        if self.inverse is None:
            return self._by_block(g, displacement, _pseudo_inverse)
        return _apply(self.inverse[None], displacement)

    def scaled(self, factor: Tensor) -> "Diffusion":
        inverse = None if self.inverse is None else self.inverse / factor
        return replace(self, g=factor * self.g, inverse=inverse)

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.g) if self.g.ndim == 2 else self.g


@dataclass(frozen=True, kw_only=True)
class BasisDiffusion(Diffusion):
    """Noise that is the same for all paths, with `g` and `inverse` as operators in a `basis`."""

    basis: Basis

    def times(self, increment: Tensor) -> Tensor:
        return self.basis.apply(self.g, increment)

    def solve(self, displacement: Tensor) -> Tensor:
        assert self.inverse is not None
        return self.basis.apply(self.inverse, displacement)
