"""Pulses that the model's values near x0 do not show."""

import math

import pytest
import torch

from tests.helpers import Model, first
from torchsens import SDE, expectation, sensitivity, stationary

OPTIONS = {"paths": 64, "seed": 0, "backend": "torch"}


def faint(m, t, y):
    return torch.full_like(y, 1e-6)


def test_a_pulse_whose_size_is_a_zero_buffer_beside_a_large_drift():
    model = Model(lambda m, t, y: 1e4 - y + m.dose * ((t > 1.005) & (t < 1.015)), faint)
    model.register_buffer("dose", torch.tensor(0.0))
    estimate = sensitivity(model, first, [0.0], 2.0, wrt="dose", **OPTIONS)
    assert float(estimate.grad["dose"]) == pytest.approx(math.exp(-0.985) - math.exp(-0.995), 0.01)


HARVESTS = {
    "compared": lambda t: torch.where((t > 1.905) & (t < 1.915), 100.0, 0.0),
    "by Python": lambda t: 100.0 * (1.905 < float(t) < 1.915),
    "smooth": lambda t: (-(((t - 1.91) / 0.005) ** 2)).exp() / (0.005 * math.pi**0.5),
}


@pytest.mark.parametrize("name", HARVESTS)
def test_a_pulse_that_acts_only_away_from_x0(name):
    def drift(t, x):
        return 5 - HARVESTS[name](t) * torch.relu(x - 5)

    estimate = sensitivity(SDE(drift, 1e-6), first, [0.0], 2.0, wrt=[], **OPTIONS)
    # At t = 1.91 the excess over 5, which is 4.55, shrinks by a factor of e.
    assert float(estimate.value) == pytest.approx(5.45 + 4.55 / math.e, abs=0.2)


def test_a_periodic_pulse_that_acts_only_away_from_x0():
    def drift(t, x):
        return 10 - x - torch.where((t % 1 > 0.505) & (t % 1 < 0.515), 100.0, 0.0) * (x - 5).relu()

    x, total = 7.0, 0.0
    for step in range(100_000):
        x += 1e-4 * (10 - x - 100 * (5050 <= step % 10_000 < 5150) * max(x - 5, 0))
        total += x * (step >= 90_000) / 10_000
    estimate = stationary(SDE(drift, 0.1), first, [0.0], period=1.0, wrt=[], tol=0.05, seed=0)
    assert float(estimate.value) == pytest.approx(total, abs=0.1)


def test_a_parameter_that_moves_such_a_pulse_is_refused():
    def drift(m, t, y):
        return 5 - 100 * ((t > m.start) & (t < 1.915)) * (y - 5).relu()

    with pytest.raises(ValueError, match="'start' moves the time"):
        sensitivity(Model(drift, faint, start=1.905), first, [0.0], 2.0, **OPTIONS)


def test_expectation_shortens_its_step_when_a_smooth_pulse_narrows():
    size, width = torch.tensor(0.01, requires_grad=True), torch.tensor(0.3)
    sde = SDE(lambda t, x: size * (-(((t - 1.03) / width) ** 2)).exp() / width - x, 0.1)
    for duration in (0.3, 0.003):
        width.fill_(duration)
        (slope,) = torch.autograd.grad(expectation(sde, first, [1.0], 2.0, paths=64), size)
        assert slope.item() == pytest.approx(
            math.pi**0.5 * math.exp(duration**2 / 4 - 0.97), rel=0.02
        )
