"""Safeguards for a search whose data are far from the model, or unlike it."""

import torch
from torch import Tensor

_MAX_GAP = 15  # times the median gap, the most that one counts as
_P_VALUE = 1e-4  # below which statistics are contradicted
_REACH = 30  # widths of a design, within which the parameters count as unknown


def outlier_variances(gap: Tensor, covariance: Tensor) -> Tensor:
    """Extra variances that cap the gaps of statistics which are far from the data.

    Without them, one far statistic would draw all the parameters to serve it alone.
    """
    variances = covariance.diagonal()
    median_gap = (gap.abs() / variances.sqrt()).median().clamp(min=1)
    return ((gap / (_MAX_GAP * median_gap)) ** 2 - variances).clamp(min=0)


def is_contradicted(gap: Tensor, covariance: Tensor, slopes: Tensor, tested: Tensor) -> bool:
    """Whether the `tested` statistics are far from where the others predict them."""
    scales = covariance.diagonal().sqrt()
    gap, slopes = gap / scales, _REACH * slopes / scales[:, None]
    total = covariance / torch.outer(scales, scales) + slopes @ slopes.T
    misfit_of_all = gap @ total.pinverse(1e-12) @ gap
    misfit_of_others = gap[~tested] @ total[~tested][:, ~tested].pinverse(1e-12) @ gap[~tested]
    return bool(
        torch.special.gammaincc(tested.sum() / 2, (misfit_of_all - misfit_of_others) / 2) < _P_VALUE
    )


def log_det_scatter_gradient(even: Tensor, odd: Tensor, pairs: Tensor) -> Tensor:
    """The gradient by z of the log determinant of the estimate's scatter.

    Without that term of the likelihood, a search drifts to where the model is so erratic that any
    record fits. `even` and `odd` are (pairs, p): the noise of each pair's estimate, in its errors.
    """
    above, below = ((even + sign * odd).square().sum(1) for sign in (1, -1))
    changes = (even.shape[1] * (above - below) / (above + below)).nan_to_num(0)
    slope = pairs.pinverse() @ changes
    explained = (pairs @ slope).square().sum()
    residual_variance = (changes - pairs @ slope).square().mean()
    return slope * (1 - (2 * len(slope) + 6) * residual_variance / explained).nan_to_num(0).relu()
