"""Covariances and their roots, with noise or rounding in them."""

import torch
from torch import Tensor


def root(matrix: Tensor) -> Tensor:
    """Square, with rootᵀ root equal to the matrix's positive part."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0).sqrt()).T


def positive(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0)) @ vectors.T


def log_errors(root: Tensor) -> tuple[Tensor, Tensor]:
    """Of each column, if the rows are samples: the logarithm of its error, and its variance."""
    squares = root.square()
    return squares.sum(0).log() / 2, squares.var(0) / squares.mean(0) ** 2 / (4 * len(root))
