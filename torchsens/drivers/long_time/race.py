"""Race estimators toward a `tol`: always go on with the one that has the least work left.

That work is estimated from the operations in a step, and never from a clock. A first round can
flatter an estimator whose bias has yet to show, so the lead may change hands.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import torch

from torchsens.drivers.long_time.averaging import Averaging
from torchsens.errors import DivergenceError, warn
from torchsens.sampling.error_budget import Unbounded
from torchsens.sampling.summary import gradient_of, worst
from torchsens.sampling.tallies.significance import (
    CERTAIN,
    bonferroni,
)
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.planner import Candidate

_LEAD = 1.3  # how much less work a rival must have left, to take over


class Race:
    def __init__(
        self, waiting: list[Candidate], start: Callable[[Candidate], Averaging | None]
    ) -> None:
        self._waiting, self._start, self._diverged = waiting, start, set[Averaging]()
        try:
            first = start(waiting.pop(0))
        except DivergenceError:  # a tangent can overflow where the paths do not
            if not (first := self._next_rival()):
                raise
        assert first
        self.leader, self.runners = first, [first]

    def _next_rival(self) -> Averaging | None:
        while self._waiting:
            with suppress(DivergenceError):
                if rival := self._start(self._waiting.pop(0)):
                    return rival
        return None

    def _believable(self, runner: Averaging) -> bool:
        if runner in self._diverged or runner.trouble:
            return False
        # Heavy tails do not count while the budget is unsound, as a setting is about to change.
        return not (runner.is_dominated() and runner.budget().is_sound)

    def _seconds_left(self, runner: Averaging) -> float:
        if not self._believable(runner):
            return math.inf
        return runner.steps_to_go() * runner.sampler()[1].cost()

    def _set_tol(self, tolerance: Tolerance) -> None:
        """Give all the `tol` that the most precise estimate implies, as a noisy one inflates it."""
        runners = list(filter(self._believable, self.runners)) or [self.leader]
        summaries = [runner.summary() for runner in runners]
        best = min(summaries, key=lambda summary: worst(summary.error / tolerance.of(summary)))
        for runner in self.runners:
            runner.tol = tolerance.of(best)

    def _admit_rivals(self, tolerance: Tolerance) -> None:
        """Start waiting rivals, unless the best runner is too near `tol` for that to pay."""
        run = self.leader.call.run
        while self._waiting and not run.out_of_time:
            best = min(self.runners, key=self._seconds_left)
            near = best.steps_to_go() < 2 * run.steps
            near = near or self._seconds_left(best) < self._waiting[0].seconds
            if self._believable(best) and near:
                return
            try:
                rival = self._start(self._waiting.pop(0))
            except DivergenceError:
                continue
            if rival:
                self.runners.append(rival)
                self._set_tol(tolerance)

    def aim(self, tolerance: Tolerance) -> Averaging:
        """The runner to go on with."""
        self._set_tol(tolerance)
        self._admit_rivals(tolerance)
        best = min(self.runners, key=self._seconds_left)
        if _LEAD * self._seconds_left(best) < self._seconds_left(self.leader):
            self.leader = best
        return self.leader

    def recover(self, failure: Exception) -> bool:
        """Whether there is a way to go on: a rival may, where the leader has failed."""
        if isinstance(failure, DivergenceError):
            self._diverged.add(self.leader)
            if self._waiting or any(map(self._believable, self.runners)):
                return True
        # After an unbounded bias the leader is in trouble, and `aim` will look for another.
        return self.leader.recover(failure) or isinstance(failure, Unbounded)

    def agree(self) -> bool:
        """False, with a warning, if a rival whose own biases look small contradicts the leader."""
        ours, call = self.leader.summary(), self.leader.call
        for rival in self.runners:
            if rival is self.leader or not self._believable(rival) or not rival.budget().is_sound:
                continue
            theirs = rival.summary()
            error = torch.hypot(ours.error, theirs.error) + 1e-4 * ours.mean.abs()
            gaps = ((ours.mean - theirs.mean).abs() / error).nan_to_num(0, 0, 0)
            gaps[..., 0] = 0
            if gaps.max() > bonferroni(CERTAIN, gradient_of(gaps).numel()):
                row, column = divmod(int(gaps.argmax()), gaps.shape[-1])
                kinds = (type(runner.simulation.estimator) for runner in (self.leader, rival))
                names = " and ".join(kind.__name__ for kind in kinds)
                a, b = (float(summary.mean[row, column]) for summary in (ours, theirs))
                warn(
                    f"{names} disagree on {call.label(row, column)}: {a:.4g} against {b:.4g}, "
                    f"which is {float(gaps.max()):.1f} errors. One has a bias that it cannot see; "
                    "run each by name with a tighter tol"
                )
                return False
        return True
