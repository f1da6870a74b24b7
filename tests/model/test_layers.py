"""Torch's own layers, against plain autograd through the same two Euler steps."""

import pytest
import torch
from torch import nn

from tests.helpers import Model, truth_of
from torchsens import SDE, Euler, Pathwise, expectation, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::torchsens.FallbackWarning")

OPTIONS = {"paths": 64, "stepper": Euler(0.5), "estimator": Pathwise(), "seed": 0}
KNOTS = torch.tensor([0.0, 1.0, 2.0])


class Drift(nn.Module):
    def __init__(self, layer, apply):
        super().__init__()
        self.gain, self.layer, self.run = nn.Parameter(torch.tensor(0.7)), layer, apply

    def forward(self, x):
        return self.run(self.layer, self.gain * x) - x


def plainly(layer, x):
    return layer(x)


SPARSE = torch.tensor([[0.0, 2.0], [-1.0, 0.5]]).to_sparse()


def written(layer, x):
    rates = (layer.weight[0] + layer.bias).expand(len(x), -1).contiguous()
    rates[:, 0] = x[:, 1]
    return rates * x


LAYERS = {
    "sparse": (nn.Identity, lambda _, x: torch.sparse.mm(SPARSE, x.T).T),
    "sparse on the right": (nn.Identity, lambda _, x: x @ SPARSE),
    "a write after contiguous": (lambda: nn.Linear(2, 2), written),
    "PReLU": (lambda: nn.PReLU(2), plainly),
    "RReLU": (nn.RReLU, plainly),
    "RNNCell": (lambda: nn.RNNCell(2, 2), plainly),
    "LSTM": (lambda: nn.LSTM(2, 2), lambda layer, x: layer(x[None])[0][0]),
    "weight_norm": (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), plainly),
    "searchsorted": (nn.Identity, lambda _, x: x * KNOTS[torch.searchsorted(KNOTS, 1.5)]),
}


def total(x):
    return x.sum(1)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_has_the_gradient_of_plain_autograd(name):
    make, apply = LAYERS[name]
    sde, x0 = SDE(Drift(make(), apply).eval(), 1e-5), [0.5, -0.2]

    def by_hand():
        x = torch.tensor([x0])
        for _ in range(2):
            x = x + sde.drift(x) / 2
        return x.sum()

    _, truth = truth_of(by_hand, sde)
    found = sensitivity(sde, total, x0, 1.0, mode="adjoint", **OPTIONS).grad
    torch.testing.assert_close(found, truth, rtol=0, atol=1e-4)


@pytest.mark.parametrize("call", ["tangent", "expectation"])
def test_a_float32_scalar_may_go_into_a_matrix(call):
    def matrix(m):
        return torch.diag(torch.stack([torch.ones(()), 1 + 0.3 * m.p.tanh()]))

    model = Model(
        lambda m, t, y: -y @ matrix(m),
        lambda m, t, y: 1e-5 * matrix(m).expand(len(y), -1, -1),
        "additive",
        p=0.0,
    ).float()
    if call == "tangent":
        slope = sensitivity(model, total, [1.0, 1.0], 1.0, mode=call, **OPTIONS).grad["p"]
    else:
        (slope,) = torch.autograd.grad(
            expectation(model, total, [1.0, 1.0], 1.0, **OPTIONS), model.p
        )
    assert float(slope) == pytest.approx(-0.15, abs=1e-4)  # of (1 − s / 2)², with ds = 0.3 dp
