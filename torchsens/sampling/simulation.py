"""All that fixes what one path's sample is, apart from its noise."""

import collections
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsens import limits
from torchsens.estimators import Estimator
from torchsens.model import Problem
from torchsens.model.state.invariants import Invariants
from torchsens.programs import readouts
from torchsens.programs.base import Program, Settings
from torchsens.programs.coupled_pair import AdaptiveCoupledPair, CoupledPair
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.lag_cycle import LagCycle
from torchsens.programs.lagged_readouts import AtLags, LaggedAverage
from torchsens.programs.observing_path import ObservingPath
from torchsens.programs.path import Path
from torchsens.programs.readouts import AtTimes, Leg, Readout
from torchsens.programs.slipping_path import SlippingPath
from torchsens.steppers import AdaptiveEuler, Exponential, Stepper, Stretch

# What `combine` may write for each number that the steps write, in a fused kernel and in torch. At
# these shares the windows take about as long as the steps, and more would seldom lower the error.
_COMBINE_SHARES = 0.02, 1.0


class OutOfTime(Exception):
    """Abandons a batch at the deadline."""


@dataclass
class Meter:
    """Counts the path-steps of a call, between launches, which is also where a batch can stop."""

    steps: int = 0
    deadline: float | None = None
    listener: Callable[[int], None] | None = None
    value: list[float] | None = None  # the observable's mean in the last round of settling
    goal: float = 0.0  # the count of steps at which a first estimate is expected

    def expect(self, steps: float) -> None:
        """Note that there will be no estimate for at least `steps` more steps."""
        self.goal = max(self.goal, self.steps + steps)

    def add(self, steps: int) -> None:
        self.steps += steps
        if self.listener:
            self.listener(self.steps)
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise OutOfTime

    @contextmanager
    def until(self, deadline: float | None) -> Iterator[None]:
        self.deadline = deadline
        try:
            yield
        finally:
            self.deadline = None


@dataclass(frozen=True)
class Simulation:
    problem: Problem
    stepper: Stepper  # of a pair, the coarse side's
    readout: Readout
    backend: str
    meter: Meter
    estimator: Estimator | None = None
    strength: float = 0.0
    slip: float = 0.0  # the rate at which the clock takes up a shift along the flow, if it does
    gain: bool = False  # whether the spring follows the growth, and only rests at `strength`
    coupling: float = 0.0
    heat: float = 1.0  # times the model's noise, which a pilot raises to meet what is rare
    radius: float = 1.0  # the scales of the default adaptive rule
    rate: float = 1.0
    centre: list[Any] | float = 0.0  # (rows, k) or (k,)
    smooth: bool = True  # whether the observable is continuous
    burn_in: float = 0.0
    spacing: float = 0.0  # of a statistic's windows, if they are to be as in a record
    row: float = 0.0  # the time between that record's rows, if steps must land on them
    coarsest: float = 0.0  # a step whose grid this one's refines, where two steps are compared
    ramp: float = 0.0  # a time before which a leg takes shorter steps, the sooner it ends
    pool: Tensor | None = field(default=None, repr=False)  # where paths start, if not at x0
    memory: float = 0.0  # of the law that the pool is drawn from
    invariants: Invariants | None = field(default=None, repr=False)  # that a jitter must keep
    bumps: Tensor | None = field(default=None, repr=False)  # (directions,), if chosen for the user

    @property
    def coupled(self) -> bool:
        """Whether a sample is the difference of a fine and a coarse path."""
        return isinstance(self.readout, readouts.LevelDifference)

    @property
    def may_jump(self) -> bool:
        """Whether a path's sample may be discontinuous in a parameter."""
        return bool(self.problem.f.recording.chances) or not self.smooth

    @property
    def order(self) -> int:
        """The order of the step's bias. With no noise, it is that of the drift's flow.

        But a jump in time leaves a time average with the order of the trapezium rule.
        """
        exact = self.problem.found.noiseless and not self.problem.timeline.breaks
        return self.stepper.flow_order if exact else self.stepper.order

    def step_toward(self, time: float) -> float:
        """The longest step of a leg that ends at `time`. It halves as often as the time does."""
        halvings = math.ceil(math.log2(self.ramp / time)) if 0 < time < self.ramp else 0
        return self.stepper.step / 2**halvings

    def stretches(self, leg: Leg) -> list[Stretch]:
        """The steps over a leg, which land on each time at which the model jumps."""
        timeline, stretches = self.problem.timeline, []
        step = self.step_toward(leg.start + leg.duration)
        stepper = self.stepper if step == self.stepper.step else self.stepper.with_step(step)
        coarsest = self.coarsest * (step / self.stepper.step)
        is_cut = timeline.breaks or timeline.period
        pieces = timeline.pieces(leg.start, leg.start + leg.duration) if is_cut else [leg]
        for start, duration in pieces if leg.duration else ():
            if isinstance(stepper, AdaptiveEuler):
                stretches.append(Stretch(0, start, stepper.step, stepper.step, start + duration))
                continue
            if coarsest:  # levels must halve one grid, and not each round its own steps
                whole = duration / stepper.with_step(coarsest).steps(duration)
                stepper = stepper.with_step(whole * step / coarsest)
            land = self.readout.lands or len(pieces) > 1
            for graded, *interval in self._graded_steps(stepper, start, duration):
                stretches += graded.schedule(*interval, land=land)
        return stretches

    def _graded_steps(
        self, stepper: Stepper, start: float, duration: float
    ) -> Iterator[tuple[Stepper, float, float]]:
        """Cut an interval into (stepper, start, duration), with short steps after a rough start.

        From time 0 or a break, steps grow from `first_step`, to at most half the time since then.
        """
        first, end = self.problem.found.first_step, start + duration
        if first and isinstance(stepper, Exponential):
            origin = self.problem.timeline.inside(start + duration / 2)[0]
            for halvings in range(math.ceil(math.log2(stepper.step / first)), 0, -1):
                step = stepper.step / 2**halvings
                if start < origin + 3.5 * step:
                    steps = round((origin - start) / step) + 4
                    if start + (steps + 0.5) * step > end:
                        stepper = stepper.with_step(step)
                        break
                    yield stepper.with_step(step), start, steps * step
                    start, duration = start + steps * step, duration - steps * step
        yield stepper, start, duration

    @functools.cached_property
    def steps(self) -> int:
        """The steps of a whole path; with adaptive steps, a guess."""
        return sum(
            count * (stretch.steps or self.stepper.steps(stretch.end - stretch.start))
            for leg, count in collections.Counter(self.readout.legs).items()
            for stretch in self.stretches(leg)
        )

    def settings(self, stretch: Stretch, within: float | None = None) -> Settings:
        """The numbers that a program reads on a stretch.

        The model's time is kept between the breaks on either side of time `within`.
        """
        problem = self.problem
        numbers = {"h": stretch.h / 2 if self.coupled else stretch.h, "variance": stretch.variance}
        names = "strength", "slip", "coupling", "heat", "radius", "rate"
        numbers |= {name: getattr(self, name) for name in names}
        numbers["strength"] *= problem.dt or 1
        constants = self.stepper.constants(problem, stretch.h)
        times = {"start": stretch.start, "end": stretch.end}
        if problem.found.timed:
            within = (stretch.start + stretch.end) / 2 if within is None else within
            times["earliest"], times["latest"] = problem.timeline.inside(within)
        return {
            **dict(zip(numbers, problem.zero.new_tensor(list(numbers.values())))),
            **dict(zip(times, problem.zero.new_tensor(list(times.values()), dtype=torch.float64))),
            **problem.found.constants,
            **{f"stepper.{name}": tensor for name, tensor in constants.items()},
        }

    def program(self) -> Program:
        dynamics = Dynamics(self.problem, self.stepper, self.estimator)
        if self.coupled:
            return AdaptiveCoupledPair(dynamics) if dynamics.adaptive else CoupledPair(dynamics)
        if isinstance(self.readout, LaggedAverage):
            return ObservingPath(dynamics, lands=self.readout.lands)
        moments = isinstance(self.readout, readouts.BlockMoments)
        integrate = moments or isinstance(self.readout, readouts.WindowedAverage)
        if self.slip and dynamics.estimator and integrate:
            return SlippingPath(dynamics, gain=self.gain)
        return Path(dynamics, integrate=integrate, moments=moments)

    def stating(self) -> "Simulation":
        """This simulation with a readout of the call's `Statistic`, in place of one of φ."""
        problem, readout, reduction = self.problem, self.readout, self.problem.found.reduction
        if reduction and type(readout) is AtTimes:
            return replace(self, readout=AtLags(problem, readout.times))
        if not (reduction and isinstance(readout, readouts.WindowedAverage)):
            return self
        is_cut = (reduction.span or self.row) and not problem.timeline.period
        grid = self.coarsest if is_cut else 0.0
        stepper = self.stepper.with_step(max(grid, self.stepper.step))
        drifts = 4 if self.stepper.flow_order > 1 else 1
        numbers = drifts * (reduction.step_effort + 2 * problem.size) + 8 * problem.noise_size
        slow = (
            self.backend == "torch" or problem.found.python_read or problem.size > limits.FUSED_SIZE
        )
        effort = _COMBINE_SHARES[bool(slow)] * numbers / self.stepper.step
        gap = min(term.effort for term in reduction.terms) / effort
        longest = min(self.spacing or math.inf, readout.block, self.memory / 4)
        cycle = LagCycle.of(problem, stepper, gap, longest, self.row)
        return replace(
            self, readout=LaggedAverage(problem, readout, cycle, effort, self.memory, self.spacing)
        )

    def coarsened(self, factor: float) -> "Simulation":
        """With a step that is `factor` times as long, and a spring that is stable at that step."""
        stepper = self.stepper.with_step(self.stepper.step * factor)
        strongest = math.inf if stepper.damps_exactly else 1 / stepper.step
        return replace(self, stepper=stepper, strength=min(self.strength, strongest))

    def plain(self, duration: float = 1.0) -> "Simulation":
        """The same paths, with no derivative and no sums, for `duration`."""
        return replace(self, estimator=None, readout=AtTimes(self.problem, [duration]), burn_in=0.0)
