import math

import pytest
import torch
import torchsde
from torch import nn

from tests.helpers import (
    LINEAR_X0,
    Model,
    agrees,
    agrees_all,
    first,
    geometric,
    in_sweep,
    linear,
    linear_truth,
    quadratic,
    same,
    square,
    truth_of,
)
from torchsens import SDE, AdaptiveEuler, Euler, Malliavin, SplitRK4, Spring, models, sensitivity
from torchsens.model.noise.diffusion import Diffusion


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_geometric_brownian_motion(sde_type, mode, backend):
    model, h = geometric(sde_type), 0.125

    def second_moment():
        rate = model.mu + (model.s**2 / 2 if sde_type == "stratonovich" else 0)
        return ((1 + h * rate) ** 2 + h * model.s**2) ** 8

    estimate = sensitivity(
        model, square, [1.0], 1.0, paths=32768, mode=mode, estimator=Spring(0.5),
        stepper=Euler(h), backend=backend, seed=0,
    )  # fmt: skip
    agrees_all(estimate, *truth_of(second_moment, model))


@pytest.mark.parametrize(
    "stepper",
    [Euler(2**-7), AdaptiveEuler(2**-6, lambda x: 1 / (2 + x[:, 0].sin())), SplitRK4(2**-3), None],
    ids=str,
)
def test_time_dependent_drift_and_noise(stepper, backend):
    model = Model(
        lambda m, t, y: m.a * torch.cos(3 * t) - y / (1 + t),
        lambda m, t, y: (m.s * (1 + t)).expand_as(y),
        a=2.0, s=0.5,
    )  # fmt: skip

    def second_moment():  # (1 + t) X is an integral of known terms
        mean = (1 + model.a * (2 * math.sin(3) / 3 + (math.cos(3) - 1) / 9)) / 2
        return mean**2 + model.s**2 * (2**5 - 1) / 5 / 4

    estimate = sensitivity(
        model,
        square,
        [1.0],
        1.0,
        paths=16384,
        estimator=Spring(1),
        stepper=stepper,
        backend=backend,
        seed=1,
    )
    agrees_all(estimate, *truth_of(second_moment, model), slack=0.006, power=0.03)


OSCILLATOR = {"sigma": (0.0, 0.9), "matrix": ((0.0, 1.0), (-2.0, -0.4))}


@pytest.mark.parametrize(
    ("stepper", "scheme"), [(Euler(0.125), "euler"), (SplitRK4(0.125), "split")]
)
def test_noise_on_the_velocity_alone_stays_unbiased(stepper, scheme, backend):
    sde = linear(**OSCILLATOR)
    estimate = sensitivity(
        sde, quadratic, LINEAR_X0, 1.0, paths=32768, wrt=["drift.matrix", "sigma", "x0"],
        estimator=Spring(2), stepper=stepper, backend=backend, seed=2,
    )  # fmt: skip
    agrees_all(estimate, *linear_truth(sde, 1.0, 8, scheme))


def test_malliavin_needs_the_noise_to_reach_the_change():
    model = Model(
        lambda m, t, y: torch.stack([m.inertia * y[:, 1], -m.k * y[:, 0] - 0.4 * y[:, 1]], -1),
        lambda m, t, y: y.new_tensor([0.0, 0.9]).expand_as(y),
        inertia=1.0, k=2.0,
    )  # fmt: skip
    options = {"paths": 32768, "estimator": Malliavin(), "stepper": Euler(0.125), "seed": 3}
    with pytest.raises(ValueError, match=r"'inertia'.*outside the range of the noise; use Spring"):
        sensitivity(model, quadratic, LINEAR_X0, 1.0, **options)
    estimate = sensitivity(model, quadratic, LINEAR_X0, 1.0, wrt="k", **options)
    truth = linear_truth(linear(**OSCILLATOR, offset=(0.0, 0.0)), 1.0, 8)[1]["drift.matrix"]
    agrees(estimate.grad["k"], estimate.grad_stderr["k"], -truth[:, 1, 0])


class Neural(nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.width = {"diagonal": 2, "scalar": 1}.get(noise_type, 3)
        self.drift = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 2))
        self.noise = nn.Linear(2, 2 * self.width)
        self.gain = nn.Parameter(torch.tensor([0.7, -0.5]))
        self.register_buffer("base", torch.eye(2, self.width))

    def f(self, t, y):
        return self.drift(torch.cat([y, t.expand(len(y), 1)], 1)) - y

    def g(self, t, y):
        if self.noise_type == "diagonal":
            return 0.3 + torch.sigmoid(self.gain * y)
        y = t.expand_as(y) if self.noise_type == "additive" else y
        return self.base + 0.5 * self.noise(self.gain * y).tanh().view(-1, 2, self.width)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    "noise_type", ["diagonal", in_sweep("additive"), in_sweep("scalar"), "general"]
)
@pytest.mark.filterwarnings("ignore:.*never read 'noise")  # which only general noise does
def test_neural_sdes_agree_with_backpropagation_through_torchsde(noise_type, sde_type):
    model, x0, h = Neural(noise_type, sde_type), torch.tensor([1.0, -0.5]), 2**-5
    observable = lambda y: y[:, 0] + y.square().sum(1)
    named, rows = dict(model.named_parameters()), []
    for seed in range(16):
        brownian = torchsde.BrownianInterval(0.0, 0.5, (2048, model.width), entropy=seed)
        method = "euler" if sde_type == "ito" else "heun"
        end = torchsde.sdeint(model, x0.expand(2048, 2), [0.0, 0.5], brownian, method, dt=h)[-1]
        value = observable(end).mean()
        grads = torch.autograd.grad(value, list(named.values()), materialize_grads=True)
        rows.append(torch.cat([t.flatten() for t in (value.detach(), *grads)]))
    rows = torch.stack(rows)

    backend, h = ("torch", h) if sde_type == "ito" else ("fused", h / 16)
    estimate = sensitivity(
        model,
        observable,
        x0,
        0.5,
        paths=32768,
        estimator=Spring(1),
        stepper=Euler(h),
        backend=backend,
        seed=4,
    )
    mean = torch.cat([t.flatten() for t in (estimate.value, *estimate.grad.values())])
    error = torch.cat(
        [t.flatten() for t in (estimate.value_stderr, *estimate.grad_stderr.values())]
    )
    slack = 0 if sde_type == "ito" else 0.004  # the steps' biases differ
    agrees(
        mean, torch.hypot(error, rows.std(0) / 4), rows.mean(0), sigmas=5, slack=slack, power=0.03
    )


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("methods", [("f_and_g",), ("f", "g_prod"), ("f_and_g_prod",)])
def test_every_form_gives_the_same_paths(methods, noise_type):
    plain = Neural(noise_type, "ito").double()

    def product(t, y, v):
        g = plain.g(t, y)
        return g * v if noise_type == "diagonal" else (g @ v[..., None])[..., 0]

    forms = {
        "f": plain.f,
        "g_prod": product,
        "f_and_g": lambda t, y: (plain.f(t, y), plain.g(t, y)),
        "f_and_g_prod": lambda t, y, v: (plain.f(t, y), product(t, y, v)),
    }
    other = nn.Module()
    other.gain, other.noise_type, other.sde_type = plain.gain, noise_type, "ito"
    vars(other).update({name: forms[name] for name in methods})
    options = {"paths": 12, "wrt": "gain", "estimator": Spring(1), "stepper": Euler(0.1), "seed": 5}
    same(
        *(sensitivity(m, first, LINEAR_X0, 0.3, backend="torch", **options) for m in (plain, other))
    )


@pytest.mark.parametrize("counter", ["int", "tensor", "buffer", "rebound buffer"])
def test_a_model_may_count_its_calls(counter, backend):
    def drift(model, t, y):
        if counter == "rebound buffer":
            model.calls = model.calls + 1
        else:
            model.calls += 1
        return model.mu * y

    model = geometric()
    model._f = drift
    if "buffer" in counter:
        model.register_buffer("calls", torch.tensor(0))
    else:
        model.calls = 0 if counter == "int" else torch.tensor(0.0)
    options = {
        "paths": 12,
        "estimator": Spring(1),
        "stepper": Euler(0.1),
        "backend": backend,
        "seed": 6,
    }
    same(*(sensitivity(m, first, [1.0], 0.3, **options) for m in (model, geometric())))
    assert counter == "int" or model.calls == 0


@pytest.mark.parametrize(
    "sde", [linear().float(), linear([[1.0], [0.5]]).float(), SDE(torch.neg, 0.5)]
)
def test_torchsde_runs_an_sde(sde):
    x0 = LINEAR_X0.float()
    ends = (
        first(torchsde.sdeint(sde, x0.expand(8192, 2), [0.0, 1.0], method="euler", dt=0.125)[-1])
        ** 2
    )
    estimate = sensitivity(sde, square, x0, 1.0, paths=65536, wrt=[], stepper=Euler(0.125))
    agrees(estimate.value, torch.hypot(estimate.value_stderr, ends.std() / 8192**0.5), ends.mean())


@pytest.mark.parametrize("name", models.__all__)
def test_stock_models_run_with_their_defaults(name):
    model = getattr(models, name)()
    estimate = sensitivity(model, first, model.x0, 0.2, paths=4096, seed=7)
    assert list(estimate.grad) == [name for name, _ in model.named_parameters()]
    ends = torchsde.sdeint(model, model.x0.expand(1024, -1), [0.0, 0.2], method="euler", dt=1e-3)[
        -1, :, 0
    ]
    agrees(
        estimate.value, torch.hypot(estimate.value_stderr, ends.std() / 32), ends.mean(), slack=0.01
    )


@pytest.mark.parametrize(("rows", "rank", "columns"), [(3, 3, 3), (2, 2, 4), (4, 2, 2), (4, 2, 3)])
def test_the_fusable_pseudo_inverse(rows, rank, columns):
    g = torch.randn(5, rows, rank, dtype=torch.float64) @ torch.randn(
        5, rank, columns, dtype=torch.float64
    )
    displacement = torch.randn(5, rows, dtype=torch.float64)
    expected = (torch.linalg.pinv(g, rtol=1e-10) @ displacement[..., None])[..., 0]
    torch.testing.assert_close(Diffusion(g).solve(displacement), expected)
