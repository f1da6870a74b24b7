"""A `Statistic` in a plain run: when to look at the observable, and what to make of the looks."""

import math

import torch
from torch import Tensor

from torchsens.model import Problem
from torchsens.model.observables.term import Term, influence
from torchsens.programs.lag_cycle import ROUNDING, spacing_of
from torchsens.steppers import Stepper

_WINDOWS, _NUMBERS = 64, 2**20  # the most that a path takes, and that all a run's windows write
_FEWEST_WINDOWS = 8
_MOST_LOOKS = 2**20


class Looks:
    """A window may begin at each of `origins`. At a finite T, the only one ends there."""

    def __init__(
        self, problem: Problem, stepper: Stepper, duration: float, first: float | None
    ) -> None:
        """In a time average, windows begin from the time `first` to `duration`."""
        assert problem.found.reduction
        self.reduction = reduction = problem.found.reduction
        lags = torch.tensor(reduction.lags, dtype=torch.float64, device="cpu")
        self.averaged = first is not None
        if first is None:
            self.gap, self.origins = math.inf, lags.new_tensor([duration])
            times = torch.cat([self._of(term) for term in reduction.terms], 1).flatten()
        else:
            unit = spacing_of(reduction.lags, stepper.step) or problem.timeline.period
            self.gap = unit / stepper.steps(unit * (1 - ROUNDING)) if unit else stepper.step
            cells = math.floor(first / self.gap), math.ceil(duration / self.gap) + 1
            self.origins = self.gap * torch.arange(*cells, dtype=torch.float64, device="cpu")
            # Each lag adds looks at its own place between the origins.
            rests = (lags / self.gap + 0.01) % 1 - 0.01
            rests = self._apart(rests, 2 * ROUNDING * reduction.span / self.gap)
            cells = cells[0], cells[1] + math.ceil(reduction.span / self.gap)
            rests = rests[: _MOST_LOOKS // (cells[1] - cells[0]) + 1]  # no budget allows more
            times = self.gap * (torch.arange(*cells).to(lags)[:, None] + rests).flatten()
        self.slack = 2 * ROUNDING * reduction.span + 1e-9 * duration
        self.times = self._apart(times.clamp(min=0), self.slack)

    @staticmethod
    def _apart(times: Tensor, slack: float) -> Tensor:
        times = times.sort().values
        return times[torch.cat([times[:1] == times[:1], times.diff() > slack])]

    def _of(self, term: Term) -> Tensor:
        """(origins, lags): the times of its windows."""
        lags = self.origins.new_tensor(term.lags)
        return self.origins[:, None] + (lags if self.averaged else lags - lags[-1])

    def cut(self, pieces: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """Pieces of time, each a start as the model sees it and a length, cut at every look."""
        times, clock, found = self.times.tolist()[::-1], 0.0, []
        for start, length in pieces:
            done = 0.0
            while times and times[-1] < clock + length - self.slack:
                if (then := times.pop() - clock) > done + self.slack:
                    found.append((start + done, then - done))
                    done = then
            found.append((start + done, length - done))
            clock += length
        return found

    def raw(self, clocks: list[float], seen: Tensor, begins: Tensor, length: float) -> Tensor:
        """(rows, raw), from φ at the `clocks`: (clocks, rows, k).

        A time average is under a Hann window, which has a `length`, and `begins` for each row.
        """
        rows, known = seen.shape[1], self.times.new_tensor(clocks)
        chosen = torch.zeros(rows, 1, dtype=torch.long, device="cpu")
        weights = seen.new_ones(rows, 1, dtype=torch.float64)
        if self.averaged:
            effort = rows * sum(term.effort for term in self.reduction.terms)
            count = int(min(_WINDOWS, max(_FEWEST_WINDOWS, _NUMBERS / effort)))
            # Each falls anywhere in its own share of the time, so that no period can hide.
            shares = torch.rand(
                rows, count, generator=torch.Generator().manual_seed(0), device="cpu"
            )
            phases = (torch.arange(count, device="cpu") + shares.double()) / count
            times = begins.cpu()[:, None] + length * phases
            chosen = ((times - self.origins[0]) / self.gap).round().long()
            weights = (math.pi * phases).sin().square().to(weights)
            weights = weights / weights.sum(1, True)

        def windows(term: Term) -> Tensor:
            places = torch.searchsorted(known, self._of(term) - 2 * self.slack)
            places = places[chosen].to(seen.device)
            return seen[places, torch.arange(rows, device=seen.device)[:, None, None]]

        return (self.reduction.combine(windows) * weights[..., None]).sum(1)

    def stated(self, raw: Tensor) -> Tensor:
        """(rows, size): samples with the statistic's value as their mean, and with its error."""
        if not self.reduction.has_then:
            return raw
        value, parts = influence(self.reduction.then, raw)
        return value + parts

    def at_once(self, values: Tensor) -> Tensor:
        """The same for φ at one time, as if it stood still. It gives the size of things."""
        raw = self.reduction.combine(lambda own: values[:, None].expand(-1, len(own.lags), -1))
        return self.stated(raw).nan_to_num(0, 0, 0)
