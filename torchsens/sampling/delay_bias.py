"""A delay's coefficients as an approximation: the same paths with half of them measure its bias."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import DivergenceError
from torchsens.model import Problem
from torchsens.model.history import counts_of, halved
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.simulation import OutOfTime
from torchsens.sampling.step_bias import Change
from torchsens.sampling.study import Study
from torchsens.sampling.summary import worst
from torchsens.sampling.tallies.moments import Tally


class Unresolved(Exception):
    """Abandons the work, to begin it again with twice the coefficients.

    Those change the state and its rates, so nothing that the pilots have found need hold.
    """


def may_double(problem: Problem) -> bool:
    size = problem.size + problem.model.layout.history
    return 2 * max(counts_of(problem)) <= limits.DELAY_COEFFICIENTS and size <= limits.STATE_SIZE


class DelayBias(Approximation):
    """The whole change from half the coefficients counts as bias.

    The bias falls at least as 1 / count, as it does where a rough past enters nonlinearly.
    """

    price = 4.0  # twice the state, and half the step

    def __init__(self, study: Study) -> None:
        self.study = study
        self._tallies: tuple[Tally, Tally] | None = None  # with all the coefficients, and with half

    @staticmethod
    def if_delayed(study: Study) -> list["DelayBias"]:
        return [DelayBias(study)] if counts_of(study.simulation.problem) else []

    def measure(self, paths: int) -> None:
        study, problem = self.study, self.study.simulation.problem
        try:
            coarse = study.tally_of(replace(study.simulation, problem=halved(problem)), paths)
        except OutOfTime:
            study.run.out_of_time = True
        except DivergenceError:
            if may_double(problem):
                raise Unresolved from None
            raise
        else:
            # A run that the deadline has cut short measures less well than the last whole one.
            if self._tallies is None or coarse.paths >= study.tally.paths:
                self._tallies = study.tally, coarse

    def _change(self, row: int | slice) -> Change:
        """Its noise is as for independent paths, which is too much unless chaos parts them."""
        if self._tallies is None:
            zero = torch.zeros_like(self.study.tally.mean[row])
            return Change(zero + torch.inf, zero)
        fine, coarse = self._tallies
        return Change((coarse.mean - fine.mean)[row], torch.hypot(coarse.stderr, fine.stderr)[row])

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
