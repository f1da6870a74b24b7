"""Statistics of records, against NumPy, SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from scipy.special import ndtr

import torchsens
from tests.helpers import agrees, first
from torchsens import Estimate, Statistic, TrustWarning, measure
from torchsens.statistics import (
    autocorrelation,
    autocovariance,
    correlation,
    histogram,
    spectrum,
    variance,
)


def record(rows, gain=0.8, seed=0, columns=()):
    """Of unit variance, with the autocovariance gain^lag."""
    normals = np.random.default_rng(seed).standard_normal((rows + 2000, *columns))
    return scipy.signal.lfilter([(1 - gain**2) ** 0.5], [1, -gain], normals, 0)[2000:]


@pytest.mark.parametrize("length", [64, 33])
def test_a_spectrum_is_scipys(length):
    x = 5 + record(4000, columns=[2])
    frequencies, power = scipy.signal.welch(x[::2], 5.0, nperseg=length, axis=0)
    estimate = measure(spectrum(first, 0.2, length), x[::2], 0.2)
    np.testing.assert_allclose(estimate.value, power, rtol=1e-10)
    np.testing.assert_allclose(estimate.plot().axes[0].lines[0].get_xdata(), frequencies)
    finer = measure(spectrum(first, 0.2, length), x, 0.1)
    np.testing.assert_allclose(finer.value, power, rtol=1e-10)


def test_the_others_are_numpys():
    x, edges = record(3000, columns=[2]).round(1), [-1.0, 0.0, 1.0]
    asked = {
        "v": variance(first),
        "r": correlation(first),
        "h": histogram(first, edges),
        "m": first,
    }
    found = measure(asked | {"a": autocorrelation(first, [0.5, 1.5])}, x, 0.5)
    pearson = [[np.corrcoef(column[:-lag], column[lag:])[0, 1] for column in x.T] for lag in (1, 3)]
    shares = np.stack([np.histogram(column, edges)[0] / len(x) for column in x.T], 1)
    for name, truth in zip("vrhma", (x.var(0), np.corrcoef(x.T), shares, x.mean(0), pearson)):
        np.testing.assert_allclose(found[name].value, truth, atol=1e-12)
    np.testing.assert_allclose(measure(variance(first), 1e9 + x, 1).value, x.var(0), rtol=1e-6)


def test_errors_and_their_covariance_allow_for_memory():
    asked = {
        "mean": first,
        "lagged": autocovariance(first, [0, 2]),
        "bins": histogram(first, [0, 1]),
    }
    truth = torch.tensor([0, 1, 0.64, ndtr(1) - 0.5])
    runs = [measure(asked, record(3000, seed=seed), 1) for seed in range(100)]
    gaps = torch.stack([run.value for run in runs]) - truth
    assert (
        gaps.abs() < 2 * torch.stack([run.value_stderr for run in runs])
    ).double().mean() >= 0.92
    stated = torch.stack([run.value_covariance for run in runs]).mean(0)
    assert abs(stated[0, 0] * 3000 / 9 - 1) < 0.15  # (1 + gain) / (1 - gain)
    scale = torch.outer(gaps.std(0), gaps.std(0))
    assert ((stated - gaps.T.cov()) / scale).abs().max() < 4.5 * (2 / len(runs)) ** 0.5


def test_a_weak_slow_part_shows_in_the_error():
    x = record(100_000, 0.3) + 0.2 * record(100_000, 0.995, seed=1)
    truth = ((1.3 / 0.7 + 0.04 * 399) / 100_000) ** 0.5
    assert 0.7 < measure(first, x, 1).value_stderr / truth < 1.4


def test_gaps_cost_only_their_own_pairs():
    x = 1000 + record(20_000, columns=[2])
    x[np.random.default_rng(1).random(x.shape) < 0.3] = np.nan
    lags = np.arange(30)
    estimate = measure(autocovariance(first, lags), x, 1)
    agrees(estimate.value, estimate.value_stderr, 0.8 ** lags[:, None], power=0.05)
    np.testing.assert_allclose(measure(first, np.ma.masked_invalid(x), 1).value, np.nanmean(x, 0))
    above = measure(Statistic(first, None, lambda v: v > 1000), x[:, 0], 1)  # NaN is not "below"
    agrees(above.value, above.value_stderr, 0.5)


def test_a_lag_with_gaps_has_the_value_and_error_of_its_own_windows():
    """The statistic written out takes the general route. The record has a long memory."""
    x = record(30_000, 0.5) + 0.3 * record(30_000, 0.99, 1) + 0.3 * record(30_000, 0.999, 2)
    x[np.random.default_rng(1).random(x.shape) < 0.1] = x[5000:5400] = np.nan

    def moments(v):
        return torch.cat([v[:, 0], v[:, 1], v[:, 0] * v[:, 1]], 1)

    written = Statistic(first, [0, 51], moments, lambda m: m[2:] - m[0] * m[1])
    ours, plain = (measure(asked, x, 1) for asked in (autocovariance(first, [51]), written))
    torch.testing.assert_close(ours.value.flatten(), plain.value)
    torch.testing.assert_close(ours.value_stderr.flatten(), plain.value_stderr)


def test_fair_records_get_no_warning():
    asked = {"long": lambda s: s[:, 0], "short": variance(lambda s: s[:, 0])}
    both = measure(asked, {"long": record(400_000), "short": record(2000, seed=1)}, 1)
    agrees(both.value, both.value_stderr, [0, 1])
    truth = torch.tensor([9 / 400_000, 2 * 1.64 / 0.36 / 2000]).sqrt()
    assert (both.value_stderr / truth).log().abs().max() < 0.35
    assert measure(asked, record(2000), 1).converged
    assert measure(spectrum(first, 1, 256), record(4096, 0.0), 1).converged
    assert measure(spectrum(first, 1, 256), record(8192, 0.0), 1).converged


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_an_empty_bin_has_an_error(smoothing):
    estimate = measure(histogram(first, [-9, -8, 0, 9], smoothing=smoothing), record(2000), 1)
    assert estimate.value[0] < 1e-30 and 1e-3 < estimate.value_stderr[0] < estimate.value_stderr[1]


def test_it_takes_tensors_arrays_and_pandas():
    x = record(900).astype(np.float32)
    months = pd.date_range("1900", periods=900, freq="MS")
    forms = [
        *(
            torch.tensor(x),
            x.tolist(),
            x[::-1].copy()[::-1],
            x.astype(">f4"),
            list(torch.tensor(x)),
        ),
        *(pd.Series(x, months), pd.Series(x, months.to_period()), pd.Series(x, months.astype(str))),
        *(
            pd.Series(x, 0.5 * np.arange(900)),
            pd.Series(x, dtype="Float64"),
            pd.DataFrame({"x": x}),
        ),
    ]
    for form in forms:
        assert measure(variance(first), form, 0.5).value.item() == pytest.approx(x.var(), rel=1e-5)
    both = measure({"a": first, "b": first}, {"b": x[:800], "a": x}, 0.5)
    assert both["b"].value == pytest.approx(x[:800].mean(), abs=1e-6)
    assert both.value_covariance[0, 1] > 0.7 * both.value_covariance[0, 0]


def test_it_is_saved_with_its_covariance(tmp_path):
    estimate = measure({"m": first, "h": histogram(first, [-np.inf, 0, 1])}, record(2000), 1)
    estimate.save(tmp_path / "own.json")
    loaded = Estimate.load(tmp_path / "own.json")
    assert torch.equal(loaded["h"].value_covariance, estimate.value_covariance[1:, 1:])
    assert repr(loaded) == repr(estimate) and "a record of 2,000 rows" in repr(loaded)
    assert loaded.sections == estimate.sections and loaded.to_dict()["version"] == 3


def test_a_record_of_a_model_agrees_with_the_model():
    model, asked = torchsens.models.DoubleWell(), histogram(first, [-1, 0, 0.5, 1], smoothing=0.2)
    path = torchsens.simulate(model, [1.0], 0.5 * torch.arange(20, 8000), 1, seed=0, check=False)
    data = measure(asked, path[:, 0, 0], 0.5)
    long = torchsens.stationary(model, asked, [1.0], wrt=[], seed=0, check=False)
    agrees(data.value, data.value_stderr.hypot(long.value_stderr), long.value)


@pytest.mark.parametrize(
    ("asked", "series", "message"),
    [
        (first, record(200, 0.99), "too short for its memory"),
        (first, record(3000) + np.linspace(0, 5, 3000), "or it drifts"),
        (spectrum(first, 1, 256), record(1000), "too short for its memory or its lags"),
        (first, pd.Series(record(900), np.arange(900) / 10), "are 0.1 apart, and dt is 1"),
        (histogram(first, [8, 9]), record(900), "one side of a jump"),
        (first, record(900) > 8, "never changes"),
        (
            Statistic(first, None, lambda v: torch.cat([v > 0, v > 8], 1), torch.exp),
            record(900),
            "one side",
        ),
        (first, np.arange(5000) == 77, "a few stretches"),
        ({"x": first, "square": lambda s: s[:, 0] ** 2}, record(900), "different observables"),
    ],
)
def test_a_doubtful_record_gets_a_warning(asked, series, message):
    with pytest.warns(TrustWarning, match=message):
        estimate = measure(asked, series, 1)
    assert not estimate.converged and estimate.warnings


def test_the_covariance_counts_a_slow_part_that_only_a_difference_shows():
    def error(seed):
        shared, slow = record(8000, 0.5, seed), 0.1 * record(8000, 0.98, seed + 100)
        covariance = measure(lambda x: x, np.stack([shared, shared + slow], 1), 1).value_covariance
        return float(covariance.trace() - 2 * covariance[0, 1]) ** 0.5

    truth = 0.1 * (1.98 / 0.02 / 8000) ** 0.5
    assert np.mean([*map(error, range(20))]) == pytest.approx(truth, rel=0.15)


DAYS = pd.date_range("2000", periods=500)


@pytest.mark.parametrize(
    ("asked", "series", "message"),
    [
        (autocovariance(first, [600]), record(500), "too short for its lags"),
        ({"a": autocovariance(first, [1.5])}, record(500), "lag 1.5 of 'a' is no multiple of dt"),
        (first, pd.Series(record(500), DAYS).drop(DAYS[100]), "uneven"),
        (first, pd.Series(record(500)).drop(7), "uneven"),
        (first, pd.Series(record(500), DAYS[::-1]), "out of order"),
        (first, pd.DataFrame({"t": DAYS, "x": record(500)}), "make any column of times the index"),
        (first, ["a", "b"], "real numbers"),
        (first, record(500) * 1j, "real numbers"),
        (first, [1.0, np.inf], "infinite"),
        (first, 3.0, "a row for each time"),
        (first, np.full(9, np.nan), "nothing but gaps"),
        ({"a": first}, {"b": record(500)}, "must have the names"),
        (autocorrelation(first, [1]), np.ones(500), "not finite for this record"),
    ],
)
def test_a_wrong_record_is_refused(asked, series, message):
    with pytest.raises((ValueError, TypeError, torchsens.DivergenceError), match=message):
        measure(asked, series, 1)
