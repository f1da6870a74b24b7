"""A delay's coefficients as an approximation: the same paths with fewer measure its bias."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import DivergenceError
from torchsens.model import Problem
from torchsens.model.delay_model import coarsened, counts_of
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.simulation import OutOfTime
from torchsens.sampling.step_bias import Change
from torchsens.sampling.study import Study
from torchsens.sampling.summary import worst
from torchsens.sampling.tallies.moments import Tally

_SHARES = 1 / 2, 3 / 4  # of the coefficients. Near a kink the bias oscillates, so one could agree.


class Unresolved(Exception):
    """Abandons the work, to begin it again with twice the coefficients.

    Those change the state and its rates, so nothing that the pilots have found need hold.
    """


def may_double(problem: Problem) -> bool:
    size = problem.size + problem.model.layout.history
    return 2 * max(counts_of(problem)) <= limits.DELAY_COEFFICIENTS and size <= limits.STATE_SIZE


class DelayBias(Approximation):
    """The larger whole change from fewer coefficients counts as bias.

    The bias falls at least as 1 / count, as it does where a rough past enters nonlinearly.
    """

    price = 4.0  # twice the state, and commonly half the step

    def __init__(self, study: Study) -> None:
        self.study = study
        self._tallies: list[Tally] = []  # with all the coefficients, and then with each share

    @staticmethod
    def if_delayed(study: Study) -> list["DelayBias"]:
        return [DelayBias(study)] if counts_of(study.simulation.problem) else []

    def measure(self, paths: int) -> None:
        study, problem = self.study, self.study.simulation.problem
        try:
            coarse = [
                study.tally_of(replace(study.simulation, problem=coarsened(problem, share)), paths)
                for share in _SHARES
            ]
        except OutOfTime:
            study.run.out_of_time = True
        except DivergenceError:
            if may_double(problem):
                raise Unresolved from None
            raise
        else:
            # A run that the deadline has cut short measures less well than the last whole one.
            if not self._tallies or coarse[-1].paths >= study.tally.paths:
                self._tallies = [study.tally, *coarse]

    def _change(self, row: int | slice) -> Change:
        """The runs share their noise, so `hypot` overstates the error, unless chaos parts them."""
        if not self._tallies:
            zero = torch.zeros_like(self.study.tally.mean[row])
            return Change(zero + torch.inf, zero)
        fine, half, more = self._tallies
        change = (half.mean - fine.mean).abs().maximum((more.mean - fine.mean).abs())
        return Change(change[row], torch.hypot(half.stderr, fine.stderr)[row])

    def by_row(self) -> Tensor:
        return self._change(slice(None)).size.abs()

    def bias(self) -> Bias:
        change = self._change(self.study.row)
        return Bias(change.size.abs(), change.sure)

    def tighten(self) -> None:
        if may_double(self.study.simulation.problem):
            raise Unresolved
        raise Exhausted(
            f"the delay's bias, {worst(self.bias().size):.2g}, is too large for tol even at the "
            "limit of coefficients; it is counted in the error"
        )
