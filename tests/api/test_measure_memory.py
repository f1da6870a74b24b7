"""Records with a long memory, against the closed forms of fractional noise."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from tests.helpers import first
from torchsens import Statistic, TrustWarning, measure
from torchsens.inference.measurement.periodogram import periodogram_of
from torchsens.statistics import variance

ROWS = 1000


def fractional(hurst, count, seed=0):
    """(count, ROWS) of unit variance. The mean of each has the deviation ROWS^(hurst - 1)."""
    increments = np.diff(np.abs(np.arange(-1.0, ROWS + 1)) ** (2 * hurst), 2) / 2
    root = np.linalg.cholesky(scipy.linalg.toeplitz(increments))
    return white(count, seed) @ root.T


def white(count, seed=1):
    return np.random.default_rng(seed).standard_normal((count, ROWS))


def converged(asked, records):
    """The values and the errors of those that are, which must be most."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrustWarning)
        runs = [run for series in records if (run := measure(asked, series, 1)).converged]
    assert len(runs) > 0.6 * len(records)
    return np.stack([run.value for run in runs]), np.stack([run.value_stderr for run in runs])


def covers(misses, errors):
    """Two errors cover 95% of the time, within 4 standard errors."""
    return np.mean(np.abs(misses) < 2 * errors) > 0.95 - 4 * (0.95 * 0.05 / len(misses)) ** 0.5


@pytest.mark.parametrize(("hurst", "noise"), [(0.7, 0), (0.9, 0), (0.85, 1)])
def test_a_mean_has_the_error_of_its_long_memory(hurst, noise):
    values, errors = converged(first, fractional(hurst, 30) + noise * white(30))
    truth = (ROWS ** (2 * hurst - 2) + noise**2 / ROWS) ** 0.5
    assert 0.8 < np.median(errors) / truth < 2
    assert covers(values, errors)


def test_gaps_do_not_hide_a_long_memory():
    records = np.where(white(20) > 0.5, np.nan, fractional(0.8, 20))
    records[:, 300:400] = np.nan
    assert 0.75 < np.median(converged(first, records)[1]) / ROWS**-0.2 < 2


@pytest.mark.parametrize(
    "asked",
    [
        variance(first),
        Statistic(first, None, lambda v: torch.cat([v, v**2], 1), lambda m: m[1] - m[0] ** 2),
    ],
)
def test_a_variance_counts_the_square_of_the_means_error(asked):
    values, errors = converged(asked, fractional(0.9, 20))
    assert np.median(errors) > ROWS**-0.2  # by which the value is too low
    assert covers(values - 1, errors)


def test_only_the_entry_with_a_long_memory_is_widened():
    records = np.stack([fractional(0.85, 20), white(20)], -1)
    long, short = np.median(converged(lambda x: x, records)[1], 0)
    assert 0.75 < long / ROWS**-0.15 < 2
    assert 0.85 < short / ROWS**-0.5 < 1.4  # Student's factor, for the few cosines that both share


def test_a_longer_record_shows_its_memory_beside_a_shorter_one():
    pairs = [{"long": a, "short": b[:200]} for a, b in zip(fractional(0.8, 15), white(15))]
    errors = converged({"long": first, "short": first}, pairs)[1]
    assert 0.75 < np.median(errors[:, 0]) / ROWS**-0.2 < 2


@pytest.mark.parametrize("gain", [0, 0.7, 0.9 * np.exp(0.5j)])
def test_a_short_memory_keeps_its_error(gain):
    records = scipy.signal.lfilter([1], [1, -gain], white(25)).real
    errors = converged(first, records)[1]
    assert len(errors) == 25
    assert 0.85 < np.median(errors) / ((1 / (1 - gain)).real / ROWS**0.5) < 1.3


def test_a_random_walk_under_noise_is_refused_or_covered():
    records = white(20) + 0.025 * white(20, seed=2).cumsum(1)
    with pytest.warns(TrustWarning, match="too short for its memory"):
        runs = [measure(first, series, 1) for series in records]
    assert any("its errors have no bound" in text for run in runs for text in run.warnings)
    assert all(run.value.abs() < 4 * run.value_stderr for run in runs if run.converged)


def test_white_noise_has_a_level_periodogram_whatever_its_gaps():
    counts = torch.tensor(np.random.default_rng(0).integers(0, 4, (ROWS, 1))).double()
    counts[200:700] = 0
    totals = torch.tensor(white(400).T) * counts.sqrt()
    errors = totals - counts * totals.sum(0) / counts.sum()
    sums, cosines = (each.sum(0) for each in periodogram_of(errors, counts.expand_as(errors)))
    sums, cosines = sums[cosines > 0], cosines[cosines > 0]
    assert ((sums / cosines / counts.sum() - 1).abs() < 4.5 * (2 / cosines).sqrt()).all()
