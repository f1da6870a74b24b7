"""Look for a constant linear part of the drift that is far faster than all the rest."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.pilots.linearised import STATES, exponential_error, mean_jacobian
from torchsens.pilots.rates import rates_at
from torchsens.pilots.survey import roam
from torchsens.problem import FAILURES, Problem, Wrt, wiggle
from torchsens.sampling.simulation import Simulation
from torchsens.steppers.propagators import propagators

STIFF = 30.0  # the ratio of the rates at which an exponential step pays for its cost
_NEUTRAL = 40  # units in the last place of the fastest rate, below which a rate is zero
_STEP = 0.1  # the default one, times the slow rate


class Split(NamedTuple):
    linear: Tensor  # (d, d)
    fast: float  # its spectral radius
    own: float  # the fastest of its rates that a step must follow
    slow: float  # the fastest rate that a step would still have to resolve


def far_and_near(problem: Problem) -> Tensor:
    """States at which a drift that is only steep near x0, and not linear, shows itself."""
    x = problem.found.trial[torch.arange(STATES) % len(problem.found.trial)]
    return x * torch.linspace(0.1, 1.2, STATES).to(x)[:, None] * (1 + 0.1 * wiggle(x))


def split(problem: Problem, x: Tensor) -> Split:
    linear, timeline = mean_jacobian(problem, x), problem.timeline
    rates = torch.linalg.eigvals(linear)
    fast, sizes = float(rates.abs().max()), rates.abs()
    # What is slowest sets the horizon of a long-time average. A fast oscillation is never damped
    # away, so it has to be followed.
    lasting = rates.real > -0.1 * sizes
    # A rate of zero is that of a free position or a conserved sum, which sets no horizon.
    neutral = sizes <= _NEUTRAL * torch.finfo(problem.zero.dtype).eps * fast
    slowest = float(sizes.masked_fill(neutral, fast).min())
    own = max(float((sizes * lasting).max()), slowest * math.isinf(timeline.T))
    rest = rates_at(problem, problem.probes()[0].t, x, linear).fastest
    return Split(linear, fast, own, max(rest, own, 10 / timeline.T, 10 * timeline.rate))


def may_be_stiff(problem: Problem) -> bool:
    """The cheap tests, before any matrix is built."""
    constant = problem.found.additive and not problem.g.timed and problem.found.rows == 1
    if not constant or problem.dt or problem.timeline.singular or problem.size > limits.DENSE_SIZE:
        return False
    T = problem.timeline.T
    return math.isinf(T) or rates_at(problem, 0.0, problem.found.trial).fastest > STIFF * 10 / T


def rectifies(problem: Problem, x: Tensor, found: Split) -> bool:
    """Whether the rest of the drift bends over a long step, which would then underrate it.

    Noise in the fast modes may push the slow ones, or an angle may turn while its rate is zero.
    """
    theta, t, x = problem.theta, problem.zero + problem.probes()[0].t, x[:64]
    g = problem.g(theta, t, x[:2])[0]
    h = 0.05 / found.slow
    own = propagators(found.linear, g, h)
    kicks = h**0.5 * (2**0.5 * wiggle(x)) @ own["kick"].T
    usual, spread = problem.drift(theta, t, x), x.std(0) + 0.05 * x.abs().mean(0)

    def pushes(move: Tensor) -> bool:
        plus, minus = (problem.drift(theta, t, x + side * move) for side in (1, -1))
        push = (plus + minus - 2 * usual).mean(0) / 2
        return not (push.abs() <= 0.02 * found.slow * spread).all()

    return pushes(kicks) or pushes(2 * own["half_integral"] @ usual.mean(0))


def misleads(problem: Problem, wrt: Wrt, x: Tensor, found: Split) -> bool:
    """Whether the default exponential step is not shown to be right round the states `x`."""
    return not exponential_error(problem, wrt, x, found.linear, _STEP / found.slow) <= 1


def linear_part(
    simulation: Simulation, wrt: Wrt, key: int, *, forced: bool
) -> dict[str, Any] | None:
    """The mean Jacobian where the paths go, if it is stiff and safe there, or is `forced`."""
    try:
        return _linear_part(simulation, wrt, key, forced)
    except FAILURES:  # our probes have left the model's domain, or our steps have blown up
        if forced:
            raise
        return None


def _linear_part(simulation: Simulation, wrt: Wrt, key: int, forced: bool) -> dict[str, Any] | None:
    problem = simulation.problem
    found = split(problem, far_and_near(problem))
    if not forced and not found.fast > STIFF * found.slow:
        return None
    tried = replace(simulation, problem=problem.knowing(linear=found.linear, slow_rate=found.own))
    x = roam(tried, problem.timeline.T, key, 64)[1]
    found = split(problem, x)
    stiff = found.fast > STIFF / 2 * found.slow
    if not forced and (
        not stiff or rectifies(problem, x, found) or misleads(problem, wrt, x, found)
    ):
        return None
    return {"matrix": found.linear.tolist(), "rate": found.own}


def scales_unevenly(problem: Problem, wrt: Wrt) -> str:
    """The name of a parameter that changes the noise in more than its overall level, or ""."""
    theta, x = problem.theta, problem.found.trial[:2]
    usual = problem.g(theta, problem.zero, x)[0]
    for name, place in zip(wrt.names, wrt.places):
        if place in problem.g.recording.reads and not problem.found.silent:
            own = theta[place] + 0.01 * (theta[place].abs() + 0.1) * (2 + wiggle(theta[place]))
            try:
                moved = problem.g((*theta[:place], own, *theta[place + 1 :]), problem.zero, x)[0]
            except FAILURES:  # a level has no upper bound
                return name
            level = (moved * usual).sum() / usual.square().sum()
            # Each coordinate by its own noise, however small that is beside the others'.
            gaps, sizes = (
                own.abs().reshape(len(own), -1).amax(1) for own in (moved - level * usual, usual)
            )
            if not (
                gaps <= (1e-3 * (level - 1).abs() + 16 * torch.finfo(x.dtype).eps) * sizes
            ).all():
                return name
    return ""
