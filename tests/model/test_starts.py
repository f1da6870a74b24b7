"""Starts that are drawn from a distribution, and ensembles with no noise."""

import math

import pytest
import torch
from torch import distributions as laws

import torchsens
from tests.helpers import Scaled, agrees, first, parameter, slope_of, square


def decay(sigma=0.0):
    return torchsens.SDE(Scaled(lambda k, x: -k * x, 0.5), sigma)


@pytest.mark.parametrize("call", [torchsens.sensitivity, torchsens.mlmc])
@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_each_path_draws_its_own_start(call, sigma):
    """The error is a tenth of what any fixed sample of 256 starts would leave."""
    found = call(decay(sigma), square, laws.Normal(1.0, 2.0), 1.0, tol=0.02, seed=0)
    k = parameter(0.5)
    value = 5 * (-2 * k).exp() + sigma**2 * -(-2 * k).expm1() / (2 * k)
    agrees(found.value, found.value_stderr, value, slack=0.02)
    agrees(*slope_of(found), torch.autograd.grad(value, k)[0], power=0.021)
    assert found.settings["check"].startswith("passed")


def test_a_seed_fixes_the_starts_and_leaves_torchs_generator_alone():
    law, before = laws.Gamma(torch.ones(2), 1.0), torch.get_rng_state()
    a, b, c = (torchsens.sensitivity(decay(), first, law, 1.0, paths=64, seed=n) for n in (1, 1, 2))
    assert a.value == b.value != c.value
    assert torch.equal(before, torch.get_rng_state())


def test_expectation_reaches_the_tensors_of_the_law():
    mean, scale = parameter([1.0]), parameter([2.0])
    x0 = {"q": laws.Normal(mean, scale), "p": parameter([3.0])}
    sde = torchsens.SDE(lambda s: {"q": -s["q"], "p": 0 * s["p"]}, 0)
    torchsens.expectation(sde, lambda s: s["q"] ** 2 + s["p"], x0, 0.5, paths=2**14).backward()
    slopes = torch.cat([mean.grad, scale.grad, x0["p"].grad])
    agrees(slopes, 0.016, [2 / math.e, 4 / math.e, 1.0])


def test_a_chaotic_map_with_no_noise_has_a_smooth_mean_over_a_law():
    """Under x → 2x + k, E cos x is the real part of the normal's characteristic function."""
    chain = torchsens.Map(Scaled(lambda k, x: 2 * x + k, 1e-3), 0)
    found = torchsens.sensitivity(chain, torch.cos, laws.Normal(0.0, 2.0**-10), 10, seed=0)
    agrees(*slope_of(found), -1023 * math.sin(1.023) * math.exp(-0.5))
    assert found.converged


def test_the_long_run_forgets_the_law():
    found = torchsens.stationary(decay(1.0), square, laws.Uniform(3.0, 4.0), seed=0)
    agrees(*slope_of(found), -2.0)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_with_no_noise_the_error_is_that_of_the_starts(mode):
    starts = torch.randn(100, 1, dtype=torch.float64)
    options = {"paths": 2**16, "wrt": ["drift.k", "x0"], "mode": mode}
    found = torchsens.sensitivity(decay(), first, starts, 1.0, **options)
    ends = starts[:, 0] * math.exp(-0.5)
    assert found.paths == 100
    torch.testing.assert_close(found.value, ends.mean(), rtol=1e-4, atol=0)
    torch.testing.assert_close(found.value_stderr, ends.std() / 10, rtol=1e-4, atol=0)
    agrees(found.grad["x0"], found.grad_stderr["x0"], math.exp(-0.5) / 100, power=0, slack=1e-6)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (torchsens.sensitivity, {}),
        (torchsens.sensitivity, {"estimator": torchsens.FiniteDifference()}),
        (torchsens.mlmc, {}),
    ],
)
@pytest.mark.parametrize("count", [50, 3000])
def test_a_tolerance_that_the_starts_cannot_meet_is_not_claimed(call, options, count):
    starts = torch.randn(count, 1, dtype=torch.float64)
    with pytest.warns(torchsens.TrustWarning, match="all the paths there are"):
        found = call(decay(), first, starts, 1.0, tol=1e-3, seed=0, **options)
    assert not found.converged
    assert 0.85 < slope_of(found)[1] * count**0.5 / starts.std() / math.exp(-0.5) < 1.5


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (laws.Normal(0.0, 1.0), {"wrt": "x0"}, "no point to differentiate by"),
        (laws.Normal(torch.zeros(2, 3), 1.0), {}, "give the model that shape"),
    ],
)
def test_what_a_law_cannot_do_is_refused(x0, options, message):
    with pytest.raises(ValueError, match=message):
        torchsens.sensitivity(decay(), first, x0, 1.0, paths=8, **options)


def test_a_law_with_no_rsample_does_not_lose_its_gradient_silently():
    with pytest.raises(ValueError, match="has no rsample"):
        torchsens.expectation(decay(), first, laws.Poisson(parameter([2.0])), 1.0, paths=8)
