"""Maps that draw their own noise, against closed forms."""

import math
import random

import numpy as np
import pytest
import torch
from torch import distributions as laws
from torch.nn import functional

import torchsens
from tests.helpers import (
    Scaled,
    agrees,
    columns,
    first,
    parameter,
    problem_of,
    same,
    slope_of,
    square,
)
from torchsens import FiniteDifference, Map, Pathwise, Spring, sensitivity, simulate, stationary
from torchsens.model.noise import draw_formulas

GENERATOR = torch.Generator().manual_seed(1)
ONE = torch.ones(1, dtype=torch.float64)


def into_a_buffer(k, x):
    out = x / 2
    out[:, 0] += k * torch.randn(len(x))
    return out


# Each is x' = x / 2 + k ξ.
NORMALS = {
    "randn_like": lambda k, x: x / 2 + k * torch.randn_like(x),
    "a generator": lambda k, x: x / 2 - torch.randn(x.shape, generator=GENERATOR) * k,
    "paths last": lambda k, x: x / 2 + k * torch.randn(1, len(x)).T,
    "no axis for paths": lambda k, x: x / 2 + k * torch.randn(1),
    "normal": lambda k, x: torch.normal(x / 2, k),
    "in place": lambda k, x: torch.empty_like(x).normal_().mul_(k).add_(x, alpha=0.5),
    "rsample": lambda k, x: laws.Normal(x / 2, k).rsample(),
    "sample": lambda k, x: laws.Normal(x / 2, k).sample(),
    "two draws": lambda k, x: x / 2 + k * (0.6 * torch.randn_like(x) + 0.8 * torch.randn_like(x)),
    "a buffer": into_a_buffer,
}


@pytest.mark.parametrize("name", NORMALS)
def test_normals_that_add_are_the_noise_of_a_spring(name):
    chain = Map(Scaled(NORMALS[name], 0.8), 0)
    before = GENERATOR.get_state(), torch.get_rng_state()
    options = {"estimator": Spring(0.5), "mode": "adjoint", "backend": "fused", "seed": 0}
    found = sensitivity(chain, square, ONE, 3, paths=2**15, **options)
    agrees(found.value, found.value_stderr, 1 / 64 + 0.64 * 21 / 16, power=0.01)
    agrees(*slope_of(found), 1.6 * 21 / 16, power=0.04)
    problem = problem_of(chain, square, ONE, T=3)
    assert problem.size == 1 and problem.found.invertible
    assert all(map(torch.equal, before, (GENERATOR.get_state(), torch.get_rng_state())))


def test_it_takes_the_paths_of_the_same_map_with_sigma(backend):
    internal = Map(Scaled(lambda k, x: k * x.sin() + 0.25 * torch.randn_like(x), 4.2), 0)
    given = Map(Scaled(lambda k, x: k * x.sin(), 4.2), 0.25)
    options = {"paths": 4096, "seed": 0, "backend": backend, "estimator": Spring(2.0)}
    same(*(sensitivity(chain, square, ONE, 8, **options) for chain in (internal, given)))


@pytest.mark.parametrize("estimator", [None, Spring(), FiniteDifference()])
def test_the_long_run_under_noise_that_grows_with_the_state(estimator):
    chain = Map(
        Scaled(lambda k, x: k * x + (0.25 + 0.1 * x * x).sqrt() * torch.randn_like(x), 0.6), 0
    )
    found = stationary(chain, square, ONE, estimator=estimator, seed=0)
    agrees(*slope_of(found), 0.25 * 1.2 / 0.54**2, power=0.03)


def test_a_factor_of_zero_keeps_its_slope():
    def step(k, x):
        a, b = torch.randn_like(x).unbind(1)
        return columns(a, b + k * a)

    found = sensitivity(Map(Scaled(step, 0.0), 0), lambda x: x.prod(1), [0.0, 0.0], 1, seed=0)
    agrees(*slope_of(found), 1.0)


def kept(x):
    return functional.dropout(x.expand(-1, 3), 0.25).mean(1, keepdim=True)


# Each is x' = x / 2 + k D, with the mean and the variance of D.
SMOOTH = {
    "rand": (torch.rand_like, 1 / 2, 1 / 12),
    "a square": (lambda x: torch.randn_like(x) ** 2, 1, 2),
    "uniform_": (lambda x: torch.empty_like(x).uniform_(1, 3), 2, 1 / 3),
    "exponential": (lambda x: laws.Exponential(2 + 0 * x).rsample(), 1 / 2, 1 / 4),
    "a fixed chance": (lambda x: torch.bernoulli(torch.full_like(x, 0.3)), 0.3, 0.21),
    "randint": (lambda x: torch.randint(1, 4, x.shape), 2, 2 / 3),
    "dropout": (lambda x: kept(torch.ones_like(x)), 1, 1 / 9),
    "of channels": (lambda x: functional.dropout1d(x.new_ones(len(x), 1, 4)).mean(2), 1, 1),
    "of rows": (
        lambda x: functional.dropout2d(x.new_ones(len(x), 2, 4)).mean((1, 2))[:, None],
        1,
        1 / 2,
    ),
    "one for all paths": (lambda x: torch.rand(()), 1 / 2, 1 / 12),
    "complex": (lambda x: torch.randn(x.shape, dtype=torch.cdouble).abs() ** 2, 1, 1),
}


@pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")
@pytest.mark.filterwarnings("ignore:dropout2d")
@pytest.mark.parametrize("name", SMOOTH)
def test_draws_that_no_parameter_moves_have_a_pathwise_slope(name):
    draw, mean, variance = SMOOTH[name]
    chain = Map(Scaled(lambda k, x: x / 2 + k * draw(x), 0.8), 0)
    found = sensitivity(chain, square, ONE, 2, paths=2**15, wrt=["step.k", "x0"], seed=0)
    k, x0 = parameter(0.8), parameter([1.0])
    value = (x0[0] / 4 + 1.5 * k * mean) ** 2 + 1.25 * k * k * variance
    agrees(found.value, found.value_stderr, value)
    for key, slope in zip(found.grad, torch.autograd.grad(value, (k, x0))):
        assert found.grad[key].shape == slope.shape
        agrees(found.grad[key], found.grad_stderr[key], slope, power=0.03 * slope)
    assert found.settings["estimator"] == "Pathwise()"
    assert found.settings["check"].startswith("passed")


def test_the_adjoint_replays_the_draws(backend):
    chain = Map(Scaled(lambda k, x: (k * kept(x)).sin() + torch.rand_like(x), 0.8), 0.1)
    options = {"paths": 256, "seed": 0, "backend": backend, "estimator": Pathwise()}
    a, b = (sensitivity(chain, square, ONE, 9, mode=m, **options) for m in ("tangent", "adjoint"))
    torch.testing.assert_close(a.grad, b.grad)


# Each has E x' = k x.
CHANCES = {
    "of the parameter": lambda k, x: x * torch.bernoulli(k.expand_as(x)),
    "of the state": lambda k, x: torch.bernoulli(k * x),
    "a comparison": lambda k, x: torch.where(torch.rand_like(x) < k, x, 0),
    "a law": lambda k, x: x * laws.Bernoulli(k).sample(x.shape),
    "categories": lambda k, x: x * laws.Categorical(torch.stack([1 - k, k])).sample(x.shape),
}


@pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")
@pytest.mark.parametrize("name", CHANCES)
def test_a_probability_that_moves_has_its_slope(name):
    found = sensitivity(Map(Scaled(CHANCES[name], 0.6), 0), first, ONE, 3, seed=0)
    agrees(*slope_of(found), 3 * 0.36, power=0.03)


def test_a_probability_of_the_state_in_a_long_expectation():
    chain = Map(Scaled(lambda k, x: torch.bernoulli(k * x + 0.2), 0.4), 0)
    torchsens.expectation(chain, first, ONE, math.inf, paths=8192, seed=0).backward()
    agrees(chain.step.k.grad, 0.015, 0.2 / 0.36)


def test_a_rare_chance_never_gets_a_silent_zero():
    chain = Map(Scaled(lambda k, x: x * (torch.randn_like(x) > k), 8.0), 0)
    with pytest.warns(torchsens.TrustWarning, match="too rare to sample"):
        found = sensitivity(chain, first, ONE, 1, seed=0)
    assert not found.converged and slope_of(found)[1] > math.exp(-32) / math.sqrt(2 * math.pi)
    with pytest.warns(torchsens.TrustWarning) as heard:
        sensitivity(chain, first, ONE, 1, paths=64, estimator=Pathwise(), seed=0)
    assert "the gradient is biased" in str(heard[0].message)


def test_parts_a_law_and_sigma_beside_the_draws():
    def step(state):
        return {"q": state["q"] + state["p"], "p": torch.rand_like(state["p"])}

    x0 = {"q": laws.Normal(torch.zeros(2), 1.0), "p": torch.zeros(2)}
    q = simulate(Map(step, {"q": 0.5, "p": 0}), x0, range(12), 2**14, seed=0)["q"][3]
    agrees(torch.stack([q.mean(), q.var()]), 0.015, [1.0, 1 + 0.75 + 1 / 6])


def fixed():
    return torch.randn(1, generator=torch.Generator().manual_seed(3))


def test_numbers_from_a_fixed_seed_stay_constants():
    chain = Map(Scaled(lambda k, x: k * fixed() + x, 1.0), 0.1)
    found = sensitivity(chain, first, ONE, 2, paths=256, seed=0, backend="torch")
    agrees(*slope_of(found), 2 * fixed()[0])


def counting(p):
    return Map(Scaled(lambda k, x: x + (torch.rand_like(x) < k), p), 0)


def test_a_bump_takes_no_probability_past_one():
    agrees(*slope_of(sensitivity(counting(0.995), first, ONE, 3, tol=0.2, seed=0)), 3.0)
    with pytest.raises(ValueError, match="a probability at 0 or 1"):
        sensitivity(counting(1.0), first, ONE, 3)


def test_nor_does_a_kept_one():
    chain = counting(0.9)
    for p in (0.9, 0.99):
        chain.step.k.data.fill_(p)
        mean = torchsens.expectation(chain, first, ONE, 3, paths=2**19, seed=0)
        agrees(torch.autograd.grad(mean, chain.step.k)[0], 0.07, 3.0)


@pytest.mark.sweep
def test_a_rare_jump_gets_the_paths_that_it_needs():
    chain = Map(Scaled(lambda k, x: k * x + 200 * (torch.rand_like(x) < k / 100), 0.5), 0.1)
    found = sensitivity(chain, first, ONE, 1, tol=0.29, seed=0)
    agrees(*slope_of(found), 3.0)


def test_whether_an_event_is_too_rare_is_judged_for_each_number_of_paths():
    chain = Map(Scaled(lambda k, x: k * x + 200 * (torch.rand_like(x) < k / 100), 0.5), 0.1)
    for _ in range(2):
        with pytest.warns(torchsens.TrustWarning, match="too rare for 512 paths"):
            torchsens.expectation(chain, first, ONE, 1, paths=512)
        torchsens.expectation(chain, first, ONE, 1, paths=2**20)


@pytest.mark.parametrize(
    ("step", "slope"),
    [
        (lambda k, x: functional.normalize(torch.randn_like(x) + k - 0.3), math.sqrt(2 / math.pi)),
        (lambda k, x: (1e9 * (k - torch.rand_like(x))).clamp(0, 1), 1.0),
    ],
)
def test_a_jump_that_no_comparison_shows(step, slope):
    found = sensitivity(Map(Scaled(step, 0.3), 0), first, ONE, 1, rtol=0.05, seed=0)
    agrees(*slope_of(found), slope)


def test_a_law_that_was_made_before_the_call_keeps_its_graph():
    logits = parameter([0.0, 0.0])
    law = laws.Categorical(logits=logits)
    chain = Map(lambda x: x + law.sample(x.shape), 0)
    torchsens.expectation(chain, first, ONE, 3, paths=2**17, seed=0).backward()
    agrees(logits.grad, 0.03, [-0.75, 0.75])


def test_the_check_finds_a_fault_in_the_feeding(monkeypatch):
    monkeypatch.setitem(draw_formulas.SAMPLERS, "rand_like", draw_formulas.SAMPLERS["randn_like"])
    with pytest.warns(torchsens.TrustWarning, match="failed its check"):
        sensitivity(Map(lambda x: x + torch.rand_like(x), 0), first, ONE, 3, seed=0)


HELD = np.random.default_rng(0)
NOT_FED = {
    "NumPy": lambda x: x + 1e-12 * torch.from_numpy(np.random.randn(*x.shape)),
    "a held generator": lambda x: x + (HELD.random() < 1e-9),
    "a new generator": lambda x: x + (np.random.default_rng().random() < 1e-9),
    "the system's": lambda x: x + 1e-12 * random.SystemRandom().random(),
    "a branch": lambda x: x + 1 if torch.rand(()) < 0.5 else x,
    "a wide randint": lambda x: x + torch.randint(2**31, x.shape) % 2,
    "Python's random": lambda x: x + torch.randn_like(x) + 1e-12 * random.random(),
    "a varying number": lambda x: x + torch.randn(int((x > 1.01).sum()) + len(x) ** 2).sum(),
}


@pytest.mark.parametrize("name", NOT_FED)
def test_what_cannot_be_fed_is_noticed_however_little_it_does(name):
    assert problem_of(Map(NOT_FED[name], 0), first, ONE, T=2).f.recording.runs_as_written


def test_a_seed_before_some_of_the_draws_is_refused():
    with pytest.raises(ValueError, match="sets a seed"):
        sensitivity(Map(lambda x: x + fixed() + torch.randn_like(x), 0), first, ONE, 2, paths=8)


def test_a_step_that_begins_to_draw_only_later_is_refused():
    def step(t, x):
        return x + torch.randn_like(x) if t > 2 else x

    with pytest.raises(ValueError, match="in every call alike"):
        sensitivity(Map(step, 0), first, ONE, 6, paths=8, backend="torch")


@pytest.mark.sweep
@pytest.mark.parametrize("later", [lambda: torch.randn(()), np.random.randn])
def test_paths_do_not_share_a_draw_that_a_step_adds_later(later):
    def step(t, x):
        return x + 1e-3 * torch.empty_like(x).log_normal_(0, 0.1) + (later() if t > 2 else 0)

    ends = simulate(Map(step, 0), ONE, [5], 256, backend="torch", seed=0)
    agrees(ends.var(), 2 * math.sqrt(2 / 256), 2.0)
