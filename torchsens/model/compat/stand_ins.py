"""Stand-ins for torch calls that have the right value, but a wrong trace or a NaN derivative."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.elementwise_calls import ARITHMETIC
from torchsens.model.compat.layers import layer_stand_in
from torchsens.model.compat.private_api import outside_transforms, without_tangents
from torchsens.model.compat.sparse import is_sparse_product, sparse_product


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _is_number_index(index: Any) -> bool:
    return isinstance(index, Tensor) and index.ndim == 0 and index.dtype != torch.bool


def _index(table: Tensor, index: Any) -> Tensor:
    """`table[index]`. Torch reads a 0-d index as a Python number, which a trace would freeze."""
    parts = list(index) if isinstance(index, tuple) else [index]
    axes = [_axes_taken(part) for part in parts]
    axes = [table.ndim - sum(axes) if part is ... else n for part, n in zip(parts, axes)]
    for place in reversed(range(len(parts))):
        if _is_number_index(parts[place]):
            axis = sum(axes[:place])
            table = table[(*[slice(None)] * axis, parts.pop(place)[None])].squeeze(axis)
    return table[tuple(parts)]


def _axes_taken(part: Any) -> int:
    if isinstance(part, Tensor) and part.dtype == torch.bool:
        return part.ndim
    return 0 if part is None or part is ... else 1


def _safe_root(power: Callable[..., Tensor], base: Tensor, *exponent: Any) -> Tensor:
    """A power with slope 0 where the base is zero, as after a clamp. Torch gives ∞ × 0 = NaN."""
    value = power(base.detach(), *(e.detach() if isinstance(e, Tensor) else e for e in exponent))
    is_steep = (base == 0) & (exponent[0] < 1) if exponent else base == 0
    flat = value.isnan() | is_steep
    return torch.where(flat, value, power(torch.where(flat, 1, base), *exponent))


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    """Torch's version has neither a forward nor a second derivative."""
    gaps = x1[..., :, None, :] - x2[..., None, :, :]
    if p == 2:
        return _safe_root(torch.sqrt, gaps.square().sum(-1))
    return torch.linalg.vector_norm(gaps, p, -1)


def _search(search: Callable[..., Tensor], first: Any, second: Any, **kwargs: Any) -> Tensor:
    """`searchsorted` or `bucketize` of a plain number, which `vmap` would run path by path."""
    table, number = (first, second) if isinstance(first, Tensor) else (second, first)
    value = table.new_full((), number, dtype=torch.result_type(table, number))
    return search(*((table, value) if table is first else (value, table)), **kwargs)


def _read_unwrapped(read: Callable[..., Any], tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Under `torch.func` a tensor has no memory for NumPy to read, even if it is a constant."""
    with outside_transforms():
        return read(without_tangents(tensor).detach(), *args, **kwargs)


def _widens_tangent(name: str, operands: tuple[Any, ...]) -> bool:
    """In forward mode, a number and a float32 tensor with no axes make a float64 tangent."""
    if name not in ARITHMETIC or not any(map(_is_number, operands)):
        return False
    tensors = [operand for operand in operands if isinstance(operand, Tensor)]
    return all(t.ndim == 0 for t in tensors) and any(t.dtype == torch.float32 for t in tensors)


def _recast(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `function`, and cast the result to its own dtype, which casts its tangent too."""
    result = function(*args, **kwargs)
    in_place = any(result is arg for arg in (*args, *kwargs.values()))
    if in_place or not isinstance(result, Tensor) or not result.is_floating_point():
        return result
    return result.to(result.dtype, copy=True)


def stand_in(name: str, function: Any, args: Any, kwargs: Any) -> Callable[..., Any] | None:
    """What to call in place of `function`, if anything."""
    rewritten = _rewritten(name, function, args, kwargs)
    if _widens_tangent(name, (*args, *kwargs.values())):
        return functools.partial(_recast, rewritten or function)
    return rewritten


def _rewritten(name: str, function: Any, args: Any, kwargs: Any) -> Callable[..., Any] | None:
    if name == "cdist":
        return _cdist
    if name in ("searchsorted", "bucketize") and len(args) == 2 and any(map(_is_number, args)):
        return functools.partial(_search, function)
    if layer := layer_stand_in(name, function, args, kwargs):
        return layer
    if is_sparse_product(name, args) and not kwargs:
        return sparse_product
    if not args or not isinstance(args[0], Tensor):
        return None
    if name in ("__floordiv__", "floor_divide") and not kwargs:  # which has no derivative
        return functools.partial(torch.div, rounding_mode="floor")
    if name == "__rfloordiv__":
        return lambda divisor, number: torch.div(number, divisor, rounding_mode="floor")
    if name in ("numpy", "__array__", "tolist"):
        return functools.partial(_read_unwrapped, function)
    if name == "__getitem__":
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        return _index if any(map(_is_number_index, parts)) else None
    if kwargs or not args[0].is_floating_point():
        return None
    if name == "sqrt" or (name in ("pow", "__pow__") and _may_be_root(args[1])):
        return functools.partial(_safe_root, function)
    return None


def _may_be_root(exponent: Any) -> bool:
    if isinstance(exponent, Tensor):
        return exponent.is_floating_point()
    return not isinstance(exponent, complex) and exponent % 1 != 0
