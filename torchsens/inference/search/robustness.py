"""What keeps a fit from being steered astray, by data that are far off or unlike the model."""

import torch
from torch import Tensor

_FAR = 15  # times the usual gap
_UNLIKELY = 1e-4
_REACH = 30  # widths of a design, within which the parameters count as unknown


def slack_of_far_ones(gap: Tensor, covariance: Tensor) -> Tensor:
    """On the way to the data, one far statistic would draw all the parameters to serve it alone."""
    variances = covariance.diagonal()
    usual = (gap.abs() / variances.sqrt()).median().clamp(min=1)
    return ((gap / (_FAR * usual)) ** 2 - variances).clamp(min=0)


def is_contradicted(gap: Tensor, covariance: Tensor, slopes: Tensor, tested: Tensor) -> bool:
    """Whether the `tested` statistics are far from where the others predict them."""
    scales = covariance.diagonal().sqrt()
    gap, slopes = gap / scales, _REACH * slopes / scales[:, None]
    total = covariance / torch.outer(scales, scales) + slopes @ slopes.T
    whole = gap @ total.pinverse(1e-12) @ gap
    others = gap[~tested] @ total[~tested][:, ~tested].pinverse(1e-12) @ gap[~tested]
    return bool(torch.special.gammaincc(tested.sum() / 2, (whole - others) / 2) < _UNLIKELY)


def slope_of_vagueness(even: Tensor, odd: Tensor, pairs: Tensor) -> Tensor:
    """Of the log determinant of the estimate's scatter, by z.

    Without that term of the likelihood, a search drifts to where the model is so erratic that any
    record fits. `even` and `odd` are (pairs, p): the noise of each pair's estimate, in its errors.
    """
    above, below = ((even + sign * odd).square().sum(1) for sign in (1, -1))
    changes = (even.shape[1] * (above - below) / (above + below)).nan_to_num(0)
    slope = pairs.pinverse() @ changes
    explained, left = (pairs @ slope).square().sum(), (changes - pairs @ slope).square().mean()
    return slope * (1 - (2 * len(slope) + 6) * left / explained).nan_to_num(0).relu()
