"""Fixed weights, for a model that comes nowhere near the data.

A search weighs each statistic by the model's scatter, which changes as it moves. Far from the data
that is no fixed cost to descend, and it would wander for ever. So each statistic is then given one
more variance, a quarter of its usual squared miss, which outweighs the scatter and stays as it is.
"""

import torch
from torch import Tensor

from torchsens.inference.search.design import Design
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.robustness import outlier_variances

_MIN_ROUNDS = 6
_FAR = 9  # the mean square of the misses, in the model's deviations
_GROWING = 1.5  # the factor on a width, in one round
_SHRINKAGE = 4  # the factor by which a descent is expected to shrink a squared miss


def is_wandering(rounds: list[Linearised]) -> bool:
    """Whether these rounds have stayed far from the data, and the later half got little nearer."""
    if len(rounds) < _MIN_ROUNDS or _is_reaching_out(rounds[-4:]):
        return False
    earlier, later = (half.median() for half in torch.stack([*map(_distance, rounds)]).chunk(2))
    return bool(later > _FAR and later > earlier / 2)


def has_stopped_far(rounds: list[Linearised]) -> bool:
    """Whether a search has converged far from the data, under simulated weights.

    It has then only paused in its wandering, wherever a step was small by chance.
    """
    misses = torch.stack([linear.residual.square().mean() for linear in rounds[-_MIN_ROUNDS:]])
    has_just_arrived = misses[-1] < _FAR / 2
    return rounds[-1].stated is None and bool(misses.median() > _FAR and not has_just_arrived)


def share_needed(linear: Linearised) -> float:
    """The share of the discrepancy to keep, once a search has converged.

    It is none if the model has reached the data after all, and a part if it has come far nearer.
    """
    if linear.least_misfit < _SHRINKAGE * len(linear.residual) and _distance(linear) < _FAR:
        return 0.0
    expected = max(1.0, linear.freedom)  # there may be as many parameters as statistics
    return _SHRINKAGE**-2 if linear.misfit(linear.best) < expected / _SHRINKAGE else 1.0


def discrepancy_of(rounds: list[Linearised]) -> tuple[Tensor, Design]:
    """The variances to add, from the nearest third of the rounds; and the nearest one's design."""
    squares = torch.stack([_miss(linear) ** 2 for linear in rounds])
    if (stated := rounds[-1].stated) is not None:
        squares = _in_proportion(squares, stated)
    order = (squares / squares.median(0).values).nansum(1).argsort()
    return squares[order[: 1 + len(order) // 3]].mean(0) / _SHRINKAGE, rounds[order[0]].design


def _in_proportion(squares: Tensor, stated: Tensor) -> Tensor:
    """Each round's squared misses, (rounds, k), shared out as the user's variances are.

    That keeps the weights, and so the best fit. A statistic that is always far off keeps its slack.
    """
    usual_miss = squares.median(0).values.sqrt()
    variances = stated.diagonal() + outlier_variances(usual_miss, stated)
    return variances * (squares / variances).mean(1, True)


def _is_reaching_out(rounds: list[Linearised]) -> bool:
    """Whether the design has grown in each round, as it does on a long way or from a poor scale."""
    widths = torch.stack([linear.design.axes.norm(dim=1) for linear in rounds])
    return bool((widths[1:] > _GROWING * widths[:-1]).all(0).any())


def _miss(linear: Linearised) -> Tensor:
    return linear.observed - linear.fit.mean


def _distance(linear: Linearised) -> Tensor:
    """The mean square of the standardised misses: singly or jointly whitened, whichever is more."""
    covariance = linear.fit.scatter if linear.stated is None else linear.covariance
    singly = (_miss(linear) ** 2 / covariance.diagonal()).clamp(max=1e30).nanmean()
    return singly.maximum(linear.residual.square().mean())
