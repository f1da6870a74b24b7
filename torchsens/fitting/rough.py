"""Statistics with no derivative: what smoothing leaves out, and when a descent on them ends."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.fitting import matrices
from torchsens.fitting.gauss_newton import Linear
from torchsens.fitting.jacobian import Effects
from torchsens.fitting.misfit import Value
from torchsens.fitting.trials import Trials

_AMPLE = 100  # records' worth of averaging, past which a rough statistic's noise is its roughness
_IDLE, _PROGRESS = 3, 0.9  # rounds in which a gross misfit must fall to this share of its least


class Roughness(NamedTuple):
    """Each is the root of a covariance of the statistics, (rows, k)."""

    root: Tensor  # whitened: how far the truth may be from the smoothed statistics
    unsmoothed: Tensor  # the noise of the unbumped paths, which show the roughness at this point
    luck: Tensor  # the noise of the bumped ones

    @staticmethod
    def none(trials: Trials) -> "Roughness":
        return Roughness(*[trials.data.value.new_zeros(0, len(trials.data.value))] * 3)


def smoothed(value: Value, found: Effects, weights: Tensor) -> tuple[Value, Roughness]:
    """The truth may be as far from the smoothed statistics as this point and others are."""
    designs, bend = len(found.strays), weights @ (found.middle - value.mean)
    root = torch.cat([_beyond_noise(found, weights), bend[None]])
    smooth = value._replace(mean=found.middle, noise=found.strays / designs)
    return smooth, Roughness(root, value.noise, found.luck / designs)


def _beyond_noise(found: Effects, weights: Tensor) -> Tensor:
    """(k, k), whitened: a root of the covariance that the strays have beyond their noise."""
    strays, luck = (own @ weights.T / len(own) ** 0.5 for own in (found.strays, found.luck))
    # The noise is measured too, so it is taken out with one deviation to spare.
    return matrices.root(strays.T @ strays - (1 + 2 / len(luck) ** 0.5) * luck.T @ luck)


def ample(trials: Trials) -> float:
    """The effort past which more does not sharpen the slopes."""
    return _AMPLE * (trials.duration / trials.simulation.memory or _AMPLE)


class Place(NamedTuple):
    misfit: float
    u: Tensor
    value: Value
    linear: Linear


def best_if_stalled(places: list[Place]) -> Place | None:
    """The best of a descent's places, if the last ones have gained little."""
    misfits = [own.misfit for own in places]
    if min(misfits[-_IDLE:]) <= _PROGRESS * min(misfits[:-_IDLE], default=math.inf):
        return None
    return places[misfits.index(min(misfits))]
