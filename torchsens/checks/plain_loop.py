"""The loop of a plain run: explicit steps, at several values of the parameters on common noise."""

import collections
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.checks.plain_model import PlainModel
from torchsens.checks.statistics import ObservationTimes
from torchsens.model import Problem
from torchsens.sampling.paths.walker import derive_key
from torchsens.steppers import Stepper

_SEGMENT = 16  # steps between measurements of the rates; four times as many if the step is stable
_STABILITY_LIMIT = 1.5  # on step × rate; Runge-Kutta's limit is 2.8
_OVERRUN = 2  # times the planned steps, at which a run is given up
_JITTER = 0.01  # relative, of an ODE's starts, so that chaos soon separates them
_BURN_IN = 0.35  # of a long run's length. The rest has a window of half the run, placed at random.


class PlainRunFailed(Exception):
    """The plain run gave no numbers to compare. The message completes "not checked: "."""


class PlainStep(NamedTuple):
    clock: float  # since the start of the run
    t: float  # as the model sees it
    h: float


@dataclass(frozen=True)
class RunSpec:
    """The specification of one plain run."""

    starts: Tensor  # (n, d)
    duration: float
    stepper: Stepper
    chain: bool  # whether the answer is for this very stepper, whose step must then stay as it is
    averaged: bool  # whether the statistic is a time average, or the value at the end
    rows: int
    refinements: int = 0
    stated: bool = True  # whether to compute the call's `Statistic`, if there is one, or only φ

    def refined(self) -> "RunSpec":
        """The same run with half the step, unless that is fixed, and twice as long an average.

        That halves the bias of the step and that of the start.
        """
        stepper = self.stepper if self.chain else self.stepper.with_step(self.stepper.step / 2)
        duration, count = self.duration * (1 + self.averaged), self.refinements + 1
        return replace(self, stepper=stepper, duration=duration, refinements=count)


class Readings(NamedTuple):
    """What a plain run has measured, in float64 on the host."""

    samples: Tensor  # (shifts, paths, k)
    along: Tensor  # (shifts, times, paths, k): the observable at a few times on the way
    grain: Tensor  # (k,): the change in the observable from the last digit of the state
    lateness: Tensor  # (paths, 1): the mean of its product with the samples is their trend


def observation_times_of(model: PlainModel, course: RunSpec) -> ObservationTimes | None:
    """The observation times of a run that computes a `Statistic`, and None for any other."""
    if not (course.stated and model.problem.found.reduction):
        return None
    first = _BURN_IN * course.duration if course.averaged else None
    return ObservationTimes(model.problem, course.stepper, course.duration, first)


def pieces_of(model: PlainModel, course: RunSpec) -> list[tuple[float, float]]:
    """The run as intervals (start, length), whose ends the steps must land on.

    They end at the known jumps in time. An extra point on a grid can do no harm.
    """
    timeline, looks = model.problem.timeline, observation_times_of(model, course)
    duration = float(looks.times[-1]) if looks and course.averaged else course.duration
    if timeline.period and duration > timeline.period:
        pieces = timeline.pieces(0.0, timeline.period) * math.ceil(
            duration / timeline.period - 1e-6
        )
    else:
        pieces = timeline.pieces(0.0, duration)
    return looks.cut(pieces) if looks else pieces


def steps_of(model: PlainModel, course: RunSpec) -> int:
    return sum(course.stepper.steps(length) for _, length in pieces_of(model, course))


class _Grid:
    """Hands out the steps of a run a few at a time, so that the step may change on the way."""

    def __init__(self, pieces: list[tuple[float, float]]) -> None:
        self.pieces, self.clock = collections.deque(pieces), 0.0

    def take(self, stepper: Stepper, count: int) -> list[PlainStep]:
        steps: list[PlainStep] = []
        while self.pieces and len(steps) < count:
            start, length = self.pieces.popleft()
            needed = stepper.steps(length)
            h, taken = length / needed, min(needed, count - len(steps))
            steps += [PlainStep(self.clock + n * h, start + n * h, h) for n in range(taken)]
            self.clock += taken * h
            if taken < needed:
                self.pieces.appendleft((start + taken * h, length - taken * h))
        return steps


def advance(
    model: PlainModel,
    stepper: Stepper,
    step: PlainStep,
    x: Tensor,
    normals: Tensor,
    as_tensor: Callable[[float], Tensor] | None = None,
) -> Tensor:
    """The state after one step.

    `normals` is (2, rows, m), for the two half kicks of a splitting scheme.
    """
    problem, as_tensor = model.problem, as_tensor or partial(x.new_full, ())
    earliest, latest = problem.timeline.inside(step.t + step.h / 2)

    def inside(t: float) -> Tensor:
        return as_tensor(min(max(t, earliest), latest))

    def flow(x: Tensor) -> Tensor:  # plain numbers for the times spare a third of the torch calls
        return stepper.flow(lambda t, x: model.drift(inside(t), x), step.t, x, step.h)  # type: ignore[arg-type]

    if model.draws:
        return model.drawing_step(inside(step.t), x, normals[0])
    if problem.found.noiseless:
        return flow(x)
    if not stepper.splits:
        root = 1.0 if problem.dt else math.sqrt(step.h)
        return torch.add(flow(x), model.kick(inside(step.t), x, root * normals[0]))
    first, second = math.sqrt(step.h / 2) * normals
    x = flow(x + model.kick(inside(step.t), x, first))
    return x + model.kick(inside(step.t + step.h), x, second)


def _integrand(
    model: PlainModel, stepper: Stepper, step: PlainStep, before: Tensor, after: Tensor
) -> Tensor:
    """What a step adds to a time average, per unit of time.

    The observable is read on the step's own side of any jump in time.
    """
    if not model.problem.phi.timed:
        return model.observe(0.0, after)
    earliest, latest = model.problem.timeline.inside(step.t + step.h / 2)
    first = model.observe(max(step.t, earliest), before)
    if stepper.order == 1:
        return first
    return (first + model.observe(min(step.t + step.h, latest), after)) / 2


def run(
    model: PlainModel, course: RunSpec, shifts: list[Tensor], seed: int, tick: Callable[[], None]
) -> Readings:
    """Run the course once for each of `shifts`, all on the same noise.

    A shift has the changes of the parameters, and then those of x0. `tick` is called between
    segments.
    """
    problem, size = model.problem, model.wrt.size
    generator = torch.Generator(problem.zero.device).manual_seed(seed)

    def draw(sample: Callable[..., Tensor], *shape: int) -> Tensor:
        return sample(shape, generator=generator, device=problem.zero.device).to(problem.zero.dtype)

    points, law = course.starts, problem.model.law
    if law and points is model.starts:  # these only stand in for the law, so draw from it
        points = law.sample(seed // 2, course.rows)
        points = torch.nn.functional.pad(points, (0, problem.size - points.shape[1]))

    def start(shift: Tensor) -> Tensor:
        started = problem.model.layout.started
        moved = started(shift[size:].view(len(points), -1)) if len(shift) > size else 0
        return model.rows(points + moved, course.rows)

    states = list(map(start, shifts))
    rows, width = len(states[0]), 0 if problem.found.noiseless else problem.g.example.shape[-1]
    if drawn := problem.model.layout.drawn:
        first = draw(torch.randn, rows, drawn)
        states = [problem.model.layout.redrawn(x, first) for x in states]
    if course.averaged and problem.found.noiseless:
        jitter = 1 + _JITTER * (2 * draw(torch.rand, *states[0].shape) - 1)
        states = [x * jitter for x in states]
    window = _HannWindow(course.duration, draw(torch.rand, rows), len(shifts))
    grid, steps_left = _Grid(pieces_of(model, course)), _OVERRUN * steps_of(model, course) + 256
    with model.at():
        stepper = course.stepper
        along = [model.observe(0.0, states[0]).double().expand(len(shifts), -1, -1)]
    looks, log = observation_times_of(model, course), _ObservationLog()
    for shift, x in zip(shifts, states) if looks else ():
        with model.at(shift):
            log.values.append([model.observe(0.0, x)])
    while grid.pieces:
        tick()
        if not course.chain:
            fastest = model.rates(grid.pieces[0][0], states[0]).fastest * 2**course.refinements
            stable_step = _STABILITY_LIMIT / max(fastest, 1e-300)
            stepper = stepper.with_step(min(course.stepper.step, stable_step))
        count = _SEGMENT * (4 if stepper == course.stepper and grid.clock else 1)
        steps = grid.take(stepper, count)
        if (steps_left := steps_left - len(steps)) < 0:
            raise PlainRunFailed("a plain run needs too many steps")
        normals = draw(torch.randn, len(steps), 1 + stepper.splits, rows, width).unbind()
        averaging = course.averaged and grid.clock > _BURN_IN * course.duration and not looks
        logged_steps = log.note(looks, steps) if looks else ()
        at_end, integrands = [], []
        now = steps[-1].t + steps[-1].h if grid.pieces or course.averaged else course.duration
        times = cache(partial(problem.zero.new_full, ()))  # the model gets only copies of them
        for number, shift in enumerate(shifts):
            with model.at(shift):
                values = []
                model.seed(derive_key(seed, grid.clock))
                for step, xi in zip(steps, normals):
                    before = states[number]
                    states[number] = after = advance(model, stepper, step, before, xi, times)
                    values += [_integrand(model, stepper, step, before, after)] if averaging else []
                    if step in logged_steps:
                        log.values[number].append(model.observe(step.t + step.h, after))
                at_end.append(model.observe(now, states[number]))
                integrands += [torch.stack(values)] if averaging else []
        if not all(x.isfinite().all() for x in states):
            raise PlainRunFailed("paths of a plain run blew up")
        if averaging:
            window.add(steps, integrands)
        along.append(torch.stack(at_end).double())
    with model.at(shifts[0]):
        rounded = model.observe(now, states[0] * (1 - torch.finfo(problem.zero.dtype).eps))
    last = along[-1][0]
    if looks:
        raws = (looks.raw(log.clocks, torch.stack(phis), *window.span) for phis in log.values)
        samples = torch.stack([looks.stated(_by_path(problem, raw)) for raw in raws])
        ends = (along[0], along[-1])
        along = [torch.stack([looks.at_once(_by_path(problem, x)) for x in end]) for end in ends]
        rounded, last = looks.at_once(_by_path(problem, rounded)), along[-1][0]
        along += [] if course.averaged else [samples]
    else:
        samples = _by_path(problem, window.means() if course.averaged else along[-1])
        along = [_by_path(problem, phi) for phi in along]
    if not samples.isfinite().all():
        raise PlainRunFailed("the observable is not finite in a plain run")
    grain = (rounded - last).abs().nan_to_num(0, 0, 0).mean(0).cpu()
    thinned = torch.stack([*along[: -1 : -(-len(along) // 16)], along[-1]], 1).nan_to_num(0, 0, 0)
    lateness = _by_path(problem, window.lateness() * course.averaged)
    return Readings(samples.cpu(), thinned.cpu(), grain, lateness.cpu())


def _by_path(problem: Problem, values: Tensor) -> Tensor:
    """(..., rows, k) -> (..., paths, k), where a path is a copy of a whole batch."""
    return values.unflatten(-2, (-1, problem.found.rows)).mean(-2)


class _ObservationLog:
    """For each shift, the observable at the start and at each observation time of a `Statistic`."""

    def __init__(self) -> None:
        self.clocks = [0.0]
        self.values: list[list[Tensor]] = []

    def note(self, looks: ObservationTimes, steps: list[PlainStep]) -> set[PlainStep]:
        """Log the observation times that these steps reach, and return the steps ending on one."""
        ends = looks.times.new_tensor([step.clock + step.h for step in steps])
        places = torch.searchsorted(looks.times, ends - 2 * looks.slack)
        hits = (looks.times[places.clamp(max=len(looks.times) - 1)] - ends).abs() <= 2 * looks.slack
        self.clocks += ends[hits].tolist()
        return set(itertools.compress(steps, hits.tolist()))


class _HannWindow:
    """Each path's time average, under a Hann window that begins at a time of its own.

    Paths from one start share their phase. The taper hides most of an oscillation, and the random
    beginnings turn the rest into noise, which the error bar counts.
    """

    def __init__(self, duration: float, uniforms: Tensor, shifts: int) -> None:
        self.length = duration / 2
        self.begins = duration * (_BURN_IN + (0.5 - _BURN_IN) * uniforms.double())
        self.total, self.sums = torch.zeros_like(self.begins), [self.begins.new_zeros(())] * shifts

    @property
    def span(self) -> tuple[Tensor, float]:
        return self.begins, self.length

    def add(self, steps: list[PlainStep], values: list[Tensor]) -> None:
        """`values` has, for each shift, the observable at each of the steps: (steps, rows, k)."""
        clock, _, h = self.begins.new_tensor(steps).T[..., None]
        phase = ((clock + h - self.begins) / self.length).clamp(0, 1)
        weights = h * (math.pi * phase).sin().square()
        self.total = self.total + weights.sum(0)
        self.sums = [old + (weights[..., None] * new).sum(0) for old, new in zip(self.sums, values)]

    def lateness(self) -> Tensor:
        """The weights of a regression on the beginnings, for the change over half a window."""
        centred = self.begins - self.begins.mean()
        return (centred / centred.square().mean() * self.length / 2)[:, None]

    def means(self) -> Tensor:
        return torch.stack(self.sums) / self.total[:, None]
