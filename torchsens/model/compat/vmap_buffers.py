"""Let a function write into a fresh buffer under `vmap`, which must then map the buffer too."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchsens.model.capture.tensors import Capture, Substitute, name_of
from torchsens.model.compat.private_api import is_mapped, is_view

_FILLS = ("zeros", "ones", "empty", "full")
_FRESH = {name for fill in _FILLS for name in (fill, f"{fill}_like", f"new_{fill}")}
_FRESH |= {"clone", "contiguous", "repeat", "eye"}


class MappedBuffers(Substitute):
    """Adds to each new tensor a zero that is mapped wherever one of the inputs is."""

    def __init__(self, capture: Capture, theta: Sequence[Tensor], *inputs: Tensor) -> None:
        super().__init__(capture, theta)
        zeros = [tensor.new_zeros(()) for tensor in (*inputs, *theta) if is_mapped(tensor)]
        self.zero = sum(zeros[1:], zeros[0]) if zeros else None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if self.zero is None or name_of(func) not in _FRESH:
            return result
        # `contiguous` copies a view that was expanded to a batch, but not to a batch of one.
        expanded = result.shape[:1] == (1,) and is_view(result) and not is_mapped(result)
        if any(result is arg for arg in args) and not expanded:
            return result
        return result + self.zero.to(result)
