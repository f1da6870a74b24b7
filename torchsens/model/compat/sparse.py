"""Products with constant sparse matrices. Torch's versions have no `vmap` or forward mode."""

from typing import Any

import torch
from torch import Tensor

from torchsens.model.compat.private_api import outside_modes, outside_transforms

_PRODUCTS = {"mm", "_sparse_mm", "spmm", "dsmm", "mv", "matmul", "__matmul__"}


def entries_of(tensor: Tensor) -> list[Tensor]:
    """A dense tensor itself; of a sparse one, the indices and the values."""
    if tensor.layout == torch.strided:
        return [tensor]
    with outside_transforms(), outside_modes():
        listed = tensor.to_sparse_coo().coalesce()
        return [listed.indices(), listed.values()]


def is_sparse_product(name: str, args: Any) -> bool:
    if name not in _PRODUCTS or len(args) != 2 or not all(isinstance(arg, Tensor) for arg in args):
        return False
    sparse = [arg for arg in args if arg.layout != torch.strided]
    return len(sparse) == 1 and sparse[0].ndim == 2


def sparse_product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, where one of them is a sparse matrix, as a gather and a scatter-add."""
    left = a.layout != torch.strided
    matrix, dense = (a, b) if left else (b, a)
    indices, values = entries_of(matrix)
    summed, kept = indices.flip(0) if left else indices
    axis = -2 if left and dense.ndim > 1 else -1
    terms = dense.movedim(axis, -1)[..., summed]
    terms = terms * (values if values.is_complex() else values.to(terms.dtype))
    result = terms.new_zeros(*terms.shape[:-1], matrix.shape[not left])
    return result.index_add(-1, kept, terms).movedim(-1, axis)
