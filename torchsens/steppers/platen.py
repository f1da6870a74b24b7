"""A kick of weak order 2 for noise that depends on the state.

This is Platen's explicit scheme for dX = G(X) dW. It takes no derivative of G, and keeps the mean
of X exactly. With ΔW of variance τ, and G± the noise at X ± √τ G_q for each column q:

    X' = X + (G + ¼ Σ_q (G⁺ + G⁻ − 2 G)) ΔW + Σ_q (G⁺ − G⁻) J_q / (2 √τ)
    J_qr = ½ (ΔW_q ΔW_r − τ δ_qr + A_qr)

A is antisymmetric with entries of variance τ², and stands in for Lévy's areas.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.model import Diffusion, Problem

Noise = Callable[[Tensor], Diffusion]  # G at some states, (paths, d)


def spare_normals(problem: Problem) -> int:
    """How many normals a kick needs for Lévy's areas, beside those of its increment."""
    has_areas = not (problem.found.additive or problem.found.pointwise) and problem.noise_size > 1
    return problem.noise_size if has_areas else 0


def platen_kick(
    noise: Noise, x: Tensor, increment: Tensor, spare: Tensor, variance: Tensor
) -> Tensor:
    """The move of `x`, (paths, d), under an `increment`, (paths, m).

    `spare` is a second increment, for the areas. If it is empty, each column must depend only on
    the coordinates that it moves. Then one pair of probes serves all the columns.
    """
    root, at_x = variance.sqrt().clamp(min=1e-15), noise(x)
    plain = at_x.times(increment)

    def correction(probe: Tensor, integrals: Tensor) -> Tensor:
        shift = at_x.times(root * probe)
        above, below = noise(x + shift), noise(x - shift)
        odd = integrals / (2 * root)
        return above.times(increment / 4 + odd) + below.times(increment / 4 - odd) - plain / 2

    if not spare.shape[1]:
        return plain + correction(torch.ones_like(increment), (increment.square() - variance) / 2)
    move, other = plain, spare / 2**0.5
    for q, unit in enumerate(torch.eye(increment.shape[1]).to(x)):
        areas = other[:, q, None] * increment - increment[:, q, None] * other
        integrals = (increment[:, q, None] * increment - variance * unit + areas) / 2
        move = move + correction(unit.expand_as(increment), integrals)
    return move
