"""A delay as more coordinates: the Legendre coefficients of the recent past ride in the state.

This is Voelker's delay network, which is a Padé approximant of the delay. With i, j from 0,

    τ c_i' = (2i + 1) ((−1)^i (x − Σ_{j≤i} (−1)^j c_j) − Σ_{j>i} c_j),    x(t − τ) = Σ c_i

The state holds the partial sums s_i = c_0 + … + c_i. Each is a rougher x(t − τ), so it has the
size and the domain of x, which the pilots rely on. A high c_i may be all rounding.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsens.model.state.layout import ExtendedLayout, Layout
from torchsens.sde import SDE
from torchsens.utils import trees

Counts = Sequence[int]  # for each delay, the coefficients of one coordinate
Read = list[list[int]]  # for each delay, the coordinates whose past the drift reads


def counts_for(delay: Tensor, most: int) -> list[int]:
    """Even counts, with `most` for the longest delay. The fastest rate, count² / τ, is shared."""
    delays = delay.flatten().tolist()
    return [2 * math.ceil(most / 2 * math.sqrt(tau / max(delays))) for tau in delays]


def delay_network(x: Tensor, s: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """x(t − τ) and τ s', from x (paths, n) and the first `active` sums in s (paths, n, m)."""
    orders = range(s.shape[2])
    signs, degrees = s.new_tensor([(-1) ** i for i in orders]), s.new_tensor(list(orders))
    used = (active - degrees).clamp(0, 1)
    c = used * (s - nn.functional.pad(s[..., :-1], (1, 0)))
    past = c.sum(2, keepdim=True)
    change = signs * (x[..., None] - (signs * c).cumsum(2)) + s - past
    return past[..., 0], (used * (2 * degrees + 1) * change).cumsum(2)


def shaped_past(layout: Layout, past: Tensor, delay: Tensor) -> Any:
    """(paths, delays, size), in the form that the drift takes."""
    tree = layout.shaped(past.flatten(0, 1))
    parts = (part.unflatten(0, (-1, *delay.shape)) for part in trees.leaves(tree).values())
    return trees.rebuilt(tree, parts)


class ActiveCounts(nn.Module):
    """How many coefficients are in use. As a part of theta, it changes with no new kernel."""

    counts: Tensor

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.register_buffer("counts", torch.tensor(counts, dtype=torch.float64, device="cpu"))


@dataclass(frozen=True)
class LayoutWithHistory(ExtendedLayout):
    """A state, followed for each delay by the sums of each coordinate that it reads."""

    sde: SDE
    read: Read
    counts: Counts
    active: ActiveCounts

    @staticmethod
    def of(inner: Layout, sde: SDE, read: Read, counts: Counts) -> "LayoutWithHistory":
        size = inner.size + sum(len(places) * count for places, count in zip(read, counts))
        return LayoutWithHistory((size,), False, inner, sde, read, counts, ActiveCounts(counts))

    @property
    def history(self) -> int:
        return self.size - self.inner.size

    def _sums(self, x: Tensor) -> list[Tensor]:
        """For each delay, its part of (paths, size, ...) as (paths, read, count, ...)."""
        shapes = list(zip(map(len, self.read), self.counts))
        blocks = x[:, self.inner.size :].split(list(map(math.prod, shapes)), 1)
        return [block.unflatten(1, shape) for block, shape in zip(blocks, shapes)]

    def started(self, x: Tensor) -> Tensor:
        """A constant past is c = (x, 0, …, 0), so each sum is x."""
        pairs = zip(self.read, self.counts)
        copies = (place for places, count in pairs for place in places for _ in range(count))
        return x[..., [*range(self.inner.size), *copies]]

    def by_start(self, gradient: Tensor) -> Tensor:
        total = gradient[:, : self.inner.size].clone()
        for places, by_sums in zip(self.read, self._sums(gradient)):
            total[:, places] += by_sums.sum(2)
        return total

    def drift(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        d = self.inner.size

        def drift(t: Tensor, x: Tensor) -> Tensor:
            now, pasts, changes = x[:, :d], list[Tensor](), list[Tensor]()
            # This is NaN at a negative delay, which a fit or a bump must take for a failure.
            rates = self.sde.delay.flatten().rsqrt().square()
            for k, (places, sums) in enumerate(zip(self.read, self._sums(x))):
                inputs = now if len(places) == d else now[:, places]
                past, change = delay_network(inputs, sums, self.active.counts[k])
                pasts.append(spread_out(past, places, d))
                changes.append(rates[k] * change.flatten(1))
            past = shaped_past(self.inner, torch.stack(pasts, 1), self.sde.delay)
            # The drift may write to its argument.
            f = self.inner.flat("its result", function(t, self.inner.shaped(now.clone()), past))
            return torch.cat([f, *changes], 1) if isinstance(f, Tensor) else f

        return drift

    def noise(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def noise(t: Tensor, x: Tensor) -> Tensor:
            g = self.inner.noise(function)(t, x[:, : self.inner.size])
            return nn.functional.pad(g, (0, 0) * (g.ndim - 2) + (0, self.history))

        return noise


def spread_out(values: Tensor, places: Sequence[int], size: int) -> Tensor:
    """(paths, size), with the columns of `values` at `places`.

    The others are NaN, so that arithmetic on them shows in the drift.
    """
    if len(places) == size:
        return values
    column_of = {place: column for column, place in enumerate(places)}
    columns = [column_of.get(place, len(places)) for place in range(size)]
    return nn.functional.pad(values, (0, 1), value=math.nan)[:, columns]
