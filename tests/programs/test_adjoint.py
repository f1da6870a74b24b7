import itertools

import pytest
import torch
from torch import nn

from tests.helpers import LORENZ_X0, agrees, first, height, in_sweep, parameter, same
from torchsens import SDE, AdaptiveEuler, Euler, Malliavin, Pathwise, SplitRK4, Spring, sensitivity
from torchsens.models import Lorenz63, Lorenz96, OrnsteinUhlenbeck


class Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = parameter([0.3, -0.2, 1.0])

    def forward(self, state):
        return torch.stack([(state @ self.weight) ** 2, state[:, 2]], -1)


@pytest.mark.parametrize(
    ("stepper", "backend"),
    [
        *itertools.product([Euler(2**-7), SplitRK4(2**-5)], ["fused", "torch"]),
        (AdaptiveEuler(2**-7), "fused"),
        in_sweep(AdaptiveEuler(2**-7), "torch"),
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", [Spring(8.0), Malliavin(), Pathwise()], ids=str)
def test_adjoint_equals_tangent_on_the_same_noise(estimator, stepper, backend):
    wrt = ["rho", "observable.weight", *([] if estimator == Malliavin() else ["sigma", "x0"])]
    tangent, adjoint = (
        sensitivity(
            Lorenz63().double(), Weighted(), LORENZ_X0, 0.7, paths=14, times=[0.3], wrt=wrt,
            mode=mode, estimator=estimator, stepper=stepper, backend=backend, seed=0,
        )
        for mode in ("tangent", "adjoint")
    )  # fmt: skip
    assert (tangent.settings["mode"], adjoint.settings["mode"]) == ("tangent", "adjoint")
    same(tangent, adjoint)
    same(tangent.by_time[0.3], adjoint.by_time[0.3])


def test_a_long_chaotic_path_is_replayed_exactly():
    """In float32 over T = 40, one differently rounded operation would give another path."""
    tangent, adjoint = (
        sensitivity(
            Lorenz63(), height, LORENZ_X0, 40.0, paths=14, wrt="rho", mode=mode,
            estimator=Spring(10), stepper=Euler(2**-8), backend="fused", seed=0,
        )
        for mode in ("tangent", "adjoint")
    )  # fmt: skip
    assert tangent.value == adjoint.value
    same(tangent, adjoint, rtol=1e-3)


def test_auto_picks_the_cheaper_mode():
    def mode(model):
        options = {"paths": 4, "wrt": "forcing", "estimator": Pathwise(), "stepper": Euler(0.01)}
        return sensitivity(model, first, model.x0, 0.02, **options).settings["mode"]

    assert mode(Lorenz96(8)) == "tangent" and mode(Lorenz96(8, [8.0] * 8)) == "adjoint"


class Features(nn.Module):
    """f = −x + W s for fixed features s, so ∂ E X_T / ∂W is known and the same for each row."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1500, 2, bias=False)
        nn.init.zeros_(self.layer.weight)
        self.register_buffer("features", torch.linspace(0.5, 1.5, 1500))

    def forward(self, state):
        return -state + self.layer(self.features.expand(len(state), -1))


def test_thousands_of_parameters_each_get_a_standard_error():
    sde, options = SDE(Features(), 1.0), {"estimator": Spring(2.0), "stepper": Euler(0.125)}
    estimate = sensitivity(
        sde, first, [0.0, 0.0], 1.0, paths=8192, backend="torch", seed=0, **options
    )
    grad, stderr = estimate.grad["drift.layer.weight"], estimate.grad_stderr["drift.layer.weight"]
    truth = torch.stack([(1 - 0.875**8) * sde.drift.features, torch.zeros(1500)])
    agrees(grad, stderr, truth)

    # Paths go in groups here. The variance must be that of a run which keeps every path apart.
    single = sensitivity(
        OrnsteinUhlenbeck(), first, [0.0], 1.0, paths=65536, wrt="mean", seed=1, **options
    )
    ratio = (
        estimate.grad_variance["drift.layer.weight"][0]
        / sde.drift.features**2
        / single.grad_variance["mean"]
    )
    assert ratio.min() > 0.4 and ratio.max() < 1.8
