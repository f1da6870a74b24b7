"""The default step's bias is measured, counted and shrunk, against closed forms."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp

from tests.helpers import Model, Scaled, agrees, first, geometric, height, lorenz, square, truth_of
from torchsens import SDE, Euler, FiniteDifference, SplitRK4, TrustWarning, expectation, sensitivity


def growth():
    return Model(lambda m, t, y: m.mu * y, lambda m, t, y: 0.05 * y, mu=0.5)


def test_the_error_covers_the_step_and_shrinks_with_tol():
    for tol in (4.0, 0.5):
        found = sensitivity(growth(), first, [1.0], 8.0, tol=tol, seed=0)
        assert found.converged
        agrees(found.grad["mu"], found.grad_stderr["mu"], 8 * math.exp(4), power=tol, sigmas=4)


def test_with_paths_the_bias_is_still_counted():
    """Twelve noises that read their neighbours get Euler steps, which have a large bias."""
    model = Model(lambda m, t, y: m.mu * y, lambda m, t, y: 1e-3 * y.roll(1, 1), mu=0.5)
    found = sensitivity(model, first, torch.ones(12), 8.0, paths=512, seed=0)
    miss = abs(found.grad["mu"] - 8 * math.exp(4))
    assert "Euler" in found.settings["stepper"] and 0.5 < found.grad_bias["mu"] / miss < 2


def test_differences_at_close_times_keep_their_tallies_apart():
    model = Model(lambda m, t, y: m.mu * y, lambda m, t, y: 1e-4 * y.roll(1, 1), mu=1.0)
    options = {"times": [0.001, 0.5], "estimator": FiniteDifference(), "tol": 0.01, "seed": 0}
    found = sensitivity(model, first, torch.ones(12), 1.0, **options)
    for t, then in found.by_time.items():
        agrees(then.grad["mu"], then.grad_stderr["mu"], t * math.exp(t), power=0.01)


def test_an_ode_that_only_grows_is_not_taken_for_chaos():
    found = sensitivity(SDE(Scaled(torch.mul, 1.0), 0), first, [1.0], 5.0, seed=0)
    agrees(found.grad["drift.k"], found.grad_stderr["drift.k"], 5 * math.exp(5), slack=0.01)


def test_nor_is_an_outbreak_from_one_case_in_a_million():
    def drift(contact, x):
        infections = contact * x[:, 0] * x[:, 1]
        return torch.stack([-infections, infections - 0.3 * x[:, 1]], -1)

    def susceptible(contact):
        def rates(_, x):
            return drift(contact, torch.tensor(x)[None])[0].numpy()

        return solve_ivp(rates, (0, 30), [1, 1e-6], rtol=1e-10, atol=1e-14).y[0, -1]

    found = sensitivity(SDE(Scaled(drift, 0.9), 0), first, [1.0, 1e-6], 30.0, seed=0)
    slope = (susceptible(0.9001) - susceptible(0.8999)) / 0.0002
    agrees(found.grad["drift.k"], found.grad_stderr["drift.k"], slope, slack=1e-4)
    assert found.settings["check"].startswith("passed")


def test_but_chaos_is_known_whatever_coordinate_starts_small():
    with pytest.warns(TrustWarning, match="chaotic"):
        sensitivity(lorenz(0.0), height, [1.0, 1.0, 1e-6], 20.0, seed=0)


def test_expectation_counts_the_bias_of_a_transient_that_is_gone_by_the_last_time():
    """With the step that suits T, these variances are 5 to 8% off."""
    sde = SDE(lambda t, x: -(0.2 + 50 * torch.exp(-t / 2)) * x, 1.0)
    for time in (0.01, 0.3):
        s = torch.linspace(0, time, 2001, dtype=torch.float64)
        decay = 0.2 * (time - s) + 100 * (torch.exp(-s / 2) - math.exp(-time / 2))
        variance = torch.trapezoid(torch.exp(-2 * decay), s)
        found = expectation(sde, square, [0.0], 16.0, times=[time, 16.0], paths=10**5, seed=0)
        assert abs(found[0] / variance - 1) < 0.025 + 4 * (2 / 10**5) ** 0.5


@pytest.mark.parametrize("breaks", [(), [3.0]])
def test_a_time_within_the_first_steps_is_within_its_error(breaks):
    """A free particle's position has the variance t³ / 3, and t³ / 2 after one step."""
    particle = SDE(lambda x: torch.stack([x[:, 1], 0 * x[:, 1]], -1), [0.0, 1.0])
    options = {"times": [0.001, 0.1, 0.2, 1.0], "breaks": breaks, "paths": 20_000, "seed": 0}
    found = sensitivity(particle, square, [0.0, 0.0], 10.0, wrt="sigma", **options)
    for t, then in found.by_time.items():
        agrees(then.value, then.value_stderr, t**3 / 3)
        agrees(then.grad["sigma"][1], then.grad_stderr["sigma"][1], 2 * t**3 / 3)


def test_a_named_stepper_gives_its_own_chain():
    found = sensitivity(growth(), first, [1.0], 8.0, tol=1.0, stepper=Euler(0.25), seed=0)
    agrees(found.grad["mu"], found.grad_stderr["mu"], 8 * 1.125**31, power=1.0)


def test_splitting_has_weak_order_two_under_noise_that_depends_on_the_state():
    """Euler's kicks would leave a bias of 3% in this mean square."""
    model, square = geometric(), lambda y: y[:, 0] ** 2
    model.s.data.fill_(0.7)
    value, slopes = truth_of(lambda: (2 * model.mu + model.s**2).exp(), model)
    found = sensitivity(model, square, [1.0], 1.0, paths=2**21, stepper=SplitRK4(0.25), seed=0)
    agrees(found.value, found.value_stderr, value, power=0.004 * value, slack=0.002 * value)
    agrees(found.grad["mu"], found.grad_stderr["mu"], slopes["mu"], slack=0.002 * slopes["mu"])


def test_and_under_noises_that_do_not_commute():
    """dx = a y dW₁ and dy = a x dW₂, so the mean of x² goes as cosh(a² t)."""
    model = Model(lambda m, t, y: 0 * y, lambda m, t, y: m.a * y.flip(1), a=1.0)
    options = {"paths": 2**21, "wrt": [], "stepper": SplitRK4(0.25), "seed": 0}
    found = sensitivity(model, lambda y: y[:, 0] ** 2, [1.0, 0.0], 1.0, **options)
    agrees(found.value, found.value_stderr, math.cosh(1), power=0.005, slack=0.004)


@pytest.mark.parametrize("T", [6.0, math.inf])
def test_expectation_holds_its_biases_to_three_per_cent(T):
    """A spring whose noise grows with its stretch. Its second moments obey a linear ODE."""

    def drift(m, t, y):
        return torch.stack([y[:, 1], -4 * y[:, 0] - m.c * y[:, 1]], 1)

    def noise(m, t, y):
        return torch.stack([0 * y[:, 0], (1 + 0.3 * y[:, 0] ** 2).sqrt()], 1)

    model = Model(drift, noise, c=0.5)

    def exact():  # of (x², xv, v², 1)
        rates = torch.tensor([[0, 2, 0, 0], [-4, 0, 1, 0], [0.3, -8, 0, 1], [0, 0, 0, 0]]).double()
        rates = rates - model.c * torch.diag(torch.tensor([0, 1, 2, 0]))
        return torch.linalg.matrix_exp(min(T, 100) * rates)[0, 3]

    truth, paths = truth_of(exact, model)[1]["c"], 2**17 if math.inf > T else 2**13
    expectation(model, lambda y: y[:, 0] ** 2, [0.0, 0.0], T, paths=paths, seed=0).backward()
    assert float(model.c.grad) == pytest.approx(float(truth), rel=0.04)
