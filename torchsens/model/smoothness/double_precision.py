"""Run a float32 function in float64, so that its own rounding is not taken for a jump."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.tensors import is_in_place, map_tensors, name_of

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_CASTS: dict[str, Any] = {
    "float": Tensor.double,
    "cfloat": lambda tensor: tensor.to(torch.complex128),
}


class Widened(TorchFunctionMode):
    """Turns all single precision into double. Half precision stays: its rounding is a real jump."""

    needed = False  # whether any single precision has been seen

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = name_of(func)
        if name == "is_complex":  # `Capture` asks this of the user's own tensors in each call
            return func(*args, **kwargs or {})
        target = int(is_in_place(name))  # a write to a wider copy would be lost
        args = (*args[:target], *map(self._argument, args[target:]))
        named = {key: self._argument(value) for key, value in (kwargs or {}).items()}
        self.needed |= name in _CASTS
        result = _CASTS.get(name, func)(*args, **named)
        return self._tensor(result) if isinstance(result, Tensor) and not target else result

    def _argument(self, value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return self._dtype(value)
        return map_tensors(self._tensor, value)

    def _tensor(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._dtype(tensor.dtype)) if tensor.dtype in _WIDER else tensor

    def _dtype(self, dtype: torch.dtype) -> torch.dtype:
        self.needed |= dtype in _WIDER
        return _WIDER.get(dtype, dtype)
