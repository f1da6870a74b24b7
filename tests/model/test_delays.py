"""Models with delays, against exact laws and against loops that keep the whole past."""

import json
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchsens
from experiments.fits.__main__ import fitted
from experiments.fits.tasks import TASKS
from experiments.solvable.delayed import pulse_integrals
from tests.helpers import (
    agrees,
    agrees_all,
    columns,
    first,
    in_sweep,
    parameter,
    problem_of,
    square,
)
from torchsens import SDE, FiniteDifference, Record, limits
from torchsens.model.state.history import delay_network
from torchsens.warmup import delays

VARIANCE, BY_DELAY = 0.78021, 2.0762  # of `feedback()` in the long run


def feedback(sigma=1.0, delay=0.8):
    return SDE(lambda x, past: -x - 2 * past, sigma, delay=parameter(delay))


def moments(T, x0=1.0, delay=0.8, sigma=1.0):
    """E x and E x² of `feedback()` at T, and their slopes."""

    def both(delay, x0):
        area, energy = pulse_integrals(*torch.tensor([1.0, 2.0]).double(), delay, T)
        mean = x0[0] * (1 - 3 * area)
        return torch.stack([mean, mean**2 + sigma**2 * energy])

    inputs = parameter(delay), parameter([x0])
    slopes = torch.autograd.functional.jacobian(both, inputs)
    return both(*inputs).detach(), dict(zip(("delay", "x0"), slopes))


def powers(x):
    return columns(x[:, 0], x[:, 0] ** 2)


def with_whole_past(drift, x0, lags, h, steps):
    """Heun's steps of h, with delays of so many steps. Returns the state after each."""
    path = [np.array(x0, dtype=float)] * (1 + max(lags))
    for _ in range(steps):
        early, late = (np.stack([path[shift - lag] for lag in lags]) for shift in (-1, 0))
        slope = drift(path[-1], early)
        path.append(path[-1] + h / 2 * (slope + drift(path[-1] + h * slope, late)))
    return torch.tensor(np.array(path[1 + max(lags) :]))


def starting_with(count, monkeypatch):
    monkeypatch.setattr(delays, "first_counts", lambda call: [count])


@pytest.mark.parametrize("count, variance", [(2, 0.611), (4, 0.7790), (8, 0.78014), (16, 0.78020)])
def test_the_network_has_the_variance_of_its_approximant(count, variance):
    eye = torch.eye(1 + count, dtype=torch.float64)
    past, change = delay_network(eye[:, :1], eye[:, None, 1:], eye.new_tensor(count))
    A = torch.cat([-eye[:, :1] - 2 * past, change[:, 0] / 0.8], 1).T.contiguous()
    covariance = torch.linalg.solve(
        -torch.kron(A, eye) - torch.kron(eye, A), torch.outer(eye[0], eye[0]).flatten()
    )
    assert float(covariance[0]) == pytest.approx(variance, abs=5e-4 if count < 8 else 1e-5)


def test_the_exact_law_tends_to_the_known_long_run():
    (_, late), (_, slope) = (law := moments(math.inf))[0], law[1]["delay"]
    assert (float(late), float(slope)) == pytest.approx((VARIANCE, BY_DELAY), abs=1e-4)
    assert float(moments(16.0, x0=0.0)[0][1]) == pytest.approx(VARIANCE, rel=1e-3)


@pytest.mark.sweep
def test_the_long_run_and_its_slope_by_the_delay():
    estimate = torchsens.stationary(feedback(), square, [0.0], rtol=0.04, seed=0)
    agrees_all(estimate, VARIANCE, {"delay": BY_DELAY})
    assert estimate.converged and estimate.grad_bias["delay"] > 0


@pytest.mark.sweep
def test_the_error_covers_where_a_rough_past_enters_nonlinearly():
    """There the bias falls only as 1 / count. The mean of v is that of u², which is ½."""
    model = SDE(lambda x, past: columns(-x[:, 0], past[:, 0] ** 2 - x[:, 1]), [1.0, 0.0], delay=1.0)
    estimate = torchsens.stationary(model, lambda x: x[:, 1], [0.0, 0.0], tol=0.01, seed=0)
    agrees(estimate.value, estimate.value_stderr, 0.5, sigmas=2, power=0.01)


@pytest.mark.sweep
def test_the_mean_of_mackey_and_glass():
    model = SDE(lambda x, past: 0.2 * past.abs() / (1 + past**10) - 0.1 * x, 0.0, delay=30.0)
    estimate = torchsens.stationary(model, first, [1.2], tol=3e-4, seed=0)
    agrees(estimate.value, math.hypot(estimate.value_stderr, 2e-4), 0.8954, power=4e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "tangent"},
        in_sweep({"mode": "adjoint"}),
        in_sweep({"estimator": FiniteDifference()}),
    ],
)
def test_slopes_by_the_delay_and_by_the_start(options):
    estimate = torchsens.sensitivity(
        feedback(), powers, [1.0], 1.4, paths=8192, wrt=["delay", "x0"], seed=0, **options
    )
    assert estimate.grad["x0"].shape == (2, 1) and estimate.converged
    agrees_all(estimate, *moments(1.4))


def test_too_few_coefficients_show_in_the_error_and_are_doubled(monkeypatch):
    starting_with(2, monkeypatch)
    (value, _), slopes = moments(1.4, sigma=0.0)
    call = feedback(0.0), first, [1.0], 1.4
    rough = torchsens.sensitivity(*call, paths=2, times=[0.5], seed=0)
    assert 0.02 < abs(rough.grad["delay"] - slopes["delay"][0]) < 2 * rough.grad_bias["delay"]
    assert rough.by_time[0.5].value_stderr > 0.02
    fine = torchsens.sensitivity(*call, tol=0.04, seed=0)
    assert fine.converged and fine.settings["coefficients"] >= 8
    agrees_all(fine, value, {"delay": slopes["delay"][0]}, sigmas=2, power=0.04)


def test_at_the_limit_the_bias_is_counted_with_a_warning(monkeypatch):
    starting_with(2, monkeypatch)
    monkeypatch.setattr(limits, "DELAY_COEFFICIENTS", 2)
    with pytest.warns(torchsens.TrustWarning, match="the delay's bias"):
        estimate = torchsens.sensitivity(feedback(0.0), first, [1.0], 1.4, tol=1e-3)
    assert not estimate.converged and estimate.grad_stderr["delay"] > 0.02


def test_a_checkpoint_tells_sizes_and_delays_apart(monkeypatch, tmp_path):
    starting_with(2, monkeypatch)
    options = {"tol": 0.5, "seed": 0, "checkpoint": tmp_path / "run.json"}
    once, again = (
        torchsens.sensitivity(feedback(0.0), first, [1.0], 1.4, **options) for _ in range(2)
    )
    assert once.grad == again.grad and once.grad_stderr == again.grad_stderr
    rounds = json.loads(options["checkpoint"].read_text())["content"]["rounds"]
    assert {"1 of 2", "2 of 2", "2 of 4", "4 of 4"} <= {key["coefficients"] for key, _ in rounds}
    with pytest.raises(ValueError, match="value of the parameter 'delay'"):
        torchsens.sensitivity(feedback(0.0, 0.7), first, [1.0], 1.4, **options)


def test_expectation_follows_the_delay_and_the_start_as_they_change():
    model, x0 = feedback(), parameter([1.0])
    for delay in (0.8, 0.78):
        model.delay.data.fill_(delay)
        mean = torchsens.expectation(model, first, x0, 1.4, paths=8192, seed=0)
        value, slopes = moments(1.4, delay=delay)
        agrees(mean, 0.01, value[0])
        for name, slope in zip(slopes, torch.autograd.grad(mean, [model.delay, x0])):
            agrees(slope, 0.015, slopes[name][0])


def test_simulate_with_several_delays_and_a_state_in_parts():
    def drift(t, state, past):
        assert past["u"].shape[1:] == (2,) and past["v"].shape[1:] == (2, 2)
        v = state["v"]
        return {"u": -2 * past["u"][:, 0].sin() + v[:, 0], "v": past["v"][:, 1].flip(1) - 2 * v}

    def flat_drift(x, past):
        return np.array([-2 * np.sin(past[0, 0]) + x[1], *(past[1, :0:-1] - 2 * x[1:])])

    x0 = {"u": torch.tensor(1.0), "v": torch.tensor([0.5, -1.0])}
    states = torchsens.simulate(SDE(drift, 0.0, delay=[1.0, 0.3]), x0, [0.5, 1.5, 4.0])
    assert states["u"].shape == (3, 1) and states["v"].shape == (3, 1, 2)
    truth = with_whole_past(flat_drift, [1.0, 0.5, -1.0], [100, 30], 0.01, 400)[[49, 149, 399]]
    assert (torch.cat([states["u"], states["v"][:, 0]], 1) - truth).abs().max() < 3e-3


def test_each_drawn_start_is_its_own_past():
    law = torch.distributions.Normal(torch.tensor([1.0]).double(), 2.0)
    start, end = torchsens.simulate(feedback(0.0), law, [0.0, 1.4], 64, seed=0)
    assert start.std() > 1 and torch.allclose(end, start * moments(1.4)[0][0], rtol=5e-3)


def hidden_from_modes(x, past):
    with torch._C.DisableTorchFunction():
        return past[:, 1:2] - x


@pytest.mark.parametrize(
    "drift, read",
    [
        (lambda x, past: -x, []),
        (lambda x, past: past[:, 1:2] - x + torch.zeros_like(past), [1]),
        (lambda x, past: sum(past.unbind(1)[::2])[:, None] - x, [0, 2]),
        (lambda x, past: torch.where(x > 100, past.T[2, :, None], -x), [2]),
        (lambda x, past: past @ torch.zeros(3, 3), [0, 1, 2]),
        (lambda x, past: past if x.max() > 100 else -x, [0, 1, 2]),
        (hidden_from_modes, [0, 1, 2]),
    ],
)
def test_only_the_past_that_is_read_is_carried(drift, read):
    problem = problem_of(SDE(drift, 1.0, delay=1.0), first, torch.ones(3), T=1.0)
    layout = problem.model.layout
    assert layout.read == [read] and problem.size == 3 + len(read) * layout.counts[0]


@pytest.mark.parametrize("delay", [-1.0, 0.0, math.nan, math.inf, [1.0, -2.0], [], [[1.0]]])
def test_a_delay_out_of_range_is_refused(delay):
    with pytest.raises(ValueError, match="delay must be"):
        SDE(lambda x, past: -past, 1.0, delay=delay)


def test_a_delay_that_training_has_made_negative_is_refused():
    model = feedback()
    model.delay.data.fill_(-0.1)
    with pytest.raises(ValueError, match="delay must be positive"):
        torchsens.expectation(model, first, [1.0], 1.0, paths=16)


def test_a_delay_that_is_too_long_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "DELAY_COEFFICIENTS", 16)
    with pytest.raises(ValueError, match="too long to resolve"):
        torchsens.simulate(feedback(delay=50.0), [1.0], [200.0])


@pytest.mark.parametrize("stepper", [torchsens.Euler(0.1), torchsens.SplitRK4(0.3)])
def test_a_step_that_the_coefficients_cannot_take_is_refused(stepper, monkeypatch):
    starting_with(8, monkeypatch)
    with pytest.raises(ValueError, match="is unstable for the 8 coefficients"):
        torchsens.simulate(feedback(), [1.0], [5.0], stepper=stepper)


def test_no_number_comes_without_its_bias_when_time_runs_out(monkeypatch):
    monkeypatch.setattr(limits, "PILOT_SECONDS", 0.0)
    with pytest.warns(torchsens.TrustWarning, match="max_seconds"):
        estimate = torchsens.sensitivity(
            feedback(), first, [1.0], 1.4, max_seconds=1e-3, backend="torch"
        )
    assert estimate.grad_stderr["delay"].isinf()


def test_calls_that_would_not_measure_the_bias_refuse():
    with pytest.raises(ValueError, match="mlmc does not measure"):
        torchsens.mlmc(feedback(), first, [1.0], 1.0)
    with pytest.raises(ValueError, match="zero_noise does not measure"):
        torchsens.zero_noise(feedback(), first, [1.0], sigmas=[0.1])
    with pytest.raises(ValueError, match="Exponential takes no model with a delay"):
        torchsens.simulate(feedback(), [1.0], [1.0], stepper=torchsens.Exponential(0.1))


@pytest.mark.sweep
def test_a_curve_over_the_delay():
    curve = torchsens.sensitivity(
        feedback(0.0), first, [1.0], 1.4, over={"delay": [0.1, 0.5, 1.0]}, tol=0.01, seed=0
    )
    for delay, estimate in curve.by_value.items():
        value, slopes = moments(1.4, delay=delay)
        agrees_all(estimate, value[0], {"delay": slopes["delay"][0]}, power=0.01, slack=1e-4)


@pytest.mark.sweep
def test_a_fit_doubles_too_few_coefficients_and_predicts(monkeypatch):
    starting_with(2, monkeypatch)
    times = 0.1 * np.arange(1, 61)
    curve = with_whole_past(lambda x, past: -x - 2 * past[0], [1.0], [80], 0.01, 600)[9::10, 0]
    values = curve.numpy() + 0.02 * np.random.default_rng(0).standard_normal(60)
    model = SDE(lambda x, past: -x - 2 * past, 0.0, delay=nn.Parameter(torch.tensor(0.7)))
    record = Record(values, times, noise=0.02)
    fit = torchsens.calibrate(model, first, [0.9], record, wrt=["delay", "x0"], seed=0)
    assert fit.converged and fit.settings["coefficients"] >= 8
    agrees(fit.parameters["delay"], fit.stderr["delay"], 0.8, power=0.005)
    agrees(fit.parameters["x0"], fit.stderr["x0"], [1.0], power=0.02)
    predicted = fit.predict(times, 64, seed=0)
    assert predicted.shape == (60, 64, 1) and (predicted.mean(1)[:, 0] - curve).abs().max() < 0.04


@pytest.mark.sweep
def test_a_record_gives_the_delay_gain_and_decay_of_mackey_and_glass():
    result = fitted(TASKS["Mackey-Glass"], 0)
    assert result.converged and (np.abs(result.misses) < 4.5 * result.errors).all()
    assert (result.errors < [0.5, 0.01, 0.005]).all()


def test_arguments_that_contradict_the_delay_are_refused():
    with pytest.raises(TypeError, match="given no delay"):
        torchsens.SDE(lambda x, past: -past, 1.0)
    with pytest.raises(TypeError, match=r"not \(t, x\)"):
        torchsens.SDE(lambda t, x: -x, 1.0, delay=1.0)


@pytest.mark.parametrize(("T", "slope"), [(1.9, 0.0), (2.5, -0.5)])
def test_the_error_covers_the_slope_by_a_delay_near_the_first_kink(T, slope):
    model = torchsens.SDE(lambda x, past: -past, 0.0, delay=2.0)
    found = torchsens.sensitivity(model, first, [1.0], T, wrt="delay", tol=0.01, seed=0)
    assert abs(found.grad["delay"] - slope) < 3 * found.grad_stderr["delay"]


def test_an_earlier_time_of_expectation_may_need_more_coefficients():
    sde = torchsens.SDE(lambda x, past: -5 * x + 2 * past, 0.1, delay=1.0)
    means = torchsens.expectation(sde, first, [1.0], 3.0, times=[1.0, 3.0], paths=256, seed=0)
    assert abs(means[0] - (0.4 + 0.6 * math.exp(-5))) < 0.01
