"""What no path has met is met, or is in the error."""

import math
import warnings

import pytest
import torch
from torch.special import ndtr

from tests.helpers import Model, Scaled, agrees, double_well_truth, first, in_sweep, truth_of
from torchsens import SDE, Map, TrustWarning, mlmc, sensitivity, stationary
from torchsens.models import DoubleWell, OrnsteinUhlenbeck


def walk_and_payoff(strike):
    """A Brownian motion at time 1, and the mean of its excess over the strike."""
    model = Model(lambda m, t, y: m.drift + 0 * y, lambda m, t, y: 1 + 0 * y, drift=0.0)

    def price():
        d = model.drift - strike
        return d * ndtr(d) + (-(d**2) / 2).exp() / math.sqrt(2 * math.pi)

    return model, lambda y: (y[:, 0] - strike).relu(), truth_of(price, model)


@pytest.mark.parametrize("call", [sensitivity, mlmc])
def test_a_payoff_that_the_first_paths_miss_is_reached(call):
    model, payoff, (_, slopes) = walk_and_payoff(3.3)
    found = call(model, payoff, [0.0], 1.0, rtol=0.15, seed=0)
    assert found.converged
    agrees(found.grad["drift"], found.grad_stderr["drift"], slopes["drift"], power=1e-4)


def test_with_too_few_paths_the_error_covers_it():
    model, payoff, (value, slopes) = walk_and_payoff(4.0)
    found = sensitivity(model, payoff, [0.0], 1.0, paths=256, seed=0)
    assert found.value == 0 and value < found.value_stderr < 1e3 * value
    assert slopes["drift"] < found.grad_stderr["drift"]


def test_a_rare_shock_is_counted():
    chain = Map(Scaled(lambda k, x: x + 100 * k * (torch.rand_like(x) < 1e-4), 1.0), 0)
    found = sensitivity(chain, first, [0.0], 2, rtol=0.1, seed=0)
    agrees(found.grad["step.k"], found.grad_stderr["step.k"], 0.02, power=0.003)


def all_of_six(k, x):
    return x + k + 1e4 * (torch.rand(len(x), 6) < 0.15).all(1, True)


def middle_of_three(k, x):
    odds = torch.tensor([0.5, 1.14e-5, 0.5 - 1.14e-5]).expand(len(x), 3)
    return x + k + 1e4 * (torch.multinomial(odds, 1) == 1)


@pytest.mark.parametrize("step", [all_of_six, middle_of_three])
def test_a_shock_that_is_no_far_tail_of_one_draw_is_counted_too(step):
    found = sensitivity(Map(Scaled(step, 1.0), 0.1), first, [0.0], 10, tol=0.2, wrt=[], seed=0)
    agrees(found.value, found.value_stderr, 10 + 1e5 * 1.14e-5, power=0.2)


def test_a_parameter_in_a_branch_that_few_paths_take_is_read():
    drift = Scaled(lambda k, x: -x - k * (x - 1.5).relu() if (x > 1.5).any() else -x, 3.0)
    options = {"paths": 2048, "wrt": "drift.k", "backend": "torch", "seed": 0}
    assert sensitivity(SDE(drift, 1.0), first, [0.0], 2.0, **options).grad["drift.k"] < 0


def test_a_slope_that_is_zero_by_structure_does_not_widen_the_others():
    pair = SDE(Scaled(lambda k, x: torch.stack([k - x[:, 0], -x[:, 1]], 1), 1.0), 1.0)
    found = sensitivity(pair, lambda x: x**2, [0.0, 0.0], 1.0, paths=1024, seed=0)
    noise = (found.value_variance / found.paths).sqrt()
    assert (found.value_stderr < 1.15 * noise).all() and found.grad_stderr["drift.k"][1] == 0


@pytest.mark.parametrize("seed", [1, *map(in_sweep, range(2, 8))])
def test_a_shallow_well_is_in_the_slope(seed):
    values = {"tilt": 0.2, "sigma": 0.32}
    found = stationary(DoubleWell(**values), first, [1.0], wrt="sigma", rtol=0.06, seed=seed)
    truth = double_well_truth(first, **values)[1]["sigma"]
    agrees(found.grad["sigma"], found.grad_stderr["sigma"], truth, sigmas=4)


def test_a_parameter_at_zero_acts_through_a_coordinate_at_rest():
    """u follows a, and shifts Lorenz's ρ, by which the slope of the mean of z is 1.00."""

    def drift(a, state):
        x, y, z, u = state.unbind(1)
        return torch.stack([10 * (y - x), x * (28 + u - z) - y, x * y - 8 / 3 * z, a - u], 1)

    ode = SDE(Scaled(drift, 0.0, torch.float32), 0)
    found = stationary(ode, lambda s: s[:, 2], [-2.4, -3.7, 15.0, 0.0], seed=0)
    agrees(found.grad["drift.k"], found.grad_stderr["drift.k"], 1.002, slack=0.002)


def test_a_parameter_that_is_never_read_is_refused_by_name_and_else_reported():
    model = OrnsteinUhlenbeck()
    model.spare = torch.nn.Parameter(torch.tensor(1.0))
    with pytest.raises(ValueError, match="never read 'spare'"):
        sensitivity(model, first, [1.0], 1.0, paths=64, wrt=["rate", "spare"])
    with warnings.catch_warnings(action="ignore", category=TrustWarning):
        found = sensitivity(model, first, [1.0], 1.0, paths=64, seed=0)
    assert "never read 'spare'" in found.warnings[0] and found.grad["spare"] == 0
