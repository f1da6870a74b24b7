"""What a bump along each of some axes does to the statistics, from designs of signs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.trials import Trials, is_sound
from torchsens.pilots.sizes import at_rest
from torchsens.problem.term import influence, linearised

_ROWS, _MOST_DESIGNS = 64, 16  # in all, unless two designs need more
_MOST_ROWS, _SHORTER = 2048, 2  # with more layers of signs, for which paths are cut this much
_ROUGH_ROWS, _SCATTER = 256, 0.6  # rows for rough statistics, and their centres' spread in bumps
_MOST_ROUGH = 8  # entries. A model with more has many dimensions, which smooth its statistics.


class Effects(NamedTuple):
    slopes: Tensor  # (designs, k, axes), each design independent of the others
    middle: Tensor  # (k,): the statistics, smoothed over the bumps
    strays: Tensor  # (designs, k): how far each design's own are from that smooth surface
    luck: Tensor  # (designs, k): if they are rough, what noise alone might have made of those
    pooling: Tensor  # (k, axes): what a bump adds to them, as two means add to a pooled variance
    effort: float

    def joined(self, other: "Effects") -> "Effects":
        """With more of the same bumps round the same point."""
        share = other.effort / (self.effort + other.effort)
        means = (torch.lerp(*pair, share) for pair in zip(self[:-1], other[:-1]))
        return Effects(*means, self.effort + other.effort)  # type: ignore[call-arg, arg-type]


def is_rough(trials: Trials) -> bool:
    """A small ODE's long-time statistics may jump at every scale, as windows open and close."""
    problem, pool = trials.problem, trials.simulation.pool
    small = problem.found.silent and trials.wrt.size <= _MOST_ROUGH
    return small and pool is not None and not at_rest(problem, pool).all()


def effects(
    trials: Trials, space: Coordinates, u: Tensor, axes: Tensor, pool: Tensor | None, effort: float
) -> Effects | None:
    """None if a path fails. For rough statistics, each design has a centre of its own."""
    size, rough = 1 << (len(u) - 1).bit_length(), is_rough(trials)
    designs = (
        min(4 * _MOST_DESIGNS, _ROUGH_ROWS // size)
        if rough
        else min(_MOST_DESIGNS, max(2, _ROWS // size))
    )
    # What the bumps do together is a noise too, which only other signs average out.
    layers = min(
        trials.paths_for(_SHORTER * effort / designs / size), _MOST_ROWS // designs // size
    )
    layers = 1 if rough or trials.steered else max(1, layers)
    generator = torch.Generator().manual_seed(trials.count["trial"])
    signs = torch.cat([_design(size, len(u), generator) for _ in range(designs * layers)])
    # A rough design is run twice, to tell its roughness from its noise.
    signs = signs.unflatten(0, (designs, -1)).repeat(1, 1 + rough, 1)
    centres = torch.randn(designs // 2, 1, len(u), generator=generator, device="cpu").double()
    centres = torch.cat([centres, -centres]) * _SCATTER * rough
    points = torch.stack([centres + signs, centres - signs]).flatten(1, 2) @ axes.T
    runs = trials.run(space.values(u + points), pool, effort, ends=False)
    plus, minus = runs.raw.unflatten(1, signs.shape[:2])
    odd = signs.mT @ (plus - minus) / (2 * signs.shape[1])
    even, mean = runs.raw.mean((0, 1)), odd.mean(0)
    middles = (plus + minus) / 2

    def side(sign: int) -> tuple[Tensor, Tensor]:
        """`then` meets each side, and a design's own noise is carried by its slope there."""
        noise = middles.mean(1, True) - centres @ mean - even + sign * (odd - mean)
        common, own = linearised(trials.then, even + sign * mean, noise)
        return common, common + own

    (above, each_above), (below, each_below) = side(1), side(-1)
    if not is_sound(slopes := (each_above - each_below).mT / 2):
        return None
    middle, strays = influence(trials.then, middles.mean(1) - centres[:, 0] @ mean)
    luck = torch.zeros_like(strays)
    if rough:
        once, again = (own.mean(1) for own in middles.chunk(2, 1))
        luck = linearised(trials.then, even, (once - again) / 2)[1]
    pooling = trials.then(even) - (above + below) / 2
    return Effects(slopes, middle, strays, luck, pooling.T, effort)


def _design(size: int, columns: int, generator: torch.Generator) -> Tensor:
    """Some columns of a Hadamard matrix, shuffled and flipped."""
    matrix = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    while len(matrix) < size:
        matrix = torch.kron(matrix.new_tensor([[1, 1], [1, -1]]), matrix)
    order, flips = torch.rand(2, size, generator=generator, device="cpu")
    return (matrix[:, order.argsort()] * (flips - 0.5).sign())[:, :columns]
