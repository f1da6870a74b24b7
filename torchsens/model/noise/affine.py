"""Split a function of normals ξ into F + G ξ, by following ξ through linear calls.

Each tensor that depends on ξ holds its value at ξ = 0, and its *share*, the term that is linear in
ξ, is kept beside it. So G ξ loses no digits to F, and reads the state only if G really does.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.recording import READS_VALUES, values_read
from torchsens.model.capture.tensors import is_in_place, map_tensors, name_of

# Linear in all their operands together,
_SUMS = {"add", "sub", "rsub", "radd", "subtract", "stack", "cat", "concat", "hstack", "complex"}
_SUMS |= {"copy", "setitem", "concatenate", "column_stack"}
# in any one of them,
_PRODUCTS = {"mul", "rmul", "multiply", "matmul", "mm", "bmm", "mv", "einsum"}
# and in the first.
_LINEAR = {"div", "truediv", "neg", "sum", "mean", "cumsum", "getitem", "clone", "contiguous", "to"}
_LINEAR |= {"reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "repeat"}
_LINEAR |= {"expand_as", "view_as", "reshape_as", "type_as", "float", "double", "roll", "flip"}
_LINEAR |= {
    "movedim",
    "permute",
    "transpose",
    "t",
    ".T",
    ".mT",
    "split",
    "chunk",
    "unbind",
    "linear",
}
_LINEAR |= {".real", ".imag", "view_as_real", "view_as_complex"}
_LINEAR |= {f"fft_{way}fft{axes}" for way in ("", "i", "r", "ir") for axes in ("", "2", "n")}
_METADATA = {".shape", ".dtype", ".device", ".ndim", "__len__", "size", "dim"}  # most calls


class NotAffine(Exception):
    """The normals do not enter the function as F + G ξ."""


def _plain_name(name: str) -> str:
    """The name without the marks of an operator or an in-place call: `__iadd__` gives `add`."""
    return name.strip("_").removeprefix("i" if name[:2] == "__" and is_in_place(name) else "")


def _tensors(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


class _ShareTracker(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        # Holding each tensor keeps its id from being reused.
        self.shares: dict[int, tuple[Tensor, Tensor]] = {}  # by id: the tensor and its share

    def share(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self.share, value))
        if not isinstance(value, Tensor):
            return 0 * value
        return self.shares[id(value)][1] if id(value) in self.shares else torch.zeros_like(value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if name in _METADATA:
            return func(*args, **kwargs)
        noisy = [
            tensor
            for tensor in _tensors((values_read(name, args), kwargs))
            if id(tensor) in self.shares
        ]
        if name in READS_VALUES and _tensors(args):  # Python may branch differently at other states
            raise NotAffine
        if not noisy:
            return func(*args, **kwargs)
        operands = self._operands(_plain_name(name), list(args), kwargs, noisy)
        result = func(*args, **kwargs)
        outputs = [args[0]] if is_in_place(name) else _tensors(result)
        if outputs and (operands is None or not all(map(_is_full_precision, outputs))):
            raise NotAffine
        if outputs and operands is not None:
            share = func(*operands, **kwargs)
            shares = [operands[0]] if is_in_place(name) else _tensors(share)
            self.shares |= {id(output): (output, part) for output, part in zip(outputs, shares)}
        return result

    def _operands(
        self, name: str, args: list[Any], kwargs: Any, noisy: list[Tensor]
    ) -> list[Any] | None:
        """The arguments that make the call give the share of its result. None if not linear."""
        indexed = name in ("getitem", "setitem") and _tensors(args[1])
        if indexed or _tensors(kwargs) or kwargs.get("rounding_mode"):
            return None
        if name == "setitem":
            return [self.share(args[0]), args[1], self.share(args[2])]
        if name in _SUMS:
            count = 1 if isinstance(args[0], list | tuple) else 2
            return [*map(self.share, args[:count]), *args[count:]]
        if len(noisy) > 1 or not (name in _PRODUCTS or (name in _LINEAR and args[0] is noisy[0])):
            return None
        operands = map_tensors(
            lambda tensor: self.share(tensor) if tensor is noisy[0] else tensor, args
        )
        return operands[:2] if name == "linear" else operands


def _is_full_precision(tensor: Tensor) -> bool:
    return tensor.dtype.to_real() in (torch.float32, torch.float64)


def share_of(function: Callable[[Tensor], Tensor], normals: Tensor) -> Tensor:
    """G ξ. Raises `NotAffine` if ξ enters `function` in any other way."""
    tracker, zeros = _ShareTracker(), torch.zeros_like(normals)
    tracker.shares[id(zeros)] = zeros, normals
    with tracker:
        result = function(zeros)
    return tracker.share(result)
