"""Finite differences with no bump given, ODEs, and the race among estimators."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import (
    LINEAR_X0,
    LORENZ_X0,
    Model,
    agrees,
    agrees_all,
    first,
    height,
    in_sweep,
    linear,
    linear_truth,
    lorenz,
    parameter,
    quadratic,
    same,
    square,
    truth_of,
)
from tests.model.test_habits import ROOTS, cir
from torchsens import (
    SDE,
    DivergenceError,
    Estimate,
    Euler,
    FiniteDifference,
    TrustWarning,
    expectation,
    mlmc,
    sensitivity,
    stationary,
)
from torchsens.cli import main
from torchsens.models import DoubleWell, Lorenz63, Lorenz96, OrnsteinUhlenbeck, Rossler

AUTO = FiniteDifference()


def test_all_entries_at_once_are_exact_for_the_chain(backend):
    sde, wrt = linear(), ["drift.matrix", "drift.offset", "sigma", "x0"]
    options = {"estimator": AUTO, "stepper": Euler(0.125), "backend": backend, "seed": 0}
    estimate = sensitivity(
        sde, quadratic, LINEAR_X0, 1.0, paths=2**17, times=[0.5], wrt=wrt, **options
    )
    assert estimate.backend == backend and estimate.paths == 2**17
    for T, at_time in estimate.by_time.items():
        agrees_all(at_time, *linear_truth(sde, T, round(8 * T)), power=0.03)


@pytest.mark.sweep
def test_the_errors_of_a_sign_design_are_its_real_errors():
    """The entries' effects on one another are far above the noise, and must not count."""
    model = OrnsteinUhlenbeck(mean=[0.0] * 6, sigma=0.05).double()
    total = lambda x: x.sum(1) ** 2
    options = {"estimator": AUTO, "stepper": Euler(0.5), "wrt": "mean", "paths": 256}
    runs = [sensitivity(model, total, [1.0] * 6, 1.0, seed=seed, **options) for seed in range(40)]
    scores = torch.cat([(run.grad["mean"] - 2.25) / run.grad_stderr["mean"] for run in runs])
    assert 0.6 < scores.square().mean().sqrt() < 1 + 4 / math.sqrt(80)
    assert max(run.grad_stderr["mean"].max() for run in runs) < 0.03


def test_a_bumps_bias_is_counted_and_shrinks_with_tol():
    model = Model(lambda m, t, y: (5 * m.a).sin() + 0 * y, lambda m, t, y: 0 * y + 1e-3, a=0.1)
    for tol in (0.1, 1e-4):
        estimate = sensitivity(model, first, [0.0], 1.0, tol=tol, estimator=AUTO, seed=0)
        error = abs(float(estimate.grad["a"]) - 5 * math.cos(0.5))
        assert estimate.converged and estimate.grad_stderr["a"] <= tol
        assert 0.8 * error < estimate.grad_stderr["a"] < 1.5 * error


def test_a_bump_stays_in_its_parameters_domain():
    model = Model(lambda m, t, y: 1e-3 * m.k.log() - y, lambda m, t, y: torch.ones_like(y), k=1e-4)
    estimate = sensitivity(model, first, [0.0], 1.0, tol=0.01, estimator=AUTO, seed=0)
    agrees(estimate.grad["k"], estimate.grad_stderr["k"], 10 * (1 - math.exp(-1)))


class Above(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = parameter(0.5)

    def forward(self, x):
        return x[:, 0] > self.level


@pytest.mark.parametrize("T", [1.0, math.inf])
def test_a_probability_by_the_noise_and_its_threshold_is_the_defaults_to_give(T):
    model, above = OrnsteinUhlenbeck().double(), Above()
    options = {"tol": 0.006, "wrt": ["sigma", "observable.level"], "seed": 0}
    call = stationary if math.isinf(T) else lambda *a, **k: sensitivity(*a, T, **k)
    estimate = call(model, above, [0.0], **options)
    tail = torch.special.ndtr(-above.level / model.sigma * math.sqrt(2 / (1 - math.exp(-2 * T))))
    grads = dict(zip(options["wrt"], torch.autograd.grad(tail, [model.sigma, above.level])))
    assert estimate.converged and estimate.settings["estimator"] == repr(AUTO)
    agrees_all(estimate, tail, grads)


@pytest.mark.sweep
@pytest.mark.parametrize("root", ["clamp", "abs"])
def test_square_root_noise_that_touches_zero(root):
    model, (value, grads) = cir(0.5, ROOTS[root])
    estimate = sensitivity(model, square, [0.04], 1.0, paths=65536, seed=0)
    agrees_all(estimate, value, grads, slack=5e-4, power=0.005)
    expectation(model, square, [0.04], 1.0, paths=65536, seed=0).backward()
    agrees(model.mean.grad, estimate.grad_stderr["mean"], grads["mean"])


def test_mlmc_asks_for_a_bump():
    with pytest.raises(ValueError, match=r"needs a number: FiniteDifference\(bump\)"):
        mlmc(linear(), first, LINEAR_X0, 1.0, tol=0.1, estimator=AUTO)


def test_lorenz_with_no_noise(tmp_path):
    options = {"tol": 0.004, "wrt": ["rho", "sigma"], "checkpoint": tmp_path / "run.json"}
    estimate = stationary(Lorenz63(sigma=0), height, LORENZ_X0, seed=0, **options)
    assert estimate.converged and estimate.steps < 2e8
    agrees_all(estimate, 23.550, {"rho": 1.003, "sigma": 0.0}, slack=0.001, power=0.01)
    same(stationary(Lorenz63(sigma=0), height, LORENZ_X0, **options), estimate, rtol=0)
    assert Estimate.from_dict(estimate.to_dict()).by_bump.keys() == estimate.by_bump.keys()


def test_an_ode_in_a_loss_and_on_the_command_line(capsys):
    model = Lorenz63(sigma=0)
    slopes = [
        torch.autograd.grad(expectation(model, height, LORENZ_X0, math.inf, paths=512), model.rho)[
            0
        ]
        for _ in range(12)
    ]
    agrees(
        torch.stack(slopes).mean(), torch.stack(slopes).std() / 12**0.5, 1.003, sigmas=5, slack=0.01
    )
    assert (
        main(
            [
                "stationary",
                "lorenz",
                "--sigma",
                "0",
                "--observable",
                "z",
                "--wrt",
                "rho",
                "--tol",
                "0.02",
            ]
        )
        == 0
    )
    assert "FiniteDifference" in capsys.readouterr().out


def test_a_finite_time_ode_has_its_own_slope_and_chaos_is_warned_of():
    estimate = sensitivity(OrnsteinUhlenbeck(sigma=0), first, [1.0], 1.0, tol=1e-3, wrt="rate")
    agrees_all(estimate, math.exp(-1), {"rate": -math.exp(-1)}, slack=1e-5)
    with pytest.warns(TrustWarning, match="chaotic and has no noise"):
        sensitivity(lorenz(0.0), height, LORENZ_X0, 30.0, paths=2)


def test_forty_forcings_at_once():
    model = Lorenz96(forcing=[8.0] * 40)
    energy = lambda x: x.square().mean(1)
    estimate = stationary(model, energy, model.x0, tol=0.01, wrt="forcing", estimator=AUTO, seed=0)
    assert estimate.converged and estimate.backend == "fused"
    assert estimate.steps < 3e7
    agrees(estimate.value, estimate.value_stderr, 18.96, power=0.06)  # tol is not the value's
    slopes, errors = estimate.grad["forcing"], estimate.grad_stderr["forcing"]
    agrees(slopes, errors, torch.full((40,), 3.436 / 40), slack=1e-3, power=0.03)


def test_an_oscillator_that_keeps_its_phase_is_answered():
    model = Rossler()
    estimate = stationary(model, height, model.x0, tol=0.2, wrt="a", seed=0)
    assert estimate.converged and estimate.settings["estimator"] == repr(AUTO)
    agrees_all(estimate, 0.872, {"a": 3.60}, slack=0.004, power=0.2)
    assert estimate.settings["mode"] == "differences" and not estimate.by_window


def test_a_statistic_with_no_derivative_is_said_so():
    model = Rossler(sigma=0)
    with pytest.warns(TrustWarning, match="no derivative at this accuracy"):
        estimate = stationary(model, height, model.x0, tol=0.1, wrt="a", seed=0)
    slopes = [float(at_bump.grad["a"]) for at_bump in estimate.by_bump.values()]
    assert not estimate.converged and max(slopes) - min(slopes) > 3
    assert "\nbump " in str(estimate) and estimate.plot().axes[0].get_xlabel() == "bump"


@pytest.mark.parametrize("spin", [0.0, 3.0], ids=["fixed point", "limit cycle"])
def test_an_ode_need_not_be_chaotic(spin):
    def drift(m, t, s):
        x, y = s.unbind(1)
        if not spin:
            return torch.stack([m.a - x * x.abs(), -y + 1], 1)
        growth = m.a - x * x - y * y
        return torch.stack([growth * x - spin * y, growth * y + spin * x], 1)

    model = Model(drift, lambda m, t, y: torch.zeros_like(y), a=1.3)
    estimate = stationary(model, square, [0.5, 0.1], tol=1e-3, seed=0)
    assert estimate.converged
    share = 0.5 if spin else 1.0
    agrees_all(estimate, 1.3 * share, {"a": share}, slack=1e-4)


def test_another_attractor_gets_the_answer_for_this_one_and_a_warning():
    model = DoubleWell(sigma=0.15).double()
    with pytest.warns(TrustWarning, match="another attractor"):
        estimate = stationary(model, first, [1.0], tol=0.003, wrt="tilt", seed=0)
    x = torch.linspace(0.2, 2, 2000, dtype=torch.float64)
    well = lambda: (2 * (x**2 / 2 - x**4 / 4 + model.tilt * x) / 0.15**2).softmax(0) @ x
    assert not estimate.converged
    agrees_all(estimate, *truth_of(well, model), slack=1e-3)


def test_an_escape_is_not_blamed_on_the_step():
    with pytest.raises(DivergenceError, match="noise lets paths escape") as caught:
        stationary(SDE(lambda x: x * x - 1, 0.9), first, [-1.0], tol=0.01, seed=0)
    assert "shorter step" not in str(caught.value)


FORCINGS = {
    "wave": (lambda t: torch.cos(2 * t), 0.1),
    # Of x' = ±1 − x over half periods of π / 2, the mean square.
    "square": (
        lambda t: 1 - 2 * (t % math.pi > math.pi / 2),
        1 - math.tanh(math.pi / 4) * 4 / math.pi,
    ),
}


@pytest.mark.parametrize(
    ("name", "sigma"),
    [("wave", 0.5), ("wave", 0.0), in_sweep("square", 0.5), in_sweep("square", 0.0)],
)
def test_a_periodically_forced_model(name, sigma):
    (u, power), size = FORCINGS[name], parameter(1.0)
    model = Model(lambda m, t, y: m.a * u(t) - y, lambda m, t, y: torch.full_like(y, sigma), a=1.0)
    estimate = stationary(model, square, [0.0], period=math.pi, tol=0.003, seed=0)
    assert estimate.converged
    agrees_all(estimate, power + sigma**2 / 2, {"a": 2 * power}, slack=2e-4)
    sde = SDE(lambda t, y: size * u(t) - y, sigma)
    expectation(sde, square, [0.0], math.inf, period=math.pi, paths=4096, seed=0).backward()
    assert float(size.grad) == pytest.approx(2 * power, rel=0.04)
    with pytest.raises(ValueError, match="does not repeat after period=3"):
        stationary(model, square, [0.0], period=3, tol=0.003)


def test_noise_on_one_coordinate_under_chaos():
    default = stationary(lorenz([0.0, 0.0, 0.3]), height, LORENZ_X0, tol=0.01, seed=0)
    assert default.converged and default.settings["estimator"] == repr(AUTO)
    agrees(default.grad["drift.rho"], default.grad_stderr["drift.rho"], 1.0, slack=0.01)


@pytest.mark.parametrize("damping", [0.5, 1.5])
def test_van_der_pols_one_cycle_is_taken_for_no_second_attractor(damping):
    def drift(s):
        x, v = s.unbind(1)
        return torch.stack([v, damping * (1 - x * x) * v - x], 1)

    # Over a cycle the damping does no work, so the mean of (1 − x²) v² is zero.
    work = lambda s: (1 - s[:, 0] ** 2) * s[:, 1] ** 2
    estimate = stationary(SDE(drift, 0.0), work, [0.5, 0.1], tol=2e-3, seed=0)
    assert estimate.converged and abs(estimate.value) < 4 * estimate.value_stderr + 1e-4


def test_the_race_is_won_by_operations_and_the_losers_check_the_winner(monkeypatch):
    call = lorenz(0.5), height, LORENZ_X0
    default = stationary(*call, tol=0.005, seed=0)
    assert default.settings["estimator"] == repr(AUTO) and default.steps < 3e8
    agrees(default.grad["drift.rho"], default.grad_stderr["drift.rho"], 0.9928, slack=0.001)

    # A spring that drops its weight.
    monkeypatch.setattr(
        "torchsens.programs.readouts.WindowedAverage._weight_term_of",
        lambda self, _: lambda w: 0 * w[:, : self.rows, None],
    )
    monkeypatch.setattr(
        "torchsens.drivers.long_time.averaging.Averaging.steps_to_go", lambda self: 1e30
    )
    with pytest.warns(TrustWarning, match="disagree on d/d drift.rho"):
        assert not stationary(*call, tol=0.05, seed=0).converged
