"""What a fit says next: draws, predictions and evidence; and what it stores."""

import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from torch.distributions import (
    Distribution,
    ExpTransform,
    Normal,
    TransformedDistribution,
    Uniform,
    constraints,
)

import torchsens
from tests.fits import QUICK, ou, record
from tests.helpers import Scaled, first
from torchsens import Fit, Record, calibrate


def shift(function, start, data, error, prior=None):
    """Of a map whose mean is `function` of its parameters."""
    step = Scaled(lambda k, x: 0 * x + torch.stack(function(*k)), start)
    options = {"error": error, "prior": prior and {"step.k": prior}, "T": 1, **QUICK}
    x0 = torch.zeros(len(data)).double()
    return calibrate(torchsens.Map(step, 0.01), lambda x: x, x0, data, **options)


@pytest.fixture(scope="module")
def fit():
    data = Record(2 + record(300, math.exp(-1), 0.5**0.5) + record(300, 0, 0.5, 1), 1, noise=0.5)
    return calibrate(ou(), first, [0.0], data, wrt="mean", **QUICK)


def test_a_prediction_holds_the_parameters_doubt_the_models_noise_and_the_instruments(fit):
    times, mean, error = torch.tensor([0.2, 3.0]), fit.parameters["mean"], fit.stderr["mean"]
    paths = fit.predict(times, 20_000, x0=[10.0], given={"sigma": 0.2}, seed=0)[..., 0]
    kept = (-times).exp()
    variance = 0.02 * (1 - kept**2) + (error * (1 - kept)) ** 2 + 0.25
    assert ((paths.mean(1) - mean - (10 - mean) * kept).abs() < 4.5 * (variance / 2e4).sqrt()).all()
    assert paths.var(1).tolist() == pytest.approx(variance.tolist(), rel=0.045)


def test_a_stored_fit_keeps_its_draws_and_its_plot(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for stored in (Fit.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert stored.to_dict() == fit.to_dict() and len(stored.plot().axes) == 2
        draws = stored.sample(1000, seed=0)["mean"]
        assert draws.std().item() == pytest.approx(fit.stderr["mean"].item(), rel=0.15)
        with pytest.raises(ValueError, match="has no model"):
            stored.predict([1.0], 5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws(fit):
    draws = {name: each[None].numpy() for name, each in fit.sample(2000, seed=0).items()}
    table = pytest.importorskip("arviz").summary(draws, kind="stats")
    assert float(table["sd"]["mean"]) == pytest.approx(fit.stderr["mean"].item(), rel=0.1)


def test_draws_follow_a_curved_ridge():
    fit = shift(lambda a, b: [b - a**2, a], [0.8, 0.8], [0.0, 1.0], [0.05, 0.5])
    a, b = fit.sample(4000, seed=0)["step.k"].T
    assert a.std().item() == pytest.approx(0.5, rel=0.15)
    assert (b - a**2).square().mean() ** 0.5 < 0.1  # 0.43 for an ellipse


@pytest.mark.parametrize("width", [0.5, 5.0])
def test_the_evidence_of_a_linear_model_is_exact(width):
    fit = shift(lambda a: [a, 2 * a], [0.3], [1.0, 2.2], 0.2, Normal(0.0, width))
    law = scipy.stats.multivariate_normal(cov=width**2 * np.outer([1, 2], [1, 2]) + np.eye(2) / 25)
    assert fit.log_evidence == pytest.approx(law.logpdf([1.0, 2.2]), abs=0.1)
    expected = np.array([1, 2]) * fit.stderr["step.k"].item() / 0.2
    assert fit.influence["step.k"][0].tolist() == pytest.approx(expected, rel=0.05)


class Ramp(Distribution):
    """The density 2 x on (0, 1)."""

    arg_constraints, support = {}, constraints.unit_interval

    def sample(self, shape=()):
        return torch.rand(shape).sqrt()

    def log_prob(self, value):
        return (2 * value).log()


LOG_UNIFORM = TransformedDistribution(Uniform(math.log(0.01), 0.0), ExpTransform())


@pytest.mark.parametrize("prior", [Ramp(), LOG_UNIFORM])
def test_any_prior_bounds_the_draws(prior):
    fit = shift(lambda a: [a], [0.5], [1.0], 0.1, prior)
    draws = fit.sample(2000, seed=0)["step.k"]
    assert draws.max() < 1 and draws.median().item() == pytest.approx(1 - 0.067, abs=0.05)


def test_a_fit_resumes_with_the_same_numbers(tmp_path):
    data = Record(record(200, 0.5, 1.0), 1)
    options = {"wrt": "sigma", "checkpoint": tmp_path / "run.json", **QUICK}
    before, after = (calibrate(ou(0.7, 0.0), first, [0.0], data, **options) for _ in range(2))
    assert after.parameters == before.parameters and after.stderr == before.stderr
    with pytest.raises(ValueError, match="data"):
        calibrate(ou(0.7, 0.0), first, [0.0], Record(record(200, 0.5, 1.1), 1), **options)


def test_a_released_checkpoint_of_a_fit_opens(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures/checkpoint-v3-calibrate.json"
    path = shutil.copy(stored, tmp_path / "run.json")
    options = {"duration": 500, "wrt": "mean", "check": False, "checkpoint": path}
    fit = calibrate(ou(mean=0.0), lambda x: x[:, 0], [1.0], 0.3, **options)
    assert fit.settings["seed"] == 1 and abs(fit.parameters["mean"] - 0.3) < 0.6 / 500**0.5
    assert Path(path).read_text().count('"trial"') == stored.read_text().count('"trial"') > 0
