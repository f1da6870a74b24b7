"""Keep a record's errors from hanging on its exact length.

All of a cycle's error comes from the part of a period that is left over. The model's records may
happen to have none, where the data's has, since the fitted period is not the true one.
"""

import torch
from torch import Tensor

from torchsens.fitting.descent import Descent
from torchsens.fitting.matrices import log_errors

_RECORDS = 128  # in all, which give an error to about 6%
_SURE = 4  # deviations of a measured ratio


def over_lengths(descent: Descent, root: Tensor) -> Tensor:
    """The `root` of the data's covariance, with that of other lengths if it is clearly larger."""
    trials, linear = descent.trials, descent.linear
    if linear is None or not (trials.data.duration and trials.rings):
        return root
    others = descent.brief(trials, trials.problem.pilot_paths(_RECORDS), trials.duration)
    mixtures = descent.mixtures(linear)
    (own, doubt), (theirs, more) = log_errors(root @ mixtures), log_errors(others @ mixtures)
    is_larger = theirs - own > _SURE * (doubt + more).sqrt()
    return torch.cat([root, others]) if is_larger.any() else root
