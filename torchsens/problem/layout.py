"""The user's states, which may have a shape or be complex, and our flat real ones."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """A complex number is two coordinates side by side, as in `torch.view_as_real`."""

    shape: tuple[int, ...]
    complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def is_flat(self) -> bool:
        return len(self.shape) == 1 and not self.complex

    def shaped(self, x: Tensor) -> Tensor:
        """(paths, size) -> (paths, *shape)."""
        x = torch.complex(x[:, ::2], x[:, 1::2]) if self.complex else x
        return x.reshape(-1, *self.shape)

    def flat(self, what: str, y: Any) -> Any:
        """The inverse, for what a function made of such states."""
        if not isinstance(y, Tensor):
            return y
        if tuple(y.shape[1:]) != self.shape:
            raise ValueError(f"{what} must have the state's shape {self.shape}, not {y.shape[1:]}")
        if self.complex:
            y = torch.stack([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], -1)
        return y.flatten(1)

    def of_state(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """The state is its last argument."""
        return function if self.is_flat else lambda *own: function(*own[:-1], self.shaped(own[-1]))

    def drift(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        if self.is_flat:
            return function
        return lambda t, x: self.flat("its result", function(t, self.shaped(x)))

    def noise(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """The real and the imaginary part each get noise of the given level."""

        def noise(t: Tensor, x: Tensor) -> Tensor:
            g = function(t, self.shaped(x)).flatten(1)
            return g.repeat_interleave(2, 1) if self.complex else g

        return function if self.is_flat else noise
