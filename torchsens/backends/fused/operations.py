"""ATen's reductions, products and indexing, on symbols.

Each function takes the algebra, an example of the result, and then the operation's own arguments.
The caller reshapes what it returns, so they all ignore `keepdim`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.backends.fused import convolutions, tables
from torchsens.backends.fused.pointwise import ARITHMETIC, LOGIC, Value, maximum, minimum, where
from torchsens.backends.fused.symbols import Algebra, Symbol
from torchsens.errors import NotFusable


def _reduction(function: Callable[..., Value], empty: float = 0) -> Callable[..., Symbol]:
    def lower(algebra: Algebra, out: Tensor, a: Any, dim: Any = None, *_: Any, **__: Any) -> Symbol:
        return algebra.reduce(function, algebra.lift(a, out.dtype), dim, empty)

    return lower


_sum = _reduction(Value.__add__)


def _mean(algebra: Algebra, out: Tensor, a: Symbol, dim: Any = None, *_: Any, **__: Any) -> Symbol:
    count = a.nodes.numel() // out.numel()
    return algebra.map(lambda total: total / count, [_sum(algebra, out, a, dim)], out.dtype)


def _var(
    algebra: Algebra, out: Tensor, a: Symbol, dim: Any = None, correction: Any = None, **_: Any
) -> Symbol:
    shape, dims = a.nodes.shape, [d % a.nodes.ndim for d in dim or range(a.nodes.ndim)]
    mean = _mean(algebra, out, a, dims).nodes
    mean = mean.reshape([1 if axis in dims else size for axis, size in enumerate(shape)])
    degrees = shape.numel() // out.numel() - (1 if correction is None else correction)
    squares = algebra.map(lambda x, m: (x - m) * (x - m), [a, Symbol(mean, a.dtype)], a.dtype)
    return algebra.map(lambda s: s / degrees, [_sum(algebra, out, squares, dims)], out.dtype)


def _norm(
    algebra: Algebra, out: Tensor, a: Symbol, order: float = 2, dim: Any = None, *_: Any, **__: Any
) -> Symbol:
    def power(symbol: Symbol, exponent: float) -> Symbol:
        return algebra.map(lambda x: ARITHMETIC["pow"](x, x.like(exponent)), [symbol], out.dtype)

    if order == 0:
        raise NotFusable("it takes a norm of order 0")
    a = algebra.lift(a, out.dtype)
    sizes = a if order == 2 else algebra.map(ARITHMETIC["abs"], [a], out.dtype)
    if math.isinf(order):
        return algebra.reduce(maximum if order > 0 else minimum, sizes, dim)
    return power(_sum(algebra, out, power(sizes, order), dim), 1 / order)


def _extreme(pick: Callable[..., Value], *, index_only: bool = False) -> Callable[..., Any]:
    """The lowering of max or min, with its index if asked for, or of argmax or argmin."""

    def lower(algebra: Algebra, out: Any, a: Symbol, dim: int | None = None, *_: Any) -> Any:
        if dim is None:
            a, dim = Symbol(a.nodes.reshape(-1), a.dtype), 0
        best = algebra.reduce(pick, a, dim)
        if isinstance(out, Tensor) and not index_only:
            return best
        index = algebra.lift(0, torch.int64)
        for place, row in reversed(list(enumerate(a.nodes.unbind(dim)))):
            inputs = [Symbol(row, a.dtype), best, algebra.lift(place, torch.int64), index]
            index = algebra.map(
                lambda x, b, i, j: where(x.call("eq", b), i, j), inputs, torch.int64
            )
        return index if index_only else (best, index)

    return lower


def _cumulative(function: Callable[..., Value]) -> Callable[..., Symbol]:
    def lower(algebra: Algebra, out: Tensor, a: Symbol, dim: int, **_: Any) -> Symbol:
        rows = [Symbol(row, out.dtype) for row in algebra.lift(a, out.dtype).nodes.unbind(dim)]
        for place in range(1, len(rows)):
            rows[place] = algebra.map(function, rows[place - 1 : place + 1], out.dtype)
        return Symbol(torch.stack([row.nodes for row in rows], dim), out.dtype)

    return lower


def _product(algebra: Algebra, out: Tensor, a: Any, b: Any) -> Symbol:
    left, right = (algebra.lift(factor, out.dtype).nodes for factor in (a, b))
    left, right = torch.atleast_2d(left), right[:, None] if right.ndim == 1 else right
    return algebra.matmul(Symbol(left, out.dtype), Symbol(right, out.dtype))


def _added_product(
    algebra: Algebra, out: Tensor, base: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1
) -> Symbol:
    product = Symbol(_product(algebra, out, a, b).nodes.reshape(out.shape), out.dtype)
    inputs = [algebra.lift(base, out.dtype), product]
    return algebra.map(lambda c, p: c * beta + p * alpha, inputs, out.dtype)


def _where(algebra: Algebra, out: Tensor, test: Any, a: Any, b: Any) -> Symbol:
    inputs = [algebra.lift(test, torch.bool), *(algebra.lift(v, out.dtype) for v in (a, b))]
    return algebra.map(where, inputs, out.dtype)


def _choose(index: Value, place: Value, a: Value, b: Value) -> Value:
    return where(index.call("eq", place), a, b)


def _gather(algebra: Algebra, out: Tensor, a: Any, dim: int, index: Any, *_: Any) -> Symbol:
    nodes = algebra.lift(a, out.dtype).nodes.movedim(dim, -1)
    index = algebra.lift(index, torch.int64).nodes.movedim(dim, -1)
    lines = (
        tables.read(algebra, out, Symbol(nodes[at], out.dtype), [Symbol(index[at], torch.int64)])
        for at in np.ndindex(*index.shape[:-1])
    )
    gathered = torch.stack([line.nodes for line in lines]).reshape(index.shape)
    return Symbol(gathered.movedim(-1, dim), out.dtype)


def _scatter(add: bool) -> Callable[..., Symbol]:
    def lower(algebra: Algebra, out: Tensor, a: Any, dim: int, index: Any, source: Any) -> Symbol:
        result, index = algebra.lift(a, out.dtype), algebra.lift(index, torch.int64)
        values = algebra.lift(source, out.dtype).nodes.expand(index.nodes.shape)
        places = torch.arange(out.shape[dim]).reshape(-1, *[1] * (out.ndim - 1 - dim % out.ndim))
        for targets, row in zip(index.nodes.split(1, dim), values.split(1, dim)):
            inputs = [Symbol(targets, torch.int64), algebra.lift(places, torch.int64)]
            result = algebra.map(
                lambda i, p, new, old: _choose(i, p, old + new if add else new, old),
                [*inputs, Symbol(row, out.dtype), result],
                out.dtype,
            )
        return result

    return lower


def _index_put(
    algebra: Algebra, out: Tensor, a: Any, indices: Any, values: Any, accumulate: bool = False
) -> Symbol:
    result, new = algebra.lift(a, out.dtype), algebra.lift(values, out.dtype)
    if any(isinstance(index, Symbol) for index in indices):
        mask = indices[0]
        if accumulate:
            return tables.accumulate(algebra, out, a, indices, values)
        if len(indices) > 1 or mask.dtype != torch.bool or new.nodes.numel() > 1:
            raise NotFusable("it assigns at indices that depend on the state")
        nodes = mask.nodes.reshape(*mask.nodes.shape, *[1] * (out.ndim - mask.nodes.ndim))
        return _where(algebra, out, Symbol(nodes, torch.bool), new, result)
    places = torch.arange(out.numel(), device="cpu").reshape(out.shape)
    places = torch.ops.aten.index(places, [None if i is None else i.cpu() for i in indices])
    nodes = result.nodes.reshape(-1).tolist()
    for place, node in zip(
        *(t.reshape(-1).tolist() for t in torch.broadcast_tensors(places, new.nodes))
    ):
        nodes[place] = algebra.graph.add(nodes[place], node) if accumulate else node
    return Symbol(torch.tensor(nodes, device="cpu"), out.dtype)


def _fill(algebra: Algebra, out: Tensor, _: Any, value: Any, *__: Any) -> Symbol:
    return Symbol(algebra.lift(value, out.dtype).nodes.expand(out.shape), out.dtype)


def _pad(algebra: Algebra, out: Tensor, a: Symbol, widths: list[int], value: float = 0) -> Symbol:
    filler = int(algebra.lift(value, out.dtype).nodes)
    return Symbol(torch.constant_pad_nd(a.nodes, widths, filler), out.dtype)


def _unpad(pad: Callable[..., Tensor]) -> Callable[..., Symbol]:
    """The transpose of a padding that repeats entries."""

    def lower(algebra: Algebra, out: Tensor, slope: Any, _: Any, widths: list[int]) -> Symbol:
        places = torch.arange(out.numel(), dtype=torch.float64, device="cpu").reshape(out.shape)
        flat = torch.zeros(out.numel(), dtype=out.dtype, device="cpu")
        return _index_put(algebra, flat, flat, [pad(places, widths).long()], slope, True)

    return lower


def _convert(algebra: Algebra, out: Tensor, a: Symbol, *_: Any, **__: Any) -> Symbol:
    return algebra.lift(a, out.dtype)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "prod": _reduction(Value.__mul__, 1),
    "amax": _reduction(maximum),
    "amin": _reduction(minimum),
    "any": _reduction(LOGIC["logical_or"]),
    "all": _reduction(LOGIC["logical_and"], 1),
    "mean": _mean,
    "var": _var,
    "linalg_vector_norm": _norm,
    "max": _extreme(maximum),
    "min": _extreme(minimum),
    "argmax": _extreme(maximum, index_only=True),
    "argmin": _extreme(minimum, index_only=True),
    "cumsum": _cumulative(Value.__add__),
    "cumprod": _cumulative(Value.__mul__),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _added_product),
    "convolution": convolutions.convolve,
    "convolution_backward": convolutions.convolve_back,
    "where": _where,
    "masked_fill": lambda algebra, out, a, mask, value: _where(algebra, out, mask, value, a),
    "gather": _gather,
    "searchsorted": tables.search,
    "bucketize": lambda algebra, out, values, edges, **options: tables.search(
        algebra, out, edges, values, **options
    ),
    "scatter": _scatter(add=False),
    "scatter_add": _scatter(add=True),
    **dict.fromkeys(("index_put", "_unsafe_index_put", "_index_put_impl"), _index_put),
    **dict.fromkeys(("copy", "fill"), _fill),
    "constant_pad_nd": _pad,
    "replication_pad1d_backward": _unpad(torch.ops.aten.replication_pad1d),
    **dict.fromkeys(("_to_copy", "convert_element_type", "clone", "_conj"), _convert),
}
