"""Count a traced step's multiplications from its shapes alone, before any is written out."""

from typing import Any

from torch import fx, ops

aten = ops.aten

_FIRST_FACTOR = {aten.mm.default: 0, aten.bmm.default: 0, aten.addmm.default: 1}
_VIEWS = {aten.t.default, aten.permute.default, aten.reshape.default, aten.expand.default}


def dense_products(graph: fx.Graph, constants: int) -> int:
    """The scalar multiplications by weights, which are among the first `constants` inputs.

    A matrix that the step builds may be mostly zeros, which cost nothing, so it is left out.
    """
    inputs = graph.find_nodes(op="placeholder")
    weights, varying, count = set(inputs[:constants]), set(inputs[constants:]), 0
    node: Any
    for node in graph.nodes:
        if node.target in _VIEWS and node.args[0] in weights:
            weights.add(node)
        if not varying.isdisjoint(node.all_input_nodes):
            varying.add(node)
        convolves = node.target is aten.convolution.default and not node.args[6]
        if convolves or node.target in _FIRST_FACTOR:
            left, right = node.args[_FIRST_FACTOR.get(node.target, 0) :][:2]
            if left in varying and right in weights:
                shape = right.meta["val"].shape
                count += (shape[1:].numel() if convolves else shape[-2]) * node.meta["val"].numel()
    return count
