"""Make states on which to try the user's functions, without leaving their domain.

The domain is known only by behaviour: outside it, a function raises or is not finite.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.noise.diffusion import Diffusion
from torchsens.utils.irregular_numbers import irregular_like

_REACH = 0.05  # how far the usual trial states lie from x0, relative to 1 + |x0|
_SHARES = [8.0**-n for n in range(6)]  # of that reach; the last is near float32's rounding
_BLOW_UP = 1e6  # values this many times those at x0 mean that a state is off the model's scale
_RETREATS = 6  # moves back by three quarters of the way, before a state is given up


def repeated(starts: Tensor, count: int = 0) -> Tensor:
    """`count` rows that cycle through the starts. The default count is never equal to d."""
    count = count or (8 if starts.shape[1] == 7 else 7)
    return starts[torch.arange(count, device=starts.device) % len(starts)]


def near(home: Tensor) -> Tensor:
    """The usual trial states: one for each row of `home`, and all distinct."""
    return home + (_REACH + _REACH * home.abs()) * irregular_like(home).abs()


def build_on_trial_states(
    build: Callable[[Tensor], list[PureFunction]], home: Tensor, *, is_map: bool
) -> list[PureFunction]:
    """The result of `build` on the widest trial states that all the functions accept.

    `build` records the drift, the noise and the others on given states, or raises `ValueError`.
    """
    usual = _attempt(build, near(home))
    if usual and all((_sizes(part) < _BLOW_UP).all() for part in usual):
        return usual
    at_home = _attempt(build, home) if usual else build(home)
    if not at_home or (usual and all(map(_is_bounded, usual, at_home))):
        return usual
    moves = [*_plain_moves(home), *_move_along_model(at_home[0], at_home[1], is_map)]
    for x in (home + share * move for share in _SHARES for move in moves):
        if (parts := _attempt(build, x)) and all(map(_is_bounded, parts, at_home)):
            return parts
    return at_home


def _attempt(build: Callable[[Tensor], list[PureFunction]], x: Tensor) -> list[PureFunction]:
    try:
        return build(x)
    except ValueError:
        return []


def _sizes(part: PureFunction) -> Tensor:
    return (1.0 * part.example.detach()).abs()  # an observable may be boolean


def _is_bounded(part: PureFunction, at_home: PureFunction) -> bool:
    """Whether the trial values are on the scale of those at x0, wherever those are finite."""
    value, usual = _sizes(part), _sizes(at_home)
    if value.shape != usual.shape or not usual.numel():
        return True  # a wrong shape has a message of its own
    bound = _BLOW_UP * (1 + usual.nan_to_num(0, 0, 0).max())
    return bool(((value < bound) | ~usual.isfinite()).all())


def _plain_moves(home: Tensor) -> Iterator[Tensor]:
    """Up, down, and toward zero, which keeps each sign and each zero."""
    up = near(home) - home
    yield from (up, -up)
    if home.any():
        yield -_REACH * home * irregular_like(home).abs()


def _move_along_model(drift: PureFunction, noise: PureFunction, is_map: bool) -> Iterator[Tensor]:
    """A move along the drift and the noise, which keeps any sum or symmetry that they conserve."""
    home, f, g = drift.trial, drift.example.detach(), noise.example.detach()
    if f.shape != home.shape or g.shape[:2] != home.shape or g.ndim > 3:
        return
    f, g = f.to(home) - is_map * home, g.to(home)
    normals = irregular_like(g[:, 0] if g.ndim == 3 else g)
    move = f * irregular_like(home[:, :1], 1.0).abs() + Diffusion(g).times(normals)
    if move.any() and move.isfinite().all():
        yield move * (_REACH * (home.abs().max() if home.any() else 1) / move.abs().max())


def pulled_into_domain(part: PureFunction, t: float, x: Tensor, home: Tensor) -> Tensor:
    """The states `x`, each brought toward its row of `home` until it is in the domain.

    Both are batches that `part.raw` takes.
    """
    for retreat in range(_RETREATS + 1):
        value = part.attempt(tuple(part.capture.theta), t, x)
        inside = value.isfinite().reshape(len(x), -1).all(1, keepdim=True)
        if inside.all():
            break
        x = torch.where(inside, x, home + (x - home) / 4 * (retreat < _RETREATS))
    return x


def scattered(home: Tensor, least: float, most: float) -> Tensor:
    """Each row of `home` moved by up to 2ⁿ (1 + |x|), where n rises from `least` to `most`."""
    scales = torch.logspace(least, most, len(home), base=2, device="cpu").to(home)
    return home + (1 + home.abs()) * irregular_like(home) * scales[:, None]
