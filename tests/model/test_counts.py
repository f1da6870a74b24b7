"""Maps that draw counts, against exact laws."""

import math
import random

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws
from torch import nn

import torchsens
from tests.helpers import (
    Scaled,
    agrees,
    agrees_all,
    columns,
    first,
    in_sweep,
    problem_of,
    slope_of,
    square,
)
from torchsens import Map, Record, sensitivity, simulate, stationary

ONE = torch.ones(1, dtype=torch.float64)
PEOPLE, DAYS = 20, 6


class Outbreak(nn.Module):
    def __init__(self, contact=0.9, recovery=0.4, people=PEOPLE):
        super().__init__()
        self.contact, self.recovery = (nn.Parameter(torch.tensor(v)) for v in (contact, recovery))
        self.people = people

    def forward(self, state):
        well, ill = state.unbind(-1)
        cases = laws.Binomial(well, 1 - torch.exp(-self.contact * ill / self.people)).sample()
        cured = laws.Binomial(ill, 1 - torch.exp(-self.recovery)).sample()
        return columns(well - cases, ill + cases - cured)


def exactly_well(contact=0.9, recovery=0.4, well=PEOPLE - 1, ill=1):
    """The mean number still well, from the chain's law."""
    k = np.arange(well + ill + 1)
    law = np.zeros((len(k), len(k)))
    law[well, ill] = 1
    catch = stats.binom.pmf(k, k[:, None, None], 1 - np.exp(-contact * k[:, None] / PEOPLE))
    stay = stats.binom.pmf(k, k[:, None], np.exp(-recovery))
    for _ in range(DAYS):
        new = np.zeros_like(law)
        for cases in k:
            left = len(k) - cases
            new[:left, cases:] += ((law * catch[:, :, cases]) @ stay)[cases:, :left]
        law = new
    return k @ law.sum(1)


@pytest.mark.parametrize("backend", ["fused", in_sweep("torch")])
def test_an_outbreak_that_often_dies_out_has_its_exact_slopes(backend):
    chain = Map(Outbreak(), 0)
    found = sensitivity(
        chain, first, [PEOPLE - 1.0, 1.0], DAYS, paths=2**13, backend=backend, seed=0
    )
    slopes = {
        "step.contact": (exactly_well(contact=0.901) - exactly_well(contact=0.899)) / 0.002,
        "step.recovery": (exactly_well(recovery=0.401) - exactly_well(recovery=0.399)) / 0.002,
    }
    agrees_all(found, exactly_well(), slopes)
    assert found.settings["check"].startswith("passed")


@pytest.mark.parametrize("ill", [0, in_sweep(2)])
def test_the_slope_by_a_count_is_that_of_one_more_or_less(ill):
    found = sensitivity(Map(Outbreak(), 0), first, [5.0, ill], DAYS, wrt="x0", paths=2**14, seed=0)
    fewer = max(0, ill - 1)
    by_well = (exactly_well(well=6, ill=ill) - exactly_well(well=4, ill=ill)) / 2
    by_ill = (exactly_well(well=5, ill=ill + 1) - exactly_well(well=5, ill=fewer)) / (
        ill + 1 - fewer
    )
    agrees(*slope_of(found), [by_well, by_ill])
    assert found.settings["check"].startswith("passed")


def test_an_outbreak_that_never_starts_is_no_error():
    states = simulate(Map(Outbreak(), 0), [float(PEOPLE), 0.0], [DAYS], 64, seed=0)
    assert (states == torch.tensor([PEOPLE, 0])).all()


def test_only_what_the_draws_keep_whole_is_a_count():
    def step(x):
        births = torch.poisson(x[:, 1])
        return columns(x[:, 0] + births, x[:, 1], x[:, 2] / 2 + births, x[:, 0], births)

    problem = problem_of(Map(step, [0, 0, 0, 0, 0.1]), first, [0.0, 2, 4, 0, 0], T=2)
    assert problem.model.layout.counts == (0, 3)


def births_and_deaths(k, x):
    """Its stationary law is Poisson's, with a mean of k / 0.3."""
    return torch.binomial(x, torch.full_like(x, 0.7)) + torch.poisson(k.expand_as(x))


@pytest.mark.parametrize("births", [1.5, in_sweep(0.01), in_sweep(3e4)])
def test_births_and_deaths_settle_on_poissons_law(births):
    def observe(x):
        return columns(x[:, 0], (x[:, 0] == 0).to(x), (math.pi * x[:, 0]).sin() ** 2)

    chain, mean = Map(Scaled(births_and_deaths, births), 0), births / 0.3
    found = stationary(chain, observe, ONE, tol=0.1, seed=0)
    assert found.converged
    agrees(found.value, found.value_stderr, [mean, math.exp(-mean), 0], slack=1e-9)
    agrees(*slope_of(found), [1 / 0.3, -math.exp(-mean) / 0.3, 0], slack=1e-9)


def selection(k, x):
    """Wright and Fisher's model of 50 genes in three kinds. The first is k times as fit."""
    return laws.Multinomial(50, x * torch.stack([k, k**0, k**0])).sample()


def test_wright_fisher_has_the_slope_of_its_transition_matrix():
    def exact(k):
        n = np.arange(51)
        moves = stats.binom.pmf(n, 50, (k * n / (k * n + (50 - n)))[:, None])
        return np.linalg.matrix_power(moves, 10)[5] @ n

    chain = Map(Scaled(selection, 1.1), 0)
    found = sensitivity(chain, first, [5.0, 20.0, 25.0], 10, paths=2**13, backend="fused", seed=0)
    agrees_all(found, exact(1.1), {"step.k": (exact(1.101) - exact(1.099)) / 0.002})


def test_both_sides_of_a_difference_share_their_uniforms():
    chain = Map(Scaled(lambda k, x: torch.poisson(k * x), 1e6, torch.float32), 0)
    options = {"estimator": torchsens.FiniteDifference(100.0), "backend": "fused", "seed": 0}
    found = sensitivity(chain, first, [1.0], 1, paths=2**14, **options)
    agrees(*slope_of(found), 1.0, power=0.01)  # independent sides would leave 0.055


@pytest.mark.sweep
def test_the_kernels_counts_have_the_exact_law(backend):
    means = torch.tensor([0.001, 4.0, 19.0, 1e6])

    def step(x):
        return torch.cat(
            [torch.poisson(means.expand(len(x), 4)), torch.binomial(x[:, 4:], x[:, 4:] * 0 + 0.7)],
            1,
        )

    drawn = simulate(Map(step, 0), [0.0] * 4 + [60.0], [1], 2**16, backend=backend, seed=0)[0]
    for counts, law in zip(
        drawn.T.numpy(), [*map(stats.poisson, means.tolist()), stats.binom(60, 0.7)]
    ):
        levels = law.ppf([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
        chances = law.cdf(levels)
        errors = np.sqrt(chances * (1 - chances) / len(counts))
        agrees((counts[:, None] <= levels).mean(0), errors, chances)


def two(k, x):
    return torch.stack([k.expand(len(x)), torch.full_like(x[:, 0], 2.0)], 1)


# Each with the mean square of its draw, as a function of k.
LAWS = {
    "Gamma": (lambda k, x: laws.Gamma(k * x, 2.0).rsample(), lambda k: k * (k + 1) / 4),
    "Beta": (
        lambda k, x: laws.Beta(k * x, 2.0).sample(),
        lambda k: k * (k + 1) / (k + 2) / (k + 3),
    ),
    "NegativeBinomial": (
        lambda k, x: laws.NegativeBinomial(k * x, x * 0 + 0.5).sample(),
        lambda k: 2 * k + k * k,
    ),
    "Dirichlet": (
        lambda k, x: laws.Dirichlet(two(k, x)).rsample()[:, 1:],
        lambda k: 6 / (k + 2) / (k + 3),
    ),
    "Chi2": (lambda k, x: laws.Chi2(k * x).sample(), lambda k: 2 * k + k * k),
    "StudentT": (lambda k, x: laws.StudentT(12 * x, 0, k).rsample(), lambda k: 1.2 * k * k),
    "Poisson for all paths": (lambda k, x: x * laws.Poisson(k).sample(), lambda k: k + k * k),
}


@pytest.mark.parametrize("name", [*list(LAWS)[:2], *map(in_sweep, list(LAWS)[2:])])
def test_other_laws_fuse_and_have_their_slopes(name):
    step, exact = LAWS[name]
    chain = Map(Scaled(step, 0.7, torch.float32), 0)
    found = sensitivity(chain, square, [1.0], 1, paths=2**16, backend="fused", seed=0)
    agrees_all(found, exact(0.7), {"step.k": (exact(0.701) - exact(0.699)) / 0.002})
    assert found.settings["check"].startswith("passed")


def thinning(chance):
    return Map(Scaled(lambda k, x: torch.binomial(x, k.expand_as(x)), chance), 0)


def test_a_bump_takes_no_chance_or_rate_out_of_its_range():
    agrees(*slope_of(sensitivity(thinning(0.999), first, [10.0], 1, tol=0.4, seed=0)), 10.0)
    with pytest.raises(ValueError, match="on one side only"):
        sensitivity(thinning(1.0), first, [10.0], 1)
    with pytest.raises(ValueError, match="on one side only"):
        sensitivity(Map(Scaled(births_and_deaths, 0.0), 0), first, ONE, 1)


def test_a_chance_that_the_class_would_refuse_gives_no_number():
    chain = Map(lambda x: x + laws.Binomial(x, x / 8).sample(), 0)
    with pytest.raises(torchsens.DivergenceError):
        sensitivity(chain, first, [6.0], 4, seed=0)


@pytest.mark.sweep
def test_training_follows_the_exact_slope():
    chain = Map(Scaled(births_and_deaths, 1.5), 0)
    for T, slope in ((2, 1.7), (math.inf, 1 / 0.3)):
        mean = torchsens.expectation(chain, first, ONE, T, paths=2**14, seed=0)
        agrees(torch.autograd.grad(mean, chain.step.k)[0], 0.04, slope)


@pytest.mark.sweep
def test_a_fit_recovers_an_outbreaks_rates_and_its_first_cases():
    def ill(state):
        return state[:, 1]

    days = list(range(1, 25))
    truth = simulate(Map(Outbreak(0.8, 0.3, 2000), 0), [1980.0, 20.0], days, 2, seed=1)
    x0, wrt = [1980.0, 12.0], ["step.contact", "step.recovery", "x0[1]"]
    record = Record(truth[:, 0, 1], days, x0=x0, noise=0)
    fit = torchsens.calibrate(Map(Outbreak(0.6, 0.4, 2000), 0), ill, x0, record, wrt=wrt, seed=0)
    assert fit.converged
    for name, value in zip(wrt, (0.8, 0.3, 20.0)):
        agrees(fit.parameters[name], fit.stderr[name], value, power=0.4 * value)
    assert not fit.predict(days, 64).frac().any()


HELD = np.random.default_rng(0)


def by_numpy(k, x):
    return torch.from_numpy(HELD.poisson(k.item() * x.numpy())).to(x)


# Each has E x' = k x.
UNRESTATED = {
    "a sampler of torch's": lambda k, x: k * x * torch.empty_like(x).geometric_(0.5) / 2,
    "NumPy": by_numpy,
    "a rejection loop": lambda k, x: k * x + laws.VonMises(0 * x, 2.0).sample(),
    "one for all paths": lambda k, x: k * x * torch.empty(()).geometric_(0.5) / 2,
    "NumPy's global one": lambda k, x: k * x * np.random.exponential(),
    "Python's": lambda k, x: k * x + torch.randn_like(x) * random.random(),
    "a branch": lambda k, x: 2 * x if torch.rand(()) < k / 2 else 0 * x,
    "a wide randint": lambda k, x: 2 * k * x * (torch.randint(2**31, x.shape) % 2),
}


@pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")
@pytest.mark.parametrize("name", [*list(UNRESTATED)[:1], *map(in_sweep, list(UNRESTATED)[1:])])
def test_a_draw_with_no_formula_runs_as_written(name):
    chain = Map(Scaled(UNRESTATED[name], 0.8), 0)
    found = sensitivity(chain, first, 4 * ONE, 2, paths=2048, seed=1)
    agrees_all(found, 4 * 0.64, {"step.k": 8 * 0.8}, power=1.2)


@pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")
@pytest.mark.parametrize(
    "name", ["NumPy", "NumPy's global one", in_sweep("one for all paths"), in_sweep("Python's")]
)
def test_such_paths_are_independent_and_a_seed_repeats_them(name):
    chain = Map(Scaled(UNRESTATED[name], 0.8), 0)
    a, b, other = (simulate(chain, 4 * ONE, [1], 64, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(a, b) and not torch.equal(a, other)
    assert len(a.unique()) > 3


def test_such_a_step_may_still_not_mix_paths():
    chain = Map(lambda x: x.mean(0) + torch.empty_like(x).cauchy_(), 0)
    with pytest.raises(ValueError, match="mixes paths"):
        sensitivity(chain, first, ONE, 2)


def test_a_gamma_law_with_a_negative_rate_gives_no_number():
    def step(x):
        return laws.Gamma(torch.ones_like(x), 1 - x).sample()

    with pytest.raises((ValueError, torchsens.DivergenceError)):
        sensitivity(Map(step, 0.0), first, 0 * ONE, 5, paths=256, wrt=[], check=False)


def test_trials_that_are_whole_but_for_rounding_are_all_drawn():
    step = Scaled(lambda k, x: torch.binomial(100 * x, k.expand_as(x)) / 100, 0.9)
    found = sensitivity(Map(step, 0.0), first, [0.5], 10, paths=4096, wrt=[], seed=0)
    agrees(found.value, found.value_stderr, 0.5 * 0.9**10)
