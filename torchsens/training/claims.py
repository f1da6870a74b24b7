"""What the settings of `expectation` give, with errors, so that a plain run can check them."""

import torch

from torchsens.checking.check import drawn_claim
from torchsens.checking.verdict import Claim
from torchsens.estimators import FiniteDifference
from torchsens.problem import Wrt, wiggle
from torchsens.sampling.derivatives import AdjointSampler, group_for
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
    mixture, parts = None, []
    for batch in adjoint.batches(key, paths):
        done = adjoint.forward(batch)
        value = adjoint.readout(problem.theta, done.readings, adjoint.centre)["value"]
        if mixture is None:
            scale = value[:, 0].std(0) + 0.01 * value[:, 0].abs().mean(0)
            mixture = (1 + wiggle(scale) / 2) / torch.where(scale > 0, scale, 1)
            mixture = mixture / mixture.max()
        gradient, start = adjoint.backward(done, mixture[None, None], adjoint.centre)
        check_finite({"value": value, "gradient": gradient, "start": start})
        moments = {"value": Moments.of(value), "grad": Moments.of(gradient[..., 0] / adjoint.group)}
        if wrt.start:
            rows, count = adjoint.starts.rows(batch), len(adjoint.starts.points)
            moments["start"] = Moments.of_sparse(start[..., 0], rows, count)
        parts.append(Tally(batch.size, 0, moments))
    assert mixture is not None
    own, *slopes = sum(parts, Tally()).moments.values()
    means, errors = (torch.cat([getattr(m, n) for m in slopes])[None] for n in ("mean", "stderr"))
    values = own.mean[0], own.stderr[0], own.variance[0]
    return Claim(*values, mixture[None].double().cpu(), means, errors)
