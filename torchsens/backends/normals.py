"""Normals for the torch backend, as a pure function of the key, the path and the step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.backends.torch.strides import is_narrow

_NORMALS_PER_CALL = 2**16  # of the generator


def tile(width: int, *, cpu: bool) -> tuple[int, int]:
    """How many paths and steps share a seed. Tiles let a batch be cut anywhere."""
    scale = 1 if cpu else 8  # a GPU pays by the call, and has no cache to stay within
    paths = min(1024 * scale, 1 << (4096 * scale // width).bit_length() >> 1) or 1
    return paths, 2 * max(1, min(8, scale * _NORMALS_PER_CALL // (2 * paths * width)))


@dataclass(frozen=True)
class Normals:
    """The noise of some paths, from the step numbered `position` on."""

    paths: Paths
    position: int = 0
    _last: dict[int, Tensor] = field(default_factory=dict, compare=False)  # the chunk drawn last

    def after(self, steps: int) -> "Normals":
        return replace(self, position=self.position + steps)

    def draw(self, steps: int, width: int, like: Tensor) -> Iterator[Tensor]:
        """(paths, width) for each of the next steps."""
        if not width:
            yield from like.new_empty(steps, self.paths.size, 0)
            return
        per_chunk, end = tile(width, cpu=like.is_cpu)[1], self.position + steps
        for chunk in range(self.position // per_chunk, -(-end // per_chunk)):
            if chunk not in self._last:
                self._last.clear()
                self._last[chunk] = self._chunk(chunk, width, like)
            first = chunk * per_chunk
            yield from self._last[chunk][max(0, self.position - first) : end - first]

    def _chunk(self, chunk: int, width: int, like: Tensor) -> Tensor:
        """The normals of one tile's worth of steps, for all the paths: (steps, paths, width)."""
        (key, first, size), (paths, steps) = self.paths, tile(width, cpu=like.is_cpu)
        tiles = range(first // paths, -(-(first + size) // paths))
        seeds = [_seed(key, number, chunk) for number in tiles]
        # A narrow state is laid out with the paths innermost.
        shape, axis = ((steps, width, paths), 2) if is_narrow(width) else ((steps, paths, width), 1)
        tiling = seeds, shape, axis
        joined = _on_cpu(*tiling) if like.is_cpu else _on_device(*tiling, like)
        return joined.movedim(axis, 1)[:, first % paths :][:, :size].to(like.dtype)


@dataclass(frozen=True)
class RepeatedNormals:
    """Common noise: row i of a batch gets the normals of path `rows[i]`."""

    normals: Normals
    rows: Tensor

    def after(self, steps: int) -> "RepeatedNormals":
        return replace(self, normals=self.normals.after(steps))

    def draw(self, steps: int, width: int, like: Tensor) -> Iterator[Tensor]:
        return (drawn.index_select(0, self.rows) for drawn in self.normals.draw(steps, width, like))


def _on_device(seeds: list[int], shape: tuple[int, ...], axis: int, like: Tensor) -> Tensor:
    generator = torch.Generator(like.device)
    tiles = like.new_empty(len(seeds), *shape, dtype=torch.float32)
    for seed, part in zip(seeds, tiles):
        part.normal_(generator=generator.manual_seed(seed))
    return tiles.movedim(0, axis).flatten(axis, axis + 1)


def _on_cpu(seeds: list[int], shape: tuple[int, ...], axis: int) -> Tensor:
    """Box-Muller in NumPy, a tile at a time in the cache, which is faster than `torch.randn`."""
    numbers = np.empty((*shape[:axis], len(seeds), *shape[axis:]), np.float32)
    for seed, part in zip(seeds, np.moveaxis(numbers, axis, 0)):
        bits = np.random.SFC64(seed).random_raw(part.size // 2).view(np.int32)
        radius, angle = bits.astype(np.float32).reshape(2, -1, *shape[1:]) * np.float32(2.0**-31)
        radius = np.sqrt(-2 * np.log(np.abs(radius) + np.float32(2.0**-32)))
        angle *= np.float32(math.pi)
        for half, trig in zip(np.split(part, 2), (np.cos, np.sin)):
            np.multiply(radius, trig(angle), out=half)
    return torch.from_numpy(numbers).flatten(axis, axis + 1)


def _seed(*words: int) -> int:
    """SplitMix64's finaliser over each word in turn."""
    state, mask = 0, 2**64 - 1
    for word in words:
        state = (state + word + GOLDEN) & mask
        for shift, factor in MIXERS:
            state = (state ^ state >> shift) * factor & mask
    return state


GOLDEN = 0x9E3779B97F4A7C15
MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
