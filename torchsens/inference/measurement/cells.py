"""A statistic of a record, and what each stretch of the record contributes to its error."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.measurement.inherited_memory import Inheritance
from torchsens.inference.records.masks import Windows
from torchsens.model.observables.term import Term, linearised

_MAX_CELLS = 2048  # the most equal stretches into which an era is summed
_SAME_LENGTH_RATIO = 1.3  # the ratio of lengths up to which records count as equally long
_CHUNK = 2**22  # numbers that `combine` writes in one call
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
            edges += [length] * (_SAME_LENGTH_RATIO * length < edges[-1])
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


class _Piece(NamedTuple):
    """Entries that need the same values, and so have the same gaps."""

    values: Tensor  # (rows, columns)
    lags: list[int]
    combine: Callable[[Tensor], Tensor]
    then: Callable[[Tensor], Tensor]


def parts_of(
    term: Term, record: Tensor, dt: float, cells: Cells, used: list[Windows]
) -> CellErrors:
    """One statistic of a record, with its errors by cell. Its windows are appended to `used`."""
    values, lags = record.reshape(len(record), -1), in_rows(term, dt)
    if term.form.shift_invariant:  # so that no digits are lost to a large mean
        values = values - values.nanmean(0).nan_to_num(0)
    gaps = values.isnan()
    apart = term.form.columns == 1 and bool((gaps != gaps[:, :1]).any())
    hop = term.form.hop * lags[1] if term.form.hop else 1
    columns = [
        [
            _parts_of_piece(term, piece, hop, cells, used)
            for piece in _pieces(term, part, lags, apart=apart)
        ]
        for part in (values.split(1, 1) if apart else [values])
    ]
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


def _pieces(term: Term, values: Tensor, lags: list[int], *, apart: bool) -> Iterator[_Piece]:
    """Split a statistic so that a gap costs only the entries that read it.

    Only a ready-made one is split, as its functions take any number of columns or of paired lags.
    """
    statistic = term.statistic
    if not (apart or term.form.paired):
        yield _Piece(values, lags, term.combine, term.then)
        return

    def combine(windows: Tensor) -> Tensor:
        windows = windows if statistic.lags else windows[:, 0]
        return statistic.combine(windows) if statistic.combine else windows

    def then(means: Tensor) -> Tensor:
        result = statistic.then(means) if statistic.then else means
        return (result[-1] if term.form.paired else result).flatten()

    pairs = [[0, lag] for lag in lags[len(lags) - len(term.form.ticks) :]]
    for piece_lags in pairs if term.form.paired else [lags]:
        yield _Piece(values, piece_lags, combine, then)


def _parts_of_piece(
    term: Term, piece: _Piece, hop: int, cells: Cells, used: list[Windows]
) -> CellErrors:
    """Sum one piece's windows into cells, and linearise `then` about their mean."""
    values, lags = piece.values, piece.lags
    used.append(Windows(~values.isnan().any(1), hop, lags))
    firsts = used[-1].firsts()
    chunk_size = max(1, int(_CHUNK * len(term.lags) / len(lags) / term.effort))
    if (count := len(firsts)) < 2:
        raise ValueError(
            f"the record{term.of} is too short for its lags, or has too many gaps: {count} "
            f"windows of {lags[-1] + 1:,} rows are whole, among its {len(values):,} rows"
        )
    counts, totals = values.new_zeros(len(cells.ends)), list[Tensor]()
    value_totals = values.new_zeros(len(counts), values.shape[1])
    offsets = firsts.new_tensor(lags)
    for chunk in firsts.split(chunk_size):
        windows = values[chunk[:, None] + offsets]
        cell_of = torch.bucketize(chunk + lags[-1] // 2, cells.ends, right=True)
        value_totals.index_add_(0, cell_of, windows.mean(1))
        raw = piece.combine(windows)
        totals = totals or [raw.new_zeros(len(counts), *raw.shape[1:])]
        totals[0].index_add_(0, cell_of, raw)
        counts += cell_of.bincount(minlength=len(counts))
    mean = totals[0].sum(0) / count
    changes = (totals[0] - counts.view(-1, *[1] * mean.ndim) * mean) / count
    value, errors = linearised(piece.then, mean, changes)
    if not (value.isfinite().all() and errors.isfinite().all()):
        raise DivergenceError(
            f"the statistic{term.of} is not finite for this record: it may leave the domain of "
            "combine, or divide by a variance that is zero"
        )
    inherited = Inheritance.of(value_totals, counts)
    long_memory_odds = torch.full_like(value, inherited.long_memory_odds(term))
    curvature = inherited.curvature(piece.then, mean, changes)
    is_constant = (changes.abs() <= 1e-15 * mean.abs()).all(0).flatten()
    is_constant = is_constant.any().expand_as(value) if term.statistic.then else is_constant
    counts = counts[:, None].expand_as(errors)
    piece_index = torch.full_like(value, len(used) - 1).long()
    return CellErrors(value, errors, counts, curvature, long_memory_odds, is_constant, piece_index)
