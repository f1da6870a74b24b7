"""The bias of a plan's step, at each of the times at which the result is read."""

import bisect
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.programs.readouts import AtTimes
from torchsens.sampling.error_budget import Bias
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.step_bias import StepBias
from torchsens.sampling.study import Study

_LEAST_GAP = 12  # the fewest steps between a coarse run's times, lest they shorten its step
_FEWEST_STEPS = 16  # from the start to any time at which the result is read


def with_nested_grid(simulation: Simulation) -> Simulation:
    """The simulation on a grid that refines that of twice its step, if jumps or lags cut time.

    Otherwise a step and its double, each rounded to fit between the cuts, may be the same.
    """
    problem = simulation.problem
    is_cut = problem.timeline.breaks or (problem.found.reduction and problem.found.reduction.span)
    return replace(simulation, coarsest=2 * simulation.stepper.step) if is_cut else simulation


def with_early_steps(simulation: Simulation) -> Simulation:
    """The simulation with shorter steps toward any time that lies within its first few.

    One step is far off in what has only begun to grow, and no longer one exists to show that.
    """
    ramp, readout = _FEWEST_STEPS * simulation.stepper.step, simulation.readout
    if simulation.problem.dt or not isinstance(readout, AtTimes):
        return simulation
    is_early = any(0 < time < ramp for time in readout.times)
    return replace(simulation, ramp=max(ramp, simulation.ramp)) if is_early else simulation


class StepAtTimes(StepBias):
    """A plan's step is short enough to compare with four times itself, which costs the least."""

    def __init__(self, study: Study) -> None:
        simulation = study.simulation
        # Noise that depends on the state may have a root, and then a lower order than it promises.
        middle = 1 / 4 if simulation.problem.found.additive else 1
        shares = {2: middle, 4: 1 / min(4, simulation.order**2)}
        super().__init__(study, {2: 1 / simulation.order} if simulation.coarsest else shares)

    def _compared_rows(self) -> list[int]:
        """The rows that a coarse run has too."""
        simulation = self.study.simulation
        if not isinstance(simulation.readout, AtTimes):
            return [self.study.row]
        times = simulation.readout.times
        rows = [len(times) - 1]
        for row in reversed(range(len(times) - 1)):
            time, later = times[row], times[rows[-1]]
            has_room = 0 < time <= later - _LEAST_GAP * simulation.step_toward(later)
            if simulation.coarsest or has_room:
                rows.append(row)
        return rows[::-1]

    def coarsened(self, factor: int) -> Simulation:
        coarse, rows = super().coarsened(factor), self._compared_rows()
        if not isinstance(coarse.readout, AtTimes) or len(rows) == coarse.readout.rows:
            return coarse
        readout = AtTimes(coarse.problem, [coarse.readout.times[row] for row in rows])
        centre = coarse.centre
        centre = [centre[row] for row in rows] if isinstance(centre, list) else centre
        return replace(coarse, readout=readout, centre=centre)

    def by_row(self) -> Tensor:
        """The bias at each time. One that was not compared gets the larger of its neighbours'."""
        rows = self._compared_rows()
        biases: list[Bias] = [self.bias_at(row, place) for place, row in enumerate(rows)]
        sizes, every = torch.stack([bias.size for bias in biases]), range(rows[-1] + 1)
        after = [bisect.bisect_left(rows, row) for row in every]
        before = [max(0, bisect.bisect_right(rows, row) - 1) for row in every]
        return sizes[after].maximum(sizes[before])
