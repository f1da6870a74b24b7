"""A stiff part that is the same all over a periodic grid is found, and is applied by FFT."""

import json
import math

import pytest
import torch
from torch import nn

from tests.helpers import Scaled, agrees, in_sweep, parameter, problem_of, same, truth_of
from torchsens import (
    SDE,
    Euler,
    Exponential,
    FiniteDifference,
    Pathwise,
    Spring,
    TrustWarning,
    expectation,
    limits,
    sensitivity,
    stationary,
)
from torchsens.model import read_wrt
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.warmup.stiffness.search import linear_part

UNAIDED = {"check": False, "seed": 0, "backend": "torch"}


@pytest.fixture(autouse=True)
def no_matrix(monkeypatch):
    """So that a small grid shows what a large one would do."""
    monkeypatch.setattr(limits, "DENSE_SIZE", 8)


def laplacian(u, *axes):
    return sum(u.roll(1, axis) - 2 * u + u.roll(-1, axis) for axis in axes)


def angles(n):
    return 2 * math.pi * torch.arange(n, dtype=torch.float64) / n


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def power(u):
    return u.square().flatten(1).mean(1)


def is_exponential(estimate):
    return estimate.settings["stepper"].startswith("Exponential")


class Heat(nn.Module):
    """It diffuses, decays, and is carried along its last axis."""

    def __init__(self, *shape, speed=3.0):
        super().__init__()
        self.shape, self.speed, self.diffusivity = shape, speed, parameter(200.0)

    def forward(self, u):
        carried = self.speed * (u.roll(1, -1) - u.roll(-1, -1)) / 2
        return self.diffusivity * laplacian(u, *range(1, u.ndim)) + carried - u

    def rates(self):
        ks = torch.meshgrid(*map(angles, self.shape), indexing="ij")
        damping = 1 + self.diffusivity * sum(2 - 2 * k.cos() for k in ks)
        return -damping - 1j * self.speed * ks[-1].sin()


def heat(*shape, **options):
    return SDE(Heat(*shape, **options), parameter(2.0), shape=shape)


def heat_truth(sde, T=1e3):
    def variance():
        rates = sde.drift.rates().real
        return (sde.sigma**2 * torch.expm1(2 * T * rates) / (2 * rates)).mean()

    return truth_of(variance, sde)


def each_agrees(estimate, value, grads, slack=0.01):
    agrees(
        estimate.value,
        estimate.value_stderr,
        value,
        slack=slack * float(value.detach().abs().max()),
    )
    for name, grad in estimate.grad.items():
        agrees(grad, estimate.grad_stderr[name], grads[name], slack=slack * grads[name].abs())


@pytest.mark.parametrize("shape", [in_sweep((1, 601)), (24, 25)], ids=str)
def test_the_default_finds_it_at_any_size(shape):
    sde = heat(*shape)
    estimate = sensitivity(sde, power, zeros(*shape), 0.5, paths=64, **UNAIDED)
    assert is_exponential(estimate)
    each_agrees(estimate, *heat_truth(sde, 0.5))


@pytest.mark.parametrize(
    ("estimator", "mode"),
    [(Spring(1.0), "tangent"), (Spring(1.0), "adjoint"), (FiniteDifference(0.05), "auto")],
    ids=str,
)
def test_each_estimator_has_the_slopes(estimator, mode):
    sde = heat(35)
    options = {"estimator": estimator, "mode": mode, "stepper": Exponential(0.05)}
    estimate = sensitivity(sde, power, zeros(35), 0.5, paths=4096, **options, **UNAIDED)
    each_agrees(estimate, *heat_truth(sde, 0.5))


@pytest.mark.sweep
def test_the_long_run():
    sde = heat(36)
    options = {"estimator": Pathwise(), "wrt": "drift.diffusivity"}
    estimate = stationary(sde, power, zeros(36), tol=1e-5, **options, **UNAIDED)
    assert is_exponential(estimate)
    each_agrees(estimate, *heat_truth(sde))


def test_a_wave_is_carried_the_right_way_in_one_step():
    drift, wave = Heat(12, 40, speed=30.0), angles(40).cos().expand(12, 40)
    options = {"paths": 2, "wrt": [], "stepper": Exponential(0.2)}
    ends = sensitivity(
        SDE(drift, 0.0, shape=(12, 40)), lambda u: u[:, 0], wave, 0.2, **options, **UNAIDED
    )
    exact = torch.exp(0.2 * drift.rates()[0, 1] + 1j * angles(40)).real
    torch.testing.assert_close(ends.value, exact.detach())


class Species(nn.Module):
    """Two that turn into each other fast, with the channels along `axis`."""

    def __init__(self, axis):
        super().__init__()
        self.axis, self.decay = axis, parameter(1.0)

    def forward(self, state):
        u, v = state.unbind(self.axis)
        du = 100 * laplacian(u, 1) + 300 * (v - u) - self.decay * u
        dv = 40 * (v.roll(1, 1) - v) + 300 * (u - v) - self.decay * v
        return torch.stack([du, dv], self.axis)


@pytest.mark.parametrize("axis", [1, in_sweep(2)])
def test_a_symbol_does_what_its_matrix_does(axis):
    """With a stiff coupling, and a slope by each channel's own noise."""
    shape = (2, 18) if axis == 1 else (18, 2)
    sigma = parameter([[1.0], [2.0]] if axis == 1 else [1.0, 2.0])
    sde, axes = SDE(Species(axis), sigma, shape=shape), torch.eye(36, dtype=torch.float64)

    def moments():
        a = sde.drift(axes.view(36, *shape)).flatten(1).T.contiguous()
        source = sde.sigma.expand(shape).flatten().square().diag()
        rates, modes = torch.linalg.eig(a.detach())
        rates, inverse = rates - (sde.drift.decay - 1), modes.inverse()
        sums = rates[:, None] + rates.conj()
        inner = inverse @ (source + 0j) @ inverse.mH * torch.expm1(0.5 * sums) / sums
        return (modes @ inner @ modes.mH).real.trace() / 36

    estimate = sensitivity(sde, power, zeros(*shape), 0.5, paths=2048, **UNAIDED)
    assert is_exponential(estimate)
    each_agrees(estimate, *truth_of(moments, sde))


def test_it_follows_a_nonlinear_drift_as_the_matrix_does():
    def linear(u):
        return (50 + 80j) * laplacian(u, 1)

    sde = SDE(Scaled(lambda k, u: linear(u) + u - k * (1 + 1j) * (u * u.conj()) * u, 1.0), 0.0)
    axes = torch.view_as_complex(torch.eye(40, dtype=torch.float64).view(40, 20, 2))
    matrix = torch.view_as_real(linear(axes)).flatten(1).T
    args = sde, lambda u: u[:, 0].real, 1 + 0.5 * torch.exp(1j * angles(20)), 0.3
    found, named = (
        sensitivity(*args, paths=2, stepper=Exponential(0.01, a), estimator=Pathwise(), **UNAIDED)
        for a in ("auto", matrix)
    )
    same(found, named, rtol=1e-5)


def walled(u):
    return laplacian(torch.cat([u[:, :1], u, u[:, -1:]], 1), 1)[:, 1:-1]


def drives(k, state):
    """Fast noise in the second channel drives the first."""
    u, v = state.unbind(1)
    return torch.stack([laplacian(u, 1) - u + k * v, -1e3 * v], 1)


def leaks(k, u):
    """The fastest mode drives the mean, which no eigenvalue shows."""
    signs = (18 * angles(36)).cos()
    return 250 * laplacian(u, 1) - u + k * (u * signs).mean(1, keepdim=True)


UNSUITED = {
    "walls": (lambda k, u: 250 * walled(u) - k * u, 1.0, (36,)),
    "a varying diffusivity": (
        lambda k, u: (200 + 100 * angles(36).cos()) * laplacian(u, 1) - k * u,
        1.0,
        (36,),
    ),
    "uneven noise": (lambda k, u: 250 * laplacian(u, 1) - k * u, 2 + angles(36).cos(), (36,)),
    "a fast channel": (drives, torch.tensor([[0.0], [1e3]]), (2, 18)),
    "a fast mode": (lambda k, u: leaks(200 * k, u), 1.0, (36,)),
}


@pytest.mark.parametrize("name", UNSUITED)
def test_what_does_not_suit_it_is_not_taken(name):
    drift, sigma, shape = UNSUITED[name]
    assert not is_taken(SDE(Scaled(drift, 1.0), sigma, shape=shape), *shape)


@pytest.mark.sweep
def test_what_does_not_suit_it_gets_explicit_steps():
    drift, sigma, shape = UNSUITED["uneven noise"]
    sde = SDE(Scaled(drift, 1.0), sigma, shape=shape)
    estimate = sensitivity(
        sde, power, zeros(*shape), 0.5, paths=2, wrt="drift.k", estimator=Pathwise(), **UNAIDED
    )
    assert not is_exponential(estimate)


def is_taken(sde, *shape):
    """The pilot's choice alone, as the explicit steps that follow a refusal are slow."""
    problem = problem_of(sde, power, zeros(*shape), T=0.5)
    plain = Simulation(problem, Euler(0.5), AtTimes(problem, [0.5]), "torch", Meter())
    return linear_part(plain, read_wrt(None, problem), 0, forced=False) is not None


@pytest.mark.parametrize(
    ("term", "taken"), [(torch.square, True), (torch.abs, False), (lambda z: z**4, False)]
)
def test_a_slope_may_rest_on_the_push_of_a_quadratic_term_only(term, taken):
    drift = Scaled(lambda k, u: 2500 * laplacian(u, 1) - u + k * term(u.roll(1, 1) - u), 0.01)
    assert is_taken(SDE(drift, 0.3), 36) == taken


@pytest.mark.parametrize(("begins", "taken"), [(0.3, False), (9.0, True)])
def test_a_coupling_that_begins_later_is_seen(begins, taken):
    class Later(Scaled):
        def forward(self, t, state):
            return drives(self.k * (t > begins), state)

    sde = SDE(Later(None, 1.0), torch.tensor([[0.0], [1e3]]), shape=(2, 18))
    assert is_taken(sde, 2, 18) == taken


@pytest.mark.parametrize("size", [8, 64])
@pytest.mark.parametrize("times", [None, [1e-4, 0.01]])
def test_a_release_at_one_point_gets_short_first_steps(size, times):
    """A sink there acts for a moment only. With equal steps, the slope is far too large."""
    spot = (torch.arange(size) == 3).double()
    drift = Scaled(lambda k, u: 2000 * laplacian(u, 1) - u - k * u * u, 0.1)
    options = {"paths": 2, "times": times, "estimator": Pathwise(), **UNAIDED}
    estimate = sensitivity(SDE(drift, 0), lambda u: u.sum(1), 10 * spot, 0.5, **options)

    def plain():
        u, h = 10 * spot[None], 0.5 / 4000
        for step in [h / 16] * 160 + [h] * 3990:
            u = u + step * drift(u + step / 2 * drift(u))
        return u.sum()

    assert is_exponential(estimate)
    agrees(estimate.grad["drift.k"], 0, truth_of(plain, drift)[1]["k"], slack=2e-3)


def test_naming_it_there_brings_a_warning_or_an_error():
    def named(name):
        drift, sigma, shape = UNSUITED[name]
        sde, stepper = SDE(Scaled(drift, 1.0), sigma, shape=shape), Exponential(0.05)
        sensitivity(
            sde,
            power,
            zeros(*shape),
            0.2,
            paths=8,
            stepper=stepper,
            estimator=Pathwise(),
            **UNAIDED,
        )

    with pytest.warns(TrustWarning, match="fast variable drives a slow one"):
        named("a fast channel")
    with pytest.raises(ValueError, match="not the same all over a periodic grid"):
        named("walls")


def test_a_kept_symbol_follows_the_parameters():
    sde = heat(36)
    for diffusivity in (200.0, 240.0):
        sde.drift.diffusivity.data.fill_(diffusivity)
        sde.zero_grad()
        expectation(sde, power, zeros(36), 0.5, paths=1024, **UNAIDED).backward()
        exact = heat_truth(sde, 0.5)[1]["drift.diffusivity"]
        assert sde.drift.diffusivity.grad / exact == pytest.approx(1, abs=0.08)


def test_a_checkpoint_keeps_the_symbol(tmp_path):
    args = heat(36), power, zeros(36), 0.5
    options = {"estimator": Pathwise(), "checkpoint": tmp_path / "run.json", **UNAIDED}
    first = sensitivity(*args, paths=64, **options)
    assert "symbol" in json.dumps(json.loads(options["checkpoint"].read_text()))
    same(sensitivity(*args, paths=64, **options), first)
    more = sensitivity(*args, paths=256, **options)
    assert is_exponential(more)
    each_agrees(more, *heat_truth(args[0], 0.5))
