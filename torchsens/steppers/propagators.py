"""The functions of a constant matrix A that an exponential step is made of, in float64.

Each is summed as a series for a tiny step, and doubled up from there. That never forms exp(−A h),
which overflows for a stiff A. It serves a stack of blocks, real or complex, and so a diagonal and
a symbol as well as a matrix.
"""

import math

import torch
from torch import Tensor

from torchsens.model.state.linear_part import Linear
from torchsens.utils.cache import Cache, hashed

PROBE = 5 / 3  # β², for a mode that dies away at once; see `_of_symbol`
_SERIES_TERMS = 8
_SMALL_BLOCK = 3  # rows of a block, up to which a sum of products is faster than `matmul`
_KEPT: Cache[dict[str, Tensor]] = Cache(32)


def propagators(linear: Linear, g: Tensor, h: float) -> dict[str, Tensor]:
    """The constants of a step `h`, for A = `linear` and the noise `g`, a matrix or a diagonal.

    They have the dtype and the device of `g`.
    """
    a, basis = linear
    key = h, basis, g.dtype, g.device, g.shape, hashed(a), hashed(g)

    def make() -> dict[str, Tensor]:
        levels = basis.levels(g.double().cpu())
        kind = _of_symbol if a.ndim == 3 else _of_matrix if 2 in (a.ndim, g.ndim) else _of_diagonal
        made = kind(a, levels, h)
        # Numbers near underflow are a hundred times slower to multiply.
        constants = {name: basis.laid_out(t * (t.abs() > 1e-24), g) for name, t in made.items()}
        if kind is _of_symbol:
            constants["units"] = torch.where(levels != 0, 1 / levels, 0).to(g)
        return constants

    return _KEPT.get(key, make)


def _of_diagonal(a: Tensor, g: Tensor, h: float) -> dict[str, Tensor]:
    blocks = a[:, None, None]
    flow, covariance, _ = _matrix_functions(blocks, torch.ones_like(blocks), h)
    return {name: t.flatten() for name, t in (flow | {"kick": covariance.sqrt()}).items()}


def _of_matrix(a: Tensor, g: Tensor, h: float) -> dict[str, Tensor]:
    a, root = (torch.diag(factor) if factor.ndim == 1 else factor for factor in (a, g))
    flow, covariance, _ = _matrix_functions(a, root @ root.T, h)
    kick, unkick = _root(covariance)
    return flow | {"kick": kick, "unkick": unkick, "unit": g / g.square().sum().clamp(min=1e-300)}


def _of_symbol(a: Tensor, g: Tensor, h: float) -> dict[str, Tensor]:
    """The constants for a Fourier symbol, which has a block for each mode.

    The noise of channel c has a share C_c of the covariance K Kᴴ, and the share C_c K⁻ᴴ of K. If
    each share scales with its channel's level, the covariance has the right slope by that level.

    A mode with z = h |rate| dies away during the flow, so a quadratic term of the drift misses
    (1 − exp(−z))² / 3 of its variance. A field has many such modes, and a shorter step resolves few
    more. `Exponential.answer` makes up for it by probing at β times the kick, with
    β² = 1 + ⅔ tanh(z / 2).
    """
    flow, shares, halfway = _matrix_functions(
        a, torch.diag_embed(torch.diag(g * g))[:, None].to(a), h
    )
    unkick = _root(shares.sum(0))[1]
    whole, half = (parts.sum(0).diagonal(0, -2, -1).real for parts in (shares, halfway))
    probe = (1 + (PROBE - 1) * (half / whole - 1).nan_to_num(0).clamp(0, 1)).sqrt()
    return flow | {
        "kicks": product(shares, unkick.mH),
        "unkick": unkick,
        "probe": torch.diag_embed(probe).to(a),
        "answer": flow["answer"] / probe[:, None],
    }


def product(a: Tensor, b: Tensor) -> Tensor:
    """The matrix product of two stacks of blocks."""
    if a.shape[-1] > _SMALL_BLOCK:
        return a @ b
    first, *others = (a[..., n, None] * b[..., n, None, :] for n in range(a.shape[-1]))
    return sum(others, first)


def _matrix_functions(
    a: Tensor, source: Tensor, h: float
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """The flow's constants, and the kick's covariance per unit time over h and over h / 2.

    `source` is G Gᵀ.
    """
    one = torch.diag_embed(torch.ones_like(a[..., 0]))
    size = float(a.abs().sum(-1).max()) * h
    doublings = max(1, math.ceil(math.log2(max(size, 1e-300) * 16)))
    tiny = h / 2**doublings

    powers, term = [one], source * tiny
    covariance = term
    for n in range(1, _SERIES_TERMS):
        powers.append(product(powers[-1], a * tiny))
        term = product(a, term) * (tiny / (n + 1))
        term = term + term.mH
        covariance = covariance + term
    # φ_k(z) = Σ zⁿ / (n + k)!
    e, p1, p2, p3 = (
        torch.stack([power / math.factorial(n + k) for n, power in enumerate(powers)]).sum(0)
        for k in range(4)
    )
    for _ in range(doublings):
        half, half_integral, halfway = e, h / 2 * p1, covariance
        covariance = covariance + product(product(e, covariance), e.mH)
        p3 = (product(e, p3) + p1 / 2 + p2 + p3) / 8
        e, p1, p2 = product(e, e), product(p1, e + one) / 2, (product(p1, p1) + 2 * p2) / 4
    rates, modes = _eigh((a + a.mH) / 2)
    flow = {
        "linear": a,
        "half_change": half - one,
        "half_integral": half_integral,
        "first": h * (p1 - 3 * p2 + 4 * p3),
        "middle": h * (2 * p2 - 4 * p3),
        "last": h * (4 * p3 - p2),
        "answer": _from_modes(modes, _response(rates, h)),
    }
    return flow, covariance / h, halfway / (h / 2)


def _eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    return (a[..., 0].real, torch.ones_like(a)) if a.shape[-1] == 1 else torch.linalg.eigh(a)


def _from_modes(modes: Tensor, values: Tensor) -> Tensor:
    return product(modes * values[..., None, :], modes.mH)


def _root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """K with K Kᴴ = `covariance`, and its pseudo-inverse K⁺.

    Coordinates may differ in scale by many orders, so the root is taken of their correlations.
    """
    scales = covariance.diagonal(0, -2, -1).real.sqrt()[..., None]
    inverse_scales = torch.where(scales > 0, 1 / scales, 0)
    variances, axes = _eigh(covariance * inverse_scales * inverse_scales.mT)
    roots = variances.clamp(min=0).sqrt()
    inverse_roots = torch.where(roots > 1e-4 * roots.amax(-1, True), 1 / roots, 0)
    return scales * _from_modes(axes, roots), _from_modes(axes, inverse_roots) * inverse_scales.mT


def _response(rates: Tensor, h: float) -> Tensor:
    """½ ∂ log variance / ∂ rate of a mode's kick: h / 2 if it is slow, 1 / (2 |rate|) if fast."""
    z = (-2 * h * rates).clamp(min=1e-5)
    return h * (1 / z - 1 / torch.expm1(z))
