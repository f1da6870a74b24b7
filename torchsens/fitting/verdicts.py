"""What a descent says in the end: the errors, whether the model fits, and what is left free."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import warn
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.data import Data
from torchsens.fitting.descent import Descent
from torchsens.fitting.excess import Excess
from torchsens.fitting.free import least_part, with_free
from torchsens.fitting.lengths import over_lengths
from torchsens.fitting.misfit import root_of
from torchsens.fitting.phases import Phases

_UNLIKELY = 1e-4  # a p-value. Tails this far out are not known well, so it leaves a margin.
_STILL = 0.03  # of the errors that a record shows, which may be several times too wide themselves
_MOSTLY_ROUGH = 3  # times the errors that the data alone would give
_LEAST_FREEDOM = 0.5  # with less, the data are met exactly, and their fit tests nothing
_PART, _SLIGHT_PART = 0.1, 1e-3  # of the largest: what is named, and what is if it is no noise
_NAMED, _TERMS = 3, 4  # the most combinations in a message, and the most entries of each


class Posterior(NamedTuple):
    u: Tensor
    values: Tensor
    covariance: Tensor
    misfit: float
    freedom: float
    p_value: float
    fits: bool
    data: Tensor  # (2, k): the statistics and their errors
    model: Tensor
    unfelt: Tensor  # (entries, n): changes of the parameters that have no effect
    moved: Tensor  # the entries that surely have a part in those
    rough: bool = False  # whether roughness makes nearly all of the errors
    still: bool = False  # whether the model's records vary far less than the data's own
    uneven: bool = False  # whether the record sees the phases of a period too unevenly

    @property
    def errors(self) -> Tensor:
        return self.covariance.diagonal().sqrt()


def _unbounded(covariance: Tensor, which: Tensor) -> Tensor:
    covariance = covariance.masked_fill(which[:, None] | which, torch.nan)
    return covariance.diagonal_scatter(covariance.diagonal().masked_fill(which, torch.inf))


def unknown(space: Coordinates, descent: Descent | None, data: Data) -> Posterior:
    """Of a fit that has not come to rest."""
    u, blank = descent.u if descent else space.start, torch.full_like(data.value, torch.nan)
    covariance = _unbounded(torch.outer(u, u), torch.ones_like(u, dtype=torch.bool))
    errors = root_of(data, descent.value).norm(dim=0) if descent else blank
    curves = (
        torch.stack([data.value, errors]),
        torch.stack([descent.value.mean if descent else blank, blank]),
    )
    numbers = descent.misfit if descent else math.nan, math.nan, math.nan
    free = u.new_zeros(len(u), 0), torch.zeros_like(u, dtype=torch.bool)
    return Posterior(u, space.values(u), covariance, *numbers, True, *curves, *free)


def posterior(descent: Descent, bias: Tensor | None, phases: Phases) -> Posterior:
    """`bias` is the step's, as a covariance in units of the bumps."""
    linear, space, data = descent.linear, descent.space, descent.trials.data
    assert linear
    scale, unfelt = descent.temper**0.5, linear.without_effect()
    root = over_lengths(descent, root_of(data, descent.value))
    errors, excess = root.norm(dim=0), Excess(descent, is_free=unfelt.shape[1] > 0)
    of_data = excess.covariance(linear, root)
    root, noise = root @ descent.weights.T, descent.value.noise @ descent.weights.T
    inner = of_data + sum(descent.noises(linear).values()) + (0 if bias is None else bias)
    # Far from the data the bumps are wide, and what they stray by says nothing of a right model.
    roughness = descent.roughness.root * descent.precise
    noise, moves = torch.cat([noise, roughness]), linear.moved_by(roughness / scale)
    inner, rough = inner + moves.T @ moves, linear.share(moves.T @ moves) > _MOSTLY_ROUGH
    unseen = phases.root @ descent.weights.T
    noise, moves = torch.cat([noise, unseen]), linear.moved_by(unseen / scale)
    inner = inner + moves.T @ moves
    step, matrix = linear.last_step(), linear.axes @ inner @ linear.axes.T
    misfit = float(linear.left.square().sum()) * descent.temper
    if not descent.precise:  # the last step is then too rough to be taken on trust
        step, misfit = 0 * step, descent.misfit
    u = descent.u + linear.axes @ step
    mean, variance = linear.expected_misfit(root, noise)
    p_value = _tail(misfit, mean, variance) if mean >= _LEAST_FREEDOM else _tail(misfit, 1, 2)
    matrix, unbounded = with_free(linear, matrix)
    still = data.covariance is not None and bool(
        (errors < _STILL * data.covariance.diagonal().sqrt()).all()
    )
    fits, values = descent.precise and p_value >= _UNLIKELY and not still, space.values(u)
    covariance = space.covariance(u, matrix, linear.lost_entries())
    covariance = _unbounded(covariance, unbounded | (not fits))
    slopes = scale * torch.linalg.pinv(descent.weights) @ linear.slopes
    model = descent.value.mean + slopes @ step, (slopes @ inner * slopes).sum(1).sqrt()
    model = model if fits else (model[0], torch.full_like(errors, torch.nan))
    moved = unfelt.norm(dim=1) > least_part(linear, unfelt)
    unfelt = (space.values(u + unfelt.T) - space.values(u - unfelt.T)).T
    p_value = p_value if mean >= _LEAST_FREEDOM or not fits else math.nan
    curves = torch.stack([data.value, errors]), torch.stack(model)
    # A descent knows nothing of the phases, and gives up on a misfit that they may explain.
    uneven = phases.harmful or (len(unseen) > 0 and not descent.precise and p_value >= _UNLIKELY)
    numbers = values, covariance, misfit, mean, p_value
    return Posterior(u, *numbers, fits, *curves, unfelt, moved, rough, still, uneven)


def _tail(misfit: float, mean: float, variance: float) -> float:
    """Of the multiple of a χ² that has this mean and variance."""
    shape, scaled = (
        torch.tensor([mean, misfit], dtype=torch.float64, device="cpu") * mean / variance
    )
    return float(torch.special.gammaincc(shape, scaled))


def announce(found: Posterior, space: Coordinates) -> None:
    if found.uneven:
        warn(
            "the record does not see all phases of the period alike, so the fit may be off by more "
            "than its errors. Use whole periods, fill gaps that favour a season, record more "
            "finely, or give a spectrum a window that is not in step with the period"
        )
    if found.still:
        warn(
            "the model's statistics vary far less from record to record than the data's, as at a "
            "fixed point or on a cycle, so the parameters have no errors. Add a statistic of the "
            "fluctuations, such as a variance, or give an error"
        )
    elif not (found.fits or (found.uneven and found.p_value >= _UNLIKELY)):
        warn(
            f"the model does not fit the data: the misfit is {found.misfit:.3g}, where about "
            f"{found.freedom:.3g} is expected, so the parameters have no errors. The data's errors "
            "may be too small or the model wrong, or there is a better minimum that was not found"
        )
    elif found.rough and not found.unfelt.shape[1]:
        warn(
            "the errors come mostly from the roughness of the statistics across the bumps, as at a "
            "periodic window or where a response levels off, so they may be far too wide. Give a "
            "prior of about that width, or add a little noise to the model"
        )
    elif count := found.unfelt.shape[1]:
        sizes = (space.values(found.u + 0.01 * space.sizes(found.u)) - found.values).abs()
        shown = _simplified(found.unfelt / sizes[:, None]).T[:_NAMED]
        named = "; ".join(_described(own, sizes, space.labels, found.moved) for own in shown)
        more = f"; and {count - _NAMED} more combinations" if count > _NAMED else ""
        warn(
            f"the data do not fix these changes of the parameters: {named}{more}. Along them the "
            "width is the prior's, or infinite, and the other errors leave out any slight part in "
            "them; add statistics that feel them, or fit fewer"
        )


def _simplified(directions: Tensor) -> Tensor:
    """A basis of the same span, in which each column has an entry that the others lack."""
    directions = directions.clone()
    for column in range(directions.shape[1]):
        row = directions[:, column].abs().argmax()
        own = directions[:, column] / directions[row, column]
        directions -= torch.outer(own, directions[row])
        directions[:, column] = own
    return directions


def _described(direction: Tensor, sizes: Tensor, labels: list[str], moved: Tensor) -> str:
    order = direction.abs().argsort(descending=True).tolist()
    least = torch.where(moved, _SLIGHT_PART, _PART) * direction[order[0]].abs()
    parts = [n for n in order if direction[n].abs() > least[n]]
    change = direction * sizes / (direction * sizes)[order[0]]
    if len(parts) == 1:
        return labels[parts[0]]
    words = " with ".join(f"{labels[n]} by {change[n]:+.2g}" for n in parts[:_TERMS])
    return words + " and others" * (len(parts) > _TERMS)
