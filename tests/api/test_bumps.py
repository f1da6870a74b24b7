"""Bumps stay where the model is defined and linear, and above its rounding."""

import math

import pytest
import torch

from tests.helpers import LORENZ_X0, Model, Scaled, agrees, columns, first, height, slope_of
from torchsens import SDE, Euler, FiniteDifference, TrustWarning, expectation, stationary
from torchsens.models import OrnsteinUhlenbeck


@pytest.mark.parametrize("squash", [torch.tanh, torch.sin])
def test_a_parameter_with_a_weak_and_bounded_effect(squash):
    def drift(k, s):
        x, y, z = s.unbind(1)
        return columns(10 * (y - x), x * (28 + 0.3 * squash(k) - z) - y, x * y - 8 / 3 * z)

    sde = SDE(Scaled(drift, 0.0, torch.float32), 0.0)
    estimate = stationary(sde, height, LORENZ_X0, tol=0.02, seed=0, check=False)
    agrees(*slope_of(estimate), 0.3)


def test_a_correlation_near_one():
    def noise(m, t, y):
        eye = torch.eye(2, dtype=y.dtype)
        return torch.linalg.cholesky(eye + m.r * (1 - eye)).expand(len(y), 2, 2)

    model, product = Model(lambda m, t, y: -y, noise, "additive", r=0.9), lambda y: y.prod(1)
    options = {"paths": 512, "estimator": FiniteDifference(), "backend": "torch", "seed": 0}
    for r in (0.9, 0.995):  # the second is within the first one's bump of the edge
        model.r.data.fill_(r)
        mean = expectation(model, product, [0.0, 0.0], 3.0, **options | {"paths": 8192})
        assert torch.autograd.grad(mean, model.r)[0].item() == pytest.approx(0.5, rel=0.25)


def fixed_point(**options):
    model = OrnsteinUhlenbeck(sigma=0.0, **options).requires_grad_(False)
    model.mean.requires_grad_()
    return model


def test_a_bump_is_not_lost_in_float32():
    model = fixed_point(rate=[1.0, 0.1], mean=[1.0, 1.0])
    expectation(model, lambda x: x[:, 1], [0.5, 0.5], math.inf, paths=64, check=False).backward()
    assert model.mean.grad.tolist() == pytest.approx([0, 1], abs=0.02)


def test_rounding_is_counted_and_a_tol_below_it_is_said_to_be():
    with pytest.warns(TrustWarning, match="rounding alone"):
        estimate = stationary(fixed_point(mean=1.0), first, [0.5], tol=1e-8, seed=0)
    assert not estimate.converged
    agrees(*slope_of(estimate), 1.0, power=1e-3)


@pytest.mark.parametrize("paths", [5, 16, 20])
def test_entries_are_told_apart_with_any_number_of_paths(paths):
    model = fixed_point(mean=[1.0] * 12).double()
    expectation(model, first, [0.5] * 12, math.inf, paths=paths, check=False).backward()
    assert model.mean.grad.tolist() == pytest.approx([1] + [0] * 11, abs=0.01)


def test_rungs_that_agree_round_a_turning_point_are_not_believed():
    """Thomas's flow. Its slope is −0.03, and −0.3 at every bump from 5% to 12%."""
    drift = Scaled(lambda k, x: 10 * x.roll(-1, 1).sin() - 1.85 * k * x, 1.0, torch.float32)
    spread = lambda x: ((x[:, 2] - 0.495) / 2.243) ** 2
    options = {"tol": 0.05, "estimator": FiniteDifference(), "seed": 1, "check": False}
    estimate = stationary(SDE(drift, 0.05), spread, [2.2, 2.36, 3.22], **options)
    assert estimate.converged and estimate.settings["bump"] < 0.025
    agrees(*slope_of(estimate), -0.03, sigmas=4, power=0.05)


def test_expectation_warns_where_rounding_spoils_a_saturated_slope():
    def slope(dtype):
        ode = SDE(Scaled(lambda k, x: k.tanh() - x, 3.4, dtype), 0.0)
        expectation(ode, first, [0.3], math.inf, paths=16, stepper=Euler(0.002)).backward()
        return float(ode.drift.k.grad)

    assert slope(torch.float64) == pytest.approx(math.cosh(3.4) ** -2, rel=0.02)
    with pytest.warns(TrustWarning, match="rounding alone leaves"):
        slope(torch.float32)


@pytest.mark.parametrize(("value", "unit"), [(5.5e-17, 1.0), (1.4e-23, 1e23)])
def test_a_tiny_parameter_counts_as_zero_only_if_the_model_cannot_tell(value, unit):
    sde = SDE(Scaled(lambda k, x: 1 + unit * k - x, value), 0)
    found = stationary(sde, first, torch.zeros(1, dtype=torch.float64), seed=0)
    agrees(found.grad["drift.k"], found.grad_stderr["drift.k"], unit, power=0.02 * unit)
