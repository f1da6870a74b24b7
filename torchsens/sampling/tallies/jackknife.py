"""Sums of raw samples over a fixed number of lots (blocks of paths), for a jackknife.

A function of means needs the joint spread of all its inputs and of their slopes. Covariances of
those would grow as their square, and a pilot's linearisation would leave a bias. Lots do neither,
they merge, and they are the same however the paths were cut into batches.
"""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.programs.base import State

_MOST_NUMBERS = 2**16  # in all the lots, unless that leaves too few
FEWEST_LOTS, _MOST_LOTS = 64, 512  # these estimate an error to within 9% and 3%
_HASH_MULTIPLIER = 2654435761  # Knuth's


def lots_for(numbers: int) -> int:
    """How many lots to keep, if each sample has `numbers` entries."""
    return min(_MOST_LOTS, max(FEWEST_LOTS, 1 << (_MOST_NUMBERS // numbers).bit_length() >> 1))


def _lot_of(paths: Paths, group: int, lots: int) -> Tensor:
    """Each path's lot, (paths,).

    Groups go to the lots in turn, from a new offset on each pass, since the starts may cycle too.
    """
    groups = torch.arange(paths.first, paths.first + paths.size, device="cpu") // group
    turn = groups // lots
    return (groups + ((turn * turn % 2**31 + turn) % 2**31 * _HASH_MULTIPLIER >> 16)) % lots


@dataclass(frozen=True)
class JackknifeSums:
    counts: Tensor  # (lots,), of paths
    sums: State  # each (lots, rows, raw, columns), in float64 on the host

    @staticmethod
    def of(
        samples: State,
        paths: Paths,
        group: int,
        count: int,
        starts: tuple[Tensor, int] | None = None,
    ) -> "JackknifeSums":
        """Sum a batch's samples into `count` lots.

        `starts` is each path's index among the starting points, and their number. A path's "start"
        sample is the slope by that point alone.
        """
        lots, sums = _lot_of(paths, group, count), {}
        for name, sample in samples.items():
            each = paths.size // len(sample)  # a sample may be the mean of so many paths
            places, blocks = lots[::each].to(sample.device), 1
            if name == "start" and starts:
                places, blocks = places * starts[1] + starts[0], starts[1]
            empty = sample.new_zeros(count * blocks, *sample.shape[1:], dtype=torch.float64)
            totals = empty.index_add_(0, places, sample.double() * each)
            sums[name] = totals.unflatten(0, (count, blocks)).movedim(1, -2).flatten(-2).cpu()
        return JackknifeSums(lots.bincount(minlength=count).double(), sums)

    def __add__(self, other: "JackknifeSums") -> "JackknifeSums":
        sums = {name: total + other.sums[name] for name, total in self.sums.items()}
        return JackknifeSums(self.counts + other.counts, sums)

    def means(self, name: str) -> Tensor:
        """(1 + lots, ...): the mean of all paths, then with each non-empty lot left out."""
        sums, counts = self.sums[name][self.counts > 0], self.counts[self.counts > 0]
        total, paths = sums.sum(0), counts.sum()
        rest = (paths - counts).view(-1, *[1] * total.ndim)
        return torch.cat([total[None] / paths, (total - sums) / rest])

    def variance(self, results: Tensor) -> Tensor:
        """The jackknife variance of a function of the means, from its `results` at `means`."""
        counts = self.counts[self.counts > 0].view(-1, *[1] * (results.ndim - 1))
        shares = 1 - counts / counts.sum()
        return ((results[1:] - results[0]).square() * shares).sum(0)

    def to_dict(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "sums": {n: packed(t) for n, t in self.sums.items()},
        }

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "JackknifeSums":
        counts = torch.tensor(data["counts"], dtype=torch.float64, device="cpu")
        return JackknifeSums(
            counts, {name: unpacked(*stored) for name, stored in data["sums"].items()}
        )


def packed(tensor: Tensor) -> list[Any]:
    """A float64 tensor as plain data, in a third of the room that its digits would take."""
    return [list(tensor.shape), base64.b64encode(tensor.numpy().astype("<f8").tobytes()).decode()]


def unpacked(shape: list[int], text: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(base64.b64decode(text), "<f8").astype(float)).view(shape)
