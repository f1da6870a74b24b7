"""Fits in which the model's usual records do not vary as the data's does."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal

import torchsens
from tests.fits import QUICK, ou, record
from tests.helpers import Scaled, columns, first, in_sweep
from torchsens import calibrate, measure
from torchsens.statistics import autocovariance, variance

ORIGIN = torch.zeros(2).double()


def test_a_records_larger_error_counts_where_a_shared_part_hides_it():
    # The second sensor adds a small offset, which wanders 25 times more slowly than the model's.
    shared, slow = record(8000, math.exp(-0.5), 1.0), record(8000, math.exp(-0.02), 0.14, 1)
    data = measure(lambda x: x, np.stack([shared + 1, shared + slow + 1.5], 1), 0.5)
    sde = torchsens.SDE(Scaled(lambda k, x: k - x, [0.5, 0.2]), [2**0.5, 0.2])
    fit = calibrate(sde, lambda x: x.cumsum(1), ORIGIN, data, **QUICK)
    truth = [(2 / 4000) ** 0.5, 0.14 * (2 / 0.04 / 4000) ** 0.5]
    assert fit.stderr["drift.k"].tolist() == pytest.approx(truth, rel=0.35)


def test_a_velocity_among_the_statistics_does_not_hide_a_slow_position():
    drift = Scaled(lambda k, x: columns(x[:, 1], k - x[:, 0] - 3 * x[:, 1]), 1.0)
    series = 2 + record(8000, math.exp(-0.015), 1.0), np.diff(record(8001, 0, 0.5**0.5, 1))
    data = measure(lambda x: x, np.stack(series, 1), 1)
    fit = calibrate(torchsens.SDE(drift, [0, 6**0.5]), lambda x: x, ORIGIN, data, **QUICK)
    assert fit.stderr["drift.k"].item() == pytest.approx((2 / 0.015 / 8000) ** 0.5, rel=0.35)


def test_what_an_oscillation_cancels_keeps_the_models_small_error():
    turn = torch.tensor([[-0.025, 1.0], [-1.0, -0.025]]).double()
    sde = torchsens.SDE(Scaled(lambda k, x: (x - k) @ turn, 0.1), 0.05**0.5)
    data = measure(first, record(300, np.exp(0.2j - 0.005), 1.0, 1), 0.2)
    lags = np.abs(np.arange(300) - np.arange(300)[:, None])
    truth = (np.exp(-0.005 * lags) * np.cos(0.2 * lags)).mean() ** 0.5
    fit = calibrate(sde, first, ORIGIN, data, **QUICK)
    assert data.value_stderr > 4 * truth
    assert fit.stderr["drift.k"].item() == pytest.approx(truth, rel=0.25)


@pytest.mark.parametrize("measured", [True, in_sweep(False)])
def test_every_row_of_a_fine_record_counts_for_a_noise_level(measured):
    jumps = torchsens.Statistic(first, lags=[0, 0.001], combine=lambda x: x.diff(dim=1)[:, 0] ** 2)
    data = measure(jumps, record(2000, math.exp(-0.001), 0.5**0.5), 0.001)
    given = {"data": data} if measured else {"data": data.value, "duration": 2}
    fit = calibrate(ou(mean=0.0, sigma=0.7), jumps, [0.0], wrt="sigma", **given, **QUICK)
    error = (2 * 2000) ** -0.5
    assert abs(fit.parameters["sigma"] - 1) < 4 * error
    assert fit.stderr["sigma"].item() == pytest.approx(error, rel=0.25)


@pytest.mark.sweep
def test_a_step_over_a_fast_part_does_not_widen_the_errors():
    def series(seed):
        fast, slow = record(8000, math.exp(-0.5), 1.0, seed), record(8000, math.exp(-0.01), 0.2, 99)
        return fast + slow

    drift = Scaled(lambda k, x: columns(-k * x[:, 0], -0.02 * x[:, 1]), 0.7)
    sde, asked = torchsens.SDE(drift, [2**0.5, 0.04]), variance(lambda x: x.sum(1))
    fit = calibrate(sde, asked, ORIGIN, measure(asked, series(0), 0.5), **QUICK)
    truth = np.std([1 / (series(seed).var() - 0.04) for seed in range(90)])
    assert abs(fit.parameters["drift.k"] - 1) < 4 * truth
    assert fit.stderr["drift.k"].item() == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize("prior", [None, in_sweep({"sigma": LogNormal(0.0, 0.2)})])
def test_the_small_difference_of_close_lags_fixes_a_noise_level(prior):
    def series(seed):
        return record(20_000, math.exp(-0.01), 1.0, seed)

    def solved(x):
        square, product = np.mean(x**2), np.mean(x[1:] * x[:-1])
        return (200 * square * math.log(square / product)) ** 0.5

    asked = autocovariance(first, [0, 0.01])
    data, error = measure(asked, series(0), 0.01), np.std([solved(series(n)) for n in range(300)])
    fit = calibrate(ou(0.5, 0.0), asked, [0.0], data, prior=prior, wrt=["rate", "sigma"], **QUICK)
    assert abs(fit.parameters["sigma"] - 2**0.5) < 4 * error
    assert fit.stderr["sigma"].item() == pytest.approx(error, rel=0.3)
