"""Take expensive work that every step repeats out of a trace, for torch to do before a launch.

A kernel would do it only once too, but the compiler would first have to read each operation.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, fx

from torchsens.backends.nodes import value_of
from torchsens.backends.trace import restride
from torchsens.model.compat.private_api import is_view

aten = torch.ops.aten

# Operations behind a result, in all and for each of its entries. Less than this compiles quickly,
# and stays in the scalar graph, which can fold its zeros.
_EXPENSIVE, _EXPENSIVE_PER_ENTRY = 1500, 16
_LEFT_FACTOR = {aten.mm.default: 0, aten.bmm.default: 0, aten.mv.default: 0, aten.addmm.default: 1}


class Precomputed(NamedTuple):
    work: Callable[..., list[Tensor]]  # from the inputs that it was given, to the results
    results: list[fx.Node]  # new inputs of the trace


def _operations(node: fx.Node) -> int:
    """Roughly how many scalar operations the node takes."""
    value = value_of(node)
    if value is None or is_view(value):
        return 0
    if node.target in _LEFT_FACTOR:
        return value.numel() * value_of(node.args[_LEFT_FACTOR[node.target]]).shape[-1]
    return value.numel()


def _expensive_nodes(graph: fx.Graph, given: list[fx.Node]) -> list[fx.Node]:
    """The expensive nodes that depend on some of the `given` inputs, and on no other input."""
    cost, dependent, expensive = dict.fromkeys(given, 0), set(given), []
    for node in graph.nodes:
        sources = node.all_input_nodes
        if node.op in ("placeholder", "output") or not all(source in cost for source in sources):
            continue
        cost[node] = _operations(node) + max((cost[source] for source in sources), default=0)
        if not dependent.isdisjoint(sources):
            dependent.add(node)
            value = value_of(node)
            # An input of a kernel is real, and has no strides to pin.
            fits = value is not None and value.is_floating_point() and node.target is not restride
            if fits and cost[node] > max(_EXPENSIVE, _EXPENSIVE_PER_ENTRY * value.numel()):
                expensive.append(node)
    return expensive


def precompute(
    module: fx.GraphModule, given: list[fx.Node], before: fx.Node | None
) -> Precomputed | None:
    """Cut the expensive work on the `given` inputs out of the trace, if there is any.

    Its results become inputs of the trace, placed `before` another one or else last.
    """
    graph = module.graph
    expensive = set(_expensive_nodes(graph, given))
    live = set(graph.find_nodes(op="output"))
    for node in reversed(graph.nodes):
        if node in live and node not in expensive:
            live.update(node.all_input_nodes)
    if not (taken := [node for node in graph.nodes if node in expensive & live]):
        return None

    needed = set(taken)
    for node in reversed(graph.nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    subgraph = fx.Graph()
    copies = {node: subgraph.placeholder(node.name) for node in given}
    for node in graph.nodes:
        if node in needed and node not in copies:
            copies[node] = subgraph.node_copy(node, copies.__getitem__)
    subgraph.output([copies[node] for node in taken])

    before, results = before or graph.find_nodes(op="placeholder")[-1].next, []
    for node in taken:
        with graph.inserting_before(before):
            results.append(graph.placeholder(f"ahead_{node.name}"))
        results[-1].meta = node.meta
        node.replace_all_uses_with(results[-1])
    graph.eliminate_dead_code()
    return Precomputed(fx.GraphModule(module, subgraph).forward, results)
