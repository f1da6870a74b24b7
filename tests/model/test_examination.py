"""What people write in models and observables: it gives the right answer, or a named error."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import Model, agrees_all, first, parameter, same, truth_of
from torchsens import (
    SDE,
    AdaptiveEuler,
    Euler,
    FiniteDifference,
    Malliavin,
    Pathwise,
    Spring,
    TrustWarning,
    sensitivity,
)
from torchsens.errors import warn
from torchsens.models import OrnsteinUhlenbeck

QUICK = {"paths": 12, "estimator": Spring(1), "stepper": Euler(0.25), "seed": 0}


class Drift(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.k, self.function = parameter(1.5), function

    def forward(self, x):
        return self.function(self.k, x)


def run(function, **options):
    return sensitivity(SDE(Drift(function), 1.0), first, [1.0, 2.0], 1.0, **QUICK | options)


def by_autograd(k, x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return -torch.autograd.grad((k * x**2).sum() / 2, x, create_graph=True)[0]


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, k, x):
        ctx.save_for_backward(k, x)
        return k * x

    @staticmethod
    def backward(ctx, slope):
        k, x = ctx.saved_tensors
        return (slope * x).sum(), slope * k


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
@pytest.mark.parametrize(
    "function",
    [
        lambda k, x: x.mul_(-k),
        lambda k, x: torch.stack([(-k * c).squeeze() for c in x.split(1, 1)], 1),
        lambda k, x: -torch.func.grad(lambda x: (k * x**2).sum() / 2)(x),
        torch.compile(lambda k, x: -k * x),
        by_autograd,
        lambda k, x: Scale.apply(k, -x),
    ],
    ids=["in place", "squeeze", "func.grad", "compiled", "autograd.grad", "custom function"],
)
def test_unusual_drifts_give_the_plain_answer(function, mode, backend):
    same(run(function, backend=backend, mode=mode), run(lambda k, x: -k * x, backend=backend))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda k, x: -k.item() * x, "autograd misses.*'drift.k'"),
        (lambda k, x: -k * x.detach(), "autograd misses.*the state"),
        (lambda k, x: -torch.tensor([k, k]) * x, "drift.k"),
        (lambda k, x: -k * torch.from_numpy(x.numpy() ** 3), "FiniteDifference"),
        (lambda k, x: k * (x.mean(0) - x), "mixes paths"),
        (lambda k, x: nn.functional.dropout(-k * x), "random"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_what_would_give_a_wrong_number_is_refused(function, words):
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match=words):
        run(function, backend="torch")
    assert torch.equal(state, torch.get_rng_state())


def test_finite_differences_take_a_model_that_autograd_cannot():
    options = {"estimator": FiniteDifference(1e-4), "backend": "torch"}
    same(
        run(lambda k, x: torch.from_numpy(-k.item() * x.numpy()), **options),
        run(lambda k, x: -k * x, **options),
    )


def test_batch_normalisation_is_refused_in_training_and_left_untouched():
    drift = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 2))
    with pytest.raises((ValueError, TypeError), match="training mode"):
        sensitivity(SDE(drift, 1.0), first, [1.0, 2.0], 1.0, **QUICK)
    assert drift[0].num_batches_tracked == 0 and not drift[0].running_mean.any()
    assert (
        sensitivity(SDE(drift.eval(), 1.0), first, [1.0, 2.0], 1.0, **QUICK)
        .grad["drift.0.weight"]
        .any()
    )


def test_a_parameter_behind_a_precomputed_tensor_is_not_a_silent_zero():
    drift = Drift(None)
    rate = drift.k.exp()
    drift.function = lambda k, x: -rate * x
    with pytest.raises(ValueError, match="computed from 'drift.k'.*expectation"):
        sensitivity(SDE(drift, 1.0), first, [1.0], 1.0, **QUICK)


def tail_truth(model):
    """P(X_1 > 0.5) for 8 Euler steps from 1."""
    keep = 1 - model.rate / 8
    mean = model.mean + (1 - model.mean) * keep**8
    spread = model.sigma * ((1 - keep**16) / (1 - keep**2) / 8).sqrt()
    return torch.special.ndtr((mean - 0.5) / spread)


JUMPS = {
    "bool": lambda x: x[:, 0] > 0.5,
    "where": lambda x: torch.where(x[:, 0] > 0.5, 1.0, 0.0),
    "sign": lambda x: (torch.sign(x[:, 0] - 0.5) + 1) / 2,
    "floor": lambda x: (x[:, 0] + 0.5).floor().clamp(0, 1),
    "long": lambda x: (x[:, 0] + 0.5).long().clamp(0, 1),
}


@pytest.mark.parametrize("name", JUMPS)
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_probability_gets_the_right_gradient(name, mode):
    model = OrnsteinUhlenbeck()
    estimate = sensitivity(
        model,
        JUMPS[name],
        [1.0],
        1.0,
        paths=65536,
        wrt=["rate", "mean"],
        stepper=Euler(0.125),
        mode=mode,
        seed=1,
    )
    assert estimate.settings["estimator"].startswith("Malliavin")
    agrees_all(estimate, *truth_of(lambda: tail_truth(model), model))


@pytest.mark.parametrize(
    "observable",
    [
        JUMPS["bool"],
        lambda x: x[:, 0] + (x[:, 0] > 40),
        lambda x: x[:, 0] * (x[:, 0] > 0.5),
        lambda x: ((x[:, 0] - 0.3).abs() < 1e-9).float(),
        lambda x: x[:, 0] % 1,
    ],
)
def test_a_jump_that_a_derivative_cannot_see_is_an_error(observable):
    model = OrnsteinUhlenbeck()
    with pytest.raises(ValueError, match="observable jumps.*'sigma', a parameter of the noise"):
        sensitivity(model, observable, [1.0], 1.0, paths=10, mode="tangent")
    with pytest.raises(ValueError, match=r"observable jumps.*Malliavin\(\)"):
        sensitivity(model, observable, [1.0], 1.0, paths=10, wrt="rate", estimator=Pathwise())


@pytest.mark.parametrize(
    "observable",
    [
        lambda x: torch.where(x > 0.5, x - 0.5, 0),
        lambda x: x.sign() * x**2,
        lambda x: x.max(1).values,
        lambda x: torch.where(x.abs() < 1, x**2 / 2, x.abs() - 0.5),
    ],
)
def test_a_kink_is_not_a_jump(observable):
    assert (
        sensitivity(OrnsteinUhlenbeck(), observable, [1.0, 0.5], 1.0, **QUICK).grad["sigma"].any()
    )


def test_a_threshold_that_is_a_parameter_is_refused():
    observable = Drift(lambda k, x: x[:, 0] > k)
    with pytest.raises(ValueError, match="'observable.k' moves the place"):
        sensitivity(
            OrnsteinUhlenbeck(),
            observable,
            [1.0],
            1.0,
            paths=10,
            wrt="observable.k",
            estimator=Malliavin(),
        )


def test_a_threshold_that_no_path_reaches_at_any_noise_warns():
    with pytest.warns(TrustWarning, match="not zero but unknown"):
        sensitivity(OrnsteinUhlenbeck(), lambda x: x[:, 0] > 99, [1.0], 1.0, paths=100, wrt="rate")


def test_a_drift_that_jumps_goes_to_malliavin_or_warns():
    model = Model(lambda m, t, y: -m.k * y.sign(), lambda m, t, y: torch.ones_like(y), k=1.0)
    # The stationary law is Laplace's, with E |X| = 1 / (2 k).
    estimate = sensitivity(
        model, lambda x: x[:, 0].abs(), [0.3], 12.0, paths=16384, stepper=Euler(2**-7), seed=2
    )
    agrees_all(estimate, 0.5, {"k": -0.5}, slack=0.01)
    with pytest.warns(TrustWarning, match="drift jumps"):
        assert "drift jumps" in sensitivity(model, first, [0.3], 1.0, **QUICK).warnings[0]


def test_a_tensor_that_requires_grad_and_is_left_out_gets_a_warning():
    k = parameter(1.0)
    with pytest.warns(TrustWarning, match="requires grad but has no name"):
        estimate = sensitivity(SDE(lambda x: -k * x, 1.0), first, [1.0], 1.0, **QUICK)
    assert estimate.grad == {} and len(estimate.warnings) == 1
    with pytest.warns(TrustWarning, match="'sigma' requires grad.*name it in wrt"):
        sensitivity(SDE(torch.neg, k.exp()), first, [1.0], 1.0, **QUICK)


def test_python_arithmetic_on_time_works_with_fixed_steps():
    model = Model(
        lambda m, t, y: m.a * math.cos(t) + 0 * y, lambda m, t, y: torch.ones_like(y), a=1.0
    )
    estimate = sensitivity(
        model, first, [0.0], 1.0, backend="torch", **QUICK | {"estimator": Pathwise()}
    )
    assert float(estimate.grad["a"]) == pytest.approx(sum(math.cos(n / 4) for n in range(4)) / 4)
    with pytest.raises(ValueError, match="each path has its own time"):
        sensitivity(model, first, [0.0], 1.0, paths=10, stepper=AdaptiveEuler(0.1))


def test_noise_behind_torchscript_is_not_taken_for_constant():
    def noise(t, y):
        return (1 + t) * y

    scripted, options = torch.jit.script(noise), QUICK | {"backend": "torch"}
    hidden, plain = (
        Model(lambda m, t, y: -m.k * y, lambda m, t, y, g=g: g(t, y), k=1.0)
        for g in (scripted, noise)
    )
    same(*(sensitivity(model, first, [1.0], 1.0, **options) for model in (hidden, plain)))


def test_a_warning_reaches_code_that_has_no_module():
    with pytest.warns(TrustWarning, match="doubt"):
        exec("warn('doubt')", {"warn": warn})
