"""The functions of a constant matrix A that an exponential step is made of, in float64.

Each is summed as a series for a tiny step, and doubled up from there. That never forms exp(−A h),
which overflows for a stiff A, and it serves a diagonal as well as a matrix.
"""

import math

import torch
from torch import Tensor

from torchsens.cache import Cache, hashed

_TERMS = 8
_KEPT: Cache[dict[str, Tensor]] = Cache(16)


def propagators(linear: Tensor, g: Tensor, h: float) -> dict[str, Tensor]:
    """For A = `linear` and the noise `g`, each a matrix or a diagonal. Typed and placed as `g`."""
    key = h, g.dtype, g.device, g.shape, hashed(linear), hashed(g)

    def make() -> dict[str, Tensor]:
        made = _propagators(linear.double().cpu(), g.double().cpu(), h)
        # Numbers near underflow are a hundred times slower to multiply.
        return {name: (t * (t.abs() > 1e-24)).to(g).contiguous() for name, t in made.items()}

    return _KEPT.get(key, make)


def _propagators(a: Tensor, g: Tensor, h: float) -> dict[str, Tensor]:
    dense = a.ndim == 2 or g.ndim == 2
    root = torch.diag(g) if dense and g.ndim == 1 else g if dense else torch.ones_like(g)
    a = torch.diag(a) if dense and a.ndim == 1 else a
    times, one = (
        (torch.matmul, torch.diag(a.new_ones(len(a)))) if dense else (torch.mul, a.new_ones(len(a)))
    )
    size = float(a.abs().sum(1).max() if dense else a.abs().max()) * h
    doublings = max(1, math.ceil(math.log2(max(size, 1e-300) * 16)))
    tiny = h / 2**doublings

    powers, term = [one], times(root, root.t()) * tiny
    covariance = term
    for n in range(1, _TERMS):
        powers.append(times(powers[-1], a * tiny))
        term = (times(a, term) + times(term, a.t())) * tiny / (n + 1)
        covariance = covariance + term
    # φ_k(z) = Σ zⁿ / (n + k)!
    e, p1, p2, p3 = (
        torch.stack([power / math.factorial(n + k) for n, power in enumerate(powers)]).sum(0)
        for k in range(4)
    )
    for _ in range(doublings):
        half, half_integral = e, h / 2 * p1
        covariance = covariance + times(times(e, covariance), e.t())
        p3 = (times(e, p3) + p1 / 2 + p2 + p3) / 8
        e, p1, p2 = times(e, e), times(p1, e + one) / 2, (times(p1, p1) + 2 * p2) / 4
    flow = {"linear": a, "whole": e, "half": half, "half_integral": half_integral}
    flow |= {
        "first": h * (p1 - 3 * p2 + 4 * p3),
        "middle": h * (2 * p2 - 4 * p3),
        "last": h * (4 * p3 - p2),
    }
    if not dense:
        return flow | {"kick": (covariance / h).sqrt(), "answer": _answer(a, h)}
    rates, modes = torch.linalg.eigh((a + a.T) / 2)
    flow["answer"] = modes * _answer(rates, h) @ modes.T
    # Coordinates may differ in scale by many orders, so take the root of their correlations.
    scales = (covariance.diagonal() / h).sqrt()
    inverse_scales = torch.where(scales > 0, 1 / scales, 0)
    variances, axes = torch.linalg.eigh(covariance / h * inverse_scales * inverse_scales[:, None])
    roots = variances.clamp(min=0).sqrt()
    inverse_roots = torch.where(roots > 1e-4 * roots.max(), 1 / roots, 0)
    return flow | {
        "kick": scales[:, None] * (axes * roots @ axes.T),
        "unkick": (axes * inverse_roots @ axes.T) * inverse_scales,
        "unit": g / g.square().sum().clamp(min=1e-300),
    }


def _answer(rates: Tensor, h: float) -> Tensor:
    """½ ∂ log variance / ∂ rate of a mode's kick: h / 2 if it is slow, 1 / (2 |rate|) if fast."""
    z = (-2 * h * rates).clamp(min=1e-5)
    return h * (1 / z - 1 / torch.expm1(z))
