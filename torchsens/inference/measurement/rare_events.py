"""Errors of a record's statistics that rest on few events, or on none."""

import torch
from torch import Tensor

from torchsens.errors import warn
from torchsens.inference.measurement.cells import CellErrors
from torchsens.inference.measurement.cosines import RecordCovariance
from torchsens.model.observables.term import Term

# An empty bin's variance is that of about two events: so many times the largest bin's variance,
# over the number of independent samples.
_EMPTY_BIN_VARIANCE = 12
_LONE_EVENT_FACTOR = 6  # by which a variance that rests on one event may be too small
_FEW_EVENTS = 5  # a variance that rests on fewer gets a warning, if its kurtosis is high too
_HEAVY_KURTOSIS = 60  # an excess kurtosis that no periodogram reaches by chance


def with_rare_events(
    parts: CellErrors, spread: RecordCovariance, terms: list[Term], jumps: list[bool]
) -> Tensor:
    """The covariance, widened for rare events. It warns where that cannot be enough."""
    excess, stretches = _excess_concentration(parts, spread)
    factors = (1 + _LONE_EVENT_FACTOR * excess).sqrt()
    covariance = spread.covariance * torch.outer(factors, factors)
    sizes, floors = [term.section.size for term in terms], []
    by_entry = (
        covariance.diagonal(),
        spread.samples,
        parts.unseen,
        excess * (excess * stretches > _HEAVY_KURTOSIS),
    )
    for term, rough, variances, samples, unseen, heavy_excess in zip(
        terms, jumps, *(tensor.split(sizes) for tensor in by_entry)
    ):
        binned = term.has_bins(rough=rough) and len(variances) > 1
        floor = _EMPTY_BIN_VARIANCE * variances.max() / samples[variances.argmax()] * binned
        floors.append(floor.nan_to_num(0).expand_as(variances))
        if unseen.all() or (unseen.any() and not (binned or term.whole)):
            if rough or not term.statistic.then:
                warn(
                    f"the record{term.of} never changes, or lies on one side of a jump, so its "
                    "error is not zero but unknown"
                )
        elif (heavy_excess.min() if binned else heavy_excess.max()) > 1 / _FEW_EVENTS:
            warn(
                f"a few stretches of the record dominate the variance{term.of}, so its error may "
                "be far too small; a rare event or a heavy tail needs a longer record"
            )
    return covariance + torch.diag((torch.cat(floors) - covariance.diagonal()).clamp(min=0))


def _excess_concentration(parts: CellErrors, spread: RecordCovariance) -> tuple[Tensor, Tensor]:
    """How concentrated each variance is, and the number of stretches that have data.

    The first is one over the number of stretches that hold the variance, less a normal law's value.
    """
    filled = (parts.counts > 0).sum(0)
    length = max(1, round(2 * float((filled / spread.samples.clamp(min=1)).median())))
    padding = 0, 0, 0, -len(parts.errors) % length
    errors, counts = (
        torch.nn.functional.pad(cells, padding).unflatten(0, (-1, length)).sum(1)
        for cells in (parts.errors, parts.counts)
    )
    squares, stretches = errors.square(), (counts > 0).sum(0)
    shares = (squares / squares.sum(0)).nan_to_num(0)
    live = squares.sum(0) > (1e-13 * parts.value) ** 2
    return (shares.square().sum(0) - 3 / stretches).clamp(min=0) * live, stretches
