"""How fast a model moves: the rates, in units of 1 / time, that a step has to resolve."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, irregular_like
from torchsens.model.delay_model import counts_of, using_only
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Linear
from torchsens.model.state.trial_states import repeated
from torchsens.utils.rounding import rounding_of_formula, rounding_of_model

Field = Callable[[Tensor], Tensor]

_SHRINKINGS = 4  # of a bump, by a factor of 8 each
_OFF_ZERO = 0.01  # of its size near x0, at which a coordinate that is stuck at zero is tried
_SAME_RATE = 1.5  # the largest ratio of two rates that count as one
_OF_HISTORY = 1 / 8  # of its rate, the least typical one; adaptive steps would gain nothing


class Rates(NamedTuple):
    typical: float
    fastest: float

    @staticmethod
    def among(rates: Tensor) -> "Rates":
        clipped = rates.clamp(max=float(rates.quantile(0.98)))
        return Rates(float(clipped.square().mean().sqrt()), float(rates.max()))


def rates_at(problem: Problem, t: float, x: Tensor, linear: Linear | None = None) -> Rates:
    """The typical and the fastest rate among the states `x`."""
    if problem.dt:
        return Rates(1 / problem.dt, 1 / problem.dt)
    rates = Rates.among(local_rates(problem, t, x[:256], linear))
    if not (counts := counts_of(problem)):
        return rates
    # A step must keep a delay's high coefficients stable, but need follow only the first closely.
    first = Rates.among(local_rates(using_only(problem, [1] * len(counts)), t, x[:32], linear))
    return Rates(max(first.typical, _OF_HISTORY * rates.typical), max(first.fastest, rates.fastest))


def local_rates(problem: Problem, t: float, x: Tensor, linear: Linear | None = None) -> Tensor:
    """(paths,): the fastest rate at each state.

    A `linear` part, which by default is the problem's, is left out: no step resolves it.
    """
    at = problem.theta, problem.zero + t
    noise = None if problem.found.additive else partial(problem.g, *at)
    linear = problem.found.linear if linear is None else linear
    may_jump = any("x" in part.recording.branches_on for part in (problem.f, problem.g))
    radii = partial(spectral_radii, partial(problem.drift, *at), noise, may_jump=may_jump)
    rates = radii(x, linear).clamp(min=problem.found.slow_rate)
    # A coordinate at zero may keep a residue of rounding. A bump of that size is lost, and with it
    # every rate that passes through that coordinate. So it is moved off zero.
    size, trial = x.abs().mean(0), repeated(problem.found.trial, len(x))
    is_tiny = (size > 0) & (size < rounding_of_model(x.dtype) * trial.abs().mean(0))
    if not is_tiny.any():
        return rates
    near, far = (radii(x.where(~is_tiny, n * _OFF_ZERO * trial), linear) for n in (1, 4))
    # It may be tiny only by its units. A rate that grows with the move is then not the paths'.
    return rates.maximum(near * (far < _SAME_RATE * near))


def spectral_radii(
    drift: Field,
    noise: Field | None,
    x: Tensor,
    linear: Linear | None = None,
    *,
    may_jump: bool = False,
) -> Tensor:
    """(paths,): the spectral radius of the drift's Jacobian less `linear`, plus the noise's rate.

    Power iteration on finite differences, so the model need have no derivatives. Coordinates are
    scaled by their spread, which leaves eigenvalues as they are, and makes units irrelevant.
    """
    spread = x.std(0, correction=0).nan_to_num(0, 0)  # squares overflow long before the states do
    scale = spread + 0.01 * x.abs().mean(0)
    order = 2.0
    if linear and isinstance(linear.basis, Grid):
        # Shared out among a field's points, a bump would be lost in the rounding of the stiff part.
        scale = linear.basis.pooled(3 * scale + 0.3 * x.abs().mean(0))
        order = torch.inf
    unit = partial(torch.nn.functional.normalize, p=order)
    underflow = torch.finfo(x.dtype).tiny / torch.finfo(x.dtype).eps
    bump = 0.01 * torch.where(scale.isfinite() & (scale > underflow), scale, 1)

    def quotient(field: Field, direction: Tensor, share: float) -> Tensor:
        try:
            ends = field(torch.cat([x + share * bump * direction, x]))
        except USER_ERRORS:  # the bump has left the model's domain
            return 0 * field(x).transpose(1, -1)
        change = (ends[: len(x)] - ends[len(x) :]).transpose(1, -1)
        return (change / (share * bump)).nan_to_num(0, 0, 0)

    def slope(field: Field, direction: Tensor, share: float = 1.0) -> Tensor:
        """A jump gives the same change at any bump, and is no rate. There, look the other way."""
        near = quotient(field, direction, share)
        if not may_jump:
            return near
        far = quotient(field, direction, 8 * share)
        is_jump = (8 * far - near).abs() < near.abs() / 2
        return quotient(field, direction, -share).where(is_jump, near) if is_jump.any() else near

    direction, growth = unit(irregular_like(x)), []
    # Phases spread over many turns, and a bump of their spread would step over the drift's swings.
    rounding = rounding_of_formula(x.dtype) * x.abs().mean(0)
    for _ in range(_SHRINKINGS):
        wide, narrow = (slope(drift, direction, share).norm(dim=1) for share in (1, 1 / 8))
        if not narrow.median() > 1.5 * wide.median() or (bump / 8 < rounding).any():
            break
        bump = bump / 8
    stretch = slope(noise, direction).flatten(1).square().sum(1) if noise else 0
    for _ in range(8):
        image = slope(drift, direction)
        if linear is not None:
            image = image - linear.times(bump * direction) / bump
        growth.append(image.norm(dim=1) / (1 if order == 2 else direction.norm(dim=1)))
        direction = unit(image)
    return (torch.stack(growth[2:]).double().log().mean(0).exp() + stretch).nan_to_num(0, 0, 0)


def _scattered(count: int) -> Tensor:
    """Points all over [0, 1], which fit no period."""
    return irregular_like(torch.zeros(count, dtype=torch.float64)).asin() / torch.pi + 0.5


def rate_in_time(problem: Problem, T: float, x: Tensor) -> float:
    """The angular frequency with which the drift or the noise changes over [0, T], jumps aside."""
    rate, x, timeline = 0.0, x[:8], problem.timeline
    drawn = _scattered(24) * T * 0.9999
    pieces = ((t, *timeline.inside(t)) for t in drawn.tolist())
    times = [t for t, first, last in pieces if first < t < last - T * 1e-4]
    for part in (problem.f, problem.g):
        if part.timed and len(times) > 1:
            now, later = (
                torch.stack([part(problem.theta, problem.zero + t + lag, x) for t in times])
                for lag in (0, T * 1e-4)
            )
            spread = float(now.nan_to_num().var(0).sum().sqrt())
            change = float((later - now).nan_to_num().square().mean(0).sum().sqrt())
            if spread > 0:
                rate = max(rate, change / (T * 1e-4 * spread))
    return max(rate, timeline.rate)


def steady_rates(problem: Problem, x: Tensor) -> Tensor:
    """(d,): the drift of each coordinate that has a constant one, else zero."""
    f = problem.f(problem.theta, problem.zero, torch.cat([x[:64], problem.found.trial]))
    return f[0] * (f == f[0]).all(0) * (not problem.dt)


def rate_of_angles(problem: Problem, T: float, x: Tensor) -> float:
    """The angular frequency of a forcing whose phase is a coordinate: no eigenvalue shows it."""
    rates = steady_rates(problem, x)
    if not rates.any():
        return 0.0
    spans = min(T, 2.0**20) / 2.0 ** torch.arange(40, -1, -1, device=x.device)
    # Within rounding of the start, a switch there would look like a forcing of that period.
    rounding = torch.finfo(x.dtype).eps * (x[0] / rates)[rates != 0].abs().max()
    spans = spans[(spans > 1e3 * rounding) | (spans == spans[-1])]
    shares = _scattered(32).to(spans)
    states = (x[0] + (spans[:, None] * shares)[..., None].to(x) * rates).flatten(0, 1)
    fastest = 0.0
    for part in (problem.f, problem.g):
        values = part(problem.theta, problem.zero, states).reshape(len(spans), len(shares), -1)
        sizes = values.double().nan_to_num(0, 0, 0).std(1)
        # Over a span of 1.8 / ω, a sine wave shows about half its spread.
        reached = ((sizes > sizes.amax(0) / 2) & (sizes > 0)).any(1)
        fastest = max(fastest, float((1.8 / spans * reached).max()))
    return fastest
