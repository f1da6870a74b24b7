"""Fits to records with gaps, far rows and seasons."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats
import torch
from statsmodels.datasets import elnino, macrodata

import torchsens
from tests.fits import QUICK, ou, record
from tests.helpers import Scaled, first, in_sweep
from torchsens import Estimate, TrustWarning, calibrate, measure
from torchsens.statistics import autocovariance, spectrum, variance


def test_gaps_widen_only_the_errors_of_what_they_cost():
    asked, x = {"mean": first, "power": spectrum(first, 1, 32)}, record(8000, 0.5, 0.5**0.5)
    x[np.random.default_rng(0).random(8000) < 0.05] = np.nan
    fit = calibrate(
        ou(rate=math.log(2), sigma=math.log(2) ** 0.5),
        asked,
        [0.0],
        measure(asked, x, 1),
        wrt="mean",
        **QUICK,
    )
    assert 0.75 < fit.stderr["mean"] / (1.5 / 8000) ** 0.5 < 1.4


@pytest.mark.parametrize(
    ("kept", "variance"), [("rows", 1 / 4000 + 4.5 / 80_000), ("end", 1 / 1000)]
)
def test_short_gaps_cost_less_than_long_ones(kept, variance):
    x, draws = record(80_000, math.exp(-0.05), 0.5**0.5), np.random.default_rng(0).random(80_000)
    x[draws > 0.1 if kept == "rows" else slice(60_000)] = np.nan
    fit = calibrate(ou(), first, [0.0], measure(first, x, 0.05), wrt="mean", **QUICK)
    assert 0.85 < fit.stderr["mean"] / variance**0.5 < 1.35


def test_gaps_part_entries_that_would_move_together():
    # The noise level rests on the small difference of two lags, whose pairs are not the same ones.
    asked, found = autocovariance(first, [0, 0.05]), []
    for seed in range(40):
        x = record(8000, math.exp(-0.05), 0.5**0.5, seed)
        data = measure(
            asked, np.where(np.random.default_rng(seed).random(8000) < 0.03, np.nan, x), 0.05
        )
        found.append((2 * data.value[0] * (data.value[0] / data.value[1]).log() / 0.05).sqrt())
    fit = calibrate(ou(mean=0.0), asked, [0.0], data, wrt=["rate", "sigma"], **QUICK)
    assert 0.7 < fit.stderr["sigma"] / torch.stack(found).std() < 2.5


def two_sensors(drift, sigma):
    """They share one noise, and the second has an offset, which their difference shows well."""
    both = lambda x: torch.stack([x[:, 0], x.sum(1)], 1)
    return torchsens.SDE(drift, [1.0, sigma]), both, torch.zeros(2).double()


def test_a_gap_of_four_rows_in_one_sensor_counts():
    def series(seed):
        shared = record(10_000, math.exp(-0.25), 0.5**0.5, seed)
        other = shared + record(10_000, math.exp(-0.25), 0.002, seed + 1000)
        other[5000:5004] = np.nan
        return np.stack([shared, other], 1)

    sde, both, x0 = two_sensors(Scaled(lambda k, x: k - x, [0.1, 0.1]), 0.003)
    worst = max(map(series, range(20)), key=lambda values: abs(np.diff(np.nanmean(values, 0))))
    fit = calibrate(sde, both, x0, measure(both, worst, 0.25), **QUICK)
    offset = abs(fit.parameters["drift.k"][1])
    assert 5 * 0.003 / 2500**0.5 < offset < 3 * fit.stderr["drift.k"][1]  # five gapless errors


def test_gaps_spoil_the_cancelling_of_an_oscillation():
    x, missing = record(2000, np.exp(1.5j - 0.02), 1.0), np.random.default_rng(0).random(2000) < 0.2
    turn = torch.tensor([[-0.08, 6.0], [-6.0, -0.08]]).double()
    sde = torchsens.SDE(Scaled(lambda k, x: (x - k) @ turn, 0.1), 0.4)
    asked = {"mean": first, "lagged": autocovariance(first, [n / 4 for n in range(16)])}
    data = measure(asked, np.where(missing, np.nan, x), 0.25)
    fit = calibrate(sde, asked, torch.zeros(2).double(), data, **QUICK)
    assert 0.7 < fit.stderr["drift.k"] / (0.2 / 1600) ** 0.5 < 2  # that of the missing rows


def test_a_short_record_does_not_sharpen_a_long_one():
    asked = {"long": variance(first), "short": autocovariance(first, range(8))}
    x = record(20_000, 0.8, 1 / 0.6)
    data = measure(asked, {"long": x, "short": x[:500]}, 1)
    model, options = torchsens.Map(lambda x: 0.8 * x, 0.9), {"wrt": "sigma", **QUICK}
    fit = calibrate(model, asked, [0.0], data, **options)
    least = (1.64 / 0.36 / 2 / 20_000) ** 0.5  # of the long record's deviation
    assert 0.8 < fit.stderr["sigma"] / least < 1.25 and abs(fit.parameters["sigma"] - 1) < 4 * least
    alone = calibrate(model, asked["short"], [0.0], data["short"], **options)
    assert 0.5 < alone.stderr["sigma"] * 1000**0.5 < 1.5


def test_snapshots_far_apart_are_independent_with_a_gap_too():
    x = np.where(np.arange(200) == 50, np.nan, record(200, 0, 0.5**0.5))
    fit = calibrate(ou(), first, [0.0], measure(first, x, 3600), wrt="mean", **QUICK)
    assert 0.8 < fit.stderr["mean"] / (0.5 / 199) ** 0.5 < 1.25


def test_outages_of_half_a_cycle_cost_an_oscillations_mean():
    gain, kept = np.exp(0.25j - 0.001), np.ones(8000, bool)
    for start in np.random.default_rng(0).integers(0, 8000, 120):
        kept[start : start + 12] = False
    pairs = scipy.signal.correlate(kept / kept.sum(), kept / kept.sum())
    truth = (pairs @ (gain ** np.abs(np.arange(-7999, 8000))).real) ** 0.5
    turn = torch.tensor([[-0.004, 1.0], [-1.0, -0.004]]).double()
    sde = torchsens.SDE(Scaled(lambda k, x: (x - k) @ turn, 0.1), 0.008**0.5)
    data = measure(first, np.where(kept, record(8000, gain, 1.0), np.nan), 0.25)
    fit = calibrate(
        sde, first, torch.zeros(2).double(), Estimate.from_dict(data.to_dict()), **QUICK
    )
    assert 0.8 < fit.stderr["drift.k"] / truth < 1.25


def test_rows_in_step_with_an_oscillation_are_not_independent():
    gain, turn = np.exp(25j - 0.5), torch.tensor([[-0.02, 1.0], [-1.0, -0.02]]).double()
    truth = (((1 + gain) / (1 - gain)).real / 400) ** 0.5  # twice that of independent rows
    sde = torchsens.SDE(Scaled(lambda k, x: (x - k) @ turn, 0.1), 0.2)
    data = measure(first, record(400, gain, 1.0), 25.0)
    fit = calibrate(sde, first, torch.zeros(2).double(), data, **QUICK)
    assert 0.75 < fit.stderr["drift.k"] / truth < 1.3


@pytest.mark.parametrize("missing", [0, 1, 1500])
def test_a_variance_may_owe_its_error_to_the_square_of_the_mean(missing):
    def series(k):  # of two states, between which it seldom switches
        normals, x = np.random.default_rng(0).standard_normal((3000, 1000)), np.ones(1000)
        return np.array([x := k * np.tanh(6 * x) + 0.42 * kick for kick in normals])[missing:]

    data = measure(variance(first), np.r_[series(1)[:, 0], [np.nan] * missing], 1)
    model = torchsens.Map(Scaled(lambda k, x: k * torch.tanh(6 * x), 0.95), 0.42)
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(model, variance(first), torch.ones(1).double(), data, **QUICK)
    k = fit.parameters["step.k"].item()
    slope = (series(k + 0.02).var(0) - series(k - 0.02).var(0)).mean() / 0.04
    truth = series(k).var(0).std() / slope
    assert 0.6 < fit.stderr["step.k"] / truth < 1.6


def test_a_part_of_a_season_is_not_taken_for_an_offset():
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + torch.sin(t) + torch.cos(t)  # whose answer is k + sin t

    dt = math.tau / 24
    x = np.sin(dt * np.arange(24 * 10 + 12)) + 0.02 * record(24 * 10 + 12, 0.8, 1.0)
    sde, data = torchsens.SDE(Seasonal(None, 0.3), 0.02), measure(first, x, dt)
    fit = calibrate(sde, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    assert abs(fit.parameters["drift.k"]) < 3 * fit.stderr["drift.k"] < 0.4
    assert fit.steps < 3e7  # each path's windows fall on all the phases


def test_gaps_at_one_season_are_in_the_errors():
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + torch.sin(t) + torch.cos(t)

    dt, rows = math.tau / 24, np.arange(24 * 100)
    x = np.sin(dt * rows) + record(len(rows), math.exp(-dt), 0.02 / 2**0.5)
    data = measure(first, np.where(rows % 24 == 6, np.nan, x), dt)  # the peak is always missed
    sde = torchsens.SDE(Seasonal(None, 0.3), 0.02)
    fit = calibrate(sde, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    assert fit.parameters["drift.k"].item() == pytest.approx(-1 / 23, abs=0.015)
    assert fit.stderr["drift.k"].item() == pytest.approx(1 / 23 / 2**0.5, rel=0.2)


class Cycling(Scaled):
    """A map with no memory, whose level is k and a season."""

    def forward(self, t, x):
        return 0 * x + self.k + self.function(t)


def fit_to_seasons(season, times, period, dt=1.0, noise=0.5, **options):
    x = season(torch.tensor(times).double()).numpy() + record(len(times), 0, noise)
    with warnings.catch_warnings(action="ignore"):  # a few seasons look like a drift
        model, data = torchsens.Map(Cycling(season, 0.3), noise, dt), measure(first, x, 1)
    return calibrate(model, first, torch.zeros(1).double(), data, period=period, **options, **QUICK)


def test_the_errors_count_the_phase_at_which_a_measured_record_began():
    fit = fit_to_seasons(lambda t: 0.5 * torch.sin(math.tau * t / 52), range(130), 52)
    half_a_wave = 0.5 / math.sin(math.pi / 52) / 130  # at the worst phase
    truth = math.hypot(0.5 / 130**0.5, half_a_wave / 2**0.5)
    assert fit.converged and fit.stderr["step.k"].item() == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize(("daily", "days"), [(0, 90), in_sweep(2, 1460)])
def test_one_summer_or_one_hour_of_the_day_is_not_the_year(daily, days):
    season = lambda t: 0.3 * torch.cos(math.tau * t / 365) + daily * torch.cos(math.tau * t)
    fit = fit_to_seasons(season, range(days), 365, 0.25)
    assert 3 * 0.5 / days**0.5 < abs(fit.parameters["step.k"]) < 2.5 * fit.stderr["step.k"]


def test_a_variance_loses_the_square_of_what_seasonal_gaps_do_to_the_mean():
    wave = np.sin(math.tau * np.arange(6000) / 12)
    kept = np.random.default_rng(0).random(6000) < 0.55 + 0.24 * wave
    data = measure(variance(first), np.where(kept, 3 * wave + record(6000, 0, 0.3), np.nan), 1)
    model = torchsens.Map(Cycling(lambda t: 0 * t, 0.0), 0.3)
    size = model.step.size = torch.nn.Parameter(torch.tensor(2.5).double())
    model.step.function = lambda t: size * torch.sin(math.tau * t / 12)
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(model, variance(first), [0.0], data, period=12, wrt="step.size", **QUICK)
    assert abs(3 - fit.parameters["step.size"]) < 2.5 * fit.stderr["step.size"]


def test_records_of_different_whole_periods_see_all_phases():
    season, asked = lambda t: torch.sin(math.tau * t / 12), {"a": first, "b": variance(first)}
    x = season(torch.arange(2400.0)).numpy() + record(2400, 0, 0.5)
    data = measure(asked, {"a": x, "b": x[:600]}, 1)
    fit = calibrate(
        torchsens.Map(Cycling(season, 0.3), 0.5), asked, [0.0], data, period=12, **QUICK
    )
    assert fit.converged and abs(fit.parameters["step.k"]) < 4 * fit.stderr["step.k"] < 0.06


@pytest.mark.parametrize(("rows", "aliased"), [(6, True), (6.25, False)])
def test_rows_that_alias_a_season_have_that_in_their_errors(rows, aliased):
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + torch.cos(6 * t) - 6 * torch.sin(6 * t)  # x is k + cos 6t

    sde, dt = torchsens.SDE(Seasonal(None, 0.3), 0.1), math.tau / rows
    x = np.cos(6 * dt * np.arange(600)) + record(600, math.exp(-dt), 0.1 / 2**0.5)
    data = measure(first, x, dt)
    fit = calibrate(sde, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    assert abs(fit.parameters["drift.k"]) < 3 * fit.stderr["drift.k"] < (3 if aliased else 0.03)


def test_a_record_too_short_to_know_its_errors_still_fixes_a_noise_level():
    """The exact likelihood of the T-bill rate has sigma = 1.76 ± 0.09."""
    asked = {"mean": first, "lagged": autocovariance(first, [0, 0.25])}
    with pytest.warns(torchsens.TrustWarning):
        data = measure(asked, macrodata.load_pandas().data.tbilrate.to_numpy(), 0.25)
        fit = calibrate(ou(0.5, 5.0), asked, [5.0], data, **QUICK)
    assert abs(fit.parameters["sigma"] - 1.76) < 2 * fit.stderr["sigma"] < 0.4


@pytest.mark.filterwarnings("ignore:other parameters")  # the season may have either sign
@pytest.mark.parametrize("seed", [0, *map(in_sweep, [1, 2])])
def test_lags_that_a_model_cannot_match_do_not_spoil_the_error_of_its_mean(seed):
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k[0] * (self.k[1] - x) + self.k[2] * torch.cos(math.tau * t / 12)

    sea = elnino.load_pandas().data
    asked = {"mean": first, "lagged": autocovariance(first, [0, 1, 2, 3, 6, 9, 12, 18, 24])}
    data = measure(asked, sea.drop(columns="YEAR").to_numpy().flatten(), 1.0)
    model = torchsens.SDE(Seasonal(None, [0.3, 22.0, 1.0]), 0.5)
    options = {"period": 12, "wrt": ["drift.k", "sigma"], **QUICK, "seed": seed}
    with pytest.warns(TrustWarning, match="does not fit"):
        fit = calibrate(model, asked, torch.tensor([23.0]).double(), data, **options)
    # A regression on the season, with autoregressive errors, gives 23.07 ± 0.18.
    assert abs(fit.parameters["drift.k"][1] - 23.07) < 0.3 and 0.1 < fit.stderr["drift.k"][1] < 0.5
