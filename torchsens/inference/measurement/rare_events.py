"""Errors of a record's statistics that rest on few events, or on none."""

import torch
from torch import Tensor

from torchsens.errors import warn
from torchsens.inference.measurement.cells import Parts
from torchsens.inference.measurement.cosines import Spread
from torchsens.model.observables.term import Term

_EMPTY = 12  # times the largest variance, over the independent samples: that of two events or so
_WIDENING = 6  # a lone event's variance is so many times too small, in a record that was lucky
_FEW_EVENTS, _HEAVY = 5, 60  # and a kurtosis, which no periodogram reaches by chance


def with_rare_events(parts: Parts, spread: Spread, terms: list[Term], jumps: list[bool]) -> Tensor:
    """The covariance, widened for them. It warns where that cannot be enough."""
    excess, stretches = _excess(parts, spread)
    factors = (1 + _WIDENING * excess).sqrt()
    covariance = spread.covariance * torch.outer(factors, factors)
    sizes, floors = [term.section.size for term in terms], []
    each = (
        covariance.diagonal(),
        spread.samples,
        parts.unseen,
        excess * (excess * stretches > _HEAVY),
    )
    for term, rough, variances, samples, unseen, few in zip(
        terms, jumps, *(t.split(sizes) for t in each)
    ):
        binned = term.has_bins(rough=rough) and len(variances) > 1
        floor = _EMPTY * variances.max() / samples[variances.argmax()] * binned
        floors.append(floor.nan_to_num(0).expand_as(variances))
        if unseen.all() or (unseen.any() and not (binned or term.whole)):
            if rough or not term.statistic.then:
                warn(
                    f"the record{term.of} never changes, or lies on one side of a jump, so its "
                    "error is not zero but unknown"
                )
        elif (few.min() if binned else few.max()) > 1 / _FEW_EVENTS:
            warn(
                f"a few stretches of the record dominate the variance{term.of}, so its error may "
                "be far too small; a rare event or a heavy tail needs a longer record"
            )
    return covariance + torch.diag((torch.cat(floors) - covariance.diagonal()).clamp(min=0))


def _excess(parts: Parts, spread: Spread) -> tuple[Tensor, Tensor]:
    """One over the number of stretches that hold each variance, less what a normal law gives."""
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
