"""Fits, against closed forms for the answer and its covariance."""

import json
import math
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
from tests.fits import QUICK, is_posterior, ou, record
from tests.helpers import Linear, Scaled, first, in_sweep, scalars
from torchsens import Fit, Statistic, TrustWarning, calibrate, measure
from torchsens.models import OrnsteinUhlenbeck
from torchsens.statistics import autocorrelation, autocovariance, variance


class Wells(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.a * x - x**3


@pytest.mark.parametrize("T", [1.0, math.inf])
@pytest.mark.parametrize("priored", [False, True])
def test_a_linear_model_has_its_closed_form(T, priored):
    sde, mixing = torchsens.SDE(Linear(), 0.5), torch.tensor([[1, 0], [0, 1], [1, -2.0]]).double()
    A, x0 = sde.drift.matrix.detach(), torch.zeros(2).double()
    J = mixing @ torch.linalg.solve(A, torch.matrix_exp(A * min(T, 50)) - torch.eye(2))
    R = 1e-3 * torch.tensor([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 4.0]]).double()
    data = J @ x0.new_tensor([0.7, -0.2]) + x0.new_tensor([0.03, -0.02, 0.05])
    law = MultivariateNormal(x0.new_tensor([0.6, -0.1]), 2e-3 * torch.eye(2).double())
    options = {"prior": {"drift.offset": law} if priored else None, "T": T, "wrt": "drift.offset"}
    fit = calibrate(sde, lambda x: x @ mixing.T, x0, data, error=R, **options, seed=0)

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
    stored, again = json.loads(path.read_text()), Fit.from_dict(loaded.to_dict())
    assert (stored | {"version": 2}).items() <= again.to_dict().items() and again.plot().axes
    loaded.apply(model)
    assert model.rate == loaded.parameters["rate"] != 1


@pytest.mark.parametrize("seed", [0, 5])
def test_noisy_slopes_do_not_pass_into_the_errors_of_data_that_are_met_exactly(seed):
    prior = {"rate": LogNormal(0.0, 1.0), "mean": Normal(2.0, 0.5)}
    options = {"duration": 1000, **QUICK, "seed": seed}
    with pytest.warns(TrustWarning, match="can change: mean. Along"):
        fit = calibrate(ou(), variance(first), [0.0], 0.3, wrt=list(prior), prior=prior, **options)
    assert abs(fit.stderr["mean"] - 0.5) < 0.03 and abs(fit.parameters["mean"] - 2) < 0.2
    assert abs(fit.stderr["rate"] / (2 * 5 / 3 / 1000) ** 0.5 - 1) < 0.25


def test_a_poor_fit_names_its_worst_statistic_and_has_its_errors_widened():
    asked = {"a": first, "b": lambda x: 2 * x[:, 0], "c": lambda x: -x[:, 0]}
    options = {"error": [0.1, 0.2, 0.1], "wrt": "mean", "T": 9.0, **QUICK}
    with pytest.warns(TrustWarning, match="does not fit the data.* in 'c'"):
        fit = calibrate(ou(sigma=0.1), asked, [0.0], [1.0, 2.0, -2.5], **options)
    assert not fit.converged and fit.misfit == pytest.approx(150, rel=0.05)
    assert fit.parameters["mean"].item() == pytest.approx(1.5, abs=0.05)
    assert fit.stderr["mean"].item() == pytest.approx(0.1 / 3**0.5 * (150 / 2) ** 0.5, rel=0.1)


def far_from_its_data(seed):
    # (m + 1)² + (m − 6 m² − 1)² is least at m = 0, where it curves seven times as much as Gauss
    # and Newton suppose. So their steps overshoot.
    def asked(x):
        return torch.cat([x, x - 6 * x**2], 1).repeat_interleave(20, 1)

    data, options = [-1.0] * 20 + [1.0] * 20, {"error": 0.05, "T": 9.0, **QUICK, "seed": seed}
    with pytest.warns(TrustWarning, match="does not fit the data"):
        return calibrate(ou(mean=0.5, sigma=0.01), asked, [0.0], data, wrt="mean", **options)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_far_search_slows_to_rest_where_no_curvature_is_measured(seed, monkeypatch):
    monkeypatch.setattr("torchsens.inference.search.quadratic.MAX_QUADRATIC_ENTRIES", 0)
    fit = far_from_its_data(seed)
    assert abs(fit.parameters["mean"]) < 4 * fit.stderr["mean"] < 1.2


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_fit_that_stays_far_from_its_data_ends_at_the_least_squares(seed):
    fit = far_from_its_data(seed)
    assert abs(fit.parameters["mean"]) < 0.04 < fit.stderr["mean"] < 0.3


def test_a_frequency_is_found_past_other_minima():
    turning = Scaled(lambda k, x: k * torch.stack([x[:, 1], -x[:, 0]], 1) - 0.2 * x, 3.2)
    asked = autocovariance(first, [0.3 * n for n in range(16)])
    data = measure(asked, record(4000, np.exp(0.3 * (5j - 0.2)), 2.5**0.5), 0.3)
    fit = calibrate(torchsens.SDE(turning, 1.0), asked, torch.zeros(2).double(), data, **QUICK)
    assert abs(fit.parameters["drift.k"] - 5) < 4.5 * fit.stderr["drift.k"] < 0.15


def test_a_trial_that_blows_up_is_rejected_and_counted():
    chain = torchsens.Map(Scaled(lambda k, x: k**8 * x, 0.9), 0.1)
    options = {"error": 0.002, **QUICK}
    fit = calibrate(chain, variance(first), torch.zeros(1).double(), 0.01 / (1 - 0.9**2), **options)
    assert fit.rejected and abs(fit.parameters["step.k"] ** 8 - 0.9) < 0.003


@pytest.mark.parametrize(
    ("law", "datum", "error", "mode", "deviation"),
    [
        (Cauchy(0.0, 2.5), 20.0, 2.0, 19.6, 2.02),
        (Laplace(0.0, 10.0), 2.0, 0.1, 2.0, 0.1),
        (Normal(0.0, 1.0), 6.0, 0.03, 5.995, 0.03),
        (Uniform(-1000.0, 1000.0), 2.0, 0.01, 2.0, 0.01),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_prior_has_its_own_width_wherever_the_fit_starts(law, datum, error, mode, deviation):
    options = {"error": error, "prior": {"mean": law}, "T": 9.0, "wrt": "mean", **QUICK}
    fit = calibrate(ou(mean=0.001, sigma=0.1), first, [0.0], datum, **options)
    is_posterior(fit, mode, torch.tensor([[deviation**2]]))


@pytest.mark.parametrize("T", [5.0, in_sweep(math.inf)])
def test_our_own_noise_and_step_do_not_excuse_a_precise_datum(T):
    asked = {"mean": first, "variance": variance(first)}  # which is 0.5, whatever the mean
    options = {"error": [0.05, 0.003], "T": T, "wrt": "mean", **QUICK}
    with pytest.warns(TrustWarning, match="does not fit the data"):
        calibrate(ou(mean=0.5), asked, [0.0], [1.0, 0.52], **options)
    fit = calibrate(ou(mean=0.5), asked, [0.0], [1.0, 0.5], **options)
    assert abs(fit.stderr["mean"] / 0.05 - 1) < 0.15


def test_an_event_that_the_first_paths_miss_still_counts():
    asked = lambda x: torch.cat([(x > 2).to(x), x**2], 1)
    options = {"error": [0.0005, 0.2], "T": 3.0, "wrt": "sigma", **QUICK}
    fit = calibrate(
        ou(mean=0.0, sigma=0.6), asked, [0.0], [scipy.stats.norm.sf(2 / 0.7062), 0.5], **options
    )
    assert abs(fit.parameters["sigma"] - 1) < fit.stderr["sigma"] < 0.035


def test_entries_that_a_prior_holds_do_not_vouch_for_a_poorly_known_covariance():
    rows = np.stack([record(400, math.exp(-0.25), 0.5**0.5, 80 + n) for n in range(8)], 1)
    rows[100:104] = np.nan
    sde, same = ou(mean=torch.zeros(8)), lambda x: x
    prior = {"mean": Normal(torch.zeros(8), torch.tensor([10.0] + [0.01] * 7))}
    data = measure(same, rows, 0.25)
    fit = calibrate(sde, same, [0.0] * 8, data, prior=prior, wrt="mean", **QUICK)
    assert 0.85 < fit.stderr["mean"][0] / 0.1 < 1.6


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


@pytest.mark.sweep
@pytest.mark.parametrize("power", [2, 1])
def test_a_minimum_at_which_paths_do_not_mix_is_left_for_another(power):
    # The mean of y is a power of k. At k = 1, x parts into two wells for good.
    def drift(k, state):
        x, y = state.unbind(-1)
        return torch.stack([k * x - x**3, k**power - y], -1)

    model, y = torchsens.SDE(Scaled(drift, 0.8), 0.1), lambda state: state[:, 1]
    options = {"error": 0.04, "prior": {"drift.k": Normal(-0.5, 1.0)}, **QUICK}
    with nullcontext() if power == 2 else pytest.warns(TrustWarning, match="of the fit"):
        fit = calibrate(model, y, torch.zeros(2).double(), 1.0, **options)
    assert fit.converged == (power == 2)
    if fit.converged:
        is_posterior(fit, -1, torch.tensor([[0.02**2]]))


def test_many_parameters_in_a_bent_valley():
    # Only the products a b are seen, so the prior picks the point of each hyperbola.
    class Products(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = (torch.nn.Parameter(torch.full((8,), start)) for start in (1.0, 0.7))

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


def test_a_rough_model_that_is_far_from_its_data_says_so():
    # Lorenz's z swings with a period below 1, so it never has correlations like these.
    model, height = torchsens.models.Lorenz63(sigma=0.0), lambda x: x[:, 2]
    statistics = {"mean": height, "lagged": autocovariance(height, [0, 0.2, 0.4])}
    data = {"mean": 25.0, "lagged": [80.0, 70.0, 60.0]}
    with pytest.warns(TrustWarning, match="does not fit"):
        fit = calibrate(model, statistics, model.x0, data, duration=100, wrt="rho", **QUICK)
    assert not fit.converged and fit.steps < 1e9


def test_noise_is_not_taken_for_roughness():
    # The skew tent map has a uniform law, and the correlation 2 a − 1 at a lag of one.
    tent = Scaled(lambda a, x: torch.where(x < a, x / a, (1 - x) / (1 - a)) * (1 - 1e-12), 0.6)
    asked, x0 = {"mean": first, "lagged": autocorrelation(first, [1])}, torch.tensor([0.3]).double()
    call = partial(calibrate, torchsens.Map(tent, 0).double(), asked, x0, error=0.004, **QUICK)
    fit = call({"mean": 0.5, "lagged": [0.4]})
    assert fit.converged and abs(fit.parameters["step.k"] - 0.7) < 0.0015
    assert fit.stderr["step.k"].item() == pytest.approx(0.002, rel=0.25)
    with pytest.warns(TrustWarning, match="does not fit"):
        call({"mean": 0.54, "lagged": [0.4]})


def test_a_model_at_rest_leaves_a_record_its_own_errors():
    data = measure(first, 0.6 + record(2000, 0.5, 0.1), 1.0)
    fit = calibrate(ou(mean=0.5, sigma=0.0), first, [0.3], data, wrt="mean", **QUICK)
    assert fit.stderr["mean"].item() == pytest.approx(0.1 * (3 / 2000) ** 0.5, rel=0.3)


def test_data_that_only_a_negative_variance_would_reach_are_not_fitted():
    # One step gives k + σ ξ, so the moments are k and k² + σ², and no σ makes the second the less.
    model = torchsens.Map(Scaled(lambda k, x: 0 * x + k, 1.0), 0.1)
    options = {"error": [0.01, 0.02], "wrt": ["step.k", "sigma"], "T": 1, **QUICK}
    with pytest.warns(TrustWarning, match="does not fit"):
        fit = calibrate(model, lambda x: torch.cat([x, x**2], 1), [0.0], [1.0, 0.8], **options)
    best = scipy.optimize.minimize_scalar(
        lambda k: ((k - 1) / 0.01) ** 2 + ((k**2 - 0.8) / 0.02) ** 2, bounds=(0.5, 1.5)
    )
    assert fit.misfit == pytest.approx(best.fun, rel=0.15) and fit.parameters["sigma"] < 1e-6
    assert abs(fit.parameters["step.k"] - best.x) < 0.005


def test_a_bound_is_kept():
    prior, options = {"mean": Uniform(0.0, 1.2)}, {"T": 9.0, "wrt": "mean", **QUICK}
    fit = calibrate(ou(sigma=0.1), first, [0.0], 1.25, error=0.1, prior=prior, **options)
    assert (fit.path < 1.2).all() and 1.05 < fit.parameters["mean"] < 1.2
    assert 0.02 < fit.stderr["mean"] < 0.15
    assert (fit.sample(1000)["mean"] < 1.2).all()


@pytest.mark.sweep
def test_a_model_that_python_steers_is_fitted_too():
    drift = Scaled(lambda k, x: -k.item() * x, 1.0)
    options = {"error": 0.01, "T": 1.0, "backend": "torch", **QUICK}
    fit = calibrate(
        torchsens.SDE(drift, 0), first, torch.ones(1).double(), math.exp(-1.4), **options
    )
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
            backend="fused",
            **QUICK,
            **more,
        )

    kept, whole = {"checkpoint": tmp_path / "fit.json"}, fit(0.6)
    monkeypatch.setattr(torchsens.limits, "PILOT_SECONDS", 0.0)
    with pytest.warns(TrustWarning, match="this is the fit so far"):
        assert fit(0.6, max_seconds=1e-6, **kept).stderr["mean"].isinf()
    fit(0.6, **kept)
    monkeypatch.setattr(torchsens.inference.simulation.laboratory.Laboratory, "_summed", None)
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
        ({"wrt": "x0"}, "forgets x0"),
        ({"sde": OrnsteinUhlenbeck(mean=torch.zeros(300)), "x0": [0.0] * 300}, "expectation"),
    ],
)
def test_bad_input_is_named(change, message):
    moments = lambda x: torch.stack([x[:, 0], x[:, 0] ** 2], 1)
    given = {"sde": ou(), "observable": moments, "x0": [0.0], "data": [1.0, 2.0], "error": 0.1}
    with pytest.raises(ValueError, match=message):
        calibrate(**given | change)
