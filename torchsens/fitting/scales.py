"""Find other scales for a descent's bumps, where a start of zero or a narrow valley misleads it."""

import torch
from torch import Tensor

from torchsens.fitting.axes import WIDEST, bend_of
from torchsens.fitting.descent import Descent
from torchsens.fitting.gauss_newton import Linear
from torchsens.fitting.jacobian import Effects, effects

_FACTOR, _TIMES = 10, 8  # so that the units may be almost any
_STRAIGHT = 0.5  # of an effect, that may be bend or noise
_CRAMPED = 4  # times shorter, that one entry's bend may have made the bumps of all
_TIGHTER = _CRAMPED**2  # in the variance


def is_rescaled(descent: Descent, *, poor: bool) -> bool:
    """Whether a descent that has stopped may go on, with other sizes or bumps.

    Sizes that are a mere guess are tried first, as a weight of zero may be all that hides the other
    entries. Those are tried last, even in a good fit, where another entry may have done their work.
    """
    linear, cramped = descent.linear, descent.bumps.reach.widest < WIDEST / _CRAMPED
    if linear is None or (descent.precise and not (cramped and linear.free.shape[1])):
        return False
    lost, guessed = linear.lost_entries(), descent.space.unscaled(descent.u)
    if _has_grown(descent, linear, lost & guessed):
        return True
    if descent.rough:  # what is then lost is lost in roughness, and the bumps must stay wide
        return False
    if poor and cramped and _has_tightened(descent, linear):
        return True
    return _has_grown(descent, linear, lost & ~guessed)


def _has_grown(descent: Descent, linear: Linear, tried: Tensor) -> bool:
    sizes = _felt_at(descent, linear, tried)
    if not (grown := sizes > 0).any():
        return False
    descent.space.floor = descent.space.floor.maximum(sizes)
    descent.bumps.follow(descent.site, linear.precision() * torch.outer(~grown, ~grown))
    return True


def _has_tightened(descent: Descent, linear: Linear) -> bool:
    """Shorten the bumps across a valley, whose bend may have cut those along it. A far mean's
    bump, for one, adds its square to a variance."""
    bumps = descent.bumps
    if bumps.tight >= descent.temper:
        return False
    bumps.tight, bumps.reach = _TIGHTER * bumps.tight, bumps.reach.modest()._replace(widest=WIDEST)
    bumps.follow(descent.site, linear.precision())
    return True


def _felt_at(descent: Descent, linear: Linear, tried: Tensor) -> Tensor:
    """Sizes for those of these entries that are the first to have an effect, and 0 for the rest."""
    site, sizes = descent.site, descent.space.sizes(descent.u)
    for _ in range(_TIMES):
        before, sizes = sizes, (_FACTOR * sizes).minimum(descent.space.largest)
        if not (tried := tried & (sizes > before)).any():
            break
        if (found := _alone(descent, sizes * tried)) is None:
            break
        if (felt := tried & linear.stand_out(site.weights @ found.slopes)).any():
            return _reaching(descent, sizes * felt, found)
        if bend_of(found, site.value, site.weights, site.temper**0.5) > 1:
            break
    return torch.zeros_like(sizes)


def _reaching(descent: Descent, sizes: Tensor, found: Effects) -> Tensor:
    """As large as the way to the data, if the effect is straight that far. The other entries
    would else be bent to make up for a slow one."""
    near = descent.weights @ found.slopes.mean(0)
    bumps = (descent.gap(descent.value) @ near).abs() / near.square().sum(0)
    wanted = (
        (bumps * descent.bumps.reach.widest * sizes).nan_to_num(0).minimum(descent.space.largest)
    )
    if not (far := wanted > _FACTOR * sizes).any() or not (other := _alone(descent, wanted * far)):
        return sizes
    miss = descent.weights @ other.slopes.mean(0) * sizes / wanted - near
    return torch.where(far & (miss.norm(dim=0) < _STRAIGHT * near.norm(dim=0)), wanted, sizes)


def _alone(descent: Descent, sizes: Tensor) -> Effects | None:
    """Of a bump of each entry that has a size here, while the others stay."""
    axes, effort = torch.diag(descent.bumps.reach.widest * sizes), descent.efforts.slopes
    return effects(descent.trials, descent.space, descent.u, axes, descent.value.ends, effort)
