"""Observables that take the time."""

import math

import pytest
import torch

from tests.helpers import Scaled, agrees, agrees_all, in_sweep, ou_truth
from torchsens import (
    SDE,
    AdaptiveEuler,
    FiniteDifference,
    Map,
    SplitRK4,
    Spring,
    TrustWarning,
    expectation,
    mlmc,
    sensitivity,
    stationary,
)
from torchsens.models import OrnsteinUhlenbeck


def forced(sigma=0.5):
    """Its mean is k (sin t − cos t) / 2."""
    model = Scaled(None, 2.0)
    model.forward = lambda t, x: model.k * t.sin() - x
    return SDE(model, sigma)


def by_quarter(t, x):
    return 4 * x * ((2 * t / math.pi).floor() % 4 == torch.arange(4))


QUARTERS = torch.tensor([0.0, 1, 0, -1]) * 2 / math.pi  # for each unit of k
SEASONS = {"period": 2 * math.pi, "seed": 0}


@pytest.mark.parametrize("estimator", [in_sweep(None), FiniteDifference()], ids=str)
def test_means_by_season(estimator):
    estimate = stationary(forced(), by_quarter, [0.0], tol=0.01, estimator=estimator, **SEASONS)
    assert estimate.converged and estimate.settings["check"].startswith("passed")
    agrees_all(estimate, 2 * QUARTERS, {"drift.k": QUARTERS}, slack=2e-3)


def test_a_jump_in_time_leaves_the_step_its_second_order():
    def error(steps):
        stepper = SplitRK4(math.pi / 2 / steps)
        estimate = stationary(forced(0.0), by_quarter, [0.0], wrt=[], stepper=stepper, **SEASONS)
        return float((estimate.value - 2 * QUARTERS).abs().max())

    assert error(4) > 3.5 * error(8) > 0


@pytest.mark.sweep
def test_seasons_shorter_than_a_step_leave_its_bias_measured():
    by_twelfth = lambda t, x: 12 * x[:, 0] * ((6 * t / math.pi).floor() % 12 == 4)
    estimate = stationary(forced(0.0), by_twelfth, [0.0], tol=1e-4, **SEASONS)
    truth = 6 / math.pi * (3**0.5 - 1) / 2
    agrees(estimate.grad["drift.k"], estimate.grad_stderr["drift.k"], truth, power=1e-4)


@pytest.mark.sweep
def test_the_adjoint_on_the_torch_backend():
    options = {
        "estimator": Spring(1.0),
        "stepper": SplitRK4(0.4),
        "backend": "torch",
        "check": False,
    }
    sde = forced()
    means = expectation(sde, by_quarter, [0.0], math.inf, paths=64, **options, **SEASONS)
    means[1].backward()
    assert float(sde.drift.k.grad) == pytest.approx(2 / math.pi, rel=0.1)


def test_each_adaptive_path_has_its_own_time():
    phased = lambda t, x: x[:, 0] * t.sin()
    estimate = stationary(forced(), phased, [0.0], stepper=AdaptiveEuler(0.02), **SEASONS)
    agrees_all(estimate, 0.5, {"drift.k": 0.25}, slack=0.01)


def test_a_maps_months_and_expectation():
    model = Scaled(None, 1.0)
    model.forward = lambda t, x: 0 * x + model.k * (t % 3)
    months = lambda t, x: 3 * x * (t % 3 == torch.arange(3))
    means = expectation(Map(model, 0.01), months, [0.0], math.inf, paths=64, period=3, seed=0)
    means[2].backward()
    torch.testing.assert_close(means, torch.tensor([2.0, 0, 1]).double(), atol=0.01, rtol=0)
    assert float(model.k.grad) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "observable", [lambda t, x: t * x[:, 0] ** 2, lambda t, x: float(t) * x[:, 0] ** 2]
)
def test_each_time_is_its_own_at_a_finite_time(observable):
    options = {"times": [0.5], "paths": 8192, "backend": "torch", "seed": 0}
    run = sensitivity(OrnsteinUhlenbeck(), observable, [1.0], 2.0, **options)
    assert run.settings["check"].startswith("passed")
    for T, at_time in run.by_time.items():
        value, grads = ou_truth(1, 0, 1, 1, T)
        agrees_all(at_time, T * value, {n: T * g for n, g in grads.items()}, slack=0.01, power=0.05)


def test_a_jump_in_the_state_that_shows_only_late():
    late = lambda t, x: (t >= 2) * (x[:, 0] > 0).float()
    estimate = mlmc(OrnsteinUhlenbeck(), late, [0.0], 2.0, wrt="mean", tol=0.01, seed=0)
    density = (math.pi * (1 - math.exp(-4))) ** -0.5
    agrees(estimate.grad["mean"], estimate.grad_stderr["mean"], density * (1 - math.exp(-2)))


def test_a_long_run_needs_a_period_that_the_observable_keeps():
    args = OrnsteinUhlenbeck(), lambda t, x: x[:, 0] * t.sin(), [0.0]
    with pytest.warns(TrustWarning, match="depends on time"):
        assert not stationary(*args).converged
    with pytest.raises(ValueError, match="the observable does not repeat"):
        stationary(*args, period=5.0)


def test_a_high_harmonic_repeats_too():
    def observable(t, x):
        return (x[:, 0] * torch.cos(8 * math.pi * t)) ** 2

    found = stationary(SDE(lambda x: -x, 1.0), observable, [0.0], period=1, tol=0.005, seed=0)
    agrees(found.value, found.value_stderr, 0.25)
