"""A statistic of a record, and what each stretch of the record contributes to its error."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.measurement.inherited_memory import Inheritance
from torchsens.inference.measurement.pair_sums import PairSums
from torchsens.inference.records.masks import Windows
from torchsens.model.observables.term import Term, linearised

_MAX_CELLS = 2048  # the most equal stretches into which an era is summed
_SAME_LENGTH_RATIO = 1.3  # the ratio of lengths up to which records count as equally long
_CHUNK = 2**22  # numbers that `combine` writes in one call
_PAIRED_ENTRIES = 64  # of an autocovariance, that are summed and linearised together
_LAG_TOLERANCE = 1e-3  # of dt, by which a lag may miss a row; or float32's rounding, if more


class Cells(NamedTuple):
    """The stretches of rows, or cells, into which a call's records are cut.

    An era is a run of equal cells. One ends wherever some records end long before the others.
    """

    ends: Tensor  # (cells,): the row after each cell
    eras: list[int]  # the number of cells in each era

    @staticmethod
    def of(lengths: list[int], device: torch.device) -> "Cells":
        edges = [max(lengths)]
        for length in sorted(lengths, reverse=True):
            if _SAME_LENGTH_RATIO * length < edges[-1]:
                edges.append(length)
        spans = list(itertools.pairwise([0, *reversed(edges)]))
        eras = [min(_MAX_CELLS, end - start) for start, end in spans]
        ends = [
            a + (b - a) * (1 + torch.arange(n, device=device)) // n
            for (a, b), n in zip(spans, eras)
        ]
        return Cells(torch.cat(ends), eras)


class CellErrors(NamedTuple):
    """k entries of statistics, and each cell's part in their errors.

    If the cells were independent, the variance would be Σ errors².
    """

    value: Tensor  # (k,)
    errors: Tensor  # (cells, k), whose sum is zero
    counts: Tensor  # (cells, k): the number of windows
    curvature: Tensor  # (k,): the error of second order, which `errors` leave out
    long_memory_odds: Tensor  # (k,): the factor on the prior odds of a long memory
    unseen: Tensor  # (k,): whether a raw number that the entry may depend on never changes
    piece: Tensor  # (k,): the index of each entry's `Windows`, in the list of those used

    @property
    def live(self) -> Tensor:
        """(k,): whether an entry changes by more than its rounding."""
        return self.errors.square().sum(0) > (1e-13 * self.value) ** 2 / len(self.errors)


class _Sums(NamedTuple):
    """The raw numbers of some pieces of a statistic, summed into cells.

    A piece holds entries that need the same values, and so have the same gaps.
    """

    windows: list[Windows]  # of each piece
    totals: Tensor  # (cells, pieces, ...)
    value_totals: Tensor  # (cells, pieces, columns): of each window's mean value
    counts: Tensor  # (cells, pieces)
    then: Callable[[Tensor], Tensor]  # (pieces, ...) -> the pieces' entries, flat


def parts_of(
    term: Term, record: Tensor, dt: float, cells: Cells, used: list[Windows]
) -> CellErrors:
    """One statistic of a record, with its errors by cell. Its windows are appended to `used`."""
    values, lags = record.reshape(len(record), -1), in_rows(term, dt)
    if term.form.shift_invariant:  # so that no digits are lost to a large mean
        values = values - values.nanmean(0).nan_to_num(0)
    gaps = values.isnan()
    apart = term.form.columns == 1 and bool((gaps != gaps[:, :1]).any())
    columns = []
    for part in values.split(1, 1) if apart else [values]:
        groups = (
            _paired_sums(term, part, lags, cells)
            if term.form.paired
            else [_windowed_sums(term, part, lags, cells, apart=apart)]
        )
        columns.append([_errors_of(term, sums, used) for sums in groups])
    # The observable's entries are the result's last axis.
    joined = [[torch.cat(parts, -1) for parts in zip(*pieces)] for pieces in columns]
    return CellErrors(*(torch.stack(parts, -1).flatten(-2) for parts in zip(*joined)))


def in_rows(term: Term, dt: float) -> list[int]:
    """The statistic's lags, counted in rows. Refuses one that is not a multiple of `dt`."""
    rows = [round(lag / dt) for lag in term.lags]
    for lag, count in zip(term.lags, rows):
        if abs(lag - count * dt) > max(_LAG_TOLERANCE * dt, 3e-7 * lag):
            raise ValueError(
                f"the lag {lag:g}{term.of} is no multiple of dt = {dt:g}; choose lags that fall "
                "on the record's rows"
            )
    return rows


def _windowed_sums(
    term: Term, values: Tensor, lags: list[int], cells: Cells, *, apart: bool
) -> _Sums:
    """Any statistic, as one piece. A ready-made one's functions take a column `apart` too."""
    statistic = term.statistic

    def combine(windows: Tensor) -> Tensor:
        if not apart:
            return term.combine(windows)
        windows = windows if statistic.lags else windows[:, 0]
        return statistic.combine(windows) if statistic.combine else windows

    def then(means: Tensor) -> Tensor:
        if not apart:
            return term.then(means[0])
        return (statistic.then(means[0]) if statistic.then else means).flatten()

    piece = Windows(~values.isnan().any(1), term.form.hop * lags[1] if term.form.hop else 1, lags)
    firsts = piece.firsts()
    _check_count(term, piece, len(firsts))
    counts, totals = values.new_zeros(len(cells.ends)), list[Tensor]()
    value_totals = values.new_zeros(len(counts), values.shape[1])
    offsets = firsts.new_tensor(lags)
    for chunk in firsts.split(max(1, int(_CHUNK / term.effort))):
        windows = values[chunk[:, None] + offsets]
        cell_of = torch.bucketize(chunk + lags[-1] // 2, cells.ends, right=True)
        value_totals.index_add_(0, cell_of, windows.mean(1))
        raw = combine(windows)
        totals = totals or [raw.new_zeros(len(counts), *raw.shape[1:])]
        totals[0].index_add_(0, cell_of, raw)
        counts += cell_of.bincount(minlength=len(counts))
    return _Sums([piece], totals[0][:, None], value_totals[:, None], counts[:, None], then)


def _paired_sums(term: Term, values: Tensor, lags: list[int], cells: Cells) -> Iterator[_Sums]:
    """An autocovariance or an autocorrelation, with a piece for each lag, some at a time."""

    def then(means: Tensor) -> Tensor:
        a, aa, b, bb, ab = means.unbind(1)
        assert term.form.paired
        return term.form.paired(ab - a * b, aa - a * a, bb - b * b).flatten()

    pairs = PairSums(values, cells.ends)
    lags = lags[len(lags) - len(term.form.ticks) :]  # without a lag 0 that was added as a reference
    size = max(1, _PAIRED_ENTRIES // values.shape[1])
    for first in range(0, len(lags), size):
        windows = [Windows(pairs.present, 1, [0, lag]) for lag in lags[first : first + size]]
        totals, counts = pairs.at(lags[first : first + size])
        for piece, count in zip(windows, counts.sum(0).tolist()):
            _check_count(term, piece, round(count))
        yield _Sums(windows, totals, (totals[:, :, 0] + totals[:, :, 2]) / 2, counts, then)


def _check_count(term: Term, piece: Windows, count: int) -> None:
    if count < 2:
        raise ValueError(
            f"the record{term.of} is too short for its lags, or has too many gaps: {count} windows "
            f"of {piece.lags[-1] + 1:,} rows are whole, among its {len(piece.present):,} rows"
        )


def _errors_of(term: Term, sums: _Sums, used: list[Windows]) -> CellErrors:
    """Linearise `then` about the mean of the windows, which are appended to `used`."""
    windows, totals, value_totals, counts, then = sums
    weights = counts.view(*counts.shape, *[1] * (totals.ndim - 2))
    mean = totals.sum(0) / weights.sum(0)
    changes = (totals - weights * mean) / weights.sum(0)
    value, errors = linearised(then, mean, changes)
    if not (value.isfinite().all() and errors.isfinite().all()):
        raise DivergenceError(
            f"the statistic{term.of} is not finite for this record: it may leave the domain of "
            "combine, or divide by a variance that is zero"
        )
    piece = torch.arange(len(value), device=value.device) * len(windows) // len(value)
    inherited = Inheritance.of(value_totals, counts)
    odds = inherited.long_memory_odds(term)[piece]
    curvature = inherited.curvature(then, mean, changes)
    is_constant = (changes.abs() <= 1e-15 * mean.abs()).all(0).reshape(len(windows), -1)
    unseen = is_constant.any(1)[piece] if term.statistic.then else is_constant[0]
    first_index = len(used)
    used += windows
    return CellErrors(value, errors, counts[:, piece], curvature, odds, unseen, first_index + piece)
