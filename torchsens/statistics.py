"""Ready-made statistics. Each has the observable's shape, after an axis for any lags or bins."""

import itertools
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import positive, whole
from torchsens.statistic import Form, Function, Statistic, read_lags

__all__ = [
    "autocorrelation",
    "autocovariance",
    "correlation",
    "covariance",
    "histogram",
    "spectrum",
    "variance",
]


def variance(observable: Function) -> Statistic:
    """The variance of each entry of `observable`."""

    def moments(v: Tensor) -> Tensor:
        return torch.stack([v, v * v], 1)

    statistic = Statistic(observable, None, moments, lambda m: m[1] - m[0] ** 2)
    return _with_form(statistic, Form(columns=1, shift_invariant=True))


def covariance(observable: Function) -> Statistic:
    """The covariance matrix of the entries of `observable`."""
    statistic = Statistic(observable, None, _products, _covariance)
    return _with_form(statistic, Form(columns=2, shift_invariant=True))


def correlation(observable: Function) -> Statistic:
    """Pearson's correlation matrix of the entries of `observable`."""

    def then(m: Tensor) -> Tensor:
        matrix = _covariance(m)
        return matrix / torch.outer(matrix.diagonal(), matrix.diagonal()).sqrt()

    return _with_form(
        Statistic(observable, None, _products, then), Form(columns=2, shift_invariant=True)
    )


def autocovariance(observable: Function, lags: Iterable[float]) -> Statistic:
    """The covariance of each entry of `observable` with itself, at each of `lags` later.

    At a finite T, the first time is T − max(lags).
    """

    def moments(v: Tensor) -> Tensor:
        return torch.stack([v, v[:, :1] * v], 1)

    return _lagged(observable, lags, moments, lambda m: m[1] - m[0, :1] * m[0], _unscaled)


def autocorrelation(observable: Function, lags: Iterable[float]) -> Statistic:
    """The correlation of each entry of `observable` with itself, at each of `lags` later.

    It is the autocovariance, divided by the standard deviations at the two times.
    """

    def moments(v: Tensor) -> Tensor:
        return torch.stack([v, v * v, v[:, :1] * v], 1)

    def then(m: Tensor) -> Tensor:
        variances = m[1] - m[0] ** 2
        return _scaled(m[2] - m[0, :1] * m[0], variances[:1], variances)

    return _lagged(observable, lags, moments, then, _scaled)


def spectrum(observable: Function, dt: float, length: int) -> Statistic:
    """The power spectral density of each entry of `observable`.

    It is that of `scipy.signal.welch(x, 1 / dt, nperseg=length)`: one-sided, in cycles per unit of
    time, from segments of `length` values that are `dt` apart. Each segment has its mean subtracted
    and a Hann window applied.
    """
    dt, length = positive("dt", dt), whole("length", length, 2)
    if length > limits.LAGS:
        raise ValueError(f"there are more lags than the limit of {limits.LAGS:,}; thin them out")
    bins = torch.arange(length // 2 + 1, dtype=torch.float64, device="cpu")
    window = torch.hann_window(length, dtype=torch.float64, device="cpu")[:, None]
    sides = 2 - (2 * bins % length == 0).double()  # bins 0 and Nyquist have no mirror image
    scale = (sides * dt / window.square().sum())[:, None]

    def periodogram(v: Tensor) -> Tensor:
        amplitudes = torch.fft.rfft((v - v.mean(1, keepdim=True)) * window.to(v), dim=1)
        return (amplitudes.real * amplitudes.real + amplitudes.imag * amplitudes.imag) * scale.to(v)

    frequencies = tuple((bins / (length * dt)).tolist())
    form = Form("frequency", frequencies, 1, shift_invariant=True, hop=length - length // 2)
    return _with_form(Statistic(observable, [n * dt for n in range(length)], periodogram), form)


def histogram(observable: Function, edges: Iterable[float], *, smoothing: float = 0.0) -> Statistic:
    """The probability of each bin between `edges`, for each entry of `observable`.

    As in NumPy, the last bin has both its edges. Hard bins are discontinuous, which Malliavin's
    estimator and finite differences can handle. For the other estimators give a `smoothing`: the
    histogram is then that of the observable plus a normal with that standard deviation.
    """
    if not isinstance(edges, Iterable) or getattr(edges, "ndim", 1) != 1:
        raise TypeError(f"edges must be a list of numbers, got {edges!r}")
    given, width = [float(edge) for edge in edges], positive("smoothing", smoothing, zero=True)
    if len(given) < 2 or not all(a < b for a, b in itertools.pairwise(given)):
        raise ValueError("edges must be two or more numbers in increasing order")
    bounds = torch.tensor(given, dtype=torch.float64, device="cpu")[:, None]
    bounds[-1] = math.nextafter(given[-1], math.inf)

    def shares(v: Tensor) -> Tensor:
        beyond = v[:, None] - bounds.to(v)
        if not width:
            return -(beyond >= 0).to(v).diff(dim=1)
        return (beyond / (width * math.sqrt(2))).erf().diff(dim=1) / -2  # twice as fast as `ndtr`

    middles = tuple((a + b) / 2 for a, b in itertools.pairwise(given))
    return _with_form(Statistic(observable, None, shares), Form("bin", middles, 1))


def _products(v: Tensor) -> Tensor:
    """(paths, k) -> (paths, 1 + k, k): the values, then their outer product."""
    return torch.cat([v[:, None], v[:, None] * v[:, :, None]], 1)


def _covariance(m: Tensor) -> Tensor:
    return m[1:] - torch.outer(m[0], m[0])


def _unscaled(covariance: Tensor, *variances: Tensor) -> Tensor:
    return covariance


def _scaled(covariance: Tensor, variance: Tensor, later_variance: Tensor) -> Tensor:
    return covariance / (variance * later_variance).sqrt()


def _lagged(
    observable: Function, lags: Iterable[float], combine: Function, then: Function, paired: Function
) -> Statistic:
    times = read_lags(lags)
    added = int(times[0] > 0)  # 1 if the reference lag 0 must be added
    statistic = Statistic(observable, [*[0.0] * added, *times], combine, lambda m: then(m)[added:])
    return _with_form(statistic, Form("lag", times, 1, paired=paired, shift_invariant=True))


def _with_form(statistic: Statistic, form: Form) -> Statistic:
    statistic._form = form
    return statistic
