"""The plain run passes right answers, and catches faults that are put in behind its back."""

import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import LORENZ_X0, Scaled, agrees, first, geometric, height, slope_of, square
from torchsens import (
    SDE,
    Estimate,
    Euler,
    Map,
    Pathwise,
    Spring,
    TrustWarning,
    expectation,
    mlmc,
    sensitivity,
    stationary,
    zero_noise,
)
from torchsens.checks import verdict
from torchsens.checks.design import RunDesigner
from torchsens.cli import main
from torchsens.models import Lorenz63, OrnsteinUhlenbeck
from torchsens.programs import readouts
from torchsens.programs.dynamics import Dynamics
from torchsens.utils.cache import Cache
from torchsens.warmup import planner

CALLS = {
    "sensitivity": lambda *args, **more: sensitivity(*args, 2.0, paths=8192, **more),
    "mlmc": lambda *args, **more: mlmc(*args, 2.0, tol=0.01, **more),
    "stationary": lambda *args, **more: stationary(*args, tol=0.01, **more),
    "zero_noise": lambda *args, **more: zero_noise(*args, sigmas=[1, 2], T=2.0, tol=0.02, **more),
}


@pytest.fixture
def wrong_kernels(monkeypatch):
    """Every kernel runs a drift that is half as large again, and the user's own is untouched."""
    drift = Dynamics.drift
    monkeypatch.setattr(Dynamics, "drift", lambda *args: 1.5 * drift(*args))
    for cache in ("choice._LOWERED", "choice._CHECKED", "torch.kernel._STAGES"):
        monkeypatch.setattr(f"torchsens.backends.{cache}", Cache(64))
    monkeypatch.setattr("torchsens.drivers.training.plan_cache._KEPT", Cache(64))


@pytest.fixture
def no_weight(monkeypatch):
    monkeypatch.setattr(readouts, "weigh", lambda phi, *_: phi)
    monkeypatch.setattr("torchsens.drivers.training.plan_cache._KEPT", Cache(64))


@pytest.mark.parametrize("name", CALLS)
def test_every_call_says_what_it_checked(name):
    estimate = CALLS[name](OrnsteinUhlenbeck(), square, [1.0], wrt="rate", seed=0)
    assert estimate.converged and "passed" in estimate.settings["check"]
    assert 0.07 < estimate.settings["check_resolution"] < 0.6
    assert Estimate.from_dict(estimate.to_dict()).settings == estimate.settings


@pytest.mark.parametrize("name", CALLS)
def test_a_fault_that_no_method_escapes_is_warned_of_with_both_numbers(name, wrong_kernels):
    with pytest.warns(
        TrustWarning, match=r"failed its check.* is 0\.3.*plain run .* gives 0\.[45]"
    ):
        estimate = CALLS[name](OrnsteinUhlenbeck(), square, [0.0], wrt="rate", seed=0)
    assert not estimate.converged and estimate.settings["check"].startswith("failed")


@pytest.mark.parametrize("T", [2.0, math.inf])
def test_expectation_repeats_that_warning_while_it_keeps_the_plan(T, wrong_kernels):
    for _ in range(2):
        with pytest.warns(TrustWarning, match="failed its check"):
            expectation(OrnsteinUhlenbeck(), square, [0.0], T, paths=256)


def test_a_dropped_weight_is_caught_and_a_named_estimator_is_kept(no_weight):
    with pytest.warns(TrustWarning, match="failed its check: d/d mean is 0.3"):
        estimate = sensitivity(
            OrnsteinUhlenbeck(), first, [0.0], 2.0, paths=4096, wrt="mean", estimator=Spring(2.0)
        )
    assert not estimate.converged and "Spring" in estimate.settings["estimator"]


@pytest.fixture
def weak_default(monkeypatch, no_weight):
    """The default estimator is a spring, whose weight is lost."""
    monkeypatch.setattr(planner, "derivative", lambda call, outline: replace(outline, strength=2.0))


def test_a_default_that_fails_is_done_again_by_differences(weak_default, tmp_path):
    options = {"paths": 4096, "wrt": "mean", "checkpoint": tmp_path / "run.json"}
    for _ in range(2):  # the second finds both attempts in the checkpoint
        estimate = sensitivity(OrnsteinUhlenbeck(), first, [0.0], 2.0, **options)
        assert estimate.converged and estimate.settings["mode"] == "differences"
        assert "d/d mean is 0.3" in estimate.settings["redone"] and "bump" in estimate.settings
        agrees(*slope_of(estimate), 1 - math.exp(-2), slack=1e-3)


def test_expectation_plans_again_by_differences(weak_default):
    model = OrnsteinUhlenbeck()
    expectation(model, first, [0.0], 2.0, paths=4096, seed=0).backward()
    assert float(model.mean.grad) == pytest.approx(1 - math.exp(-2), rel=0.08)


def test_a_response_that_the_pilots_missed_is_waited_for(monkeypatch):
    monkeypatch.setattr(
        "torchsens.warmup.discovery.response_time",
        lambda simulation, *_: simulation.problem.found.equilibrium.memory,
    )
    step = lambda k, x: torch.stack([0.997 * x[:, 0] + 0.003 * k, (x[:, 0] + x[:, 1]) / 2], 1)
    chain = Map(Scaled(step, 0.0), [0.0, 0.1])
    estimate = stationary(chain, lambda x: x[:, 1], [0.0, 0.0], tol=0.01, seed=0)
    assert estimate.converged and "redone" in estimate.settings
    agrees(*slope_of(estimate), 1.0, slack=0.005)


def test_a_stiff_model_is_checked_over_a_short_time(wrong_kernels):
    model = OrnsteinUhlenbeck(rate=[1.0, 3000.0])
    with pytest.warns(TrustWarning, match="over a time of .* only"):
        sensitivity(model, first, [5.0, 0.0], 6.0, paths=1024, wrt=[], stepper=Euler(2e-4))


def test_the_bias_of_a_named_step_is_no_fault():
    options = {"paths": 2**16, "stepper": Euler(0.5), "estimator": Pathwise(), "seed": 0}
    estimate = sensitivity(OrnsteinUhlenbeck(), square, [0.0], 4.0, **options)
    assert estimate.value > 0.65 and "passed" in estimate.settings["check"]  # the SDE's is 0.5


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_the_plain_loop_follows_the_models_calculus(calculus):
    model = geometric(calculus)
    model.s.data.fill_(0.8)  # which sets the two means a third apart
    estimate = sensitivity(model, first, [1.0], 1.0, paths=2**15, wrt="mu", seed=0)
    assert "passed" in estimate.settings["check"] and estimate.settings["check_resolution"] < 0.33


def test_chaos_is_checked_in_full_and_raises_no_alarm():
    for seed in range(3):
        estimate = stationary(Lorenz63(), height, LORENZ_X0, tol=0.02, wrt="rho", seed=seed)
        assert estimate.settings["check"].endswith("agree on the value and the slopes")
        assert estimate.settings["check_resolution"] < 0.5


def test_it_changes_no_number_and_no_tensor_and_can_be_switched_off(capsys):
    model, state = OrnsteinUhlenbeck(), torch.get_rng_state()
    before = [(tensor.data_ptr(), tensor._version, tensor.item()) for tensor in model.parameters()]
    on, off = (
        sensitivity(model, square, [1.0], 1.0, paths=512, seed=0, check=check)
        for check in (True, False)
    )
    assert (on.value, on.grad, on.steps) == (off.value, off.grad, off.steps)
    assert [
        (tensor.data_ptr(), tensor._version, tensor.item()) for tensor in model.parameters()
    ] == before
    assert torch.equal(state, torch.get_rng_state()) and "not checked" in off.settings["check"]
    assert main(["sensitivity", "ou", "--T", "1", "--paths", "64", "--no-check"]) == 0
    assert "check=False" in capsys.readouterr().out
    with pytest.raises(TypeError, match="check must be"):
        sensitivity(model, square, [1.0], 1.0, paths=512, check="no")


def test_a_warm_expectation_runs_no_check(monkeypatch):
    runs, run, sde = [], verdict.run, SDE(Scaled(lambda k, x: -k * x - x**3, 1.0), 0.7)
    monkeypatch.setattr(verdict, "run", lambda *args: runs.append(args) or run(*args))
    expectation(sde, square, [1.0], 1.0, paths=64).backward()
    cold = len(runs)
    expectation(sde, square, [1.0], 1.0, paths=64).backward()
    assert len(runs) == cold > 0


def test_a_state_that_float32_barely_resolves_raises_no_alarm():
    model = OrnsteinUhlenbeck(mean=101325.0, sigma=0.1)
    variance = lambda x: (x[:, 0] - 101325) ** 2
    estimate = stationary(model, variance, [101325.0], tol=2e-4, wrt="rate", seed=0)
    assert estimate.converged and "redone" not in estimate.settings
    agrees(*slope_of(estimate), -0.005)


@pytest.mark.parametrize(
    ("before", "now", "closes"), [(8, 1, True), (-8, 1, True), (1, 1, False), (-1, 1, False)]
)
def test_a_gap_that_shrinks_is_the_plain_runs_own_from_either_side(before, now, closes):
    def comparison(gap):
        numbers = torch.tensor([5, 0.01, 5 + gap, 0.01, 0, 0])[:, None]
        return verdict.Comparison(*numbers)

    assert comparison(now).closes_in(comparison(before)).item() == closes


def test_a_second_attempt_that_changes_nothing_does_not_pass_by_a_blunter_check(
    wrong_kernels, monkeypatch
):
    designs = iter([RunDesigner.whole, lambda self: None])
    monkeypatch.setattr(RunDesigner, "whole", lambda self: next(designs)(self))
    monkeypatch.setattr(RunDesigner, "short", lambda self: None)
    with pytest.warns(TrustWarning, match="failed its check"):
        estimate = sensitivity(OrnsteinUhlenbeck(), square, [0.0], 2.0, paths=8192, seed=0)
    assert not estimate.converged and "redone" in estimate.settings
