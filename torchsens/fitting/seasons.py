"""The raw numbers of a periodic model's statistics, at each phase of its period."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.fitting.trials import LEAD, Trials
from torchsens.problem import NOTHING
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.sampler import Sampler

_GRID, _OFFSETS = 128, 8  # phases at which the model is read, in a period and between two rows
_DENSE = 1024  # phases, past which the model is read no more often than it steps
_PATHS, _NUMBERS = 128, 2**22  # in the first batch; and the most readings in any
_RECORDS = 64  # records' worth of paths at most, which leave an eighth of the data's error
_ROUNDING = 1e-6  # of a count of readings


class Seasons:
    def __init__(self, trials: Trials, pool: Tensor | None, key: int) -> None:
        """Paths start from the `pool`, settle to their parameters, and go through one period."""
        assert trials.data.record
        self.trials, self.record, self.key = trials, trials.data.record, key
        problem, simulation = trials.problem, trials.simulation
        self.period, spacing = problem.timeline.period, self._spacing()
        self.grid = grid = math.ceil(self.period / spacing - _ROUNDING)
        wait = trials.span + LEAD * simulation.memory
        first = self.period * math.ceil(wait / self.period + 0.01)
        readout = AtTimes(problem, [first + spacing * n for n in range(grid)])
        pool = None if pool is None else pool.to(problem.zero)
        self._simulation = replace(simulation, readout=readout, pool=pool)
        # The readings need not divide the period, so they are interpolated to phases that do.
        places = (
            torch.arange(grid, dtype=torch.float64, device="cpu") * self.period / grid / spacing
        )
        self._below, self._rest = places.long(), places.frac()[:, None]

    def _spacing(self) -> float:
        """Of the readings. It divides the rows' or is a multiple, so the lags need few more."""
        problem, dt = self.trials.problem, self.record.dt
        fine = max(
            dt / _OFFSETS,
            min(self.trials.simulation.stepper.step, problem.timeline.period / _DENSE),
        )
        parts = dt / min(fine, problem.timeline.period / _GRID)
        return problem.dt or dt / (math.ceil(parts) if parts > 1 else 1 / math.floor(1 / parts))

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._simulation, NOTHING)

    def batches(self, width: int) -> Iterator[Paths]:
        """Ever larger ones, for a caller that makes so many numbers of each reading."""
        problem, done = self.trials.problem, 0
        width = max(problem.found.averaged, width)
        largest = min(self._sampler.batch(), max(16, _NUMBERS // (self.grid * width)))
        size = min(problem.pilot_paths(_PATHS), largest)
        while done < max(
            problem.pilot_paths(_PATHS), _RECORDS * self.record.duration / self.period
        ):
            yield Paths(self.key, done, size)
            done, size = done + size, min(4 * size, largest)

    def read(self, values: Tensor, paths: Paths) -> Tensor:
        """(paths, grid, raw), at these values of the fitted entries."""
        trials = self.trials
        theta = trials.wrt.put(trials.problem.theta, trials.wrt.split(values.to(trials.usual)))
        raw = self._sampler.evaluate(theta, paths)["value"].double().cpu()
        return raw[:, self._below].lerp(raw[:, (self._below + 1) % self.grid], self._rest)
