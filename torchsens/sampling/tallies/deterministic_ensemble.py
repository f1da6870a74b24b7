"""The errors of an ensemble with no noise, whose paths repeat once each start has been used."""

import math
from typing import NamedTuple

from torch import Tensor

from torchsens.model import Problem, Wrt
from torchsens.sampling.call.applicability import has_no_noise
from torchsens.sampling.error_budget import Exhausted


class Ensemble(NamedTuple):
    distinct: float  # the number of distinct paths; infinite if anything is random, or all are one
    columns: int  # of a `Summary`, before those of x0
    is_sample: bool = True  # whether the starts stand for a law, and are not the whole of it

    @staticmethod
    def of(problem: Problem, wrt: Wrt) -> "Ensemble":
        fixed = len(problem.starts) > 1 and problem.model.law is None and has_no_noise(problem)
        return Ensemble(len(problem.starts) if fixed else math.inf, 1 + wrt.size)

    def noise(self, stderr: Tensor, paths: int) -> Tensor:
        """The sampling error, given that no more than `distinct` of the paths differ.

        The starts are a sample of a law. A slope by one start is exact if all were used equally.
        """
        if paths < self.distinct:
            return stderr
        noise = stderr * math.sqrt(paths / self.distinct)
        exact = slice(self.columns * self.is_sample, None)
        noise[..., exact] = stderr[..., exact] * bool(paths % self.distinct)
        return noise

    def spent(self) -> Exhausted:
        """The exception for when each start has been used, and the error is still too large."""
        return Exhausted(
            f"the model has no noise, so its {self.distinct:,} starts are all the paths there "
            "are, and their spread leaves more error than is asked for; give more starts, or a "
            "distribution for x0"
        )
