"""The user's statistics of a batch of records, as `measure` would take them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchsens.model.observables.term import Term

_CHUNK = 2**17  # numbers at a time, which then stay in the cache
_COMBINE_NUMBERS = 2**20  # that `combine` gets in one call


def in_chunks(records: Tensor) -> tuple[Tensor, ...]:
    """Split a batch into a few data sets at a time; on a GPU, all at once is faster."""
    return (records,) if records.is_cuda else records.split(max(1, _CHUNK // records[0].numel()))


class Windowing(NamedTuple):
    """Which rows and columns of a record one statistic reads."""

    term: Term
    columns: slice
    lags: list[int]  # in rows
    starts: Tensor  # (rows,): whether a window may begin there
    present: Tensor  # (rows, its columns or 1): True where the value is not a gap


class StatisticsOfRows:
    """A summariser that takes raw means first, so that records can be pooled before `then`."""

    def __init__(self, windowings: list[Windowing]) -> None:
        self._parts = [
            (_PairedStatistic if w.term.form.paired else _WindowedStatistic)(w) for w in windowings
        ]

    def raw(self, records: Tensor) -> Tensor:
        """(sets, rows, columns) -> (sets, raw)."""
        chunks = in_chunks(records)
        by_chunk = (
            [part.raw(chunk[..., part.columns]) for part in self._parts] for chunk in chunks
        )
        return torch.cat([torch.cat(parts, 1) for parts in by_chunk])

    def finish(self, raw: Tensor) -> Tensor:
        pieces = raw.split([part.size for part in self._parts], 1)
        return torch.cat([part.then(piece) for part, piece in zip(self._parts, pieces)], 1)


class _WindowedStatistic:
    """Any statistic, as a mean of `combine` over the windows that have no gap."""

    def __init__(self, windowing: Windowing) -> None:
        self.term, self.columns, lags, starts, present = windowing
        firsts = starts[: len(starts) - lags[-1]].nonzero()
        rows = firsts + firsts.new_tensor(lags)
        whole = present[rows].all(1)
        self.rows, whole = rows[whole.any(1)], whole[whole.any(1)].double()
        self.weights = whole / whole.sum(0)  # (windows, columns or 1)
        self.size = self.term.raw
        self.then: Callable[[Tensor], Tensor] = self.term.then

    def raw(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(values), self.size, dtype=torch.float64)
        windows = max(1, _COMBINE_NUMBERS // (len(values) * self.rows.shape[1] * values.shape[2]))
        for rows, weights in zip(self.rows.split(windows), self.weights.to(total).split(windows)):
            taken = values.index_select(1, rows.flatten().to(values.device))
            combined = self.term.combine(taken.view(-1, rows.shape[1], values.shape[2]))
            combined = combined.view(len(values), len(rows), -1)
            if weights.shape[1] == 1:
                total += weights[:, 0] @ combined
            else:  # a ready-made statistic has the columns on its last axis
                by_column = combined.unflatten(2, (-1, weights.shape[1]))
                total += (by_column * weights[:, None]).sum(1).flatten(1)
        return total


class _PairedStatistic:
    """An autocovariance or an autocorrelation, in which a gap costs only its own pairs.

    Five means of a pair (a, b) fix either.
    """

    def __init__(self, windowing: Windowing) -> None:
        self.term, self.columns, lags, starts, present = windowing
        lags = lags[len(lags) - len(self.term.form.ticks) :]
        self.size = 5 * len(lags) * self.term.width
        self._pairings = [_Pairing(lags, starts & column, column) for column in present.T]

    def raw(self, values: Tensor) -> Tensor:
        columns = zip(itertools.cycle(self._pairings), values.unbind(2))
        return torch.stack([pairing.means(column) for pairing, column in columns], -1).flatten(1)

    def then(self, means: Tensor) -> Tensor:
        a, b, aa, bb, ab = means.unflatten(1, (5, -1)).unbind(1)
        assert self.term.form.paired
        return self.term.form.paired(ab - a * b, aa - a * a, bb - b * b)


class _Pairing:
    """The pairs of rows at each lag. A sum over them is that of all rows, less the few left out."""

    def __init__(self, lags: list[int], firsts: Tensor, seconds: Tensor) -> None:
        """`firsts` and `seconds` say which rows may take either part in a pair."""
        self.lags, self.masks, rows = lags, torch.stack([firsts, seconds]).double(), len(firsts)
        unpaired = [
            [firsts & ~pad(seconds[lag:], (0, lag)) for lag in lags],
            [seconds & ~pad(firsts[: rows - lag], (lag, 0)) for lag in lags],
        ]
        self.left_out = [torch.stack(side).nonzero().T for side in unpaired]  # lags, and rows
        self.counts = firsts.sum() - torch.bincount(self.left_out[0][0], minlength=len(lags))

    def means(self, values: Tensor) -> Tensor:
        """(sets, 5, lags): the means of a, b, a², b² and a b."""
        masks, rows = self.masks.to(values.device), values.shape[1]
        a, b = values * masks[0], values * masks[1]
        products = [_dot(a[:, : rows - lag], b[:, lag:]) for lag in self.lags]
        sides = zip((a, b, a * a, b * b), 2 * self.left_out)
        sums = [self._sum_over_pairs(side, *left_out.to(values.device)) for side, left_out in sides]
        return torch.stack([*sums, torch.stack(products, 1)], 1) / self.counts.to(values.device)

    def _sum_over_pairs(self, values: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        totals = values.sum(1, keepdim=True).repeat(1, len(self.lags))
        return totals.index_add(1, lags, values[:, rows], alpha=-1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """The dot product of each pair of rows. For a single long one, BLAS is three times as fast."""
    return a @ b[0] if len(b) == 1 else vecdot(a, b)
