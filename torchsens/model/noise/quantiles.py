"""Binomial and Poisson quantiles at Φ(z) for a normal z, and a gamma draw from five normals.

Each takes a fixed number of elementwise operations, so it can be fused. They work in float64, and
their distribution functions are within 1e-6 of the exact ones, as is that of our normals.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

# How far a rate or a chance may lie outside its range. Kernels round otherwise than torch does, so
# 1 − x / capacity need not be zero at the capacity.
ROUNDING = 1e-4
GAMMA_NORMALS = 5

_FARTHEST = 7.0  # deviations. Only a pilot's heat goes further, where sums would lose Φ(z) < 1.
_SUMMED = 20  # counts below this are found from the probabilities themselves
_POISSON_TRIALS = 1e60  # a Poisson law is a binomial one with this many trials

# log(x / a) = Σ_j P_j(z) / √aʲ for the gamma quantile x of shape a, by Cornish and Fisher's method.
# Each P_j has the parity of j, and is listed from its highest power down.
_GAMMA_SERIES = (
    (1,),
    (-1 / 6, -1 / 3),
    (1 / 36, 5 / 36),
    (-1 / 270, -59 / 1620, -29 / 810),
    (1 / 4320, 29 / 4860, 599 / 38880),
    (1 / 17010, -1 / 9072, -817 / 408240, 37 / 25515),
    (-139 / 5443200, -14951 / 48988800, -149683 / 146966400, -418583 / 146966400),
    (1 / 204120, 1033 / 9185400, 8587 / 12247200, 226939 / 110224800, 3877 / 1968300),
    (-2.428276e-7, -1.970178e-5, -2.084430e-4, -8.043373e-4, -1.135918e-3),
)


def _one_call(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A mode, such as the recorder, sees the formula as one call, and none of those inside it."""

    @functools.wraps(formula)
    def call(*tensors: Tensor) -> Tensor:
        if has_torch_function(tensors):
            return handle_torch_function(call, tensors, *tensors)
        return formula(*tensors)

    return call


@_one_call
def binomial_quantile(trials: Tensor, chance: Tensor, z: Tensor) -> Tensor:
    """As in `torch.binomial`, a chance is clipped to [0, 1]. A fraction of a trial is none."""
    n, p = trials.detach().double(), chance.detach().double().clamp(0, 1)
    slack = (n * (4 * torch.finfo(trials.dtype).eps) + ROUNDING).clamp(max=0.5)
    n = (n + slack).floor().clamp(min=0)  # 0.29 × 100 is 29 trials, however it was rounded
    z, mirrored = _bounded(z.detach()), p > 0.5
    count = _count(n, torch.where(mirrored, 1 - p, p), torch.where(mirrored, -z, z))
    count = torch.where(mirrored, n - count, count)
    are_numbers = n * p >= 0  # false only for NaN
    return torch.where(are_numbers, count, torch.nan).to(trials.dtype)


@_one_call
def poisson_quantile(rate: Tensor, z: Tensor) -> Tensor:
    """NaN at a negative rate, which torch refuses, so that a bump or a path there shows."""
    p = rate.detach().double().clamp(min=0) / _POISSON_TRIALS
    count = _count(p.new_full((), _POISSON_TRIALS), p, _bounded(z.detach()))
    is_finite = p < 0.5
    return torch.where((rate >= -ROUNDING) & is_finite, count, torch.nan).to(rate.dtype)


@_one_call
def log_gamma_variate(shape: Tensor, normals: Tensor) -> Tensor:
    """The logarithm of a draw, smooth in `shape`, from a last axis of `GAMMA_NORMALS` normals.

    The series needs a large shape, and Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a.
    """
    z, *others = _bounded(normals).unbind(-1)
    a = shape.double().clamp(min=1e-30)
    raised = a + len(others)
    terms = [_polynomial(z * z, row) * z ** (j % 2) for j, row in enumerate(_GAMMA_SERIES, 1)]
    log = raised.log() + _polynomial(raised.rsqrt(), [*reversed(terms), 0])
    for step, other in enumerate(others):
        log = log + normal_cdf(other).log() / (a + step)
    return torch.where(shape >= 0, log, torch.nan).to(shape.dtype)


def normal_cdf(z: Tensor) -> Tensor:
    return 0.5 + 0.5 * (z * math.sqrt(0.5)).erf()


def _bounded(z: Tensor) -> Tensor:
    return z.double().clamp(-_FARTHEST, _FARTHEST)


def _polynomial(x: Tensor, coefficients: Sequence[Tensor | float]) -> Tensor:
    """By Horner's rule, from the highest power down."""
    first, *others = coefficients
    return functools.reduce(lambda total, term: total * x + term, others, first)  # type: ignore[return-value]


def _count(n: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """The binomial quantile for p ≤ ½.

    A large count is one of the two beside a rough guess, and one evaluation of the distribution
    function tells which.
    """
    small = _small_count(n, p, z)
    edge = _rough_count(n, p, z).round().clamp(min=_SUMMED + 1).minimum(n)
    large = torch.where(z < _deviate_below(edge, n, p), edge - 1, edge)
    return torch.where(small < _SUMMED, small, large.clamp(min=_SUMMED))


def _small_count(n: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """The count, or `_SUMMED` if it is larger. Probabilities are in units of that of none."""
    k = torch.arange(1, _SUMMED, dtype=z.dtype, device=z.device)
    odds = (p / (1 - p))[..., None]
    # P(k) / P(k − 1). A kernel gathers shared factors, so a factor n − k + 1 could overflow.
    ratios = (n[..., None] * odds - (k - 1) * odds) / k
    beyond_none = normal_cdf(z) * (-n * (-p).log1p()).exp() - 1
    passed = ratios.cumprod(-1).cumsum(-1) <= beyond_none[..., None]
    return passed.to(z.dtype).sum(-1) + (beyond_none >= 0).to(z.dtype)


def _rough_count(n: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """Cornish and Fisher's expansion of the real number whose floor is the count."""
    pq, square = p * (1 - p), z * z
    deviation = (n * pq).sqrt()
    skew = (1 - 2 * p) * (square - 1) / 6
    kurtosis = z * (14 * pq - 2 - (1 + 2 * pq) * square) / (72 * deviation)
    return n * p + 0.5 + deviation * z + skew + kurtosis


def _deviate_below(k: Tensor, n: Tensor, p: Tensor) -> Tensor:
    """Φ⁻¹(P(count < k)): Peizer and Pratt's approximation, with its next three orders added.

    Those are series in 1 / √variance. The decimals in them were fitted at large variances.
    """
    q, mean, rest = 1 - p, n * p, n + 1 - k
    gap = k - 0.5 - mean
    corrected = gap + (q - p) / 6 + 8 / 405 * (q / k - p / rest + (q - 0.5) / (n + 1))
    gap = torch.where(gap.abs() < 1e-5, 1e-5, gap)  # deviance / gap² has a limit at zero
    deviance = (mean + gap) * (gap / mean).log1p() + (n * q - gap) * (-gap / (n * q)).log1p()
    z = corrected / gap.abs() * (2 * deviance / (1 + 1 / (6 * n))).sqrt()

    share = k / (n + 1)
    w, skew, square = share * (1 - share), 1 - 2 * share, z * z
    third = skew * (1 + 23 * w) * square
    fourth = _polynomial(w, (23.19, -13.43, -3.168)) + _polynomial(w, (9.69, 3.01, 0.75)) * square
    fifth = skew * (11.7 - 9 * w)
    return z + _polynomial((k * (1 - share)).rsqrt(), (fifth, z * fourth, third, 0, 0, 0)) / 1620
