"""Models that change with time: tables, stages, pulses and switches."""

import math

import numpy as np
import pytest
import scipy.interpolate
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsens
from tests.helpers import Model, agrees, agrees_all, first, in_sweep, problem_of, square, truth_of
from torchsens import (
    SDE,
    AdaptiveEuler,
    Euler,
    SplitRK4,
    TrustWarning,
    expectation,
    limits,
    mlmc,
    sensitivity,
    zero_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")

STAGES = torch.tensor([1.0, 5.0, 5.0])


def steady(level):
    return lambda m, t, y: torch.full_like(y, level)


def forced(u, noise=0.1):
    """dx = (gain u(t) − x) dt + noise dW."""
    return Model(lambda m, t, y: m.gain * u(t) - y, steady(noise), gain=1.0)


def response(u, T):
    s = (np.arange(400_000) + 0.5) * T / 400_000
    return float((np.exp(s - T) * u(s)).mean() * T)


@pytest.mark.parametrize(
    ("read", "fuses"),
    [
        (lambda t: STAGES[t.long()], True),
        (lambda t: STAGES[None][0, t.floor().int()], True),
        (lambda t: STAGES[torch.bucketize(t, torch.tensor([1.0, 2.0]))], True),
        (lambda t: STAGES[int(t)], False),
        (lambda t: STAGES[t.long() : t.long() + 1], False),
        (lambda t: STAGES.select(0, t.long()), False),
        # No recorder can follow this one.
        in_sweep(lambda t: 1.0 if float(f"{t:.9f}") < 1 else 5.0, False),
    ],
)
def test_a_table_read_by_time_is_not_frozen(read, fuses):
    model = Model(lambda m, t, y: m.gain * read(t) + 0 * y, steady(0.1), gain=1.0)
    estimate = sensitivity(model, first, [0.0], 3.0, paths=1024, seed=0)
    agrees_all(estimate, 11.0, {"gain": 11.0}, slack=1e-4)
    assert estimate.backend == ("fused" if fuses else "torch")


GRID = np.linspace(0, 2, 21)
DATA = 1 + np.sin(2 * GRID) + 0.3 * np.random.default_rng(0).normal(size=21)


def searched(t):
    grid, data = torch.tensor(GRID), torch.tensor(DATA)
    i = (torch.searchsorted(grid, t, right=True) - 1).clamp(0, 19)
    return torch.lerp(data[i], data[i + 1], (t - grid[i]) / 0.1)


def by_scipy(t):
    return torch.tensor(scipy.interpolate.interp1d(GRID, DATA)(t.detach().numpy()))


def by_numpy(t):
    return float(np.interp(t, GRID, DATA))


@pytest.mark.parametrize(
    ("read", "mode"),
    [
        *[(searched, "tangent"), (searched, "adjoint")],
        *[in_sweep(by_scipy, "tangent"), in_sweep(by_scipy, "adjoint")],
        *[in_sweep(by_numpy, "tangent"), (by_numpy, "adjoint")],
    ],
)
def test_measured_forcing(read, mode):
    estimate = sensitivity(forced(read), first, [0.0], 2.0, paths=64, mode=mode, seed=0)
    truth = response(lambda s: np.interp(s, GRID, DATA), 2.0)
    assert float(estimate.grad["gain"]) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_long_table_is_one_load_and_new_values_reach_it(mode):
    grid = torch.linspace(0, 2, 5001, dtype=torch.float64)
    for phase in (0.0, 1.0):
        data = (3 * grid + phase).sin()

        def read(t, data=data):
            i = torch.bucketize(t, grid).clamp(1, 5000)
            return torch.lerp(data[i - 1], data[i], (t - grid[i - 1]) * 2500)

        estimate = sensitivity(
            forced(read), first, [0.0], 2.0, paths=64, mode=mode, backend="fused"
        )
        truth = response(lambda s, phase=phase: np.sin(3 * s + phase), 2.0)
        assert float(estimate.grad["gain"]) == pytest.approx(truth, rel=1e-4)


def test_a_python_if_hides_no_noise():
    model = Model(
        lambda m, t, y: 0 * y, lambda m, t, y: torch.full_like(y, 0.5) if t < 1 else m.s * y, s=0.3
    )
    estimate = sensitivity(model, square, [1.0], 2.0, paths=16384, seed=0)
    agrees_all(estimate, *truth_of(lambda: 1.25 * (model.s**2).exp(), model))


@pytest.mark.parametrize("early", [lambda t: t < 1, lambda t: float(t) < 1])
def test_a_python_if_hides_no_parameter_even_at_equal_values(early):
    first_rate, second_rate = (torch.tensor(0.4, requires_grad=True) for _ in range(2))
    sde = SDE(lambda t, y: -(first_rate if early(t) else second_rate) * y, 1e-3)
    expectation(sde, first, [1.0], 1.7, paths=64, seed=0).backward()
    grads = torch.stack([first_rate.grad, second_rate.grad])
    torch.testing.assert_close(grads, -math.exp(-0.68) * torch.tensor([1, 0.7]), rtol=2e-3, atol=0)


PULSES = {
    "and": lambda t: (t >= 2.2) & (t < 2.2001),
    "abs": lambda t: (t - 2.20005).abs() < 5e-5,
    "python": lambda t: 1.0 if 2.2 <= t < 2.2001 else 0.0,
    "steps": lambda t: ((t - 2.2).sign() - (t - 2.2001).sign()) / 2,
}


def infusion(pulse, rate=1e4):
    return Model(lambda m, t, y: m.rate * pulse(t) - 0.05 * y, steady(0.02), rate=rate)


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("rate", [1e4, 0.0])
def test_a_dose_far_shorter_than_the_scan_is_landed_on(pulse, rate):
    estimate = sensitivity(infusion(PULSES[pulse], rate), first, [0.0], 24.0, paths=64, seed=0)
    assert float(estimate.grad["rate"]) == pytest.approx(1e-4 * math.exp(-0.05 * 21.8), rel=1e-4)


@pytest.mark.parametrize("stepper", [None, in_sweep(AdaptiveEuler(1.0))], ids=str)
def test_mlmc_lands_on_daily_doses_and_its_grids_nest(stepper):
    model = infusion(lambda t: t % 24 < 0.1, 10.0)
    estimate = mlmc(model, first, [0.0], 60.0, tol=1e-4, stepper=stepper, seed=0)
    truth = sum(math.exp(-0.05 * (60 - day)) * math.expm1(0.005) / 0.05 for day in (0, 24, 48))
    assert estimate.converged
    agrees(estimate.grad["rate"], estimate.grad_stderr["rate"], truth, power=1e-4)


def test_breaks_name_a_pulse_that_no_scan_could_find():
    model = infusion(lambda t: 1.0 * (2.2 <= float(t) < 2.2001))
    estimate = sensitivity(model, first, [0.0], 24.0, paths=64, breaks=[2.2, 2.2001, 99], seed=0)
    assert float(estimate.grad["rate"]) == pytest.approx(1e-4 * math.exp(-0.05 * 21.8), rel=1e-4)
    with pytest.raises(TypeError, match="list of times"):
        sensitivity(model, first, [0.0], 24.0, paths=64, breaks=2.2)


@pytest.mark.parametrize(
    "u", [lambda t: (50 * t).floor(), lambda t: torch.where(t % 0.005 < 1e-5, 100.0, 0.0)]
)
def test_too_many_jumps_are_said_so(monkeypatch, u):
    monkeypatch.setattr(limits, "BREAKS", 10)
    with pytest.warns(TrustWarning, match="jumps in time more than 10 times"):
        problem_of(forced(u), first, [0.0], T=1.0)


@pytest.mark.parametrize(
    "u",
    [
        lambda t, xp: 100 * xp.exp(-(((t - 2.77) / 0.003) ** 2)) + xp.sin(t),
        lambda t, xp: xp.sin(201 * t),
        lambda t, xp: 1 + xp.tanh(1e6 * (t - 2.5)),
    ],
    ids=["narrow pulse", "fast wave", "steep ramp"],
)
def test_the_default_step_resolves_smooth_forcing(u):
    estimate = sensitivity(forced(lambda t: u(t, torch)), first, [0.0], 3.0, paths=64, seed=0)
    truth = response(lambda s: u(s, np), 3.0)
    assert float(estimate.grad["gain"]) == pytest.approx(truth, rel=3e-3)


@pytest.mark.parametrize(
    "rate",
    [lambda m, t: torch.where(t <= m.stop, m.k, 0.0), lambda m, t: m.k * (t < m.stop.item())],
)
def test_a_parameter_that_moves_a_jump_is_refused_by_name(rate):
    model = Model(lambda m, t, y: -rate(m, t) * y, steady(1e-3), k=1.0, stop=0.7)
    with pytest.raises(ValueError, match=r"'stop' moves the time.*t = 0\.7"):
        sensitivity(model, first, [1.0], 2.0, paths=64)
    model.stop.requires_grad_(False)
    for stop in (0.7, 0.9):  # and the steps follow it
        model.stop.data.fill_(stop)
        (slope,) = torch.autograd.grad(expectation(model, first, [1.0], 2.0, paths=64), model.k)
        assert float(slope) == pytest.approx(-stop * math.exp(-stop), rel=2e-3)


def test_a_bridge_runs_to_its_end():
    model = Model(lambda m, t, y: (m.target - y) / (10 - t), steady(1.0), target=2.0)
    estimate = sensitivity(model, first, [0.0], 10.0, paths=4096, times=[0, 5], seed=0)
    for t, at_time in estimate.by_time.items():
        agrees_all(at_time, 0.2 * t, {"target": t / 10}, power=0.04)
    with pytest.raises(ValueError, match="singular at T.*use Euler"):
        sensitivity(model, first, [0.0], 10.0, paths=64, stepper=SplitRK4(0.1))


def test_a_drift_may_take_the_time():
    class Forced(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, t, y):
            return self.gain * torch.cos(2 * t) - y

    truth = response(lambda s: np.cos(2 * s), 1.0)
    plain = sensitivity(SDE(Forced(), 0.5), first, [0.0], 1.0, paths=64)
    assert float(plain.grad["drift.gain"]) == pytest.approx(truth, rel=1e-3)
    limit = zero_noise(Forced(), first, [0.0], sigmas=[0.2, 0.4], tol=0.002, T=1.0, seed=0)
    agrees(limit.grad["gain"], limit.grad_stderr["gain"], truth)


def test_a_jump_that_only_late_paths_reach_is_seen():
    sde = Model(lambda m, t, y: m.speed + 0 * y, steady(1.0), speed=1000.0)
    observable = lambda y: 1e-3 * y[:, 0] + (y[:, 0] > 4000)
    estimate = sensitivity(sde, observable, [0.0], 4.0, paths=4096, stepper=Euler(0.25), seed=0)
    agrees(estimate.grad["speed"], estimate.grad_stderr["speed"], 4e-3 + 2 / (2 * math.pi) ** 0.5)


# Each ingredient changes only at multiples of 1/40, so the plain loop's grid holds all the jumps.
TABLE = torch.tensor([0.5, -1.0, 2.0, 0.0, 1.5], dtype=torch.float64)
FORCINGS = {
    "table": lambda m, t, at: m.a * TABLE[(5 * t).long()],
    "python table": lambda m, t, at: m.a * TABLE[int(5 * t)],
    "branch": lambda m, t, at: m.a if t < at else m.b,
    "pulse": lambda m, t, at: 40 * m.a * ((t > at) & (t < at + 1 / 40)),
    "switch": lambda m, t, at: torch.where(t > at, m.b, -m.a),
    "moving switch": lambda m, t, at: torch.where(t > m.b, m.a, 0),
    "wave": lambda m, t, at: m.a * math.cos(9 * t),
}
NOISES = {
    "diagonal": lambda m, t, y, at: m.s * (y if t > at else torch.ones_like(y)),
    "additive": lambda m, t, y, at: (m.s * (1 + (t > at)) * TABLE[:4].view(2, 2)).expand(
        len(y), 2, 2
    ),
    "scalar": lambda m, t, y, at: m.s * y.cos()[..., None],
    "general": lambda m, t, y, at: m.s * torch.stack([y.sin(), TABLE[(5 * t).long()] + 0 * y], -1),
}


def plain_loop(model, observable, x0, steps=400):
    y, h = x0.expand(4096, -1), 1 / steps
    for n in range(steps):
        t = torch.tensor((n + 0.5) * h, dtype=torch.float64)
        g = model.g(t, y)
        kick = torch.randn(len(y), g.shape[-1], dtype=y.dtype) * h**0.5
        y = y + h * model.f(t, y) + (g * kick if g.ndim == 2 else (g * kick[:, None]).sum(-1))
    return truth_of(lambda: observable(y).mean(), model)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:the model and the observable never read")
@settings(max_examples=6)
@given(
    st.lists(st.sampled_from(list(FORCINGS)), min_size=1, max_size=2),
    st.sampled_from(list(NOISES)),
    st.integers(3, 35),
)
def test_any_mixture_is_right_or_refused(forcings, noise, at):
    torch.manual_seed(at)
    model = Model(
        lambda m, t, y: sum(FORCINGS[name](m, t, at / 40) for name in forcings) - y.flip(1).tanh(),
        lambda m, t, y: NOISES[noise](m, t, y, at / 40),
        noise, a=0.8, b=0.5, s=0.3,
    )  # fmt: skip
    observable, x0 = lambda y: y[:, 0] + y[:, 1] ** 2 / 4, torch.tensor([0.5, -0.3]).double()
    if "moving switch" in forcings:
        with pytest.raises(ValueError, match="'b' moves the time"):
            sensitivity(model, observable, x0, 1.0, paths=4096, seed=0)
        return
    estimate = sensitivity(model, observable, x0, 1.0, paths=4096, seed=0)
    value, slopes = plain_loop(model, observable, x0)
    truths = torch.stack([value, *slopes.values()]).detach()
    means = torch.stack([estimate.value, *estimate.grad.values()])
    errors = torch.stack([estimate.value_stderr, *estimate.grad_stderr.values()])
    # The loop has as many paths, so as large an error; and each has the bias of its step.
    agrees(means, 2**0.5 * errors, truths, slack=0.015 * truths.abs().max(), power=0.06)


@pytest.mark.parametrize("speed", [40.0, 300.0])
def test_the_default_step_resolves_a_phase_that_is_in_the_state(speed):
    drift = lambda s: torch.stack([speed * s[:, 1].cos() - s[:, 0], 0 * s[:, 1] + speed], 1)
    estimate = sensitivity(SDE(drift, [0.1, 0.0]), first, [0.0, 0.0], 3.0, paths=4096, seed=0)
    wave = math.cos(3 * speed) + speed * math.sin(3 * speed) - math.exp(-3)
    agrees(estimate.value, estimate.value_stderr, speed * wave / (1 + speed**2), slack=1e-3)


def test_a_clock_that_starts_on_its_switch_is_no_fast_forcing():
    drift = lambda s: torch.stack([(s[:, 1] > 1).float(), 0 * s[:, 1] + 1], 1)
    args = SDE(drift, [0.1, 0.0]), first, [0.0, 1.0], 2.0
    estimate = sensitivity(*args, paths=256, wrt=[], seed=0)
    assert estimate.settings["step"] > 1e-3
    agrees(estimate.value, estimate.value_stderr, 2.0, slack=0.02)


def test_a_daily_dose_is_averaged_to_second_order():
    drift = SDE(lambda t, x: -0.1 * x + (t % 24 < 8), 0.1)
    found = torchsens.stationary(drift, first, [0.0], period=24, wrt=[], tol=0.02, seed=1)
    agrees(found.value, found.value_stderr, 8 / 2.4)
    assert abs(found.value - 8 / 2.4) < 0.03


def test_a_short_dose_among_long_steps_is_averaged_to_second_order():
    drift = torchsens.SDE(lambda t, x: -0.1 * x + 40 * (t % 24 < 0.25), 0.1)
    options = {"period": 24, "wrt": [], "tol": 0.02, "seed": 1, "check": False}
    found = torchsens.stationary(drift, first, [0.0], stepper=torchsens.SplitRK4(1.5), **options)
    # A rule of first order leaves 6% here.
    assert float(found.value) == pytest.approx(10 / 2.4, rel=0.01)
