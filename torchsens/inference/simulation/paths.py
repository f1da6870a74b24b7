"""Run a batch of paths, each on its own schedule and with its own parameters."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsens.backends.base import Example, Launch, Paths
from torchsens.backends.choice import kernel_for
from torchsens.inference.simulation.schedules import Schedule
from torchsens.model import USER_ERRORS, Theta, Wrt
from torchsens.programs.base import Program, Settings, State
from torchsens.programs.bumped import Bumped
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.scheduled_path import TABLE_SIZE, ScheduledPath
from torchsens.sampling.paths.differences import needs_shared_parameters
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Stretch

_LAUNCH_SECONDS = 0.3
_EXAMPLE_PATHS = 13


def can_carry(plan: Simulation, wrt: Wrt) -> bool:
    """Whether the paths of one launch may differ in their parameters."""
    return bool(wrt.size) and not needs_shared_parameters(plan.problem, wrt)


class Runner:
    """Runs paths on a few `schedules`, each of whose legs has so many `steps`.

    Unless they may be `mixed`, each schedule has launches of its own.
    """

    def __init__(
        self, plan: Simulation, wrt: Wrt, schedules: list[Schedule], steps: int, *, mixed: bool
    ) -> None:
        self.plan, self.wrt, self.steps, problem = plan, wrt, steps, plan.problem
        self.legs = max(1, *(len(schedule.lengths) for schedule in schedules))
        self.carries, self.mixed = can_carry(plan, wrt), mixed and len(schedules) > 1
        self.failure: Exception | None = None  # the last one, to show if every path fails
        self._tables = self._tabulated(schedules)
        self.step = h = float(self._tables["h"].max()) or plan.stepper.step
        self._settings = plan.settings(Stretch(steps, 0.0, h, h, h))
        self.program: Program = ScheduledPath(
            Dynamics(problem, plan.stepper, None), mixed=self.mixed
        )
        if self.carries:
            self.program = Bumped(self.program, wrt, problem.theta)
        trial = problem.found.trial
        x = trial[torch.arange(_EXAMPLE_PATHS, device=trial.device) % len(trial)]
        example = Example(
            problem.theta, self._launch_settings(slice(1), 0, 1), self.program.start(x), None
        )
        example = example._replace(digest=problem.found.visited, model=problem.key)
        self.kernel = kernel_for(plan.backend, self.program, None, example)

    def _tabulated(self, schedules: list[Schedule]) -> dict[str, Tensor]:
        """The kernel's tables, each (schedules, legs). Short schedules end in steps of length 0."""
        problem = self.plan.problem
        starts, lengths = (
            torch.stack([pad(column, (0, self.legs - len(column))) for column in columns])
            for columns in list(zip(*schedules))[:2]
        )
        tables = {"h": (lengths / self.steps).to(problem.zero)}
        if not problem.found.timed:
            return tables
        timeline, starts = problem.timeline, starts.to(problem.zero.device)
        edges = starts.new_tensor(timeline.breaks)
        pieces = [timeline.inside(t) for t in (0.0, *timeline.breaks)]
        piece_of = torch.bucketize(starts + tables["h"] / 2, edges, right=True)
        earliest, latest = starts.new_tensor(pieces)[piece_of].unbind(-1)
        return tables | {"start": starts, "earliest": earliest, "latest": latest}

    def _launch_settings(self, schedules: slice, first: int, legs: int) -> Settings:
        """The settings of a launch of so many legs."""
        settings = dict(self._settings)
        settings["steps_per_leg"] = torch.full_like(settings["start"], self.steps)
        for name, table in self._tables.items():
            part = table[schedules, first : first + legs]
            part = pad(part, (0, legs - part.shape[1])).flatten()
            settings[f"table.{name}"] = torch.cat([part, part[:1].repeat(TABLE_SIZE - len(part))])
        return settings

    def states(self, x: Tensor, carried: Tensor, schedule_of: Tensor, paths: Paths) -> Tensor:
        """(paths, 1 + legs, d): `x`, and the state after each leg. NaN where the model raised."""
        states = x.new_full((len(x), 1 + self.legs, x.shape[1]), torch.nan)
        states[:, 0], theta = x, self.plan.problem.theta
        changes = carried.diff(dim=0).any(1).cpu() & (not self.carries)
        changes |= (schedule_of.diff() != 0) & (not self.mixed)
        ends = [*changes.nonzero().flatten().add(1).tolist(), len(x)]
        for first, end in zip([0, *ends], ends):
            if self.wrt.size and not self.carries:
                theta = self.wrt.put(theta, self.wrt.split(carried[first]))
            extra_state = {"theta": carried[first:end]} if self.carries else {}
            group = Paths(paths.key, paths.first + first, end - first)
            self._fill(states[first:end], theta, extra_state, schedule_of[first:end], group)
        return states

    def _fill(
        self, states: Tensor, theta: Theta, extra_state: State, schedule_of: Tensor, paths: Paths
    ) -> None:
        """Fill in `states` from their first row, for paths that can share their launches."""
        kernel, count = self.kernel, len(states)
        seconds = self.steps * (kernel.overhead + kernel.seconds * count)
        max_legs = max(1, min(TABLE_SIZE // len(self._tables["h"]), int(_LAUNCH_SECONDS / seconds)))
        legs = math.ceil(self.legs / math.ceil(self.legs / max_legs))
        state = self.program.start(states[:, 0].contiguous()) | extra_state
        if self.mixed:
            state["offset"] = (legs * schedule_of).to(states)
        if count == 1:  # Dr.Jit would take an array of one entry for a constant
            state = {name: torch.cat([entry, entry]) for name, entry in state.items()}
        schedule, paths = int(schedule_of[0]), paths._replace(size=len(state["x"]))
        schedules, done = slice(None) if self.mixed else slice(schedule, schedule + 1), 1
        try:
            for logged in self._launches(theta, state, schedules, paths, legs):
                logged = logged[:count, : states.shape[1] - done]
                states[:, done : (done := done + logged.shape[1])] = logged
                self.plan.meter.add(count * logged.shape[1] * self.steps)
        except torch.OutOfMemoryError:
            raise
        except USER_ERRORS as failure:  # the model's own error at such parameters
            states[:, -1], self.failure = torch.nan, failure

    def _launches(
        self, theta: Theta, state: State, schedules: slice, paths: Paths, legs: int
    ) -> Iterator[Tensor]:
        """Yield the states at the ends of the legs, (paths, legs, d), one launch at a time."""
        kernel, noise = self.kernel, self.kernel.noise(paths)
        for first in range(0, self.legs, legs):
            constants = kernel.bind(theta, self._launch_settings(schedules, first, legs))
            if kernel.joins_legs:
                launch = Launch(constants, state, noise, 0, self.steps, legs, numbers_continue=True)
                state, noise, logs = kernel.advance_legs(launch)
                yield logs["x"]
                continue
            for leg in range(min(legs, self.legs - first)):
                launch = Launch(constants, state, noise, leg * self.steps, self.steps)
                state, noise = kernel.advance(launch)
                yield state["x"][:, None]
