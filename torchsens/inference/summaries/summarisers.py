"""The summaries of records: the default one, or the user's."""

from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchsens.inference.records.record import Record
from torchsens.inference.summaries.autoregression import Column, Regressors, SummaryPart
from torchsens.inference.summaries.mean_pattern import Rows
from torchsens.inference.summaries.statistics_of_rows import in_chunks
from torchsens.model.capture.default_device import user_default_device

_FEW_COLUMNS = 4  # up to which each is summarised in full, and regressed on the others


class Summariser(Protocol):
    def raw(self, records: Tensor) -> Tensor:
        """(sets, rows, columns) -> (sets, raw). Several sets may be pooled by their mean."""

    def finish(self, raw: Tensor) -> Tensor:
        """(n, raw) -> (n, statistics)."""


class DefaultSummary:
    """A `Column` summary for each column that has any values."""

    def __init__(self, records: list[Record], conditions: Tensor, period: float) -> None:
        """`conditions` is (records, n)."""
        values = torch.cat([record.values for record in records])
        lengths = torch.tensor([len(record.times) for record in records])
        record_of, times = torch.repeat_interleave(lengths), torch.cat([r.times for r in records])
        started = torch.tensor([record.x0 is not None for record in records])[record_of]
        variances = torch.cat([stated_noise(record) for record in records]).square()
        self.width, self.brief = values.shape[1], values.shape[1] > _FEW_COLUMNS
        self.columns: dict[int, tuple[Tensor, Column]] = {}
        for number, column in enumerate(values.T):
            if len(kept := (~column.isnan()).nonzero().flatten()):
                facts = times, record_of, started, conditions[record_of], variances[:, number]
                rows = Rows(*(fact[kept] for fact in facts))
                self.columns[number] = kept, Column(rows, column[kept], period, brief=self.brief)
        self._follows = record_of == record_of.roll(1)
        self._follows[0] = False
        parts = list(self._parts(values[None]))
        self.labels = [label for part in parts for label in part.labels]
        self.is_of_shape = torch.tensor([part.is_of_shape for part in parts for _ in part.labels])

    def raw(self, records: Tensor) -> Tensor:
        def of_chunk(chunk: Tensor) -> Tensor:
            return torch.cat(
                [part.values.double().view(len(chunk), -1) for part in self._parts(chunk)], 1
            )

        return torch.cat(list(map(of_chunk, in_chunks(records))))

    def finish(self, raw: Tensor) -> Tensor:
        return raw

    def _parts(self, records: Tensor) -> Iterator[SummaryPart]:
        values = {
            number: _kept_rows(records[..., number], kept)
            for number, (kept, _) in self.columns.items()
        }
        spreads = {n: column.spread(values[n]) for n, (_, column) in self.columns.items()}
        scores = {number: z for number, (z, _) in spreads.items()}
        for number, (_, column) in self.columns.items():
            others = {} if self.brief else self._cross_regressors(number, scores)
            of = f" of column {number}" * (self.width > 1)
            for part in column.summarised(values[number], *spreads[number], others):
                yield part._replace(labels=[label + of for label in part.labels])

    def _cross_regressors(self, number: int, scores: dict[int, Tensor]) -> Regressors:
        """Each other column in the row before, and each earlier column in the same row."""
        kept, others = self.columns[number][0], {}
        for other in scores.keys() - {number}:
            padded = scores[other].new_zeros(len(scores[other]), len(self._follows))
            padded[:, self.columns[other][0]] = scores[other]
            if (seen := self._present(other).roll(1) & self._follows)[kept].any():
                others[f"column {other} before"] = (padded.roll(1, 1) * seen.to(padded))[:, kept]
            if other < number and self._present(other)[kept].any():
                others[f"column {other}"] = padded[:, kept]
        return others

    def _present(self, number: int) -> Tensor:
        return torch.zeros_like(self._follows).index_fill(0, self.columns[number][0], True)


def _kept_rows(values: Tensor, kept: Tensor) -> Tensor:
    return values if len(kept) == values.shape[1] else values[:, kept]


def stated_noise(record: Record) -> Tensor:
    return torch.zeros_like(record.values) if record.noise is None else record.noise


class UsersSummary:
    """The user's function, which gets (sets, rows, columns) for each record, with NaN in gaps."""

    def __init__(
        self, function: Callable[..., Tensor], records: list[Record], like: Tensor
    ) -> None:
        if not callable(function):
            raise TypeError(f"summary must be a function of a list of tensors, got {function!r}")
        self.function, self.like = function, like
        self._lengths = [len(record.times) for record in records]
        values = torch.cat([record.values for record in records])
        self._gaps = values.isnan().to(like.device)
        twice = self.raw(values.expand(2, -1, -1))
        if not twice.isfinite().all():
            raise ValueError("the summary of the data must be finite; a gap reaches it as NaN")
        self.labels = [f"summary {number}" for number in range(twice.shape[1])]

    def raw(self, records: Tensor) -> Tensor:
        records = records.to(self.like).masked_fill(self._gaps, torch.nan)
        with torch.no_grad(), user_default_device():
            summaries = self.function(list(records.split(self._lengths, 1)))
        if not isinstance(summaries, Tensor) or summaries.shape[:1] != records.shape[:1]:
            raise ValueError("summary must return a tensor with a row for each data set")
        return summaries.double().reshape(len(records), -1)

    def finish(self, raw: Tensor) -> Tensor:
        return raw
