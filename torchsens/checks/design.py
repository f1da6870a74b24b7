"""Design a plain run that fits a budget: its paths, its step and its length."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.checks.plain_loop import PlainStep, RunSpec, advance, steps_of
from torchsens.checks.plain_model import PlainModel
from torchsens.model import Visit
from torchsens.model.capture.operation_count import effort_of
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Exponential, SplitRK4
from torchsens.warmup.pilots.rates import Rates, steady_rates

# Seconds, estimated from counts of operations. A run is made finer or longer than it must be
# only up to the first of these. It may always cost the second, or the third for a stiff model.
_SPARE_BUDGET, _BUDGET, _STIFF_BUDGET = 0.1, 0.38, 1.5
_WORK_SHARE = 0.1  # of the answer's own work, which it may cost as well
_CALL_SECONDS, _NUMBER_SECONDS = 3e-6, 1.2e-9  # for a torch call, and for each number in it
_MOST_ROWS, _FEWEST_ROWS = 1024, 32
_LENGTHS = 16, 12, 9, 7  # of a long run, in memories; the first that fits the budget is taken
# The steps of a run that can afford them. They are primes, so as not to share the answer's grid.
_STEPS, _FORCED_STEPS = 37, 257
_STIFF = 100  # the fastest rate times the memory, or times T, above which a model is stiff
# The fewest of the answer's steps in a short run. From x0, the first have a bias of their own.
_FEWEST_STEPS, FEWEST_SETTLED_STEPS = 4, 2
_STILL_STIFF = 8  # the least duration × fastest rate that puts an exponential step to the test
UNCOMPILED_STEPS = 16  # of the answer's steps, in a short run from the settled states


class RunDesign(NamedTuple):
    course: RunSpec
    whole: bool  # whether it computes the statistic itself, or covers only a short time
    pairs: int  # of runs that there is time for
    seconds: float  # of one pair


class RunDesigner:
    def __init__(self, model: PlainModel, simulation: Simulation, named: bool, work: float) -> None:
        """`simulation` is the answer's, and `work` is the seconds that the answer took.

        `named` says that the user chose the stepper. The simulation gives only hints, which can
        make the check weak but not wrong.
        """
        self.model, self.simulation, problem = model, simulation, model.problem
        self.averaged = simulation.memory > 0
        self.time = simulation.memory or problem.timeline.T
        visits = problem.found.visits or [Visit(0.0, problem.starts)]
        self.visit = Visit(visits[-1].t, model.rows(torch.cat([x for _, x in visits]), 64))
        repeatable = not isinstance(simulation.stepper, AdaptiveEuler | Exponential)
        self.chain = bool(problem.dt) or (named and repeatable)
        self.rates = Rates(0.0, 0.0)
        if not self.chain:
            places = visits if problem.found.timed else [self.visit]
            found = [model.rates(*visit) for visit in places]
            self.rates = Rates(*map(max, zip(*found)))
        # A stiff rate is the same everywhere, where a chaotic model's fastest one is rare.
        steady = self.rates.typical > 0.9 * self.rates.fastest or problem.found.linear is not None
        self.stiff = steady and self.rates.fastest * self.time > _STIFF
        self.budget = max(_STIFF_BUDGET if self.stiff else _BUDGET, _WORK_SHARE * work)
        self.stepper = simulation.stepper if self.chain else SplitRK4(1.0)
        self.rows, self.fixed_seconds, self.row_seconds = self._rows_and_costs()

    def _rows_and_costs(self) -> tuple[int, float, float]:
        """The rows of a run, and the seconds of one step: its fixed cost, and that of each row.

        There are about as many rows as double the cost of a step.
        """
        model, problem = self.model, self.model.problem
        x = model.rows(self.visit.x, 8)
        normals = x.new_zeros(2, len(x), problem.g.example.shape[-1])
        with model.at():
            step = PlainStep(0.0, 0.0, 1e-9 * self.simulation.stepper.step)
            effort = effort_of(
                lambda: model.observe(0.0, advance(model, self.stepper, step, x, normals))
            )
        # A product with a matrix reads far more numbers than it writes.
        weights = sum(tensor.numel() for tensor in problem.theta if tensor.ndim > 1) / 8
        per_row = _NUMBER_SECONDS * (effort.numbers / len(x) + weights + 8 * normals.shape[-1])
        per_row, fixed = per_row if x.is_cpu else per_row / 50, _CALL_SECONDS * effort.calls
        if model.unit > 1:  # each unit is a call of its own
            units = _FEWEST_ROWS // 2 if problem.found.rows > 1 else -(-64 // model.unit)
            return model.unit * units, 0.0, per_row + fixed / len(x)
        if problem.repeats and not self.averaged:
            return min(_MOST_ROWS, max(2, len(model.starts))), fixed, per_row
        return int(min(_MOST_ROWS, max(_FEWEST_ROWS, fixed / per_row / 3))), fixed, per_row

    def seconds(self, course: RunSpec) -> float:
        """The estimated cost of a pair of runs."""
        step_seconds = self.fixed_seconds + self.row_seconds * course.rows
        return 2 * steps_of(self.model, course) * step_seconds

    def _course(self, starts: Tensor, duration: float, *, averaged: bool) -> RunSpec:
        """A run at the longest step that resolves the rates, or a shorter one if that is cheap."""
        problem, (typical, fastest) = self.model.problem, self.rates
        course = RunSpec(starts, duration, self.stepper, self.chain, averaged, self.rows)
        if self.chain:
            return course
        # No eigenvalue shows how fast a forcing is, but the answer's own step has allowed for it.
        answer_stepper = self.simulation.stepper
        forcing = 1 / (answer_stepper.step * (4 if answer_stepper.order > 1 else 16))
        rate = max(typical * (1 if self.stiff else 2), fastest / 1.3, forcing, 4 / duration)
        flat = starts.reshape(-1, problem.size)
        forced = problem.found.timed or steady_rates(problem, flat).any()
        finest = min(1 / (8 * rate), duration / (_FORCED_STEPS if forced else _STEPS))
        step_seconds = self.fixed_seconds + self.row_seconds * self.rows
        affordable = 2 * duration * step_seconds / _SPARE_BUDGET
        return replace(course, stepper=SplitRK4(min(1 / rate, max(finest, affordable))))

    def _design(self, course: RunSpec, *, whole: bool) -> RunDesign:
        seconds = self.seconds(course)
        return RunDesign(course, whole, max(1, int(self.budget / 2 / seconds)), seconds)

    def whole(self) -> RunDesign | None:
        """A run from x0, as long as the statistic needs, or None if none fits the budget."""
        timeline = self.model.problem.timeline
        # Half of a long run is its window, which must hold at least two whole periods.
        least = 2 * timeline.period
        lengths = (2 * timeline.whole(max(n * self.time / 2, least)) for n in _LENGTHS)
        for duration in lengths if self.averaged else [self.time]:
            course = self._course(self.model.starts, duration, averaged=self.averaged)
            if self.seconds(course) <= self.budget:
                return self._design(course, whole=True)
        return None

    def short(self) -> RunDesign | None:
        """A run over a few of the answer's steps, or None if none fits the budget.

        It starts from the answer's settled states, or else from x0. It has no room for lags, so it
        checks the observables themselves, and no `Statistic`.
        """
        simulation, timeline = self.simulation, self.model.problem.timeline
        starts = self.model.starts
        step, count = simulation.stepper.step, simulation.steps // 2
        if self.averaged:
            states = starts if simulation.pool is None else simulation.pool
            starts, count = self.model.rows(states, self.rows), UNCOMPILED_STEPS
        count = min(count, math.floor(timeline.T / step)) if math.isfinite(timeline.T) else count
        while count >= (FEWEST_SETTLED_STEPS if self.averaged else _FEWEST_STEPS):
            course = replace(self._course(starts, count * step, averaged=False), stated=False)
            if self.seconds(course) <= self.budget:
                return self._design(course, whole=False)
            count //= 2
        return self._within_a_step(starts) if self.averaged else None

    def _within_a_step(self, starts: Tensor) -> RunDesign | None:
        """A run of at most one exponential step, which may be hundreds of plain ones.

        The answer's step is then shortened to match.
        """
        stepper = self.simulation.stepper
        duration = stepper.step * isinstance(stepper, Exponential)
        while duration * self.rates.fastest >= _STILL_STIFF:
            course = replace(self._course(starts, duration, averaged=False), stated=False)
            if self.seconds(course) <= self.budget:
                return self._design(course, whole=False)
            duration /= 2
        return None
