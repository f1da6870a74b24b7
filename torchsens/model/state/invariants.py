"""Find what a model conserves, such as a total mass or a length, so that our own moves keep it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import Theta
from torchsens.model.problem import Problem
from torchsens.utils.rounding import rounding_of_formula

_QUADRATIC_SIZE = 12  # the largest state for which forms of second degree are sought too
_NEWTON_STEPS = 12


def _monomial_slopes(x: Tensor, move: Tensor) -> Tensor:
    """(states, monomials): the slopes along `move` of each x_i and, for a small state, x_i x_j."""
    if x.shape[1] > _QUADRATIC_SIZE:
        return move
    i, j = torch.triu_indices(x.shape[1], x.shape[1], device=x.device)
    return torch.cat([move, x[:, i] * move[:, j] + x[:, j] * move[:, i]], 1)


@dataclass(frozen=True)
class Invariants:
    """Conserved weighted sums of the monomials of x / `scale`. Both tensors are float64."""

    scale: Tensor  # (d,)
    weights: Tensor  # (monomials, invariants)

    def restore(self, moved: Tensor, x: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """Project `moved` onto the states whose invariants equal those of `x`.

        A row for which Newton's method fails is taken from `otherwise`, or else from `x`.
        """
        z, origin = moved.double() / self.scale, x.double() / self.scale
        d, cutoff = z.shape[1], rounding_of_formula(x.dtype)

        def excess(z: Tensor) -> Tensor:  # the midpoint rule is exact for the second degree
            return _monomial_slopes((z + origin) / 2, z - origin) @ self.weights

        if d > _QUADRATIC_SIZE:
            return ((z - excess(z) @ torch.linalg.pinv(self.weights)) * self.scale).to(x)
        allowed = cutoff * (1 + origin.square().sum(1, True))
        for _ in range(_NEWTON_STEPS):
            axes = torch.eye(d).to(z)[:, None].expand(-1, len(z), -1)
            slopes = torch.stack([_monomial_slopes(z, axis) @ self.weights for axis in axes], 2)
            z = z - (torch.linalg.pinv(slopes, rtol=100 * cutoff) @ excess(z)[..., None])[..., 0]
            if (converged := excess(z).abs().amax(1, True) < allowed).all():
                break
        return torch.where(converged, (z * self.scale).to(x), x if otherwise is None else otherwise)


def invariants_of(problem: Problem, x: Tensor, thetas: list[Theta]) -> Invariants | None:
    """The invariants that hold around the states `x`, under each of the parameters `thetas`."""
    d, generator = problem.size, torch.Generator().manual_seed(0)
    if d > limits.DENSE_SIZE:
        return None

    def draw(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(x)

    scale = x.abs().mean(0).maximum(problem.starts.abs().mean(0))
    scale = torch.where(scale > 0, scale, float(scale.max()) or 1)
    count = 2 * _monomial_slopes(x[:1], x[:1]).shape[1] + 16
    x = x[torch.arange(count, device=x.device) % len(x)]
    x = x * (1 - draw(count, d) / 2) + torch.where(x < 0, -scale, scale) * draw(count, d) / 4
    changes, sizes = [], []
    try:
        for theta in thetas:
            for t in problem.timeline.samples(2, 4) if problem.found.timed else [0.0]:
                f = problem.f(theta, problem.zero + t, x)
                noise = problem.diffusion(theta, problem.zero + t, x, {})
                kick = noise.times(draw(count, problem.noise_size) - 0.5)
                z, f, kick = (tensor.double() / scale for tensor in (x, f, kick))
                flow = (
                    _monomial_slopes((z + f) / 2, f - z) if problem.dt else _monomial_slopes(z, f)
                )
                changes += [flow, _monomial_slopes(z, kick)]
                # These set the scale of the rounding in `changes`.
                sizes += [_monomial_slopes(z, f), _monomial_slopes(z, kick)]
    except USER_ERRORS:  # the states are ours, and may be outside its domain
        return None
    matrix, size = torch.cat(changes), torch.cat(sizes)
    finite = matrix.isfinite().all(1)
    if finite.double().mean() < 0.8:
        return None
    size = size[finite].norm(dim=0)
    size = torch.where(size > 0, size, size.max().clamp(min=1e-300))
    _, values, directions = torch.linalg.svd(matrix[finite] / size, full_matrices=False)
    kept = values < rounding_of_formula(x.dtype)
    if not kept.any():
        return None
    return Invariants(scale.double(), torch.linalg.qr((directions[kept] / size).T).Q)
