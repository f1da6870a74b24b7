"""Try an exponential step on the linearised model, whose moments and their slopes are known.

The step holds its matrix A fixed, and takes any change of it for a slow term. That is sound if the
change acts on each mode by itself. It is not if a fast variable drives a slow one: the step then
sees the fast one at a few instants, where the model sums it over the whole step.

On a grid the model falls apart into a small one for each Fourier mode, and those are tried side by
side. So a matrix here is (d, d) or (modes, channels, channels).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Diffusion, Problem, Theta, Wrt, irregular_like
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Basis, Linear
from torchsens.steppers import Exponential
from torchsens.steppers.propagators import propagators
from torchsens.warmup.stiffness.fourier_symbol import mean_symbol

STATES = 8  # over which a Jacobian is averaged
_DOUBLINGS = 5  # of the step, to the time at which moments are compared
STEPS = 2**_DOUBLINGS
_SINGLY = 6  # entries, up to which each is tried alone; past that, each tensor is
BUMP, _TINY = 0.03, 1e-3  # of a parameter; and of that bump, in the linearised model
# The error allowed in a slope: a share of itself, plus a share of the largest slope.
RELATIVE_ERROR, ERROR_FLOOR = 0.04, 0.004
# So many of a grid's modes are tried at even ranks of speed, and as many again among the slowest.
_MODES = 128
_FAINT = 1e-3  # of how far a channel's strongest mode moves: the least that counts for any other


def mean_jacobian(
    problem: Problem, x: Tensor, theta: Theta | None = None, scale: Tensor | None = None
) -> Tensor:
    """(d, d): the mean over `x`, by central differences, which are exact for a quadratic drift."""
    x, t = x[:: -(-len(x) // STATES)], problem.zero + problem.instant
    theta = theta or problem.theta
    scale = x.abs().mean(0) + 0.1 * x.abs().mean() if scale is None else scale
    bumps = torch.diag(0.02 * torch.where(scale > 0, scale, 1))[:, None]
    plus, minus = (problem.drift(theta, t, (x + b).flatten(0, 1)) for b in (bumps, -bumps))
    columns = (plus - minus).double().unflatten(0, (problem.size, -1)).nan_to_num(0, 0, 0).mean(1)
    return (columns.T / (2 * bumps.sum((1, 2)))).cpu()


def mean_linear(problem: Problem, basis: Basis, x: Tensor, theta: Theta | None = None) -> Linear:
    if isinstance(basis, Grid):
        return Linear(mean_symbol(problem, basis, x, theta), basis)
    return Linear(mean_jacobian(problem, x, theta))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).abs()


def _outer(vector: Tensor) -> Tensor:
    return vector[..., None] * vector[..., None, :]


class _LinearSDE(NamedTuple):
    """dX = (`matrix` X + `offset`) dt + `noise` dW, in float64. Modes share a diagonal noise."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor


class _Chain(NamedTuple):
    """X' = `matrix` X + `offset` + a kick with this covariance."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor

    def moments(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """The mean after 1, 2, 4, ... steps, and the covariance after the last."""
        (matrix, offset, covariance), means = self, [_times(self.matrix, start) + self.offset]
        for _ in range(_DOUBLINGS):
            covariance = covariance + matrix @ covariance @ matrix.mH
            matrix, offset = matrix @ matrix, offset + _times(matrix, offset)
            means.append(_times(matrix, start) + offset)
        return torch.stack(means), covariance


class _Coordinates(NamedTuple):
    """The coordinates in which the step is tried: the state's own, or some of a grid's modes."""

    problem: Problem
    basis: Basis
    kept: Tensor | slice

    @staticmethod
    def of(problem: Problem, linear: Linear) -> "_Coordinates":
        if not isinstance(linear.basis, Grid):
            return _Coordinates(problem, linear.basis, slice(None))
        order = linear.values.abs().sum((1, 2)).argsort()
        shares = torch.linspace(0, 1, _MODES, device="cpu")
        ranks = torch.cat([shares * (len(order) - 1), len(order) ** shares - 1]).long().unique()
        return _Coordinates(problem, linear.basis, order[ranks])

    def mean(self, x: Tensor) -> Tensor:
        mean = x.double().cpu().nanmean(0)
        return self.basis.modes(mean[None])[0, self.kept] if isinstance(self.basis, Grid) else mean

    def matrix(self, x: Tensor, theta: Theta | None = None) -> Tensor:
        return mean_linear(self.problem, self.basis, x, theta).values[self.kept]

    def linearised(self, x: Tensor, theta: Theta) -> _LinearSDE:
        problem, matrix = self.problem, self.matrix(x, theta)
        t = problem.zero + problem.instant
        offset = self.mean(problem.drift(theta, t, x)) - _times(matrix, self.mean(x))
        g = problem.g(theta, t, x[:1].repeat(2, 1))[:1].double().cpu()
        noise = self.basis.levels(g[0]) if matrix.ndim == 3 else Diffusion(g).matrix()[0]
        return _LinearSDE(matrix, offset, noise)


def _stepped(model: _LinearSDE, held: _LinearSDE, h: float) -> _Chain:
    """The stepper's chain, with the constants of `held`. It is exact if the two are the same."""
    constants = {"basis": Basis(), **propagators(Linear(held.matrix), held.noise, h)}
    stepper, zero = Exponential(h), torch.zeros_like(model.offset)[None]
    axes = torch.diag_embed(torch.ones_like(model.offset)).movedim(-1, 0)

    def linear(t: Tensor, x: Tensor) -> Tensor:
        return Basis().times(model.matrix, x)

    def constant(t: Tensor, x: Tensor) -> Tensor:
        return linear(t, x) + model.offset

    time = model.noise.new_zeros(())
    noise = stepper.noise(Diffusion(model.noise[None]), **constants)
    kicks = h**0.5 * (noise.times(axes) if axes.ndim == 3 else noise.g[0].T)
    kicks = stepper.answer(linear, time, 0 * kicks, kicks, **constants).movedim(0, -1)
    matrix = stepper.flow(linear, time, axes, time + h, **constants).movedim(0, -1)
    offset = stepper.flow(constant, time, zero, time + h, **constants)[0]
    return _Chain(matrix, offset, kicks @ kicks.mH)


def directions(problem: Problem, wrt: Wrt) -> list[Tensor]:
    """Small shifts of the parameters to try: one for each entry, or for each group of tensors."""
    if not wrt.size:
        return []
    sizes = torch.cat([value.abs().flatten() for value in wrt.pick(problem.theta)])
    bumps = BUMP * torch.where(sizes > 0, sizes, 0.1) * (1 + irregular_like(sizes) / 2)
    groups = torch.arange(wrt.size, device=sizes.device)
    if wrt.size > _SINGLY:
        counts = groups.new_tensor([shape.numel() for shape in wrt.shapes])
        groups = torch.repeat_interleave(counts) % _SINGLY
    return [bumps * (groups == group) for group in groups.unique()]


def exponential_error(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> float:
    """The largest error of a mean, a covariance or a slope of one, where 1 is what is allowed.

    `x` are states of the paths, and `linear` is the step's A.
    """
    try:
        return _error(problem, wrt, x, linear, h)
    except USER_ERRORS:  # our probes have left the model's domain, so nothing is shown
        return torch.nan


def _error(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> float:
    view, a = _Coordinates.of(problem, linear), linear.values
    usual = view.linearised(x, problem.theta)
    held = usual._replace(matrix=torch.diag(a) if a.ndim == 1 else a[view.kept])
    finite = torch.inf > problem.timeline.T and not problem.timeline.period
    start = view.mean(problem.starts if finite else x)

    def moments(model: _LinearSDE) -> list[tuple[Tensor, Tensor]]:
        """The true moments, and the stepper's."""
        return [_stepped(model, frozen, h).moments(start) for frozen in (model, held)]

    (means, covariance), _ = base = moments(usual)
    spread = _diagonal(covariance).sqrt()
    reach = spread + (means - start).abs().amax(0) + 1e-3 * start.abs()
    reach = reach + _FAINT * reach.amax(0) if a.ndim == 3 else reach
    spread, reach = (torch.where(size > 0, size, torch.inf) for size in (spread, reach))
    worst = 0.0
    for state in x[:: -(-len(x) // 2)]:  # the drift's own Jacobian differs from A too
        local = usual._replace(matrix=view.matrix(state[None]))
        (_, true), (_, stepped) = moments(local)
        scale = _diagonal(true).sqrt().maximum(spread)
        worst = max(worst, _largest((stepped - true) / _outer(scale) / (2 * RELATIVE_ERROR)))
    for shift in directions(problem, wrt):
        bumped = view.linearised(x, wrt.shifted(problem.theta, shift))
        near = _LinearSDE(*(torch.lerp(a, b, _TINY) for a, b in zip(usual, bumped)))
        (mean, square), (stepped_mean, stepped_square) = (
            ((m - m0) / reach, (c - c0) / _outer(spread))
            for (m, c), (m0, c0) in zip(moments(near), base)
        )
        floor = ERROR_FLOOR * max(_largest(mean), _largest(square)) + 1e-12
        allowed = RELATIVE_ERROR * (square.abs() + _outer(_diagonal(square).sqrt())) + floor
        worst = max(worst, _largest((stepped_square - square) / allowed))
        worst = max(
            worst,
            _largest((stepped_mean - mean)[-1] / (RELATIVE_ERROR * mean.abs().amax(0) + floor)),
        )
    return worst


def _largest(numbers: Tensor) -> float:
    return float(numbers.abs().nan_to_num(torch.inf, torch.inf).max())
