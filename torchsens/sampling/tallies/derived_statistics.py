"""From the tally of a statistic's raw numbers to that of the statistic itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.model.observables.reduction import Reduction
from torchsens.sampling.tallies.jackknife import FEWEST_LOTS
from torchsens.sampling.tallies.moments import COLUMNS, Moments, Tally

Rows = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]

_MISSABLE_EVENTS = 2  # a bin may expect this many events, and still get next to none


def derived_tally(tally: Tally, reduction: Reduction, rows: Rows, bumps: Tensor | None) -> Tally:
    """The tally of `reduction.then`, a function of the means of the raw numbers.

    `rows` applies a function of one row of the means to all rows, and adds their comparisons.
    The errors are the jackknife's. The tails are those of the raw numbers, path by path.
    """
    lots = tally.lots
    assert lots
    names = [name for name in COLUMNS if name in lots.sums]
    means = torch.cat([lots.means(name) for name in names], -1)
    if bumps is None:
        results = rows(partial(_then_by_chain_rule, reduction), means)
    else:
        means = torch.cat([means, lots.means("even")], -1)
        results = rows(partial(_then_by_differences, reduction, bumps), means)
    check_then(reduction, results[0, ..., 0])
    variance = lots.variance(results).nan_to_num(torch.inf, torch.inf)
    if bumps is not None and (lots.counts > 0).sum() < min(FEWEST_LOTS, tally.paths) // 2:
        variance[..., 1:] = _pooled_variance(variance[..., 1:], bumps)
    moments, widths = dict(tally.moments), [lots.sums[name].shape[-1] for name in names]
    moments["raw"] = moments["value"]
    for name, mean, part_variance in zip(
        names, results[0].split(widths, -1), variance.split(widths, -1)
    ):
        count = moments[name].count
        kurtosis = reduction.largest(moments[name].kurtosis, of_raw=True)
        kurtosis = torch.cat([kurtosis, kurtosis[-1:].expand(len(mean) - len(kurtosis), -1, -1)])
        moments[name] = Moments.like(count, mean, part_variance * count, kurtosis)
    return replace(tally, moments=moments, lots=None)


def check_then(reduction: Reduction, values: Tensor) -> None:
    """Raise if a result of `then` is not finite. `values` is (..., size)."""
    if failed := (~values.isfinite()).nonzero()[:, -1].tolist():
        where = f" in {label}" if (label := reduction.label(failed[0])) else ""
        raise DivergenceError(
            f"the function of the means is not finite{where}: it may divide by a variance that is "
            "zero, or by the probability of an event that no path has met"
        )


def _then_by_chain_rule(reduction: Reduction, means: Tensor) -> Tensor:
    """(..., raw, 1 + entries) -> (..., size, 1 + entries), by the chain rule."""
    value, slopes = means[..., 0].contiguous(), means[..., 1:]
    result = reduction.then(value)[..., None]
    if not slopes.numel():
        return result

    def along(slope: Tensor) -> Tensor:
        return torch.func.jvp(reduction.then, (value,), (slope,))[1]

    return torch.cat([result, torch.func.vmap(along, -1)(slopes).movedim(0, -1)], -1)


def _then_by_differences(reduction: Reduction, bumps: Tensor, means: Tensor) -> Tensor:
    """The same for finite differences. The last columns are the means of the two sides.

    `then` is applied to each side before they are subtracted, or it would magnify the bump's bias.
    """
    value, slopes, even = means.tensor_split([1, 1 + len(bumps)], -1)
    plus, minus = (reduction.then((even + side * bumps * slopes).mT).mT for side in (1, -1))
    slopes = torch.where(bumps > 0, (plus - minus) / (2 * bumps), 0)
    return torch.cat([reduction.then(value.mT).mT, slopes], -1)


def _pooled_variance(variance: Tensor, bumps: Tensor) -> Tensor:
    """Pool the variance over the entries, whose differences all share one noise.

    A lot holds whole designs of signs, so there may be too few lots for each entry alone.
    """
    noise = (variance * bumps**2).sum(-1, True) / (bumps > 0).sum().clamp(min=1)
    return torch.where(bumps > 0, noise / bumps**2, 0)


def with_sparse_bins(tally: Tally, reduction: Reduction, *, rough: bool) -> Tally:
    """Give a bin that few paths or none have met the error of a few events in the fuller bins.

    Its own spread would say that an empty bin is known exactly.
    """
    moments = dict(tally.moments)
    binned = [
        term.has_bins(rough=rough) for term in reduction.terms for _ in range(term.section.size)
    ]
    for name in moments.keys() & COLUMNS if any(binned) else ():
        part = moments[name]
        # About count / kurtosis samples hold the variance, so this is the share of one event.
        event = reduction.largest(part.variance * part.kurtosis / part.count)
        sparse = part.dominated | (part.variance == 0)
        sparse &= reduction.largest(~sparse) & torch.tensor(binned, device="cpu")[:, None]
        variance = part.variance + sparse * _MISSABLE_EVENTS**2 * event
        kurtosis = torch.where(sparse, 3, part.kurtosis)
        moments[name] = Moments.like(part.count, part.mean, variance, kurtosis)
    return replace(tally, moments=moments)
