"""Long-time averages of models that wander, conserve something, have walls or respond slowly."""

import math

import pytest
import torch
from scipy import special

from tests.helpers import Scaled, agrees, columns, first, in_sweep, slope_of, square
from torchsens import SDE, Map, TrustWarning, expectation, stationary
from torchsens.warmup.equilibrium.response import grows


def single(function, k):
    return Scaled(function, k, torch.float32)


def von_mises(concentration):
    """The mean cosine, and its slope by the concentration."""
    mean = special.i1(concentration) / special.i0(concentration)
    return mean, 1 - mean / concentration - mean**2


def oscillators(frequencies):
    return lambda k, a: frequencies + k * (a[:, None] - a[:, :, None]).sin().sum(-1)


def in_a_box(k, x):
    force = -k * (2 * math.pi / 7 * ((x[:, 0] - x[:, 1] + 3.5) % 7 - 3.5)).sin()
    return columns(force, -force)


def exchange(k, x):
    return columns(x[:, 1] - k * x[:, 0], k * x[:, 0] - x[:, 1])


def spin(k, m):
    torque = torch.cross(m, columns(k + 0 * m[:, 0], 0 * m[:, 0], 1 + 0 * m[:, 0]), 1)
    return -torque - 0.5 * torch.cross(m, torque, 1)


def replicator(k, x):
    payoffs = columns(k - x[:, 0], 1 - x[:, 1], 1 - x[:, 2])
    return x * (payoffs - (x * payoffs).sum(1, True))


def gap(x):
    return x[:, 1] - x[:, 0]


BOX = 7 / math.pi  # the concentration of the gap's angle, for each unit of k
# The model, the observable, x0, and the exact value and slope.
CASES = {
    "phases that run on": (
        SDE(single(oscillators(30.0), 0.5), 1.0),
        lambda a: gap(a).cos(),
        [0.0, 1.0],
        (von_mises(1)[0], 2 * von_mises(1)[1]),
    ),
    "locked phases": (
        SDE(single(oscillators(torch.tensor([1.0, 1.6])), 0.5), 0.0),
        lambda a: gap(a).sin(),
        [0.0, 1.0],
        (0.6, -1.2),
    ),
    "a periodic box": (
        SDE(single(in_a_box, 1.0), 1.0),
        lambda x: (2 * math.pi / 7 * gap(x)).cos(),
        [0.0, 1.0],
        (von_mises(BOX)[0], BOX * von_mises(BOX)[1]),
    ),
    "a free dimer": (
        SDE(single(lambda k, x: k * (x.flip(1) - x), 1.0), 1.0),
        lambda x: gap(x) ** 2,
        [0.0, 1.0],
        (0.5, -0.5),
    ),
    "a total": (SDE(single(exchange, 2.0), 0.0), first, [1.0, 0.0], (1 / 3, -1 / 9)),
    "a total, with noise": (
        SDE(single(exchange, 2.0), [[0.1], [-0.1]]),
        first,
        [1.0, 0.0],
        (1 / 3, -1 / 9),
    ),
    "a length": (SDE(single(spin, 0.5), 0.0), first, [0.6, 0.8, 0.0], (0.2**0.5, 1.25**-1.5)),
    "a simplex": (SDE(single(replicator, 1.1), 0.0), first, [0.2, 0.3, 0.5], (0.4, 2 / 3)),
    "a population near zero": (
        Map(single(lambda k, n: n * (k - n).exp(), 3.8), 0.0),
        first,
        [1.0],
        (3.8, 1.0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_answered_with_no_warning_and_at_the_usual_cost(name):
    *call, (value, slope) = CASES[name]
    estimate = stationary(*call, tol=0.01, seed=0)
    assert estimate.converged and estimate.steps < 1e8 and "redone" not in estimate.settings
    agrees(estimate.value, estimate.value_stderr, value, slack=1e-3)
    agrees(*slope_of(estimate), slope, slack=1e-3)


def test_a_slope_by_x0_that_a_conserved_total_would_have_is_not_given_as_a_sure_zero():
    sde = SDE(single(exchange, 2.0), 0.0)
    with pytest.warns(TrustWarning, match="may depend on x0"):
        assert not stationary(sde, first, [1.0, 0.0], tol=0.01, wrt="x0").converged
    with pytest.warns(TrustWarning, match="may depend on x0"):
        expectation(sde, first, torch.tensor([1.0, 0.0], requires_grad=True), math.inf, paths=64)


def test_expectation_keeps_no_pool_from_another_total():
    sde = SDE(single(exchange, 2.0), [[0.1], [-0.1]])
    for total in (1.0, 1.1):
        mean = expectation(sde, first, [total, 0.0], math.inf, paths=512, seed=0)
        assert mean.item() == pytest.approx(total / 3, abs=0.005)


def test_expectation_keeps_no_pool_from_another_well():
    for start in (1.0, -1.0):
        with pytest.warns(TrustWarning, match="another attractor"):
            mean = expectation(SDE(lambda x: x - x**3, 0.1), first, [start], math.inf, paths=64)
        assert mean.item() == pytest.approx(start, abs=0.02)


SLOW = {
    "a mode that nothing excites": (
        lambda k, x: columns(x[:, 1] + k - x[:, 0], 0.004 * (k - x[:, 1])),
        [0.3, 0.0],
        2.0,
    ),
    "a mode spread over many sites": (lambda k, x: 0.9 * x.mean(1, True) - x + k, [1.0] * 128, 10),
}


@pytest.mark.parametrize(
    "name", ["a mode that nothing excites", in_sweep("a mode spread over many sites")]
)
def test_a_slow_response_is_waited_for_with_no_help_from_the_check(name):
    drift, sigma, slope = SLOW[name]
    sde, x0 = SDE(single(drift, 0.0), sigma), [0.0] * len(sigma)
    expectation(sde, first, x0, math.inf, paths=32, seed=0, check=False, backend="torch").backward()
    assert sde.drift.k.grad.item() == pytest.approx(slope, rel=0.05)
    if len(sigma) < 10:
        estimate = stationary(sde, first, x0, tol=0.01, seed=0, check=False)
        agrees(*slope_of(estimate), slope, slack=0.002)


def test_only_a_response_that_keeps_its_direction_grows():
    t = torch.arange(32.0, dtype=torch.float64)
    curves = columns(1 - (-t).exp(), 1 - (-t / 20).exp(), 1 + 0.001 * t, (t - 12).abs(), 0 * t)
    response = curves + 0.01 * torch.randn(256, 32, 5)
    assert grows(response, torch.zeros(5)).tolist() == [False, True, True, False, False]


def test_the_final_size_of_an_epidemic_gets_no_slope_of_zero():
    def drift(k, x):
        infections = k * x[:, 0] * x[:, 1]
        return columns(-infections, infections - x[:, 1], x[:, 1])

    call = SDE(Scaled(drift, 2.0), 0.0), first, [0.99, 0.01, 0.0]
    with pytest.warns(TrustWarning, match="along their way from x0"):
        estimate = stationary(*call, tol=0.01, seed=0)
    assert estimate.value.item() == pytest.approx(0.1998, abs=0.002)  # ln(s / 0.99) = 2 (s − 1)
    assert slope_of(estimate)[1] == math.inf


def test_a_slow_leak_in_float32_is_no_conserved_sum():
    drift = lambda x: columns(x[:, 1] - x[:, 0], x[:, 0] - x[:, 1] + 1e-4 * (2 - x[:, 1]))
    estimate = stationary(SDE(drift, [[0.3], [-0.3]]), first, [1.0, 1.0], tol=0.01, seed=0)
    agrees(estimate.value, estimate.value_stderr, 2.0, slack=1e-3)


def test_the_nudges_of_a_source_and_a_sink_do_not_cancel():
    drift = lambda k, x: columns(-x[:, 0], 0.005 * (k[0] - k[1] - x[:, 1]))
    for seed in range(3):
        sde, total = SDE(Scaled(drift, [1.0, 1.0]), [1.0, 0.0]), lambda x: x.sum(1)
        estimate = stationary(sde, total, [0.0, 0.0], tol=0.02, seed=seed, check=False)
        agrees(*slope_of(estimate), [1.0, -1.0], slack=0.005)


def hopf(k, x):
    return (k - x.square().sum(1, True)) * x + 5 * columns(-x[:, 1], x[:, 0])


def test_expectation_leaves_a_state_of_rest_that_has_become_unstable():
    sde = SDE(single(hopf, 0.0), 0.0)
    for k, slope in ((-0.3, 0.0), (0.3, 1.0)):
        sde.drift.k.data.fill_(k)
        mean = expectation(sde, lambda x: x.square().sum(1), [0.5, 0.0], math.inf, paths=64)
        found = mean.item(), torch.autograd.grad(mean, sde.drift.k)[0].item()
        assert found == pytest.approx((k * slope, slope), abs=0.02)


def test_expectation_sees_a_rate_change_while_the_paths_are_at_rest():
    stiffness = torch.tensor(1.0)
    sde = SDE(single(lambda k, x: columns(x[:, 1], k - stiffness * x[:, 0]), 0.0), 0.0)
    for frequency in (1.0, 20.0):
        stiffness.fill_(frequency**2)
        (slope,) = torch.autograd.grad(
            expectation(sde, first, [0.0, 0.0], 3.0, paths=2), sde.drift.k
        )
        assert slope.item() == pytest.approx((1 - math.cos(3 * frequency)) / frequency**2, rel=0.01)


def test_a_rate_with_no_effect_at_rest_gets_no_bump_past_zero():
    sde = SDE(single(lambda k, x: k[0] * (k[1] - x), [1.0, 2.0]), 0.0)
    expectation(sde, first, [1.0], math.inf, paths=64).backward()
    assert sde.drift.k.grad.tolist() == pytest.approx([0.0, 1.0], abs=0.01)


@pytest.mark.parametrize("felt", [True, False])
def test_chaos_does_not_hide_a_response_on_the_way(felt):
    """w ends at k, from 0 × ∫ v. If it shifts ρ, the slope by k is 0.935, and not 0."""

    def drift(k, state):
        x, y, z, v, w = state.unbind(1)
        rho = 28 + w if felt else 28
        return columns(10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z, -v, k * v)

    model = SDE(Scaled(drift, 0.0), torch.tensor([6.0, 6, 6, 0, 0]).double())
    call = model, lambda x: x[:, 2], [-2.4, -3.7, 14.98, 1.0, 0.0]
    if felt:
        with pytest.warns(TrustWarning, match="along their way from x0"):
            assert not stationary(*call, tol=0.1, seed=0).converged
    else:
        estimate = stationary(*call, tol=0.1, seed=0)
        assert estimate.converged and abs(estimate.grad["drift.k"]) < 0.1


def test_a_path_that_too_long_a_step_flings_away_is_no_other_attractor():
    """Logistic growth in logarithms, which has one stationary law."""
    sde = SDE(lambda x: 1 - 0.5 * torch.exp(3 * x), 1.0)
    found = stationary(sde, square, [0.5], wrt=[], tol=0.005, seed=0)
    x = torch.linspace(-12, 3, 4001, dtype=torch.float64)
    exact = torch.softmax(2 * x - torch.exp(3 * x) / 3, 0) @ x**2
    assert found.converged
    agrees(found.value, found.value_stderr, exact)


def test_an_oscillator_at_rest_whose_velocity_is_only_rounding():
    def spring(k, state):
        x, v = state.unbind(-1)
        return torch.stack([1.8119 * v, -k * x - 3.283 * v - 1.3378], -1)

    found = stationary(SDE(Scaled(spring, 2.5112), 0), first, [0.4, -0.7], seed=0)
    assert found.converged
    agrees(*slope_of(found), 1.3378 / 2.5112**2, slack=1e-4)
