"""Fourier modes on a periodic grid.

An operator that is the same at every point acts on each mode by itself, as a small matrix between
the channels. Those blocks, (modes, channels, channels), are its *symbol*.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model.state.layout import Layout
from torchsens.model.state.linear_part import Basis


@dataclass(frozen=True)
class Grid(Basis):
    """A spectrum is (paths, channels, *modes), with no axis for a single channel."""

    shape: tuple[int, ...]  # of the state, as real numbers
    axes: tuple[int, ...]  # along which it is periodic; the others count the channels

    @staticmethod
    def of(layout: Layout) -> "Grid":
        """The shortest axes are taken as channels, which assumes the least of the drift."""
        shape = layout.shape + (2,) * layout.complex
        axes, channels = sorted(range(len(shape)), key=shape.__getitem__), 1
        while axes[1:] and channels * shape[axes[0]] <= limits.CHANNELS:
            channels *= shape[axes.pop(0)]
        return Grid(shape, tuple(sorted(axes)))

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def points(self) -> int:
        return math.prod(self.sides)

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // self.points

    @property
    def _dims(self) -> tuple[int, ...]:
        return tuple(range(-len(self.axes), 0))

    def _fields(self, x: Tensor, *shape: int) -> Tensor:
        places = tuple(1 + axis for axis in self.axes)
        return x.reshape(-1, *self.shape).movedim(places, self._dims).reshape(-1, *shape)

    def by_channel(self, x: Tensor) -> Tensor:
        """(paths, d) -> (paths, channels, points)."""
        return self._fields(x, self.channels, self.points)

    def flat(self, fields: Tensor) -> Tensor:
        """The inverse of `by_channel`."""
        others = (side for axis, side in enumerate(self.shape) if axis not in self.axes)
        places = tuple(1 + axis for axis in self.axes)
        return fields.reshape(-1, *others, *self.sides).movedim(self._dims, places).flatten(1)

    def pooled(self, numbers: Tensor) -> Tensor:
        """(d,) -> (d,): each entry replaced by the mean of its channel."""
        means = self.levels(numbers)[:, None]
        return self.flat(means.expand(-1, self.points))[0]

    def levels(self, g: Tensor) -> Tensor:
        """(channels,): the mean of `g` over each channel."""
        return self.by_channel(g)[0].mean(1)

    def into(self, x: Tensor) -> Tensor:
        channels = (self.channels,) * (self.channels > 1)
        return torch.fft.rfftn(self._fields(x, *channels, *self.sides), dim=self._dims)

    def out_of(self, z: Tensor) -> Tensor:
        return self.flat(torch.fft.irfftn(z, self.sides, self._dims))

    def modes(self, x: Tensor) -> Tensor:
        """(paths, modes, channels), on the CPU in double precision. White noise keeps its size."""
        return self.into(x.double().cpu()).reshape(len(x), self.channels, -1).mT / self.points**0.5

    def laid_out(self, operator: Tensor, like: Tensor) -> Tensor:
        """(..., modes, channels, channels) -> (..., channels, channels, *modes)."""
        operator = operator.to(torch.complex128).movedim(-3, -1)
        operator = operator if self.channels > 1 else operator[..., 0, 0, :]
        return super().laid_out(operator.unflatten(-1, (*self.sides[:-1], -1)), like)

    def times(self, operator: Tensor, z: Tensor) -> Tensor:
        if self.channels == 1:
            return operator * z
        first, *others = (operator[:, n] * z[:, n : n + 1] for n in range(self.channels))
        return sum(others, first)
