"""Maps, stiff drifts, states with a shape, and the limits on size."""

import math

import pytest
import torch

from tests.helpers import Scaled, agrees, agrees_all, first, same, square, truth_of
from torchsens import (
    SDE,
    Euler,
    Exponential,
    FiniteDifference,
    Malliavin,
    Map,
    Pathwise,
    Spring,
    expectation,
    mlmc,
    sensitivity,
    stationary,
    zero_noise,
)  # fmt: skip

ONE = torch.ones(1, dtype=torch.float64)


def linear_map():
    return Map(Scaled(torch.mul, 0.8), 0.5, dt=0.25)


def map_truth(model, steps):
    k = model.step.k
    return truth_of(lambda: k ** (2 * steps) + 0.25 * (1 - k ** (2 * steps)) / (1 - k * k), model)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
@pytest.mark.parametrize("estimator", [Spring(2.0), Malliavin(), Pathwise()], ids=repr)
def test_a_linear_map(estimator, mode, backend):
    model, options = linear_map(), {"estimator": estimator, "mode": mode, "backend": backend}
    estimate = sensitivity(model, square, ONE, 1.5, paths=2**15, seed=0, **options)
    agrees_all(estimate, *map_truth(model, 6))


@pytest.mark.parametrize("estimator", [None, Spring(), FiniteDifference()], ids=repr)
def test_a_linear_map_in_the_long_run(estimator):
    model = linear_map()
    estimate = stationary(model, square, ONE, tol=0.05, estimator=estimator, seed=0)
    agrees_all(estimate, *map_truth(model, 1000))


@pytest.mark.parametrize(("T", "steps"), [(1.5, 6), (math.inf, 1000)])
def test_a_linear_map_in_a_loss(T, steps):
    model = linear_map()
    expectation(model, square, ONE, T, paths=2**15, seed=0).backward()
    assert model.step.k.grad == pytest.approx(map_truth(model, steps)[1]["step.k"].item(), rel=0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda *args: mlmc(*args, 1.0, tol=0.1),
        lambda *args: zero_noise(*args, sigmas=[1, 2], tol=0.1),
        lambda *args: sensitivity(*args, 1.0, paths=64, stepper=Euler(0.1)),
        lambda *args: sensitivity(*args, 1.1, paths=64),
    ],
)
def test_what_makes_no_sense_for_a_map_is_refused(call):
    with pytest.raises((ValueError, TypeError), match=r"(?i)map"):
        call(linear_map(), square, ONE)


def stiff():
    rates = torch.tensor([1.0, 1e4], dtype=torch.float64)
    return SDE(Scaled(lambda k, x: -k * rates * x, 1.0), 1.0), rates


def stiff_truth(model, rates):
    def moments():  # in units of each variable's stationary variance
        decay = torch.exp(-2 * model.drift.k * rates)
        return (2 * rates * decay + (1 - decay) / model.drift.k).sum()

    return truth_of(moments, model)


def test_a_stiff_linear_model_is_exact_at_a_huge_step(backend):
    model, rates = stiff()
    args = model, lambda x: (2 * rates * x * x).sum(1), ONE.repeat(2), 1.0
    options = {"paths": 2**16, "seed": 0, "backend": backend}
    value = sensitivity(*args, stepper=Exponential(1.0), wrt=[], **options)
    agrees(value.value, value.value_stderr, stiff_truth(model, rates)[0], power=0.02)
    # A is a constant to the derivative, so the slope has the scheme's order.
    agrees_all(sensitivity(*args, stepper=Exponential(0.1), **options), *stiff_truth(model, rates))


def test_the_default_finds_a_stiff_linear_part():
    model, rates = stiff()
    args = model, lambda x: (2 * rates * x * x).sum(1), ONE.repeat(2), 1.0
    estimate = sensitivity(*args, paths=2**15, seed=0)
    assert estimate.settings["stepper"].startswith("Exponential") and estimate.steps < 2**15 * 500
    assert estimate.settings["spring"] == 0 and "Pathwise" in estimate.settings["estimator"]
    agrees_all(estimate, *stiff_truth(model, rates))


def test_the_exponential_flow_is_of_fourth_order():
    def error(h):  # Bernoulli's equation has a closed form
        args = SDE(lambda x: -2 * x - x**3, 0.0), first, ONE, 1.0
        value = sensitivity(*args, paths=2, wrt=[], stepper=Exponential(h, [-2.0])).value
        return abs(float(value) - (1.5 * math.exp(4) - 0.5) ** -0.5)

    assert 3.6 < math.log2(error(1 / 64) / error(1 / 128)) < 4.4


def test_the_exponential_step_is_of_second_weak_order():
    """With part of a linear drift left to N, the stationary variance is known at any step."""

    def error(h):
        args = SDE(lambda x: -2 * x, 2.0), square, 0 * ONE, 4.0
        options = {"paths": 2**22, "wrt": [], "seed": 0}
        return float(sensitivity(*args, stepper=Exponential(h, [-1.0]), **options).value) - 1

    coarse, fine = error(0.5), error(0.25)
    assert abs(coarse) > 0.01 and abs(fine) < abs(coarse) / 4 + 4.5 * 2**-10.5


FIXED = {"paths": 256, "seed": 0, "stepper": Euler(0.05), "estimator": Spring(1.0)}


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_shaped_state_is_the_flat_one(mode, backend):
    def drift(k, x):
        return -k * x + x.roll(1, 2).tanh() * x.flip(1)

    x0 = torch.linspace(-1, 1, 6).view(2, 3).double()
    options = FIXED | {"mode": mode, "backend": backend}
    shaped = SDE(Scaled(drift, 1.0), 0.5, shape=(2, 3))
    flat = SDE(Scaled(lambda k, x: drift(k, x.view(-1, 2, 3)).flatten(1), 1.0), 0.5)
    same(
        sensitivity(shaped, lambda x: x[:, 1, 0], x0, 1.0, **options),
        sensitivity(flat, lambda x: x[:, 3], x0.flatten(), 1.0, **options),
    )


@pytest.mark.filterwarnings("error:.*([Cc]ast|jump)")
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_complex_state_with_an_fft_is_the_flat_one(mode):
    def drift(k, z):
        return (1j - k) * z + 0.2 * torch.fft.ifft(torch.fft.fft(z) ** 2)

    def by_parts(k, x):
        return torch.view_as_real(drift(k, torch.complex(x[:, ::2], x[:, 1::2]))).flatten(1)

    z0, options = torch.randn(3, dtype=torch.complex128), FIXED | {"mode": mode, "backend": "torch"}
    flat = torch.view_as_real(z0).flatten()
    same(
        sensitivity(SDE(Scaled(drift, 2.0), 0.3), lambda z: z[:, 0].imag, z0, 0.5, **options),
        sensitivity(SDE(Scaled(by_parts, 2.0), 0.3), lambda x: x[:, 1], flat, 0.5, **options),
    )


def test_a_costly_model_starts_with_differences(monkeypatch):
    monkeypatch.setattr("torchsens.warmup.pilot_budget._ALLOWANCE", 0.0)
    model = SDE(Scaled(lambda k, x: -k * x, 1.0), 1.0)
    estimate = stationary(model, square, ONE, tol=0.02, seed=0)
    assert estimate.settings["mode"] == "differences" and "spring" not in estimate.settings
    agrees(estimate.grad["drift.k"], estimate.grad_stderr["drift.k"], -0.5)


@pytest.mark.parametrize(("sites", "times"), [(10**6, None), (1, torch.linspace(0.1, 1, 10**6))])
def test_past_a_limit_the_refusal_names_it(sites, times):
    with pytest.raises(ValueError, match=r"limit (is|of) \d"):
        sensitivity(SDE(torch.neg, 1.0), first, torch.ones(sites), 1.0, paths=16, times=times)
