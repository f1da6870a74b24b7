"""Make data sets like the user's: the same times, starts, conditions and instrument."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsens.backends.base import Paths
from torchsens.inference.parameters.unknowns import Placement
from torchsens.inference.simulation.instrument import Instrument
from torchsens.inference.simulation.origins import Origin
from torchsens.inference.simulation.paths import Runner, can_carry
from torchsens.inference.simulation.schedules import edges_of, schedules_of
from torchsens.model.fingerprint import digest
from torchsens.sampling.paths.starts import Starts, with_draws
from torchsens.sampling.paths.walker import derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.utils.golden_ratio import GOLDEN

_MAX_SCHEDULES = 128  # in one launch
_PHASES = 32  # at which a record may have begun, if that is not known

_POOL_SIZE = 1024  # stationary states, from which the paths of a long run start
_BATCH_NUMBERS = 2**24  # in the states that a batch keeps
_SECONDS_PER_VALUE = 8e-8  # to read it and to summarise it


class Trial(NamedTuple):
    """How one record came about."""

    times: Tensor
    x0: Any = None  # with none, the system had long been running
    given: dict[str, Any] | None = None
    has_phase: bool = True  # whether its times say where in a period it began
    start_is_fitted: bool = False


class _Bundle(NamedTuple):
    """Trials that share their launches."""

    trials: list[int]  # their indices
    runner: Runner
    schedules: Tensor  # (trials, variants): the indices of the schedules that each may follow
    rows: Tensor  # (schedules, rows): the legs before each row, padded with the last
    times: Tensor  # (schedules, rows), as the model sees them
    kept: Tensor  # the indices, in trials × rows, of those that are not padding


class Simulator:
    """A data set is one path for each of the `trials`, with all their rows laid end to end."""

    def __init__(
        self,
        plan: Simulation,
        placement: Placement,
        trials: list[Trial],
        finer: int,
        patience: int,
        key: int,
    ) -> None:
        """Each of the plan's steps is cut into `finer`; its burn-in is `patience` times as long."""
        self.plan, self.placement, self.trials, problem = plan, placement, trials, plan.problem
        self.instrument = Instrument(problem, placement.wrt)
        self._held = torch.stack([placement.held(trial.given or {}) for trial in trials])
        starts = {id(trial.x0): trial.x0 for trial in trials if trial.x0 is not None}
        self._origins = {n: Origin(x0, problem, placement.wrt) for n, x0 in starts.items()}
        if any(trial.x0 is None for trial in trials):
            self._pool = Starts(plan)(problem.theta, Paths(key, 0, problem.pilot_paths(_POOL_SIZE)))
        self._finer, self._patience = finer, patience
        self._bundles = list(map(self._bundled, self._grouped()))
        order = [n for bundle in self._bundles for n in bundle.trials]
        sizes = [len(trial.times) for trial in trials]
        places = torch.arange(sum(sizes)).split(sizes)
        self._order = torch.cat([places[n] for n in order]).argsort() if self._bundles[1:] else None

    def _variants(self, trial: Trial) -> list[Tensor]:
        """The trial's times; if its phase in the period is unknown, a copy for each of several."""
        timeline = self.plan.problem.timeline
        if trial.has_phase or not timeline.period:
            return [trial.times]
        count = (
            min(_MAX_SCHEDULES, round(timeline.period / timeline.dt)) if timeline.dt else _PHASES
        )
        # Stratified: each phase is in its own part of the period, at a different place within it.
        shares = [(n + (n * GOLDEN + 0.5) % 1) / count for n in range(count)]
        phases = [share * timeline.period for share in shares]
        if timeline.dt:
            phases = [timeline.dt * math.floor(phase / timeline.dt) for phase in phases]
        return [trial.times + phase for phase in phases]

    @property
    def _can_mix(self) -> bool:
        """Whether the paths of one launch may differ in their times."""
        reads_time = "t" in self.plan.problem.found.python_sources
        return can_carry(self.plan, self.placement.wrt) and not reads_time

    def _grouped(self) -> list[list[int]]:
        """The indices of each bundle's trials. Similar lengths go together, to waste few steps."""
        groups: dict[Any, dict[Any, list[int]]] = {}
        for number, trial in enumerate(self.trials):
            kind, span = (digest(trial.times), trial.x0 is None), trial.times[-1] - trial.times[0]
            size = len(trial.times).bit_length() // 2, math.frexp(span)[1] // 2, trial.x0 is None
            groups.setdefault(size if self._can_mix else kind, {}).setdefault(kind, []).append(
                number
            )
        kinds_by_group = [list(group.values()) for group in groups.values()]
        return [
            list(itertools.chain(*kinds[first : first + _MAX_SCHEDULES]))
            for kinds in kinds_by_group
            for first in range(0, len(kinds), _MAX_SCHEDULES)
        ]

    def _bundled(self, numbers: list[int]) -> _Bundle:
        plan, trials, patience = self.plan, [self.trials[n] for n in numbers], self._patience
        variants = [self._variants(trial) for trial in trials]
        distinct = {digest(times): times for times in itertools.chain(*variants)}
        index_of = {name: number for number, name in enumerate(distinct)}
        settled, longest = trials[0].x0 is None, max(map(len, distinct.values()))
        edges = [edges_of(plan, t, settled=settled, patience=patience) for t in distinct.values()]
        schedules, steps = schedules_of(plan, edges)
        period = plan.problem.timeline.period

        def padded(rows: list[Tensor]) -> Tensor:
            return torch.stack([torch.cat([t, t[-1:].repeat(longest - len(t))]) for t in rows])

        times = padded(list(distinct.values()))
        times = times - period * (times / period + 1e-9).floor() if period else times
        return _Bundle(
            numbers,
            Runner(plan, self.placement.wrt, schedules, steps * self._finer, mixed=self._can_mix),
            torch.tensor(
                [[index_of[digest(times)] for times in of_trial] for of_trial in variants]
            ),
            padded([schedule.rows for schedule in schedules]),
            times.to(plan.problem.zero),
            torch.cat([n * longest + torch.arange(len(t.times)) for n, t in enumerate(trials)]),
        )

    @property
    def backend(self) -> str:
        return self._bundles[0].runner.kernel.backend

    @property
    def is_random(self) -> bool:
        return self.instrument.is_random or not self.plan.problem.found.noiseless

    @property
    def failure(self) -> Exception | None:
        return next(filter(None, (bundle.runner.failure for bundle in self._bundles)), None)

    @property
    def step(self) -> float:
        return max(bundle.runner.step for bundle in self._bundles)

    @property
    def seconds(self) -> float:
        """The time for one data set in a batch of a hundred, from counts of operations."""
        total = (
            _SECONDS_PER_VALUE * self.instrument.columns * sum(len(t.times) for t in self.trials)
        )
        for trials, runner, *_ in self._bundles:
            step = len(trials) * runner.kernel.seconds + runner.kernel.overhead / 100
            total += runner.legs * runner.steps * step
        return total

    @property
    def batch(self) -> int:
        """The most data sets that should be made at once."""
        width = self.plan.problem.size + 2 * self.instrument.columns
        legs = sum(len(bundle.trials) * bundle.runner.legs for bundle in self._bundles)
        return max(8, 2 ** int(math.log2(max(1, _BATCH_NUMBERS // (legs * width)))))

    def __call__(self, values: Tensor, key: int, first: int) -> Tensor:
        """(sets, rows, columns), from (sets, entries). A set's index and `key` fix its noise."""
        carried, fitted_start = self.placement.placed(values)
        parts = [
            self._run(bundle, carried, fitted_start, derive_key(key, number), first)
            for number, bundle in enumerate(self._bundles)
        ]
        return parts[0] if self._order is None else torch.cat(parts, 1)[:, self._order]

    def _run(
        self, bundle: _Bundle, fitted: Tensor, fitted_start: Tensor, key: int, first: int
    ) -> Tensor:
        """(sets, rows, columns): the readings of one bundle's trials. NaN where a path failed."""
        sets, held = len(fitted), self._held[bundle.trials]
        carried = torch.where(held.isnan(), fitted[:, None], held)  # (sets, trials, entries)
        starts = [
            self._start(
                self.trials[n], entries, fitted_start, Paths(derive_key(key, n), first, sets)
            )
            for n, entries in zip(bundle.trials, carried.unbind(1))
        ]
        paths, carried = Paths(key, first * len(held), sets * len(held)), carried.flatten(0, 1)
        x = with_draws(self.plan.problem, torch.stack(starts, 1).flatten(0, 1), paths)
        shares = (first + torch.arange(sets).double()) * GOLDEN % 1
        schedule_of = bundle.schedules[:, (shares * bundle.schedules.shape[1]).long()].T.flatten()
        states = bundle.runner.states(x, carried, schedule_of, paths)
        failed = ~states[:, -1].isfinite().all(1)
        if len(bundle.rows) == 1:
            states, times = _at_rows(states, bundle.rows[0]), bundle.times.expand(len(x), -1)
        else:
            times = bundle.times[schedule_of]
            states = states[torch.arange(len(x))[:, None], bundle.rows[schedule_of]]
        states[failed] = x[failed, None]
        seed = derive_key(key, ("instrument", first))
        readings = self.instrument(states, times, carried, seed)
        readings[failed] = torch.nan
        readings = readings.view(sets, -1, readings.shape[-1])
        return readings if len(bundle.kept) == readings.shape[1] else readings[:, bundle.kept]

    def _start(self, trial: Trial, carried: Tensor, fitted_start: Tensor, paths: Paths) -> Tensor:
        size, started = self.plan.problem.size, self.plan.problem.model.layout.started
        if trial.start_is_fitted:
            return started(fitted_start)
        if trial.x0 is not None:
            x = started(self._origins[id(trial.x0)](carried - self.placement.usual, paths))
            return pad(x, (0, size - x.shape[1]))
        numbers = paths.key % len(self._pool) + paths.first + torch.arange(paths.size)
        return self._pool[numbers % len(self._pool)]


def _at_rows(states: Tensor, rows: Tensor) -> Tensor:
    """The states at these rows, as a view if the rows are consecutive."""
    first = int(rows[0])
    return states[:, first : first + len(rows)] if (rows.diff() == 1).all() else states[:, rows]
