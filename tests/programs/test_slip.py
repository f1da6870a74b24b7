"""The slipping clock and the gain, with the form set by hand so that no pilot can avoid it."""

import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import (
    LORENZ_X0,
    Model,
    agrees,
    double_well_truth,
    height,
    problem_of,
    square,
    truth_of,
)
from torchsens import SplitRK4, Spring, expectation, stationary
from torchsens.backends.base import Paths
from torchsens.model.wrt import read_wrt
from torchsens.models import DoubleWell, Lorenz63, Lorenz96
from torchsens.programs.readouts import WindowedAverage
from torchsens.programs.slipping_path import SlippingPath
from torchsens.sampling.paths.derivatives import sampler_for
from torchsens.sampling.simulation import Meter, Simulation


def sampler(sde, observable, x0, wrt, h, readout, mode="tangent", backend="fused", **form):
    problem = problem_of(sde, observable, x0)
    simulation = Simulation(problem, SplitRK4(h), readout, backend, Meter(), Spring())
    chosen = read_wrt(wrt, problem)
    return sampler_for(replace(simulation, **form), chosen, mode, 1)


@pytest.mark.parametrize("gain", [False, True])
def test_adjoint_equals_tangent_path_by_path(gain, backend):
    call = Lorenz63().double(), height, LORENZ_X0, ["rho", "sigma"], 0.02
    form = {"strength": 4.0, "slip": 20.0, "gain": gain, "centre": [24.0]}
    tangent, adjoint = (
        sampler(*call, WindowedAverage(0.1, 4, 6, [2, 4]), mode, backend, **form).samples(
            Paths(1, 0, 6)
        )
        for mode in ("tangent", "adjoint")
    )
    torch.testing.assert_close(tangent["slopes"], adjoint["grad"], rtol=1e-8, atol=1e-8)
    assert tangent["slopes"].std(0).min() > 1e-3


def well(gain):
    """The centre is far off on purpose: that may cost variance, and must add no bias."""
    readout, form = WindowedAverage(2.0, 8, 64, [8]), {"strength": 0.3, "slip": 2.0, "gain": gain}
    call = DoubleWell(tilt=0.2), square, [1.0], ["a", "sigma"], 0.05, readout
    tally = sampler(*call, centre=[2.0], **form).draw(Paths(2, 0, 16384))
    grads = double_well_truth(square, tilt=0.2, sigma=1.0)[1]
    agrees(tally.mean[0, 0, 1:], tally.stderr[0, 0, 1:], [grads["a"], grads["sigma"]], slack=0.002)


@pytest.mark.parametrize("gain", [False, True])
def test_a_gradient_system_by_quadrature(gain):
    well(gain)


@pytest.mark.parametrize(
    ("owner", "name", "without"),
    [
        (SlippingPath, "lasts", staticmethod(lambda h, eta: h + 0 * eta)),
        (SlippingPath, "stretched", staticmethod(lambda increment, eta: increment)),
        (WindowedAverage, "complete", lambda self, readings: readings | {"mean": 2.0}),
    ],
    ids=["the clock's term", "the kick's term", "the correction of the centre"],
)
def test_it_is_wrong_without(owner, name, without, monkeypatch):
    start = SlippingPath.__init__

    def uncached(self, *args, **options):
        start(self, *args, **options)
        self.key = *self.key, name

    monkeypatch.setattr(SlippingPath, "__init__", uncached)
    monkeypatch.setattr(owner, name, without)
    with pytest.raises(AssertionError, match="is not"):
        well(gain=False)


@pytest.mark.parametrize("gain", [False, True])
def test_a_noisy_limit_cycle_by_quadrature(gain):
    """Its radius has the law of a gradient system, however the spin varies with it."""

    def drift(m, t, s):
        (x, y), size = s.unbind(1), s.square().sum(1)
        growth, spin = m.a - size, 3 + m.shear * size
        return torch.stack([growth * x - spin * y, growth * y + spin * x], 1)

    model = Model(drift, lambda m, t, y: m.s.expand_as(y), a=1.0, shear=1.0, s=0.4).float()
    call = model, square, [1.0, 0.0], None, 0.04, WindowedAverage(2.0, 12, 64, [12])
    tally = sampler(*call, strength=1.0, slip=10.0, gain=gain, centre=[0.5]).draw(Paths(3, 0, 8192))
    size = torch.linspace(0, 5, 10_001)[1::2]
    law = lambda: ((model.a * size - size**2 / 2) / model.s**2).softmax(0) @ size / 2
    value, grads = truth_of(law, model)
    truth = torch.stack([value, *grads.values()])
    agrees(tally.mean[0, 0], tally.stderr[0, 0], truth, slack=0.001, power=0.005)


def test_the_pilot_takes_the_gain_on_lorenz_and_a_number_stays_the_papers():
    call, options = (Lorenz63(), height, LORENZ_X0), {"wrt": "rho", "seed": 0}
    ours = stationary(*call, tol=0.002, estimator=Spring(), **options)
    agrees(ours.grad["rho"], ours.grad_stderr["rho"], 0.9350, slack=0.001, power=0.002)
    assert ours.converged and ours.steps < 1.5e8 and 0 < ours.settings["gain"] < 7
    papers = stationary(*call, tol=0.01, estimator=Spring(10), **options)
    assert "slip" not in papers.settings and papers.converged


@pytest.mark.sweep
def test_expectation_slips_too():
    model = Lorenz63(sigma=2.0)

    def slopes(estimator):
        options = {"paths": 128, "estimator": estimator}
        means = (expectation(model, height, LORENZ_X0, math.inf, **options) for _ in range(16))
        return torch.stack([torch.autograd.grad(mean, model.rho)[0] for mean in means])

    ours = slopes(Spring())
    agrees(ours.mean(), ours.std() / 4, 0.929, sigmas=5, slack=0.005)
    assert ours.std() < slopes(Spring(9.0)).std() / 2


def test_many_entries_carry_one_window():
    model = Lorenz96(8, [8.0] * 8)
    call, options = (model, lambda x: x.square().mean(1), model.x0), {"tol": 0.02, "seed": 0}
    many = stationary(*call, wrt="forcing", estimator=Spring(), **options)
    assert many.settings["mode"] == "adjoint" and list(many.by_window) == [many.settings["window"]]
    one = stationary(Lorenz96(8), *call[1:], wrt="forcing", **options)
    errors = torch.hypot(many.grad_stderr["forcing"], one.grad_stderr["forcing"] / 8)
    agrees(many.grad["forcing"], errors, one.grad["forcing"].expand(8) / 8)
