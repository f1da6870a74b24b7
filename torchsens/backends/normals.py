"""Normals for the torch backend, as a pure function of the key, the path and the step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsens.backends.base import Paths

_BLOCK = 256  # paths that share a generator, so that batches can be cut anywhere


def steps_per_chunk(width: int) -> int:
    return max(1, 12 // (width or 1))


@dataclass(frozen=True)
class Normals:
    paths: Paths
    position: int = 0

    def after(self, steps: int) -> "Normals":
        return replace(self, position=self.position + steps)

    def draw(self, steps: int, width: int, like: Tensor) -> Iterator[Tensor]:
        """(paths, width) for each of the next steps."""
        if not width:
            yield from like.new_empty(steps, self.paths.size, 0)
            return
        per_chunk = steps_per_chunk(width)
        end = self.position + steps
        for chunk in range(self.position // per_chunk, -(-end // per_chunk)):
            first = chunk * per_chunk
            numbers = self._chunk(chunk, per_chunk, width, like)
            yield from numbers[max(0, self.position - first) : end - first]

    def _chunk(self, chunk: int, steps: int, width: int, like: Tensor) -> Tensor:
        key, first, size = self.paths
        blocks = range(first // _BLOCK, -(-(first + size) // _BLOCK))
        generator = torch.Generator(like.device)
        numbers = like.new_empty(len(blocks), steps, width, _BLOCK, dtype=torch.float32)
        for block, part in zip(blocks, numbers):
            part.normal_(generator=generator.manual_seed(_seed(key, block, chunk)))
        joined = numbers.movedim(0, 2).flatten(2).transpose(1, 2)  # the paths innermost
        return joined[:, first % _BLOCK :][:, :size].to(like.dtype)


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
