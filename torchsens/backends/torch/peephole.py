"""Small rewrites of a traced graph that save the torch backend passes over memory."""

import functools
import sys
from typing import Any

import torch
from torch import Tensor, fx

from torchsens.backends.nodes import call, fixed_nodes, reshaped, value_of
from torchsens.backends.trace import as_complex

aten = torch.ops.aten

_RESHAPES = {
    aten.reshape.default,
    aten.unsqueeze.default,
    aten.squeeze.dim,
    aten.squeeze.dims,
    aten.select.int,
    aten.expand.default,
}


def _is_real(node: Any, like: Tensor) -> bool:
    """Whether the node gives a real floating-point tensor with the dtype of `like`."""
    value = node.meta.get("val") if isinstance(node, fx.Node) else None
    return isinstance(value, Tensor) and value.dtype == like.dtype and like.is_floating_point()


def _product(graph: fx.Graph, a: fx.Node, b: fx.Node) -> fx.Node:
    node = graph.call_function(aten.mul.Tensor, (a, b))
    left, right = a.meta["val"], b.meta["val"]
    shape = torch.broadcast_shapes(left.shape, right.shape)
    node.meta["val"] = torch.empty(shape, dtype=left.dtype, device="meta")
    return node


def _only_reshapes(node: fx.Node) -> bool:
    source, result = value_of(node.args[0] if node.args else None), value_of(node)
    if source is None or result is None or source.numel() != result.numel():
        return False
    if node.target is aten.permute.default:
        axes: Any = node.args[1]
        order = [axis % source.ndim for axis in axes if source.shape[axis] > 1]
        return order == sorted(order)
    return node.target in _RESHAPES


def _complex_as_view(node: fx.Node) -> fx.Node | None:
    """A view to replace the copy by which `Layout` joins or splits complex numbers, or None."""
    args: Any = node.args
    if node.target is aten.complex.default and all(arg.target is aten.slice.Tensor for arg in args):
        flat, result = args[0].args[0], value_of(node)
        even_and_odd = [(flat, 1, n, sys.maxsize, 2) for n in (0, 1)]
        if [arg.args for arg in args] == even_and_odd and result.ndim == 2:
            paired = reshaped(flat, (*result.shape, 2))
            return call(as_complex, (paired,), result.shape, result.dtype)
    if (
        node.target is aten.stack.default
        and args[1:] == (-1,)
        and all(part.target is aten.select.int for part in args[0])
    ):
        pairs = args[0][0].args[0]
        last = value_of(pairs).ndim - 1
        in_order = [(pairs, last, n) for n in range(value_of(pairs).shape[-1])]
        if [part.args for part in args[0]] == in_order:
            return pairs
    return None


def drop_copies(graph: fx.Graph) -> None:
    """Merge each run of changes of shape into one, or none, and view complex numbers in place."""
    for node in list(graph.nodes):
        with graph.inserting_before(node):
            same: Any = _complex_as_view(node)
            if _only_reshapes(node):
                same = reshaped(node.all_input_nodes[0], value_of(node).shape)
        if same is not None:
            node.replace_all_uses_with(same)
    graph.eliminate_dead_code()


def widen_factors(graph: fx.Graph, constants: int) -> None:
    """Make a real factor of complex numbers complex once, and invert a constant divisor once."""
    fixed, widened = fixed_nodes(graph, constants), dict[tuple[fx.Node, torch.dtype], fx.Node]()

    def wide(factor: Any, dtype: torch.dtype) -> Any:
        if value_of(factor) is None or value_of(factor).dtype == dtype:
            return factor
        if (factor, dtype) not in widened:
            shape = value_of(factor).shape
            widened[factor, dtype] = call(aten.to.dtype, (factor, dtype), shape, dtype)
        return widened[factor, dtype]

    for node in list(graph.nodes):
        result, args = value_of(node), list[Any](node.args)
        if node in fixed or result is None or not result.is_complex():
            continue
        with graph.inserting_before(node):
            if node.target is aten.div.Tensor and args[1] in fixed:
                divisor = wide(args[1], result.dtype)
                args[1] = call(
                    aten.reciprocal.default, (divisor,), value_of(divisor).shape, result.dtype
                )
                node.target = aten.mul.Tensor
            if node.target is aten.mul.Tensor:
                node.args = tuple(wide(arg, result.dtype) for arg in args)


def gather_constants(graph: fx.Graph, constants: int) -> None:
    """Make (s a) (t b) into (s t) (a b), if s and t come from the first inputs, the constants."""
    fixed = set(graph.find_nodes(op="placeholder")[:constants])
    scaled: dict[fx.Node, tuple[fx.Node, fx.Node]] = {}
    for node in list(graph.nodes):
        if node.op != "placeholder" and fixed.issuperset(node.all_input_nodes):
            fixed.add(node)
        result = node.meta.get("val")
        if node in fixed or node.target is not aten.mul.Tensor:
            continue
        if not all(_is_real(factor, result) for factor in node.args):
            continue
        factors = [factor for arg in node.args for factor in scaled.get(arg, (arg,))]
        scales = [factor for factor in factors if factor in fixed]
        rest = [factor for factor in factors if factor not in fixed]
        if not scales or (len(scales) == 1 and len(rest) > 1):
            continue
        with graph.inserting_before(node):
            scale, core = (
                functools.reduce(functools.partial(_product, graph), group)
                for group in (scales, rest)
            )
        fixed.add(scale)
        node.args = scaled[node] = scale, core
    graph.eliminate_dead_code()


def fold_products(graph: fx.Graph) -> None:
    """Make a ± b c one operation, where nothing else reads the product."""
    for node in list(graph.nodes):
        result = node.meta.get("val")
        if node.target not in (aten.add.Tensor, aten.sub.Tensor) or node.kwargs:
            continue
        sign = 1 if node.target is aten.add.Tensor else -1
        for base, product in (node.args, node.args[::-1])[: 1 + (sign > 0)]:
            if not (_is_real(base, result) and _is_real(product, result)) or len(product.users) > 1:
                continue
            # A smaller product is shared among the paths, or is worked out ahead of the loop.
            if product.target is not aten.mul.Tensor or product.meta["val"].shape != result.shape:
                continue
            a, b = product.args
            if base is not product and _is_real(a, result) and _is_real(b, result):
                node.target, node.args, node.kwargs = torch.addcmul, (base, a, b), {"value": sign}
            elif base is not product and _is_real(a, result) and isinstance(b, int | float):
                node.target, node.args, node.kwargs = torch.add, (base, a), {"alpha": sign * b}
            else:
                continue
            break
    graph.eliminate_dead_code()
