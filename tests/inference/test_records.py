"""Fits of records, against exact likelihoods and least squares."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal

import torchsens
from experiments.fits import __main__ as experiment
from experiments.fits import likelihoods
from experiments.fits.tasks import TASKS, SquareRoot
from tests.fits import QUICK, ou, record
from tests.helpers import Scaled, first, in_sweep
from torchsens import Record, TrustWarning, calibrate


def fitted(task, seed):
    series = task.draw(np.random.default_rng(seed))
    wrt = [name for name in task.truth if name != "noise"]
    model = task.model(*(1.3 * task.truth[name] for name in wrt))
    model, observable = model if isinstance(model, tuple) else (model, task.observable)
    return series, calibrate(model, observable, task.x0, task.records(series), wrt=wrt, **QUICK)


def flat(named):
    return np.concatenate([value.flatten().numpy() for value in named.values()])


@pytest.mark.parametrize(
    "name",
    [
        "Ornstein-Uhlenbeck",
        "a noisy instrument",
        "trials at three doses",
        in_sweep("uneven times"),
        in_sweep("Cox-Ingersoll-Ross"),
    ],
)
def test_the_default_summary_comes_near_the_exact_likelihood(name):
    series, fit = fitted(task := TASKS[name], 3)
    best = likelihoods.maximum(partial(task.likelihood, series), list(task.truth.values()))
    assert fit.converged and list(fit.parameters) == list(task.truth)
    assert (abs(flat(fit.parameters) - best.values) < 1.5 * best.errors).all()
    assert (abs(np.log(flat(fit.stderr) / best.errors)) < 0.8).all()


def test_an_instrument_may_count_and_have_a_parameter():
    _, fit = fitted(task := TASKS["Ricker"], 0)
    errors = flat(fit.stderr)
    assert (abs(flat(fit.parameters) - list(task.truth.values())) < 4 * errors).all()
    assert (errors < [0.4, 0.5, 1.2]).all()


def test_one_entry_is_fitted_and_applied_alone():
    values = np.stack([record(2000, math.exp(-0.5), size, n) for n, size in enumerate([1, 2])], 1)
    values[500:700, 0] = np.nan
    model = torchsens.SDE(lambda x: -x, [2**0.5, 2.0])
    fit = calibrate(model, lambda x: x, [0.0, 0.0], Record(values, 0.5), wrt="sigma[1]", **QUICK)
    fit.apply()
    assert model.sigma[0].item() == pytest.approx(2**0.5)
    assert abs(model.sigma[1] - 8**0.5) < 4 * fit.stderr["sigma[1]"] < 0.25


def test_a_record_keeps_its_phase():
    class Forced(Scaled):
        def forward(self, t, x):
            return self.k[0] * torch.sin(t) + self.k[1] * torch.cos(t) - x

    times = 1 + 0.3 * np.arange(300)
    values = np.sin(times) + record(300, math.exp(-0.3), 0.5 / 2**0.5)
    model, data = torchsens.SDE(Forced(None, [0.5, 0.2]), 0.5), Record(values, times)
    fit = calibrate(model, first, torch.zeros(1).double(), data, period=math.tau, **QUICK)
    error = 0.5 * (2 / 90) ** 0.5
    assert (abs(fit.parameters["drift.k"] - 1) < 4 * error).all()
    assert fit.stderr["drift.k"].tolist() == pytest.approx([error] * 2, rel=0.25)


def test_conditions_may_be_far_slower_and_faster_than_the_model():
    records = [
        Record(record(400, math.exp(-1), (2 * rate) ** -0.5, n), 1 / rate, given={"rate": rate})
        for n, rate in enumerate([0.1, 10])
    ]
    fit = calibrate(ou(mean=0.0, sigma=0.7), first, [0.0], records, wrt="sigma", **QUICK)
    assert abs(fit.parameters["sigma"] - 1) < 4 * fit.stderr["sigma"] < 0.2


def test_a_users_summary_is_what_is_matched():
    values = 2 + record(1000, math.exp(-1), 0.5**0.5)

    def median(records):
        return records[0].median(1).values

    fit = calibrate(ou(), first, [0.0], Record(values, 1), summary=median, wrt="mean", **QUICK)
    assert abs(fit.parameters["mean"] - np.median(values)) < 0.6 * fit.stderr["mean"]
    assert fit.influence["mean"].item() == pytest.approx(1, abs=0.1)


def treasury_rates(cost):
    """A real record, and the maximum of this likelihood on it."""
    rates = pytest.importorskip("statsmodels.datasets.macrodata").load_pandas().data.tbilrate
    series = [(0.25 * np.arange(len(rates)), rates.to_numpy(), None)]
    return rates, likelihoods.maximum(partial(cost, series), [0.2, 5, 1])


@pytest.mark.filterwarnings("ignore::torchsens.TrustWarning")
def test_errors_cover_where_a_real_record_has_two_fits():
    """With no prior, a rate near zero also matches the summaries. The seed decides which is met."""
    rates, best = treasury_rates(likelihoods.cox_ingersoll_ross)
    fit = calibrate(SquareRoot(0.5, 5.0, 1.0), first, [5.0], Record(rates, 0.25), **QUICK)
    assert (abs(flat(fit.parameters) - best.values) < 4 * flat(fit.stderr)).all()


@pytest.mark.parametrize(
    ("model", "cost", "prior"),
    [
        (ou, likelihoods.ornstein_uhlenbeck, None),
        (ou, likelihoods.ornstein_uhlenbeck, {"rate": LogNormal(-1.0, 1.0)}),
        (SquareRoot, likelihoods.cox_ingersoll_ross, {"rate": LogNormal(-1.0, 1.0)}),
    ],
)
def test_the_heavy_tails_of_a_real_record_do_not_steer_its_fit(model, cost, prior):
    rates, best = treasury_rates(cost)
    with pytest.warns(TrustWarning, match="does not fit.*innovations"):
        fit = calibrate(
            model(0.5, 5.0, 1.0), first, [5.0], Record(rates, 0.25), prior=prior, **QUICK
        )
    assert (abs(flat(fit.parameters) - best.values) < 4 * best.errors).all()
    assert 2 < fit.stderr["sigma"] / best.errors[2] < 8


def test_a_sign_that_the_instrument_cannot_see_is_an_alternative():
    values = (2 + record(500, math.exp(-1), 0.5**0.5)) ** 2
    prior = {"mean": torch.distributions.Normal(0.0, 3.0)}
    with pytest.warns(TrustWarning, match="other parameters fit the data as well"):
        fit = calibrate(
            ou(), lambda x: x**2, [0.0], Record(values, 1), prior=prior, wrt="mean", **QUICK
        )
    (other,) = fit.alternatives
    assert abs(fit.parameters["mean"] + other["mean"]) < 2 * fit.stderr["mean"] < 0.15


@pytest.mark.parametrize("seed", [1011, in_sweep(1066)])
def test_the_edge_of_the_steps_stability_is_no_alternative(seed):
    assert experiment.fitted(TASKS["Ornstein-Uhlenbeck"], seed).warnings == []


@pytest.mark.parametrize("records", [24, pytest.param(60, marks=pytest.mark.sweep)])
def test_errors_cover_over_many_short_records(records):
    with warnings.catch_warnings(action="ignore"):
        fits = [fitted(TASKS["a short record"], seed)[1] for seed in range(records)]
    scores = np.array([(flat(f.parameters)[:3] - [1, 2, 1]) / flat(f.stderr)[:3] for f in fits])
    assert 0.7 < (scores**2).mean() ** 0.5 < 1.35


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Record(np.ones((2, 30)), 1), {}, "has 2 rows of 30"),
        (Record(np.ones((1, 30)), 1), {}, "transposed"),
        (Record([math.nan] * 5, 1), {}, "nothing but gaps"),
        (Record([1, 2], 1, given={"dose": 1}), {}, "unknown name 'dose' in given"),
        (Record([1, 2], 1), {"error": 0.1}, "its own times and noise"),
        (Record([1, 2], 1), {"summary": lambda _: torch.ones(7)}, "a row for each data set"),
        (1.0, {"error": 0.1, "summary": len}, "summary is for a Record"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(ou(), first, [0.0], data, **options, **QUICK)


@pytest.mark.sweep
def test_a_chaotic_model_that_comes_nowhere_near_a_record_ends_and_says_so():
    laser = pytest.importorskip("experiments.laser")
    prior = {f"drift.{n}": LogNormal(math.log(value), 0.5) for n, value in laser.START.items()}
    model, record = torchsens.SDE(laser.Haken(), 0.0), Record(laser.santafe_laser()[:, 0], 1.0)
    with pytest.warns(TrustWarning) as heard:
        fit = calibrate(model, laser.Detector(), [1.0, 1.0, 14.0], record, prior=prior, seed=0)
    assert any("does not fit the data" in str(warning.message) for warning in heard)
    assert not fit.converged and fit.p_value < 1e-4 and fit.stderr["drift.rate"].isfinite()
