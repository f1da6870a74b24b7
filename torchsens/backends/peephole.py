"""Small rewrites of a traced graph that save the torch backend passes over memory."""

import functools
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten


def _real(node: Any, like: Tensor) -> bool:
    value = node.meta.get("val") if isinstance(node, fx.Node) else None
    return isinstance(value, Tensor) and value.dtype == like.dtype and like.is_floating_point()


def _product(graph: fx.Graph, a: fx.Node, b: fx.Node) -> fx.Node:
    node = graph.call_function(aten.mul.Tensor, (a, b))
    left, right = a.meta["val"], b.meta["val"]
    shape = torch.broadcast_shapes(left.shape, right.shape)
    node.meta["val"] = torch.empty(shape, dtype=left.dtype, device="meta")
    return node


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
        if not all(_real(factor, result) for factor in node.args):
            continue
        factors = [own for factor in node.args for own in scaled.get(factor, (factor,))]
        scales = [own for own in factors if own in fixed]
        rest = [own for own in factors if own not in fixed]
        if not scales or (len(scales) == 1 and len(rest) > 1):
            continue
        with graph.inserting_before(node):
            scale, core = (
                functools.reduce(functools.partial(_product, graph), own) for own in (scales, rest)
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
            if not (_real(base, result) and _real(product, result)) or len(product.users) > 1:
                continue
            # A smaller product is shared among the paths, or is worked out ahead of the loop.
            if product.target is not aten.mul.Tensor or product.meta["val"].shape != result.shape:
                continue
            a, b = product.args
            if base is not product and _real(a, result) and _real(b, result):
                node.target, node.args, node.kwargs = torch.addcmul, (base, a, b), {"value": sign}
            elif base is not product and _real(a, result) and isinstance(b, int | float):
                node.target, node.args, node.kwargs = torch.add, (base, a), {"alpha": sign * b}
            else:
                continue
            break
    graph.eliminate_dead_code()
