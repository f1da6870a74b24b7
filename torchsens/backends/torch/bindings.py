"""Call a stage's operations in torch's fastest way: by its plain functions, and in place."""

from typing import Any

import torch
from torch import fx

from torchsens.backends.nodes import value_of
from torchsens.backends.torch.strides import is_narrow
from torchsens.model.compat.private_api import FFT_FUNCTIONS

aten = torch.ops.aten

# An ATen overload boxes its arguments, which takes as long as a small operation does.
_ARITHMETIC: dict[Any, Any] = {
    aten.add.Tensor: torch.add,
    aten.sub.Tensor: torch.sub,
    aten.mul.Tensor: torch.mul,
    aten.mul.Scalar: torch.mul,
    aten.div.Tensor: torch.div,
    aten.neg.default: torch.neg,
    torch.add: torch.add,
    torch.addcmul: torch.addcmul,
}
_FRESH: dict[Any, Any] = _ARITHMETIC | {  # whose results share no memory with their arguments
    aten.pow.Tensor_Scalar: torch.pow,
    aten.mm.default: torch.mm,
    aten.roll.default: torch.roll,
    aten.mean.dim: torch.mean,
    **FFT_FUNCTIONS,
}
_FUNCTIONS: dict[Any, Any] = _FRESH | {
    aten.reshape.default: torch.reshape,
    aten.select.int: torch.select,
    aten.view_as_real.default: torch.view_as_real,
}


def _last_reads(graph: fx.Graph) -> dict[fx.Node, list[fx.Node]]:
    """For each node, the arguments whose memory nothing reads after it."""
    places = {node: place for place, node in enumerate(graph.nodes)}
    last_reads: dict[fx.Node, list[fx.Node]] = {}
    for node in graph.nodes:
        if (
            node.target in _FRESH
            and node.users
            and all(user.target in _FRESH for user in node.users)
        ):
            last_reads.setdefault(max(node.users, key=places.__getitem__), []).append(node)
    return last_reads


def bind(graph: fx.Graph) -> None:
    """Replace ATen overloads by torch's functions, in place where the first argument is free."""
    last_reads = _last_reads(graph)
    for node in graph.nodes:
        if node.target not in _FUNCTIONS or not isinstance(node.args[0], fx.Node):
            continue
        function, result = _FUNCTIONS[node.target], value_of(node)
        reusable = [
            arg
            for arg in last_reads.get(node, [])
            if node.target in _ARITHMETIC and result is not None and value_of(arg) is not None
            if (value_of(arg).shape, value_of(arg).dtype) == (result.shape, result.dtype)
        ]
        # A result takes its layout from the first argument, which matters to a narrow state.
        commutes = function in (torch.add, torch.mul) and not node.kwargs
        if (
            reusable
            and commutes
            and node.args[0] not in reusable
            and not is_narrow(result.shape[1:].numel())
        ):
            node.args = node.args[::-1]
        if node.args[0] in reusable:
            node.op, node.target = "call_method", function.__name__ + "_"
        else:
            node.target = function
