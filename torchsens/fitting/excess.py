"""What a record's own errors add to a fit's, where the model's records vary far less.

The model's errors rest on its memory, which the statistics need not fix.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsens.fitting import matrices
from torchsens.fitting.descent import Descent
from torchsens.fitting.gauss_newton import Linear

# Times smaller than a record's own errors. A right model's are within about 1.5, plus the record's
# luck over the root of its degrees of freedom. A lopsided record of a slow switch may show up to 4.
_CALMER, _LUCK, _FAR_CALMER = 1.5, 4.0, 4.0
_FREE_CALMER = 2.5  # the most, where a free change may have set the model's memory
_STRETCHES = 128  # of the model's paths, which give their spread to about 6%


class Excess:
    def __init__(self, descent: Descent, *, is_free: bool) -> None:
        self.descent, self.data = descent, descent.trials.data
        calmer = _CALMER + _LUCK / self.data.freedom**0.5
        self.calmer = min(calmer, _FREE_CALMER if is_free else _FAR_CALMER)

    def covariance(self, linear: Linear, root: Tensor) -> Tensor:
        """Of the answer, in units of the bumps, if the model gives the data rootᵀ root.

        A part that statistics share may hide the excess in each, so each parameter is tried too.
        """
        root = torch.cat([root, self._along(torch.eye(root.shape[1]).to(root), root)])
        moves = torch.linalg.solve(linear.axes, self._along(self.descent.mixtures(linear), root).T)
        return linear.covariance(root @ self.descent.weights.T) + moves @ moves.T

    def _along(self, mixtures: Tensor, root: Tensor) -> Tensor:
        """A root of the excess covariance of those `mixtures`, (k, n), that clearly have one."""
        if self.data.covariance is None:
            return mixtures[:0]
        own, felt = mixtures.T @ self.data.covariance @ mixtures, root @ mixtures
        scales = own.diagonal().sqrt()
        if not (wider := scales > self.calmer * felt.norm(dim=0)).any():
            return mixtures[:0]
        scales = scales * (wider & (scales > self.calmer * (self._seen @ mixtures).norm(dim=0)))
        excess = (own - felt.T @ felt) / torch.outer(scales, scales)
        return matrices.root(excess.nan_to_num(0, 0, 0)) * scales

    @cached_property
    def _seen(self) -> Tensor:
        """A root of the covariance that a record of the model itself would claim.

        A record reads its errors off as many stretches as it has degrees of freedom. So it
        overstates those of what cancels over a longer time, as an oscillation does.
        """
        trials = self.descent.trials
        return self.descent.brief(trials, _STRETCHES, trials.duration / self.data.freedom)
