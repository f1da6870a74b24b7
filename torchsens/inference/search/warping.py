"""Warp a design so that the summaries are more nearly linear across it, after Box and Tidwell.

A sum of rates is linear in the rates, a product in their logarithms, and a saturation in the
inverse of its constant. A straight design would have to be tiny to stay in such a valley.
"""

import torch
from torch import Tensor

from torchsens.inference.search.design import Design
from torchsens.inference.search.quadratic import MAX_QUADRATIC_ENTRIES
from torchsens.inference.search.regression import Regression

# Of a warp times the design's width in that coordinate: its prior's deviation, and its limit.
_TYPICAL, _MOST = 0.5, 1.5


def warps_for(design: Design, fit: Regression, whitening: Tensor) -> Tensor:
    """(p,): the warps that best cancel the pairs' even residuals, or none if they do little.

    A warp κ adds κ δ² / 2 times its coordinate's slopes to a pair's mean.
    """
    if len(design.centre) > MAX_QUADRATIC_ENTRIES:
        return torch.zeros_like(design.centre)
    widths, even = design.axes.norm(dim=1), fit.even @ whitening.T
    slopes = torch.linalg.solve(design.axes, whitening @ fit.slopes, left=False) * widths
    squares = (fit.pairs @ design.axes.T / widths) ** 2 / 2

    def effect(warps: Tensor) -> Tensor:
        """(pairs, k): what these warps, times the widths, add to the even residuals."""
        return squares * warps @ slopes.T

    # A ridge regression, whose second pass knows the size of its own residuals.
    unwarped, left = even - effect(design.warps * widths), even
    gram, pulls = (slopes.T @ slopes) * (squares.T @ squares), (unwarped @ slopes * squares).sum(0)
    for _ in range(2):
        ridge = left.square().mean() / _TYPICAL**2 + 1e-12 * (1 + gram.trace())
        warps = -torch.linalg.solve(gram + ridge * torch.eye(len(gram)).to(gram), pulls)
        left = unwarped + effect(warps)

    # A warp fades out unless it outweighs one statistic's residual in each pair, and chance too.
    negligible = left.square().mean() * max(len(left), 3 * len(warps))
    kept = (1 - negligible / effect(warps).square().sum()).nan_to_num(0).relu()
    return (kept * warps).clamp(-_MOST, _MOST) / widths
