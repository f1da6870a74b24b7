"""Find other scales for a descent's bumps, where a start of zero or a narrow valley misleads it."""

import torch
from torch import Tensor

from torchsens.fitting.axes import WIDEST, bend_of
from torchsens.fitting.descent import Descent
from torchsens.fitting.gauss_newton import Linear
from torchsens.fitting.jacobian import effects

_FACTOR, _TIMES = 10, 8  # so that the units may be almost any
_DEVIATIONS = 10  # in a size whose widest bump is the usual two
_CRAMPED = 4  # times shorter, that one entry's bend may have made the bumps of all
_TIGHTER = _CRAMPED**2  # in the variance


def is_rescaled(descent: Descent, *, poor: bool) -> bool:
    """Whether a descent that has stopped may go on, with other sizes or bumps.

    Sizes that are a mere guess are tried first, as a weight of zero may be all that hides the other
    entries. Those are tried last, and only if the fit is `poor` or the bumps are short.
    """
    linear, cramped = descent.linear, descent.bumps.reach.widest < WIDEST / _CRAMPED
    if linear is None or (descent.precise and not (cramped and linear.free.shape[1])):
        return False
    lost, guessed = linear.lost_entries(), descent.space.unscaled(descent.u)
    return (
        _has_grown(descent, linear, lost & guessed)
        or (poor and cramped and _has_tightened(descent, linear))
        or ((poor or cramped) and _has_grown(descent, linear, lost & ~guessed))
    )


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
    """The least sizes at which some of these entries have an effect, and 0 for the rest."""
    site, space = descent.site, descent.space
    sizes = space.sizes(site.u)
    for _ in range(_TIMES):
        before, sizes = sizes, (_FACTOR * sizes).minimum(space.largest)
        if not (tried := tried & (sizes > before)).any():
            break
        axes = torch.diag(descent.bumps.reach.widest * sizes * tried)
        found = effects(site.trials, space, site.u, axes, site.value.ends, descent.efforts.slopes)
        if found is None:
            break
        if (felt := tried & linear.stand_out(site.weights @ found.slopes)).any():
            return sizes * felt
        if bend_of(found, site.value, site.weights, site.temper**0.5) > 1:
            break
    return torch.zeros_like(sizes)


def trim(descent: Descent) -> None:
    """A size that a search has grown stays only as large as the errors call for. The bumps would
    take a small share of a larger one to be straight."""
    if (linear := descent.linear) is not None and not descent.exact:
        alone = linear.precision().diagonal().rsqrt()
        most = _DEVIATIONS * linear.widths.maximum(alone)
        descent.space.floor = descent.space.floor.minimum(most)
