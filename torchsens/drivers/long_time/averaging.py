"""What the studies of a long-time average share, whatever their estimator.

Each sample is a path of its own, of a fixed length: some blocks to fill the tangent and the
windows, then the blocks that are averaged. More accuracy means more paths, so memory use stays flat
and the standard error needs no guess at an autocorrelation time.
"""

import abc
from typing import Any

import torch

from torchsens.errors import DivergenceError
from torchsens.sampling.call.call import Call
from torchsens.sampling.delay_bias import DelayBias
from torchsens.sampling.error_budget import Approximation, Bias, Unbounded
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.step_bias import StepBias
from torchsens.sampling.study import Study
from torchsens.sampling.summary import worst
from torchsens.sampling.tallies.significance import CERTAIN, significant
from torchsens.warmup.equilibrium.mixing import as_escape_error

_FIRST_ROUND, _FEWEST_FIRST = 512, 128  # paths
_FIRST_STEPS = 2**23  # path-steps, past which a first round has fewer paths
_FAR = 4  # times the work so far, from which it pays to begin afresh at a cheaper setting
_LOOSE = 100  # the ratio of a slope to its tol, below which a longer step may do


class Averaging(Study):
    takes_long_steps = False  # whether its blocks hold many steps even at four times the first step
    first_doublings = 0.0  # of the step, if the first round is to take long ones

    def __init__(self, call: Call, simulation: Simulation) -> None:
        super().__init__(call.run, simulation, may_change_step=call.arguments.stepper is None)
        self.call, self.wrt, self._doubled = call, call.followed, False
        self.step = StepBias(self, {2: 1 / simulation.order}) if self.may_change_step else None
        step = [self.step] if self.step else []
        self.approximations = [BurnIn(self), *step, *DelayBias.if_delayed(self), self.rare_events]

    @staticmethod
    def unit(call: Call, simulation: Simulation) -> float:
        """The time that a block is a multiple of: the period, or a step of the coarse run."""
        step = simulation.stepper.step * (1 if call.arguments.stepper else 2)
        return simulation.problem.timeline.period or step

    @abc.abstractmethod
    def details(self) -> dict[str, Any]:
        """The fields of the estimate that are this estimator's own."""

    def first_round(self) -> int:
        """Fewer paths if they are long, so that an estimator that loses a race costs little."""
        simulation, paths = self.sampler()[1].simulation, _FIRST_ROUND
        while paths > _FEWEST_FIRST and paths * simulation.steps > _FIRST_STEPS:
            paths //= 2
        return min(paths, simulation.problem.pilot_paths(_FIRST_ROUND))

    def begin(self) -> None:
        if self.may_change_step and self.takes_long_steps and self.first_doublings:
            self._double_step(self.first_doublings)
        self.draw()

    def _double_step(self, times: float) -> None:
        self.simulation, self._doubled = self.simulation.coarsened(2**times), True

    def blame(self, error: DivergenceError) -> DivergenceError:
        return as_escape_error(error, self.simulation)

    def grow(self, factor: float) -> None:
        """Far from tol, try a longer step or longer paths. Their biases are measured too."""
        loose = worst(self.tally.mean[0].abs() / self.tol) < _LOOSE
        may_double = self.may_change_step and self.takes_long_steps
        untried = not (self.halvings or self._doubled)
        if afresh := factor > _FAR and loose and may_double and untried:
            self._double_step(1)
        if self.lengthen(self.tally.paths * factor) or afresh:
            self.draw()
        else:
            self.add_paths(factor)

    def double_check(self) -> bool:
        """A checkpoint may hold as many paths at half the step, which cost nothing."""
        if self.may_change_step and not self._doubled:
            finer, _ = self.sampler(self.simulation.coarsened(1 / 2))
            if self.run.has_paths(finer, self.tally.paths):
                self.halve_step()
                return True
        return super().double_check()

    def add_paths(self, factor: float) -> None:
        super().grow(factor)

    def lengthen(self, wanted: float) -> bool:
        """Given how many paths are `wanted`, say whether longer ones will be run instead."""
        return False

    def spent(self) -> float:
        """The path-steps behind the tally, with those of the runs that measure its bias."""
        return self.tally.steps

    def steps_to_go(self) -> float:
        """The path-steps still needed to bring the noise and the rare events' bias within tol."""
        noise, unmet = self.sampled().noise, self.rare_events.bias().size
        shortfall = max(worst(noise / self.tol) ** 2, worst(unmet / self.tol))
        return max(0.0, shortfall - 1) * self.spent()


class BurnIn(Approximation):
    """Paths that have settled show no trend. A pilot or the user has set the burn-in."""

    def __init__(self, study: Study) -> None:
        self.study = study

    def bias(self) -> Bias:
        moments = self.study.tally.moments
        trend, value = moments["trend"], moments.get("raw", moments["value"]).mean[0, :, 0]
        drifts = significant(trend.mean, trend.stderr, CERTAIN, len(value), 1e-5 * value.abs())
        zero = torch.zeros_like(self.study.tally.mean[0])
        return Bias(zero, zero, not drifts.any())

    def tighten(self) -> None:
        raise Unbounded(
            "the observable still drifts during the average: the paths have not reached a "
            "stationary law; use a longer burn_in, if the model has such a law"
        )
