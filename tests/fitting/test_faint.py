"""Steps from noisy slopes, against the step from the exact ones."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch

from torchsens.fitting.gauss_newton import Linear

ENTRIES, STATISTICS, NOISE = 60, 200, 0.03


def steps(sizes, seed, along=0.0):
    """Under a standard normal prior. Returns the exact one, and those of two `Linear`s."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    eye = torch.eye(size := len(sizes)).double()
    left, right = (torch.linalg.qr(draw(n, size)).Q for n in (STATISTICS, size))
    J, u = left * sizes @ right, 0 * eye[0]
    gap = draw(STATISTICS) + along * left[:, -1]
    space = SimpleNamespace(pull=lambda u: (u, eye), sizes=torch.ones_like)
    plain = Linear(space, u, eye, J + NOISE * draw(2, STATISTICS, size), gap, True, 1.0)
    return torch.linalg.solve(J.T @ J + eye, J.T @ gap), plain, plain.denoised()


def errors(sizes, **options):
    """The root-mean-square errors of the plain step and the denoised one, and the stated one."""
    found = []
    for seed in range(20):
        exact, plain, denoised = steps(sizes, seed, **options)
        stated = denoised.noise_of_slopes() * (denoised.information + denoised.prior)
        real = (own.deviations(own.step() - exact) ** 2 for own in (plain, denoised))
        found.append([*real, stated.sum() / len(sizes)])
    return torch.tensor(found).mean(0).sqrt().tolist()


def test_effects_that_fall_off_quickly_give_a_far_better_step():
    plain, denoised, stated = errors(8 * 0.6 ** torch.arange(ENTRIES))
    assert denoised < 0.55 * plain and 0.85 < stated / denoised < 1.6


@pytest.mark.parametrize("size", [0.1, 0.2, 0.4])
def test_many_faint_effects_are_counted_in_the_noise(size):
    plain, denoised, stated = errors(torch.full((ENTRIES,), size))
    assert denoised < 1.1 * plain and 0.8 < stated / denoised < 1.4


def test_a_gap_along_a_faint_effect_is_not_lost():
    _, denoised, stated = errors(torch.tensor([0.0] * 11 + [0.15]), along=12.0)
    assert stated > 0.7 * denoised
