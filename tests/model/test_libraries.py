"""Models from other libraries, as they ship, against a plain loop on the same noise-free chain."""

import pytest
import torch
from torch import nn

from torchsens import SDE, Euler, FiniteDifference, Map, sensitivity

OPTIONS = {"paths": 2, "seed": 0, "backend": "torch", "check": False}


def power(u):
    return u.square().mean((1, 2))


def backpropagated(step, parameter, x0, steps):
    u = x0[None]
    for _ in range(steps):
        u = step(u)
    return torch.autograd.grad(power(u).sum(), parameter)[0]


@pytest.mark.parametrize(
    "how", [{"mode": "tangent"}, {"mode": "adjoint"}, {"estimator": FiniteDifference()}], ids=str
)
def test_a_fourier_neural_operator(how):
    models = pytest.importorskip("neuralop.models")
    net = models.FNO(n_modes=(4,), in_channels=1, out_channels=1, hidden_channels=4, n_layers=1)
    x0, name = torch.randn(1, 8), "projection.fcs.1.weight"
    chain = Map(net.eval(), 0.0, shape=(1, 8))
    estimate = sensitivity(chain, power, x0, 2, wrt=f"step.{name}", **OPTIONS | how | {"paths": 64})
    truth = backpropagated(net, net.get_parameter(name), x0, 2)
    assert (estimate.grad[f"step.{name}"] - truth).norm() < 0.01 * truth.norm()


def test_a_spectral_operator_with_caches_of_its_own():
    pde, mesh = (pytest.importorskip(f"torchfsm.{name}") for name in ("pde", "mesh"))

    class Field(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate, self.equation = nn.Parameter(torch.tensor(1.0)), pde.KuramotoSivashinsky()
            self.equation.register_mesh(mesh.MeshGrid([(0, 50, 16)]), 1)

        def forward(self, u):
            return self.rate * self.equation(u)

    field, x0 = Field(), torch.randn(1, 16)
    estimate = sensitivity(SDE(field, 0.0, (1, 16)), power, x0, 0.4, stepper=Euler(0.1), **OPTIONS)
    truth = backpropagated(lambda u: u + 0.1 * field(u), field.rate, x0, 4)
    assert float(estimate.grad["drift.rate"]) == pytest.approx(float(truth), rel=1e-3)
