"""The step as an approximation: runs at longer steps measure its bias."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.study import Study
from torchsens.sampling.summary import debiased, likely_size, soft_threshold, worst
from torchsens.sampling.tallies.moments import Tally

_MOST_HALVINGS = 12
_UNMEASURED_BIAS = 0.05  # relative; assumed of a default step if time ran out before measuring
_CHANCE_ERRORS = 2  # standard errors of a measured change that may be due to chance


class Change(NamedTuple):
    """What a longer step does to the estimate."""

    size: Tensor
    noise: Tensor

    @property
    def sure(self) -> Tensor:
        """The part of the change that noise cannot explain."""
        return (soft_threshold(self.size, self.noise) - _CHANCE_ERRORS * self.noise).clamp(min=0)


class StepBias(Approximation):
    """A step `factor` times as long changes the estimate by factor^order − 1 times the bias."""

    def __init__(self, study: Study, shares: dict[int, float]) -> None:
        """`shares` maps the factor 2, and perhaps 4, to its share of the study's paths."""
        self.study, self.shares = study, shares
        self.gain = 2.0**study.simulation.order
        self.coarse: dict[int, Tally] = {}
        self._measured: Simulation | None = None  # the one that `coarse` was measured for

    def coarsened(self, factor: int) -> Simulation:
        return self.study.simulation.coarsened(factor)

    def measure(self, paths: int) -> None:
        study = self.study
        if self._measured is not study.simulation:
            self._measured, self.coarse = study.simulation, {}
        for factor, share in list(self.shares.items()):
            try:
                self.coarse[factor] = study.tally_of(self.coarsened(factor), int(share * paths))
            except OutOfTime:  # the estimate does not wait for it
                study.run.out_of_time = True
            except DivergenceError:
                if factor == 2:
                    raise
                self.shares = {2: max(self.shares[2], 1 / study.simulation.order)}
                self.coarse.pop(factor, None)
                return self.measure(paths)

    def bias(self) -> Bias:
        return self.bias_at(self.study.row, self.study.row)

    def bias_at(self, row: int, coarse_row: int) -> Bias:
        """The bias of a `row` of the study's tally, from `coarse_row` of the coarse tallies."""
        fine = self.study.tally
        if 2 not in self.coarse or self._measured is not self.study.simulation:
            return Bias(_UNMEASURED_BIAS * fine.mean[row].abs(), torch.zeros_like(fine.mean[row]))

        def change(coarse: Tally) -> Change:
            variance = coarse.variance[coarse_row].maximum(fine.variance[row])
            noise = (variance / coarse.paths + fine.stderr[row] ** 2).sqrt()
            return Change(coarse.mean[coarse_row] - fine.mean[row], noise)

        near = change(self.coarse[2])
        if 4 not in self.coarse:
            return Bias(self._likely_size(near) / (self.gain - 1), near.sure / (self.gain - 1))
        # The longest step measures most precisely. The middle one bounds what it says from both
        # sides, in case the bias has stopped going as a power there, or goes as a lower one.
        far = change(self.coarse[4])
        # A gain of g makes the changes g − 1 and g² − 1 times the bias, and their ratio g + 1.
        seen_gain = (far.size / near.size - 1).nan_to_num(self.gain).clamp(2, self.gain)
        least = near.sure / (seen_gain - 1)
        most = (near.size.abs() + _CHANCE_ERRORS * near.noise) / (seen_gain - 1)
        size, sure = (part / (self.gain**2 - 1) for part in (self._likely_size(far), far.sure))
        return Bias(size.clamp(least, most), sure.clamp(least, most))

    def _likely_size(self, change: Change) -> Tensor:
        """The size of a change, corrected for its noise.

        Noisy entries are thresholded, or one of many would exceed tol by chance. Those whose noise
        is below half of tol need no threshold.
        """
        precise = change.noise < self.study.tol / 2
        return torch.where(precise, debiased(*change), likely_size(*change))

    def tighten(self) -> None:
        if self.study.halvings >= _MOST_HALVINGS:
            bias = worst(self.bias().size)
            raise Exhausted(f"the step's bias, {bias:.2g}, is still too large for tol")
        self.study.halve_step()
