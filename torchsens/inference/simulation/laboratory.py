"""From values of the unknowns to the summaries of simulated data, shared over the ranks."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.inference.parameters.unknowns import Placement
from torchsens.inference.search.robustness import is_contradicted
from torchsens.inference.simulation.planning import for_pilots, has_jumps, plan_for_all, problem_at
from torchsens.inference.simulation.schedules import UnevenSteps
from torchsens.inference.simulation.simulator import Simulator
from torchsens.inference.summaries.data import Data
from torchsens.model import Problem
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.walker import derive_key
from torchsens.sampling.run import Run
from torchsens.sampling.tallies.jackknife import packed, unpacked
from torchsens.steppers import AdaptiveEuler
from torchsens.warmup.plan_validity import PlanConditions

_POINTS_PER_BATCH = 512  # so that the ranks of a group have several batches to share
_FIRST_COPIES, _MOST_COPIES = 64, 2**16
# The statistics of shape have so many times their own variance added, in these two cases.
_UNTESTED, _CONTRADICTED = 15, 400
_REPEAT_TOLERANCE = 1e-3  # of the data's spread, within which simulated records count as identical
_CHEAP_SECONDS = 1e-4  # seconds for a data set, below which a finer step costs nothing to speak of


class Laboratory:
    """Simulates and summarises data sets at given values of the unknowns, under its `plan`.

    Values are (n, entries), and end with any of the instrument's noises that are fitted.
    """

    def __init__(self, call: Call, data: Data, placement: Placement, start: Tensor) -> None:
        self.call, self.data, self.placement = call, data, placement
        self.entries = len(start)
        # Shallow copies of this object share these two.
        self.pilot_runs, self._call_numbers = list[Run](), itertools.count(1)
        self.may_change_step = isinstance(call.arguments.stepper, AdaptiveEuler | None)
        # The resolution, in doublings of the plan's number of steps and of its burn-in:
        self.coarsest = 0  # the least at which paths do not blow up
        self.refinements = 0  # beyond that, for a smaller bias
        self.copies = 1  # data sets that are pooled at each point
        self.excess: Tensor | None = None  # of the data's covariance over the model's
        # Real records have heavier tails than their models. So until the shape of this one has been
        # tested, those statistics have so many times their variance added.
        self.shape_inflation: Tensor | float = (
            0.0 if data.is_of_shape is None else _UNTESTED * data.is_of_shape
        )
        self.discrepancy = torch.zeros(())  # variances, if the model comes nowhere near the data
        self._extremes = placement.extremes(data.conditions)
        self.plan_at(start, roughly=True)
        problem = self.plan.problem
        if data.covariance is not None and not problem.model.averaged:
            self.copies = len(problem.starts) if problem.repeats else _FIRST_COPIES

    def plan_at(self, values: Tensor, *, roughly: bool) -> None:
        """Plan the time step, the burn-in and the starts at these values.

        If the records' times are too uneven for an exponential step, it plans again without one.
        """
        for exponential in (True, False):
            pilots = partial(self._pilots, roughly=roughly, exponential=exponential)
            problems = (
                problem_at(self.call.problem, self.placement, values, held)
                for held in self._extremes
            )
            plan = replace(
                plan_for_all(pilots, problems, roughly=roughly), meter=self.call.run.meter
            )
            self.has_jumps = has_jumps(plan.problem)
            self.trouble = plan.problem.found.equilibrium.trouble  # why there may be no long run
            self.plan, self.protocol = plan, self.data.protocol(plan)
            try:
                self._simulators = {0: self._new_simulator(0)}
            except UnevenSteps:
                if self.may_change_step and exponential:
                    continue
                raise
            is_cheap = self.data.covariance is None and self._simulators[0].seconds < _CHEAP_SECONDS
            self.coarsest = 0
            self.refinements = max(self.refinements, int(self.may_change_step and is_cheap))
            return

    def variant(self, problem: Problem) -> "Laboratory":
        """A copy that runs another problem under the same plan. All such have the same noise."""
        other = copy.copy(self)
        other.plan, other._simulators = replace(self.plan, problem=problem), {}
        other._call_numbers = itertools.count(0, -1)
        return other

    def _pilots(self, **options: bool) -> Call:
        call = for_pilots(self.call, **options)
        self.pilot_runs.append(call.run)
        return call

    @property
    def doublings(self) -> int:
        return self.coarsest + self.refinements

    def has_left_plan(self, values: Tensor) -> bool:
        """Whether the model at these values is too unlike the one that was planned for."""
        conditions = PlanConditions(self.plan, with_observable=False)
        problems = (
            problem_at(self.call.problem, self.placement, values, held) for held in self._extremes
        )
        return all(map(conditions.are_violated_by, problems))

    def _new_simulator(self, doublings: int) -> Simulator:
        factor, key = 2**doublings, self.call.run.stream(Key("starts"))
        steps = factor if self.may_change_step else 1
        return Simulator(self.plan, self.placement, self.protocol.trials, steps, factor, key)

    def simulator(self, finer: int = 0) -> Simulator:
        """The simulator at the present resolution, or so many doublings `finer`."""
        if (doublings := self.doublings + finer) not in self._simulators:
            self._simulators[doublings] = self._new_simulator(doublings)
        return self._simulators[doublings]

    def repeats(self, values: Tensor) -> bool:
        """Whether the model makes the same records every time, relative to the data's spread."""
        records = self.simulator()(values.expand(4, -1), 0, 0).double().cpu()
        data = torch.cat([record.values for record in self.data.records])
        spread = (data - data.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(torch.inf)
        return bool((records.std(0) <= _REPEAT_TOLERANCE * spread).all())

    def take(self, data: Data) -> None:
        """Switch to another summary of the same records."""
        self.data, self.protocol, self.shape_inflation = data, data.protocol(self.plan), 0.0

    def weigh_shape(self, mean: Tensor, covariance: Tensor, slopes: Tensor) -> None:
        """Give the statistics of shape their full weight, unless the others contradict them.

        They count in full in the misfit either way.
        """
        if (is_of_shape := self.data.is_of_shape) is not None and is_of_shape.any():
            is_unlike = is_contradicted(self.data.observed - mean, covariance, slopes, is_of_shape)
            self.shape_inflation = _CONTRADICTED * is_unlike * is_of_shape

    def pool_more(self, factor: float) -> bool:
        """Pool about `factor` times as many data sets at each point. Returns whether it could."""
        before = self.copies
        self.copies = min(_MOST_COPIES, before * 2 ** min(4, int(factor).bit_length()))
        return self.copies > before

    def summaries(self, *sides: Tensor, finer: int = 0) -> Tensor:
        """(n, k), for the values of all `sides` in turn. A simulation that failed gives NaN.

        Values that have the same place in their sides have the same noise.
        """
        run, simulator = self.call.run, self.simulator(finer)
        call_number = next(self._call_numbers)
        key = run.stream(Key("data sets", depth=call_number))
        values, firsts = torch.cat(sides), [0, *itertools.accumulate(map(len, sides))]
        batches = list(self._batched(sides, min(simulator.batch, _POINTS_PER_BATCH * self.copies)))

        def work() -> dict[int, Tensor]:
            mine = list(enumerate(batches))[run.team.rank :: run.team.size]
            return {n: self._summed(simulator, sides[side], sets, key) for n, (side, sets) in mine}

        def joined(parts: list[dict[int, Tensor]]) -> Any:
            sums = {n: part[n] for part in parts for n in part}
            raw = sums[0].new_zeros(len(values), sums[0].shape[1])
            for n, (side, sets) in enumerate(batches):
                first = firsts[side] + sets.start // self.copies
                raw[first : first + len(sums[n])] += sums[n] / self.copies
            summaries = self.protocol.summariser.finish(raw)
            summaries = self.data.with_noises(summaries, values[:, self.entries :])
            return packed(summaries.where(raw.isfinite().all(1, True), torch.nan))

        # If rounding has led a resumed fit elsewhere, the stored simulations are of no use to it.
        checksum = float(f"{values.abs().mean():.6g}")
        name = Key("data sets", depth=call_number, step=checksum).resolved_as(self.plan.problem)
        return unpacked(*run.share(name, work, joined))

    def unrecorded_summaries(self, values: Tensor) -> Tensor:
        """Summaries of a deterministic model. Each rank makes all, and no checkpoint keeps them."""
        raw = self.protocol.summariser.raw(self.simulator()(values, 0, 0)).double().cpu()
        return self.data.with_noises(raw, values[:, self.entries :])

    def _batched(self, sides: tuple[Tensor, ...], size: int) -> Iterator[tuple[int, range]]:
        """For each batch: the index of its side, and the range of that side's data sets."""
        for side, values in enumerate(sides):
            sets = len(values) * self.copies
            yield from ((side, range(n, min(sets, n + size))) for n in range(0, sets, size))

    def _summed(self, simulator: Simulator, values: Tensor, sets: range, key: int) -> Tensor:
        """The raw summaries of these data `sets`, summed over the copies of each point."""
        points = torch.arange(sets.start, sets.stop) // self.copies
        if self.data.covariance is None:
            readings = self._readings(simulator, values[points], key, sets.start)
        else:  # the stated covariance includes the instrument's noise
            readings = simulator(values[points], key, sets.start)
        failed = ~readings.sum((1, 2)).isfinite()
        readings[failed] = 0
        raw = self.protocol.summariser.raw(readings)
        raw[failed] = torch.nan
        points -= points[0].clone()
        return (
            torch.zeros(1 + int(points[-1]), raw.shape[1]).double().index_add(0, points, raw.cpu())
        )

    def _readings(self, simulator: Simulator, values: Tensor, key: int, first: int) -> Tensor:
        """Simulated records with the instrument's noise added, as stated or as being fitted."""
        readings, (_, _, deviations, is_fitted) = simulator(values, key, first), self.protocol
        if values.shape[1] > self.entries and is_fitted is not None:
            fitted = values[:, None, self.entries :] * is_fitted
            deviations = fitted if deviations is None else deviations.where(~is_fitted, fitted)
        if deviations is None:
            return readings
        generator = torch.Generator(readings.device).manual_seed(derive_key(key, first) % 2**63)
        normals = readings.new_empty(readings.shape).normal_(generator=generator)
        return torch.addcmul(readings, normals, deviations.to(readings))

    def recorded(self, values: Tensor, label: str) -> Tensor:
        """(n, rows, columns): what the instrument would record. Every rank makes the same."""
        simulator, key = self.simulator(), self.call.run.stream(Key(label))
        batches = zip(range(0, len(values), simulator.batch), values.split(simulator.batch))
        return torch.cat([self._readings(simulator, batch, key, first) for first, batch in batches])
