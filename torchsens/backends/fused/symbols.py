"""Tensors whose entries are nodes of a scalar graph, and the generic ways to compute with them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens.backends.fused.pointwise import Value
from torchsens.backends.fused.scalars import Kind, Scalars
from torchsens.errors import NotFusable


class Symbol(NamedTuple):
    nodes: Tensor  # int64 on the CPU, so that torch's own views and copies can rearrange them
    dtype: torch.dtype


def kind_of(dtype: torch.dtype) -> Kind:
    """The scalar type for a dtype. Integers are held in float64, which is exact for them."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise NotFusable(f"it computes in {dtype}")
    return {torch.float32: np.float32, torch.bool: np.bool_}.get(dtype, np.float64)


class Algebra:
    """Elementwise maps, reductions and products of symbols, which add their nodes to `graph`."""

    def __init__(self, graph: Scalars) -> None:
        self.graph = graph

    def _each(self, function: Callable[..., int], *arrays: Tensor) -> Tensor:
        arrays = torch.broadcast_tensors(*arrays)
        if arrays[0].numel() > 8 * self.graph.capacity:
            self.graph.reserve(arrays[0].numel())
        nodes = [function(*entry) for entry in zip(*(a.reshape(-1).tolist() for a in arrays))]
        return torch.tensor(nodes, dtype=torch.int64, device="cpu").reshape(arrays[0].shape)

    def lift(self, value: Any, dtype: torch.dtype) -> Symbol:
        """A symbol, tensor or number as a symbol of this type."""
        graph, kind = self.graph, kind_of(dtype)
        if not isinstance(value, Symbol):
            wide = None if isinstance(value, Tensor) else torch.float64
            known = torch.as_tensor(value, dtype=wide)
            return Symbol(self._each(lambda v: graph.literal(v, kind), known), dtype)
        if value.dtype.is_floating_point and not dtype.is_floating_point and dtype != torch.bool:
            value = self.map(lambda a: a.call("trunc"), [value], value.dtype)
        if kind_of(value.dtype) is kind:
            return Symbol(value.nodes, dtype)
        return Symbol(self._each(lambda node: graph.cast(node, kind), value.nodes), dtype)

    def map(
        self, function: Callable[..., Value], symbols: Sequence[Symbol], dtype: torch.dtype
    ) -> Symbol:
        def entry(*nodes: int) -> int:
            return function(*(Value(self.graph, node) for node in nodes)).node

        return Symbol(self._each(entry, *(symbol.nodes for symbol in symbols)), dtype)

    def reduce(
        self, function: Callable[..., Value], symbol: Symbol, dims: Any, empty: float = 0
    ) -> Symbol:
        """Fold over some axes (all, if none are named), which are dropped."""
        nodes = symbol.nodes
        dims = [dims] if isinstance(dims, int) else list(dims or range(nodes.ndim))
        if nodes.ndim == 0:
            return symbol
        rows = nodes.movedim(dims, list(range(len(dims)))).flatten(0, len(dims) - 1)
        if len(rows) == 0:
            return self.lift(torch.full(rows.shape[1:], empty), symbol.dtype)

        def fold(*values: Value) -> Value:
            return functools.reduce(function, values)

        return self.map(fold, [Symbol(row, symbol.dtype) for row in rows], symbol.dtype)

    def matmul(self, a: Symbol, b: Symbol) -> Symbol:
        """Of matrices, or batches of them."""
        left = [Symbol(column[..., None], a.dtype) for column in a.nodes.unbind(-1)]
        right = [Symbol(row[..., None, :], b.dtype) for row in b.nodes.unbind(-2)]
        if a.nodes.numel() * b.nodes.shape[-1] > 8 * self.graph.capacity:
            self.graph.reserve(self.graph.capacity)

        def dot(*values: Value) -> Value:
            # A long sum is split into independent chains, which the processor can overlap.
            products = [x * y for x, y in zip(values, values[len(left) :])]
            chains = min(4, 1 + len(products) // 8)
            sums = (functools.reduce(Value.__add__, products[n::chains]) for n in range(chains))
            return functools.reduce(Value.__add__, sums)

        return self.map(dot, left + right, a.dtype)
