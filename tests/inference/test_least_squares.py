"""Records of models with no randomness, against least squares and exact posteriors."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
import torch
from torch.distributions import Uniform

import torchsens
from tests.fits import QUICK, ou
from tests.helpers import Scaled, first, in_sweep
from torchsens import Record, TrustWarning, calibrate

RNG = np.random.default_rng


def decay(t, rate, start):
    return start * np.exp(-rate * t)


def fitted(record):
    fit = calibrate(ou(mean=0.0, sigma=0.0), first, [2.0], record, wrt=["rate", "x0"], **QUICK)
    values, errors = (
        np.array([each.item() for each in named.values()]) for named in (fit.parameters, fit.stderr)
    )
    return fit, values, errors


@pytest.mark.parametrize(
    ("rows", "is_stated"), [(40, True), (8, False), (40, False), in_sweep(5000, True)]
)
def test_a_curve_is_fitted_by_weighted_least_squares(rows, is_stated):
    times = np.sort(RNG(0).uniform(0, 4, rows))
    bars = np.where(np.arange(rows) % 5 == 0, 0.005, 0.1) if is_stated else np.full(rows, 0.1)
    values = decay(times, 0.7, 3) + bars * RNG(1).standard_normal(rows)
    best, covariance = scipy.optimize.curve_fit(decay, times, values, [1, 2], bars, is_stated)
    fit, found, errors = fitted(Record(values, times, noise=bars if is_stated else "auto"))
    student = 1 if is_stated else scipy.stats.t.ppf(0.977, rows - 2) / 2
    assert fit.converged and ("noise" in fit.parameters) != is_stated
    assert (abs(found[:2] - best) < 0.4 * errors[:2]).all()
    assert errors[:2] == pytest.approx(student * covariance.diagonal() ** 0.5, rel=0.2)


def test_each_column_has_a_noise_of_its_own():
    times, sizes = np.linspace(0, 4, 100), np.array([1000, 1])
    values = sizes * (decay(times, 0.7, 1)[:, None] + 0.02 * RNG(0).standard_normal((100, 2)))
    model = torchsens.SDE(Scaled(lambda k, x: -k * x, 1.0), 0.0)
    record = Record(values, times, x0=torch.tensor([1000.0, 1.0]).double())
    fit = calibrate(model, lambda x: x, record.x0, record, **QUICK)
    error = 0.02 / (2 * (times * decay(times, 0.7, 1)) ** 2).sum() ** 0.5
    assert fit.parameters["noise"].tolist() == pytest.approx(0.02 * sizes, rel=0.3)
    assert abs(fit.parameters["drift.k"] - 0.7) < 4 * error
    assert fit.stderr["drift.k"].item() == pytest.approx(error, rel=0.2)


def test_a_fitted_noise_does_not_hide_a_wrong_curve():
    times = np.linspace(0, 4, 60)
    with pytest.warns(TrustWarning, match="miss it on the same side"):
        fit, _, _ = fitted(Record(3 / (1 + 3 * times) + 0.02 * RNG(0).standard_normal(60), times))
    assert not fit.converged


def test_too_few_values_cannot_tell_a_noise():
    with pytest.raises(ValueError, match="too few values"):
        fitted(Record([3.0, 1.0], 1))


def test_draws_beside_a_bound_have_the_exact_tail():
    times = np.linspace(0, 4, 30)
    values, rates = 3 + 0.1 * RNG(2).standard_normal(30), np.linspace(0, 0.03, 3000)
    density = np.exp(-(((values - decay(times, rates[:, None], 3)) / 0.1) ** 2).sum(1) / 2)
    exact = np.interp([0.1, 0.5, 0.975], density.cumsum() / density.sum(), rates)
    record, prior = Record(values, times, x0=[3.0], noise=0.1), {"rate": Uniform(0.0, 1.0)}
    fit = calibrate(ou(0.1, 0.0, 0.0), first, [3.0], record, prior=prior, wrt="rate", **QUICK)
    draws = fit.sample(4000, seed=0)["rate"].numpy()
    assert np.quantile(draws, [0.1, 0.5, 0.975]) == pytest.approx(exact, rel=0.2)
    assert draws.max() < 0.03


def test_draws_keep_to_a_thin_ridge_as_far_as_the_prior_reaches():
    times = np.linspace(0, 4, 30)
    values = decay(times, 0.5, 3) + 0.03 * RNG(0).standard_normal(30)
    model = torchsens.SDE(Scaled(lambda k, x: -k[0] * k[1] * x, [1.0, 1.0]), 0.0)
    record = Record(values, times, x0=torch.tensor([3.0]).double(), noise=0.03)
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(model, first, record.x0, record, prior={"drift.k": Uniform(0, 5)}, **QUICK)
    a, b = fit.sample(1000, seed=0)["drift.k"].T
    error = 0.03 / ((times * decay(times, 0.5, 3)) ** 2).sum() ** 0.5
    assert (a * b).std().item() == pytest.approx(error, rel=0.2)
    assert a.log().std() > 0.7  # 1.13, for a law that is log-uniform from 0.1 to 5


def test_an_offset_changes_neither_the_noise_nor_the_errors():
    times = np.linspace(0.1, 4, 20)
    values = decay(times, 0.7, 10) + 0.1 * RNG(0).standard_normal(20)

    def above(air):
        record = Record(air + values, times, x0=[air + 10])
        return calibrate(ou(1.0, air, 0.0), first, record.x0, record, wrt="rate", **QUICK)

    gauge, absolute = above(0.0), above(101_325.0)
    for name in gauge.parameters:
        assert abs(absolute.parameters[name] - gauge.parameters[name]) < gauge.stderr[name] / 2
        assert absolute.stderr[name].item() == pytest.approx(gauge.stderr[name].item(), rel=0.1)


@pytest.mark.sweep
def test_a_fit_that_replaces_a_poor_one_is_not_its_own_alternative():
    def outbreak(k, x):
        cases = k[0] * x[..., 0] * x[..., 1] / 1e5
        return torch.stack([-cases, cases - k[1] * x[..., 1]], -1)

    times, x0 = np.arange(2.0, 81, 2), [99_990.0, 10.0]
    exact = scipy.integrate.odeint(
        lambda x, _: outbreak([0.45, 0.15], torch.tensor(x)), x0, [0, *times]
    )
    record = Record(exact[1:, 1] + 500 * RNG(0).standard_normal(40), times, x0=x0)
    model = torchsens.SDE(Scaled(outbreak, [0.15, 0.05]), 0.0)
    fit = calibrate(model, lambda x: x[:, 1], x0, record, wrt="drift.k", **QUICK)
    misses = fit.parameters["drift.k"] - torch.tensor([0.45, 0.15])
    assert not fit.alternatives and (misses.abs() < 4 * fit.stderr["drift.k"]).all()
