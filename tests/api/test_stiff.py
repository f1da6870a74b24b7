"""Exponential steps are taken where they are right, and only there."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import Model, Scaled, agrees, columns, first, slope_of, square
from torchsens import SDE, Exponential, Pathwise, TrustWarning, expectation, sensitivity, stationary

FIXTURES = Path(__file__).parents[1] / "fixtures"
UNAIDED = {"check": False, "seed": 0}


def langevin():
    """The position's variance is 50 / k, and the velocity is 2,500 times as fast."""
    return SDE(Scaled(lambda k, s: columns(s[:, 1], -k * s[:, 1] - s[:, 0]), 50.0), [0.0, 10.0])


def coloured():
    """The variance is k² / 2.002."""
    return SDE(Scaled(lambda k, s: columns(k * s[:, 1] - s[:, 0], -1e3 * s[:, 1]), 1.0), [0.0, 1e3])


@pytest.mark.sweep
def test_the_slope_by_a_friction():
    estimate = stationary(langevin(), square, [0.0, 0.0], tol=0.002, **UNAIDED)
    agrees(*slope_of(estimate), -0.02)


def test_the_slope_by_a_coupling_to_fast_noise():
    estimate = sensitivity(coloured(), square, [0.0, 0.0], 2.0, paths=4096, **UNAIDED)
    agrees(*slope_of(estimate), 1 - math.exp(-4))


def test_the_slope_by_a_faint_term_in_the_square_of_a_fast_variable():
    """A long step sees two thirds of that square, whose mean is 1 / 2000."""
    sde = SDE(Scaled(lambda k, s: columns(k * s[:, 1] ** 2 - s[:, 0], -1e3 * s[:, 1]), 1.0), 1.0)
    estimate = sensitivity(sde, lambda s: s[:, 0], [0.0, 0.0], 1.0, paths=256, **UNAIDED)
    agrees(*slope_of(estimate), (1 - math.exp(-1)) / 2000, slack=1e-5)


def test_the_slope_by_the_rate_of_a_fast_variable_whose_square_drives_a_slow_one():
    """That square has the mean 0.05 / k. A long step would see a sixth of its slope."""
    drift = Scaled(lambda k, s: columns(s[:, 1] ** 2 - s[:, 0], -1e3 * k * s[:, 1]), 1.0)
    options = {"paths": 64, "estimator": Pathwise(), **UNAIDED}
    estimate = sensitivity(SDE(drift, [1.0, 10.0]), first, [0.0, 0.0], 1.0, **options)
    agrees(*slope_of(estimate), -0.05 * (1 - math.exp(-1)), slack=1e-3)


def test_an_angle_that_turns_beside_a_fast_variable_is_resolved():
    """Its rate is nearly zero, and at T its wave is at a node."""
    drift = Scaled(
        lambda k, s: columns(k * s[:, 1].cos() - s[:, 0], 300 + 1e-3 * s[:, 0], -2e3 * s[:, 2]), 1.0
    )
    options = {"paths": 8, "estimator": Pathwise(), **UNAIDED}
    estimate = sensitivity(SDE(drift, [0.1, 0.0, 1.0]), first, [0.0] * 3, 1.0, **options)
    wave = math.cos(300) + 300 * math.sin(300) - math.exp(-1)
    agrees(*slope_of(estimate), wave / (1 + 300**2), slack=1e-5)


def test_the_slope_through_an_initial_layer():
    sde = SDE(coloured().drift, 0.0)
    estimate = sensitivity(sde, lambda s: s[:, 0], [0.0, 1e3], 1.0, paths=2, **UNAIDED)
    agrees(*slope_of(estimate), math.exp(-1) / 0.999, slack=1e-4)


def test_naming_it_where_it_is_biased_brings_a_warning():
    with pytest.warns(TrustWarning, match="fast variable drives a slow one"):
        sensitivity(
            coloured(), square, [0.0, 0.0], 2.0, paths=64, stepper=Exponential(0.05), **UNAIDED
        )


@pytest.mark.parametrize("stepper", [None, Exponential(0.05)], ids=str)
def test_a_small_noise_keeps_its_parameter(stepper):
    rates = torch.tensor([1.0, 500.0], dtype=torch.float64)
    noise = lambda m, t, y: torch.stack([m.s, 1e3 + 0 * m.s]).expand_as(y)
    model = Model(lambda m, t, y: -rates * y, noise, s=0.01)
    estimate = sensitivity(model, square, [0.0, 0.0], 2.0, paths=8192, stepper=stepper, **UNAIDED)
    agrees(*slope_of(estimate), 0.01 * (1 - math.exp(-4)))


def test_a_kept_linear_part_follows_the_parameters():
    sde = SDE(Scaled(lambda k, s: columns(-k * s[:, 0], -s[:, 1]), 1e3), 1.0)
    for rate in (1e3, 1250.0):
        sde.drift.k.data.fill_(rate)
        with torch.no_grad():
            mean = expectation(sde, square, [0.0, 0.0], 1.0, paths=2**18, **UNAIDED)
        agrees(2 * rate * mean, 2**-8.5, 1.0)


def test_a_checkpoint_of_biased_steps_opens_whole_with_a_warning(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v2-exponential.json", tmp_path / "run.json")
    stored = json.loads(path.read_text())["content"]["rounds"][0][1][-1]
    with pytest.warns(TrustWarning, match="took Exponential steps.*may be biased"):
        estimate = sensitivity(
            coloured(), square, [0.0, 0.0], 2.0, paths=16384, checkpoint=path, **UNAIDED
        )
    assert estimate.grad["drift.k"].item() == stored["moments"]["grad"][1][0][0][0][0]
