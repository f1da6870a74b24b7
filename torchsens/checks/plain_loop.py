"""A plain loop: explicit steps, with several values of the parameters on common noise."""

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
from torchsens.checks.statistics import Looks
from torchsens.model import Problem
from torchsens.sampling.paths.walker import derive
from torchsens.steppers import Stepper

_SEGMENT = 16  # steps between looks at the rates; four times as many once they allow the step
_STABLE = 1.5  # the most of step × rate; Runge-Kutta's limit is 2.8
_OVERRUN = 2  # times the planned steps, at which a run is given up
_JITTER = 0.01  # of an ODE's starts, so that chaos soon parts them
_BURN_IN = 0.35  # of a long run. The rest has a window of half the run, placed at random.


class Unsound(Exception):
    """The plain run gave no numbers to compare. The message completes "not checked: "."""


class PlainStep(NamedTuple):
    clock: float  # since the start of the run
    t: float  # as the model sees it
    h: float


@dataclass(frozen=True)
class Course:
    starts: Tensor  # (n, d)
    duration: float
    stepper: Stepper
    chain: bool  # whether the answer is for this very stepper, whose step must then stay as it is
    averaged: bool  # whether the statistic is a time average, or the value at the end
    rows: int
    refinements: int = 0
    stated: bool = True  # whether it is of the call's `Statistic`, if there is one, and not of φ

    def refined(self) -> "Course":
        """With half of each bias: that of the step, and that of the start."""
        stepper = self.stepper if self.chain else self.stepper.with_step(self.stepper.step / 2)
        duration, count = self.duration * (1 + self.averaged), self.refinements + 1
        return replace(self, stepper=stepper, duration=duration, refinements=count)


class Readings(NamedTuple):
    """In float64, on the host."""

    samples: Tensor  # (shifts, paths, k)
    along: Tensor  # (shifts, looks, paths, k): the observable at a few times on the way
    grain: Tensor  # (k,): what the last digit of the state is worth in the observable
    lateness: Tensor  # (paths, 1): the mean of its product with the samples is their trend


def looks_of(model: PlainModel, course: Course) -> Looks | None:
    """If the run is of a `Statistic`."""
    if not (course.stated and model.problem.found.reduction):
        return None
    first = _BURN_IN * course.duration if course.averaged else None
    return Looks(model.problem, course.stepper, course.duration, first)


def pieces_of(model: PlainModel, course: Course) -> list[tuple[float, float]]:
    """The steps land on the known jumps in time. An extra point on a grid can do no harm."""
    timeline, looks = model.problem.timeline, looks_of(model, course)
    duration = float(looks.times[-1]) if looks and course.averaged else course.duration
    if timeline.period and duration > timeline.period:
        pieces = timeline.pieces(0.0, timeline.period) * math.ceil(
            duration / timeline.period - 1e-6
        )
    else:
        pieces = timeline.pieces(0.0, duration)
    return looks.cut(pieces) if looks else pieces


def steps_of(model: PlainModel, course: Course) -> int:
    return sum(course.stepper.steps(length) for _, length in pieces_of(model, course))


class _Grid:
    def __init__(self, pieces: list[tuple[float, float]]) -> None:
        self.pieces, self.clock = collections.deque(pieces), 0.0

    def take(self, stepper: Stepper, count: int) -> list[PlainStep]:
        steps: list[PlainStep] = []
        while self.pieces and len(steps) < count:
            start, length = self.pieces.popleft()
            whole = stepper.steps(length)
            h, taken = length / whole, min(whole, count - len(steps))
            steps += [PlainStep(self.clock + n * h, start + n * h, h) for n in range(taken)]
            self.clock += taken * h
            if taken < whole:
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
    """`normals` is (2, rows, m), for the two half kicks of a splitting scheme."""
    problem, as_tensor = model.problem, as_tensor or partial(x.new_full, ())
    earliest, latest = problem.timeline.inside(step.t + step.h / 2)

    def inside(t: float) -> Tensor:
        return as_tensor(min(max(t, earliest), latest))

    def flow(x: Tensor) -> Tensor:  # plain numbers for the times spare a third of the torch calls
        return stepper.flow(lambda t, x: model.drift(inside(t), x), step.t, x, step.h)  # type: ignore[arg-type]

    if model.draws:
        return model.drawing_step(inside(step.t), x, normals[0])
    if problem.found.silent:
        return flow(x)
    if not stepper.splits:
        root = 1.0 if problem.dt else math.sqrt(step.h)
        return torch.add(flow(x), model.kick(inside(step.t), x, root * normals[0]))
    first, second = math.sqrt(step.h / 2) * normals
    x = flow(x + model.kick(inside(step.t), x, first))
    return x + model.kick(inside(step.t + step.h), x, second)


def _over(
    model: PlainModel, stepper: Stepper, step: PlainStep, before: Tensor, after: Tensor
) -> Tensor:
    """The observable's part in a time average, on the step's own side of a jump in time."""
    if not model.problem.phi.timed:
        return model.observe(0.0, after)
    earliest, latest = model.problem.timeline.inside(step.t + step.h / 2)
    first = model.observe(max(step.t, earliest), before)
    if stepper.order == 1:
        return first
    return (first + model.observe(min(step.t + step.h, latest), after)) / 2


def run(
    model: PlainModel, course: Course, shifts: list[Tensor], seed: int, tick: Callable[[], None]
) -> Readings:
    """Each of `shifts` moves the parameters, and then x0. `tick` is called between segments."""
    problem, size = model.problem, model.wrt.size
    generator = torch.Generator(problem.zero.device).manual_seed(seed)

    def draw(sample: Callable[..., Tensor], *shape: int) -> Tensor:
        return sample(shape, generator=generator, device=problem.zero.device).to(problem.zero.dtype)

    points, law = course.starts, problem.model.law
    if law and points is model.starts:  # which only stand in for it
        points = law.sample(seed // 2, course.rows)
        points = torch.nn.functional.pad(points, (0, problem.size - points.shape[1]))

    def start(shift: Tensor) -> Tensor:
        moved = shift[size:].view_as(points) if len(shift) > size else 0
        return model.rows(points + moved, course.rows)

    states = list(map(start, shifts))
    rows, width = len(states[0]), 0 if problem.found.silent else problem.g.example.shape[-1]
    if drawn := problem.model.layout.drawn:
        first = draw(torch.randn, rows, drawn)
        states = [problem.model.layout.redrawn(x, first) for x in states]
    if course.averaged and problem.found.silent:
        jitter = 1 + _JITTER * (2 * draw(torch.rand, *states[0].shape) - 1)
        states = [x * jitter for x in states]
    window = _Window(course.duration, draw(torch.rand, rows), len(shifts))
    grid, left = _Grid(pieces_of(model, course)), _OVERRUN * steps_of(model, course) + 256
    with model.at():
        stepper = course.stepper
        along = [model.observe(0.0, states[0]).double().expand(len(shifts), -1, -1)]
    lagged, log = looks_of(model, course), _Log()
    for shift, x in zip(shifts, states) if lagged else ():
        with model.at(shift):
            log.values.append([model.observe(0.0, x)])
    while grid.pieces:
        tick()
        if not course.chain:
            fastest = model.rates(grid.pieces[0][0], states[0]).fastest * 2**course.refinements
            stepper = stepper.with_step(min(course.stepper.step, _STABLE / max(fastest, 1e-300)))
        count = _SEGMENT * (4 if stepper == course.stepper and grid.clock else 1)
        steps = grid.take(stepper, count)
        if (left := left - len(steps)) < 0:
            raise Unsound("a plain run needs too many steps")
        normals = draw(torch.randn, len(steps), 1 + stepper.splits, rows, width).unbind()
        counted = course.averaged and grid.clock > _BURN_IN * course.duration and not lagged
        noted = log.note(lagged, steps) if lagged else ()
        looks, seen = [], []
        now = steps[-1].t + steps[-1].h if grid.pieces or course.averaged else course.duration
        times = cache(partial(problem.zero.new_full, ()))  # the model gets only copies of them
        for number, shift in enumerate(shifts):
            with model.at(shift):
                values = []
                model.seed(derive(seed, grid.clock))
                for step, own in zip(steps, normals):
                    before = states[number]
                    states[number] = after = advance(model, stepper, step, before, own, times)
                    values += [_over(model, stepper, step, before, after)] if counted else []
                    if step in noted:
                        log.values[number].append(model.observe(step.t + step.h, after))
                looks.append(model.observe(now, states[number]))
                seen += [torch.stack(values)] if counted else []
        if not all(x.isfinite().all() for x in states):
            raise Unsound("paths of a plain run blew up")
        if counted:
            window.add(steps, seen)
        along.append(torch.stack(looks).double())
    with model.at(shifts[0]):
        rounded = model.observe(now, states[0] * (1 - torch.finfo(problem.zero.dtype).eps))
    last = along[-1][0]
    if lagged:
        raws = (lagged.raw(log.clocks, torch.stack(own), *window.span) for own in log.values)
        samples = torch.stack([lagged.stated(_by_path(problem, own)) for own in raws])
        ends = (along[0], along[-1])
        along = [torch.stack([lagged.at_once(_by_path(problem, x)) for x in own]) for own in ends]
        rounded, last = lagged.at_once(_by_path(problem, rounded)), along[-1][0]
        along += [] if course.averaged else [samples]
    else:
        samples = _by_path(problem, window.means() if course.averaged else along[-1])
        along = [_by_path(problem, own) for own in along]
    if not samples.isfinite().all():
        raise Unsound("the observable is not finite in a plain run")
    grain = (rounded - last).abs().nan_to_num(0, 0, 0).mean(0).cpu()
    looked = torch.stack([*along[: -1 : -(-len(along) // 16)], along[-1]], 1).nan_to_num(0, 0, 0)
    lateness = _by_path(problem, window.lateness() * course.averaged)
    return Readings(samples.cpu(), looked.cpu(), grain, lateness.cpu())


def _by_path(problem: Problem, values: Tensor) -> Tensor:
    """(..., rows, k) -> (..., paths, k), where a path is a copy of a whole batch."""
    return values.unflatten(-2, (-1, problem.found.rows)).mean(-2)


class _Log:
    """The observable at the start and at each look, for each shift."""

    def __init__(self) -> None:
        self.clocks = [0.0]
        self.values: list[list[Tensor]] = []

    def note(self, looks: Looks, steps: list[PlainStep]) -> set[PlainStep]:
        """Those of the steps that end on a look."""
        ends = looks.times.new_tensor([step.clock + step.h for step in steps])
        places = torch.searchsorted(looks.times, ends - 2 * looks.slack)
        hits = (looks.times[places.clamp(max=len(looks.times) - 1)] - ends).abs() <= 2 * looks.slack
        self.clocks += ends[hits].tolist()
        return set(itertools.compress(steps, hits.tolist()))


class _Window:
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
        """For each shift, the observable after each of the steps: (steps, rows, k)."""
        clock, _, h = self.begins.new_tensor(steps).T[..., None]
        phase = ((clock + h - self.begins) / self.length).clamp(0, 1)
        weights = h * (math.pi * phase).sin().square()
        self.total = self.total + weights.sum(0)
        self.sums = [own + (weights[..., None] * new).sum(0) for own, new in zip(self.sums, values)]

    def lateness(self) -> Tensor:
        """The weights of a regression on the beginnings, for the change over half a window."""
        centred = self.begins - self.begins.mean()
        return (centred / centred.square().mean() * self.length / 2)[:, None]

    def means(self) -> Tensor:
        return torch.stack(self.sums) / self.total[:, None]
