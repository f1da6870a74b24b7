"""Reading and writing tables at indices that depend on the time or the state."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsens.backends.fused.pointwise import Value, where
from torchsens.backends.fused.symbols import Algebra, Symbol
from torchsens.errors import NotFusable


def _rows(algebra: Algebra, shape: torch.Size, indices: Any) -> tuple[Symbol, list[int], int]:
    """A flat index over the indexed axes, those axes, and where the index's axes go in the result.

    The flat index is −1 where any index is out of range.
    """
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    if any(indices[axis].dtype == torch.bool for axis in axes):
        raise NotFusable("it picks entries by a mask that depends on the state")

    def flat(*places: Value) -> Value:
        total, inside = places[0].like(0), None
        for place, axis in zip(places, axes):
            place = where(place < 0, place + shape[axis], place)
            fits = (place > -1).call("and_", place < shape[axis])
            total = total * shape[axis] + place
            inside = inside.call("and_", fits) if inside else fits
        assert inside
        return where(inside, total, total.like(-1))

    lifted = [algebra.lift(indices[axis], torch.int64) for axis in axes]
    adjacent = axes[-1] - axes[0] < len(axes)
    return algebra.map(flat, lifted, torch.int64), axes, axes[0] if adjacent else 0


def _as_table(nodes: Tensor, axes: list[int]) -> Tensor:
    return nodes.movedim(axes, list(range(len(axes)))).flatten(0, len(axes) - 1)


def read(algebra: Algebra, out: Tensor, a: Any, indices: Any) -> Symbol:
    """`a[indices]`. An index out of range gives NaN, so the path fails where torch would raise."""
    graph, nodes = algebra.graph, algebra.lift(a, out.dtype).nodes
    rows, axes, front = _rows(algebra, nodes.shape, indices)
    table = _as_table(nodes, axes)
    columns = table.reshape(len(table), -1).T.tolist()

    def entry(column: list[int], row: int) -> int:
        value = Value(graph, graph.lookup(column, row))
        if graph.known(value.node) == 0:
            return value.node
        return where(Value(graph, row) < 0, value.like(math.nan), value).node

    found = [[entry(column, row) for column in columns] for row in rows.nodes.flatten().tolist()]
    result = torch.tensor(found, device="cpu").reshape(*rows.nodes.shape, *table.shape[1:])
    index_axes = list(range(rows.nodes.ndim))
    return Symbol(result.movedim(index_axes, [front + axis for axis in index_axes]), out.dtype)


def accumulate(algebra: Algebra, out: Tensor, a: Any, indices: Any, values: Any) -> Symbol:
    """The transpose of `read`: add each of the values at its index."""
    nodes = algebra.lift(a, out.dtype).nodes
    rows, axes, front = _rows(algebra, nodes.shape, indices)
    table, index_axes = Symbol(_as_table(nodes, axes), out.dtype), list(range(rows.nodes.ndim))
    rest = table.nodes.shape[1:]
    shape = *rest[:front], *rows.nodes.shape, *rest[front:]
    added = algebra.lift(values, out.dtype).nodes.expand(shape)
    added = added.movedim([front + axis for axis in index_axes], index_axes).reshape(-1, *rest)
    places = torch.arange(len(table.nodes), device="cpu").reshape(-1, *[1] * len(rest))
    for row, new in zip(rows.nodes.flatten(), added):
        indices = Symbol(row, torch.int64), algebra.lift(places, torch.int64)
        inputs = [*indices, Symbol(new, out.dtype), table]
        table = algebra.map(
            lambda i, p, new, old: where(i.call("eq", p), old + new, old), inputs, out.dtype
        )
    result = table.nodes.unflatten(0, [nodes.shape[axis] for axis in axes])
    return Symbol(result.movedim(list(range(len(axes))), axes), out.dtype)


def search(algebra: Algebra, out: Tensor, edges: Any, values: Any, **options: Any) -> Symbol:
    """`searchsorted`: how many of the increasing `edges` lie before each value."""
    graph, common = algebra.graph, torch.promote_types(edges.dtype, values.dtype)
    nodes = algebra.lift(edges, common).nodes
    if nodes.ndim > 1 or options.get("sorter") is not None:
        raise NotFusable("it searches several sequences at once")
    table, zero = nodes.tolist(), Value(graph, int(algebra.lift(0, torch.int64).nodes))
    test = "le" if options.get("right") or options.get("side") == "right" else "lt"

    def count(value: Value) -> Value:
        total = zero
        if not graph.stride_of(table):
            for edge in table:
                total = where(Value(graph, edge).call(test, value), total + 1, total)
            return total
        for bit in reversed(range(len(table).bit_length())):  # a binary search
            more = total + 2**bit
            before = Value(graph, graph.lookup(table, (more - 1).node)).call(test, value)
            total = where(before.call("and_", more < len(table) + 1), more, total)
        return total

    return algebra.map(count, [algebra.lift(values, common)], out.dtype)
