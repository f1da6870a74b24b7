"""Count a traced step's multiplications from its shapes alone, before any is written out."""

from torch import fx, ops

_FACTORS = {ops.aten.mm.default: 0, ops.aten.bmm.default: 0, ops.aten.addmm.default: 1}


def dense_products(graph: fx.Graph, constants: int) -> int:
    """Those of its matrix products and convolutions, where the first inputs are the `constants`.

    A factor that is known beforehand may be mostly zeros, which cost nothing, so it is left out.
    """
    inputs = graph.find_nodes(op="placeholder")
    unknown, varying, count = set(inputs), set(inputs[constants:]), 0
    for node in graph.nodes:
        for kind in (unknown, varying):
            if not kind.isdisjoint(node.all_input_nodes):
                kind.add(node)
        convolves = node.target is ops.aten.convolution.default and not node.args[6]
        if node in varying and (convolves or node.target in _FACTORS):
            left, right = node.args[_FACTORS.get(node.target, 0) :][:2]
            if left in unknown and right in unknown:
                terms = (
                    right.meta["val"].shape[1:].numel() if convolves else left.meta["val"].shape[-1]
                )
                count += terms * node.meta["val"].numel()
    return count
