"""Cut a traced graph into stages, so that each operation runs as rarely as its inputs change."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import fx

from torchsens.backends.torch.bindings import bind

Stage = Callable[..., tuple[list[Any], list[Any]]]


def _numbered(items: Sequence[Any], counts: Sequence[int]) -> list[tuple[Any, int]]:
    """Each item with the number of its group, where group n has the next `counts[n]` items."""
    return list(zip(items, (number for number, count in enumerate(counts) for _ in range(count))))


def cut(module: fx.GraphModule, takes: Sequence[int], gives: Sequence[int]) -> list[Stage]:
    """The graph as stages, of which stage n has the next `takes[n]` inputs and `gives[n]` outputs.

    A stage is called with its inputs and then all that earlier stages have handed on. It does all
    the work that those allow, and returns what it hands on, and its outputs.
    """
    *nodes, end = module.graph.nodes
    inputs = [node for node in nodes if node.op == "placeholder"]
    outputs = _numbered(end.args[0], gives)
    stage = dict(_numbered(inputs, takes))
    for node in nodes[len(inputs) :]:
        stage[node] = max((stage[source] for source in node.all_input_nodes), default=0)
    uses = [(source, stage[node]) for node in nodes for source in node.all_input_nodes] + outputs
    crossing = {node for node, number in uses if number > stage[node]}

    handed: list[fx.Node] = []
    stages: list[Stage] = []
    for number in range(len(takes)):
        graph, members = fx.Graph(), [node for node in nodes if stage[node] == number]
        given = [node for node in members if node.op == "placeholder"] + handed
        copies = {node: graph.placeholder(f"in_{node.name}") for node in given}
        for node in members:
            if node not in copies:
                copies[node] = graph.node_copy(node, copies.__getitem__)
        onward = [node for node in members if node in crossing]
        results = [copies[node] for node, place in outputs if place == number]
        graph.output(([copies[node] for node in onward], results))
        bind(graph)
        stages.append(fx.GraphModule(module, graph).forward)
        handed += onward
    return stages
