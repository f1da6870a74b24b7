"""One call's sampling: batches shared among processes, a deadline, and a ledger of results."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.checkpoints.ledger import Checkpoint, Ledger
from torchsens.sampling.paths.sampler import BATCH_UNIT, Sampler
from torchsens.sampling.paths.shared_batch import BatchShare, SharedBatch, SharedOutcome
from torchsens.sampling.paths.walker import derive_key
from torchsens.sampling.process_group import Team
from torchsens.sampling.simulation import Meter, OutOfTime
from torchsens.sampling.tallies.moments import Tally

Result = TypeVar("Result")
Watch = Callable[[Tally], None] | None  # is shown the tally after each batch
Order = tuple[Key, Sampler, int]  # the arguments of `extend`: the int is the target

MOST_GROWTH = 8.0  # of the paths, in one round
_SECONDS_PER_PATH = 1e-7  # to start a path, read it and add it to a tally


def round_up(paths: float, unit: int = BATCH_UNIT) -> int:
    return math.ceil(paths / unit) * unit


def next_round(paths: int, factor: float, unit: int = BATCH_UNIT) -> int:
    """Grow by about `factor`, but gradually: the variance is measured again each round."""
    return round_up(paths * min(MOST_GROWTH, max(1.03, 1.01 * factor)), unit)


def share_of(team: Team, first: int, count: int, unit: int) -> tuple[int, int]:
    """This rank's (first, size) among `count` paths."""
    each = round_up(count / team.size, unit)
    start = min(count, team.rank * each)
    return first + start, min(each, count - start)


class Run:
    """Runs pilots and draws samples, each under a `Key`, unless the ledger already has them."""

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
        self.value: float | None = None  # of the parameter, if this is a point of a response curve
        self.out_of_time = self.piloting = self.redoing = False
        self._round = 0.0, 0, 0.0  # its start time, the meter's steps then, and its own steps
        self._steps: dict[Key, int] = {}
        self._work: dict[Key, float] = {}
        self._lost_steps = 0  # steps of rounds that blew up
        self._reached: dict[Key, int] = {}
        self._path_seconds: dict[Key, float] = {}

    @property
    def steps(self) -> int:
        """The path-steps behind the result so far, on all ranks, and before any resumption too."""
        return sum(self._steps.values()) + self._lost_steps

    @property
    def work(self) -> float:
        """Roughly the seconds that one process would take for it all, from counts of operations."""
        return sum(self._work.values())

    def _in_ledger(self, name: Key) -> Key:
        return name._replace(redone=self.redoing, value=self.value)

    def stream(self, name: Key) -> int:
        """The key of the random numbers for `name`."""
        return derive_key(self.ledger.seed, name.stream)

    def seconds_per_path(self, name: Key) -> float:
        """The same on every rank, and 0 until a batch has been timed."""
        return self._path_seconds.get(self._in_ledger(name), 0.0)

    def plan(self, sampler: Sampler, paths: float) -> None:
        """Note that this rank is about to draw `paths` paths, for the forecast of the time left."""
        steps = paths * sampler.walks * sampler.simulation.steps * sampler.walker.program.path_steps
        self._round = time.monotonic(), self.meter.steps, steps
        self.meter.expect(steps)

    def seconds_left(self) -> float:
        """The time left in the round planned last, or 0 until it has run long enough to tell."""
        began, before, steps = self._round
        elapsed, done = time.monotonic() - began, self.meter.steps - before
        return elapsed * (steps / done - 1) if done and elapsed > limits.PILOT_SECONDS else 0.0

    def lead(self, name: str, pilot: Callable[[], Result]) -> Result:
        """Run a pilot on rank 0, and return its result on all. Raises `OutOfTime` on all too."""

        def bounded() -> list[Result]:
            with suppress(OutOfTime), self.meter.until(self.cutoff):
                return [pilot()]
            return []

        self.stage, self.piloting = f"the pilot for the {name}", True
        for result in self.team.from_leader(bounded):
            self.stage, self.piloting = "the first batch", False
            return result
        self.out_of_time = True
        raise OutOfTime

    def has_paths(self, name: Key, paths: int) -> bool:
        rounds = self.ledger.rounds.get(self._in_ledger(name), [])
        return any(tally.paths >= paths for tally in rounds)

    def has_decided(self, name: Key) -> bool:
        return self._in_ledger(name) in self.ledger.decisions

    def decide(self, name: Key, pilot: Callable[[int], Any]) -> Any:
        """The result of a pilot, which runs on rank 0 unless the ledger has it already.

        The pilot is given a key for its random numbers, and returns plain data.
        """

        def counted() -> dict[str, Any]:
            before = self.meter.steps
            return {"result": pilot(self.stream(name)), "steps": self.meter.steps - before}

        name = self._in_ledger(name)
        if name not in self.ledger.decisions:
            self.ledger.decisions[name] = self.lead(name.kind, counted)
        self._steps[name] = self.ledger.decisions[name]["steps"]
        return self.ledger.decisions[name]["result"]

    def keep(self, name: Key, choose: Callable[[], Any]) -> Any:
        """The plain data of a plan, which all ranks `choose` together unless the ledger has it."""
        name = self._in_ledger(name)
        if name not in self.ledger.plans:
            plan = choose()
            if self.out_of_time:  # its pilots may have been cut short
                return plan
            spent = [
                [k.to_dict(), steps, self._work.get(k, 0.0)] for k, steps in self._steps.items()
            ]
            self.ledger.plans[name] = {"plan": plan, "spent": spent}
        for key, steps, work in self.ledger.plans[name]["spent"]:  # later choices weigh the cost
            self._steps[Key(**key)], self._work[Key(**key)] = steps, work
        return self.ledger.plans[name]["plan"]

    def share(
        self, name: Key, work: Callable[[], Result], join: Callable[[list[Result]], Any]
    ) -> Any:
        """As `decide`, but each rank does a part of the `work`, and `join` makes the plain data."""

        def counted() -> list[tuple[Result, int]]:
            before = self.meter.steps
            with suppress(OutOfTime), self.meter.until(self.cutoff):
                return [(work(), self.meter.steps - before)]
            return []

        if name not in self.ledger.decisions:
            if not all(parts := self.team.share(counted)):
                self.out_of_time = True
                raise OutOfTime
            results, steps = zip(*(part[0] for part in parts))
            self.ledger.decisions[name] = {"result": join(list(results)), "steps": sum(steps)}
            if self.checkpoint:
                self.checkpoint.save_if_due(self.ledger)
        self._steps[name] = self.ledger.decisions[name]["steps"]
        return self.ledger.decisions[name]["result"]

    def _stored_tally(self, name: Key, sampler: Sampler, target: int) -> tuple[Tally, int]:
        """The first round that meets the target, or else the latest tally; and the full target."""
        target = round_up(max(target, self._reached.get(name, 0)), sampler.group)
        rounds = self.ledger.rounds.setdefault(name, [])
        latest = self.ledger.partial.get(name) or (rounds[-1] if rounds else Tally())
        return next((tally for tally in rounds if tally.paths >= target), latest), target

    def extend_together(self, orders: list[Order]) -> SharedOutcome:
        """Draw in one batch, if it fits in one, what `extend` is about to be asked for.

        The first order is of the largest bump. Paths that were cut short are not kept.
        """
        names = [self._in_ledger(name) for name, _, _ in orders]
        known = [self._stored_tally(name, *order[1:]) for name, order in zip(names, orders)]
        counts = [max(0, target - tally.paths) for tally, target in known]
        parts = []
        for (name, sampler, _), (tally, _), count in zip(orders, known, counts):
            share = share_of(self.team, tally.paths, count, sampler.group)
            parts.append(BatchShare(sampler, Paths(self.stream(name), *share)))
        batch, began = SharedBatch(parts), time.monotonic()
        if self.out_of_time or not any(counts) or not all(self.team.share(batch.fits)):
            return SharedOutcome()
        self.plan(parts[0].sampler, batch.rows / parts[0].sampler.walks)
        may_stop = all(tally.paths for tally, _ in known)
        with self.meter.until(self.deadline if may_stop else self.cutoff):
            ranks = self.team.share(lambda: (batch.draw(), time.monotonic() - began))
        drawn = SharedOutcome.among([outcome for outcome, _ in ranks])
        seconds = max(elapsed for _, elapsed in ranks)
        self.out_of_time, self._lost_steps = drawn.late, self._lost_steps + drawn.lost
        for name, (tally, _), count, more in zip(names, known, counts, drawn.tallies):
            if count and not drawn.late:
                self.ledger.partial[name], self._path_seconds[name] = tally + more, seconds / count
        if self.checkpoint:
            self.checkpoint.save_if_due(self.ledger)
        return drawn

    def extend(self, name: Key, sampler: Sampler, target: int, watch: Watch = None) -> Tally:
        """The tally of at least `target` paths, unless time runs out; never an empty one."""
        name = self._in_ledger(name)
        tally, target = self._stored_tally(name, sampler, target)
        rounds = self.ledger.rounds[name]
        if tally.paths < target or tally is self.ledger.partial.get(name):
            before = self.meter.steps
            try:
                tally = self._sample(name, sampler, tally, target, watch)
            except DivergenceError:
                self._lost_steps += self.team.gather(self.meter.steps - before)[0] * self.team.size
                raise
            if tally.paths >= target:
                rounds.append(tally)
                self.ledger.partial.pop(name, None)
        self._steps[name], self._reached[name] = tally.steps, tally.paths
        self._work[name] = (
            tally.steps * sampler.cost() + tally.paths * sampler.walks * _SECONDS_PER_PATH
        )
        return sampler.fit(tally)

    def _sample(
        self, name: Key, sampler: Sampler, tally: Tally, target: int, watch: Watch
    ) -> Tally:
        """Add batches to `tally` until it reaches `target` or time runs out."""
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
                self._path_seconds[name] = min(speed, self._path_seconds.get(name, math.inf))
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
        """This rank's tally, or None if cut short; its seconds; and whether the deadline passed."""
        began, tally = time.monotonic(), None
        with suppress(OutOfTime), self.meter.until(self.deadline if may_stop else self.cutoff):
            tally = sampler.draw(paths) if paths.size else Tally()
        now = time.monotonic()
        return tally, now - began, self.deadline is not None and now > self.deadline
