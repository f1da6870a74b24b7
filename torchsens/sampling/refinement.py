"""The one loop that samples to a tolerance, and what it needs of a method."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import torch

from torchsens.errors import DivergenceError, warn
from torchsens.sampling.error_budget import Approximation, ErrorBudget, Exhausted, Unbounded
from torchsens.sampling.run import Run
from torchsens.sampling.summary import Summary
from torchsens.sampling.tolerance import Tolerance


class Sampling(abc.ABC):
    """A sample that can grow, and the approximations that it rests on."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.approximations: list[Approximation] = []
        self.tol = torch.full((1, 1), math.inf, dtype=torch.float64, device="cpu")
        self.trouble = ""  # why there is no error bar, once that is known

    @abc.abstractmethod
    def sampled(self) -> Summary:
        """The estimate and its noise."""

    @abc.abstractmethod
    def grow(self, factor: float) -> None:
        """Draw the next round on the way to `factor` times the work, or raise `Exhausted`."""

    @abc.abstractmethod
    def seconds(self) -> float:
        """The time that the sample so far has taken."""

    def double_check(self) -> bool:
        """Once the error seems within tol, run what could refute that. Returns whether any ran."""
        return False

    def budget(self) -> ErrorBudget:
        sampled = self.sampled()
        biases = {dial: dial.bias() for dial in self.approximations}
        return ErrorBudget(sampled, biases, self.tol.expand_as(sampled.mean))

    def summary(self) -> Summary:
        """The estimate with its whole error."""
        summary = self.budget().summary
        unknown = torch.full_like(summary.bias, math.inf)
        return replace(summary, bias=unknown) if self.trouble else summary

    def aim(self, tolerance: Tolerance) -> "Sampling":
        """Update `tol` from the estimate so far, and return this sampling."""
        self.tol = tolerance.of(self.sampled())
        return self

    def recover(self, failure: Exception) -> bool:
        """Handle a failed move: raise, warn or note it. Returns whether sampling can go on."""
        if isinstance(failure, DivergenceError):
            raise failure
        if isinstance(failure, Unbounded):
            self.trouble = str(failure)
        else:
            warn(str(failure))
        return False


class Refinable(Protocol):
    """A `Sampling`, or several that take turns."""

    def aim(self, tolerance: Tolerance) -> Sampling:
        """The sampling to work on next, with its `tol` brought up to date."""

    def recover(self, failure: Exception) -> bool: ...


def refine(method: Refinable, tolerance: Tolerance, worth_waiting: Callable[[float], bool]) -> bool:
    """From a first round, spend where the error falls fastest. Returns whether it got within tol.

    `worth_waiting` is asked before each move, with the seconds that seem to be left.
    """
    while True:
        sampling = method.aim(tolerance)
        if sampling.trouble or sampling.run.out_of_time:
            return False
        budget = sampling.budget()
        try:
            if budget.is_met:
                if not sampling.double_check():
                    return True
                continue
            dial, work = budget.best_move()
            if not worth_waiting(max(0.0, work - 1) * sampling.seconds()):
                return False
            if dial:
                dial.tighten()
            else:
                sampling.grow(work)
        except (Exhausted, DivergenceError) as failure:
            if not method.recover(failure):
                return False
