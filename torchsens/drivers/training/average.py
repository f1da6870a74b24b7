"""The forward and the backward pass of `expectation`, over one set of paths."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.backends.torch.kernel import DirectKernel
from torchsens.errors import warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.model import Wrt
from torchsens.sampling.call.call import Call, isolated
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.derivatives import AdjointSampler, Pass
from torchsens.sampling.paths.differences import HadamardDifferences, differences_for
from torchsens.sampling.paths.sampler import Sampler, check_finite
from torchsens.sampling.paths.walker import Tape
from torchsens.sampling.run import round_up, share_of
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary
from torchsens.sampling.tallies.derived_statistics import check_then, derived_tally
from torchsens.sampling.tallies.heavy_tails import is_one_sided, one_sided_message
from torchsens.sampling.tallies.jackknife import JackknifeSums, lots_for
from torchsens.sampling.tallies.moments import Moments, Tally


def summing_sampler(simulation: Simulation, wrt: Wrt, columns: int = 1) -> Sampler:
    """The sampler of a call, which needs only the sum of its paths' gradients."""
    if not wrt.directions:
        return Sampler(simulation, wrt)
    if isinstance(simulation.estimator, FiniteDifference):
        return differences_for(simulation, wrt)
    return AdjointSampler(simulation, wrt, None, columns)


_FEWEST_JUDGED = 32  # paths, whose drift and correlation may end a plan


class Average:
    """The forward pass, and what the backward pass needs of it."""

    def __init__(
        self,
        call: Call,
        simulation: Simulation,
        paths: int,
        discard: Callable[[], None] = lambda: None,
        segment_key: int | None = None,
    ) -> None:
        """`discard` drops the plan, if that is an earlier call's.

        With a `segment_key`, for their noise, the paths are a segment of longer ones.
        """
        self.team, self.wrt, self.paths, self.discard = call.team, call.wrt, paths, discard
        self.simulation, self.problem = simulation, simulation.problem
        self.unguarded = isinstance(call.arguments.estimator, Pathwise)  # so no pilot has tested it
        self.sampler = summing_sampler(simulation, self.wrt)
        self.is_segment, reduction = segment_key is not None, self.problem.found.reduction
        self.then = reduction if reduction and reduction.has_then else None
        self.key = call.run.stream(Key("paths")) if segment_key is None else segment_key
        self.batches = self._batches(paths)
        size = sum(batch.size for batch in self.batches)
        call.run.plan(self.sampler, size)
        self.kept: Pass | None = None  # only if one batch holds all the paths; else they are rerun
        self._ends: list[Tensor] = []  # of each batch of a segment

        def forward() -> list[list[Any]]:
            parts = []
            for number, batch in enumerate(self.batches):
                value, *signs = self._forward(batch)
                parts.append([self._tallied(value, batch), *map(Moments.of, signs)])
                call.reporter.advance((number + 1) / len(self.batches))
            return parts

        batches = (part for parts in self.team.share(forward) for part in parts)
        tally, *signs = (sum(rest, first) for first, *rest in zip(*batches))
        self.signs = torch.stack([signs[0].mean, signs[0].stderr]) if signs else None
        self._tally, self.moments = tally, tally.moments["value"]
        self.raw = tally.mean[..., 0].to(self.sampler.centre)
        value = self.then.then(self.raw) if self.then else self.raw
        if self.then:
            check_then(self.then, value)
        self.value = value.to(self.problem.zero)
        if not simulation.smooth and is_one_sided(
            simulation, self.stated, -1, Summary.of(self.stated, -1)
        ):
            warn(one_sided_message(paths))

    @functools.cached_property
    def stated(self) -> Tally:
        """The tally of the statistics themselves, with their errors."""
        tally = self._tally
        return derived_tally(tally, self.then, lambda f, m: f(m), None) if self.then else tally

    @property
    def calls_model_again(self) -> bool:
        """Whether the backward pass may call the drift, the noise or the observable.

        It does not if it only sweeps back over one traced batch, whose kernel took the average.
        """
        is_traced = type(self.sampler.walker.kernel) is not DirectKernel
        return not (
            self.kept and self.team.size == 1 and is_traced and self.sampler.readout.averages
        )

    def ends(self) -> Tensor:
        """(paths, d): where the segment has left the paths of all ranks."""
        shared = self.team.size > 1
        ranks = self.team.gather([x.cpu() if shared else x for x in self._ends])
        return torch.cat([x for batches in ranks for x in batches]).to(self.problem.zero.device)

    def _batches(self, paths: int) -> list[Paths]:
        """This rank's share of so many paths, in batches."""
        first, size = share_of(self.team, 0, paths, 2)
        return _batches(Paths(self.key, first, size), self.sampler.batch())

    def _tallied(self, value: Tensor, batch: Paths) -> Tally:
        samples = {"value": value[..., None]}
        lots = (
            JackknifeSums.of(samples, batch, 1, lots_for(value[0].numel())) if self.then else None
        )
        return Tally(batch.size, 0, {"value": Moments.of(samples["value"])}, lots)

    def _forward(self, batch: Paths) -> list[Tensor]:
        """Each path's value and, for a long-time average, the diagnostics that test the plan."""
        sampler, theta, readout = self.sampler, self.problem.theta, self.sampler.readout
        keeps = isinstance(sampler, AdjointSampler) and len(self.batches) == 1
        tape = Tape() if keeps or self.is_segment else None
        readings = sampler.walker.walk(theta, sampler.starts(theta, batch), batch, tape=tape)
        if tape and keeps:
            self.kept = Pass(readings, tape)
        if tape and self.is_segment and (end := tape[-1][-1].end) is not None:
            self._ends.append(end)
        value = readout(theta, readings, sampler.centre)["value"]
        check_finite({"value": value})
        judged = readout.averages and self.paths >= _FEWEST_JUDGED and not self.is_segment
        return [value, readout.signs(readings)] if judged else [value]

    def _pull_back(self, sampler: Sampler, batch: Paths, seeds: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient by the parameters, summed over the batch, and each path's by its start."""
        if not isinstance(sampler, AdjointSampler):
            slopes = sampler.samples(batch)["slopes"].to(seeds)
            slopes = torch.einsum("nrkp,crk->npc", slopes, seeds)
            return slopes[:, : self.wrt.size].sum(0), slopes[:, self.wrt.size :]
        forward = self.kept if self.kept and sampler is self.sampler else sampler.forward(batch)
        centre = torch.zeros_like(self.raw)
        if self.simulation.estimator and self.simulation.estimator.center:
            # Each path is centred on the mean of the others, which adds no bias.
            values = sampler.readout(self.problem.theta, forward.readings, centre)["value"]
            centre = self.raw + (self.raw - values) / (self.paths - 1)
        gradient, start = sampler.backward(forward, seeds, centre)
        check_finite({"gradient": gradient, "start": start})
        if len(gradient) == batch.size >= 128:
            self._check_tails(gradient)
        return gradient.sum(0), start

    def _check_tails(self, gradients: Tensor) -> None:
        """Warn, and drop a reused plan, if one path holds most of the squared gradient."""
        shares = gradients.flatten(1).double().square()
        most = 0.25 if self.unguarded else 0.8
        if (shares.amax(0) > (most + 16 / len(shares)) * shares.sum(0)).any():
            self.discard()  # the model may have outgrown it
            warn(
                "one path dominates the gradient, which is then mostly noise. If it rests on a "
                "rare event, use more paths; under chaos, leave out the estimator or use a "
                "stronger Spring"
            )

    def backward(self, cotangent: Tensor) -> list[Tensor]:
        """The gradient for each parameter, and then for x0."""
        team, problem = self.team, self.problem
        with isolated(team):
            # Ranks may have put the value into different losses, and each needs all the paths.
            given = torch.stack(team.gather(cotangent.detach().reshape(self.value.shape).cpu()))
            shared = team.size > 1
            seeds, owners = given.unique(dim=0, return_inverse=True) if shared else (given, [0])
            seeds, paths, batches = seeds.to(self.raw), self.paths, self.batches
            if isinstance(
                self.sampler, HadamardDifferences
            ):  # only a whole design separates the entries
                paths = round_up(paths, self.sampler.group)
                batches = self._batches(paths)

            if self.then and self.sampler.bumps is not None:
                return self._differences_of_means(seeds[owners[team.rank]], batches)
            if self.then:
                pull_back = torch.func.vjp(self.then.then, self.raw)[1]
                seeds = torch.stack([pull_back(seed)[0] for seed in seeds])

            def sums() -> tuple[Tensor, Tensor]:
                sampler = self.sampler
                if len(seeds) > 1:
                    sampler = summing_sampler(self.simulation, self.wrt, len(seeds))
                flat = seeds.new_zeros(self.wrt.size, len(seeds))
                starts = seeds.new_zeros(len(problem.starts), self.wrt.width, len(seeds))
                for batch in batches if self.wrt.directions else []:
                    gradient, start = self._pull_back(sampler, batch, seeds)
                    flat += gradient
                    if self.wrt.start:
                        starts.index_add_(0, sampler.starts.rows(batch), start.to(starts))
                return flat.cpu(), starts.cpu()

            flat, starts = (
                torch.stack(parts).sum(0)[..., owners[team.rank]] / paths
                for parts in zip(*team.share(sums))
            )
        return [*self.wrt.split(flat), starts.reshape(self.wrt.start or -1)]

    def _differences_of_means(self, seed: Tensor, batches: list[Paths]) -> list[Tensor]:
        """The gradient of a function of the means, by differences of it between the bumped runs."""
        parts = self.team.share(lambda: sum(map(self.sampler.draw, batches), Tally()))
        slopes = self.sampler.fit(sum(parts, Tally())).mean[: len(seed), :, 1:]
        flat = torch.einsum("rkp,rk->p", slopes, seed.cpu())
        starts = [flat[self.wrt.size :].view(self.wrt.start)] if self.wrt.start else []
        return [*self.wrt.split(flat), *starts]


def _batches(paths: Paths, usual: int) -> list[Paths]:
    """Split the paths into batches of 2 to 2 × `usual`. A single one need not be run again.

    They are of equal size where possible, since the torch backend traces each size.
    """
    count = -(-paths.size // (2 * usual))
    edges = [paths.first + paths.size * n // count for n in range(count + 1)] if count else []
    return [Paths(paths.key, a, b - a) for a, b in itertools.pairwise(edges)]
