"""Replay a traced graph on symbols, which turns it into scalar operations on one path."""

import operator
from typing import Any

import torch
from torch import Tensor, fx

from torchsens.backends.fused import tables
from torchsens.backends.fused.operations import OPERATIONS
from torchsens.backends.fused.pointwise import ARITHMETIC, LOGIC, TESTS, Value
from torchsens.backends.fused.symbols import Algebra, Symbol
from torchsens.backends.trace import record
from torchsens.errors import NotFusable
from torchsens.model.compat.private_api import DECOMPOSITIONS, pytree

# These only move entries about and fill gaps with zeros, so they run as they are on node numbers.
_MOVES = {
    *("reshape", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze", "broadcast_in_dim"),
    *("select", "slice", "narrow", "unbind", "split", "split_with_sizes", "diagonal", "unfold"),
    *("cat", "stack", "roll", "flip", "repeat", "index", "_unsafe_index", "index_select"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "diag_embed", "tril", "triu"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("restride", "as_strided", "as_strided_scatter"),
}
_SHAPE_ONLY = {
    **dict.fromkeys(("zeros_like", "empty_like", "new_zeros", "new_empty", "zero"), 0),
    **dict.fromkeys(("new_empty_strided", "_new_zeros_with_same_feature_meta"), 0),
    **dict.fromkeys(("empty", "empty_strided", "empty_permuted"), 0),
    **dict.fromkeys(("ones_like", "new_ones"), 1),
}


def _is_leaf(value: Any) -> bool:
    return isinstance(value, Symbol)


def lower(algebra: Algebra, module: fx.GraphModule, inputs: list[Any], depth: int = 0) -> Any:
    """The graph's outputs, as symbols or, where they are known, as tensors."""
    values: dict[fx.Node, Any] = {}
    given = iter(inputs)
    for node in module.graph.nodes:
        args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
        if node.op == "output":
            return args[0]
        if node.op == "placeholder":
            values[node] = next(given)
        elif node.op == "get_attr":
            values[node] = getattr(module, node.target)
        elif node.target is operator.getitem:
            values[node] = args[0][args[1]]
        else:
            values[node] = _lower_one(algebra, node, tuple(args), dict(kwargs), depth)
    raise AssertionError("a graph ends in an output")


def _lower_one(algebra: Algebra, node: Any, args: Any, kwargs: dict[str, Any], depth: int) -> Any:
    """One operation on symbols, by the first rule that covers it."""
    name, out = node.target.__name__.partition(".")[0], node.meta.get("val")
    if name in _SHAPE_ONLY or name in ("full_like", "new_full"):
        value = _SHAPE_ONLY.get(name, args[-1])
        return torch.full(out.shape, value, dtype=out.dtype, device=out.device)
    if not any(map(_is_leaf, pytree.tree_flatten((args, kwargs), _is_leaf)[0])):
        return node.target(*args, **kwargs)
    if name == "index_select" and _is_leaf(args[2]):
        indices = [*[None] * (args[1] % out.ndim), args[2]]
        nodes = tables.read(algebra, out, args[0], indices).nodes
        return Symbol(nodes.reshape(out.shape), out.dtype)
    if name in ("index", "_unsafe_index") and any(map(_is_leaf, args[1])):
        return tables.read(algebra, out, *args)
    if name in _MOVES:
        return _move(algebra, node.target, out, args, kwargs)
    if name in OPERATIONS:
        result = OPERATIONS[name](algebra, out, *args, **kwargs)
        if isinstance(result, Symbol):
            return Symbol(result.nodes.reshape(out.shape), result.dtype)
        return [r and Symbol(r.nodes.reshape(o.shape), r.dtype) for r, o in zip(result, out)]
    if name in LOGIC and out.dtype == torch.bool:
        return _pointwise(algebra, LOGIC[name], torch.bool, torch.bool, args, kwargs)
    if name in TESTS:
        common = torch.result_type(*map(_stand_in, (args[0], args[-1])))
        return _pointwise(algebra, TESTS[name], common, torch.bool, args, kwargs)
    if name in ARITHMETIC and "decimals" not in kwargs:
        return _pointwise(algebra, ARITHMETIC[name], out.dtype, out.dtype, args, kwargs)
    if node.target in DECOMPOSITIONS and depth < 8:
        return _decompose(algebra, node.target, args, kwargs, depth)
    if name == "as_complex":
        raise NotFusable("it computes in complex numbers")
    raise NotFusable(f"it uses {node.target}, which has no fused form")


def _pointwise(
    algebra: Algebra, function: Any, common: torch.dtype, dtype: torch.dtype, args: Any, kwargs: Any
) -> Symbol:
    def entry(*values: Value) -> Value:
        rest = iter(values)
        return function(*(None if arg is None else next(rest) for arg in args), **kwargs)

    return algebra.map(entry, [algebra.lift(arg, common) for arg in args if arg is not None], dtype)


def _move(algebra: Algebra, target: Any, out: Any, args: Any, kwargs: Any) -> Any:
    """Run an operation that only rearranges entries on the node numbers. Gaps become zeros."""
    dtype = (out if isinstance(out, Tensor) else out[0]).dtype
    data = 2 if "_scatter" in target.__name__ else 1

    def numbers(value: Any) -> Any:
        return algebra.lift(value, dtype).nodes

    def index(value: Any) -> Any:
        if isinstance(value, Symbol):
            raise NotFusable("it indexes by values that depend on the state")
        return value.cpu() if isinstance(value, Tensor) else value

    moved = target(
        *pytree.tree_map(numbers, args[:data], is_leaf=_is_leaf),
        *pytree.tree_map(index, args[data:], is_leaf=_is_leaf),
        **kwargs,
    )
    zero = int(numbers(0))
    return pytree.tree_map(lambda nodes: Symbol(nodes.where(nodes != 0, zero), dtype), moved)


def _stand_in(value: Any) -> Any:
    """A CPU tensor with a symbol's shape and dtype, or a known value on the CPU."""
    if isinstance(value, Symbol):
        return torch.zeros(value.nodes.shape, dtype=value.dtype, device="cpu")
    return value.cpu() if isinstance(value, Tensor) else value


def _decompose(algebra: Algebra, target: Any, args: Any, kwargs: Any, depth: int) -> Any:
    """Use torch's own definition of the operation in simpler ones."""
    leaves, layout = pytree.tree_flatten((args, kwargs), _is_leaf)
    symbols = [leaf for leaf in leaves if isinstance(leaf, Symbol)]

    def simpler(*tensors: Tensor) -> Any:
        rest = iter(tensors)
        filled = [next(rest) if isinstance(leaf, Symbol) else _stand_in(leaf) for leaf in leaves]
        args, kwargs = pytree.tree_unflatten(filled, layout)
        args = [list(arg) if isinstance(arg, list) else arg for arg in args]  # fx's are immutable
        result = DECOMPOSITIONS[target](*args, **kwargs)
        return list(result) if isinstance(result, tuple) else result

    return lower(algebra, record(simpler, list(map(_stand_in, symbols))), symbols, depth + 1)
