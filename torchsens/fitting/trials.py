"""Run the model at many values of its parameters, with one kernel."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.driving.call import Call
from torchsens.fitting.data import Data
from torchsens.fitting.gaps import GappedAverage
from torchsens.problem import FAILURES, NOTHING
from torchsens.problem.term import influence
from torchsens.programs.lagged import LaggedAverage
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.differences import BySigns, is_steered
from torchsens.sampling.keys import Key
from torchsens.sampling.lots import packed, unpacked
from torchsens.sampling.run import share_of
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.starts import Starts

LEAD, _BLOCKS = 3, 32  # memories in which paths settle to new values; the most blocks after that
SHORTEST, _LONGEST = 6, 96  # memories that a path averages, unless it stands for a record
_RECORD, _DENSE = 384, 128  # the most memories in a cheap record, and its usual most rows in one
_DENSEST = 8192  # rows in a memory, where a record's errors need them: the limit of a path's log
_BRIEFEST = 32  # memories, in a record that has been shortened to pay for such rows
_CLOSER = 1.5  # times: less is only rounding
# A path that is given gaps: the most rows in a memory, and the memories or rows that are enough.
# Each join between two stretches of the record may add one memory's worth of variance.
_GAP_DENSEST, _GAP_MEMORIES, _GAP_ROWS = 2048, 32, 8192
_APART = 8  # memories, past which rows are independent
_ALIASING = 4  # steps. Closer rows follow any oscillation that the step follows.
# Of a length. No period fits them all, and with eight it is rare that it nearly fits most.
_UNEVEN = (1.0, 0.983, 0.946, 0.917, 0.872, 0.851, 0.798, 0.757)
_POOL = 1024
_HUGE = 1e60  # of a statistic. A fit takes fourth powers, which must not overflow.


class Runs(NamedTuple):
    """In float64 on the host. A row whose paths failed is NaN."""

    raw: Tensor  # (sides, rows, raw): each row's mean, before `then`
    ends: Tensor | None  # states of the first side, from which later paths may start
    length: float  # of the record that a row stands for
    effort: float


def is_sound(statistics: Tensor) -> bool:
    """Paths may blow up and still end finite."""
    return bool((statistics.abs() < _HUGE).all())


def _independent(simulation: Simulation) -> float:
    """The time between rows, past which it makes no difference."""
    found = simulation.problem.found
    memory = max(simulation.memory, found.equilibrium.ringing)
    return max(_APART * memory, found.reduction.span if found.reduction else 0.0)


def on_rows(simulation: Simulation, data: Data, *, free: bool) -> Simulation:
    """With steps that land on the record's rows, which may be in step with an oscillation.

    If the step is `free`, twice that step lands on them too.
    """
    step, row = simulation.stepper.step, data.record.dt if data.record and data.duration else 0.0
    if simulation.problem.dt or not _ALIASING * step <= row <= _independent(simulation):
        return simulation
    return replace(simulation, row=row, coarsest=2 * step * free)


class Trials:
    """`effort` is in memories of averaging, or at a finite T in paths."""

    def __init__(
        self,
        call: Call,
        simulation: Simulation,
        data: Data,
        count: Counter[str],
        dense: float = _DENSE,
    ) -> None:
        """`count` holds the runs of each kind so far, which the plans of one fit share. A record
        is thinned to so many rows in a memory as `dense` says."""
        self.call, self.simulation, self.data, self.count = call, simulation, data, count
        self._dense = dense
        self.problem, self.wrt = simulation.problem, call.wrt
        self.usual = torch.cat([own.flatten() for own in call.wrt.pick(self.problem.theta)])
        reduction = self.problem.found.reduction
        self.then: Callable[[Tensor], Tensor] = reduction.then if reduction else torch.clone
        self.span = reduction.span if reduction else 0.0
        self._spacing, self.duration = -1.0, data.duration  # as dense as may be
        if data.record and data.duration:  # rows that are independent may as well be closer
            self._spacing = min(data.record.dt, _independent(simulation))
            self.duration *= self._spacing / data.record.dt
        self.backend, self.steered = "none", is_steered(self.problem, self.wrt)

    def at_step(self, factor: float) -> "Trials":
        stepper = self.simulation.stepper.with_step(self.simulation.stepper.step * factor)
        simulation = replace(self.simulation, stepper=stepper)
        return Trials(self.call, simulation, self.data, self.count, self._dense)

    @cached_property
    def apart(self) -> float:
        """The time between the rows of the model's records."""
        own = self._averaging(None, SHORTEST * self.simulation.memory, self._spacing)[0]
        if isinstance(readout := own.stating().readout, LaggedAverage):
            return max(own.spacing, readout.cycle.length)
        return own.stepper.step

    def with_rows(self, apart: float, *, free: bool) -> "Trials":
        """Whose rows are about so far apart, if the data's and a step that is not `free` allow."""
        memory = self.simulation.memory
        apart = max(apart, self._spacing, memory / _DENSEST)
        own = Trials(self.call, self.simulation, self.data, self.count, max(_DENSE, memory / apart))
        if free and own.apart > _CLOSER * apart:
            own = own.at_step(1 / _power_of_two(own.simulation.stepper.step / apart))
        return own if _CLOSER * own.apart < self.apart else self

    def steps(self, effort: float) -> float:
        own = self.simulation
        return effort * (own.memory or self.problem.model.T) / own.stepper.step

    def paths_for(self, effort: float) -> int:
        return _power_of_two(effort / (_LONGEST if self.simulation.memory else 1))

    def run(self, values: Tensor, pool: Tensor | None, effort: float, **options: Any) -> Runs:
        """`values` is (sides, rows, entries). The sides of a row share their starts and noise."""
        rows, memory = values.shape[1], self.simulation.memory
        each = self.paths_for(effort / rows)
        if not memory:
            return self._shared(self.simulation, 0.0, values, each, **options)
        length = memory * max(SHORTEST, effort / rows / each)
        # Identities make some mixtures of statistics nearly exact, but only over all windows.
        spacing = self._spacing if self.data.duration else 0.0
        return self._shared(*self._averaging(pool, length, spacing), values, each, **options)

    def records(self, values: Tensor, pool: Tensor | None, rows: int, effort: float) -> Runs:
        """Each row is one path, made as the data's record was, if a shorter one."""
        memory = self.simulation.memory
        length = self._record(rows, effort)
        rows = max(rows, _power_of_two(effort * memory / length))
        own = self._averaging(pool, max(length - self.span, length / 8), self._spacing)
        return self._shared(*own, values.expand(1, rows, -1), 1)

    def brief(self, values: Tensor, pool: Tensor | None, rows: int, length: float) -> Tensor:
        """A root of the data's covariance, as records of at most that length would have it.

        These runs have their own random numbers, so a look that finds nothing changes nothing.
        """
        longest, roots = min(length, self._record(rows, 0)), []
        shares = _UNEVEN if self.rings else (1.0,)
        values = values.expand(1, max(2, rows // len(shares)), -1)
        for share in shares:
            own, length = self._averaging(pool, share * longest, self._spacing)
            raw = self._shared(own, length, values, 1, ends=False, kind="brief").raw[0]
            scales = (length - self.span) / self.durations / (len(raw) - 1) / len(shares)
            roots.append(influence(self.then, raw)[1] * scales.sqrt())
        return torch.cat(roots)

    @property
    def rings(self) -> bool:
        """Whether the model oscillates, so that a record's error may hang on its exact length."""
        return self.problem.found.equilibrium.ringing > 0

    def with_gaps(self, values: Tensor, records: Runs, rows: int) -> Tensor:
        """The covariance of the data's record, at the values that those `records` had."""
        record, memory = self.data.record, self.simulation.memory
        assert record
        # A gap's cost depends on the fastest oscillation, which only the step is known to follow.
        finest = min(memory / self._dense, max(memory / _GAP_DENSEST, self.simulation.stepper.step))
        spacing = self._thinned(self._spacing, finest)
        length = max(_GAP_MEMORIES * memory + 8 * self.span, _GAP_ROWS * spacing)
        own, length = self._averaging(records.ends, min(length, self._record(rows, 0)), spacing)
        whole = replace(own, spacing=spacing).stating().readout
        assert isinstance(whole, LaggedAverage)
        record = record._replace(dt=self._spacing, duration=self.duration)
        gapped = GappedAverage(whole, record, records.raw[0].mean(0))
        own, values = replace(own, readout=gapped), values.expand(1, rows, -1)
        return self._shared(own, length, values, 1, ends=False).raw

    @cached_property
    def durations(self) -> Tensor:
        """(k,): how long the record is to each entry, once its gaps are taken out."""
        record = self.data.record
        if not (record and record.has_gaps):
            return torch.full_like(self.data.value, self.duration)
        rows = math.ceil(self.simulation.memory / self._spacing)
        shares = {own: own.share(rows) for own in set(record.windows)}
        return self.duration * self.data.value.new_tensor([*map(shares.get, record.windows)])

    def _record(self, rows: int, effort: float) -> float:
        """The length of the paths that stand for one."""
        memory = self.simulation.memory
        usual = _RECORD if rows >= 128 and not self.problem.found.equilibrium.dear else _LONGEST
        least = max(_BRIEFEST, usual * _DENSE / self._dense)
        longest = min(effort / rows, _RECORD * _DENSEST / self._dense)
        return min(self.duration, max(least * memory + 8 * self.span, longest * memory))

    def _averaging(
        self, pool: Tensor | None, length: float, spacing: float
    ) -> tuple[Simulation, float]:
        """Of about that length; and the length of the record that it stands for."""
        simulation, timeline = self.simulation, self.problem.timeline
        unit = timeline.period or max(simulation.coarsest, simulation.stepper.step)
        blocks = 2 * max(1, min(_BLOCKS // 2, round(length / 2 / max(unit, simulation.memory / 2))))
        block = unit * max(1, round(length / blocks / unit))
        lead = math.ceil(LEAD * simulation.memory / block)
        own = replace(simulation, readout=WindowedAverage(block, lead, blocks, [0]))
        own = replace(own, pool=None if pool is None else pool.to(self.problem.zero))
        if spacing:
            own = replace(own, spacing=self._thinned(spacing, simulation.memory / self._dense))
        return own, block * blocks + self.span * bool(spacing)

    @staticmethod
    def _thinned(spacing: float, least: float) -> float:
        """Every so many rows, which alias all that the rows themselves do."""
        return spacing * max(1, round(least / spacing)) if spacing > 0 else least

    def _shared(
        self,
        simulation: Simulation,
        length: float,
        values: Tensor,
        each: int,
        *,
        ends: bool = True,
        kind: str = "trial",
    ) -> Runs:
        """Over the ranks, and into the ledger."""
        run, team = self.call.run, self.call.team
        self.count[kind] += 1
        name = Key(kind, depth=self.count[kind])
        sampler = self._sampler(simulation)
        self.backend, keeps = sampler.backend, ends and bool(simulation.memory)

        def work() -> tuple[Tensor, Tensor]:
            first, size = share_of(team, 0, values.shape[1] * each, max(16, each))
            return self._sums(sampler, values, each, Paths(run.stream(name), first, size))

        def joined(parts: list[tuple[Tensor, Tensor]]) -> dict[str, Any]:
            raw = torch.stack([own for own, _ in parts]).sum(0)
            states = torch.cat([own for _, own in parts])
            if isinstance(simulation.readout, GappedAverage):  # which is far smaller to store
                raw = simulation.readout.covariance(raw[0])
            return {"raw": packed(raw / each), "ends": packed(states[: _POOL * keeps])}

        # If rounding has led a resumed fit elsewhere, the stored runs are of no use to it.
        mark = float(f"{values.abs().mean():.6g}")
        found = run.share(name._replace(step=mark, block=length), work, joined)
        effort = values.shape[1] * each * (length / simulation.memory if length else 1)
        return Runs(
            unpacked(*found["raw"]), unpacked(*found["ends"]) if keeps else None, length, effort
        )

    def _sampler(self, simulation: Simulation) -> Sampler:
        if self.steered:
            return Sampler(simulation, NOTHING)
        return BySigns(simulation, self.wrt, torch.ones_like(self.usual))

    def _sums(
        self, sampler: Sampler, values: Tensor, each: int, paths: Paths
    ) -> tuple[Tensor, Tensor]:
        problem, wrt = self.problem, self.wrt
        sums = values.new_zeros(*values.shape[:2], _width(sampler))
        ends, shifts = [values.new_zeros(0, problem.size)], values.to(self.usual) - self.usual
        centre = wrt.shifted(problem.theta, shifts.mean((0, 1)))
        # If Python reads the parameters, one launch has one value of them.
        together = isinstance(sampler, BySigns) or bool((shifts == shifts[:, :1]).all())
        size, last = (
            sampler.batch() if together else min(each, sampler.batch()),
            paths.first + paths.size,
        )
        for first in range(paths.first, last, size):
            count = min(size, last - first)
            batch = Paths(paths.key, first, max(2, count))  # to Dr.Jit, one entry is a constant
            rows = (first + torch.arange(batch.size, device="cpu").clamp(max=count - 1)) // each
            x = _started(sampler.starts, centre, batch)
            for side, own in enumerate(shifts[:, rows.to(shifts.device)]):
                raw, end = _followed(sampler, wrt, x, own, batch)
                sums[side].index_add_(0, rows[:count], raw[:count].double().cpu())
                ends += [end[:count].double().cpu()] * (side == 0)
        return sums, torch.cat(ends)[:_POOL]


def _width(sampler: Sampler) -> int:
    """The numbers in one path's sample."""
    own = sampler.readout
    return own.width if isinstance(own, GappedAverage) else sampler.problem.found.averaged


def _started(starts: Starts, theta: Any, paths: Paths) -> Tensor:
    try:
        return starts(theta, paths)
    except FAILURES:  # in the wait that spreads an ODE's phases
        return starts.points.new_full((paths.size, starts.points.shape[1]), torch.nan)


def _followed(
    sampler: Sampler, wrt: Any, x: Tensor, shifts: Tensor, paths: Paths
) -> tuple[Tensor, Tensor]:
    """Each path's raw numbers, which are NaN if it has failed, and its last state."""
    ends: list[Tensor] = []
    try:
        if isinstance(sampler, BySigns):
            found = sampler.shifted(x, shifts, paths, strict=False, ends=ends)
        else:
            theta = wrt.shifted(sampler.problem.theta, shifts[0])
            readings = sampler.walker.walk(theta, x, paths, strict=False, ends=ends)
            found = sampler.readout(theta, readings, sampler.centre)
    except FAILURES:  # the model's own complaint at such parameters
        return x.new_full((len(x), _width(sampler)), torch.nan), x
    return torch.where(ends[0].isfinite().all(1, True), found["value"][:, -1], torch.nan), ends[0]


def _power_of_two(number: float) -> int:
    """So that few sizes of batch are ever traced."""
    return 2 ** max(0, math.ceil(math.log2(number) - 0.2))
