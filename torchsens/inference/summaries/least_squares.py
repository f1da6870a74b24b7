"""Records of a model with no randomness, which differ from it by the instrument's noise alone.

Their covariance is then known but for its size, and their values need no summary. The fit is one of
weighted least squares.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsens.inference.measurement.student import student_factor
from torchsens.inference.summaries.data import Data, Protocol, Recorded
from torchsens.inference.summaries.summarisers import stated_noise
from torchsens.model.observables.term import Section
from torchsens.sampling.simulation import Simulation

_MAX_VALUES = 400  # with more, neighbours in time are averaged
MOST_SERIES = 1024  # records times columns
# No noise is believed below this share of a column's swing, or so many roundings of its values.
_SHARE_OF_SWING, _ROUNDINGS = 1e-5, 4
_REWEIGHINGS = 4
_FEWEST_NEIGHBOURS = 8


def _least_noises(values: Tensor, dtype: torch.dtype) -> Tensor:
    """(columns,): the noise below which a simulation is not accurate enough to tell."""
    sizes, swings = (v.nan_to_num(0).abs().amax(0) for v in (values, values - values.nanmean(0)))
    rounding = _ROUNDINGS * torch.finfo(dtype).eps * sizes
    return rounding.maximum(_SHARE_OF_SWING * swings.where(swings > 0, sizes)).clamp(min=1e-100)


class LeastSquaresData(Data):
    """The summary is the values, and then the logarithm of each noise that is being fitted."""

    def __init__(self, recorded: Recorded, dtype: torch.dtype) -> None:
        """`dtype` is the model's."""
        self.recorded, self.records = recorded, recorded.records
        values = torch.cat([record.values for record in self.records])
        self.noises = recorded.noises
        is_auto = torch.cat([torch.full((len(r.times),), r.noise is None) for r in self.records])
        self._floors = _least_noises(values, dtype)
        error_bars = torch.cat(list(map(stated_noise, self.records))).maximum(self._floors)
        error_bars[is_auto] = 1.0
        self._group(values, error_bars)
        self.observed = self.raw(values[None])[0]
        self._variances = 1 / self._sum_by_run(error_bars[self._rows, self._columns][None] ** -2)[0]
        self.covariance = self._variances.diag()

        # (values, noises): which of the fitted noises each value has, if any.
        rows, columns = self._rows[self._starts_run], self._columns[self._starts_run]
        self._noise_of = one_hot(columns % self.noises, self.noises) * is_auto[rows, None].double()
        self._floors = self._floors if self.noises > 1 else self._floors.mean()
        self.may_have_noise = bool(is_auto.any())
        suffixes = [f" of column {n}" * (self.noises > 1) for n in range(self.noises)]
        self.labels += [f"log noise{suffix}" for suffix in suffixes] * self.may_have_noise
        self.sections = [Section("summary", (len(self.labels),))]

    def _group(self, values: Tensor, error_bars: Tensor) -> None:
        """Sort the present values by series, and cut those into runs of one statistic each."""
        lengths = torch.tensor([len(record.times) for record in self.records])
        record_of = torch.repeat_interleave(lengths)
        times = torch.cat([record.times for record in self.records])
        self._columns, self._rows = (~values.T.isnan()).nonzero().T
        series = self._columns * len(lengths) + record_of[self._rows]
        position = torch.arange(len(series)) - torch.searchsorted(series, series)
        self._starts_run = position % math.ceil(len(series) / _MAX_VALUES) == 0
        self._run_of = self._starts_run.cumsum(0) - 1
        self._follows = position[self._starts_run][1:] > 0
        weights = error_bars[self._rows, self._columns] ** -2
        self._weights = weights / self._sum_by_run(weights[None])[0, self._run_of]
        self.labels = [
            f"value at time {times[row]:.4g}"
            + f" of record {record_of[row]}" * (len(lengths) > 1)
            + f" in column {column}" * (values.shape[1] > 1)
            for row, column in zip(self._rows[self._starts_run], self._columns[self._starts_run])
        ]

    def _sum_by_run(self, values: Tensor) -> Tensor:
        totals = values.new_zeros(len(values), int(self._run_of[-1]) + 1)
        return totals.index_add(1, self._run_of.to(values.device), values)

    def raw(self, records: Tensor) -> Tensor:
        return self._sum_by_run(
            records[:, self._rows, self._columns] * self._weights.to(records.device)
        )

    def finish(self, raw: Tensor) -> Tensor:
        return raw

    def protocol(self, plan: Simulation) -> Protocol:
        return self.recorded.protocol(plan)._replace(summariser=self)

    def with_noises(self, summaries: Tensor, noises: Tensor) -> Tensor:
        return torch.cat([summaries, noises.log()], 1)

    def observed_given(self, mean: Tensor, slopes: Tensor) -> tuple[Tensor, Any]:
        count = len(self.observed)
        if not self.may_have_noise:
            return self.observed, self.covariance
        noises, freedom = self.residual_noises(mean[:count], slopes[:count])
        variances = self._variances_under(noises * student_factor(freedom))
        if len(mean) == count:
            return self.observed, variances.diag()
        observed = torch.cat([self.observed, noises.log()])
        return observed, torch.cat([variances, student_factor(freedom) ** 2 / (2 * freedom)]).diag()

    def residual_noises(self, mean: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The noise levels that a regression's residuals show, and their degrees of freedom."""
        residuals = gap = self.observed - mean
        shares = torch.ones_like(gap)
        for _ in range(_REWEIGHINGS):
            freedom = (shares @ self._noise_of).clamp(min=1)
            squares = (residuals**2 / self._variances) @ self._noise_of
            noises = (squares / freedom + self._floors**2).sqrt()
            errors = self._variances_under(noises).sqrt()
            inverse = (slopes / errors[:, None]).pinverse(1e-5) / errors
            residuals, shares = gap - slopes @ (inverse @ gap), 1 - (slopes * inverse.T).sum(1)
        return noises, freedom

    def _variances_under(self, noises: Tensor) -> Tensor:
        return self._variances * (self._noise_of @ noises**2 + (1 - self._noise_of.sum(1)))

    def residual_correlation_test(self, gaps: Tensor, fitted: int) -> tuple[float, float]:
        gaps, pairs = gaps[: len(self.observed)], int(self._follows.sum())
        if pairs < _FEWEST_NEIGHBOURS:
            return 1.0, 1.0
        products = (gaps[1:] * gaps[:-1])[self._follows]
        # Each fitted entry removes a smooth shape from the residuals, and lowers their correlation.
        measured = float((products.mean() / gaps.square().mean()).nan_to_num(0))
        correlation = measured + fitted / len(gaps)
        clipped = min(max(correlation, 0.0), 0.95)
        return math.erfc(correlation * (pairs / 2) ** 0.5) / 2, (1 + clipped) / (1 - clipped)
