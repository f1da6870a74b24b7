"""The bias in a fit from the number of coefficients that hold a delay's past."""

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.posterior.final_sample import FinalSample
from torchsens.inference.posterior.posterior import Posterior
from torchsens.model.delay_model import coarsened, counts_of
from torchsens.sampling.delay_bias import Unresolved, may_double
from torchsens.sampling.summary import debiased

_SETS = 128  # of data; if chaos parts the pairs, they leave a noise of an eighth of an error
_MOST_BIAS = 0.5  # in the parameters' errors, which it widens by an eighth


def with_delay_bias(final: FinalSample, posterior: Posterior) -> Posterior:
    """Count in the errors how far half the coefficients would move the fit, or ask for more."""
    lab, linear, problem = final.lab, final.linear, final.lab.plan.problem
    if not counts_of(problem):
        return posterior
    values = posterior.values.expand(_SETS, -1)
    fine, coarse = (
        lab.variant(each).summaries(values) for each in (problem, coarsened(problem, 1 / 2))
    )
    finite = fine.isfinite().all(1)
    if finite.sum() < 2:
        raise DivergenceError("at the fitted parameters, the paths blow up")
    changes = (coarse - fine)[finite] @ linear.whitening.T
    moves = changes @ (final.design.axes @ linear.gain).T
    bias = _size_of_mean(moves)
    # A bias that moves no parameter could still be why the fit looks poor.
    explains_misfit = posterior.is_poor and not _size_of_mean(changes).norm() < 1
    is_small = bool((bias < _MOST_BIAS * final.errors).all()) and not explains_misfit
    if not is_small and may_double(problem):
        raise Unresolved
    if not bias.isfinite().all():
        raise ValueError(
            "the delay is too long to resolve: at the fit, paths fail with half of the most "
            "coefficients that the limit allows"
        )
    posterior.add_bias(bias * moves.mean(0).sign())
    return posterior


def _size_of_mean(samples: Tensor) -> Tensor:
    variance = samples.var(0) if len(samples) > 1 else torch.nan * samples.sum(0)
    return debiased(samples.mean(0), (variance / len(samples)).sqrt())
