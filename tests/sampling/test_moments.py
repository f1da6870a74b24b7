import functools
import operator

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchsens.sampling.tallies.moments import Moments


@given(st.integers(0, 1000), st.sets(st.integers(1, 199), max_size=8), st.sampled_from([0, 1e3]))
def test_moments_merge_the_same_under_any_split(seed, cuts, offset):
    samples = torch.tensor(np.random.default_rng(seed).lognormal(size=(200, 3))) + offset
    merged = functools.reduce(operator.add, map(Moments.of, samples.tensor_split(sorted(cuts))))
    assert merged.count == 200
    np.testing.assert_allclose(merged.mean, samples.mean(0), rtol=1e-12)
    np.testing.assert_allclose(merged.variance, samples.var(0), rtol=1e-9)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(samples, fisher=False), rtol=1e-9)


def test_sparse_samples_have_the_moments_of_their_dense_form():
    samples, rows = torch.randn(50, 1, 2, 3) + 1, torch.randint(4, (50,))
    dense = torch.zeros(50, 1, 2, 4, 3)
    dense[torch.arange(50), :, :, rows] = samples
    torch.testing.assert_close(
        Moments.of_sparse(samples, rows, 4).sums, Moments.of(dense.flatten(-2)).sums
    )
