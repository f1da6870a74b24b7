"""Convert between the user's states (shaped, complex or in parts) and our flat real vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.tensors import as_real
from torchsens.utils import trees


def flattened(state: Any) -> Tensor:
    """(paths, size), from a state of any layout."""
    parts = [as_real(leaf).reshape(len(leaf), -1) for leaf in trees.leaves(state).values()]
    return torch.cat(parts, 1) if parts[1:] else parts[0]


def some_coordinates(state: Any) -> Tensor:
    """A few coordinates and the mean square of all, for pilots that have no observable."""
    x = flattened(state)
    return torch.cat([x[:, :: -(-x.shape[1] // 4)], x.square().mean(1, True)], 1)


@dataclass(frozen=True)
class Layout:
    """How one tensor of the user's lies in a flat state.

    A complex number is two coordinates side by side, as in `torch.view_as_real`.
    """

    shape: tuple[int, ...]
    complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def axes(self) -> int:
        """The number of axes that one state has in `Model.x0`."""
        return len(self.shape) + self.complex

    @property
    def drawn(self) -> int:
        """The number of coordinates at the end that hold a map's own draws."""
        return 0

    @property
    def history(self) -> int:
        """The number of coordinates at the end that hold the past, for a model with delays."""
        return 0

    @property
    def given(self) -> "Layout":
        """That of the user's own state, with which ours begins."""
        return self

    @property
    def is_flat(self) -> bool:
        return type(self) is Layout and len(self.shape) == 1 and not self.complex

    def shaped(self, x: Tensor) -> Any:
        """(paths, size) -> (paths, *shape)."""
        x = torch.complex(x[:, ::2], x[:, 1::2]) if self.complex else x
        return x.reshape(-1, *self.shape)

    def flat(self, what: str, y: Any) -> Any:
        """The inverse of `shaped`, for a function's result. `what` names it in errors."""
        if not isinstance(y, Tensor):
            return y
        if tuple(y.shape[1:]) != self.shape or not y.ndim:
            raise ValueError(f"{what} must have the state's shape {self.shape}, not {y.shape[1:]}")
        if self.complex:
            y = torch.stack([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], -1)
        return y.flatten(1) if y.ndim > 1 else y[:, None]

    def levels(self, g: Any) -> Tensor:
        """Diagonal noise as (paths, size). Real and imaginary parts each get the given level."""
        g = g.reshape(len(g), -1)
        return g.repeat_interleave(2, 1) if self.complex else g

    def named(self, numbers: Tensor) -> dict[str, Tensor]:
        """A gradient by x0, as a dict by name. Its last axes are those of `Model.x0`."""
        return {"x0": numbers}

    def widened(self, x0: Tensor) -> Tensor:
        """`x0` as it was read, padded with zeros for any draws that the state carries."""
        return x0

    def started(self, x: Tensor) -> Tensor:
        """The flat states `x`, with any history that of a path which has always been there."""
        return x

    def by_start(self, gradient: Tensor) -> Tensor:
        """The transpose of `started`, for a gradient that is (paths, size, columns)."""
        return gradient

    def redrawn(self, x: Tensor, normals: Tensor) -> Tensor:
        """The states with `normals` as their draws, if any. `x` may or may not have draws."""
        return x

    def of_state(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Adapt a function whose last argument is the user's state, to take a flat one."""
        if self.is_flat:
            return function
        return lambda *args: function(*args[:-1], self.shaped(args[-1]))

    def drift(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        if self.is_flat:
            return function
        return lambda t, x: self.flat("its result", function(t, self.shaped(x)))

    def noise(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return function if self.is_flat else lambda t, x: self.levels(function(t, self.shaped(x)))


@dataclass(frozen=True)
class PartsLayout(Layout):
    """A state in parts, which lie one after another.

    If the parts are alike, `shape` has them as its first axis.
    """

    tree: Any  # its leaves are the parts' layouts

    @staticmethod
    def of(tree: Any) -> "PartsLayout":
        first, *others = parts = list(trees.leaves(tree).values())
        if all(part == first for part in others):
            return PartsLayout((len(parts), *first.shape), first.complex, tree)
        return PartsLayout((sum(part.size for part in parts),), False, tree)

    @property
    def axes(self) -> int:
        return 1

    @property
    def parts(self) -> dict[str, Layout]:
        return trees.leaves(self.tree)

    def _split(self, x: Tensor) -> list[tuple[Layout, Tensor]]:
        parts = self.parts.values()
        return list(zip(parts, x.split([part.size for part in parts], -1)))

    def shaped(self, x: Tensor) -> Any:
        """Each part is contiguous, as a recurrent layer requires."""
        pieces = (part.shaped(piece.contiguous()) for part, piece in self._split(x))
        return trees.rebuilt(self.tree, pieces)

    def flat(self, what: str, y: Any) -> Any:
        pieces = []
        for (name, part), piece in zip(self.parts.items(), trees.matched(what, self.tree, y)):
            if not isinstance(piece, Tensor):
                raise ValueError(f"part {name[1:]} of {what} must be a tensor, got {piece!r}")
            pieces.append(part.flat(f"part {name[1:]} of {what}", piece))
        return torch.cat(pieces, 1)

    def levels(self, g: Any) -> Tensor:
        pairs = zip(self.parts.values(), trees.matched("sigma", self.tree, g))
        return torch.cat([part.levels(level) for part, level in pairs], 1)

    def named(self, numbers: Tensor) -> dict[str, Tensor]:
        return {
            f"x0{name}": piece.reshape(piece.shape[:-1] + part.shape + (2,) * part.complex)
            for name, (part, piece) in zip(self.parts, self._split(numbers))
        }


@dataclass(frozen=True)
class ExtendedLayout(Layout):
    """The user's state, followed by coordinates that the user never sees."""

    inner: Layout

    @property
    def given(self) -> Layout:
        return self.inner

    def shaped(self, x: Tensor) -> Any:
        return self.inner.shaped(x[:, : self.inner.size])

    def named(self, numbers: Tensor) -> dict[str, Tensor]:
        inner = self.inner
        shape = (
            (inner.size,) if isinstance(inner, PartsLayout) else inner.shape + (2,) * inner.complex
        )
        return inner.named(numbers[..., : inner.size].unflatten(-1, shape))

    def widened(self, x0: Tensor) -> Tensor:
        return torch.nn.functional.pad(x0.flatten(-self.inner.axes), (0, self.drawn))


@dataclass(frozen=True)
class LayoutWithDraws(ExtendedLayout):
    """A state, followed by the normals that a map will draw in its next step."""

    @property
    def drawn(self) -> int:
        return self.size - self.inner.size

    def redrawn(self, x: Tensor, normals: Tensor) -> Tensor:
        return torch.cat([x[..., : self.inner.size], normals], -1)
