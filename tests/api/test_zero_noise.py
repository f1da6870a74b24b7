import math

import numpy as np
import pytest
import torch

from tests.helpers import (
    LORENZ_X0,
    Lorenz,
    agrees,
    agrees_all,
    first,
    height,
    in_sweep,
    ou_truth,
    square,
)
from torchsens import Euler, Spring, TrustWarning, zero_noise
from torchsens.drivers.extrapolation.weights import weights_for
from torchsens.models import DoubleWell, OrnsteinUhlenbeck


def plain(limit, number):
    """The extrapolation itself."""
    pairs = zip(limit.settings["weights"], limit.by_sigma.values())
    return sum(weight * float(number(level)) for weight, level in pairs)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_the_papers_weights(order):
    ks = range(1, order + 1)
    paper = [
        (-1) ** (order - k) * k**order / math.factorial(k) / math.factorial(order - k) for k in ks
    ]
    assert weights_for([3 / k for k in ks], 1) == pytest.approx(paper)


@pytest.mark.parametrize("power", [1, 2])
def test_extrapolation_is_exact_on_polynomials(power):
    sigmas = np.array([0.3, 0.5, 1.1, 2.0])
    assert weights_for(sigmas, power) @ np.polyval([2, -1, 3, 7], sigmas**power) == pytest.approx(7)


@pytest.mark.parametrize(
    ("T", "backend"),
    [(1.0, "fused"), (1.0, "torch"), (math.inf, "fused"), in_sweep(math.inf, "torch")],
)
def test_a_statistic_that_is_linear_in_the_variance(T, backend):
    estimate = zero_noise(
        OrnsteinUhlenbeck(mean=0.5),
        square,
        [2.0],
        sigmas=[1, 2],
        T=T,
        tol=0.015,
        backend=backend,
        seed=0,
    )
    assert estimate.converged and list(estimate.grad) == ["rate", "mean"]
    agrees_all(estimate, *ou_truth(1, 0.5, 0, 2, T), power=0.02, sigmas=4, slack=1e-3)
    for sigma, level in estimate.by_sigma.items():
        agrees_all(level, *ou_truth(1, 0.5, sigma, 2, T), power=0.1, slack=2e-3)
    assert "no noise" in str(estimate) and len(estimate.plot().axes) == 3


def test_the_error_counts_a_small_gap_and_a_large_one_gives_the_model_with_no_noise():
    """The mean of X⁴ has a term in σ⁴, which two levels leave behind."""
    for sigmas, note in (([0.3, 0.6], "extrapolated"), ([1, 2], "of the model with no noise")):
        options = {"sigmas": sigmas, "T": 1.0, "tol": 0.02, "wrt": [], "seed": 0}
        estimate = zero_noise(torch.neg, lambda x: x[:, 0] ** 4, [1.0], **options)
        assert estimate.converged and estimate.settings["note"].startswith(note)
        assert estimate.value_stderr <= 0.02
        assert abs(estimate.value - math.exp(-4)) < 1.5 * estimate.value_stderr + 1e-6


def test_the_error_accounts_for_shared_noise():
    """X_T is linear in σ, so on one Brownian motion the noise cancels in a fit in σ."""
    options = {"wrt": [], "T": 1.0, "stepper": Euler(0.125), "seed": 0}
    x0 = torch.ones(1, dtype=torch.float64)
    estimate = zero_noise(torch.neg, first, x0, sigmas=[1, 2], power=1, tol=1e-6, **options)
    assert estimate.value_stderr < 1e-6 and float(estimate.value) == pytest.approx(0.875**8)


def test_unequal_effort_still_gives_the_plain_figure_its_tolerance():
    options = {"sigmas": [0.5, 3], "T": 1.0, "tol": 0.004, "stepper": Euler(0.125), "check": False}
    runs = [zero_noise(torch.neg, square, [1.0], seed=seed, **options) for seed in range(40)]
    scores = [(plain(run, lambda level: level.value) - 0.875**16) / 0.004 for run in runs]
    agrees(np.mean(np.square(scores)), math.sqrt(2 / 40), 1.0, power=0.25, sigmas=4)


def test_effort_follows_weight_and_variance():
    options = {"tol": 0.01, "wrt": "mean", "estimator": Spring(2), "seed": 0}
    for T in (4.0, math.inf):
        model = OrnsteinUhlenbeck()
        levels = zero_noise(model, first, [0.0], sigmas=[1, 3], T=T, **options).by_sigma
        assert levels[1].paths >= levels[3].paths * (2 if math.inf > T else 1)


def test_the_papers_extrapolation():
    estimate = zero_noise(
        Lorenz(), height, LORENZ_X0, sigmas=[15, 30], power=1, T=2.0, tol=0.015, seed=0
    )
    agrees(plain(estimate, lambda level: level.grad["rho"]), 0.015, 0.978, sigmas=4)
    for sigma, truth in ((15, 0.890), (30, 0.811)):
        level = estimate.by_sigma[sigma]
        agrees(level.grad["rho"], math.hypot(level.grad_stderr["rho"], 0.003), truth, sigmas=4)


def test_a_level_that_does_not_mix_spoils_the_whole():
    with pytest.warns(TrustWarning):
        estimate = zero_noise(DoubleWell(), first, [1.0], sigmas=[0.15, 1], tol=0.1, seed=0)
    assert any("at sigma 0.15" in text and "not mixed" in text for text in estimate.warnings)
    assert not estimate.converged and estimate.grad_stderr["tilt"] == math.inf


@pytest.mark.parametrize("sigmas", [[], [1, 1], [0, 1], 2.0])
def test_bad_levels_are_refused(sigmas):
    with pytest.raises((ValueError, TypeError), match="sigmas"):
        zero_noise(Lorenz(), height, LORENZ_X0, sigmas=sigmas, tol=0.1)
