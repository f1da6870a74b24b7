"""Keep the paths innermost in memory. With a short state, torch's loops are otherwise too short.

Pointwise operations keep the layout that they are given, so only stacks, joins and rolls are
rewritten.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten


def is_narrow(size: int) -> bool:
    """Whether a state of this size is laid out with the paths innermost.

    A wider one is a field, whose transforms and convolutions are faster in torch's usual layout.
    """
    return size <= 48


def innermost(tensor: Tensor) -> Tensor:
    """The same values, with the first axis contiguous in memory."""
    return tensor.movedim(0, -1).contiguous().movedim(-1, 0)


def _stack(axis: int, parts: Sequence[Tensor], dim: int) -> Tensor:
    return _cat(axis, [part.unsqueeze(dim) for part in parts], dim)


def _cat(axis: int, parts: Sequence[Tensor], dim: int) -> Tensor:
    joined = torch.cat([part.movedim(axis, -1) for part in parts], dim - (dim > axis))
    return joined.movedim(-1, axis)


def _roll(axis: int, tensor: Tensor, dim: int, shift: int) -> Tensor:
    return tensor.movedim(axis, -1).roll(shift, dim - (dim > axis)).movedim(-1, axis)


_JOINS: dict[Any, Any] = {aten.stack.default: _stack, aten.cat.default: _cat}


def keep_innermost(graph: fx.Graph, paths: int) -> None:
    """Make stacks, joins and rolls keep the axis of the paths innermost.

    Any axis of length `paths` will do: the choice changes the speed and never the result.
    """
    for node in graph.nodes:
        shape, args = getattr(node.meta.get("val"), "shape", ()), node.args
        if paths not in shape or node.kwargs:
            continue
        axis, joins = shape.index(paths), _JOINS.get(node.target)
        if joins:
            function, dim, rest = joins, args[1] if args[1:] else 0, []
        elif node.target is aten.roll.default and len(args) == 3 and len(args[2]) == 1:
            function, dim, rest = _roll, args[2][0], args[1]
        else:
            continue
        if dim % len(shape) != axis:
            node.target, node.args = function, (axis, args[0], dim % len(shape), *rest)
