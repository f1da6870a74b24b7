"""The default summary of one column: its mean, its spread, and a small autoregression.

Every weight is fixed once from the user's data. A poor choice costs only efficiency, as the
simulated data sets are summarised alike.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.summaries.mean_pattern import Rows, by_condition, by_season, pattern_of

_LAGS = 1, 2, 3, 9, 27
_VALUES_PER_REGRESSOR = 12
_ROOT_SKEWNESS = 1.0  # above which values that are never negative are taken by their root
_TINY = 1e-30


class SummaryPart(NamedTuple):
    labels: list[str]
    values: Tensor  # (sets,), or (sets, labels)
    is_of_shape: bool = False  # rather than of the level, the spread or the autocorrelation


Regressors = dict[str, Tensor]  # each is (sets, values)


class Column:
    """The summary of one column, with its weights fixed from the user's values."""

    def __init__(self, rows: Rows, values: Tensor, period: float, *, brief: bool) -> None:
        """A `brief` summary is for one of many columns."""
        self.brief, self.count = brief, len(values)
        # A root evens out the spread of counts, and of other amounts that are never negative.
        skew = ((values - values.mean()) / values.std()).pow(3).mean()
        self.takes_root = bool(
            not rows.started.any() and values.min() >= 0 and skew > _ROOT_SKEWNESS
        )
        self.knee = max(float(values.kthvalue(1 + len(values) // 10)[0]), float(values.mean()) / 32)
        values = self._stabilised(values)
        self.pattern = pattern_of(rows, values, period, brief=brief)
        functions = self.pattern.functions
        residuals = values - functions @ (functions.pinverse() @ values)
        stated = rows.variances * (not self.takes_root)
        spread = (residuals.var(correction=0) - stated.median()).maximum(
            residuals.var(correction=0) / 10
        )
        stated = stated / (spread + _TINY)
        self.weights = 1 / (1 + stated) / (1 / (1 + stated)).sum()
        weighted = functions * self.weights[:, None]
        self.averaging = weighted / weighted.abs().sum(0)
        self.fitting = weighted @ (functions.T @ weighted).pinverse()
        self.freedom = self.count - functions.shape[1]
        if self.freedom >= _VALUES_PER_REGRESSOR:
            self._choose_lags(
                rows, residuals / (residuals.std() + _TINY), stated, values - residuals, period
            )

    def _stabilised(self, values: Tensor) -> Tensor:
        """The values, or their root if that evens out their spread.

        A model may go below all the data, so below `knee` the root continues as its tangent.
        """
        if not self.takes_root:
            return values
        above = values.clamp(min=self.knee)
        return above.sqrt() + (values - above) / (2 * self.knee**0.5)

    def _choose_lags(
        self, rows: Rows, z: Tensor, stated: Tensor, level: Tensor, period: float
    ) -> None:
        """Choose lags and weights that would suit an Ornstein-Uhlenbeck process read with noise.

        It also sets `traits`, the covariates on which the size of the innovations may depend.
        """
        since_start = torch.where(rows.started, rows.times, torch.inf)
        gaps = _gaps(rows, 1).minimum(since_start)
        decay_time, share = _decay(gaps, z)
        self.lags: dict[str, tuple[int, Tensor]] = {}
        for lag in _LAGS[:1] if self.brief else _LAGS:
            spans = _gaps(rows, lag)
            has_lag = spans.isfinite()
            if has_lag.sum() < _VALUES_PER_REGRESSOR * max(lag, len(self.lags)):
                break
            median_span = spans[has_lag].median()
            extra_span = ((spans - median_span) / median_span.clamp(min=decay_time)).clamp(-2, 50)
            self.lags[f"lag {lag}"] = lag, (-extra_span).exp() * has_lag
            if lag == 1 and extra_span[has_lag].std() > 0.1:
                self.lags["lag 1 by its gap"] = lag, extra_span * (-extra_span).exp() * has_lag
        correlation = share * (-gaps / decay_time).exp()
        variance = 1 - correlation**2 + stated + stated.roll(1) * correlation**2
        self.precision = (variance.median() / variance).sqrt()
        median_gap = gaps[gaps.isfinite()].median().nan_to_num(1).clamp(min=_TINY)
        traits = {" by the gap": (gaps / median_gap).nan_to_num(1, 1).clamp(0.03, 30).log()}
        traits[" by the mean"] = level
        for basis in (by_condition(rows), by_season(rows.times, period, 1)):
            traits |= dict(zip(basis.labels[1:], basis.functions.T[1:]))
        least = {" by the gap": 0.05, " by the mean": 1e-6 * float(level.abs().max())}
        traits = {name: trait for name, trait in traits.items() if trait.std() > least.get(name, 0)}
        self.traits = {
            name: (trait - trait.mean()) / trait.std() / len(trait)
            for name, trait in traits.items()
        }

    def spread(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised residuals of (sets, values) about the pattern, and their variance."""
        values = self._stabilised(values)
        values = values - values[:, :1]  # so that float32 loses no digits to a large mean
        residuals = (
            values - (values @ self.fitting.to(values)) @ self.pattern.functions.to(values).T
        )
        variance = residuals.square() @ self.weights.to(values) + _TINY
        return residuals * variance.rsqrt()[:, None], variance

    def summarised(
        self, values: Tensor, z: Tensor, variance: Tensor, others: Regressors
    ) -> Iterator[SummaryPart]:
        """The parts of the summary, given what `spread` returned and the other columns' values."""
        means = self._stabilised(values).double() @ self.averaging.to(values.device)
        yield SummaryPart([f"mean{label}" for label in self.pattern.labels], means)
        if self.freedom:
            yield SummaryPart(["log variance"], variance.log())
        if self.freedom < _VALUES_PER_REGRESSOR:
            return
        is_full = not self.brief and self.freedom >= 3 * _VALUES_PER_REGRESSOR
        if is_full:
            size, weights = z.abs(), self.weights.to(z)
            shape = torch.stack([size @ weights, (z * size) @ weights], 1)
            yield SummaryPart(["flatness", "skew"], shape, is_of_shape=True)
        if self.lags:
            yield from self._regressed(z, variance, others, is_full)

    def _regressed(
        self, z: Tensor, variance: Tensor, others: Regressors, is_full: bool
    ) -> Iterator[SummaryPart]:
        """The autoregression's slopes, and the size and the shape of its innovations."""
        precision, previous = self.precision.to(z), z.roll(1, 1)
        regressors = {
            name: (previous if lag == 1 else z.roll(lag, 1)) * (weights.to(z) * precision)
            for name, (lag, weights) in self.lags.items()
        }
        if is_full:
            regressors |= {name: other * precision for name, other in others.items()}
        x, y = torch.stack(list(regressors.values()), 1), z * precision
        ridge = 8 * torch.finfo(x.dtype).eps * self.count
        gram = x @ x.mT + ridge * torch.eye(len(regressors)).to(x)
        slopes = torch.linalg.solve_ex(gram, x @ y[..., None]).result
        yield SummaryPart([f"slope on {name}" for name in regressors], slopes[..., 0])
        if self.brief:
            return
        innovations = y - (slopes.mT @ x)[:, 0]
        mean_square = innovations.square().mean(1) + _TINY
        yield SummaryPart(["log variance of the innovations"], (mean_square * variance).log())
        if is_full:
            shape = self._shape_of(innovations * mean_square.rsqrt()[:, None], previous)
            yield SummaryPart(list(shape), torch.stack(list(shape.values()), 1), is_of_shape=True)

    def _shape_of(self, innovations: Tensor, last: Tensor) -> dict[str, Tensor]:
        """Statistics that show a departure from a linear process with normal noise.

        Both arguments have a variance of one.
        """
        size, last_size = innovations.abs(), last.abs()
        weighted = innovations * self.lags["lag 1"][1].to(size)
        flatness = size.mean(1) + _TINY
        excess = size / flatness[:, None] - 1
        return {
            "innovations by the last value's size": (weighted * (last_size - 0.8)).mean(1),
            "innovations by its signed square": (weighted * last * (last_size - 1.6)).mean(1),
            "flatness of the innovations": flatness,
            "innovations' size by the level": (excess * last).mean(1),
        } | {
            f"innovations' size{name}": excess @ trait.to(size)
            for name, trait in self.traits.items()
        }


def _gaps(rows: Rows, lag: int) -> Tensor:
    """The time from the value `lag` places before to each value. It is infinite across records."""
    has_lag = (rows.records == rows.records.roll(lag)) & (torch.arange(len(rows.times)) >= lag)
    return torch.where(has_lag, rows.times - rows.times.roll(lag), torch.inf)


def _decay(gaps: Tensor, z: Tensor) -> tuple[float, float]:
    """The time and the share that best fit neighbours' correlation, share × exp(−gap / time)."""
    pairs = (gaps.isfinite() & (gaps > 0)).nonzero().flatten()
    pairs = pairs[:: 1 + len(pairs) // 1024]
    if not len(pairs):
        return 1.0, 0.0
    times = gaps[pairs].median() * torch.logspace(-1, 10, 23, base=2).to(z)
    grid = torch.cartesian_prod(times, z.new_tensor([0.999, 0.97, 0.9, 0.75, 0.5]))
    correlation = grid[:, 1:] * (-gaps[pairs] / grid[:, :1]).exp()
    variance = 1 - correlation**2
    misses = (z[pairs] - correlation * z[pairs - 1]).square() / variance
    time, share = grid[(variance.log() + misses).sum(1).nan_to_num(torch.inf).argmin()].tolist()
    return time, share
