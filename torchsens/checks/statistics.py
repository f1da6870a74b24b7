"""A `Statistic` in a plain run: when to read the observable, and how to combine the readings."""

import math

import torch
from torch import Tensor

from torchsens.model import Problem
from torchsens.model.observables.term import Term, influence
from torchsens.programs.lag_cycle import ROUNDING, common_spacing
from torchsens.steppers import Stepper

_MOST_WINDOWS = 64  # the most on one path
_MOST_NUMBERS = 2**20  # the most that all the windows of a run may write
_FEWEST_WINDOWS = 8
_MOST_TIMES = 2**20


class ObservationTimes:
    """The `times` at which a plain run reads the observable, for the lags of a `Statistic`.

    A window of lags may begin at each of `origins`. At a finite T there is one window, which ends
    there.
    """

    def __init__(
        self, problem: Problem, stepper: Stepper, duration: float, first: float | None
    ) -> None:
        """In a time average, windows begin between `first` and `duration`. Else `first` is None."""
        assert problem.found.reduction
        self.reduction = reduction = problem.found.reduction
        lags = torch.tensor(reduction.lags, dtype=torch.float64, device="cpu")
        self.averaged = first is not None
        if first is None:
            self.gap, self.origins = math.inf, lags.new_tensor([duration])
            times = torch.cat([self._window_times(term) for term in reduction.terms], 1).flatten()
        else:
            unit = common_spacing(reduction.lags, stepper.step) or problem.timeline.period
            self.gap = unit / stepper.steps(unit * (1 - ROUNDING)) if unit else stepper.step
            cells = math.floor(first / self.gap), math.ceil(duration / self.gap) + 1
            self.origins = self.gap * torch.arange(*cells, dtype=torch.float64, device="cpu")
            # Each lag adds times at its own offset from the origins.
            offsets = (lags / self.gap + 0.01) % 1 - 0.01
            offsets = self._distinct(offsets, 2 * ROUNDING * reduction.span / self.gap)
            cells = cells[0], cells[1] + math.ceil(reduction.span / self.gap)
            offsets = offsets[: _MOST_TIMES // (cells[1] - cells[0]) + 1]  # no budget allows more
            times = self.gap * (torch.arange(*cells).to(lags)[:, None] + offsets).flatten()
        self.slack = 2 * ROUNDING * reduction.span + 1e-9 * duration
        self.times = self._distinct(times.clamp(min=0), self.slack)

    @staticmethod
    def _distinct(times: Tensor, slack: float) -> Tensor:
        """The times in order, less each that is within `slack` of the one before."""
        times = times.sort().values
        return times[torch.cat([times[:1] == times[:1], times.diff() > slack])]

    def _window_times(self, term: Term) -> Tensor:
        """(origins, lags): the times in each of the term's windows."""
        lags = self.origins.new_tensor(term.lags)
        return self.origins[:, None] + (lags if self.averaged else lags - lags[-1])

    def cut(self, pieces: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """The intervals (start, length), cut at each of `times`. Starts are in the model's time."""
        times, clock, parts = self.times.tolist()[::-1], 0.0, []
        for start, length in pieces:
            done = 0.0
            while times and times[-1] < clock + length - self.slack:
                if (offset := times.pop() - clock) > done + self.slack:
                    parts.append((start + done, offset - done))
                    done = offset
            parts.append((start + done, length - done))
            clock += length
        return parts

    def raw(self, clocks: list[float], phi: Tensor, begins: Tensor, length: float) -> Tensor:
        """The statistic's raw numbers, (rows, raw), from φ at the `clocks`, (clocks, rows, k).

        A time average is under a Hann window of this `length`, which starts at `begins` in each
        row.
        """
        rows, known = phi.shape[1], self.times.new_tensor(clocks)
        chosen = torch.zeros(rows, 1, dtype=torch.long, device="cpu")
        weights = phi.new_ones(rows, 1, dtype=torch.float64)
        if self.averaged:
            effort = rows * sum(term.effort for term in self.reduction.terms)
            count = int(min(_MOST_WINDOWS, max(_FEWEST_WINDOWS, _MOST_NUMBERS / effort)))
            # Stratified random times, as an even grid could fall in step with an oscillation.
            uniforms = torch.rand(
                rows, count, generator=torch.Generator().manual_seed(0), device="cpu"
            )
            phases = (torch.arange(count, device="cpu") + uniforms.double()) / count
            times = begins.cpu()[:, None] + length * phases
            chosen = ((times - self.origins[0]) / self.gap).round().long()
            weights = (math.pi * phases).sin().square().to(weights)
            weights = weights / weights.sum(1, True)

        def windows(term: Term) -> Tensor:
            places = torch.searchsorted(known, self._window_times(term) - 2 * self.slack)
            places = places[chosen].to(phi.device)
            return phi[places, torch.arange(rows, device=phi.device)[:, None, None]]

        return (self.reduction.combine(windows) * weights[..., None]).sum(1)

    def stated(self, raw: Tensor) -> Tensor:
        """(rows, size): samples whose mean is the statistic's value, and which give its error."""
        if not self.reduction.has_then:
            return raw
        value, parts = influence(self.reduction.then, raw)
        return value + parts

    def at_once(self, values: Tensor) -> Tensor:
        """Samples of the statistic as if φ stayed at these values. They only serve as a scale."""
        raw = self.reduction.combine(lambda term: values[:, None].expand(-1, len(term.lags), -1))
        return self.stated(raw).nan_to_num(0, 0, 0)
