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

from torchsens.driving import tuning
from torchsens.driving.summary import Summary, resolved, worst
from torchsens.errors import DivergenceError, warn
from torchsens.long_time.averaging import Averaging, Verdict
from torchsens.sampling.moments import Tally

_FIRST_ROUND, _HALVINGS, _BLOW_UPS = 512, 12, 3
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
        self.tol, self.halvings, self.blow_ups = math.inf, 0, 0

    def sample(self, paths: int = _FIRST_ROUND) -> None:
        """Bring both steps up to `paths`. The coarse run's error reaches the result divided."""
        averaging, run = self.averaging, self.call.run

        def watch(tally: Tally) -> None:
            self.fine = tally
            self.watch()

        try:
            if self.free:
                share = paths // averaging.simulation.stepper.order
                self.coarse = run.extend(*averaging.sampler(2), share)
            self.fine = run.extend(*averaging.sampler(), paths, watch)
        except DivergenceError:
            self.blow_ups += 1
            if not self.free or self.blow_ups > _BLOW_UPS:
                raise
            self._halve()

    def _halve(self) -> None:
        self.averaging.simulation, self.halvings = self.averaging.at(0.5), self.halvings + 1
        self.sample()

    def verdict(self) -> Verdict:
        return self.averaging.judge(self.fine, self.tol)

    def _step_bias(self, row: int) -> tuple[Tensor, Tensor]:
        """The bias, and the sampling error of its measurement."""
        fine, coarse = self.fine, self.coarse
        if not self.free:
            return torch.zeros_like(fine.mean[row]), torch.zeros_like(fine.mean[row])
        gain = 2**self.averaging.simulation.stepper.order - 1
        noise = torch.hypot(fine.stderr[row], coarse.stderr[row])
        change = resolved(coarse.mean[row] - fine.mean[row], noise)
        # The square of a noisy difference is too large by the square of its noise.
        return (change**2 - noise**2).clamp(min=0).sqrt() / gain, noise / gain

    def summary(self) -> Summary:
        verdict = self.verdict()
        bias = torch.hypot(verdict.bias, self._step_bias(verdict.row)[0])
        if self.averaging.trouble:
            bias = torch.full_like(bias, math.inf)
        return replace(Summary.of(self.fine, verdict.row), bias=bias)

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        averaging, self.tol = self.averaging, tol
        while not averaging.trouble:
            verdict, summary = self.verdict(), self.summary()
            step_bias, step_noise = self._step_bias(verdict.row)
            shortfall = (worst(summary.noise) / tol) ** 2
            if self._has_trend():
                averaging.trouble = _TREND
            elif self.call.run.out_of_time:
                return False
            elif not verdict.fits:
                if not averaging.adjust(verdict):
                    return False
                self.sample()
            elif worst(step_bias - 3 * step_noise) > 0.4 * tol or (
                shortfall < 0.3 and worst(step_bias) > 0.7 * tol
            ):
                if self.halvings >= _HALVINGS or not self._affordable(2 * shortfall):
                    warn(f"the step's bias, {worst(step_bias):.2g}, is still too large for tol")
                    return False
                self._halve()
            elif worst(summary.error) <= tol:
                return True
            elif self._affordable(shortfall):
                self.sample(tuning.next_round(self.fine.paths, max(1.1, shortfall / 0.98**2)))
            else:
                return False
        return False

    def _affordable(self, factor: float) -> bool:
        seconds = self.fine.paths * self.call.run.seconds_per_path(self.averaging.sampler()[0])
        return self.call.worth_waiting((factor - 1) * seconds)

    def _has_trend(self) -> bool:
        trend, value = self.fine.moments["trend"], self.fine.mean[0, :, 0]
        return bool((trend.mean.abs() > 5.5 * trend.stderr + 1e-5 * value.abs()).any())
