"""The value and slopes that a plan of `expectation` gives, with errors, for the check."""

import torch
from torch import Tensor

from torchsens.checks.check import drawn_claim
from torchsens.checks.verdict import Claim
from torchsens.estimators import FiniteDifference
from torchsens.model import Wrt, irregular_like
from torchsens.model.observables.term import influence
from torchsens.sampling.paths.derivatives import AdjointSampler, group_for
from torchsens.sampling.paths.sampler import check_finite
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import Moments, Tally
from torchsens.statistic import Function

_PATHS, _LONG_PATHS = 1024, 256


def sample_claim(simulation: Simulation, wrt: Wrt, key: int) -> Claim:
    """The claim from the samplers of the forward and backward passes.

    Their adjoint gives the slopes of one mixture of the statistics.
    """
    problem = simulation.problem
    paths = problem.pilot_paths(_LONG_PATHS if simulation.memory else _PATHS)
    if not wrt.directions or isinstance(simulation.estimator, FiniteDifference):
        return drawn_claim(simulation, wrt, key, paths, "auto")

    adjoint = AdjointSampler(simulation, wrt, group_for(paths), 1)
    then = problem.found.reduction.then if problem.found.reduction else torch.clone
    raws, tallies = list[Tensor](), list[Tally]()
    for batch in adjoint.batches(key, paths):
        forward = adjoint.forward(batch)
        raws.append(adjoint.readout(problem.theta, forward.readings, adjoint.centre)["value"][:, 0])
        check_finite({"value": raws[-1]})
        if not tallies:
            mixture, seed = _mixture(then, raws[0].double())
        gradient, start = adjoint.backward(
            forward, seed[None, None].to(adjoint.centre), adjoint.centre
        )
        check_finite({"gradient": gradient, "start": start})
        moments = {"grad": Moments.of(gradient[..., 0] / adjoint.group)}
        if wrt.start:
            rows, count = adjoint.starts.rows(batch), len(adjoint.starts.points)
            moments["start"] = Moments.of_sparse(start[..., 0], rows, count)
        tallies.append(Tally(batch.size, 0, moments))
    value, parts = influence(then, torch.cat(raws).double())
    slopes, values = sum(tallies, Tally()).moments.values(), Moments.of(value + parts)
    means, errors = (torch.cat([getattr(m, n) for m in slopes])[None] for n in ("mean", "stderr"))
    return Claim(values.mean, values.stderr, values.variance, mixture[None].cpu(), means, errors)


def _mixture(then: Function, raw: Tensor) -> tuple[Tensor, Tensor]:
    """Weights that give each statistic a similar share, and their pull-back to the raw numbers."""
    value, parts = influence(then, raw)
    scale = parts.std(0) + 0.01 * (value + parts).abs().mean(0)
    mixture = (1 + irregular_like(scale) / 2) / torch.where(scale > 0, scale, 1)
    mixture = mixture / mixture.max()
    return mixture, torch.func.vjp(then, raw.mean(0))[1](mixture)[0]
