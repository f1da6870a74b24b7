"""Find the part of a drift that is the same at every point of a periodic grid, from its values."""

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, Theta, Wrt
from torchsens.model.state.grid import Grid
from torchsens.utils.irregular_numbers import moved_slightly
from torchsens.utils.rounding import rounding_of_model

_NUMBERS = 2**19  # in all the states that get an impulse, which sets how many those are
_FEWEST, _MOST = 8, 256


def sizes_on(grid: Grid, x: Tensor) -> Tensor:
    """(d,): the typical size of each channel."""
    sizes = grid.pooled(x.abs().mean(0))
    return torch.where(sizes > 0, sizes, float(sizes.max()) or 1)


def fixed_normals(like: Tensor) -> Tensor:
    """Normals that are the same each time. `irregular_like` has too few Fourier modes."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(like.shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def response(problem: Problem, theta: Theta, x: Tensor, move: Tensor) -> Tensor:
    """The drift's Jacobian at each of `x` times its `move`, by central differences."""
    t = problem.zero + problem.instant
    plus, minus = (problem.drift(theta, t, x + side) for side in (move, -move))
    return ((plus - minus) / 2).nan_to_num(0, 0, 0)


def mean_symbol(problem: Problem, grid: Grid, x: Tensor, theta: Theta | None = None) -> Tensor:
    """(modes, channels, channels): the response to an impulse, averaged over places and `x`."""
    count = min(_MOST, max(_FEWEST, _NUMBERS // problem.size))
    generator = torch.Generator().manual_seed(0)
    places = torch.randint(grid.points, (count, 1), generator=generator, device="cpu")
    impulses = x.new_zeros(count, grid.points).scatter(1, places.to(x.device), 0.02)
    sizes, x = sizes_on(grid, x), x[torch.arange(count, device=x.device) % len(x)]
    columns = []
    for channel, only in enumerate(torch.eye(grid.channels).to(x)):
        move = sizes * grid.flat(only[:, None] * impulses[:, None])
        answers = grid.modes(response(problem, theta or problem.theta, x, move))
        columns.append((answers / grid.modes(move)[..., channel, None]).mean(0))
    return torch.stack(columns, -1)


def is_invariant(problem: Problem, grid: Grid, x: Tensor) -> bool:
    """Whether the drift commutes with a shift along each axis, apart from any fixed source."""

    def shifted(x: Tensor, axis: int) -> Tensor:
        return x.reshape(-1, *grid.shape).roll(1, 1 + axis).flatten(1)

    t = problem.zero + problem.instant
    f = problem.drift(problem.theta, t, x)
    allowed = rounding_of_model(x.dtype) * grid.pooled(f.abs().amax(0))
    gaps = (problem.drift(problem.theta, t, shifted(x, n)) - shifted(f, n) for n in grid.axes)
    return all(((gap - gap[0]).abs() <= allowed).all() for gap in gaps)


def has_even_noise(problem: Problem, grid: Grid, wrt: Wrt) -> bool:
    """Whether the noise is diagonal with one level per channel, and stays so as `wrt` moves."""
    theta = problem.theta
    moved = [moved_slightly(value) for value in wrt.pick(theta)]
    try:
        levels = [
            problem.g(parameters, problem.zero, problem.found.trial[:2])[:1]
            for parameters in (theta, wrt.put(theta, moved))
        ]
    except USER_ERRORS:  # a mere level would have no upper bound
        return False
    if problem.found.rows > 1 or levels[0].ndim > 2:
        return False
    fields, rounding = grid.by_channel(torch.cat(levels)), rounding_of_model(problem.zero.dtype)
    return bool(((fields - fields[..., :1]).abs() <= rounding * fields.abs()).all())
