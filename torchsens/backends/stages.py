"""Cut a traced graph into stages, so that each operation runs as rarely as its inputs change."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import fx

Stage = Callable[..., tuple[list[Any], list[Any]]]


def cut(module: fx.GraphModule, sizes: Sequence[int]) -> list[Stage]:
    """One stage for each run of inputs, of the given `sizes`.

    A stage takes its own inputs and then what each earlier stage has handed on. It does all that
    those allow, and returns what it hands on and, if it is the last, the graph's outputs.
    """
    nodes = list(module.graph.nodes)
    inputs = [node for node in nodes if node.op == "placeholder"]
    stage = dict(zip(inputs, (number for number, size in enumerate(sizes) for _ in range(size))))
    for node in nodes:
        if node.op == "output":
            stage[node] = len(sizes) - 1
        elif node.op != "placeholder":
            stage[node] = max((stage[source] for source in node.all_input_nodes), default=0)
    handed: list[fx.Node] = []
    stages: list[Stage] = []
    for number in range(len(sizes)):
        graph = fx.Graph()
        own = [node for node in nodes if stage[node] == number]
        copies = {
            n: graph.placeholder(f"in_{n.name}")
            for n in (*own, *handed)
            if n in handed or n in inputs
        }
        outputs: Any = []
        for node in own:
            if node.op == "output":
                outputs = fx.map_arg(node.args[0], copies.__getitem__)
            elif node.op != "placeholder":
                copies[node] = graph.node_copy(node, copies.__getitem__)
        onward = [node for node in own if any(stage[user] > number for user in node.users)]
        graph.output(([copies[node] for node in onward], outputs))
        stages.append(fx.GraphModule(module, graph).forward)
        handed += onward
    return stages
