"""Fixed weights, for a model that comes nowhere near the data.

A search weighs each statistic by the model's scatter, which changes as it moves. Far from the data
that is no fixed cost to descend, and it would wander for ever. So each statistic is then given one
more variance, the square of its usual miss, which outweighs the scatter and stays as it is.
"""

import torch
from torch import Tensor

from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.regression import Design

_FAR = 9  # the mean square of the misses, in the model's deviations
_NEARER = 4  # in its square, that a descent is expected to bring a miss


def is_wandering(earlier: list[Linearised], later: list[Linearised]) -> bool:
    """Whether these rounds have stayed far from the data, and the later ones got little nearer."""
    if not (earlier and later):
        return False
    before, now = (_distances(rounds).median() for rounds in (earlier, later))
    return bool(now > _FAR and now > before / 2)


def discrepancy_of(rounds: list[Linearised]) -> tuple[Tensor, Design]:
    """The variances, from the third of the rounds that came nearest, and the nearest design."""
    squares = torch.stack([_miss(linear) ** 2 for linear in rounds])
    order = (squares / squares.median(0).values).nansum(1).argsort()
    return squares[order[: 1 + len(order) // 3]].mean(0) / _NEARER, rounds[order[0]].design


def _miss(linear: Linearised) -> Tensor:
    return linear.observed - linear.fit.mean


def _distances(rounds: list[Linearised]) -> Tensor:
    def distance(linear: Linearised) -> Tensor:
        variances = linear.fit.scatter if linear.stated is None else linear.covariance
        return (_miss(linear) ** 2 / variances.diagonal()).nanmean()

    return torch.stack(list(map(distance, rounds)))
