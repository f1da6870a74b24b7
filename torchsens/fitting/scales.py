"""Find the size of an entry whose start says too little of it, as a start of zero does."""

import copy
from contextlib import suppress

import torch

from torchsens.errors import DivergenceError
from torchsens.fitting.axes import WIDEST, lengthening
from torchsens.fitting.bumps import SAME_AXES
from torchsens.fitting.descent import Descent

_FACTOR, _TIMES = 10, 8  # so that the units may be almost any
_DEVIATIONS = 10  # in a size whose widest bump is the usual two
_CRAMPED = 4  # times shorter, that one entry's bend may have made the bumps of all


def has_grown(descent: Descent, *, poor: bool) -> bool:
    """Give larger sizes to entries that the data feel only then. Returns whether there were any.

    Those whose sizes are a mere guess are tried; all are if the fit is `poor` or the bumps short.
    """
    space, linear, before = descent.space, descent.linear, descent.space.floor
    cramped = descent.bumps.reach.widest < WIDEST / _CRAMPED
    if linear is None or (descent.precise and not (cramped and linear.free.shape[1])):
        return False
    lost = linear.lost_entries() & (space.unscaled(descent.u) | poor | cramped)
    probe = copy.copy(descent)
    probe.bumps = bumps = copy.copy(descent.bumps)
    with suppress(DivergenceError):
        for _ in range(_TIMES):
            space.enlarge(lost * _FACTOR * space.sizes(probe.u))
            bumps.follow(probe.site, linear.precision())
            widest = bumps.reach.widest
            if not lost.any() or lengthening(linear.axes, bumps.axes) < SAME_AXES:
                break
            linear, _ = probe.linearised(None)
            lost = lost & linear.lost_entries()
            if bumps.reach.widest < widest:  # they bend or blow up
                break
    space.floor = torch.where(lost, before, space.floor)
    if grown := bool((space.floor > before).any()):
        descent.bumps.follow(descent.site, linear.precision())
    return grown


def trim(descent: Descent) -> None:
    """A size that a search has grown stays only as large as the errors call for. The bumps would
    take a small share of a larger one to be straight."""
    if (linear := descent.linear) is not None and not descent.exact:
        alone = linear.precision().diagonal().rsqrt()
        most = _DEVIATIONS * linear.widths.maximum(alone) * descent.temper**0.5
        descent.space.floor = descent.space.floor.minimum(most)
