"""Statistics of several times and functions of means, against closed forms."""

import math

import numpy as np
import pytest
import scipy.signal
import torch
from scipy.special import ndtr
from torch import nn

import torchsens
from tests.helpers import (
    LORENZ_X0,
    Scaled,
    agrees,
    agrees_all,
    first,
    height,
    lorenz,
    parameter,
    problem_of,
    same,
    scalars,
    slope_of,
    truth_of,
)
from torchsens import (
    AdaptiveEuler,
    Estimate,
    Euler,
    FiniteDifference,
    Malliavin,
    Pathwise,
    SplitRK4,
    Spring,
    Statistic,
)
from torchsens.backends.base import Paths
from torchsens.model import read_wrt
from torchsens.models import OrnsteinUhlenbeck
from torchsens.programs.lagged_readouts import LaggedAverage
from torchsens.programs.readouts import AtTimes, WindowedAverage
from torchsens.sampling.paths.derivatives import sampler_for
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.statistics import (
    autocorrelation,
    autocovariance,
    correlation,
    covariance,
    histogram,
    spectrum,
    variance,
)

QUICK = {"seed": 0, "check": False}


def ou(**values):
    return OrnsteinUhlenbeck(**{"rate": 1.5, "mean": 0.7, "sigma": 0.8} | values).double()


def ou_covariance(model, early, lag):
    """From a point. `early` may be infinite."""
    grown = 1 - torch.exp(-2 * model.rate * min(early, 100))
    return model.sigma**2 / (2 * model.rate) * grown * torch.exp(-model.rate * torch.tensor(lag))


def curve_of(function, module):
    """`function()`, a tensor of any shape, and its slopes by the module's scalar parameters."""
    value = function()
    rows = [truth_of(lambda n=n: function().flatten()[n], module)[1] for n in range(value.numel())]
    return value, {n: torch.stack([row[n] for row in rows]).view(value.shape) for n in rows[0]}


def welch_of(covariances, dt):
    """The mean of SciPy's own estimate, which is linear in the covariance of a segment."""
    count = len(covariances)
    eye = np.eye(count)

    def power(segments):
        return scipy.signal.welch(segments, 1 / dt, nperseg=count)[1]

    form = torch.tensor(power(eye[:, None] + eye) - power(eye[:, None] - eye)) / 4
    gaps = (torch.arange(count)[:, None] - torch.arange(count)).abs()
    return torch.einsum("ijf,ij->f", form, covariances[gaps])


class Oscillator(nn.Module):
    def __init__(self):
        super().__init__()
        self.frequency, self.damping = parameter(3.0), parameter(1.0)

    def forward(self, state):
        x, y = state.unbind(-1)
        turn = self.frequency * torch.stack([y, -x], -1)
        return turn - self.damping * state


def oscillator():
    sde = torchsens.SDE(Oscillator(), parameter(1.0))

    def covariances(lags):
        drift, lags = sde.drift, torch.tensor(lags).double()
        size = sde.sigma**2 / (2 * drift.damping)
        return size * torch.exp(-drift.damping * lags) * torch.cos(drift.frequency * lags)

    return sde, torch.zeros(2).double(), covariances


def linear_map():
    sde = torchsens.Map(Scaled(lambda k, x: 1 - k * x, 0.6), parameter(0.5), dt=0.25)

    def covariances(lags):
        steps, k = (4 * torch.tensor(lags).double()).round(), sde.step.k
        return sde.sigma**2 / (1 - k**2) * (-k) ** steps

    return sde, torch.zeros(1).double(), covariances


@pytest.mark.parametrize(
    ("model", "estimator"),
    [
        (oscillator, None),
        (oscillator, Spring(2.0)),
        (oscillator, FiniteDifference()),
        (linear_map, Pathwise()),
        (linear_map, Malliavin()),
    ],
)
def test_the_autocovariance_and_the_spectrum_of_a_linear_model(model, estimator):
    (sde, x0, covariances), lags = model(), [0, 0.25, 0.5, 1.0]
    asked = {"lagged": autocovariance(first, lags), "power": spectrum(first, 0.25, 6)}
    wrt = [name for name, _ in sde.named_parameters() if name != "sigma" or not estimator]
    estimate = torchsens.stationary(sde, asked, x0, wrt=wrt, estimator=estimator, rtol=0.05, seed=0)
    assert estimate.converged and estimate.settings["check"].startswith("passed")
    agrees_all(estimate["lagged"], *curve_of(lambda: covariances(lags), sde), power=0.03)
    power = lambda: welch_of(covariances([0.25 * n for n in range(6)]), 0.25)
    agrees_all(estimate["power"], *curve_of(power, sde), power=0.06)


def test_the_weight_between_the_two_times_counts(monkeypatch):
    def slope():
        options = {"estimator": Spring(6.0), "stepper": SplitRK4(0.1), "wrt": "rate", "tol": 0.004}
        return slope_of(
            torchsens.stationary(model, autocovariance(first, [1.0]), [0.0], **options, **QUICK)
        )

    model = ou(rate=1.0, sigma=1.0)
    truth = curve_of(lambda: ou_covariance(model, math.inf, [1.0]), model)[1]["rate"]
    agrees(*slope(), truth)
    remembered = LaggedAverage._windowed_weight
    dropped = lambda self, windows, totals: remembered(self, windows._replace(lags=[0]), totals)
    monkeypatch.setattr(LaggedAverage, "_windowed_weight", dropped)
    with pytest.raises(AssertionError, match="is not"):
        agrees(*slope(), truth)


@pytest.mark.parametrize("estimator", [Spring(3.0), Malliavin(), FiniteDifference()])
def test_at_a_finite_time_the_last_lag_falls_on_it(estimator):
    model, lags = ou(), [0.0, 0.3, 0.5]
    options = {"times": [0.7], "estimator": estimator, "paths": 2**15, "wrt": ["rate", "mean"]}
    estimate = torchsens.sensitivity(
        model, autocovariance(first, lags), [2.0], 1.0, **options, seed=0
    )
    for T, found in estimate.by_time.items():
        truth = curve_of(lambda T=T: ou_covariance(model, T - 0.5, lags), model)
        agrees_all(found, *truth, power=0.02, slack=1e-3)


def test_a_displacement_and_an_average_along_a_path():
    model, lags = ou(), torch.linspace(0, 1, 11)  # in float32, so a little off
    asked = {
        "moved": Statistic(first, [0, 0.4], lambda v: (v[:, 1, 0] - v[:, 0, 0]) ** 2),
        "mean": Statistic(first, lags, lambda v: v.mean((1, 2))),
    }
    estimate = torchsens.sensitivity(model, asked, [2.0], 1.0, paths=2**15, seed=0)

    def mean(t):
        return model.mean + (2 - model.mean) * torch.exp(-model.rate * t)

    def moved():
        ends = ou_covariance(model, 0.6, 0.0) + ou_covariance(model, 1.0, 0.0)
        return ends - 2 * ou_covariance(model, 0.6, 0.4) + (mean(1.0) - mean(0.6)) ** 2

    agrees_all(estimate["moved"], *truth_of(moved, model), power=0.005, slack=2e-4)
    agrees_all(estimate["mean"], *truth_of(lambda: mean(lags).mean(), model), power=0.005)


@pytest.mark.parametrize("estimator", [None, Spring(1.0), FiniteDifference()])
@pytest.mark.parametrize("T", [3.0, math.inf])
def test_a_variance_beside_a_mean_a_thousand_times_its_deviation(estimator, T):
    model = OrnsteinUhlenbeck(1.0, 1000.0, 2**0.5)
    by_hand = Statistic(first, None, lambda v: torch.cat([v, v * v], 1), lambda m: m[1] - m[0] ** 2)
    asked = {"ours": variance(first), "theirs": by_hand}
    options = {"estimator": estimator, "tol": 0.03}
    call = (
        torchsens.stationary if math.isinf(T) else lambda *a, **k: torchsens.sensitivity(*a, T, **k)
    )
    estimate = call(model, asked, [1000.0], **options, seed=0)
    assert estimate.value.dtype == torch.float32 and estimate.converged
    for name in asked:
        agrees_all(
            estimate[name], *truth_of(lambda: ou_covariance(model, T, 0.0), model), power=0.04
        )


def test_a_function_of_means_has_the_error_that_it_states():
    """The error of the mean itself enters that of the slope, and here cancels most of it."""
    model = ou(mean=5.0)
    options = {"paths": 512, "estimator": Pathwise(), "stepper": SplitRK4(0.25)}
    asked = {"variance": variance(first), "cube": Statistic(first, then=lambda m: m**3)}
    runs = [
        torchsens.sensitivity(model, asked, [0.0], 1.0, **options, check=False, seed=seed)
        for seed in range(60)
    ]
    for name in ("rate", "sigma"):
        real = torch.stack([run.grad[name] for run in runs]).std(0)
        stated = torch.stack([run.grad_stderr[name] for run in runs]).mean(0)
        assert ((real / stated).log().abs() < 0.35).all()


@pytest.mark.parametrize("T", [1.5, math.inf])
def test_the_adjoint_is_the_tangent_path_by_path(T, backend):
    product = Statistic(
        lambda x: x[:, 1:], [0, 0.1, 0.3], lambda v: v[:, 0, 0] * v[:, 1:, 1].sum(1)
    )
    asked = {"a": product, "b": spectrum(height, 0.1, 2)}
    problem = problem_of(lorenz().double(), asked, torch.tensor(LORENZ_X0).double(), T=T)
    readout = WindowedAverage(0.2, 2, 4, [2]) if math.isinf(T) else AtTimes(problem, [1.0, T])
    simulation = Simulation(
        problem,
        SplitRK4(0.025),
        readout,
        backend,
        Meter(),
        Spring(9.0),
        9.0,
        centre=3.0,
        memory=1.0,
    )
    wrt, paths = read_wrt(["drift.rho", "sigma"], problem), Paths(5, 32, 6)
    tangent, adjoint = (
        sampler_for(simulation, wrt, m, 1).samples(paths) for m in ("tangent", "adjoint")
    )
    assert tangent["slopes"].abs().min() > 0
    torch.testing.assert_close(adjoint["grad"], tangent["slopes"], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("estimator", [Spring(10.0), FiniteDifference()])
def test_lorenz_has_its_known_autocovariance(estimator):
    asked = autocovariance(height, [0, 0.2, 0.4])
    estimate = torchsens.stationary(
        lorenz(), asked, LORENZ_X0, estimator=estimator, tol=0.2, **QUICK
    )
    agrees(estimate.value, estimate.value_stderr, [63.71, -3.60, -30.63], slack=0.2, power=1)
    agrees(*slope_of(estimate), [3.24, -1.47, -1.13], slack=0.08, power=0.21)


@pytest.mark.parametrize("stepper", [None, AdaptiveEuler(0.02)])
def test_lags_with_no_common_spacing_are_landed_on(stepper):
    model, lags = ou(), [0.1, math.pi / 10, 2**0.5]
    options = {"wrt": "rate", "rtol": 0.05, "stepper": stepper, "estimator": Pathwise()}
    estimate = torchsens.stationary(model, autocovariance(first, lags), [0.0], **options, **QUICK)
    truth = curve_of(lambda: ou_covariance(model, math.inf, lags), model)
    agrees_all(estimate, *truth, slack=0.004 * bool(stepper))


def test_windows_begin_at_every_phase_of_a_forcing():
    class Forced(Scaled):
        def forward(self, t, x):
            return self.k * torch.cos(2 * math.pi * t) * 8 - 2 * x

    sde, lags = torchsens.SDE(Forced(None, 1.0), 0.3), torch.tensor([0, 0.5, 1.0]).double()
    options = {"period": 1.0, "estimator": Pathwise(), "rtol": 0.03, "seed": 0}
    estimate = torchsens.stationary(sde, autocovariance(first, lags), [0.0], **options)
    wave = 32 / (4 + 4 * math.pi**2) * torch.cos(2 * math.pi * lags)
    agrees_all(estimate, wave + 0.09 / 4 * torch.exp(-2 * lags), {"drift.k": 2 * wave})
    assert estimate.settings["check"].startswith("passed")


def test_windows_begin_at_both_phases_of_a_maps_cycle():
    sde = torchsens.Map(Scaled(lambda k, x: k * x * (1 - x), 3.2), 0)
    asked = Statistic(first, [0, 2], lambda v: v[:, 0, 0] * v[:, 1, 0])
    estimate = torchsens.stationary(sde, asked, torch.tensor([0.3]).double(), rtol=0.05, seed=0)
    k = sde.step.k
    agrees_all(estimate, *truth_of(lambda: (1 + 1 / k) ** 2 / 2 - (k + 1) / k**2, sde), slack=1e-4)


def test_an_odes_cycle_has_the_slope_of_its_frequency():
    def hopf(k, x):
        return x * (1 - x.square().sum(1, keepdim=True)) + k * torch.stack([-x[:, 1], x[:, 0]], 1)

    sde, lags = torchsens.SDE(Scaled(hopf, 2.0), 0), torch.tensor([0.5, 1.0]).double()
    x0 = torch.tensor([0.5, 0.0]).double()
    estimate = torchsens.stationary(sde, autocorrelation(first, lags), x0, rtol=0.05, seed=0)
    agrees_all(estimate, (2 * lags).cos(), {"drift.k": -lags * (2 * lags).sin()}, slack=1e-3)


def test_a_field_keeps_its_shape():
    sde = torchsens.Map(Scaled(lambda k, x: k * x, 0.5), 1.0, shape=(2, 32))
    x0, options = torch.zeros(2, 32).double(), {"backend": "torch", "rtol": 0.05, **QUICK}
    estimate = torchsens.stationary(
        sde, autocovariance(lambda x: x[:, :, :3], [0, 1]), x0, **options
    )
    assert estimate.value.shape == (2, 2, 3)
    value, slope = (
        torch.tensor(exact).view(2, 1, 1) for exact in ([4 / 3, 2 / 3], [16 / 9, 20 / 9])
    )
    agrees_all(estimate, value, {"step.k": slope})


def test_covariances_and_correlations():
    sde = torchsens.SDE(
        Scaled(lambda k, x: -k * x, 1.0), torch.tensor([[1.0, 0], [0.6, 0.8]]).double()
    )
    whole = lambda x: x * x.new_tensor([1.0, 100.0])
    asked = {"c": covariance(whole), "r": correlation(whole)}
    estimate = torchsens.stationary(sde, asked, torch.zeros(2).double(), seed=0)
    truth = torch.tensor([[0.5, 30], [30, 5000]])
    agrees_all(estimate["c"], truth, {"drift.k": -truth}, power=0.1 * truth)
    agrees_all(estimate["r"], [[1, 0.6], [0.6, 1]], {"drift.k": 0.0}, power=0.02, slack=1e-12)


@pytest.mark.parametrize(
    ("call", "smoothing"), [("sensitivity", 0), ("mlmc", 0), ("sensitivity", 0.05)]
)
def test_a_histogram_has_hard_bins_unless_it_is_smoothed(call, smoothing):
    model, edges = ou(), [-30.0, -20.0, 0.0, 0.5, 1.0, 2.2, math.inf]
    asked = histogram(first, edges, smoothing=smoothing)
    options = {"wrt": "mean", "tol": 0.01, "seed": 0}
    estimate = getattr(torchsens, call)(model, asked, [0.7], 1.0, **options)
    deviation = math.hypot(ou_covariance(model, 1.0, 0.0).item() ** 0.5, smoothing)
    scores = (np.array(edges) - 0.7) / deviation
    slopes = (
        -np.diff(np.exp(-(scores**2) / 2)) / (2 * math.pi) ** 0.5 / deviation * (1 - math.exp(-1.5))
    )
    agrees_all(estimate, np.diff(ndtr(scores)), {"mean": slopes}, slack=0.002)
    assert estimate.converged and (estimate.value_stderr > 1e-7).all()
    assert smoothing or "Malliavin" in estimate.settings["estimator"]


def test_an_event_that_no_path_meets_is_not_hidden_by_then():
    asked = Statistic(first, None, lambda v: torch.cat([v > 1, v > 9], 1), lambda m: 100 * m)
    with pytest.warns(torchsens.TrustWarning, match="one side of the observable's jump"):
        torchsens.sensitivity(ou(), asked, [0.0], 1.0, paths=1024, wrt="rate", **QUICK)


def test_the_state_in_the_middle_of_a_kick_has_its_higher_moments():
    asked = {
        "step": Statistic(first, [0, 0.2], lambda v: (v[:, 1, 0] - v[:, 0, 0]) ** 4),
        "energy": variance(lambda x: x.square().mean(1)),
    }
    options = {"stepper": SplitRK4(0.2), "wrt": [], "rtol": 0.005, "backend": "torch", **QUICK}
    estimate = torchsens.stationary(
        torchsens.SDE(torch.neg, 1.0), asked, torch.zeros(16), **options
    )
    truth = torch.tensor([3 * (1 - math.exp(-0.2)) ** 2, 0.5 / 16])
    agrees(estimate.value, estimate.value_stderr, truth, slack=0.03 * truth, power=0.01 * truth)


def test_a_threshold_on_a_change_is_a_jump():
    model = ou(mean=0.0)
    rises = Statistic(first, [0, 1], lambda v: (v[:, 1] - v[:, 0] > 0.1) * (1 + v[:, 0] * 0))
    estimate = torchsens.sensitivity(model, rises, [0.0], 1.0, wrt="mean", tol=0.02, seed=0)
    moved, spread = lambda: model.mean * (1 - torch.exp(-model.rate)), ou_covariance(model, 1, 0.0)
    agrees_all(
        estimate,
        *truth_of(lambda: torch.special.ndtr((moved() - 0.1) / spread.detach().sqrt()), model),
    )
    with pytest.raises(ValueError, match="the observable jumps"):
        torchsens.sensitivity(model, rises, [0.0], 1.0, wrt="mean", estimator=Spring())


@pytest.mark.parametrize("T", [2.0, math.inf])
@pytest.mark.parametrize("estimator", [None, FiniteDifference()])
def test_expectation_gives_a_dict_of_tensors(T, estimator):
    model = ou()
    asked = {"mean": first, "lagged": autocovariance(first, [0.0, 0.5])}
    paths = 2**13 if math.isinf(T) else 2**15
    found = torchsens.expectation(model, asked, [0.7], T, paths=paths, estimator=estimator, seed=0)
    assert {name: result.shape for name, result in found.items()} == {"mean": (), "lagged": (2,)}
    loss = lambda mean, lagged: mean + lagged @ lagged.new_tensor([1.0, 3.0])
    loss(**found).backward()
    mean = lambda: model.mean + (0.7 - model.mean) * torch.exp(-model.rate * min(T, 100))
    value, slopes = truth_of(lambda: loss(mean(), ou_covariance(model, T - 0.5, [0.0, 0.5])), model)
    assert abs(loss(**found) - value) < 0.03
    for name, tensor in model.named_parameters():
        assert abs(tensor.grad - slopes[name]) < 0.05 * abs(slopes[name])


def test_slopes_by_each_start_of_an_ensemble():
    x0 = torch.tensor([[0.0], [1.0], [5.0]]).double()
    for estimator in (Pathwise(), FiniteDifference(0.01)):
        options = {"wrt": "x0", "paths": 3 * 2**11, "estimator": estimator, **QUICK}
        estimate = torchsens.sensitivity(ou(), variance(first), x0, 0.3, **options)
        agrees(*slope_of(estimate), 2 / 3 * (x0 - 2) * math.exp(-0.9))


@pytest.mark.parametrize("T", [1.0, math.inf])
def test_zero_noise_extrapolates_the_statistic_itself(T):
    drift = Scaled(lambda k, x: k - x, 2.0)
    options = {"sigmas": [0.5, 1.0], "T": T, "tol": 0.05, **QUICK}
    asked = Statistic(first, [0, 0.5], lambda v: v.prod(1), lambda m: 3 * m)
    estimate = torchsens.zero_noise(drift, asked, torch.zeros(1).double(), **options)
    share = (1 - math.exp(-T)) * (1 - math.exp(0.5 - T))
    agrees_all(estimate, 12 * share, {"k": 12 * share})


def test_names_reach_the_table_the_board_the_plot_and_the_file(tmp_path):
    asked = {"level": first, "memory": autocorrelation(first, [0, 0.5, 1])}
    options = {"paths": 512, "writer": tmp_path, "wrt": ["rate", "sigma"], "times": [1.5], **QUICK}
    estimate = torchsens.sensitivity(ou(), asked, [0.0], 2.0, **options)
    assert "d/d rate of memory[2]" in repr(estimate) and "memory" in estimate
    assert {"value/level/mean", "grad.rate/memory[1]/stderr"} <= scalars(tmp_path)[0].keys()
    estimate.save(tmp_path / "own.json")
    for name in asked:
        loaded = Estimate.load(tmp_path / "own.json")[name]
        same(loaded, estimate[name])
        same(loaded.by_time[1.5], estimate[name].by_time[1.5])
    value, by_rate, _ = loaded.plot().axes
    assert (value.get_xlabel(), by_rate.get_ylabel()) == ("lag", "d/d rate") and value.collections
    np.testing.assert_allclose(by_rate.lines[0].get_xydata().T, [[0, 0.5, 1], loaded.grad["rate"]])
    assert len(estimate.plot().axes) == 6
    with pytest.raises(KeyError, match="'level', 'memory'"):
        estimate["other"]


def test_a_warning_names_its_statistic():
    asked = {"quiet": lambda x: 0 * x[:, 0], "wild": variance(height)}
    options = {"paths": 512, **QUICK}
    with pytest.warns(torchsens.TrustWarning, match="d/d drift.rho of 'wild'"):
        torchsens.sensitivity(lorenz(), asked, LORENZ_X0, 15.0, estimator=Pathwise(), **options)


def test_a_checkpoint_resumes_and_knows_its_statistic(tmp_path):
    def run(asked, paths, **more):
        options = {"estimator": Spring(1.0), "stepper": Euler(0.1), **QUICK}
        return torchsens.sensitivity(ou(), asked, [0.0], 1.0, paths=paths, **options, **more)

    asked, kept = autocorrelation(first, [0.5]), {"checkpoint": tmp_path / "run.json"}
    run(asked, 1024, **kept)
    same(run(asked, 4096, **kept), run(asked, 4096))
    for other in (autocorrelation(first, [0.4]), autocovariance(first, [0.5]), {"a": asked}, first):
        with pytest.raises(ValueError, match="another statistic"):
            run(other, 4096, **kept)
    level, kept = np.array(1.0), {"checkpoint": tmp_path / "other.json", "wrt": []}
    above = lambda pick: Statistic(first, [0, 0.1], lambda v: pick(v, 1) > torch.as_tensor(level))
    run(above(torch.amax), 1024, **kept)
    with pytest.raises(ValueError, match="another statistic"):
        run(above(torch.amin), 1024, **kept)
    level += 0.001
    with pytest.raises(ValueError, match="another statistic"):
        run(above(torch.amax), 1024, **kept)


def test_the_check_sees_a_wrong_lag(monkeypatch):
    place = torchsens.programs.lag_cycle.LagCycle.place
    monkeypatch.setattr(
        torchsens.programs.lag_cycle.LagCycle, "place", lambda self, lag: place(self, lag / 2)
    )
    with pytest.warns(torchsens.TrustWarning, match="failed its check"):
        torchsens.stationary(ou(), autocorrelation(first, [0.5]), [0.0], wrt=[], seed=0)


weight = torch.ones(1, requires_grad=True)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (lambda: Statistic(first, [0.5, 0.1]), "increasing order"),
        (lambda: Statistic(first, range(5000)), "more lags than the limit"),
        (lambda: spectrum(first, 0.1, 10**9), "more lags than the limit"),
        (lambda: histogram(first, [1, 1]), "edges must be"),
        (lambda: autocovariance(first, [1.5]), "the lags span 1.5"),
        (lambda: Statistic(first, None, lambda v: (v - v.mean(0)) ** 2), "combine mixes paths"),
        (lambda: Statistic(first, [0, 1], lambda v: v[:, 2]), r"failed on values \(paths, 2, 1\)"),
        (lambda: Statistic(first, None, lambda v: v * v.detach()), "autograd misses"),
        (lambda: Statistic(first, None, lambda v: v * weight), "requires grad"),
        (lambda: Statistic(first, then=lambda m: m * m.detach()), "autograd does not see"),
        (lambda: Statistic(first, then=lambda m: m * m.item()), "torch.where for a choice"),
        (lambda: Statistic(first, [0, 0.5], then=lambda m: m.argmax()), "autograd does not see"),
        (lambda: autocorrelation(lambda x: 0 * x, [0.5]), "function of the means is not finite"),
        (lambda: histogram(lambda x: x.log(), [-1, 0, 1]), "not finite"),
        (lambda: {"a": first, "b": lambda x: x.sum()}, "'b' must return a row for each path"),
        (lambda: {1: first}, "under a name of its own"),
    ],
)
def test_what_cannot_be_done_is_refused(asked, message):
    with pytest.raises((ValueError, TypeError, torchsens.DivergenceError), match=message):
        torchsens.sensitivity(ou(), asked(), [1.0], 1.0, paths=256, wrt="rate", **QUICK)


def test_mlmc_and_maps_refuse_by_name():
    for asked in (variance(first), Statistic(first, [0, 0.5])):
        with pytest.raises(ValueError, match="no Statistic with lags or `then`"):
            torchsens.mlmc(ou(), asked, [0.0], 1.0)
    with pytest.raises(ValueError, match="each of lags = 0.3 is not a whole number"):
        torchsens.stationary(linear_map()[0], autocovariance(first, [0.3]), [0.0])
    with pytest.raises(ValueError, match="would log its observable"):
        torchsens.stationary(linear_map()[0], autocovariance(first, [1e6]), [0.0])
