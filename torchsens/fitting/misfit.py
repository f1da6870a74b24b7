"""The weights of the data in the misfit, and the data's real covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.fitting.data import NUGGET, Data
from torchsens.fitting.gaps import records_with
from torchsens.fitting.trials import Trials, is_sound
from torchsens.problem.term import influence

_RECORDS_OWN = (
    0.1  # of the variance that the record shows: the least, as a poor model may have none
)
_SPARSE = 0.01  # of the largest variance among a statistic's bins: the least of the others
_EVENTS = 3  # that may have been due, where none came
_ROUNDING = 16  # units in the last place of the data
# Added to the correlations of k entries from n records, so that no direction gets its weight from
# luck, or from an identity that rounding and the step would break: `NUGGET`, or this times k / n.
_LUCK = 0.1
_BLUNT = 0.15  # of the variance that the weights imply: an error 2.6 times smaller
_TO_BLAME = 1 / 2  # of that variance: if the nugget adds more, it is the cause
_SLIGHT = 1 / 4  # of the real variance: a nugget that widens an error by only an eighth


class Value(NamedTuple):
    """The model's statistics at one value of its parameters."""

    mean: Tensor  # (k,)
    noise: Tensor  # (rows, k): its covariance is noiseᵀ noise
    records: Tensor | None  # (rows, k): how far records like the data's would be from it
    ends: Tensor | None  # settled states
    effort: float  # that it took


def value_at(
    trials: Trials, values: Tensor, pool: Tensor | None, rows: int, effort: float
) -> Value | None:
    """None if a path fails."""
    data = trials.data
    if data.duration:
        runs = trials.records(values, pool, rows, effort)
    else:
        runs = trials.run(values.expand(1, rows, -1), pool, effort)
    raw, records = runs.raw[0], None
    mean, parts = influence(trials.then, raw)
    if data.duration:
        # A function of a record's means has a second-order part that goes as 1 / length. It is a
        # bias, which the data share, and a spread, which may be all that there is.
        each = trials.then(raw)
        second = torch.where(each.isfinite().all(0), each - mean - parts, 0)
        second = second * min(runs.length, trials.duration) / trials.durations
        mean, second = mean + second.mean(0), second - second.mean(0)
        records, parts = parts * (runs.length / trials.duration) ** 0.5 + second, parts + second
    if not (is_sound(mean) and is_sound(parts)):
        return None
    if data.duration and data.record and data.record.has_gaps:
        if not (covariance := trials.with_gaps(values, runs, rows)).isfinite().all():
            return None
        records = records_with(covariance + second.T @ second / (len(second) - 1), rows)
    noise = parts / (len(raw) * (len(raw) - 1)) ** 0.5
    if not trials.simulation.smooth:  # an event that no path has met is not known to be impossible
        chance = (_EVENTS * data.value.abs().clamp(min=1) / runs.effort).minimum(
            (data.value - mean).abs()
        )
        noise = torch.cat([noise, torch.diag(chance)[~parts.any(0)]])
    return Value(mean, noise, records, runs.ends, runs.effort)


def whitening(trials: Trials, value: Value, *, full: bool, caution: float = 1.0) -> Tensor:
    """The matrix whose product with a gap has the misfit as its squared length.

    Unless it is `full`, it is for a search. It then leaves out the correlations, which make narrow
    valleys, and trusts the record's own variances before those of a model that is still wrong.
    The `caution` is a share of the usual nugget.
    """
    data, problem = trials.data, trials.problem
    if value.records is None:
        assert data.covariance is not None
        covariance = data.covariance
    else:
        covariance = value.records.T @ value.records / (len(value.records) - 1)
        own = covariance.diagonal()
        least = rounding = (_ROUNDING * torch.finfo(problem.zero.dtype).eps * data.value) ** 2
        if data.covariance is not None:
            least = least.maximum(_RECORDS_OWN * data.covariance.diagonal())
        if not trials.simulation.smooth:
            least = least.maximum(_SPARSE * problem.found.largest(own[:, None])[:, 0])
        if data.covariance is not None and not full:
            covariance = torch.diag(
                own := (_RECORDS_OWN**2 * own).maximum(data.covariance.diagonal())
            )
        nugget = _nugget(value.records) * own.maximum(least)
        nugget = (caution * nugget).maximum(nugget.minimum(rounding))
        covariance = covariance + torch.diag(own.maximum(least) + nugget - own)
    scales = covariance.diagonal().rsqrt().nan_to_num(0, 0, 0)  # an entry that is 0 says nothing
    if not full:
        return torch.diag(scales)
    correlation = (covariance * torch.outer(scales, scales)).fill_diagonal_(1)
    factor = torch.linalg.cholesky(correlation)
    return torch.linalg.solve_triangular(factor, torch.diag(scales), upper=False)


def _nugget(records: Tensor) -> float:
    return max(NUGGET, _LUCK * records.shape[1] / len(records))


def less_caution(value: Value, weights: Tensor, felt: Tensor, caution: float) -> float:
    """Lower, if the nugget is nearly all of an entry's variance, as where two statistics differ
    by little but what it does. The step and the noise would be judged by far too wide an error.

    `felt`, (k, entries), is how far the whitened data move each, in its own deviations.
    """
    if value.records is None:
        return caution
    mixtures = weights.T @ felt.nan_to_num(0)
    added = caution * _nugget(value.records) * value.records.var(0) @ mixtures.square()
    real = (value.records @ mixtures).var(0) + (1 - felt.square().sum(0)).clamp(min=0)
    if not (blunt := (real < _BLUNT) & (added > _TO_BLAME)).any():
        return caution
    return caution * _SLIGHT * float(real[blunt].min())


def lenient(data: Data, value: Value) -> Tensor:
    """Weights by the larger of each entry's variances, the model's and the record's own."""
    variances = root_of(data, value).square().sum(0)
    if data.covariance is not None:
        variances = variances.maximum(data.covariance.diagonal())
    return torch.diag(variances.rsqrt().nan_to_num(0, 0, 0))


def root_of(data: Data, value: Value) -> Tensor:
    """(rows, k): the covariance of the data is rootᵀ root."""
    if value.records is not None:
        return value.records / (len(value.records) - 1) ** 0.5
    assert data.covariance is not None
    return torch.linalg.cholesky(data.covariance).T
