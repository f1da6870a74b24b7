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
from torchsens.extrapolation.weights import weights_for
from torchsens.models import DoubleWell, OrnsteinUhlenbeck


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
    assert "bias of the extrapolation" in str(estimate) and len(estimate.plot().axes) == 3


def test_the_error_accounts_for_shared_noise():
    """X_T is linear in σ, so on one Brownian motion the noise cancels in a fit in σ."""
    options = {"wrt": [], "T": 1.0, "stepper": Euler(0.125), "seed": 0}
    x0 = torch.ones(1, dtype=torch.float64)
    estimate = zero_noise(torch.neg, first, x0, sigmas=[1, 2], power=1, tol=1e-6, **options)
    assert estimate.value_stderr < 1e-6 and float(estimate.value) == pytest.approx(0.875**8)


def test_unequal_effort_still_has_an_honest_error():
    scores, truth = [], 0.875**16
    for seed in range(60):
        estimate = zero_noise(
            torch.neg,
            square,
            [1.0],
            sigmas=[0.5, 3],
            T=1.0,
            tol=0.004,
            stepper=Euler(0.125),
            seed=seed,
        )
        scores.append(float((estimate.value - truth) / estimate.value_stderr))
    agrees(np.mean(np.square(scores)), math.sqrt(2 / 60), 1.0, power=0.2, sigmas=4)


def test_effort_follows_weight_and_variance():
    options = {"tol": 0.01, "wrt": "tilt", "estimator": Spring(2), "seed": 0}
    for T in (4.0, math.inf):
        levels = zero_noise(DoubleWell(), first, [0.0], sigmas=[1, 3], T=T, **options).by_sigma
        assert levels[1].paths >= levels[3].paths * (2 if math.inf > T else 1)


def test_the_papers_extrapolation():
    estimate = zero_noise(
        Lorenz(), height, LORENZ_X0, sigmas=[15, 30], power=1, T=2.0, tol=0.015, seed=0
    )
    agrees(estimate.grad["rho"], estimate.grad_stderr["rho"], 0.978, sigmas=4)
    for sigma, truth in ((15, 0.890), (30, 0.811)):
        level = estimate.by_sigma[sigma]
        agrees(level.grad["rho"], math.hypot(level.grad_stderr["rho"], 0.003), truth, sigmas=4)


def test_a_level_that_does_not_mix_spoils_the_whole():
    with pytest.warns(TrustWarning, match="at sigma 0.15.*not mixed"):
        estimate = zero_noise(DoubleWell(), first, [1.0], sigmas=[0.15, 1], tol=0.1, seed=0)
    assert not estimate.converged and estimate.grad_stderr["tilt"] == math.inf


@pytest.mark.parametrize("sigmas", [[], [1, 1], [0, 1], 2.0])
def test_bad_levels_are_refused(sigmas):
    with pytest.raises((ValueError, TypeError), match="sigmas"):
        zero_noise(Lorenz(), height, LORENZ_X0, sigmas=sigmas, tol=0.1)
