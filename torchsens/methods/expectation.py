"""A statistic as a differentiable tensor."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError, positive, warn, whole
from torchsens.estimators import Estimator, FiniteDifference
from torchsens.methods.applicability import resolve
from torchsens.methods.job import Job, isolated, working
from torchsens.methods.options import Options
from torchsens.methods.plans import design_for
from torchsens.methods.trust import one_sided_message
from torchsens.problem.inputs import Start, Wrt, requiring_grad
from torchsens.problem.problem import Observable, Problem
from torchsens.reporting.tensorboard import log_call
from torchsens.sampling.derivatives import AdjointSampler, Pass
from torchsens.sampling.design import Design
from torchsens.sampling.moments import Moments
from torchsens.sampling.run import share_of
from torchsens.sampling.sampler import DifferenceSampler, Sampler, check_finite
from torchsens.steppers import Stepper


def expectation(
    sde: Any,
    observable: Observable,
    x0: Start,
    T: float,
    *,
    paths: int,
    estimator: Estimator | None = None,
    stepper: Stepper | None = None,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
    writer: Any = None,
    group: Any = None,
) -> Tensor:
    """The mean of `observable` at time `T`, or in the long run if `T` is `math.inf`, as a tensor.

    Its backward pass is one adjoint sweep, which reaches every tensor that the model, the
    observable or `x0` is made from. It cannot be differentiated twice. The value and the gradient
    come from the same paths, so the gradient of a nonlinear loss has a bias of order 1 / `paths`.

    The arguments are those of `sensitivity`.
    """
    differentiate = torch.is_grad_enabled()
    options = Options(estimator, stepper, seed, backend, progress, writer, group)
    with working("expectation", options) as job:
        T, paths = math.inf if math.inf == T else positive("T", T), whole("paths", paths, 2)
        problem = Problem(sde, observable, x0, options.rule)
        inputs = [*problem.capture.sources, x0]
        wrt = (
            requiring_grad(problem.capture, x0, problem.reads)
            if differentiate
            else Wrt((), (), (), None)
        )
        attached = [inputs[place] for place in wrt.places] + [x0] * bool(wrt.start)
        wrt = wrt.without_start() if math.inf == T else wrt
        method = resolve(problem, wrt, estimator, stepper, averaged=math.inf == T)
        job.begin(problem, wrt, T=T, paths=paths)
        design = design_for(job, method, T)
        try:
            average = _Average(job, design, paths)
        except DivergenceError:  # the plan may be out of date
            average = _Average(job, design_for(job, method, T, afresh=True), paths)
        if writer is not None and job.team.leads:
            log_call(writer, average.moments)
    return _Expectation.apply(average, *attached)


class _Average:
    """The forward pass, and what the backward pass needs of it."""

    def __init__(self, job: Job, design: Design, paths: int) -> None:
        self.team, self.design, self.wrt, self.problem = job.team, design, job.wrt, job.problem
        self.paths = paths
        self.sampler = self._sampler(1)
        first, size = share_of(self.team, 0, paths, 2)
        self.batches = _batches(Paths(job.run.key("paths"), first, size), self.sampler.batch())
        self.kept: Pass | None = None  # only if one batch holds all the paths; else they are rerun

        def forward() -> list[Moments]:
            parts = []
            for number, batch in enumerate(self.batches):
                parts.append(Moments.of(self._forward(batch)))
                job.reporter.advance((number + 1) / len(self.batches))
            return parts

        first_part, *rest = (part for parts in self.team.share(forward) for part in parts)
        self.moments = sum(rest, first_part)
        self.value = self.moments.mean.to(self.problem.zero)
        if not design.smooth and (self.moments.variance == 0).any():
            warn(one_sided_message(paths))

    def _sampler(self, columns: int) -> Sampler:
        design, wrt = self.design, self.wrt
        if not wrt.directions:
            return Sampler(design, wrt)
        if isinstance(design.estimator, FiniteDifference):
            return DifferenceSampler(design, wrt, design.estimator.bump)
        return AdjointSampler(design, wrt, None, columns)

    def _forward(self, batch: Paths) -> Tensor:
        sampler, theta = self.sampler, self.problem.theta
        if isinstance(sampler, AdjointSampler) and len(self.batches) == 1:
            self.kept = sampler.forward(batch)
            value = sampler.readout(theta, self.kept.readings, sampler.centre)["value"]
        else:
            value = sampler.evaluate(theta, sampler.starts, batch)["value"]
        check_finite({"value": value})
        return value

    def _pull_back(self, sampler: Sampler, batch: Paths, seeds: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over the batch for the parameters, and each path's part for its start."""
        if not isinstance(sampler, AdjointSampler):
            slopes = torch.einsum("nrkp,crk->npc", sampler.samples(batch)["slopes"], seeds)
            return slopes[:, : self.wrt.size].sum(0), slopes[:, self.wrt.size :]
        done = self.kept if self.kept and sampler is self.sampler else sampler.forward(batch)
        centre = torch.zeros_like(self.value)
        if self.design.estimator and self.design.estimator.center:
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
        most = 0.8 if self.design.estimator and self.design.estimator.weighted else 0.25
        if (shares.amax(0) > (most + 16 / len(shares)) * shares.sum(0)).any():
            warn(
                "one path dominates the gradient, which is then mostly noise. Under chaos the "
                "variance explodes unless the estimator is a strong enough Spring"
            )

    def backward(self, cotangent: Tensor) -> list[Tensor]:
        team, problem = self.team, self.problem
        with isolated(team):
            # Ranks may have put the value into different losses, and each needs all the paths.
            given = torch.stack(team.gather(cotangent.detach().reshape(1, -1).cpu()))
            seeds, owners = (
                given.unique(dim=0, return_inverse=True) if team.size > 1 else (given, [0])
            )
            seeds = seeds.to(problem.zero)

            def sums() -> tuple[Tensor, Tensor]:
                sampler = self.sampler if len(seeds) == 1 else self._sampler(len(seeds))
                flat = seeds.new_zeros(self.wrt.size, len(seeds))
                starts = seeds.new_zeros(*problem.starts.shape, len(seeds))
                for batch in self.batches if self.wrt.directions else []:
                    gradient, start = self._pull_back(sampler, batch, seeds)
                    flat += gradient
                    if self.wrt.start:
                        starts.index_add_(0, sampler.rows(batch), start)
                return flat.cpu(), starts.cpu()

            flat, starts = (
                torch.stack(parts).sum(0)[..., owners[team.rank]] / self.paths
                for parts in zip(*team.share(sums))
            )
        return [*self.wrt.split(flat), starts.reshape(problem.x0.shape)]


def _batches(paths: Paths, most: int) -> list[Paths]:
    """Of equal size where possible, since the torch backend traces each size; none of one path."""
    count = -(-paths.size // (2 * most))
    edges = [paths.first + paths.size * n // count for n in range(count + 1)] if count else []
    return [Paths(paths.key, a, b - a) for a, b in itertools.pairwise(edges)]


class _Expectation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, average: _Average, *inputs: Tensor) -> Tensor:
        ctx.average, ctx.likes = average, [tensor.new_empty(0) for tensor in inputs]
        return average.value.reshape(average.problem.observed).clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "torchsens.expectation has no second derivative; call backward or grad without "
                "create_graph=True"
            )
        gradients = ctx.average.backward(cotangent)
        return None, *(gradient.to(like) for gradient, like in zip(gradients, ctx.likes))
