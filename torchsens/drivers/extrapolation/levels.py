"""The noise levels of an extrapolation, and how they share the work in a long-time average."""

import abc
from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.drivers.extrapolation.weights import weights_for
from torchsens.drivers.long_time.long_run import LongRun
from torchsens.model import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Call
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary
from torchsens.sampling.tolerance import Tolerance


class LevelSampling(abc.ABC):
    """The samples at all noise levels, and their weighted sum, which is the extrapolation."""

    def __init__(self, call: Call, problems: dict[float, Problem], power: float) -> None:
        self.call, self.problems = call, problems
        self.weights = torch.tensor(weights_for(list(problems), power), dtype=torch.float64)
        self.watch: Callable[[], None] = lambda: None

    @abc.abstractmethod
    def reach(self, tolerance: Tolerance, known: Summary | None) -> bool:
        """Sample until the weighted sum is within `tolerance`, and say if it can be trusted.

        An answer that is `known` already sets the scale of a relative tolerance.
        """

    @abc.abstractmethod
    def summary(self) -> Summary:
        """The weighted sum, with its error."""

    @abc.abstractmethod
    def estimates(self) -> list[Estimate]:
        """One for each level."""

    @abc.abstractmethod
    def least_noise(self) -> tuple[Simulation | None, Summary]:
        """The simulation and the result at the lowest level."""

    @property
    def backend(self) -> str:
        simulation = self.least_noise()[0]
        return self.estimates()[0].backend if simulation else "none"

    def weighted(self, parts: list[Tensor]) -> Tensor:
        """Each level's part times its weight: (levels, k, columns).

        Only the columns that all have are kept, as a level with no answer also has some for x0.
        """
        columns = min(part.shape[1] for part in parts)
        return self.weights[:, None, None] * torch.stack([part[:, :columns] for part in parts])


class IndependentLevels(LevelSampling):
    """Chaotic paths at different levels soon separate, so each level is a run of its own."""

    runs: list[LongRun]

    def reach(self, tolerance: Tolerance, known: Summary | None) -> bool:
        call, problems = self.call, self.problems.values()
        self.runs = runs = [LongRun(call, problem, None, None, tolerance) for problem in problems]
        reached = not any(run.trouble for run in runs)
        if reached:
            for run in runs:
                run.start()
            for run in runs:
                run.watch = self.watch
            tol = runs[0].tolerance.of(known or self.summary())
            # The least work for Σ w² e² = 1 has each e² in proportion to √price / |w|.
            roots = self.weights.new_tensor([run.price(tol) + 1e-300 for run in runs]).sqrt()
            sizes = self.weights.abs()
            shares = (roots / sizes / (roots * sizes).sum()).sqrt()
            reached = all(run.refine(Tolerance(share * tol)) for run, share in zip(runs, shares))
        trusted = [run.trusted() for run in runs if run.trouble or run.race]
        return reached and all(trusted)

    def summary(self) -> Summary:
        parts = [run.summary() for run in self.runs]
        return Summary(
            self.weighted([part.mean for part in parts]).sum(0),
            self.weighted([part.noise for part in parts]).norm(dim=0),
            self.weighted([part.variance.sqrt() for part in parts]).square().sum(0),
            self.weighted([part.bias for part in parts]).norm(dim=0),
        )

    def estimates(self) -> list[Estimate]:
        return [run.estimate() for run in self.runs]

    def least_noise(self) -> tuple[Simulation | None, Summary]:
        return self.runs[0].simulation, self.runs[0].summary()
