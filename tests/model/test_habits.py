"""Models as people write them for torchsde: fixed batches, contexts, roots and tables."""

import math

import pytest
import torch
import torch.nn.functional as F
import torchsde
from torch import nn

from tests.helpers import Model, agrees, agrees_all, first, ou_truth, square, truth_of
from torchsens import SDE, Euler, Spring, expectation, mlmc, sensitivity, stationary, zero_noise
from torchsens.models import OrnsteinUhlenbeck

pytestmark = pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")

ROOTS = {
    "clamp": lambda v: v.clamp(min=0).sqrt(),
    "abs": lambda v: torch.sqrt(v.abs()),
    "relu": lambda v: v.relu() ** 0.5,
    "where": lambda v: torch.where(v > 0, v.sqrt(), 0),
}


def cir(xi, root):
    model = Model(
        lambda m, t, v: m.k * (m.mean - v), lambda m, t, v: m.xi * root(v), k=1.0, mean=0.04, xi=xi
    )

    def second_moment():
        k, mean, decay = model.k, model.mean, (-model.k).exp()
        spread = 0.04 * (decay - decay**2) + mean / 2 * (1 - decay) ** 2
        return (mean + (0.04 - mean) * decay) ** 2 + model.xi**2 / k * spread

    return model, truth_of(second_moment, model)


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_square_root_noise_has_no_nan_in_its_slope(root, mode):
    model, truth = cir(0.2, ROOTS[root])
    estimate = sensitivity(model, square, [0.04], 1.0, paths=32768, mode=mode, seed=0)
    agrees_all(estimate, *truth, slack=2e-4, power=1e-3)
    options = {"paths": 2, "mode": mode, "stepper": Euler(1.0), "estimator": Spring(1)}
    at_zero = sensitivity(model, first, [0.0], 1.0, wrt="x0", **options)
    assert at_zero.grad["x0"].isfinite().all()


def test_names_pick_other_methods():
    model = OrnsteinUhlenbeck()
    model.prior = lambda t, y: 2 * model.rate * (model.mean - y)
    model.quiet = lambda t, y: model.g(t, y) / 2
    options = {"names": {"drift": "prior", "diffusion": "quiet"}, "wrt": "rate", "seed": 0}
    for T, call in (
        (1.0, lambda: sensitivity(model, square, [1.0], 1.0, tol=0.003, **options)),
        (1.0, lambda: mlmc(model, square, [1.0], 1.0, tol=0.003, **options)),
        (math.inf, lambda: stationary(model, square, [1.0], tol=0.003, **options)),
    ):
        value, grads = ou_truth(2, 0, 0.5, 1, T)
        agrees_all(call(), value, {"rate": 2 * grads["rate"]}, slack=1e-3)
    options["names"] = {"drift": "prior"}
    limit = zero_noise(model, first, [1.0], sigmas=[0.1], tol=0.003, T=1.0, **options)
    agrees(limit.grad["rate"], limit.grad_stderr["rate"], -2 * math.exp(-2))
    with pytest.raises(ValueError, match="'h' as the drift, but there is no such method"):
        expectation(model, first, [1.0], 1.0, paths=2, names={"drift": "h"})


def test_a_fixed_batch_size(backend):
    spread = nn.Linear(3, 6).double().requires_grad_(False)
    model = Model(
        lambda m, t, y: m.a * y, lambda m, t, y: spread(y).view(32, 3, 2), "general", a=-0.5
    )
    x0 = torch.linspace(0, 1, 32)[:, None].expand(32, 3)
    options = {"paths": 8000, "stepper": Euler(0.125), "backend": backend, "seed": 0}
    estimate = sensitivity(model, first, x0, 1.0, **options)
    agrees_all(estimate, *truth_of(lambda: 0.5 * (1 + model.a / 8) ** 8, model))
    with pytest.raises(ValueError, match="noise failed on states"):
        sensitivity(model, first, x0[0], 1.0, **options)


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_each_row_has_its_own_context(noise_type, backend):
    def noise(m, t, y):
        return (
            0.3 * y if noise_type == "diagonal" else 0.3 * y[..., None].expand(-1, -1, 2) / 2**0.5
        )

    model = Model(lambda m, t, y: m.rates * y, noise, noise_type, "stratonovich", rates=[[0.0]] * 3)
    x0 = torch.tensor([[1.0], [2.0], [-1.0]], dtype=torch.float64, requires_grad=True)
    options = {"stepper": Euler(0.125), "estimator": Spring(1), "backend": backend, "seed": 0}
    estimate = sensitivity(model, first, x0, 1.0, paths=60_000, wrt=["rates", "x0"], **options)
    value = (x0 * (1 + (model.rates + 0.045) / 8) ** 8).mean()
    grads = dict(zip(["rates", "x0"], torch.autograd.grad(value, [model.rates, x0])))
    agrees_all(estimate, value, grads)
    assert estimate.paths == 60_000 and estimate.steps == 8 * (60_000 + 3 * 256)


class Latent(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.encoder, self.start = nn.GRU(1, 3), nn.Linear(3, 2)
        self.field = nn.Sequential(nn.Linear(5, 8), nn.Softplus(), nn.Linear(8, 2))

    def encode(self, times, data):
        self.context = times, self.encoder(data)[0]
        return self.start(self.context[1][0])

    def f(self, t, y):
        times, context = self.context
        place = min(torch.searchsorted(times, t, right=True), len(times) - 1)
        return 3 * self.field(torch.cat([y, context[place]], 1)) - y

    def g(self, t, y):
        return 0.01 * y.sigmoid()


@pytest.mark.sweep
def test_a_latent_sdes_gradients_reach_its_encoder():
    model, times, data = Latent(), torch.linspace(0, 1, 5), torch.randn(5, 6, 1)
    misfit = lambda y: (y[:, 0] - data[-1, :, 0]) ** 2

    def gradient(means):
        grads = torch.autograd.grad(means @ times.exp(), list(model.parameters()))
        return torch.cat([means.detach(), *(grad.flatten() for grad in grads)])

    ours = expectation(model, misfit, model.encode(times, data), 1.0, times=times, paths=384)
    ours = gradient(ours)
    paths = torchsde.sdeint(model, model.encode(times, data), times, method="euler", dt=2**-9)
    theirs = gradient(torch.stack([misfit(y).mean() for y in paths]))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.02 * float(theirs.abs().max()))
    encoder = slice(5, 41)
    torch.testing.assert_close(
        ours[encoder], theirs[encoder], rtol=0, atol=0.03 * float(theirs[encoder].abs().max())
    )


NODES = torch.linspace(-4, 4, 9, dtype=torch.float64)


def interpolated(m, x, i):
    i = i.clamp(0, 7)
    return m.table[i] + (x - NODES[i]) * (m.table[i + 1] - m.table[i])


def sampled(m, t, x):
    where = torch.stack([x / 4, 0 * x], -1)[None]
    return F.grid_sample(m.table.view(1, 1, 1, -1), where, align_corners=True)[0, 0]


TABLES = {
    "floor": lambda m, t, x: interpolated(m, x, (x + 4).floor().long()),
    "bucketize": lambda m, t, x: interpolated(m, x, torch.bucketize(x, NODES) - 1),
    "grid_sample": sampled,
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.filterwarnings("ignore:a few paths")  # the far nodes are seldom reached
def test_a_learnable_table_in_the_state(name):
    table = (torch.sin(2 * NODES) - NODES).tolist()
    model = Model(TABLES[name], lambda m, t, y: torch.full_like(y, 0.5), table=table)
    estimate = sensitivity(model, first, [0.6], 1.0, paths=8192, stepper=Euler(1 / 16), seed=0)
    x = torch.full((2**17, 1), 0.6, dtype=torch.float64)
    for _ in range(16):
        x = x + TABLES["floor"](model, 0, x) / 16 + 0.125 * torch.randn_like(x)
    agrees_all(estimate, *truth_of(x.mean, model), slack=0.002)
    assert estimate.backend == ("torch" if name == "grid_sample" else "fused")
    if name == "grid_sample":
        with pytest.raises(ValueError, match="no forward derivative"):
            sensitivity(model, first, [0.6], 1.0, paths=64, mode="tangent")


def test_cdist_has_derivatives_in_both_modes():
    def run(drift, mode):
        sde = SDE(drift, nn.Parameter(torch.tensor(0.5)))
        return sensitivity(sde, square, [1.0], 1.0, paths=64, mode=mode, seed=0).grad["sigma"]

    plain = run(lambda x: -x * (x - 0.2).abs(), "tangent")
    for mode in ("tangent", "adjoint"):
        torch.testing.assert_close(
            run(lambda x: -x * torch.cdist(x, x.new_full((1, 1), 0.2)), mode), plain
        )
