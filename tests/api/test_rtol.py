"""A tolerance that is a share of the gradient, and needs no guess at its size."""

import json
import math

import pytest
import torch

from tests.helpers import Scaled, agrees, agrees_all, first, ou_truth, square
from torchsens import SDE, FiniteDifference, mlmc, sensitivity, stationary, zero_noise
from torchsens.cli import main
from torchsens.models import OrnsteinUhlenbeck

VALUES = {"rate": 2.0, "mean": 300.0, "sigma": 500.0}
CALLS = {
    "stationary": (stationary, (), math.inf),
    "sensitivity": (sensitivity, (1.0,), 1.0),
    "mlmc": (mlmc, (1.0,), 1.0),
}


def shares(estimate, sizes):
    """(k, entries): each error times its size, over the statistic's largest slope times its own."""
    grads, errors = (
        torch.stack([by_name[name].abs().reshape(-1) * size for name, size in sizes.items()], 1)
        for by_name in (estimate.grad, estimate.grad_stderr)
    )
    return errors / grads.amax(1, True)


@pytest.mark.parametrize("name", CALLS)
def test_by_default_parameters_of_all_sizes_get_two_per_cent(name):
    call, horizon, T = CALLS[name]
    model = OrnsteinUhlenbeck(**VALUES).double()
    estimate = call(model, square, [100.0], *horizon, seed=0)
    assert estimate.converged and 0.002 < shares(estimate, VALUES).max() <= 0.02
    value, grads = ou_truth(*VALUES.values(), 100.0, T)
    for name, size in VALUES.items():
        errors = {"power": 0.03 * value / size, "slack": 0.01 * value / size}
        agrees(estimate.grad[name], estimate.grad_stderr[name], grads[name], **errors)


@pytest.mark.parametrize("estimator", [None, FiniteDifference()], ids=str)
def test_each_statistic_has_its_own_scale_and_units_change_no_work(estimator):
    def run(unit):
        model, both = OrnsteinUhlenbeck(mean=1.0), lambda x: torch.cat([x, unit * x * x], 1)
        return stationary(model, both, [0.0], rtol=0.003, estimator=estimator, seed=0)

    small, plain = run(2.0**-20), run(1.0)
    assert small.converged and shares(small, dict.fromkeys(VALUES, 1.0)).max() <= 0.003
    assert 0.5 < small.steps / plain.steps < 2


def test_either_tolerance_suffices():
    args = OrnsteinUhlenbeck(), square, [1.0], 1.0
    for tol, rtol in ((0.02, 1e-9), (1e-9, 0.05)):
        assert sensitivity(*args, tol=tol, rtol=rtol, seed=0, max_seconds=60).converged


@pytest.mark.parametrize("name", CALLS)
def test_a_parameter_at_zero_gets_its_slope(name):
    call, horizon, T = CALLS[name]
    sde = SDE(Scaled(lambda k, x: (k - 1) * x, 0.0), 1.0)
    estimate = call(sde, square, [1.0], *horizon, seed=0)
    slope = estimate.grad["drift.k"], estimate.grad_stderr["drift.k"]
    truth = -ou_truth(1, 0, 1, 1, T)[1]["rate"]
    agrees(*slope, truth, slack=0.01, power=0.022 * truth)


@pytest.mark.parametrize("sigma", [1.0, 0.0])
@pytest.mark.parametrize("name", CALLS)
def test_a_gradient_of_zero_ends(name, sigma):
    call, horizon, _ = CALLS[name]
    model, x0 = OrnsteinUhlenbeck(sigma=sigma), [float(not horizon)]
    estimate = call(model, first, x0, *horizon, wrt="rate", seed=0, max_seconds=60)
    assert estimate.converged and estimate.steps < 3e7
    agrees_all(estimate, 0.0, {"rate": 0.0}, power=0.03, slack=1e-5)


def test_with_no_gradient_it_is_a_share_of_the_value():
    estimate = stationary(OrnsteinUhlenbeck(sigma=100.0), square, [0.0], rtol=0.002, wrt=[], seed=0)
    agrees(estimate.value, estimate.value_stderr, 5000.0, power=10.1)


@pytest.mark.parametrize("T", [1.0, math.inf])
def test_the_limit_of_no_noise(T):
    model = OrnsteinUhlenbeck(mean=1e-3)
    estimate = zero_noise(model, first, [0.0], sigmas=[1e-3, 2e-3], T=T, wrt="mean", seed=0)
    slope = estimate.grad["mean"], estimate.grad_stderr["mean"]
    agrees(*slope, 1 - math.exp(-T), slack=0.005, power=0.021)


def test_the_command_line_needs_no_tolerance(capsys):
    assert main(["stationary", "double-well", "--json", "--seed", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["converged"]
