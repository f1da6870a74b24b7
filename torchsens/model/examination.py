"""Call the user's functions for the first time: check them, and see what they read."""

import contextlib
import functools
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture import torchsde_methods
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS, alike
from torchsens.model.capture.tensors import Capture, Theta
from torchsens.model.definition import Model
from torchsens.model.delay_model import with_history
from torchsens.model.findings import Findings
from torchsens.model.noise.as_written import as_written
from torchsens.model.noise.draw_formulas import NoFormulaError
from torchsens.model.noise.internal_noise import with_supplied_normals
from torchsens.model.observables.validation import with_statistics
from torchsens.model.problem import Problem
from torchsens.model.state.history import LayoutWithHistory, shaped_past
from torchsens.model.state.start_distribution import seeded
from torchsens.model.state.trial_states import build_on_trial_states, near, repeated
from torchsens.model.time.horizon import as_periodic, explore
from torchsens.model.time.timeline import Timeline
from torchsens.sde import AdditiveNoise, Map, has_delay, takes_time
from torchsens.utils.irregular_numbers import irregular_like

_OURS = "<history>."  # the prefix of a tensor that is in theta, and has no public name


def examine(model: Model) -> Problem:
    """Check the model's functions, make them pure, and scan them for jumps in time.

    If that fails and x0 is a tuple that may also be a state in parts, that reading is tried.
    """
    try:
        return _examine_with_any_draws(model)
    except Exception:
        others = (model.altered(**reading._asdict(), otherwise=[]) for reading in model.otherwise)
        if (intended := next(filter(_returns_parts, others), None)) is None:
            raise
    return _examine_with_any_draws(intended)


def _examine_with_any_draws(model: Model) -> Problem:
    """A map whose draws have no formula in our normals runs as it was written."""
    try:
        return _examine(model)
    except ValueError as error:
        if model.fields or not (isinstance(model.sde, Map) and NoFormulaError.caused(error)):
            raise
    return _examine(as_written(model))


def _returns_parts(model: Model) -> bool:
    """Whether the drift returns a state in parts, when x0 is read as in `model`."""
    x = repeated(model.x0.reshape(-1, model.layout.size))
    states = [model.layout.shaped(x)]
    if has_delay(model.sde):
        delay = model.sde.delay
        states.append(shaped_past(model.layout, x[:, None].repeat(1, delay.numel(), 1), delay))
    capture = Capture({"": model.sde}, model.x0.dtype, model.x0.device)
    with seeded(0), contextlib.suppress(Exception):
        result = capture.call(capture.theta, model.methods.f, model.x0.new_zeros(()), *states)
        return isinstance(result, tuple | list)
    return False


class _MapDrawsNoise(Exception):
    """Raised on finding that a map draws its own noise. The argument is its step."""


def _needs_normals(model: Model, step: PureFunction) -> bool:
    """Whether a map's step draws random numbers that our normals have not yet replaced."""
    return isinstance(model.sde, Map) and step.recording.draws and not model.fields


def _examine(model: Model) -> Problem:
    if has_delay(model.sde) and not isinstance(model.layout, LayoutWithHistory):
        model = with_history(model)
    x0, sde, T = model.x0, model.sde, model.period or model.T
    owners = {"": sde if model.owner is None else model.owner} | model.observables.owners
    if isinstance(model.layout, LayoutWithHistory):
        owners[_OURS] = model.layout.active
    capture = Capture(owners, x0.dtype, x0.device, sde, model.rule, *model.observables.reducers)
    capture.names.pop(f"{_OURS}counts", None)
    for name, place in capture.names.items():
        trained = isinstance(capture.sources[place], torch.nn.Parameter)
        if trained and not capture.theta[place].isfinite().all():
            raise ValueError(f"the parameter {name!r} must be finite")
    dt, starts = sde.dt if isinstance(sde, Map) else 0.0, x0.reshape(-1, model.layout.size)
    timeline = Timeline(T, torch.finfo(x0.dtype).eps, tuple(model.breaks), dt=dt)
    timeline.check_whole("period" if model.period else "T", T)
    try:
        parts = _record_with_any_batch(model, capture, starts)
    except _MapDrawsNoise as draws:
        parts = [*draws.args]
    if _needs_normals(model, parts[0]):
        return _examine(with_supplied_normals(model, parts[0]))
    capture.watched = []
    later = timeline.samples(1, 1)[-1] if math.isfinite(T) else 1.0
    for part in parts if capture.has_side_effects else ():
        part.check_memoryless(parts, later)
    timeline = explore(parts[model.stepped], timeline) if math.isfinite(T) else timeline
    timeline = as_periodic(parts[model.stepped], timeline) if model.period else timeline
    trial, rows = parts[0].trial, 1
    trial_confined = not torch.equal(trial, near(repeated(starts, parts[0].rows)))
    if parts[0].rows:  # the model needs a fixed batch, so one path may be a copy of the whole batch
        if _rows_differ(parts, timeline):
            if model.layout.history:
                raise ValueError(
                    "a model with a delay must treat all the rows of x0 alike; call once for each"
                )
            rows, starts = len(starts), starts.reshape(1, -1)
            _join_rows(parts)
        home = repeated(starts)
        inside = repeated(trial.reshape(-1, home.shape[1]), len(home))
        trial = (
            home + (inside - home) * irregular_like(home[:, :1]).abs()
            if trial_confined
            else near(home)
        )
    if isinstance(model.owner, AdditiveNoise):  # only its drift is used, not its noise
        capture.forget("sigma")
    found = Findings(parts, timeline, starts, rows, trial, trial_confined)
    problem = with_statistics(with_derived_findings(Problem(model, found)))
    _check_starts(problem)
    return problem


def with_derived_findings(problem: Problem) -> Problem:
    """Add the findings that follow from the recordings: `theta`, and the noise's structure."""
    found, theta = problem.found, tuple(problem.found.capture.theta)
    noiseless, invertible, constants = False, False, {}
    if found.additive and not problem.g.timed:
        g = problem.g(theta, problem.zero, found.trial[:2])[0]
        noiseless, invertible = not g.any(), g.ndim == 1 and bool((g != 0).all())
        if g.ndim > 1 and found.rows == 1 and g.isfinite().all():
            cutoff = max(g.shape) * torch.finfo(g.dtype).eps
            constants["inverse"] = torch.linalg.pinv(g.double(), rtol=cutoff).to(g).contiguous()
            invertible = int(torch.linalg.matrix_rank(g.double(), rtol=cutoff)) == problem.size
    problem = problem.with_findings(theta=theta, pointwise=_is_pointwise(problem, theta))
    return problem.with_findings(noiseless=noiseless, invertible=invertible, constants=constants)


def _is_pointwise(problem: Problem, theta: Theta) -> bool:
    """Whether the noise is diagonal and depends on the state, each entry on its coordinate only.

    Any two coordinates differ in some bit of their indices, so a few swaps test all pairs.
    """
    if problem.found.additive or problem.g.example.ndim > 2:
        return False
    x, t = problem.found.trial, problem.zero + problem.instant
    usual, indices = problem.g(theta, t, x), torch.arange(problem.size, device=x.device)
    for bit, side in itertools.product(range((problem.size - 1).bit_length()), (0, 1)):
        kept = indices >> bit & 1 == side
        try:
            swapped = problem.g(theta, t, torch.where(kept, x, x.roll(1, 0)))
        except USER_ERRORS:  # such a mixture of two states may be outside the model's domain
            return False
        if not torch.equal(swapped[:, kept], usual[:, kept]):
            return False
    return True


def _record_with_any_batch(model: Model, capture: Capture, starts: Tensor) -> list[PureFunction]:
    """Record on our usual trial batch, or failing that on a batch of the ensemble's size."""
    try:
        return _record_functions(model, capture, repeated(starts), 0)
    except ValueError as error:
        if not model.is_ensemble:
            raise
        try:  # as under torchsde, where the batch is always x0's
            return _record_functions(model, capture, repeated(starts, len(starts)), len(starts))
        except ValueError:
            raise error from error.__cause__


def _record_functions(
    model: Model, capture: Capture, home: Tensor, rows: int
) -> list[PureFunction]:
    """The drift, the noise, the observable and any step rule, recorded near the states `home`.

    `rows` is the batch size that the functions need, or 0 for any.
    """
    layout, rule, is_map = model.layout, model.rule, isinstance(model.sde, Map)
    d = home.shape[1]
    pure = functools.partial(PureFunction, capture, rows=rows)
    zero = home.new_zeros(())

    def accepts(function: torchsde_methods.Field) -> bool:
        try:
            return pure("g_prod", function, t=zero, x=home).example.shape == home.shape
        except ValueError:
            return False

    drift, diffusion = torchsde_methods.fields(model.methods, d, accepts)
    drift, diffusion, *_ = model.fields or (layout.drift(drift), layout.noise(diffusion))
    observable = model.observables.joined()
    time_input: dict[str, Any] = {"t": zero} if takes_time(observable) else {}

    def build(x: Tensor) -> list[PureFunction]:
        flow = pure("the step" if is_map else "the drift", drift, t=zero, x=x)
        if _needs_normals(model, flow) and flow.example.isfinite().all():
            raise _MapDrawsNoise(flow)
        return [
            flow,
            pure("the noise", diffusion, t=zero, x=x),
            pure("the observable", layout.of_state(observable), **time_input, x=x),
            *([pure("the step rule", layout.of_state(rule), x=x)] if rule else []),
        ]

    parts, kind = build_on_trial_states(build, home, is_map=is_map), model.noise_type
    if _needs_normals(model, parts[0]):  # `build` does not raise if it is not finite at x0
        raise _MapDrawsNoise(parts[0])
    shapes = {"diagonal": ("d", (d,)), "scalar": ("d, 1", (d, 1))}
    axes, shape = shapes.get(kind, ("d, m", (d, None)))
    parts[0].expect("(paths, d)", (d,))
    parts[1].expect(f"(paths, {axes}) for {kind} noise", shape)
    parts[2].expect("(paths,) or (paths, k)")
    if rule:
        parts[3].expect("(paths,)", ())
    return parts


def _join_rows(parts: list[PureFunction]) -> None:
    """Make one path of a whole batch: join its states, average φ, and take the least step."""
    parts[0].join = parts[1].join = lambda rows: rows.flatten(1, 2)
    parts[2].join = lambda rows: rows.mean(1)
    for rule in parts[3:]:
        rule.join = lambda rows: rows.amin(1)


def _rows_differ(parts: list[PureFunction], timeline: Timeline) -> bool:
    """Whether the model treats the rows of its batch differently.

    A tensor with an axis for the rows counts even if its entries are equal, as their slopes differ.
    """
    capture, rows, theta = parts[0].capture, parts[0].rows, tuple(parts[0].capture.theta)
    if any(rows in t.shape for t in (*theta, *capture.fixed.values())):
        return rows > 1
    times = timeline.samples(4, 16) if math.isfinite(timeline.T) else [0.0]
    values = (
        part.raw(theta, part.trial.new_tensor(t), part.trial[[0] * rows])
        for part in parts
        for t in times
    )
    return not all(alike(value, value[[0] * rows]) for value in values)


def _check_starts(problem: Problem) -> None:
    theta, starts = problem.theta, problem.starts[:4096]
    for part in (problem.f, problem.g):
        if not part(theta, problem.zero, starts).isfinite().all():
            raise ValueError(f"{part.what} is not finite at x0")
    if problem.model.rule and not (problem.found.parts[3](theta, None, starts) > 0).all():
        raise ValueError("the step rule must be positive, and is not at x0")
