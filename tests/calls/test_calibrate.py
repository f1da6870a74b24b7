"""Fits, against closed forms for the answer and its covariance."""

import json
import math
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats
import torch
from torch.distributions import (
    Cauchy,
    Laplace,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import torchsens
from tests.helpers import Linear, Scaled, first, in_sweep, scalars
from torchsens import Estimate, Fit, Statistic, TrustWarning, calibrate, measure
from torchsens.models import OrnsteinUhlenbeck
from torchsens.statistics import autocorrelation, autocovariance, spectrum, variance

QUICK = {"seed": 0, "check": False}


def ou(rate=1.0, mean=1.0, sigma=1.0):
    return OrnsteinUhlenbeck(rate, mean, sigma).double()


def record(rows, gain, deviation, seed=0):
    """Of a linear process with no mean, from its exact recursion. A complex gain oscillates."""
    normals = np.random.default_rng(seed).standard_normal((rows + 2000, 2)) @ [1, 1j]
    size = deviation * (1 - abs(gain) ** 2) ** 0.5
    return scipy.signal.lfilter([size], [1, -gain], normals)[2000:].real


class Wells(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.a * x - x**3


def is_posterior(fit, mean, covariance):
    """Within a fraction of a deviation, and with the covariance to 15%."""
    values, scales = (
        torch.cat([own.flatten() for own in fit.parameters.values()]),
        covariance.diagonal().sqrt(),
    )
    assert fit.converged and ((values - mean).abs() < 0.6 * scales).all()
    assert ((fit.covariance - covariance).abs() < 0.15 * torch.outer(scales, scales)).all()


@pytest.mark.parametrize("T", [1.0, math.inf])
@pytest.mark.parametrize("priored", [False, True])
def test_a_linear_model_has_its_closed_form(T, priored):
    sde, mixing = torchsens.SDE(Linear(), 0.5), torch.tensor([[1, 0], [0, 1], [1, -2.0]]).double()
    A, x0 = sde.drift.matrix.detach(), torch.zeros(2).double()
    J = mixing @ torch.linalg.solve(A, torch.matrix_exp(A * min(T, 50)) - torch.eye(2))
    R = 1e-3 * torch.tensor([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 4.0]]).double()
    data = J @ x0.new_tensor([0.7, -0.2]) + x0.new_tensor([0.03, -0.02, 0.05])
    law = MultivariateNormal(x0.new_tensor([0.6, -0.1]), 2e-3 * torch.eye(2).double())
    own = {"prior": {"drift.offset": law} if priored else None, "T": T, "wrt": "drift.offset"}
    fit = calibrate(sde, lambda x: x @ mixing.T, x0, data, error=R, **own, seed=0)

    P = law.precision_matrix * priored
    covariance = torch.linalg.inv(J.T @ R.inverse() @ J + P)
    mean = covariance @ (J.T @ R.inverse() @ data + P @ law.mean)
    is_posterior(fit, mean, covariance)
    misfit = float((data - J @ mean) @ R.inverse() @ (data - J @ mean))
    assert abs(fit.misfit**0.5 - misfit**0.5) < 0.7 and fit.settings["check"].startswith("passed")
    if not priored:
        assert abs(fit.p_value - scipy.stats.chi2.sf(fit.misfit, 1)) < 0.05


@pytest.mark.parametrize("dt", [0.25, 4.0])
def test_a_record_gives_a_mean_the_error_of_its_own_spacing(dt):
    rows, gain = 2000, math.exp(-dt)
    x = 0.7 + record(rows, gain, 0.5**0.5)
    fit = calibrate(ou(), first, [0.0], measure(first, x, dt), wrt="mean", **QUICK)
    truth = torch.tensor([[0.5 * (1 + gain) / (1 - gain) / rows]])
    assert abs(fit.parameters["mean"] - x.mean()) < 0.6 * truth.sqrt()
    assert abs(fit.covariance / truth - 1) < 0.5  # from 128 records


def test_a_record_gives_a_rate_and_a_noise_level(tmp_path):
    asked = {"mean": first, "lagged": autocovariance(first, [0, 0.5, 1])}
    x = 0.7 + record(4000, math.exp(-1.5 / 4), 0.8 / 3**0.5)
    model, data = ou(), measure(dict(reversed(asked.items())), x, 0.25)
    fit = calibrate(model, asked, [0.0], data, writer=tmp_path, **QUICK)
    for name, truth in {"rate": 1.5, "mean": 0.7, "sigma": 0.8}.items():
        assert abs(fit.parameters[name] - truth) < 4.5 * fit.stderr[name] < 0.3 * truth
        assert f"\n{name} " in repr(fit) and f"parameters/{name}" in scalars(tmp_path)[0]
    assert fit.p_value > 1e-3 and len(fit.plot().axes) == 5
    assert model.rate == 1
    fit.apply()
    assert model.rate == fit.parameters["rate"]

    fit.save(tmp_path / "fit.json")
    loaded, other = Fit.load(tmp_path / "fit.json"), ou()
    assert repr(loaded) == repr(fit) and loaded.to_dict() == fit.to_dict() and loaded.plot()
    loaded.apply(other)
    assert other.sigma == model.sigma
    with pytest.raises(ValueError, match="needs its model"):
        loaded.apply()


def test_a_stored_fit_opens_whole():
    path = Path(__file__).parents[1] / "fixtures" / "fit-v1.json"
    loaded, model = Fit.load(path), ou()
    assert loaded.to_dict() == json.loads(path.read_text()) and loaded.plot().axes
    loaded.apply(model)
    assert model.rate == loaded.parameters["rate"] != 1


def test_what_the_data_cannot_fix_is_named():
    own = {"duration": 1000, **QUICK}
    with pytest.warns(TrustWarning, match=r"do not fix .*rate by \+1 with sigma by \+0\.[2-5]"):
        fit = calibrate(ou(), variance(first), [0.0], 0.3, wrt=["rate", "sigma"], **own)
    rate, sigma = fit.parameters.values()
    assert abs(sigma**2 / (2 * rate) - 0.3) < 0.02 and fit.covariance.diagonal().isinf().all()


@pytest.mark.parametrize("priored", [False, True])
def test_an_offset_that_no_difference_feels_is_in_each_error(priored):
    # The last entry has a datum of its own, and no part in the offset of the other nine.
    eye, ones = torch.eye(10).double(), torch.tensor([1.0] * 9 + [0.0]).double()
    J = torch.cat([(eye[1:] - eye[:-1])[:8], eye[9:]])
    law = MultivariateNormal(0 * ones, eye + 4 * torch.outer(ones, ones))
    step = Scaled(lambda k, x: k + 0.1 * torch.sin(1e3 * x), [0.5] * 10)
    own = {"error": 0.2, "prior": {"step.k": law} if priored else None, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(step, 0.1), lambda x: x @ J.T, ones, 0.3 * ones[1:], **own)
    errors = fit.stderr["step.k"]
    truth = torch.linalg.inv(J.T @ J / 0.04 + law.precision_matrix).diagonal().sqrt()
    assert errors[9].item() == pytest.approx(0.2, rel=0.15)
    assert ((errors / truth - 1).abs() < 0.15).all() if priored else errors[:9].isinf().all()


@pytest.mark.parametrize("seed", [0, 5])
def test_noisy_slopes_do_not_pass_into_the_errors_of_data_that_are_met_exactly(seed):
    prior = {"rate": LogNormal(0.0, 1.0), "mean": Normal(2.0, 0.5)}
    own = {"duration": 1000, **QUICK, "seed": seed}
    with pytest.warns(TrustWarning, match="parameters: mean. Along"):
        fit = calibrate(ou(), variance(first), [0.0], 0.3, wrt=list(prior), prior=prior, **own)
    assert abs(fit.stderr["mean"] - 0.5) < 0.03 and abs(fit.parameters["mean"] - 2) < 0.2
    assert abs(fit.stderr["rate"] / (2 * 5 / 3 / 1000) ** 0.5 - 1) < 0.25


def test_a_model_that_does_not_fit_has_no_errors():
    moments = lambda x: torch.cat([x**2, x**4], 1)  # a normal law has 3 for the second
    with pytest.warns(TrustWarning, match="does not fit the data"):
        fit = calibrate(
            ou(mean=0.0), moments, [0.0], [1.0, 2.0], error=0.02, wrt="sigma", T=1, **QUICK
        )
    assert not fit.converged and fit.p_value < 1e-6 and fit.stderr["sigma"].isinf()


def test_a_frequency_is_found_past_other_minima():
    turning = Scaled(lambda k, x: k * torch.stack([x[:, 1], -x[:, 0]], 1) - 0.2 * x, 3.2)
    asked = autocovariance(first, [0.3 * n for n in range(16)])
    data = measure(asked, record(4000, np.exp(0.3 * (5j - 0.2)), 2.5**0.5), 0.3)
    fit = calibrate(torchsens.SDE(turning, 1.0), asked, torch.zeros(2).double(), data, **QUICK)
    assert abs(fit.parameters["drift.k"] - 5) < 4.5 * fit.stderr["drift.k"] < 0.15


def test_a_trial_that_blows_up_is_rejected_and_counted():
    chain, own = torchsens.Map(Scaled(lambda k, x: k**8 * x, 0.9), 0.1), {"error": 0.002, **QUICK}
    fit = calibrate(chain, variance(first), torch.zeros(1).double(), 0.01 / (1 - 0.9**2), **own)
    assert fit.rejected and abs(fit.parameters["step.k"] ** 8 - 0.9) < 0.003


@pytest.mark.parametrize(
    ("law", "datum", "error", "mode", "deviation"),
    [
        (Cauchy(0.0, 2.5), 20.0, 2.0, 19.6, 2.02),
        (Laplace(0.0, 10.0), 2.0, 0.1, 2.0, 0.1),
        (Normal(0.0, 1.0), 6.0, 0.03, 5.995, 0.03),
        (Uniform(-1000.0, 1000.0), 2.0, 0.01, 2.0, 0.01),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_prior_has_its_own_width_wherever_the_fit_starts(law, datum, error, mode, deviation):
    own = {"error": error, "prior": {"mean": law}, "T": 9.0, "wrt": "mean", **QUICK}
    fit = calibrate(ou(mean=0.001, sigma=0.1), first, [0.0], datum, **own)
    is_posterior(fit, mode, torch.tensor([[deviation**2]]))


@pytest.mark.parametrize("T", [5.0, in_sweep(math.inf)])
def test_our_own_noise_and_step_do_not_excuse_a_precise_datum(T):
    asked = {"mean": first, "variance": variance(first)}  # which is 0.5, whatever the mean
    own = {"error": [0.05, 0.003], "T": T, "wrt": "mean", **QUICK}
    with pytest.warns(TrustWarning, match="does not fit the data"):
        calibrate(ou(mean=0.5), asked, [0.0], [1.0, 0.52], **own)
    fit = calibrate(ou(mean=0.5), asked, [0.0], [1.0, 0.5], **own)
    assert abs(fit.stderr["mean"] / 0.05 - 1) < 0.15


def test_an_event_that_the_first_paths_miss_still_counts():
    asked = lambda x: torch.cat([(x > 2).to(x), x**2], 1)
    own = {"error": [0.0005, 0.2], "T": 3.0, "wrt": "sigma", **QUICK}
    fit = calibrate(
        ou(mean=0.0, sigma=0.6), asked, [0.0], [scipy.stats.norm.sf(2 / 0.7062), 0.5], **own
    )
    assert abs(fit.parameters["sigma"] - 1) < fit.stderr["sigma"] < 0.035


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
    worst = max(map(series, range(20)), key=lambda own: abs(np.diff(np.nanmean(own, 0))))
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
    model, own = torchsens.Map(lambda x: 0.8 * x, 0.9), {"wrt": "sigma", **QUICK}
    fit = calibrate(model, asked, [0.0], data, **own)
    least = (1.64 / 0.36 / 2 / 20_000) ** 0.5  # of the long record's deviation
    assert 0.8 < fit.stderr["sigma"] / least < 1.25 and abs(fit.parameters["sigma"] - 1) < 4 * least
    alone = calibrate(model, asked["short"], [0.0], data["short"], **own)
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
        return np.array([x := k * np.tanh(6 * x) + 0.42 * own for own in normals])[missing:]

    truth = series(1).var(0).std() * 0.04 / (series(1.02).var(0) - series(0.98).var(0)).mean()
    data = measure(variance(first), np.r_[series(1)[:, 0], [np.nan] * missing], 1)
    model = torchsens.Map(Scaled(lambda k, x: k * torch.tanh(6 * x), 0.95), 0.42)
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(model, variance(first), torch.ones(1).double(), data, **QUICK)
    assert 0.6 < fit.stderr["step.k"] / truth < 1.6


def test_entries_that_a_prior_holds_do_not_vouch_for_a_poorly_known_covariance():
    rows = np.stack([record(400, math.exp(-0.25), 0.5**0.5, 80 + n) for n in range(8)], 1)
    rows[100:104] = np.nan
    sde, same = ou(mean=torch.zeros(8)), lambda x: x
    prior = {"mean": Normal(torch.zeros(8), torch.tensor([10.0] + [0.01] * 7))}
    data = measure(same, rows, 0.25)
    fit = calibrate(sde, same, [0.0] * 8, data, prior=prior, wrt="mean", **QUICK)
    assert 0.85 < fit.stderr["mean"][0] / 0.1 < 1.6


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


@pytest.mark.parametrize(
    ("every", "missing", "sigma", "harms"),
    [
        (28_800, 1, 0.02, False),
        (288, 1, 0.02, False),
        (288, 4, 0.02, True),
        (288, 140, 7.0, True),
    ],
)
def test_gaps_at_one_season_widen_the_errors_or_get_a_warning(every, missing, sigma, harms):
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + torch.sin(t) + torch.cos(t)

    dt, rows = math.tau / 288, np.arange(288 * 400)
    x = np.sin(dt * rows) + record(len(rows), math.exp(-dt), sigma / 2**0.5)
    kept = (rows - 72 + missing // 2) % every >= missing  # the gaps are at the season's peak
    data = measure(first, np.where(kept, x, np.nan), dt)
    assert (abs(np.sin(dt * rows[kept]).mean()) > 2 * data.value_stderr) == (every == 288)
    sde = torchsens.SDE(Seasonal(None, 0.3), sigma)
    with pytest.warns(TrustWarning, match="all phases") if harms else nullcontext():
        fit = calibrate(sde, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    assert fit.converged != harms
    assert abs(fit.parameters["drift.k"]) < 2.5 * fit.stderr["drift.k"]


class Cycling(Scaled):
    """A map with no memory, whose level is k and a season."""

    def forward(self, t, x):
        return 0 * x + self.k + self.function(t)


def fit_to_seasons(season, times, period, dt=1.0, noise=0.5, **options):
    x = season(torch.tensor(times).double()).numpy() + record(len(times), 0, noise)
    with warnings.catch_warnings(action="ignore"):  # a few seasons look like a drift
        model, data = torchsens.Map(Cycling(season, 0.3), noise, dt), measure(first, x, 1)
    return calibrate(model, first, torch.zeros(1).double(), data, period=period, **options, **QUICK)


def test_the_errors_count_the_phase_at_which_a_record_began():
    season, error = lambda t: 0.5 * torch.sin(math.tau * t / 52), 0.5 / 130**0.5
    fit = fit_to_seasons(season, range(130), 52, error=error)
    half_a_wave = 0.5 / math.sin(math.pi / 52) / 130  # at the worst phase
    truth = math.hypot(error, half_a_wave / 2**0.5)
    assert fit.converged and fit.stderr["step.k"].item() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(("daily", "days"), [(0, 90), (2, 1460)])
def test_one_summer_or_one_hour_of_the_day_is_not_the_year(daily, days):
    season = lambda t: 0.3 * torch.cos(math.tau * t / 365) + daily * torch.cos(math.tau * t)
    with pytest.warns(TrustWarning, match="all phases"):
        assert not fit_to_seasons(season, range(days), 365, 0.25).converged


def test_a_gap_on_a_narrow_peak_gets_a_warning():
    weeks = np.arange(52 * 20)
    data = measure(first, np.where(weeks % 52 == 51, np.nan, record(len(weeks), 0, 0.5)), 1)
    model = torchsens.Map(Cycling(lambda t: 10.0 * (t.round() % 52 == 50), 0.3), 0.5)
    with pytest.warns(TrustWarning, match="all phases"):
        fit = calibrate(model, first, torch.zeros(1).double(), data, period=52, **QUICK)
    assert not fit.converged


@pytest.mark.parametrize(("missing", "harms"), [(1, False), (8, True)])
def test_a_season_that_the_record_misses_is_not_explained_away(missing, harms):
    class Wet(Scaled):
        def forward(self, t, x):
            return 0 * x + self.k * (t.round() % 52 >= 44)

    weeks = np.arange(52 * 20) % 52
    x = np.where(weeks < 52 - missing, 2 * (weeks >= 44) + record(len(weeks), 0, 0.5), np.nan)
    model, data = torchsens.Map(Wet(None, 1.8), 0.5), measure(first, x, 1)
    with pytest.warns(TrustWarning, match="all phases") if harms else nullcontext():
        fit = calibrate(model, first, torch.zeros(1).double(), data, period=52, **QUICK)
    assert fit.converged != harms
    assert harms or abs(fit.parameters["step.k"] - 2) < 3 * fit.stderr["step.k"] < 1.5


def test_a_spectrum_in_step_with_the_period_gets_a_warning():
    model = torchsens.Map(Cycling(lambda t: 0 * t, 0.0), 0.8)
    asked = spectrum(lambda t, x: x[:, 0] * (1 + 0.8 * torch.cos(math.tau * t / 12)), 1, 24)
    x = (1 + 0.8 * np.cos(math.tau * np.arange(1200) / 12)) * record(1200, 0, 1.0)
    with pytest.warns(TrustWarning, match="all phases"):
        calibrate(model, asked, [0.0], measure(asked, x, 1), period=12, wrt="sigma", **QUICK)


def test_a_variance_loses_the_square_of_what_seasonal_gaps_do_to_the_mean():
    wave = np.sin(math.tau * np.arange(6000) / 12)
    kept = np.random.default_rng(0).random(6000) < 0.55 + 0.24 * wave
    data = measure(variance(first), np.where(kept, 3 * wave + record(6000, 0, 0.3), np.nan), 1)
    model = torchsens.Map(Cycling(lambda t: 0 * t, 0.0), 0.3)
    size = model.step.size = torch.nn.Parameter(torch.tensor(2.5).double())
    model.step.function = lambda t: size * torch.sin(math.tau * t / 12)
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(model, variance(first), [0.0], data, period=12, wrt="step.size", **QUICK)
    assert 0.1 < 3 - fit.parameters["step.size"] < 2.5 * fit.stderr["step.size"]


def test_records_of_different_whole_periods_see_all_phases():
    season, asked = lambda t: torch.sin(math.tau * t / 12), {"a": first, "b": variance(first)}
    x = season(torch.arange(2400.0)).numpy() + record(2400, 0, 0.5)
    data = measure(asked, {"a": x, "b": x[:600]}, 1)
    fit = calibrate(
        torchsens.Map(Cycling(season, 0.3), 0.5), asked, [0.0], data, period=12, **QUICK
    )
    assert fit.converged and abs(fit.parameters["step.k"]) < 4 * fit.stderr["step.k"] < 0.06


def test_aliasing_is_judged_by_the_parameters_errors():
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + (torch.cos(6 * t) - 6 * torch.sin(6 * t)) * x.new_tensor([0, 0.01])

    (sde, both, x0), dt = two_sensors(Seasonal(None, [0.1, 0.1]), 0.01), math.tau / 6
    shared, own = (record(600, math.exp(-dt), 0.5**0.5, seed) for seed in (0, 1))
    data = measure(both, np.stack([shared, shared + 0.01 * (1 + own)], 1), dt)
    assert (data.value_stderr > 0.03).all()
    with pytest.warns(TrustWarning, match="all phases"):
        calibrate(sde, both, x0, data, period=math.tau, **QUICK)


@pytest.mark.parametrize(("rows", "aliased"), [(6, True), (6.0002, True), (6.25, False)])
def test_rows_that_alias_a_season_get_a_warning(rows, aliased):
    class Seasonal(Scaled):
        def forward(self, t, x):
            return self.k - x + torch.cos(6 * t) - 6 * torch.sin(6 * t)  # x is k + cos 6t

    sde, dt = torchsens.SDE(Seasonal(None, 0.3), 0.1), math.tau / rows
    x = np.cos(6 * dt * np.arange(600)) + record(600, math.exp(-dt), 0.1 / 2**0.5)
    data = measure(first, x, dt)
    with pytest.warns(TrustWarning, match="all phases") if aliased else nullcontext():
        fit = calibrate(sde, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    assert fit.converged != aliased
    assert aliased or abs(fit.parameters["drift.k"]) < 4 * fit.stderr["drift.k"]


def test_a_fixed_point_is_not_smoothed():
    sde, x0 = torchsens.SDE(Scaled(lambda k, x: 1 - k * x, [7.0, 0.3]), 0), torch.ones(2).double()
    fit = calibrate(sde, lambda x: x, x0, [0.1, 5.0], error=[0.001, 0.05], **QUICK)
    is_posterior(fit, x0.new_tensor([10, 0.2]), x0.new_tensor([0.1, 0.002]).square().diag())


def test_a_search_may_start_where_the_paths_do_not_mix():
    # From rest on the hump, paths part into two wells for good. At a < 0 there is one.
    model = torchsens.SDE(Wells(), 0.1)
    fit = calibrate(model, lambda x: x[:, 0] ** 2, [0.0], 0.005, error=0.0002, **QUICK)
    x = np.linspace(-1, 1, 2001)
    density = np.exp((fit.parameters["drift.a"].item() * x**2 - x**4 / 2) / 0.01)
    assert fit.converged and abs(density @ x**2 / density.sum() - 0.005) < 0.0001
    assert fit.stderr["drift.a"].item() == pytest.approx(0.04, rel=0.2)


def test_many_parameters_in_a_bent_valley():
    # Only the products a b are seen, so the prior picks the point of each hyperbola.
    class Products(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = (torch.nn.Parameter(torch.full((8,), own)) for own in (1.0, 0.7))

        def forward(self, x):
            return self.a * self.b - x

    data, laws = (
        torch.linspace(0.8, 1.6, 8),
        {"drift.a": Normal(1, 0.2), "drift.b": Normal(0.7, 0.2)},
    )
    options = {"error": 0.03, "prior": laws, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(
            torchsens.SDE(Products(), 0.2), lambda x: x, torch.zeros(8), data, **options
        )
    means, covariance = torch.zeros(2, 8).double(), torch.zeros(2, 8, 2, 8).double()
    for n, datum in enumerate(data.tolist()):
        best = scipy.optimize.least_squares(
            lambda p, y=datum: [(p[0] * p[1] - y) / 0.03, (p[0] - 1) / 0.2, (p[1] - 0.7) / 0.2],
            [1, 1],
        )
        means[:, n] = torch.tensor(best.x)
        covariance[:, n, :, n] = torch.tensor(best.jac.T @ best.jac).inverse()
    is_posterior(fit, means.flatten(), covariance.view(16, 16))


def test_many_parameters_of_which_few_combinations_matter():
    # The sine has no mean, and parts two paths on one noise as chaos does.
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    J = draw(64, 6) * 2.0 ** -torch.arange(6) @ draw(6, 32) / 8
    step, data = (
        Scaled(lambda k, x: J @ k + 4 * torch.sin(1e3 * x), [0.1] * 32),
        J @ draw(32) + draw(64),
    )
    own = {"error": 1.0, "prior": {"step.k": Normal(0, 1)}, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(step, 0.1), lambda x: x, 0 * data, data, **own)
    covariance = torch.linalg.inv(J.T @ J + torch.eye(32))
    is_posterior(fit, covariance @ J.T @ data, covariance)
    assert fit.steps < 7e4  # it takes 8e4 with all slopes as measured


def test_a_rough_model_that_is_far_from_its_data_says_so():
    # Lorenz's z swings with a period below 1, so it never has correlations like these.
    model, height = torchsens.models.Lorenz63(sigma=0.0), lambda x: x[:, 2]
    statistics = {"mean": height, "lagged": autocovariance(height, [0, 0.2, 0.4])}
    data = {"mean": 25.0, "lagged": [80.0, 70.0, 60.0]}
    with pytest.warns(TrustWarning, match="does not fit"):
        fit = calibrate(model, statistics, model.x0, data, duration=100, wrt="rho", **QUICK)
    assert not fit.converged and fit.stderr["rho"].isinf() and fit.steps < 1e9


def test_noise_is_not_taken_for_roughness():
    # The skew tent map has a uniform law, and the correlation 2 a − 1 at a lag of one.
    tent = Scaled(lambda a, x: torch.where(x < a, x / a, (1 - x) / (1 - a)) * (1 - 1e-12), 0.6)
    asked, x0 = {"mean": first, "lagged": autocorrelation(first, [1])}, torch.tensor([0.3]).double()
    call = partial(calibrate, torchsens.Map(tent, 0).double(), asked, x0, error=0.004, **QUICK)
    is_posterior(call({"mean": 0.5, "lagged": [0.4]}), torch.tensor([0.7]), torch.tensor([[4e-6]]))
    with pytest.warns(TrustWarning, match="does not fit"):
        call({"mean": 0.54, "lagged": [0.4]})


@pytest.mark.parametrize(("size", "centre", "error"), [(1, 273.0, 0.1), (16, 10.0, 0.02)])
def test_bumps_stay_within_a_response_that_levels_off(size, centre, error):
    rule = lambda p, x: (p - centre) / (1 + (p - centre).square().sum()) - x
    drift, zeros = Scaled(rule, 0.0), torch.zeros(size).double()
    drift.k = torch.nn.Parameter(zeros + centre + error)
    fit = calibrate(
        torchsens.SDE(drift, 0.01), lambda x: x, zeros, zeros, error=error, T=8.0, **QUICK
    )
    is_posterior(fit, zeros + centre, error**2 * torch.eye(size))


def test_a_model_at_rest_does_not_fit_a_record_that_varies():
    data = measure(first, 0.6 + record(2000, 0.5, 0.1), 1.0)
    with pytest.warns(TrustWarning, match="vary far less"):
        fit = calibrate(ou(mean=0.5, sigma=0.0), first, [0.3], data, wrt="mean", **QUICK)
    assert not fit.converged and fit.stderr["mean"].isinf()


def test_a_bound_is_kept():
    prior, own = {"mean": Uniform(0.0, 1.2)}, {"T": 9.0, "wrt": "mean", **QUICK}
    fit = calibrate(ou(sigma=0.1), first, [0.0], 1.25, error=0.1, prior=prior, **own)
    assert (fit.path < 1.2).all() and 1.05 < fit.parameters["mean"] < 1.2
    assert 0.02 < fit.stderr["mean"] < 0.1


def test_a_model_that_python_steers_is_fitted_too():
    drift = Scaled(lambda k, x: -k.item() * x, 1.0)
    own = {"error": 0.01, "T": 1.0, "backend": "torch", **QUICK}
    fit = calibrate(torchsens.SDE(drift, 0), first, torch.ones(1).double(), math.exp(-1.4), **own)
    is_posterior(fit, 1.4, torch.tensor([[(0.01 * math.exp(1.4)) ** 2]]))


def test_a_checkpoint_resumes_and_time_can_run_out(tmp_path, monkeypatch):
    def fit(data=0.4, **more):
        return calibrate(
            ou(),
            Statistic(first, then=torch.square),
            [0.0],
            data,
            error=0.02,
            wrt="mean",
            T=1.0,
            **QUICK,
            **more,
        )

    kept, whole = {"checkpoint": tmp_path / "fit.json"}, fit(0.6)
    monkeypatch.setattr(torchsens.limits, "PILOT_SECONDS", 0.0)
    with pytest.warns(TrustWarning, match="this is the fit so far"):
        assert fit(0.6, max_seconds=1e-6, **kept).stderr["mean"].isinf()
    fit(0.6, **kept)
    monkeypatch.setattr(torchsens.fitting.trials.Trials, "_sums", None)
    assert fit(0.6, **kept).parameters == whole.parameters
    with pytest.raises(ValueError, match="another data"):
        fit(**kept)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [1.0, 2.0, 3.0]}, r"data must have shape \(2,\)"),
        ({"data": [1.0, math.nan]}, "must be finite"),
        ({"data": {"a": 1.0}}, "must have the names"),
        ({"error": None}, "need an `error`"),
        ({"duration": 5}, "either an error or a duration"),
        ({"error": [[1.0, 2.0], [2.0, 1.0]]}, "positive definite"),
        ({"error": [0.1, -0.1]}, "positive deviations"),
        ({"prior": {"rate": Uniform(2.0, 3.0)}}, "starts outside its prior"),
        ({"prior": {"rate": Poisson(2.0)}}, "of real numbers"),
        ({"prior": {"rate": Normal(torch.zeros(3), 1.0)}}, "must have shape"),
        ({"prior": {"speed": Normal(0.0, 1.0)}}, "unknown name 'speed'"),
        ({"wrt": "x0"}, "and not x0"),
        ({"sde": OrnsteinUhlenbeck(mean=torch.zeros(300)), "x0": [0.0] * 300}, "expectation"),
    ],
)
def test_bad_input_is_named(change, message):
    moments = lambda x: torch.stack([x[:, 0], x[:, 0] ** 2], 1)
    given = {"sde": ou(), "observable": moments, "x0": [0.0], "data": [1.0, 2.0], "error": 0.1}
    with pytest.raises(ValueError, match=message):
        calibrate(**given | change)
