"""Try an exponential step on the linearised model, whose moments and their slopes are known.

The step holds its matrix A fixed, and takes any change of it for a slow term. That is sound if the
change acts on each mode by itself. It is not if a fast variable drives a slow one: the step then
sees the fast one at a few instants, where the model sums it over the whole step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.problem import FAILURES, Diffusion, Problem, Theta, Wrt, wiggle
from torchsens.steppers import Exponential
from torchsens.steppers.propagators import propagators

STATES = 8  # over which a Jacobian is averaged
_DOUBLINGS = 5  # of the step, to the time at which moments are compared
_SINGLY = 6  # entries, up to which each is tried alone; past that, each tensor is
_BUMP, _TINY = 0.03, 1e-3  # of a parameter; and of that bump, in the linearised model
_OWN, _LARGEST = 0.04, 0.004  # the error allowed in a slope: shares of itself, and of the largest


def mean_jacobian(
    problem: Problem, x: Tensor, theta: Theta | None = None, scale: Tensor | None = None
) -> Tensor:
    """(d, d), by central differences, which are exact for a drift of second degree."""
    x, t = x[:: -(-len(x) // STATES)], problem.zero + problem.probes()[0].t
    theta = theta or problem.theta
    scale = x.abs().mean(0) + 0.1 * x.abs().mean() if scale is None else scale
    bumps = torch.diag(0.02 * torch.where(scale > 0, scale, 1))[:, None]
    plus, minus = (problem.drift(theta, t, (x + b).flatten(0, 1)) for b in (bumps, -bumps))
    columns = (plus - minus).double().unflatten(0, (problem.size, -1)).nan_to_num(0, 0, 0).mean(1)
    return (columns.T / (2 * bumps.sum((1, 2)))).cpu()


class _Model(NamedTuple):
    """dX = (`matrix` X + `offset`) dt + `noise` dW, in float64."""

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
        (matrix, offset, covariance), means = self, [self.matrix @ start + self.offset]
        for _ in range(_DOUBLINGS):
            covariance = covariance + matrix @ covariance @ matrix.T
            matrix, offset = matrix @ matrix, offset + matrix @ offset
            means.append(matrix @ start + offset)
        return torch.stack(means), covariance


def _linearised(problem: Problem, x: Tensor, theta: Theta) -> _Model:
    t, matrix = problem.zero + problem.probes()[0].t, mean_jacobian(problem, x, theta)
    f, centre = (own.double().cpu().nanmean(0) for own in (problem.drift(theta, t, x), x))
    noise = Diffusion(problem.g(theta, t, x[:1].repeat(2, 1))).matrix()[0]
    return _Model(matrix, f - matrix @ centre, noise.double().cpu())


def _stepped(model: _Model, held: _Model, h: float) -> _Chain:
    """The stepper's chain, with the constants of `held`. It is exact if the two are the same."""
    own, stepper = propagators(held.matrix, held.noise, h), Exponential(h)
    zero, axes = torch.zeros_like(model.offset)[None], torch.eye(len(model.offset)).to(model.offset)

    def linear(t: Tensor, x: Tensor) -> Tensor:
        return x @ model.matrix.T

    def constant(t: Tensor, x: Tensor) -> Tensor:
        return linear(t, x) + model.offset

    time = zero[0, 0]
    kicks = h**0.5 * stepper.noise(Diffusion(model.noise[None]), **own).g[0].T
    kicks = stepper.answer(linear, time, 0 * kicks, kicks, **own)
    matrix = stepper.flow(linear, time, axes, time + h, **own).T
    return _Chain(matrix, stepper.flow(constant, time, zero, time + h, **own)[0], kicks.T @ kicks)


def _directions(problem: Problem, wrt: Wrt) -> list[Tensor]:
    if not wrt.size:
        return []
    sizes = torch.cat([own.abs().flatten() for own in wrt.pick(problem.theta)])
    bumps = _BUMP * torch.where(sizes > 0, sizes, 0.1) * (1 + wiggle(sizes) / 2)
    owners = torch.arange(wrt.size, device=sizes.device)
    if wrt.size > _SINGLY:
        counts = owners.new_tensor([shape.numel() for shape in wrt.shapes])
        owners = torch.repeat_interleave(counts) % _SINGLY
    return [bumps * (owners == owner) for owner in owners.unique()]


def exponential_error(problem: Problem, wrt: Wrt, x: Tensor, linear: Tensor, h: float) -> float:
    """The largest error of a mean, a covariance or a slope of one, where 1 is what is allowed.

    `x` are states of the paths, and `linear` is the step's A.
    """
    try:
        return _error(problem, wrt, x, linear, h)
    except FAILURES:  # our probes have left the model's domain, so nothing is shown
        return torch.nan


def _error(problem: Problem, wrt: Wrt, x: Tensor, linear: Tensor, h: float) -> float:
    usual = _linearised(problem, x, problem.theta)
    held = usual._replace(matrix=linear if linear.ndim == 2 else torch.diag(linear))
    finite = torch.inf > problem.timeline.T and not problem.timeline.period
    start = (problem.starts if finite else x).double().cpu().mean(0)

    def moments(model: _Model) -> list[tuple[Tensor, Tensor]]:
        """The true ones, and the stepper's."""
        return [_stepped(model, own, h).moments(start) for own in (model, held)]

    (means, covariance), _ = base = moments(usual)
    spread = covariance.diagonal().clamp(min=0).sqrt()
    reach = spread + (means - start).abs().amax(0) + 1e-3 * start.abs()
    spread, reach = (torch.where(own > 0, own, torch.inf) for own in (spread, reach))
    worst = 0.0
    for state in x[:: -(-len(x) // 2)]:  # the drift's own Jacobian differs from A too
        local = usual._replace(matrix=mean_jacobian(problem, state[None]))
        (_, true), (_, stepped) = moments(local)
        scale = true.diagonal().sqrt().maximum(spread)
        worst = max(worst, _largest((stepped - true) / scale / scale[:, None] / (2 * _OWN)))
    for shift in _directions(problem, wrt):
        bumped = _linearised(problem, x, wrt.shifted(problem.theta, shift))
        near = _Model(*(torch.lerp(a, b, _TINY) for a, b in zip(usual, bumped)))
        (mean, square), (our_mean, our_square) = (
            ((m - m0) / reach, (c - c0) / spread / spread[:, None])
            for (m, c), (m0, c0) in zip(moments(near), base)
        )
        floor = _LARGEST * max(_largest(mean), _largest(square)) + 1e-12
        roots = square.diagonal().abs().sqrt()
        allowed = _OWN * (square.abs() + roots * roots[:, None]) + floor
        worst = max(worst, _largest((our_square - square) / allowed))
        worst = max(worst, _largest((our_mean - mean)[-1] / (_OWN * mean.abs().amax(0) + floor)))
    return worst


def _largest(numbers: Tensor) -> float:
    return float(numbers.abs().nan_to_num(torch.inf, torch.inf).max())
