"""Models that plain autograd can differentiate, and that `torch.func` cannot take as they are."""

import math

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.helpers import (
    Model,
    Scaled,
    agrees,
    first,
    in_sweep,
    parameter,
    problem_of,
    same,
    slope_of,
    square,
)
from torchsens import (
    SDE,
    Euler,
    FiniteDifference,
    Pathwise,
    Spring,
    expectation,
    mlmc,
    sensitivity,
    stationary,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")


def reference(k, x):
    return -k * x + (k * x).sin() / 4


def buffer(k, x):
    out = torch.zeros(len(x), 2, dtype=torch.complex128)
    out[:, :1] = reference(k, x)
    return out.real[:, :1]


def bias(k, x):
    out = 0 * k.expand(len(x), 1)
    out += reference(k, x)
    return out


class Sine(torch.autograd.Function):
    """In NumPy, as a special function of SciPy's would be."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(np.sin(x.detach().numpy()))

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].cos()


class OnceSine(Sine):
    @staticmethod
    def backward(ctx, slope):
        return torch.from_numpy(
            slope.detach().numpy() * np.cos(ctx.saved_tensors[0].detach().numpy())
        )


class WrongSine(Sine):
    @staticmethod
    def backward(ctx, slope):
        return slope


class Hinge(torch.autograd.Function):
    """Its slope is zero near x0, so only its graph shows that it has no forward derivative."""

    @staticmethod
    def forward(ctx, x):
        ctx.beyond = x.detach().numpy() > 1
        return torch.from_numpy((x.detach().numpy() - 1) * ctx.beyond)

    @staticmethod
    def backward(ctx, slope):
        return torch.from_numpy(slope.detach().numpy() * ctx.beyond)


class Recomputed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k = parameter(1.5)

    def forward(self, x):
        return checkpoint(lambda x: reference(self.k, x), x, use_reentrant=False)


def through(function):
    return lambda k, x: -k * x + function.apply(k * x) / 4


def force(k, x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.requires_grad_()
        energy = k * x**2 / 2 + (k * x).cos() / (4 * k)
        return -torch.autograd.grad(energy.sum(), x, create_graph=True)[0] * float(k.item() > 0)


DRIFTS = {
    "buffer": buffer,
    "bias": bias,
    "NumPy": through(Sine),
    "once": through(OnceSine),
    "force": force,
}
CHAIN = {"paths": 64, "stepper": Euler(0.25), "seed": 0, "backend": "torch", "check": False}


def model(drift):
    return SDE(Scaled(drift, 1.5), 0.7)


def test_each_gets_the_quickest_way_that_works():
    found = {
        name: problem_of(model(drift), first, [0.3]).f.strategy for name, drift in DRIFTS.items()
    }
    assert [name for name, strategy in found.items() if not strategy.opaque] == ["buffer"]
    assert [name for name, strategy in found.items() if strategy.reverse_only] == ["once"]
    assert not any(problem_of(model(reference), first, [0.3]).f.strategy[1:])


@pytest.mark.parametrize("name", DRIFTS)
@pytest.mark.parametrize("mode", ["tangent", in_sweep("adjoint"), "differences"])
def test_every_mode_gives_the_samples_of_the_plain_model(name, mode):
    if (name, mode) == ("once", "tangent"):
        with pytest.raises(ValueError, match="no forward derivative"):
            sensitivity(model(DRIFTS[name]), square, [0.3], 1.0, mode=mode, **CHAIN)
        return
    how = (
        {"estimator": FiniteDifference()}
        if mode == "differences"
        else {"estimator": Spring(1.0), "mode": mode}
    )
    ours, plain = (
        sensitivity(model(drift), square, [0.3], 1.0, wrt=["drift.k", "sigma"], **how, **CHAIN)
        for drift in (DRIFTS[name], reference)
    )
    for key, slope in ours.grad.items():  # differences may take other paths
        error = ours.grad_stderr[key] * (mode == "differences")
        agrees(slope, error, plain.grad[key], power=1.0)


@pytest.mark.parametrize("name", ["bias", "force"])
def test_so_does_the_adjoint(name):
    test_every_mode_gives_the_samples_of_the_plain_model(name, "adjoint")


@pytest.mark.parametrize("name", ["buffer", in_sweep("NumPy")])
def test_the_other_calls_take_them_too(name):
    def slopes(drift):
        sde, chain = model(drift), {"seed": 0, "backend": "torch", "check": False}
        long = stationary(
            sde, square, [0.3], tol=0.1, stepper=Euler(0.25), estimator=Pathwise(), **chain
        )
        levels = mlmc(
            sde, square, [0.3], 0.5, tol=0.1, stepper=Euler(0.25), estimator=Pathwise(), **chain
        )
        expectation(sde, square, [0.3], math.inf, estimator=Pathwise(), **CHAIN).backward()
        return [long.grad["drift.k"], levels.grad["drift.k"], sde.drift.k.grad]

    torch.testing.assert_close(slopes(DRIFTS[name]), slopes(reference))


@pytest.mark.filterwarnings("ignore:a few paths dominate")
def test_a_backward_that_is_flat_near_x0_is_not_dropped():
    ours, plain = (
        sensitivity(
            model(reference),
            observable,
            [0.3],
            1.0,
            estimator=Pathwise(),
            **CHAIN | {"paths": 2048},
        )
        for observable in (lambda x: Hinge.apply(x[:, 0]), lambda x: (x[:, 0] - 1).relu())
    )
    assert ours.settings["mode"] == "adjoint" and plain.grad["drift.k"] != 0
    torch.testing.assert_close(ours.grad, plain.grad)


@pytest.mark.parametrize("how", [{"mode": "tangent", "backend": "fused"}, {"mode": "adjoint"}])
def test_activation_checkpointing_recomputes_with_our_parameters(how):
    options = CHAIN | how | {"estimator": Spring(1.0)}
    ours, plain = (
        sensitivity(sde, square, [0.3], 1.0, **options)
        for sde in (SDE(Recomputed(), 0.7), model(reference))
    )
    torch.testing.assert_close(ours.grad, plain.grad)


@pytest.mark.filterwarnings("ignore:a few paths dominate")
def test_stratonovich_noise_with_a_custom_backward_takes_differences_alone():
    def run(sine, **more):
        noise = lambda m, t, y: 1 + sine(m.k * y) / 2
        sde = Model(lambda m, t, y: -y, noise, "diagonal", "stratonovich", k=1.5)
        return sensitivity(sde, square, [0.3], 0.5, **CHAIN, **more)

    ours, plain = run(Sine.apply), run(torch.sin, estimator=FiniteDifference())
    torch.testing.assert_close([ours.value, ours.grad], [plain.value, plain.grad])
    with pytest.raises(ValueError, match="cannot differentiate the noise twice"):
        run(Sine.apply, estimator=Pathwise())


def test_no_default_rests_on_a_custom_backward_and_a_wrong_one_is_refused():
    args = model(through(WrongSine)), square, [0.3], 1.0
    plain = sensitivity(model(reference), *args[1:], **CHAIN)
    agrees(*slope_of(sensitivity(*args, **CHAIN)), plain.grad["drift.k"], power=1.0)
    with pytest.raises(ValueError, match="nor is plain autograd right"):
        sensitivity(*args, estimator=Pathwise(), **CHAIN)
    assert sensitivity(model(through(Sine)), *args[1:], **CHAIN).settings["mode"] == "differences"


class Turning(torch.nn.Module):
    def __init__(self, real):
        super().__init__()
        self.odd, self.real = parameter(1.0), real
        self.weight = (
            parameter([0.5, 0.2])
            if real
            else torch.nn.Parameter(torch.tensor(0.5 + 0.2j, dtype=torch.complex128))
        )

    def forward(self, x):
        a, b = self.weight if self.real else (self.weight.real, self.weight.imag)
        return -self.odd * a * x + b


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_complex_weight_may_follow_an_odd_number_of_entries(mode):
    options = CHAIN | {"mode": mode, "estimator": Spring(1.0)}
    same(
        *(
            sensitivity(SDE(Turning(real), 0.7), square, [0.3], 1.0, **options)
            for real in (False, True)
        )
    )


def test_a_time_that_python_reads_is_no_reason_for_plain_autograd():
    sde = Model(lambda m, t, y: -m.k * y * (1 + float(t)), lambda m, t, y: 1 + 0 * y, k=1.0)
    assert not any(problem_of(sde, first, [0.3], T=1.0).f.strategy[1:])
