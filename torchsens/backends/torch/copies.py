"""Spare the torch backend a pass over memory for each assignment into a slice."""

import torch
from torch import fx

from torchsens.backends.trace import same_kind

aten = torch.ops.aten

_SCATTERS = {
    aten.slice_scatter.default,
    aten.select_scatter.default,
    aten.as_strided_scatter.default,
}


def scatter_directly(graph: fx.Graph) -> None:
    """`a[i] = b` is traced as a copy of b in the shape of a[i], which is then copied into a."""
    for node in graph.nodes:
        copy = node.args[1] if node.target in _SCATTERS else None
        if isinstance(copy, fx.Node) and copy.target is aten.copy.default:
            source = copy.args[1]
            if isinstance(source, fx.Node) and same_kind(source, copy):
                node.update_arg(1, source)
