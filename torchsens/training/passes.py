"""The forward and the backward pass of `expectation`."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.driving.applicability import Method
from torchsens.driving.call import Call, isolated
from torchsens.driving.trust import one_sided_message
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.programs.readouts import AtTimes, WindowedAverage
from torchsens.sampling.derivatives import AdjointSampler, Pass
from torchsens.sampling.differences import BySigns, differences_for
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Moments
from torchsens.sampling.run import round_up, share_of
from torchsens.sampling.sampler import Sampler, check_finite
from torchsens.sampling.simulation import Simulation
from torchsens.training.reuse import Tuning, simulation_of, tuning_for


def forward_pass(
    call: Call, method: Method, times: list[float], paths: int, *, afresh: bool = False
) -> "Average":
    """The forward pass, made again on a new tuning if its own paths contradict the old one."""
    kept, new = tuning_for(call, method, times[-1], paths, afresh=afresh)
    simulation = simulation_of(call, kept)
    if math.isfinite(times[-1]):
        simulation = replace(simulation, readout=AtTimes(simulation.problem, times))
    try:
        average = Average(call, simulation, paths, kept if not new else None)
        if average.signs is None or kept.fits(average.signs):
            return average
    except DivergenceError:
        if new:
            raise
    if not new:
        return forward_pass(call, method, times, paths, afresh=True)
    kept.stale = True
    warn(
        "the observable still drifts along the paths, so they have not reached a stationary law "
        "and the result is biased; `stationary` can say more"
    )
    return average


class Average:
    """The forward pass, and what the backward pass needs of it."""

    def __init__(
        self, call: Call, simulation: Simulation, paths: int, old_tuning: Tuning | None
    ) -> None:
        self.team, self.wrt = call.team, call.wrt
        self.simulation, self.problem = simulation, simulation.problem
        self.paths, self.old_tuning = paths, old_tuning
        self.unguarded = isinstance(
            call.arguments.estimator, Pathwise
        )  # no pilot has vouched for it
        self.sampler = self._sampler(1)
        self.key = call.run.stream(Key("paths"))
        self.batches = self._batches(paths)
        size = sum(batch.size for batch in self.batches)
        call.run.plan(self.sampler, size)
        self.kept: Pass | None = None  # only if one batch holds all the paths; else they are rerun

        def forward() -> list[list[Moments]]:
            parts = []
            for number, batch in enumerate(self.batches):
                parts.append(list(map(Moments.of, self._forward(batch))))
                call.reporter.advance((number + 1) / len(self.batches))
            return parts

        batches = (part for parts in self.team.share(forward) for part in parts)
        self.moments, *signs = (sum(rest, first) for first, *rest in zip(*batches))
        self.signs = torch.stack([signs[0].mean, signs[0].stderr]) if signs else None
        self.value = self.moments.mean.to(self.problem.zero)
        if not simulation.smooth and (self.moments.variance[-1] == 0).any():
            warn(one_sided_message(paths))

    def _batches(self, paths: int) -> list[Paths]:
        """This rank's share of so many paths."""
        first, size = share_of(self.team, 0, paths, 2)
        return _batches(Paths(self.key, first, size), self.sampler.batch())

    def _sampler(self, columns: int) -> Sampler:
        simulation, wrt = self.simulation, self.wrt
        if not wrt.directions:
            return Sampler(simulation, wrt)
        if isinstance(simulation.estimator, FiniteDifference):
            return differences_for(simulation, wrt)
        return AdjointSampler(simulation, wrt, None, columns)

    def _forward(self, batch: Paths) -> list[Tensor]:
        """Each path's value and, for a long-time average, the signs that judge the tuning."""
        sampler, theta, readout = self.sampler, self.problem.theta, self.simulation.readout
        if isinstance(sampler, AdjointSampler) and len(self.batches) == 1:
            self.kept = sampler.forward(batch)
            readings = self.kept.readings
        else:
            readings = sampler.read(theta, batch)
        value = readout(theta, readings, sampler.centre)["value"]
        check_finite({"value": value})
        judged = isinstance(readout, WindowedAverage) and self.paths >= 32
        return [value, readout.signs(readings)] if judged else [value]  # type: ignore[attr-defined]

    def _pull_back(self, sampler: Sampler, batch: Paths, seeds: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over the batch for the parameters, and each path's part for its start."""
        if not isinstance(sampler, AdjointSampler):
            slopes = torch.einsum(
                "nrkp,crk->npc", sampler.samples(batch)["slopes"].to(seeds), seeds
            )
            return slopes[:, : self.wrt.size].sum(0), slopes[:, self.wrt.size :]
        done = self.kept if self.kept and sampler is self.sampler else sampler.forward(batch)
        centre = torch.zeros_like(self.value)
        if self.simulation.estimator and self.simulation.estimator.center:
            # Each path is centred on the mean of the others, which adds no bias.
            own = sampler.readout(self.problem.theta, done.readings, centre)["value"]
            centre = self.value + (self.value - own) / (self.paths - 1)
        gradient, start = sampler.backward(done, seeds, centre)
        check_finite({"gradient": gradient, "start": start})
        if len(gradient) == batch.size >= 128:
            self._check_tails(gradient)
        return gradient.sum(0), start

    def _check_tails(self, gradients: Tensor) -> None:
        shares = gradients.flatten(1).double().square()
        most = 0.25 if self.unguarded else 0.8
        if (shares.amax(0) > (most + 16 / len(shares)) * shares.sum(0)).any():
            if self.old_tuning:  # the model may have outgrown its spring
                self.old_tuning.stale = True
            warn(
                "one path dominates the gradient, which is then mostly noise. Under chaos the "
                "variance explodes unless the estimator is a strong enough Spring"
            )

    def backward(self, cotangent: Tensor) -> list[Tensor]:
        team, problem = self.team, self.problem
        with isolated(team):
            # Ranks may have put the value into different losses, and each needs all the paths.
            given = torch.stack(team.gather(cotangent.detach().reshape(self.value.shape).cpu()))
            seeds, owners = (
                given.unique(dim=0, return_inverse=True) if team.size > 1 else (given, [0])
            )
            seeds, paths, batches = seeds.to(problem.zero), self.paths, self.batches
            if isinstance(self.sampler, BySigns):  # the entries part only over a whole design
                paths = round_up(paths, self.sampler.group)
                batches = self._batches(paths)

            def sums() -> tuple[Tensor, Tensor]:
                sampler = self.sampler if len(seeds) == 1 else self._sampler(len(seeds))
                flat = seeds.new_zeros(self.wrt.size, len(seeds))
                starts = seeds.new_zeros(*problem.starts.shape, len(seeds))
                for batch in batches if self.wrt.directions else []:
                    gradient, start = self._pull_back(sampler, batch, seeds)
                    flat += gradient
                    if self.wrt.start:
                        starts.index_add_(0, sampler.starts.rows(batch), start)
                return flat.cpu(), starts.cpu()

            flat, starts = (
                torch.stack(parts).sum(0)[..., owners[team.rank]] / paths
                for parts in zip(*team.share(sums))
            )
        return [*self.wrt.split(flat), starts.reshape(problem.model.x0.shape)]


def _batches(paths: Paths, most: int) -> list[Paths]:
    """Of equal size where possible, since the torch backend traces each size; none of one path."""
    count = -(-paths.size // (2 * most))
    edges = [paths.first + paths.size * n // count for n in range(count + 1)] if count else []
    return [Paths(paths.key, a, b - a) for a, b in itertools.pairwise(edges)]
