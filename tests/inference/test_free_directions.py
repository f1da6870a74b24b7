"""Fits in which the data feel some changes of the parameters little, or not at all."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torchsens
from tests.fits import QUICK, is_posterior, ou, record
from tests.helpers import Scaled, first, in_sweep
from torchsens import TrustWarning, calibrate, measure
from torchsens.statistics import autocorrelation, autocovariance, variance


def test_what_the_data_cannot_fix_is_named():
    options = {"duration": 1000, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix 1 of .*: rate, sigma"):
        fit = calibrate(ou(), variance(first), [0.0], 0.3, wrt=["rate", "sigma"], **options)
    rate, sigma = fit.parameters.values()
    assert abs(sigma**2 / (2 * rate) - 0.3) < 0.02 and fit.covariance.diagonal().isinf().all()


@pytest.mark.parametrize("priored", [False, True])
def test_an_offset_that_no_difference_feels_is_in_each_error(priored):
    # The last entry has a datum of its own, and no part in the offset of the other nine.
    eye, ones = torch.eye(10).double(), torch.tensor([1.0] * 9 + [0.0]).double()
    J = torch.cat([(eye[1:] - eye[:-1])[:8], eye[9:]])
    law = MultivariateNormal(0 * ones, eye + 4 * torch.outer(ones, ones))
    step = Scaled(lambda k, x: k + 0.1 * torch.sin(1e3 * x), [0.5] * 10)
    options = {"error": 0.2, "prior": {"step.k": law} if priored else None, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(
            torchsens.Map(step, 0.1), lambda x: x @ J.T, ones, 0.3 * ones[1:], **options
        )
    errors = fit.stderr["step.k"]
    truth = torch.linalg.inv(J.T @ J / 0.04 + law.precision_matrix).diagonal().sqrt()
    assert errors[9].item() == pytest.approx(0.2, rel=0.15)
    assert ((errors / truth - 1).abs() < 0.15).all() if priored else errors[:9].isinf().all()


def test_many_parameters_of_which_few_combinations_matter():
    # The sine has no mean, and parts two paths on one noise as chaos does.
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    J = draw(64, 6) * 2.0 ** -torch.arange(6) @ draw(6, 32) / 8
    step, data = (
        Scaled(lambda k, x: J @ k + 4 * torch.sin(1e3 * x), [0.1] * 32),
        J @ draw(32) + draw(64),
    )
    options = {"error": 1.0, "prior": {"step.k": Normal(0, 1)}, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(step, 0.1), lambda x: x, 0 * data, data, **options)
    covariance = torch.linalg.inv(J.T @ J + torch.eye(32))
    is_posterior(fit, covariance @ J.T @ data, covariance)


def fitted(function, start, data, error, prior=None):
    """Of a map whose mean is `function` of its parameters."""
    step = Scaled(lambda k, x: 0 * x + torch.stack(function(*k)), start)
    options = {"error": error, "prior": prior and {"step.k": prior}, "T": 1, **QUICK}
    x0 = torch.zeros(len(data)).double()
    return calibrate(torchsens.Map(step, 0.05), lambda x: x, x0, data, **options)


@pytest.mark.parametrize(
    ("start", "truth", "unit"),
    [(0.0, 1.0, 1.0), (0.01, -1.0, 1.0), (0.0, 1e5, 1e3), in_sweep(0.0, 1e-5, 1e-5)],
)
def test_a_mean_may_start_at_zero(start, truth, unit):
    asked, model = {"mean": first, "variance": variance(first)}, ou(mean=start, sigma=1.5 * unit)
    options = {"error": [0.04 * unit, 0.02 * unit**2], "wrt": ["mean", "sigma"], **QUICK}
    fit = calibrate(model, asked, torch.zeros(1).double(), [truth, unit**2 / 2], **options)
    for name, value, error in (("mean", truth, 0.04 * unit), ("sigma", unit, 0.02 * unit)):
        assert fit.converged and abs(fit.parameters[name] - value) < 0.6 * error
        assert fit.stderr[name].item() == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("prior", [None, Normal(0.0, 1e7)])
def test_a_start_of_zero_says_nothing_of_the_units(prior):
    fit = fitted(lambda a, b: [1e-6 * a, b], [0.0, 1.0], [0.2, 1.0], 0.1, prior)
    is_posterior(fit, torch.tensor([2e5, 1.0]), torch.diag(torch.tensor([1e10, 0.01])))


def test_a_small_start_does_not_hide_an_entry_behind_another():
    fit = fitted(lambda a, b: [a + 1e-4 * b, a + 1.2e-4 * b], [1.0, 1.0], [2.5, 2.6], 0.05)
    J = torch.tensor([[1, 1e-4], [1, 1.2e-4]]).double() / 0.05
    is_posterior(fit, torch.tensor([2, 5000]), torch.linalg.inv(J.T @ J))


def test_an_entry_with_no_effect_keeps_its_size():
    with pytest.warns(TrustWarning, match=r"do not fix.*: step.k\[1\]\. "):
        fit = fitted(lambda a, b: [a + 0 * b], [0.0, 0.0], [2.0], 0.1)
    assert (fit.parameters["step.k"] - torch.tensor([2, 0])).abs().max() < 0.06
    assert fit.stderr["step.k"].tolist() == pytest.approx([0.1, math.inf], rel=0.15)


@pytest.mark.sweep
def test_what_an_amplitude_of_zero_hides_keeps_its_size():
    w = math.tau / 6

    class Forced(Scaled):
        def forward(self, t, x):
            return self.k[0] - x + self.k[1] * torch.sin(w * t + self.k[2])

    def waves(t, x):
        return torch.cat([x, x * torch.sin(w * t), x * torch.cos(w * t)], 1)

    gain = 1 / (1 + 1j * w) / 2  # from the forcing to the last two means
    answer, sde = 2 * gain * np.exp(1.5j), torchsens.SDE(Forced(None, [0.0] * 3), 0.5)
    options = {"error": 0.02, "period": 6, **QUICK}
    with warnings.catch_warnings(action="ignore"):  # half a turn and a sign fit as well
        fit = calibrate(
            sde, waves, torch.zeros(1).double(), [1, answer.real, answer.imag], **options
        )
    errors, (_, size, phase) = [0.02, 0.02 / abs(gain), 0.02 / abs(answer)], fit.path[-1].tolist()
    assert fit.converged and abs(size * np.exp(1j * phase) - 2 * np.exp(1.5j)) < errors[1]
    assert fit.stderr["drift.k"].tolist() == pytest.approx(errors, rel=0.15)


def test_a_far_mean_does_not_stop_the_search_in_its_valley():
    # x' = a x + b + σ ξ has the mean b / (1 − a), the variance σ² / (1 − a²) and the correlation a.
    asked = {"mean": first, "variance": variance(first), "next": autocorrelation(first, [1])}
    model = torchsens.Map(Scaled(lambda k, x: k[0] * x + k[1], [0.5, 0.0]), 1.0)
    options = {"error": [0.05, 0.04, 0.02], "wrt": ["step.k", "sigma"], **QUICK}
    fit = calibrate(model, asked, torch.zeros(1).double(), [300.0, 1.0, 0.6], **options)
    assert fit.converged and abs(fit.parameters["sigma"] - 0.8) < 0.015
    assert (
        (fit.parameters["step.k"] - torch.tensor([0.6, 120])).abs() < fit.stderr["step.k"]
    ).all()
    assert fit.stderr["step.k"].tolist() == pytest.approx([0.02, 6], rel=0.2)


def mean_and_lagged(*lags):
    return {"mean": first, "lagged": autocovariance(first, lags)}


def valley(asked, data, **options):
    """Of the drift b − k x, whose mean is b / k, from b = 0."""
    sde = torchsens.SDE(Scaled(lambda k, x: k[1] - k[0] * x, [0.7, 0.0]), 1.3)
    arguments = {"wrt": ["drift.k", "sigma"], **QUICK, **options}
    return calibrate(sde, asked, torch.zeros(1).double(), data, **arguments)


@pytest.mark.parametrize("seed", [7, *map(in_sweep, [0, 1, 2, 14])])
def test_a_search_finds_the_length_of_a_narrow_valley(seed):
    data = [3000.0, 0.5, 0.5 * math.exp(-0.5)]
    fit = valley(mean_and_lagged(0, 0.5), data, error=[0.03, 0.01, 0.01], seed=seed)
    error = 0.04 * math.hypot(1, math.exp(0.5))  # of k = 2 log(C(0) / C(0.5))
    assert fit.converged and abs(fit.parameters["drift.k"][0] - 1) < 0.6 * error
    assert fit.stderr["drift.k"].tolist() == pytest.approx([error, 3000 * error], rel=0.2)


@pytest.mark.sweep
def test_long_bumps_of_a_far_mean_do_not_bend_the_slope_of_a_rate():
    asked = mean_and_lagged(0, 0.5, 1)
    fit = valley(asked, measure(asked, 50 + record(4000, math.exp(-0.25), 0.5**0.5), 0.25))
    # No estimate of a rate k does better than √(2 k / T), and three lags come near that.
    least = (2 * fit.parameters["drift.k"][0] / 1000) ** 0.5
    assert fit.converged and least < fit.stderr["drift.k"][0] < 1.5 * least


@pytest.mark.parametrize("duration", [1000, in_sweep(20_000)])
def test_a_mean_square_beside_a_far_mean_still_fixes_the_noise(duration):
    asked, mean = {"mean": first, "square": lambda x: x[:, 0] ** 2}, 100 + duration / 100
    options = {"duration": duration, "wrt": ["mean", "sigma"], **QUICK}
    model, data = ou(mean=0.9 * mean, sigma=0.7), [mean, mean**2 + 0.5]
    fit = calibrate(model, asked, torch.tensor([mean]).double(), data, **options)
    error = (2 * duration) ** -0.5
    assert fit.converged and abs(fit.parameters["sigma"] - 1) < 1.5 * fit.stderr["sigma"]
    assert fit.stderr["sigma"].item() == pytest.approx(error, rel=0.25)


@pytest.mark.sweep
def test_a_model_that_runs_too_fast_does_not_set_the_error_of_a_mean():
    asked = {"mean": first, "variance": variance(first)}
    data = measure(asked, record(20_000, math.exp(-0.1), 1.0), 0.1)  # whose rate is 1
    fit = calibrate(ou(10.0, sigma=4.0), asked, [0.0], data, wrt=["mean", "sigma"], **QUICK)
    assert fit.stderr["mean"].item() == pytest.approx((2 / 2000) ** 0.5, rel=0.25)


@pytest.mark.sweep
def test_a_records_own_errors_come_with_its_correlations():
    # Two sensors see one slow signal, and the second adds an offset and a fast noise of its own.
    def drift(k, x):
        return torch.stack([k[0] - 30 * x[:, 0], 10 * (k[1] - x[:, 1])], 1)

    slow, fast = record(20_000, math.exp(-0.05), 1.0), record(20_000, math.exp(-0.5), 0.2, 1)
    data = measure(lambda x: x, np.stack([slow + 1, slow + fast + 2], 1), 0.05)
    sde = torchsens.SDE(Scaled(drift, [20.0, 0.5]), [60**0.5, 0.2 * 20**0.5])
    fit = calibrate(sde, lambda x: x.cumsum(1), torch.zeros(2).double(), data, **QUICK)
    truth = [30 * (2 / 1000) ** 0.5, 0.2 * (2 / 10 / 1000) ** 0.5]
    assert fit.stderr["drift.k"].tolist() == pytest.approx(truth, rel=0.25)


@pytest.mark.sweep
def test_a_rate_that_is_free_does_not_set_the_error_of_a_mean():
    asked = {"mean": first, "variance": variance(first)}
    data = measure(asked, record(40_000, math.exp(-0.015), 1.0), 0.5)  # whose rate is 0.03
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(ou(sigma=1.3), asked, [0.0], data, wrt=["rate", "mean", "sigma"], **QUICK)
    assert fit.stderr["mean"].item() == pytest.approx((2 / 0.03 / 20_000) ** 0.5, rel=0.35)


def test_the_larger_term_of_a_free_sum_is_free_too():
    with pytest.warns(TrustWarning, match=r"step.k\[0\], step.k\[1\]"):
        fit = fitted(lambda a, b: [a + b], [290.0, 1.0], [292.0], 0.5)
    assert fit.stderr["step.k"].isinf().all()


@pytest.mark.sweep
def test_an_entry_that_follows_a_thin_curved_ridge_is_free_too():
    # a b is precise, so a design covers a short piece of its ridge. c follows a, and d does not.
    data, error = [2.0, 1.0, 3.0], [1e-4, 0.1, 0.1]
    with pytest.warns(TrustWarning, match=r"do not fix.*step.k\[2\]\. "):
        fit = fitted(lambda a, b, c, d: [a * b, c - a, d], [1.0, 1.5, 1.5, 2.0], data, error)
    assert fit.stderr["step.k"].tolist() == pytest.approx([*3 * [math.inf], 0.1], rel=0.15)


def test_a_noise_that_follows_a_free_rate_is_free_beside_a_far_mean():
    asked = {"mean": first, "variance": variance(first)}  # which fix only b / k and σ² / k
    with pytest.warns(TrustWarning, match="do not fix.*sigma"):
        fit = valley(asked, [3000.0, 0.5], error=[0.03, 0.01])
    assert fit.covariance.diagonal().isinf().all()


def test_an_entry_near_zero_has_no_part_in_a_free_ratio():
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = fitted(lambda a, b, c: [a / b + c, (a / b) ** 2 + c], [1, 2, 0.01], [3.0, 9.0], 0.01)
    expected = [math.inf, math.inf, 0.01 * 37**0.5 / 5]  # c moves by (6 δ₁ − δ₂) / 5
    assert fit.stderr["step.k"].tolist() == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("law", "width"), [(Normal(0.0, 1e3), 1e3), (LogNormal(0.0, 0.1), 0.1)])
def test_a_prior_on_one_term_holds_its_sum_and_no_other(law, width):
    class Sums(torch.nn.Module):
        def __init__(self):
            super().__init__()
            for name in "abcd":
                self.register_parameter(name, torch.nn.Parameter(torch.tensor(1.0)))

        def forward(self, x):
            return 0 * x + torch.stack([self.a + self.b, self.c + self.d])

    options = {"error": 0.01, "prior": {"step.a": law}, "T": 1, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(Sums(), 0.05), lambda x: x, [0.0, 0.0], [3.0, 3.0], **options)
    errors = [stderr.item() for stderr in fit.stderr.values()]
    assert errors == pytest.approx([width, width, math.inf, math.inf], rel=0.15)


def test_a_bound_does_not_widen_what_the_data_know():
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = fitted(lambda a, b: [a + b], [1.0, 1.0], [3.0], 0.05, LogNormal(0.0, 1.0))
    # In the logarithms, a − b has the variance 2, and each entry's slope is 1.5.
    assert fit.stderr["step.k"].tolist() == pytest.approx([1.5 / 2**0.5] * 2, rel=0.1)
    assert fit.covariance.sum().sqrt().item() == pytest.approx(0.05, rel=0.2)


def test_a_step_within_the_errors_may_still_leave_a_bent_valley():
    with pytest.warns(TrustWarning, match=r"on both sides.*: step.k\[1\]$"):
        fit = fitted(lambda a, b: [a * b, a], [1.0, 1.0], [3.0, 5.0], [0.05, 4.0])
    (a, b), errors = fit.parameters["step.k"], fit.stderr["step.k"]
    assert fit.converged and abs(a * b - 3) < 0.1 and abs(a - 5) < 0.5
    assert errors[0].item() == pytest.approx(4, rel=0.3)
    assert errors[1].isinf()  # b = 3 / a, and a may be zero


def test_bumps_that_blow_up_and_stay_finite_are_shortened():
    fit = fitted(lambda a, b: [a + 1e200 * (0.95 - a).relu(), b], [1.0, 1.0], [1.0, 2.0], 0.01)
    is_posterior(fit, torch.tensor([1.0, 2.0]), 1e-4 * torch.eye(2))
