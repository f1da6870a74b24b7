import math

import numpy as np
import pytest
import torch

from tests.helpers import (
    LORENZ_X0,
    Model,
    agrees,
    agrees_all,
    double_well_truth,
    first,
    height,
    in_sweep,
    ou_truth,
    same,
    scalars,
    square,
    truth_of,
)
from torchsens import (
    SDE,
    AdaptiveEuler,
    Euler,
    FiniteDifference,
    Malliavin,
    SplitRK4,
    Spring,
    TrustWarning,
    stationary,
)
from torchsens.drivers.long_time.windows import WindowLadder, choose_window
from torchsens.models import DoubleWell, Lorenz63, Lorenz96, OrnsteinUhlenbeck
from torchsens.programs.readouts import WindowedAverage, with_differences
from torchsens.sampling.simulation import OutOfTime
from torchsens.sampling.tallies.moments import Moments, Tally


@pytest.mark.parametrize("rate", [0.05, 50.0])
def test_ornstein_uhlenbeck_with_no_tuning(rate):
    value, grads = ou_truth(rate, 0, 1, 1, math.inf)
    tol = 0.01 * abs(grads["rate"].item())
    estimate = stationary(
        OrnsteinUhlenbeck(rate), square, [1.0], tol=tol, wrt=["rate", "x0"], seed=0
    )
    assert estimate.converged and estimate.grad_stderr["rate"] <= tol
    agrees_all(estimate, value, grads, sigmas=4)
    assert estimate.grad["x0"].tolist() == [0.0]
    assert {"burn_in", "spring", "window", "stepper", "step"} <= set(estimate.settings)


@pytest.mark.parametrize("estimator", [Spring(), Malliavin(), FiniteDifference(0.02)], ids=str)
def test_the_double_well_by_quadrature(estimator):
    observable = lambda x: torch.cat([x, x**2], 1)
    wrt = ["tilt", "a"] + ["sigma"] * (estimator != Malliavin())
    estimate = stationary(
        DoubleWell(tilt=0.2), observable, [30.0], tol=0.01, wrt=wrt, estimator=estimator, seed=1
    )
    values, grads = zip(*(double_well_truth(part, tilt=0.2, sigma=1.0) for part in (first, square)))
    assert estimate.converged
    agrees_all(
        estimate,
        torch.stack(values),
        {n: torch.stack([g[n] for g in grads]) for n in wrt},
        sigmas=4,
    )


@pytest.mark.sweep
def test_the_real_error_is_within_tol():
    model, tol, seeds = DoubleWell(tilt=0.2), 0.008, range(32)
    truth = double_well_truth(first, tilt=0.2, sigma=1.0)[1]["tilt"].item()
    runs = [stationary(model, first, [1.0], tol=tol, wrt="tilt", seed=seed) for seed in seeds]
    errors = np.array([float(run.grad["tilt"]) - truth for run in runs])
    assert all(run.converged for run in runs)
    assert np.sqrt(np.square(errors).mean()) < tol * (1 + 4 / math.sqrt(2 * len(seeds)))
    assert abs(errors.mean()) < 4 * tol / math.sqrt(len(seeds))


@pytest.mark.parametrize("estimator", [Spring(1.0), in_sweep(Malliavin())], ids=str)
def test_adjoint_equals_tangent(estimator, backend):
    tangent, adjoint = (
        stationary(
            OrnsteinUhlenbeck().double(), square, [1.0], tol=1, wrt=["rate", "mean"], mode=mode,
            estimator=estimator, stepper=SplitRK4(0.3), backend=backend, seed=2,
        )
        for mode in ("tangent", "adjoint")
    )  # fmt: skip
    same(tangent, adjoint)
    agrees_all(adjoint, *ou_truth(1, 0, 1, 1, math.inf), slack=0.02, power=0.03)


@pytest.mark.parametrize(
    "stepper", [Euler(0.25), AdaptiveEuler(0.5, lambda x: 0 * x[:, 0] + 0.5)], ids=str
)
def test_everything_can_be_set_by_hand(stepper):
    model = OrnsteinUhlenbeck()
    estimate = stationary(
        model,
        square,
        [5.0],
        tol=0.004,
        window=16,
        burn_in=7,
        estimator=Spring(1.5),
        stepper=stepper,
        seed=3,
    )
    chosen = [estimate.settings[name] for name in ("window", "burn_in", "spring", "stepper")]
    assert chosen == [16, 7, 1.5, repr(stepper)] and estimate.converged
    chain = lambda: model.mean**2 + model.sigma**2 / (model.rate * (2 - 0.25 * model.rate))
    agrees_all(estimate, *truth_of(chain, model), power=0.004)


def test_a_window_that_is_too_short_is_measured_and_counted():
    with pytest.warns(TrustWarning, match="window=1 is too short"):
        estimate = stationary(
            OrnsteinUhlenbeck(),
            first,
            [0.0],
            tol=0.01,
            window=1,
            wrt="mean",
            estimator=Malliavin(),
            seed=4,
        )
    error = abs(float(estimate.grad["mean"]) - 1)
    assert not estimate.converged and error > 0.3
    assert float(estimate.grad_stderr["mean"]) == pytest.approx(error, rel=0.3)


def test_a_probability_in_the_long_run():
    model = OrnsteinUhlenbeck()
    estimate = stationary(
        model, lambda x: x[:, 0] > 0.5, [0.0], tol=0.01, wrt=["mean", "rate"], seed=5
    )
    tail = lambda: torch.special.ndtr((model.mean - 0.5) * (2 * model.rate).sqrt() / model.sigma)
    agrees_all(estimate, *truth_of(tail, model), sigmas=4, power=0.012)
    with pytest.raises(ValueError, match="jumps.*use Euler"):
        stationary(
            model, lambda x: x[:, 0] > 0.5, [0.0], tol=0.01, wrt="mean", stepper=SplitRK4(0.1)
        )


def test_noise_that_depends_on_the_state():
    model = Model(lambda m, t, y: m.k * (1 - y), lambda m, t, y: m.s * y, k=1.0, s=0.4)
    estimate = stationary(model, square, [1.0], tol=0.01, seed=6)
    agrees_all(
        estimate, *truth_of(lambda: 2 * model.k / (2 * model.k - model.s**2), model), sigmas=4
    )


def test_an_angle_may_wander_if_the_observable_is_periodic():
    model = Model(lambda m, t, y: -m.k * y.sin(), lambda m, t, y: torch.full_like(y, 2**0.5), k=1.0)
    estimate = stationary(model, lambda x: x[:, 0].cos(), [0.0], tol=0.01, seed=7)
    angle = torch.linspace(0, 2 * math.pi, 1001)[1:].double()
    agrees_all(
        estimate,
        *truth_of(lambda: (model.k * angle.cos()).softmax(0) @ angle.cos(), model),
        sigmas=4,
    )


def test_a_slow_mode_of_small_amplitude_is_not_missed():
    model = Model(
        lambda m, t, y: torch.stack([-10 * y[:, 0], 0.1 * (m.level - y[:, 1])], 1),
        lambda m, t, y: y.new_tensor([4.0, 0.05]).expand_as(y),
        level=0.0,
    )
    estimate = stationary(model, lambda x: x.sum(1), [0.0, 0.0], tol=0.05, seed=8)
    agrees(estimate.grad["level"], estimate.grad_stderr["level"], 1.0, sigmas=4)


def test_lorenz():
    estimate = stationary(Lorenz63(), height, LORENZ_X0, tol=0.004, wrt=["rho", "sigma"], seed=9)
    assert estimate.converged and estimate.steps < 1e9
    agrees_all(
        estimate, 24.6965, {"rho": 0.9350, "sigma": 0.1204}, slack=0.001, sigmas=4, power=0.02
    )


@pytest.mark.sweep
def test_lorenz96():
    model = Lorenz96()
    estimate = stationary(
        model, lambda x: x.square().mean(1), model.x0, tol=0.06, wrt="forcing", seed=10
    )
    agrees_all(estimate, 18.96, {"forcing": 3.436}, slack=0.01, sigmas=4, power=0.06)


TROUBLE = {
    "brownian motion": (SDE(torch.zeros_like, 1.0), "drift"),
    "steady drift": (SDE(torch.ones_like, 1.0), "drift"),
    "unstable": (OrnsteinUhlenbeck(-0.5), "drift"),
    "forced": (
        Model(lambda m, t, y: t.sin() - y, lambda m, t, y: torch.ones_like(y)),
        "depends on time",
    ),
}


@pytest.mark.parametrize("case", TROUBLE)
def test_no_trustworthy_answer_is_said_so(case):
    model, words = TROUBLE[case]
    with pytest.warns(TrustWarning, match=words):
        estimate = stationary(model, square, [1.0], tol=0.01, seed=11)
    assert not estimate.converged and estimate.value_stderr == math.inf
    assert all(error.isinf().all() for error in estimate.grad_stderr.values())
    assert "NOT CONVERGED" in str(estimate)


def tally_of(means):
    noise = 0.01 * torch.randn(4096, len(means), 1, 1)
    samples = with_differences(torch.tensor(means)[:, None, None] + noise)
    return Tally(4096, 0, {"value": Moments.of(samples), "grad": Moments.of(samples)})


def test_a_false_plateau_is_seen_through():
    ladder = WindowLadder.build(4.0, 0.1, None, weighted=True)
    verdict = choose_window(ladder, tally_of([0.96, 0.96, 0.99, 0.99, 0.99, 0.99]), 0.005)
    assert verdict.fits and verdict.row == 3
    assert not choose_window(ladder, tally_of([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]), 0.005).fits


def test_no_window_within_the_memory_is_kept_however_well_it_agrees():
    ladder = WindowLadder.build(4.0, 0.1, None, weighted=True)
    assert ladder.times[choose_window(ladder, tally_of([1.0] * 6), 0.005).row] == pytest.approx(8.0)


def test_no_plateau_is_said_so(monkeypatch):
    build = WindowLadder.build  # as if the correlations had looked 400 times shorter than they are
    monkeypatch.setattr(WindowLadder, "build", lambda memory, *rest: build(memory / 400, *rest))
    with pytest.warns(TrustWarning, match="no plateau"):
        estimate = stationary(
            OrnsteinUhlenbeck(),
            first,
            [0.0],
            tol=0.01,
            wrt="mean",
            estimator=Malliavin(),
            stepper=Euler(0.002),
            seed=0,
        )
    assert not estimate.converged and estimate.grad_stderr["mean"] == math.inf


def test_the_window_is_a_trapezoid():
    integrals, weights = torch.randn(2, 1, 28, dtype=torch.float64)
    readings = {"integral": integrals[..., None], "weight": weights}
    got = WindowedAverage(1.0, 8, 20, [2, 8])((), readings, 0.3)
    lags = torch.arange(8, 28)[:, None] - torch.arange(28.0).double()
    for row, window in enumerate([2, 8]):
        kernel = (2 - 2 * lags / window).clamp(0, 1) * (lags >= 0)
        direct = (integrals[0, 8:] - 0.3) @ kernel @ weights[0] / 20
        torch.testing.assert_close((got["surrogate"] - got["value"])[0, row, 0], direct)


def test_the_windows_are_drawn_and_logged(tmp_path):
    estimate = stationary(
        OrnsteinUhlenbeck(), square, [1.0], tol=0.01, wrt="rate", writer=tmp_path, seed=0
    )
    logged, tags = scalars(tmp_path)
    for window, at_window in estimate.by_window.items():
        assert logged[f"by_window/grad.rate/window_{window:.3g}"][-1][1] == pytest.approx(
            float(at_window.grad["rate"])
        )
    assert tags["images"] == ["stationary"] and estimate.plot().axes[0].get_xlabel() == "window"


def test_a_drift_that_is_flat_at_the_start_is_not_taken_to_escape():
    x = torch.linspace(-3, 3, 2001, dtype=torch.float64)
    truth = (torch.softmax(8 * (x - x**4 / 4), 0) * x).sum()
    estimate = stationary(SDE(lambda x: 1 - x**3, 0.5), first, [0.0], tol=0.003, seed=0)
    agrees(estimate.value, estimate.value_stderr, truth)


def test_time_that_runs_out_in_the_pilots_leaves_the_value_so_far(monkeypatch):
    def late(*_):
        raise OutOfTime

    monkeypatch.setattr("torchsens.warmup.discovery.response_time", late)
    with pytest.warns(TrustWarning, match="no estimate yet"):
        estimate = stationary(OrnsteinUhlenbeck(mean=2.0), first, [0.0], tol=0.01, max_seconds=99)
    assert float(estimate.value) == pytest.approx(2, abs=0.05) and not estimate.converged
    assert estimate.value_stderr == math.inf and estimate.grad["mean"].isnan()
