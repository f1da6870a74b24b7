"""The loop to a tolerance, on a sampling whose noise and bias are known."""

from types import SimpleNamespace

import pytest
import torch

from torchsens import TrustWarning
from torchsens.drivers.long_time.long_step import LongStep
from torchsens.drivers.training.bias_tuning import _BiasStudy
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.refinement import Sampling, refine
from torchsens.sampling.step_bias import StepBias
from torchsens.sampling.summary import Summary
from torchsens.sampling.tolerance import Tolerance


def cell(number):
    return torch.full((1, 1), float(number), dtype=torch.float64)


class Known(Sampling):
    """Its noise is 1 / √paths."""

    def __init__(self, bias, turns=99):
        super().__init__(type("Run", (), {"out_of_time": False}))
        self.paths, self.dial = 100, Dial(self, bias, turns)
        self.approximations = [self.dial]

    def sampled(self):
        return Summary(cell(1), cell(self.paths**-0.5), cell(1), cell(0))

    def grow(self, factor):
        self.paths *= min(8, max(1.1, factor))

    def seconds(self):
        return 0.0


class Dial(Approximation):
    def __init__(self, sampling, size, turns):
        self.sampling, self.size, self.turns = sampling, size, turns

    def bias(self):
        return Bias(cell(self.size), cell(self.size))

    def tighten(self):
        if not self.turns:
            raise Exhausted("the dial is at its end")
        self.size, self.turns, self.sampling.paths = self.size / 4, self.turns - 1, 100


def refined(sampling, tol):
    return refine(sampling, Tolerance(tol), lambda seconds: True)


@pytest.mark.parametrize(("bias", "left"), [(0.002, 0.002), (0.0095, 0.0095 / 4), (0.64, 0.0025)])
def test_a_dial_turns_only_while_that_is_cheaper_than_more_paths(bias, left):
    sampling = Known(bias)
    assert refined(sampling, 0.01) and sampling.dial.size == pytest.approx(left)
    error = float(sampling.summary().error)
    assert error == pytest.approx((1 / sampling.paths + left**2) ** 0.5) and 0.009 < error <= 0.01


def test_a_dial_at_its_end_leaves_its_bias_in_the_error():
    sampling = Known(0.8, turns=1)
    with pytest.warns(TrustWarning, match="at its end"):
        assert not refined(sampling, 0.01)
    assert sampling.summary().error > 0.2


@pytest.mark.parametrize(
    ("step", "turn", "sound"), [(0.1, 0.35, True), (0.2, 0.35, False), (0.2, 9, True)]
)
def test_a_step_is_too_long_if_its_bias_turns_back_before_twice_it(step, turn, sound):
    """As in a double well, where steps of 0.4 throw some paths over the barrier."""

    def bias_of(h):
        return h**2 if h < turn else 0.2**2

    def simulation(h):
        stepper = SimpleNamespace(step=h)
        return SimpleNamespace(stepper=stepper, order=2, coarsened=lambda n: simulation(n * h))

    def tally_of(simulation, paths):
        mean, variance = cell(1 + bias_of(simulation.stepper.step))[None], cell(1e-6)[None]
        return SimpleNamespace(mean=mean, variance=variance, stderr=variance, paths=paths)

    study = SimpleNamespace(simulation=simulation(0.1), tally_of=tally_of, row=0, tol=cell(1))
    doubled = StepBias(study, {2: 1})
    between = LongStep(doubled, tally_of)
    study.simulation = simulation(step)
    study.tally = tally_of(study.simulation, 100)
    doubled.measure(100)
    between.measure(100)
    size = doubled.bias().size.hypot(between.bias().size)
    assert float(size) == pytest.approx(bias_of(step), rel=1e-3) and between.bias().sound == sound


def step_bias_of(true_bias):
    """What is measured of each slope's `true_bias`, with an error of 1."""
    noise = torch.randn(len(true_bias), generator=torch.Generator().manual_seed(0))
    change = torch.cat([torch.zeros(1), 3 * true_bias + 3 * noise])[None, None].double()
    error = torch.full_like(change, 3 / 2**0.5)
    fine, coarse = (
        SimpleNamespace(mean=mean, variance=error**2, stderr=error, paths=1)
        for mean in (0 * change, change)
    )
    simulation = SimpleNamespace(order=2, coarsened=lambda factor: None)
    study = SimpleNamespace(
        simulation=simulation, tally=fine, tally_of=lambda *_: coarse, row=0, tol=cell(1)
    )
    step = StepBias(study, {2: 1})
    step.measure(1)
    return step.bias().size[0]


def test_a_bias_that_many_slopes_share_is_found_though_each_hides_it_in_noise():
    measured = step_bias_of(torch.full((1000,), -1.0))
    assert measured[0] == 0 and measured[1:].median() == pytest.approx(1, abs=0.2)


def test_the_bias_of_one_slope_is_not_laid_on_the_others():
    true_bias = torch.zeros(1000)
    true_bias[0] = 100
    measured = step_bias_of(true_bias)[1:]
    assert measured[0] == pytest.approx(100, rel=0.1) and measured[1:].max() < 0.5


def test_a_slope_that_is_all_noise_excuses_no_bias_in_a_plan_of_expectation():
    mean, noise = torch.tensor([[[1, 2, 50]], [[0.1, 0.01, 40]]], dtype=torch.float64)
    study = SimpleNamespace(sampled=lambda: Summary(mean, noise, torch.ones_like(mean), 0 * mean))
    _BiasStudy.aim(study, Tolerance(relative=0.025, sizes=torch.ones_like(mean[0])))
    assert float(study.tol[0, 1]) == pytest.approx(0.025 * 2)
