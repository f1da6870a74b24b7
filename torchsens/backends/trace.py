"""Record a step as a flat graph of ATen operations, free of `torch.func` and of mutation."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

from torchsens.model.compat.private_api import is_mutating
from torchsens.model.compat.tracer import graph_of
from torchsens.process.warning_filters import ignoring_warnings
from torchsens.programs.base import State, StepInput

aten = torch.ops.aten

Step = Callable[..., State]  # Program.step, or Adjoint.step with the adjoint as second argument

_IDENTITIES = {aten.alias.default, aten.detach.default, aten.lift_fresh_copy.default}
_STRIDED = {aten.as_strided.default, aten.as_strided_scatter.default}
_VIEWS = {aten.view.default, aten._unsafe_view.default}


def flatten(at: StepInput, adjoint: State | None) -> list[Tensor]:
    """The inputs of a traced graph: the constants first, then whatever changes in the loop."""
    varying = [at.number, at.normals, *at.state.values(), *(adjoint or {}).values()]
    return [*at.theta, *at.settings.values(), *varying]


def trace(
    step: Step, at: StepInput, names: list[str], adjoint: State | None = None
) -> fx.GraphModule:
    """The graph takes `flatten`'s inputs, and returns the named entries of the step's result."""

    def flat(*inputs: Tensor) -> list[Tensor]:
        rest = iter(inputs)
        theta = tuple(next(rest) for _ in at.theta)
        settings = {name: next(rest) for name in at.settings}
        index, normals = next(rest), next(rest)
        given = StepInput(theta, settings, {name: next(rest) for name in at.state}, normals, index)
        new = step(given) if adjoint is None else step(given, dict(zip(adjoint, rest)))
        return [new[name] for name in names]

    copies = [t.clone(memory_format=torch.contiguous_format) for t in flatten(at, adjoint)]
    return record(flat, copies)


def record(function: Callable[..., Any], inputs: list[Tensor]) -> fx.GraphModule:
    """The simplified graph of `function`, with any mutation made functional."""
    with ignoring_warnings("There is a performance drop"):
        module = graph_of(function, inputs)
    module.graph.eliminate_dead_code()
    for node in module.graph.nodes:
        if node.target is aten._efficientzerotensor.default:
            node.target = aten.zeros.default
    if any(is_mutating(node.target) for node in module.graph.nodes):
        module.recompile()
        module = graph_of(torch.func.functionalize(module), inputs)
    _simplify(module.graph)
    # The graph is cached under its constants' values, which the user may go on to change in place.
    for node in module.graph.find_nodes(op="get_attr"):
        module.register_buffer(node.target, getattr(module, node.target).detach().clone())
    return module


def _simplify(graph: fx.Graph) -> None:
    """Drop no-ops, repeated work, and the arithmetic on zeros that stop-gradients leave."""
    seen: dict[str, fx.Node] = {}
    for node in graph.nodes:
        if node.target in _STRIDED:
            _pin_strides(graph, node)
    for node in list(graph.nodes):
        if node.op != "call_function":
            continue
        if node.target in _VIEWS:  # the strides of a loop's state change from step to step
            node.target = aten.reshape.default
        if node.target is aten.view_as_complex.default:
            node.target = as_complex
        if _vanishes(node):
            value = node.meta["val"]
            node.target, node.args = aten.zeros.default, (list(value.shape),)
            node.kwargs = {"dtype": value.dtype, "device": value.device}
        equivalent = _unchanged_argument(node) or seen.setdefault(
            f"{node.target}{node.args}{node.kwargs}", node
        )
        if equivalent is not node:
            node.replace_all_uses_with(equivalent)
    graph.eliminate_dead_code()


def as_complex(pairs: Tensor) -> Tensor:
    """`torch.view_as_complex`, for any strides."""
    return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))


def restride(tensor: Tensor, strides: list[int]) -> Tensor:
    """A copy with these strides."""
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)


def _pin_strides(graph: fx.Graph, node: fx.Node) -> None:
    """Assignment into a view addresses raw memory, so its base must keep the traced layout."""
    base: Any = node.args[0]
    with graph.inserting_before(node):
        pinned = graph.call_function(restride, (base, list(base.meta["val"].stride())))
    pinned.meta["val"] = base.meta["val"]
    node.update_arg(0, pinned)


def _in_order(axes: Any) -> bool:
    return list(axes) == list(range(len(axes)))


def _is_zero(node: Any) -> bool:
    return isinstance(node, fx.Node) and node.target is aten.zeros.default


def _vanishes(node: fx.Node) -> bool:
    """Whether the node's result is zero whatever the inputs are."""
    if node.target is aten.sub.Tensor:
        return node.args[0] is node.args[1] and not node.kwargs
    if node.target in (aten.mul.Tensor, aten.mm.default, aten.bmm.default):
        return any(map(_is_zero, node.args))
    linear = (aten.div.Tensor, aten.sum.dim_IntList, aten.reshape.default, aten.expand.default)
    return node.target in linear and _is_zero(node.args[0])


def _unchanged_argument(node: fx.Node) -> Any:
    """The argument that this node returns as it is, if there is one."""
    if node.target in _IDENTITIES:
        return node.args[0]
    if node.target is operator.getitem or not node.args:
        return None
    kept = None
    if node.target in (aten.add.Tensor, aten.sub.Tensor) and _is_zero(node.args[1]):
        kept = node.args[0]
    elif node.target is aten.add.Tensor and _is_zero(node.args[0]) and not node.kwargs:
        kept = node.args[1]
    elif node.target in (aten.reshape.default, aten.expand.default):
        kept = node.args[0]
    elif node.target is aten._to_copy.default and "memory_format" not in node.kwargs:
        kept = node.args[0]  # forward mode casts each tangent to the type that it has
    elif node.target is aten.permute.default and _in_order(node.args[1]):
        kept = node.args[0]
    return kept if isinstance(kept, fx.Node) and same_kind(kept, node) else None


def same_kind(a: fx.Node, b: fx.Node) -> bool:
    """Whether their values are known to have one shape, dtype and device."""
    if "val" not in a.meta or "val" not in b.meta:
        return False
    names = "shape", "dtype", "device"
    return all(getattr(a.meta["val"], name) == getattr(b.meta["val"], name) for name in names)
