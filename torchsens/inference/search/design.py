"""The cloud of parameters at which a round simulates."""

from typing import NamedTuple

import torch
from torch import Tensor

_MAX_WARP = 2.0  # the most by which a warp lengthens or shortens a shift


class Design(NamedTuple):
    """The coordinates u = centre + warp(axes z), where z has unit covariance.

    The warp takes each coordinate's shift δ to δ / (1 − κ δ / 2), so that the cloud can follow a
    curved valley. To second order, κ = 1 / u makes it straight in log u, and κ = 2 / u in 1 / u.
    """

    centre: Tensor  # (p,)
    axes: Tensor  # (p, p)
    warps: Tensor  # (p,): κ

    @staticmethod
    def straight(centre: Tensor, axes: Tensor) -> "Design":
        return Design(centre, axes, torch.zeros_like(centre))

    def at(self, z: Tensor) -> Tensor:
        return self.shifted(z @ self.axes.T)

    def shifted(self, shifts: Tensor) -> Tensor:
        return self.centre + shifts * _lengthening(self.warps, shifts)

    def z_of(self, u: Tensor) -> Tensor:
        """The inverse of `at`."""
        return self._shifts_to(u) @ self.axes.inverse().T

    def _shifts_to(self, u: Tensor) -> Tensor:
        moves = u - self.centre
        return moves * _lengthening(-self.warps, moves.nan_to_num())

    def lifted(self, z: Tensor, least: Tensor, spread: Tensor) -> Tensor:
        """`z`, moved until no coordinate is below `least`.

        The others follow as in a cloud with the axes `spread`, and so stay in their valley.
        """
        shortfall = self._shifts_to(least) - self.axes @ z
        if not (low := shortfall > 0).any():
            return z
        covariance = spread @ spread.T
        lift = covariance[:, low] @ torch.linalg.solve(covariance[low][:, low], shortfall[low])
        return z + torch.linalg.solve(self.axes, lift)

    def moved(self, z: Tensor) -> "Design":
        """The same curved cloud, about its point z."""
        factors = _lengthening(self.warps, self.axes @ z)
        is_clamped = (factors == _MAX_WARP) | (factors == 1 / _MAX_WARP)
        slopes = torch.where(is_clamped, factors, factors**2)
        return Design(self.at(z), slopes[:, None] * self.axes, self.warps / factors)


def _lengthening(warps: Tensor, shifts: Tensor) -> Tensor:
    return 1 / (1 - warps * shifts / 2).clamp(1 / _MAX_WARP, _MAX_WARP)
