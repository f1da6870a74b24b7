"""What the settings of `expectation` give, with errors, so that a plain run can check them."""

import torch
from torch import Tensor

from torchsens.checking.check import drawn_claim
from torchsens.checking.verdict import Claim
from torchsens.estimators import FiniteDifference
from torchsens.problem import Wrt, wiggle
from torchsens.problem.term import influence
from torchsens.sampling.derivatives import AdjointSampler, Pass, group_for
from torchsens.sampling.moments import Moments, Tally
from torchsens.sampling.sampler import check_finite
from torchsens.sampling.simulation import Simulation

_PATHS, _LONG_PATHS = 1024, 256


def sample_claim(simulation: Simulation, wrt: Wrt, key: int) -> Claim:
    """By the samplers of the two passes. Their adjoint carries one mixture of the statistics."""
    problem = simulation.problem
    paths = problem.pilot_paths(_LONG_PATHS if simulation.memory else _PATHS)
    if not wrt.directions or isinstance(simulation.estimator, FiniteDifference):
        return drawn_claim(simulation, wrt, key, paths, "auto")

    adjoint = AdjointSampler(simulation, wrt, group_for(paths), 1)
    batches, reduction = adjoint.batches(key, paths), problem.found.reduction
    then = reduction.then if reduction else torch.clone

    def values(done: Pass) -> Tensor:
        return adjoint.readout(problem.theta, done.readings, adjoint.centre)["value"][:, 0]

    first = adjoint.forward(batches[0])
    raw = torch.cat([values(first), *(values(adjoint.forward(own)) for own in batches[1:])])
    check_finite({"value": raw})
    value, parts = influence(then, raw.double())
    scale = parts.std(0) + 0.01 * (value + parts).abs().mean(0)
    mixture = (1 + wiggle(scale) / 2) / torch.where(scale > 0, scale, 1)
    mixture = mixture / mixture.max()
    seed = torch.func.vjp(then, raw.double().mean(0))[1](mixture)[0].to(adjoint.centre)
    tallies = []
    for batch in batches:
        done = first if batch is batches[0] else adjoint.forward(batch)
        gradient, start = adjoint.backward(done, seed[None, None], adjoint.centre)
        check_finite({"gradient": gradient, "start": start})
        moments = {"grad": Moments.of(gradient[..., 0] / adjoint.group)}
        if wrt.start:
            rows, count = adjoint.starts.rows(batch), len(adjoint.starts.points)
            moments["start"] = Moments.of_sparse(start[..., 0], rows, count)
        tallies.append(Tally(batch.size, 0, moments))
    slopes, own = sum(tallies, Tally()).moments.values(), Moments.of(value + parts)
    means, errors = (torch.cat([getattr(m, n) for m in slopes])[None] for n in ("mean", "stderr"))
    return Claim(own.mean, own.stderr, own.variance, mixture[None].cpu(), means, errors)
