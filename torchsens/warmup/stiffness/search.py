"""Look for a constant linear part of the drift that is far faster than all the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model import USER_ERRORS, Problem, Wrt, irregular_like
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Basis, Linear
from torchsens.sampling.simulation import Simulation
from torchsens.utils.irregular_numbers import moved_slightly
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.pilots.default_stepper import measure_scales
from torchsens.warmup.pilots.rates import rates_at
from torchsens.warmup.stiffness.curvature import is_too_curved
from torchsens.warmup.stiffness.first_steps import first_step
from torchsens.warmup.stiffness.fourier_symbol import has_even_noise, is_invariant
from torchsens.warmup.stiffness.linearised_error import (
    STATES,
    directions,
    exponential_error,
    mean_linear,
)
from torchsens.warmup.stiffness.mode_leakage import leak

STIFF = 30.0  # the ratio of the rates at which an exponential step pays for its cost
_NEUTRAL = 40  # units in the last place of the fastest rate, below which a rate is zero
_STEP = 0.1  # the default step × the slow rate
_OUTGROWN = 1.5  # the growth of the rate that a kept symbol leaves over, at which it is dropped
_FFT_SIZE = 32  # up to which products with a matrix cost less than transforms, and may fuse
_WORTHWHILE = 4  # the ratio of the rates below which a named stepper prefers a matrix to a symbol


class Split(NamedTuple):
    """The drift as a linear part and the rest, with the rates of each."""

    linear: Linear
    fast: float  # its spectral radius
    followed: float  # the fastest of its rates that a step must follow
    rest: float  # the fastest rate of what it leaves of the drift
    slow: float  # the fastest rate that a step would still have to resolve


def probe_states(problem: Problem) -> Tensor:
    """States at which a drift that is only steep near x0, and not linear, shows itself."""
    x = problem.found.trial[torch.arange(STATES) % len(problem.found.trial)]
    return x * torch.linspace(0.1, 1.2, STATES).to(x)[:, None] * (1 + 0.1 * irregular_like(x))


def split(problem: Problem, x: Tensor, basis: Basis) -> Split:
    """Split the drift into its mean Jacobian over the states `x`, in `basis`, and the rest."""
    linear, timeline = mean_linear(problem, basis, x), problem.timeline
    rates = linear.rates()
    fast, sizes = float(rates.abs().max()), rates.abs()
    # What is slowest sets the horizon of a long-time average. A fast oscillation is never damped
    # away, so it has to be followed.
    lasting = rates.real > -0.1 * sizes
    # A rate of zero is that of a free position or a conserved sum, which sets no horizon.
    neutral = sizes <= _NEUTRAL * torch.finfo(problem.zero.dtype).eps * fast
    slowest = float(sizes.masked_fill(neutral, fast).min())
    followed = max(float((sizes * lasting).max()), slowest * math.isinf(timeline.T))
    rest = rates_at(problem, problem.instant, x, linear).fastest
    slow = max(rest, followed, 10 / timeline.T, 10 * timeline.rate)
    return Split(linear, fast, followed, rest, slow)


def largest_matrix(*, forced: bool) -> int:
    """The most coordinates for which a dense linear part is built."""
    return limits.DENSE_SIZE * (4 if forced else 1)


def bases_for(problem: Problem, wrt: Wrt, *, forced: bool) -> list[Basis]:
    """The bases that suit the state's size and the noise, with the cheapest first."""
    grid, bases = Grid.of(problem.model.layout), list[Basis]()
    if problem.size > _FFT_SIZE and has_even_noise(problem, grid, wrt):
        bases.append(grid)
    if problem.size <= largest_matrix(forced=forced) and (
        forced or not scales_unevenly(problem, wrt)
    ):
        bases.append(Basis())
    return bases


def may_be_stiff(problem: Problem) -> bool:
    """Whether the model passes the cheap tests, which come before any matrix is built."""
    constant = problem.found.additive and not problem.g.timed and problem.found.rows == 1
    if not constant or problem.dt or problem.timeline.singular or problem.model.layout.history:
        return False
    T = problem.timeline.T
    return math.isinf(T) or rates_at(problem, 0.0, problem.found.trial).fastest > STIFF * 10 / T


def _trial_step(problem: Problem, found: Split) -> float:
    """The step at which a split is tested. On a grid errors grow with it, so take the longest."""
    if not isinstance(found.linear.basis, Grid):
        return _STEP / found.slow
    timeline = problem.timeline
    return min(timeline.T / 32, _STEP / max(found.rest, found.followed, 10 * timeline.rate, 1e-300))


def step_error(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> float:
    """The error of an exponential step round the states `x`, where 1 is what a default may have."""
    error = exponential_error(problem, wrt, x, linear, h)
    if not isinstance(linear.basis, Grid):
        return error
    try:
        return max(error, leak(problem, wrt, x, linear, h))
    except USER_ERRORS:  # our probes have left the model's domain, so nothing is shown
        return math.nan


def may_be_biased(problem: Problem, wrt: Wrt, x: Tensor, found: Split) -> bool:
    """Whether the default exponential step is not shown to be right round the states `x`."""
    return not step_error(problem, wrt, x, found.linear, _trial_step(problem, found)) <= 1


def linear_part(
    simulation: Simulation, wrt: Wrt, key: int, *, forced: bool
) -> dict[str, Any] | None:
    """The mean Jacobian where the paths go, if it is stiff and safe there, or is `forced`."""
    bases = bases_for(simulation.problem, wrt, forced=forced)
    for basis in bases:
        last = basis is bases[-1]
        try:
            if found := _split_on_paths(simulation, wrt, key, basis, forced, last):
                problem = simulation.problem.with_findings(linear=found.linear)
                first = not forced and first_step(
                    problem, wrt, found.fast, _trial_step(problem, found)
                )
                return _stored(found.linear) | {"rate": found.followed, "first_step": float(first)}
        except USER_ERRORS:  # our probes have left the model's domain, or our steps have blown up
            if forced and last:
                raise
    return None


def _split_on_paths(
    simulation: Simulation, wrt: Wrt, key: int, basis: Basis, forced: bool, last: bool
) -> Split | None:
    """The split in this basis at states that paths reach, or None unless it is stiff and safe."""
    problem, x = simulation.problem, probe_states(simulation.problem)
    invariant = not isinstance(basis, Grid) or is_invariant(problem, basis, x)
    if not (invariant or last):  # a matrix also holds what varies from place to place
        return None

    def is_stiff(found: Split, ratio: float) -> bool:
        if not forced:
            return found.fast > ratio * found.slow
        least_ratio = _WORTHWHILE if invariant else ratio
        return (invariant and last) or found.fast > least_ratio * found.rest

    found = split(problem, x, basis)
    if not is_stiff(found, STIFF):
        return None
    with_linear = problem.with_findings(linear=found.linear, slow_rate=found.followed)
    tried = replace(simulation, problem=with_linear)
    x = measure_scales(tried, problem.timeline.T, key, 64)[1]
    found = split(problem, x, basis)
    if not is_stiff(found, STIFF / 2):
        return None
    for at_time in () if forced else _at_distinct_times(problem, wrt, x):
        curved = is_too_curved(at_time, wrt, x, found.linear, _trial_step(problem, found))
        if curved or may_be_biased(at_time, wrt, x, found):
            return None
    return found


def _at_distinct_times(problem: Problem, wrt: Wrt, x: Tensor) -> Iterator[Problem]:
    """The problem at some times across the horizon, less those that only change a source term."""
    theta = wrt.shifted(problem.theta, sum(directions(problem, wrt), x.new_zeros(wrt.size)))
    seen: list[Tensor] = []
    for t in sorted({t for t, _ in problem.probes()}) if problem.f.timed else [problem.instant]:
        f = problem.drift(theta, problem.zero + t, x[:STATES]).double()
        rounding = rounding_of_model(x.dtype) * f.abs().amax(0)
        if not any(((f - f[0] - earlier).abs() <= rounding).all() for earlier in seen):
            seen.append(f - f[0])
            yield problem.with_findings(instant=t)


def refitted(problem: Problem, before: Problem, wrt: Wrt) -> Linear | None:
    """The linear part of `before` for new parameters, unless its grid no longer suits them."""
    assert before.found.linear is not None
    (values, basis), (t, x) = before.found.linear, problem.probes()[-1]
    linear = mean_linear(problem, basis, x)  # any left over would be stiff
    if not isinstance(basis, Grid):
        return linear if values.ndim == 2 else Linear(linear.values.diagonal())
    if not has_even_noise(problem, basis, wrt):
        return None
    if is_invariant(problem, basis, x):
        return linear
    allowed = _OUTGROWN * max(rates_at(before, t, x).fastest, 1 / problem.timeline.T)
    return linear if rates_at(problem, t, x, linear).fastest <= allowed else None


def _stored(linear: Linear) -> dict[str, Any]:
    """The linear part as plain data. The names are part of the checkpoint's format."""
    values, grid = linear
    if not isinstance(grid, Grid):
        return {"matrix": values.tolist()}
    parts = torch.view_as_real(values).flatten().tolist()
    return {"symbol": parts, "shape": list(grid.shape), "axes": list(grid.axes)}


def restored(found: dict[str, Any]) -> Linear:
    """The linear part, from the plain data that `linear_part` returns."""
    if "matrix" in found:
        return Linear(torch.tensor(found["matrix"], dtype=torch.float64, device="cpu"))
    grid = Grid(tuple(found["shape"]), tuple(found["axes"]))
    parts = torch.tensor(found["symbol"], dtype=torch.float64, device="cpu")
    return Linear(torch.view_as_complex(parts.view(-1, grid.channels, grid.channels, 2)), grid)


def scales_unevenly(problem: Problem, wrt: Wrt) -> str:
    """The name of a parameter that changes the noise in more than its overall level, or ""."""
    theta, x = problem.theta, problem.found.trial[:2]
    usual = problem.g(theta, problem.zero, x)[0]
    for name, place in zip(wrt.names, wrt.places):
        if place in problem.g.recording.reads and not problem.found.noiseless:
            value = theta[place]
            value = moved_slightly(value)
            try:
                moved = problem.g((*theta[:place], value, *theta[place + 1 :]), problem.zero, x)[0]
            except USER_ERRORS:  # a mere level would have no upper bound
                return name
            level = (moved * usual).sum() / usual.square().sum()
            # Each coordinate by its own noise, however small that is beside the others'.
            gaps, sizes = (
                g.abs().reshape(len(g), -1).amax(1) for g in (moved - level * usual, usual)
            )
            tolerance = 1e-3 * (level - 1).abs() + rounding_of_model(x.dtype)
            if not (gaps <= tolerance * sizes).all():
                return name
    return ""
