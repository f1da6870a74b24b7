"""Take a batch of paths through its legs, in launches short enough to interrupt."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Example, Launch, Paths
from torchsens.backends.choice import kernel_for
from torchsens.backends.normals import RepeatedNormals
from torchsens.errors import DivergenceError
from torchsens.model import Theta, Visit, irregular_like
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program, Settings, State
from torchsens.programs.readouts import Leg
from torchsens.programs.tangent import primed
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Stretch

_LAUNCH_SECONDS = 0.1
_EXAMPLE_PATHS = 13

Tape = list[list[Launch]]  # the checkpoints: the launches of each leg, or one for several legs


def derive_key(key: int, label: object) -> int:
    """The key of an independent family of paths."""
    return int.from_bytes(hashlib.blake2b(f"{key} {label}".encode(), digest_size=8).digest())


def _even_steps(steps: float) -> int:
    return max(2, int(steps) // 2 * 2)


def _for_reduction(tensor: Tensor) -> Any:
    """On the CPU, a NumPy view: torch's thread pool would spin against Dr.Jit's."""
    return tensor.numpy() if tensor.is_cpu else tensor


def _most_time_left(left: Tensor) -> float:
    """The most time that an adaptive path has left, among those that have not failed."""
    return float(np.fmax.reduce(left.numpy()) if left.is_cpu else left.nan_to_num(0).max())


class _Walk(NamedTuple):
    """What stays the same while one batch goes through its legs."""

    theta: Theta
    longest: int  # the most steps in a launch
    open_ended: bool  # whether steps past the end of every path cost nothing
    strict: bool  # whether a blow-up raises
    blank: State  # the state at the start, whose sums are zero
    bound: dict[Stretch, Any]  # each stretch's constants


class Walker:
    """Runs a program's kernel over the legs of a simulation."""

    def __init__(
        self,
        simulation: Simulation,
        program: Program,
        adjoint: Adjoint | None = None,
        columns: int = 1,
    ) -> None:
        self.simulation, self.program, self.problem = simulation, program, simulation.problem
        if simulation.steps > limits.STEPS_PER_PATH:
            raise ValueError(
                f"a path would take {simulation.steps:.3g} steps, and the limit is "
                f"{limits.STEPS_PER_PATH:.0e}: use a longer step or a shorter time"
            )
        problem, cotangents = self.problem, None
        settings, state = self._example(Visit(0.0, problem.found.trial))
        if adjoint:
            cotangents = adjoint.zeros(state, columns, _EXAMPLE_PATHS)
            cotangents = {name: irregular_like(zeros) for name, zeros in cotangents.items()}
        keys = problem.found.visited, problem.key
        example = Example(problem.theta, settings, state, cotangents, self._later_examples, *keys)
        self.kernel = kernel_for(simulation.backend, program, adjoint, example)

    def _example(self, visit: Visit) -> tuple[Settings, State]:
        """The settings and state of a few paths, on which to trace and check the kernel."""
        rows = torch.arange(_EXAMPLE_PATHS, device=visit.x.device) * len(visit.x) // _EXAMPLE_PATHS
        h = min(self.simulation.stepper.step, self.problem.timeline.T)
        stretch = Stretch(8, visit.t, h, h, visit.t + 8 * h)
        state = self.wind(self.program.start(visit.x[rows]), stretch)
        return self.simulation.settings(stretch, visit.t), state

    def _later_examples(self) -> list[tuple[Settings, State]]:
        found = self.problem.found
        visits = found.visits if found.timed else self.problem.probes()[-1:]
        return list(map(self._example, visits))

    def wind(self, state: State, stretch: Stretch) -> State:
        """Set the clock of each adaptive path to the length of the stretch."""
        if not self.program.adaptive:
            return state
        return state | {"left": torch.full_like(state["left"], stretch.end - stretch.start)}

    def walk(self, theta: Theta, x: Tensor, paths: Paths, **options: Any) -> State:
        """Run from `x`, (paths, d). Returns the readings at the legs' ends, (paths, legs, ...)."""
        numbers = torch.arange(paths.first, paths.first + len(x), device=x.device)
        return self.joined(list(self.readings(theta, x, paths, **options)), numbers)

    def joined(self, readings: list[State], numbers: Tensor) -> State:
        """Concatenate the legs' readings, and add each path's "number" for the readout."""
        first, *later = readings
        whole = {
            name: torch.cat([reading[name] for reading in readings], 1) for name in first if later
        }
        return self.simulation.readout.complete(first | whole | {"number": numbers})

    def readings(
        self,
        theta: Theta,
        x: Tensor,
        paths: Paths,
        *,
        legs: Iterable[Leg] | None = None,
        tape: Tape | None = None,
        strict: bool = True,
        clock: float = 0.0,
        bumps: Tensor | None = None,
        rows: Tensor | None = None,
    ) -> Iterator[State]:
        """Yield the readings of each leg, or group of legs, as the paths reach them.

        If `strict`, a path that blows up raises, with a time that counts on from `clock`; but not
        under a pilot's heat. A `Bumped` program adds `bumps`, (paths, entries), to its parameters.
        On the torch backend, `rows` may say which of the `paths` lends its noise to each row of
        `x`.
        """
        program, kernel, simulation = self.program, self.kernel, self.simulation
        longest = _LAUNCH_SECONDS / (kernel.overhead + kernel.seconds * len(x))
        longest *= 3 if kernel.joins_legs else 1  # a whole batch, so that no logs need joining
        if tape is not None:
            longest = min(longest, kernel.taped_steps(simulation.steps))
        state, noise, strict = program.start(x), None, strict and simulation.heat == 1
        if bumps is not None:
            state["theta"] = state["theta"] + bumps
        walk = _Walk(
            theta, _even_steps(longest), kernel.stops_early and tape is None, strict, state, {}
        )
        read, stretches = list(program.sums), functools.cache(simulation.stretches)
        if simulation.readout.reads_positions:
            read += [n for name in program.positions for n in (name, primed(name)) if n in state]
        number = 0
        groups = self._launch_groups(legs or simulation.readout.legs, stretches, walk.longest)
        for leg, count in groups:
            state = state | {name: walk.blank[name] for name in program.sums}
            launches, logs = None if tape is None else list[Launch](), None
            for place, stretch in enumerate(stretches(leg)):
                if noise is None or program.adaptive:  # else the slowest path would move others'
                    label = f"{number}.{place}" if place else number
                    noise = kernel.noise(paths._replace(key=derive_key(paths.key, label)))
                    noise = noise if rows is None else RepeatedNormals(noise, rows)
                began = clock + stretch.start - leg.start
                if count > 1:
                    state, noise, logs = self._advance_legs(
                        walk, stretch, count, state, noise, launches, began
                    )
                else:
                    state, noise = self._advance_stretch(
                        walk, stretch, state, noise, launches, began
                    )
            number, clock = number + count, clock + count * leg.duration
            if tape is not None:
                tape.append(launches or [])
            yield {name: logs[name] if logs else state[name][:, None] for name in read}

    def _launch_groups(
        self, legs: Iterable[Leg], stretches: Callable[[Leg], list[Stretch]], longest: int
    ) -> Iterator[tuple[Leg, int]]:
        """Each leg that begins a launch, with the number of equal legs in that launch."""
        if turn := self.simulation.readout.turn:
            listed = list(legs)
            rows = [listed[first : first + turn] for first in range(0, len(listed), turn)]
        else:
            rows = [list(equals) for _, equals in itertools.groupby(legs)]
        for row in rows:
            leg, count, most = row[0], len(row), 1
            if self.kernel.joins_legs and len(stretches(leg)) == 1:
                most = max(1, longest // stretches(leg)[0].steps)
            most = -(-count // -(-count // most))  # as equal as can be: each count is recorded
            yield from ((row[done], min(most, count - done)) for done in range(0, count, most))

    def _constants(self, walk: _Walk, stretch: Stretch) -> Any:
        if stretch not in walk.bound:
            walk.bound[stretch] = self.kernel.bind(walk.theta, self.simulation.settings(stretch))
        return walk.bound[stretch]

    def _tape(self, launches: list[Launch] | None, launch: Launch, end: State) -> None:
        if launches is not None:
            launches.append(launch._replace(end=end[self.program.positions[0]]))

    def _may_go_on(self, walk: _Walk, state: State) -> bool:
        """Whether all positions are finite, or the walk tolerates blow-ups."""
        with np.errstate(all="ignore"):
            totals = (_for_reduction(state[name]).sum() for name in self.program.positions)
            return not walk.strict or math.isfinite(sum(totals))

    def _advance_legs(
        self,
        walk: _Walk,
        stretch: Stretch,
        legs: int,
        state: State,
        noise: Any,
        launches: list[Launch] | None,
        began: float,
    ) -> tuple[State, Any, State]:
        """Run many short legs in one launch. Returns the state, the noise and each leg's logs."""
        launch = Launch(self._constants(walk, stretch), state, noise, 0, stretch.steps, legs)
        launch = launch._replace(numbers_continue=bool(self.simulation.readout.turn))
        end, after, logs = self.kernel.advance_legs(launch)
        self._tape(launches, launch, end)
        if not self._may_go_on(walk, end):
            for leg in range(legs):  # replay leg by leg, to find when the paths blew up
                offset = leg * (stretch.end - stretch.start)
                start = stretch.start + offset * launch.numbers_continue
                shifted = stretch._replace(start=start, end=start + stretch.end - stretch.start)
                state, noise = self._advance_stretch(
                    walk, shifted, state, noise, None, began + offset
                )
        self.simulation.meter.add(len(end["x"]) * stretch.steps * legs)
        return end, after, logs

    def _advance_stretch(
        self,
        walk: _Walk,
        stretch: Stretch,
        state: State,
        noise: Any,
        launches: list[Launch] | None,
        began: float,
    ) -> tuple[State, Any]:
        """Run one stretch, in as many launches as it takes. Returns the state and the noise."""
        taken, state = 0, self.wind(state, stretch)
        while steps := min(walk.longest, self._steps_to_go(walk, stretch, state, taken, began)):
            launch = Launch(self._constants(walk, stretch), state, noise, taken, steps)
            state, noise = self.kernel.advance(launch)
            self._tape(launches, launch, state)
            if not self._may_go_on(walk, state):
                self._raise_divergence(launch, state, stretch, began)
            taken += steps
            if self.program.adaptive:
                path_steps = int(_for_reduction(state["steps"]).sum(dtype=float))
                state["steps"] = walk.blank["steps"]
            else:
                size = len(state[self.program.positions[0]])
                path_steps = size * steps * self.program.path_steps * (stretch.h > 0)
            self.simulation.meter.add(path_steps)
        return state, noise

    def _steps_to_go(
        self, walk: _Walk, stretch: Stretch, state: State, taken: int, began: float
    ) -> int:
        """The steps left in the stretch. For adaptive steps it is a guess, and 0 at the end."""
        stepper = self.simulation.stepper
        if not isinstance(stepper, AdaptiveEuler):
            return stretch.steps - taken
        left = _most_time_left(state["left"])
        if not left > 0:
            return 0
        per_step, duration = self.program.path_steps, stretch.end - stretch.start
        limit = stepper.limit(duration)
        if taken >= limit * per_step:
            late = state["left"] > 0
            if not walk.strict:
                state["x"] = state["x"].masked_fill(late[:, None], torch.nan)
                return 0
            raise DivergenceError(
                f"{int(late.sum())} of {len(late)} paths reached the limit of {limit:,} adaptive "
                f"steps, the slowest at t = {began + duration - left:.4g}. If the model "
                "does not blow up there, raise AdaptiveEuler's max_steps or loosen its rule"
            )
        guess = max(left / stepper.step * min(2, per_step) + 2, taken / 8, 8)
        if walk.open_ended:
            guess = walk.longest
        return _even_steps(min(guess, limit * per_step - taken))

    def _failed_rows(self, state: State) -> Tensor:
        return ~torch.cat([state[name] for name in self.program.positions], 1).isfinite().all(1)

    def _raise_divergence(self, launch: Launch, end: State, stretch: Stretch, began: float) -> None:
        """Find when the first path blew up, and raise. Returns if in fact none did."""
        failed = self._failed_rows(end)
        if not failed.any():  # only the sum overflowed
            return
        while launch.steps > 3:  # bisect for the first failure
            half = launch._replace(steps=_even_steps(launch.steps / 2))
            state, noise = self.kernel.advance(half)
            number, left = half.number + half.steps, launch.steps - half.steps
            rest = Launch(half.constants, state, noise, number, left)
            launch = half if self._failed_rows(state).any() else rest
        if self.program.adaptive:
            first = self._failed_rows(self.kernel.advance(launch)[0])
            when = stretch.end - stretch.start - float(launch.state["left"][first].max())
            remedy = "a smaller delta, or a rule that shortens the step more"
        else:
            when = (launch.number + 1) * stretch.h
            remedy = "a shorter step, or AdaptiveEuler if the drift grows faster than linearly"
            remedy = "less noise, or a start nearer the attractor" if self.problem.dt else remedy
        event = (
            f"{int(failed.sum())} of {len(failed)} paths in a batch blew up, the first near "
            f"t = {began + when:.4g}"
        )
        error = DivergenceError(
            f"{event}, with {self.simulation.stepper}. Try {remedy}; if that does not help, the "
            "model itself may explode or leave its domain"
        )
        error.event, error.rows = event, failed.nonzero().flatten().tolist()
        raise error
