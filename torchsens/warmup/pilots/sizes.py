"""The sizes against which a change of the drift, the noise or the observable is measured."""

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, irregular_like

_SHARE = 0.05  # of a size, that stands in for a spread where there is little
_COLLAPSED = 1e-3  # a spread below this share of the mean is that of a fixed point
_NEGLIGIBLE = 1e-5  # of the largest coordinate
_NOTICEABLE = 0.2  # a relative change of the drift, the noise or the observable


def spread_of(problem: Problem, x: Tensor) -> Tensor:
    """(columns,): the states' spread, or their size at an ODE's fixed point, where it is zero."""
    spread, size = x.std(0), x.abs().mean(0)
    collapsed = problem.found.noiseless and bool((spread <= _COLLAPSED * size.max()).all())
    return size if collapsed else spread + _SHARE * size


def at_rest(problem: Problem, x: Tensor) -> Tensor:
    """(d,): the coordinates that have settled on one value, or have died away."""
    size, g = x.abs().mean(0), problem.g(problem.theta, problem.zero, x[:8])
    noisy = g.reshape(*g.shape[:2], -1).any(2).any(0)
    still = (x.std(0, correction=0) <= _COLLAPSED * size) & ~noisy
    return still | (size < _COLLAPSED * problem.starts.abs().mean(0))


def perturb_resting(problem: Problem, x: Tensor) -> Tensor:
    """The states, moved a little where they are at rest, so that a rate has something to act on."""
    moves = torch.where(x.abs() < _COLLAPSED * problem.starts[0].abs(), problem.starts[0], -x)
    return x + 2 * _SHARE * irregular_like(x).abs() * moves * at_rest(problem, x)


def perturb_zeros(fields: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The states, with a size for the coordinates that rest at zero and so have none of their own.

    That size is the least at which they noticeably move the drift, the noise or the observable.
    """
    size = x.abs().mean(0)
    at_zero = size <= _NEGLIGIBLE * size.max()
    if not at_zero.any() or at_zero.all():
        return x
    usual = fields(x).nan_to_num()
    others = ~torch.nn.functional.pad(at_zero, (0, usual.shape[1] - len(at_zero)))
    scale = usual.square().mean(0).sqrt()
    counted = others & (scale > 0)

    def effect(moved: Tensor) -> float:
        changes = (fields(moved) - usual).square().mean(0).sqrt() / scale
        return float(changes[counted].max()) if counted.any() else 0.0

    with contextlib.suppress(*USER_ERRORS):  # the moved states are outside the model's domain
        if effect(x * ~at_zero) > _COLLAPSED:  # they are small only by their units
            return x
        for reach in (size.max() * torch.logspace(-6, 6, 25).to(x)).tolist():
            moved = torch.where(at_zero, reach * irregular_like(x).abs(), x)
            if not (change := effect(moved)) < _NOTICEABLE:
                return moved if math.isfinite(change) else x
    return x


def sizes_of(
    problem: Problem, fields: Callable[[Tensor], Tensor], x: Tensor, spread: Tensor, rate: float
) -> Tensor:
    """(columns,): the typical size of `fields`, which gives f, G and φ side by side, near `x`."""
    d, usual = x.shape[1], fields(x).nan_to_num()
    k = problem.found.observed.numel()
    f, g, phi = usual.split([d, usual.shape[1] - d - k, k], 1)
    drift = torch.maximum(f.square().mean(0).sqrt(), _SHARE * rate * spread)
    if problem.dt:  # what a step does, and not where it ends
        drift = torch.maximum((f - x).square().mean(0).sqrt().minimum(f.std(0)), _SHARE * spread)
    noise = g.square().mean(0).view(d, -1).sum(1).sqrt()
    noise = torch.where(noise > 0, noise, _SHARE * (rate * (problem.dt or 1)) ** 0.5 * spread)
    observed = phi.std(0) + _SHARE * phi.abs().mean(0)
    sizes = torch.cat([drift, noise.repeat_interleave(g.shape[1] // d), observed])
    # Where its terms cancel, as at a fixed point, a column's own size is only their rounding.
    try:
        moved = x + _SHARE * spread.minimum(x.abs()) * irregular_like(x)
        terms = (fields(moved) - usual).nan_to_num(0, 0, 0)
        sizes = sizes.maximum(terms.square().mean(0).sqrt())
    except USER_ERRORS:  # the moved states are outside the model's domain
        pass
    return torch.where(sizes > 0, sizes, torch.inf)
