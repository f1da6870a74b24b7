"""A statistic of a record, and the part that each stretch of the record has in its error."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.measurement.inherited_memory import Inheritance
from torchsens.inference.records.masks import Windows
from torchsens.model.observables.term import Term, linearised

_CELLS = 2048  # equal stretches, into which a longer record is summed
_ALIKE = 1.3  # times longer, up to which records count as of one length
_CHUNK = 2**22  # numbers that `combine` writes in one call
_MULTIPLE = 1e-3  # of dt, by which a lag may miss a row; or a float32's rounding, if that is more


class Cells(NamedTuple):
    """The stretches of a call's records. Where some end long before others, an era ends."""

    ends: Tensor  # (cells,): the row after each
    eras: list[int]  # the cells in each

    @staticmethod
    def of(lengths: list[int], device: torch.device) -> "Cells":
        edges = [max(lengths)]
        for length in sorted(lengths, reverse=True):
            edges += [length] * (_ALIKE * length < edges[-1])
        spans = list(itertools.pairwise([0, *reversed(edges)]))
        eras = [min(_CELLS, end - start) for start, end in spans]
        ends = [
            a + (b - a) * (1 + torch.arange(n, device=device)) // n
            for (a, b), n in zip(spans, eras)
        ]
        return Cells(torch.cat(ends), eras)


class Parts(NamedTuple):
    """Of k entries. If the cells were independent, the variance would be Σ errors²."""

    value: Tensor  # (k,)
    errors: Tensor  # (cells, k), whose sum is zero
    counts: Tensor  # (cells, k), of windows
    curvature: Tensor  # (k,): the error of second order, which `errors` leave out
    suspicion: Tensor  # (k,): the factor on the prior odds of a long memory
    unseen: Tensor  # (k,): whether some raw number that it may rest on has never changed
    piece: Tensor  # (k,): the place of each one's windows in a list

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


def parts_of(term: Term, record: Tensor, dt: float, cells: Cells, used: list[Windows]) -> Parts:
    """The windows that it reads are added to `used`."""
    values, lags = record.reshape(len(record), -1), in_rows(term, dt)
    if term.form.shiftless:  # so that no digits are lost to a large mean
        values = values - values.nanmean(0).nan_to_num(0)
    gaps = values.isnan()
    apart = term.form.columns == 1 and bool((gaps != gaps[:, :1]).any())
    hop = term.form.hop * lags[1] if term.form.hop else 1
    columns = [
        [_summed(term, piece, hop, cells, used) for piece in _pieces(term, part, lags, apart=apart)]
        for part in (values.split(1, 1) if apart else [values])
    ]
    # The observable's entries are the result's last axis.
    joined = [[torch.cat(parts, -1) for parts in zip(*pieces)] for pieces in columns]
    return Parts(*(torch.stack(parts, -1).flatten(-2) for parts in zip(*joined)))


def in_rows(term: Term, dt: float) -> list[int]:
    rows = [round(lag / dt) for lag in term.lags]
    for lag, count in zip(term.lags, rows):
        if abs(lag - count * dt) > max(_MULTIPLE * dt, 3e-7 * lag):
            raise ValueError(
                f"the lag {lag:g}{term.of} is no multiple of dt = {dt:g}; choose lags that fall "
                "on the record's rows"
            )
    return rows


def _pieces(term: Term, values: Tensor, lags: list[int], *, apart: bool) -> Iterator[_Piece]:
    """The functions of a ready-made statistic take any number of columns, or of paired lags."""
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
    for each in pairs if term.form.paired else [lags]:
        yield _Piece(values, each, combine, then)


def _summed(term: Term, piece: _Piece, hop: int, cells: Cells, used: list[Windows]) -> Parts:
    values, lags = piece.values, piece.lags
    used.append(Windows(~values.isnan().any(1), hop, lags))
    firsts = used[-1].firsts()
    size = max(1, int(_CHUNK * len(term.lags) / len(lags) / term.effort))
    if (count := len(firsts)) < 2:
        raise ValueError(
            f"the record{term.of} is too short for its lags, or has too many gaps: {count} "
            f"windows of {lags[-1] + 1:,} rows are whole, among its {len(values):,} rows"
        )
    counts, totals = values.new_zeros(len(cells.ends)), list[Tensor]()
    value_totals = values.new_zeros(len(counts), values.shape[1])
    offsets = firsts.new_tensor(lags)
    for chunk in firsts.split(size):
        windows = values[chunk[:, None] + offsets]
        places = torch.bucketize(chunk + lags[-1] // 2, cells.ends, right=True)
        value_totals.index_add_(0, places, windows.mean(1))
        raw = piece.combine(windows)
        totals = totals or [raw.new_zeros(len(counts), *raw.shape[1:])]
        totals[0].index_add_(0, places, raw)
        counts += places.bincount(minlength=len(counts))
    mean = totals[0].sum(0) / count
    changes = (totals[0] - counts.view(-1, *[1] * mean.ndim) * mean) / count
    value, errors = linearised(piece.then, mean, changes)
    if not (value.isfinite().all() and errors.isfinite().all()):
        raise DivergenceError(
            f"the statistic{term.of} is not finite for this record: it may leave the domain of "
            "combine, or divide by a variance that is zero"
        )
    inherited = Inheritance.of(value_totals, counts)
    suspicion = torch.full_like(value, inherited.suspicion(term))
    curvature = inherited.curvature(piece.then, mean, changes)
    still = (changes.abs() <= 1e-15 * mean.abs()).all(0).flatten()
    still = still.any().expand_as(value) if term.statistic.then else still
    counts = counts[:, None].expand_as(errors)
    place = torch.full_like(value, len(used) - 1).long()
    return Parts(value, errors, counts, curvature, suspicion, still, place)
