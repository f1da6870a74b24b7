"""The errors that a free parameter leaves in the others, where its effect has only saturated.

A capacity far above the data, or a rate far too fast for them, has no slope. A smaller one may
still fit as well, with other values of the rest.
"""

import torch
from torch import Tensor

from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.summaries.least_squares import LeastSquaresData

_FACTORS = 2 ** torch.linspace(-16, 16, 129, dtype=torch.float64, device="cpu")
_ERRORS = 2  # within which a point fits as well


def with_saturated_entries(posterior: Posterior) -> Posterior:
    """Count the longest refit at any other size of a free entry as a bias of two errors.

    Only a model with no randomness is tried, as there one simulation judges a point.
    """
    if isinstance(posterior.linear.lab.data, LeastSquaresData):
        for entry in posterior.is_free.nonzero().flatten().tolist():
            posterior.add_bias(_longest_refit(posterior, entry) / _ERRORS)
    return posterior


def _longest_refit(posterior: Posterior, entry: int) -> Tensor:
    """The longest shift of the fixed coordinates that makes up for some factor on this entry.

    Each factor gets one Gauss-Newton step, which counts only if it then fits.
    """
    linear = posterior.linear

    def residuals_after(moves: Tensor) -> Tensor:
        values = linear.space.values(linear.design.at(linear.best + moves))
        values[:, entry] *= _FACTORS
        return (linear.observed - linear.lab.unrecorded_summaries(values)) @ linear.whitening.T

    moves = residuals_after(_FACTORS.new_zeros(len(_FACTORS), len(linear.best))) @ linear.gain.T
    moves = moves.nan_to_num(0, 0, 0)
    misfits = residuals_after(moves).square().sum(1)
    fits = misfits < linear.misfit(linear.best) + _ERRORS**2 * posterior.widening
    slopes = linear.space.slopes(posterior.u, torch.zeros_like(posterior.u))
    is_fixed, axes = (slopes[posterior.is_free] == 0).all(0), linear.design.axes
    shifts = moves @ axes.T * fits[:, None] * is_fixed
    return shifts[(shifts / axes.norm(dim=1)).norm(dim=1).argmax()]
