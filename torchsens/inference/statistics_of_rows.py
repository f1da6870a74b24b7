"""The user's statistics of a batch of records, as `measure` would take them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.problem.term import Term

_CHUNK = 2**19  # numbers that `combine` gets in one call
_LAGS_AT_ONCE = 64


class Windowing(NamedTuple):
    """Which rows and columns of a record one statistic reads."""

    term: Term
    columns: slice
    lags: list[int]  # in rows
    starts: Tensor  # (rows,): whether a window may begin there
    present: Tensor  # (rows, its columns or 1): whether a value is no gap


class StatisticsOfRows:
    """Raw means come first, so that several records can be pooled before `then`."""

    def __init__(self, windowings: list[Windowing]) -> None:
        self._parts = [(_Pairs if w.term.form.paired else _Windows)(w) for w in windowings]

    def raw(self, records: Tensor) -> Tensor:
        """(sets, rows, columns) -> (sets, raw)."""
        return torch.cat([part.raw(records[..., part.columns]) for part in self._parts], 1)

    def finish(self, raw: Tensor) -> Tensor:
        pieces = raw.split([part.size for part in self._parts], 1)
        return torch.cat([part.then(piece) for part, piece in zip(self._parts, pieces)], 1)


class _Windows:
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
        windows = max(1, _CHUNK // (len(values) * self.rows.shape[1] * values.shape[2]))
        for rows, weights in zip(self.rows.split(windows), self.weights.to(total).split(windows)):
            combined = self.term.combine(values[:, rows].flatten(0, 1).double())
            combined = combined.view(len(values), len(rows), -1)
            if weights.shape[1] == 1:
                total += weights[:, 0] @ combined
            else:  # a ready-made statistic has the columns on its last axis
                by_column = combined.unflatten(2, (-1, weights.shape[1]))
                total += (by_column * weights[:, None]).sum(1).flatten(1)
        return total


class _Pairs:
    """An autocovariance or an autocorrelation, in which a gap costs only its own pairs.

    Five means of a pair (a, b) fix either, and take a few products of matrices.
    """

    def __init__(self, windowing: Windowing) -> None:
        self.term, self.columns, lags, self.starts, self.present = windowing
        self.lags = lags[len(lags) - len(self.term.form.ticks) :]
        self.size = 5 * len(self.lags) * self.term.width

    def raw(self, values: Tensor) -> Tensor:
        present = self.present.expand(-1, values.shape[2]).to(values.device)
        columns = zip(values.unbind(2), present.unbind(1))
        return torch.stack([self._of_column(*column) for column in columns], -1).flatten(1)

    def _of_column(self, values: Tensor, present: Tensor) -> Tensor:
        """(sets, 5, lags): the means of a, b, a², b² and a b."""
        rows, parts = len(present), []
        values = values.double() * present
        starts = self.starts.to(present) & present
        firsts, squares = values if starts.equal(present) else values * starts, values.square()
        for first in range(0, len(self.lags), _LAGS_AT_ONCE):
            lags = self.lags[first : first + _LAGS_AT_ONCE]
            of_a, of_b = values.new_zeros(2, len(lags), rows)
            for place, lag in enumerate(lags):
                of_a[place, : rows - lag] = of_b[place, lag:] = starts[: rows - lag] & present[lag:]
            products = [firsts[:, None, : rows - lag] @ values[:, lag:, None] for lag in lags]
            sums = [each @ weights.T for each in (values, squares) for weights in (of_a, of_b)]
            parts.append(torch.stack([*sums, torch.cat(products, 1)[..., 0]], 1) / of_a.sum(1))
        return torch.cat(parts, 2)

    def then(self, means: Tensor) -> Tensor:
        a, b, aa, bb, ab = means.unflatten(1, (5, -1)).unbind(1)
        assert self.term.form.paired
        return self.term.form.paired(ab - a * b, aa - a * a, bb - b * b)
