"""Fits whose valleys are curved, in the parameters or only in the coordinates of their priors."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.distributions import Dirichlet, HalfNormal, Uniform

from tests.fits import record
from tests.helpers import Scaled, first, in_sweep
from torchsens import SDE, Map, Record, TrustWarning, calibrate
from torchsens.inference.search.design import Design


def normals(count, seed):
    return np.random.default_rng(seed).standard_normal(count)


def fitted(drift, start, sigma, x0, data, seed=0, **options):
    sde, wrt = SDE(Scaled(drift, start), sigma), ["drift.k", "sigma"][: 1 + bool(sigma)]
    x0 = torch.tensor([x0]).double()
    fit = calibrate(sde, first, x0, data, wrt=wrt, seed=seed, check=False, **options)
    return fit, fit.parameters["drift.k"].numpy(), fit.stderr["drift.k"].numpy()


def test_a_warp_of_two_over_the_centre_is_straight_in_the_inverse():
    design = Design(torch.tensor([4.0]), torch.tensor([[0.5]]), torch.tensor([2 / 4]))
    z = torch.linspace(-3, 3, 7)[:, None]
    torch.testing.assert_close(1 / design.at(z), 1 / 4 - z / 32)
    torch.testing.assert_close(design.moved(torch.ones(1)).at(z[1:-1]), design.at(z[2:]))
    torch.testing.assert_close(design.z_of(design.at(9 * z)), 9 * z)


@pytest.mark.parametrize("law", [Uniform(0.0, 0.1), in_sweep(HalfNormal(0.01))])
def test_two_rates_with_flat_priors_share_their_sum(law):
    times = 30 * np.arange(1.0, 21)
    values = 298 * np.exp(-0.004 * times) + 3 * normals(20, 0)
    (total,), _ = scipy.optimize.curve_fit(lambda t, k: 298 * np.exp(-k * t), times, values, 0.004)
    data, prior = Record(values, times, x0=[298.0]), {"drift.k": law}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit, rates, errors = fitted(
            lambda k, x: -k.sum() * x, [0.01, 0.003], 0.0, 298.0, data, prior=prior
        )
    assert fit.converged and rates.sum() == pytest.approx(total, rel=0.01)
    # Each is uniform between zero and the sum.
    assert rates == pytest.approx([total / 2] * 2, rel=0.2)
    assert errors == pytest.approx([total / 12**0.5] * 2, rel=0.4)


@pytest.mark.parametrize("seed", [0, *map(in_sweep, range(1, 4))])
def test_a_rate_has_its_error_beside_a_large_population(seed):
    values = 1e5 + record(300, math.exp(-0.2), 300, seed)
    keep = np.polyfit(values[:-1], values[1:], 1)[0]
    error = ((keep**-2 - 1) / 300) ** 0.5  # of the exact likelihood's rate
    _, found, errors = fitted(
        lambda k, x: k[1] - k[0] * x, [1.0, 3e4], 300.0, 1e5, Record(values, 1.0, noise=0), seed
    )
    assert abs(found[0] + math.log(keep)) < 1.5 * error
    assert errors[0] == pytest.approx(error, rel=0.35)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:the model does not fit")  # a search may end where d > b
def test_births_and_deaths_that_act_only_by_their_difference_are_both_free():
    def drift(k, x):
        return (k[0] - k[1]) * x * (1 - x / (1e5 * k[2]))

    for seed in range(16):
        data = Record(1e5 + record(200, math.exp(-0.2), 1600, seed), 1.0)
        with pytest.warns(TrustWarning, match="do not fix"):
            errors = fitted(drift, [1.0, 0.3, 0.3], 300.0, 1e5, data, seed)[2]
        assert np.isinf(errors[:2]).all()


def test_a_saturation_that_the_data_never_reach_has_no_upper_end():
    # Michaelis and Menten's rate, at a hundredth of its constant. A plain decay fits as well.
    times = np.arange(1.0, 21)
    data = Record(np.exp(-0.1 * times) + 0.01 * normals(20, 0), times, x0=[1.0])
    with pytest.warns(TrustWarning, match="do not fix"):
        errors = fitted(lambda k, x: -k[0] * x / (k[1] + x), [3.0, 10.0], 0.0, 1.0, data)[2]
    assert np.isinf(errors).all()


@pytest.mark.filterwarnings("ignore:the data do not fix")
@pytest.mark.parametrize("seed", [20, *map(in_sweep, [7, 11, 21, 22])])
def test_a_capacity_that_is_out_of_sight_still_widens_the_error_of_a_growth_rate(seed):
    def logistic(t, rate, crowding):
        return 1 / (crowding + (0.01 - crowding) * np.exp(-rate * t))

    times = np.arange(1.0, 13)
    values = logistic(times, 0.3, 1e-5) + 50 * normals(12, seed)
    best, covariance = scipy.optimize.curve_fit(logistic, times, values, [0.3, 1e-5])
    data, error = Record(values, times, x0=[100.0]), covariance[0, 0] ** 0.5
    _, found, errors = fitted(
        lambda k, x: k[0] * x * (1 - x / (1e5 * k[1])), [0.1, 0.2], 0.0, 100.0, data, seed
    )
    assert abs(found[0] - best[0]) < 1.5 * error
    assert error / 2 < errors[0] < 3 * error  # with the capacity held, it would be a fifth


def test_a_prior_may_have_fewer_coordinates_than_entries():
    shares, law = torch.tensor([0.2, 0.3, 0.5]).double(), Dirichlet(torch.ones(3))
    model = Map(Scaled(lambda k, x: 0 * x + k, [0.25, 0.25, 0.5]), 0.01)
    options = {"error": 0.01, "prior": {"step.k": law}, "T": 1, "seed": 0, "check": False}
    fit = calibrate(model, lambda x: x, 0 * shares, shares, **options)
    assert (fit.parameters["step.k"] - shares).abs().max() < 0.004
    assert fit.stderr["step.k"].tolist() == pytest.approx([0.01 * (2 / 3) ** 0.5] * 3, rel=0.15)


def test_a_prediction_keeps_the_sum_of_two_free_sources():
    times = np.arange(1.0, 21)
    data = Record(3 * times + 0.1 * normals(20, 0), times, x0=[0.0], noise=0.1)
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = fitted(lambda k, x: k.sum() + 0 * x, [1.0, 1.0], 0.0, 0.0, data)[0]
    predicted = fit.predict([20.0], 256, x0=[0.0], seed=0)
    assert abs(predicted.mean() - 60) < 0.2 and predicted.std() < 0.15
