"""The formulas for counts and gamma draws, against SciPy's distributions."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchsens import Map, simulate
from torchsens.model.noise.quantiles import binomial_quantile, log_gamma_variate, poisson_quantile

MEANS = [1e-3, 0.1, 1, 3, 7, 12, 15.5, 18, 19.5, 20.5, 24, 31, 60, 300.5, 1e4, 1e6]


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def inverts(law, quantile):
    """Each step lies within 1e-6 of its place, and within 4% of its tail's chance down to 1e-6."""
    counts = np.arange(max(0, law.ppf(1e-6)), law.isf(1e-6))
    below, above = law.cdf(counts), law.sf(counts)
    slack = np.minimum(1e-6, 0.04 * np.minimum(below, above))
    slack = slack.clip(max=np.minimum(law.pmf(counts), law.pmf(counts + 1)) / 2)  # the next step
    for side, expected in ((-1, counts), (1, counts + 1)):
        z = np.where(
            below < 0.5, special.ndtri(below + side * slack), -special.ndtri(above - side * slack)
        )
        assert np.array_equal(quantile(torch.from_numpy(z)).numpy(), expected)


@pytest.mark.parametrize("mean", MEANS)
def test_poisson_counts_invert_the_exact_law(mean):
    inverts(stats.poisson(mean), lambda z: poisson_quantile(double(mean), z))


@pytest.mark.parametrize("chance", [1e-4, 0.05, 0.3, 0.5, 0.6, 0.999])
def test_binomial_counts_invert_the_exact_law(chance):
    for trials in sorted({max(1, round(mean / min(chance, 1 - chance))) for mean in MEANS}):
        arguments = double(trials), double(chance)
        inverts(
            stats.binom(trials, chance), lambda z, given=arguments: binomial_quantile(*given, z)
        )


def test_float32_keeps_a_rare_count_and_the_digits_of_a_large_one():
    z = torch.tensor([5.9, 6.1])  # either side of a chance of 1e-9
    assert poisson_quantile(torch.full((2,), 1e-9), z).tolist() == [0, 1]
    z = torch.linspace(-4, 4, 41)
    exact = stats.poisson(1e6).ppf(special.ndtr(z.double().numpy()))
    assert poisson_quantile(torch.full_like(z, 1e6), z).tolist() == exact.tolist()


@pytest.mark.parametrize("trials", [0, 1, 19, 20, 21, 45, 1e4, 1e18])
def test_counts_rise_with_the_normal_and_stay_in_range_under_any_heat(trials):
    z = torch.linspace(-12, 12, 2001).double()
    for chance in (0, 1e-30, 0.01, 0.2, 0.5, 0.9, 1):
        counts = binomial_quantile(double(trials), double(chance), z)
        assert (counts.diff() >= 0).all() and counts[0] >= 0 and counts[-1] <= trials
        assert abs(counts[1000] - trials * chance) <= 1 + 1e-15 * trials


def test_arguments_out_of_range_act_as_in_torch():
    trials, chances = torch.tensor([5.0, 5, -1, 5]), torch.tensor([-0.1, 1.2, 0.5, torch.nan])
    counts = binomial_quantile(trials, chances, torch.ones(4))
    assert counts[:3].tolist() == torch.binomial(trials[:3], chances[:3]).tolist()
    assert counts[3].isnan()
    assert poisson_quantile(torch.tensor([-0.1, torch.inf, torch.nan]), torch.ones(3)).isnan().all()


@pytest.mark.parametrize("shape", [0.01, 0.5, 3, 100, 1e6])
def test_gamma_draws_have_the_exact_law(shape):
    z = torch.linspace(-5, 5, 101).double()
    ones = torch.full((101, 4), 7.0).double()  # uniforms of 1 leave the series alone
    raised = log_gamma_variate(double(shape), torch.cat([z[:, None], ones], 1)).exp()
    assert abs(special.gammainc(shape + 4, raised.numpy()) - special.ndtr(z.numpy())).max() < 1e-6
    normals = torch.randn(20_000, 5, generator=torch.Generator().manual_seed(0))
    logs = log_gamma_variate(double(shape), normals)
    assert stats.kstest(logs.numpy(), stats.loggamma(shape).cdf).pvalue > 1e-4


def test_a_kernel_gives_the_same_counts_whatever_the_paths_share():
    trials, chance = double(4e17), double(0.3)

    def step(x):
        mean, n, z = x[:, :3].unbind(1)
        counts = [
            poisson_quantile(mean, z),
            binomial_quantile(n, mean / n, z),
            binomial_quantile(n, chance, z),
            binomial_quantile(trials, mean / trials, z),
        ]
        return torch.stack(counts, 1)

    generator = torch.Generator().manual_seed(0)
    mean, n, z, _ = torch.rand(4, 20_000, generator=generator, dtype=torch.float64)
    mean = 10 ** (9 * mean - 3)
    x = torch.stack([mean, (mean / n).ceil(), 12 * z - 6, z], 1)
    assert torch.equal(simulate(Map(step, 0), x, [1], len(x), backend="fused")[0], step(x))
