"""What the rewrites of a traced graph share: reading a node's value, and adding a node."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten


def value_of(node: Any) -> Any:
    """A tensor with the shape and dtype of its result, or None if that is not one tensor."""
    value = node.meta.get("val") if isinstance(node, fx.Node) else None
    return value if isinstance(value, Tensor) else None


def fixed_nodes(graph: fx.Graph, constants: int) -> set[fx.Node]:
    """The nodes that depend on the first `constants` inputs alone, and so run before the loop."""
    fixed = set(graph.find_nodes(op="placeholder")[:constants])
    for node in graph.nodes:
        if node.op != "placeholder" and fixed.issuperset(node.all_input_nodes):
            fixed.add(node)
    return fixed


def call(
    target: Any, args: tuple[Any, ...], shape: Sequence[int], dtype: torch.dtype, **kwargs: Any
) -> fx.Node:
    """A new node, at the point of insertion of its arguments' graph."""
    graph = next(arg for arg in args if isinstance(arg, fx.Node)).graph
    node = graph.call_function(target, args, kwargs)
    node.meta["val"] = torch.empty(tuple(shape), dtype=dtype, device="meta")
    return node


def reshaped(node: fx.Node, shape: Sequence[int]) -> fx.Node:
    """`node` in this shape, by at most one reshape of its source."""
    while node.target is aten.reshape.default and value_of(node.args[0]) is not None:
        node = node.all_input_nodes[0]
    if tuple(value_of(node).shape) == tuple(shape):
        return node
    return call(aten.reshape.default, (node, list(shape)), shape, value_of(node).dtype)
