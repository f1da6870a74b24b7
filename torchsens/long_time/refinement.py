"""Refine one estimator's average until its sampling error and its biases fit a `tol`.

Each sample is a path of its own, of a fixed length: some blocks to fill the tangent and the
windows, then the blocks that are averaged. More accuracy means more paths, so memory stays flat
and the standard error needs no guess at a correlation time.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.equilibrium.mixing import escape
from torchsens.errors import DivergenceError, warn
from torchsens.long_time.averaging import Averaging, Verdict
from torchsens.sampling.moments import Tally
from torchsens.sampling.summary import Summary, debiased, soft_threshold, worst

_FIRST_ROUND, _HALVINGS, _BLOW_UPS = 512, 12, 3
_UNMEASURED = 0.05  # the share of a number that a default step may leave, if none has measured it
_WITHIN = 0.98  # of tol, up to which a bias that is only likely may fill an error
_TREND = (
    "the observable still drifts during the average: the paths have not reached a stationary law; "
    "use a longer burn_in, if the model has such a law"
)


class Refinement:
    """If the step is ours to choose, a `coarse` run at twice the step measures its bias."""

    def __init__(self, averaging: Averaging, watch: Callable[[], None]) -> None:
        self.averaging, self.call, self.watch = averaging, averaging.call, watch
        self.free = self.call.arguments.stepper is None
        self.fine = self.coarse = Tally()
        self.halvings, self.blow_ups = 0.0, 0
        shape = self.call.problem.found.stated.numel(), 1 + self.call.followed.size
        self.tol = torch.full(
            shape, math.inf, dtype=torch.float64, device="cpu"
        )  # the race sets it

    def begin(self) -> None:
        if self.free and self.averaging.takes_long_steps and self.averaging.first_doublings:
            self._double_step(self.averaging.first_doublings)
        self.sample(self.averaging.first_paths)

    def sample(self, paths: int | None = None) -> None:
        """Bring both steps up to `paths`. The coarse run's error reaches the result divided."""
        averaging = self.averaging
        paths = paths or averaging.fewest_paths or self._first_round()

        def watch(tally: Tally) -> None:
            self.fine = tally
            if self.coarse.paths or not self.free:
                self.watch()

        try:
            coarse = paths // averaging.simulation.order if self.free else 0
            self.fine, self.coarse = averaging.extend(paths, coarse, watch)
        except DivergenceError as error:
            self.blow_ups += 1
            if not self.free:
                raise
            if self.blow_ups > _BLOW_UPS:
                raise escape(error, averaging.simulation) from error
            self._halve()
        self.watch()

    def _first_round(self) -> int:
        """Fewer paths if they are long, so that an estimator that loses a race costs little."""
        simulation, paths = self.averaging.sampler()[1].simulation, _FIRST_ROUND
        while paths > 128 and paths * simulation.steps > 2**23 and self.call.policy.small_rounds:
            paths //= 2
        return min(paths, simulation.problem.pilot_paths(_FIRST_ROUND))

    def _halve(self) -> None:
        self.averaging.simulation, self.halvings = self.averaging.at(0.5), max(1, self.halvings + 1)
        self.sample()

    def _double(self) -> bool:
        """Where tol is loose against the gradient, try a longer step; its bias is measured too."""
        averaging, loose = self.averaging, worst(self.fine.mean[0].abs() / self.tol) < 100
        if not (self.free and loose and averaging.takes_long_steps) or self.halvings:
            return False
        self._double_step(1)
        return True

    def _double_step(self, times: float) -> None:
        self.averaging.simulation, self.halvings = self.averaging.at(2**times), -times

    def verdict(self) -> Verdict:
        return self.averaging.judge(self.fine, self.tol)

    def _step_bias(self, row: int, *, sure: bool = True) -> tuple[Tensor, Tensor]:
        """The bias, and the sampling error of its measurement.

        If it must be `sure`, chance is taken out as for the largest among all the entries.
        """
        fine, coarse = self.fine, self.coarse
        if not self.free:
            return torch.zeros_like(fine.mean[row]), torch.zeros_like(fine.mean[row])
        if not coarse.paths:  # time ran out first
            return _UNMEASURED * fine.mean[row].abs(), torch.zeros_like(fine.mean[row])
        gain = 2**self.averaging.simulation.order - 1
        noise = torch.hypot(fine.stderr[row], coarse.stderr[row])
        change = coarse.mean[row] - fine.mean[row]
        change = soft_threshold(change, noise) if sure else change
        return debiased(change, noise) / gain, noise / gain

    def summary(self) -> Summary:
        verdict = self.verdict()
        bias = torch.hypot(verdict.bias, self._step_bias(verdict.row)[0])
        if self.call.problem.found.reduction:
            # A curve's small entries are far sharper than tol, so a small bias counts there.
            likely = torch.hypot(verdict.bias, self._step_bias(verdict.row, sure=False)[0])
            room = debiased(_WITHIN * self.tol, self.fine.stderr[verdict.row])
            bias = bias.maximum(likely.minimum(room))
        if self.averaging.trouble:
            bias = torch.full_like(bias, math.inf)
        return replace(Summary.of(self.fine, verdict.row), bias=bias)

    def steps_to_go(self) -> float:
        """The path-steps that the sampling error alone still calls for."""
        shortfall = worst(self.fine.stderr[self.verdict().row] / self.tol) ** 2
        return max(0.0, shortfall - 1) * self.averaging.spent(self.fine)

    def advance(self) -> bool | None:
        """Do the next thing that `tol` needs. In the end, returns whether it was reached."""
        averaging, tol, verdict, summary = self.averaging, self.tol, self.verdict(), self.summary()
        step_bias, step_noise = self._step_bias(verdict.row)
        shortfall = worst(summary.noise / tol) ** 2
        if self._has_trend():
            averaging.trouble = _TREND
        if averaging.trouble or self.call.run.out_of_time:
            return False
        if not verdict.fits:
            if not averaging.adjust(verdict, tol):
                return False
            self.sample()
        elif worst((step_bias - (1.5 if self.halvings < 0 else 3) * step_noise) / tol) > 0.4 or (
            shortfall < 0.3 and worst(step_bias / tol) > 0.7
        ):
            if self.halvings >= _HALVINGS or not self._affordable(2 * shortfall):
                warn(f"the step's bias, {worst(step_bias):.2g}, is still too large for tol")
                return False
            self._halve()
        elif worst(summary.error / tol) <= 1:
            return True
        elif self._affordable(shortfall):
            longer = shortfall > 4 and self._double()
            longer |= averaging.lengthen(self.fine.paths * shortfall)
            self.sample(None if longer else averaging.next_paths(self.fine.paths, summary, tol))
        else:
            return False
        return None

    def _affordable(self, factor: float) -> bool:
        seconds = self.fine.paths * self.call.run.seconds_per_path(self.averaging.sampler()[0])
        return self.call.worth_waiting((factor - 1) * seconds)

    def _has_trend(self) -> bool:
        moments = self.fine.moments
        trend, value = moments["trend"], moments.get("raw", moments["value"]).mean[0, :, 0]
        return bool((trend.mean.abs() > 5.5 * trend.stderr + 1e-5 * value.abs()).any())
