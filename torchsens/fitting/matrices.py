"""Symmetric matrices that noise or rounding has given some negative eigenvalues."""

import torch
from torch import Tensor


def root(matrix: Tensor) -> Tensor:
    """Square, with rootᵀ root equal to the matrix's positive part."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0).sqrt()).T


def positive(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0)) @ vectors.T
