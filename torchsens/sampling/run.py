"""One call's sampling: in batches, over its processes, against its deadline, into its ledger."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.sampling.checkpoint import Checkpoint, Ledger
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import BATCH_UNIT, Sampler
from torchsens.sampling.simulation import Meter, OutOfTime
from torchsens.sampling.team import Team
from torchsens.sampling.walker import derive

Result = TypeVar("Result")
Watch = Callable[[Tally], None] | None  # is shown the tally after each batch


def round_up(paths: float, unit: int = BATCH_UNIT) -> int:
    return math.ceil(paths / unit) * unit


def share_of(team: Team, first: int, count: int, unit: int) -> tuple[int, int]:
    """This rank's (first, size) among `count` paths."""
    each = round_up(count / team.size, unit)
    start = min(count, team.rank * each)
    return first + start, min(each, count - start)


class Run:
    def __init__(
        self,
        team: Team,
        ledger: Ledger,
        checkpoint: Checkpoint | None = None,
        deadline: float | None = None,
        cutoff: float | None = None,
    ) -> None:
        """Sampling stops at the `deadline`. Pilots and first batches may go on to the `cutoff`."""
        self.cutoff, self.stage = cutoff, "the first batch"
        self.team, self.ledger, self.checkpoint, self.deadline = team, ledger, checkpoint, deadline
        self.meter = Meter()
        self.out_of_time = self.piloting = self.redoing = False
        self._round = 0.0, 0, 0.0  # when it began, the meter then, and its steps
        self._steps: dict[Key, int] = {}
        self._work: dict[Key, float] = {}
        self._lost = 0  # steps of rounds that blew up
        self._reached: dict[Key, int] = {}
        self._speeds: dict[Key, float] = {}

    @property
    def steps(self) -> int:
        """Path-steps behind the result so far, on all ranks and in all sittings."""
        return sum(self._steps.values()) + self._lost

    @property
    def work(self) -> float:
        """Roughly the seconds that one process would take for it all, from counts of operations."""
        return sum(self._work.values())

    def stream(self, name: Key) -> int:
        return derive(self.ledger.seed, name.stream)

    def seconds_per_path(self, name: Key) -> float:
        """The same on every rank, and 0 until a batch has been timed."""
        return self._speeds.get(name._replace(redone=self.redoing), 0.0)

    def plan(self, sampler: Sampler, paths: float) -> None:
        """Note that this rank is about to draw so many paths."""
        steps = paths * sampler.walks * sampler.simulation.steps * sampler.walker.program.path_steps
        self._round = time.monotonic(), self.meter.steps, steps

    def seconds_left(self) -> float:
        """Of the round that was planned last, once it has run long enough to tell, and else 0."""
        began, before, steps = self._round
        elapsed, done = time.monotonic() - began, self.meter.steps - before
        return elapsed * (steps / done - 1) if done and elapsed > limits.PILOT_SECONDS else 0.0

    def lead(self, name: str, pilot: Callable[[], Result]) -> Result:
        """What a pilot gives on the leading rank. If time runs out there, it does on all."""

        def bounded() -> list[Result]:
            self.meter.deadline = self.cutoff
            try:
                return [pilot()]
            except OutOfTime:
                return []
            finally:
                self.meter.deadline = None

        self.stage, self.piloting = f"the pilot for the {name}", True
        for result in self.team.from_leader(bounded):
            self.stage, self.piloting = "the first batch", False
            return result
        self.out_of_time = True
        raise OutOfTime

    def has_decided(self, name: Key) -> bool:
        return name._replace(redone=self.redoing) in self.ledger.decisions

    def decide(self, name: Key, pilot: Callable[[int], Any]) -> Any:
        """Plain data from a pilot, which is given a key, and runs once, on the leading rank."""

        def counted() -> dict[str, Any]:
            before = self.meter.steps
            return {"result": pilot(self.stream(name)), "steps": self.meter.steps - before}

        name = name._replace(redone=self.redoing)
        if name not in self.ledger.decisions:
            self.ledger.decisions[name] = self.lead(name.kind, counted)
        self._steps[name] = self.ledger.decisions[name]["steps"]
        return self.ledger.decisions[name]["result"]

    def extend(self, name: Key, sampler: Sampler, target: int, watch: Watch = None) -> Tally:
        """The tally of at least `target` paths, unless time runs out; never an empty one."""
        name = name._replace(redone=self.redoing)
        target = round_up(max(target, self._reached.get(name, 0)), sampler.group)
        rounds = self.ledger.rounds.setdefault(name, [])
        tally = next((own for own in rounds if own.paths >= target), None)
        if tally is None:
            tally = self.ledger.partial.get(name) or (rounds[-1] if rounds else Tally())
            before = self.meter.steps
            try:
                tally = self._sample(name, sampler, tally, target, watch)
            except DivergenceError:
                self._lost += self.team.gather(self.meter.steps - before)[0] * self.team.size
                raise
            if tally.paths >= target:
                rounds.append(tally)
                self.ledger.partial.pop(name, None)
        self._steps[name], self._reached[name] = tally.steps, tally.paths
        self._work[name] = tally.steps * sampler.cost()
        return sampler.fit(tally)

    def _sample(
        self, name: Key, sampler: Sampler, tally: Tally, target: int, watch: Watch
    ) -> Tally:
        batches, backends = zip(*self.team.share(lambda: (sampler.batch(), sampler.backend)))
        if len(set(backends)) > 1:  # their noise differs, so a seed would not fix the result
            raise RuntimeError('only some processes could fuse this model; use backend="torch"')
        batch = min(batches)
        self.plan(sampler, (target - tally.paths) / self.team.size)
        while tally.paths < target and not (self.out_of_time and tally.paths >= 2 * sampler.group):
            count = min(target - tally.paths, batch * self.team.size)
            if self.deadline is not None:  # start small, so that there is soon a result
                count = min(count, round_up(max(BATCH_UNIT, 3 * tally.paths), sampler.group))
            unit = max(sampler.group, min(batch, BATCH_UNIT))
            first, size = share_of(self.team, tally.paths, count, unit)
            paths = Paths(self.stream(name), first, size)
            may_stop = tally.paths >= 2 * sampler.group
            parts = self.team.share(lambda: self._draw(sampler, paths, may_stop))  # noqa: B023
            self.out_of_time = any(late for _, _, late in parts)
            if all(part is not None for part, _, _ in parts):
                tally = sum((part for part, _, _ in parts if part), tally)
                speed = max(seconds for _, seconds, _ in parts) / count
                self._speeds[name] = min(speed, self._speeds.get(name, math.inf))
                self.ledger.partial[name], self._steps[name] = tally, tally.steps
                if self.checkpoint:
                    self.checkpoint.save_if_due(self.ledger)
                if watch and tally.paths >= 2 * sampler.group:
                    watch(sampler.fit(tally))
            elif not may_stop:
                raise OutOfTime
        return tally

    def _draw(
        self, sampler: Sampler, paths: Paths, may_stop: bool
    ) -> tuple[Tally | None, float, bool]:
        began = time.monotonic()
        self.meter.deadline = self.deadline if may_stop else self.cutoff
        try:
            tally = sampler.draw(paths) if paths.size else Tally()
        except OutOfTime:
            tally = None
        finally:
            self.meter.deadline = None
        now = time.monotonic()
        return tally, now - began, self.deadline is not None and now > self.deadline
