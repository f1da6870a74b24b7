"""Small models, and their statistics by routes that share no code with the package."""

import numpy as np
import pytest
import torch
from torch import nn

import torchsens
from torchsens.model import definition, examination

LORENZ_X0 = [-2.4, -3.7, 14.98]


def in_sweep(*values):
    """A slow case of a test whose other cases stay in the usual suite."""
    return pytest.param(*values, marks=pytest.mark.sweep)


def problem_of(*given, **more):
    return examination.examine(definition.Model(*given, **more))


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def first(state):
    return state[:, 0]


def height(state):
    return state[:, 2]


def square(state):
    return state[:, 0] ** 2


def quadratic(state):
    return torch.stack([state[:, 0], state[:, 0] * state[:, 1] + state[:, 1] ** 2], -1)


def agrees(mean, stderr, truth, *, power=None, slack=0.0, sigmas=4.5):
    """Within `sigmas` errors; and the error is below `power`, so that the check has teeth."""
    mean, stderr, truth = (torch.as_tensor(t).detach().double() for t in (mean, stderr, truth))
    assert ((mean - truth).abs() <= sigmas * stderr + slack + 1e-6 * truth.abs()).all(), (
        f"{mean} ± {stderr} is not {truth}"
    )
    power = 0.1 * truth.abs().max() if power is None else power
    assert (stderr <= power).all(), f"{stderr} is too wide to test {truth}"


def agrees_all(estimate, value, grads, **options):
    agrees(estimate.value, estimate.value_stderr, value, **options)
    for name, grad in estimate.grad.items():
        agrees(grad, estimate.grad_stderr[name], grads[name], **options)


class Lorenz(nn.Module):
    def __init__(self):
        super().__init__()
        self.rho = nn.Parameter(torch.tensor(28.0))

    def forward(self, state):
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z], -1)


def lorenz(sigma=6.0):
    return torchsens.SDE(Lorenz(), sigma)


class Linear(nn.Module):
    def __init__(self, matrix=((-1.0, 0.8), (-0.5, -0.6)), offset=(0.4, -0.3)):
        super().__init__()
        self.matrix, self.offset = parameter(matrix), parameter(offset)

    def forward(self, state):
        return state @ self.matrix.T + self.offset


LINEAR_X0 = torch.tensor([1.0, 0.5], dtype=torch.float64)


def linear(sigma=(0.8, 1.1), **options):
    return torchsens.SDE(Linear(**options), parameter(sigma))


def linear_truth(sde, T, steps, scheme="euler", x0=LINEAR_X0):
    """E quadratic(X_T) and its gradients, from the recursion of the chain's mean and covariance."""

    def statistic(matrix, offset, sigma, mean):
        h, one = T / steps, torch.eye(2, dtype=torch.float64)
        g = sigma if sigma.ndim == 2 else one * sigma
        z, kick = h * matrix, h * g @ g.T
        series = one if scheme == "euler" else one + z / 2 + z @ z / 6 + z @ z @ z / 24
        flow, before = one + series @ z, 0.0 if scheme == "euler" else 0.5
        covariance = 0 * one
        for _ in range(steps):
            mean = flow @ mean + h * series @ offset
            covariance = flow @ (covariance + before * kick) @ flow.T + (1 - before) * kick
        moments = covariance + torch.outer(mean, mean)
        return torch.stack([mean[0], moments[0, 1] + moments[1, 1]])

    inputs = sde.drift.matrix, sde.drift.offset, sde.sigma, x0
    slopes = torch.autograd.functional.jacobian(statistic, inputs)
    return statistic(*inputs), dict(zip(("drift.matrix", "drift.offset", "sigma", "x0"), slopes))


def ou_truth(rate, mean, sigma, x0, T):
    """E X_T² of the continuous process, and its gradients."""
    names = ("rate", "mean", "sigma", "x0")
    k, m, s, x = inputs = [parameter(float(v)) for v in (rate, mean, sigma, x0)]
    decay = torch.exp(-k * min(T, 1e3 / rate))
    value = (m + (x - m) * decay) ** 2 + s**2 / (2 * k) * (1 - decay**2)
    return value, dict(zip(names, torch.autograd.grad(value, inputs)))


def double_well_truth(observable, **values):
    """The stationary mean and its gradients, by quadrature of exp(−2 V / σ²)."""
    p = {name: parameter(v) for name, v in ({"a": 1.0, "b": 1.0} | values).items()}
    x = torch.tensor(np.linspace(-5, 5, 20_000))
    potential = -p["a"] * x**2 / 2 + p["b"] * x**4 / 4 - p["tilt"] * x
    value = (torch.softmax(-2 * potential / p["sigma"] ** 2, 0) * observable(x[:, None])).sum()
    return value, dict(zip(p, torch.autograd.grad(value, list(p.values()))))


class Model(nn.Module):
    """A torchsde model from two functions of (self, t, y), and its parameters' values."""

    def __init__(self, f, g, noise_type="diagonal", sde_type="ito", **values):
        super().__init__()
        self._f, self._g, self.noise_type, self.sde_type = f, g, noise_type, sde_type
        for name, value in values.items():
            setattr(self, name, parameter(value))

    def f(self, t, y):
        return self._f(self, t, y)

    def g(self, t, y):
        return self._g(self, t, y)


def geometric(sde_type="ito"):
    return Model(
        lambda m, t, y: m.mu * y, lambda m, t, y: m.s * y, "diagonal", sde_type, mu=0.3, s=0.4
    )


def truth_of(function, module):
    """`function()` and its gradients by the module's parameters."""
    value, named = function(), dict(module.named_parameters())
    slopes = torch.autograd.grad(value, list(named.values()), materialize_grads=True)
    return value, dict(zip(named, slopes))


def same(a, b, rtol=1e-9):
    """Two estimates from the same paths."""
    assert a.paths == b.paths
    for field in ("value", "value_stderr", "grad", "grad_stderr"):
        torch.testing.assert_close(getattr(a, field), getattr(b, field), rtol=rtol, atol=rtol)


def scalars(folder):
    """Every scalar in a folder's event files: tag -> [(step, value)]."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    found = {
        tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }
    return found, events.Tags()


class Scaled(nn.Module):
    """A drift or a step from a function of (k, x), with k its one parameter."""

    def __init__(self, function, k, dtype=torch.float64):
        super().__init__()
        self.function, self.k = function, nn.Parameter(torch.tensor(k, dtype=dtype))

    def forward(self, x):
        return self.function(self.k, x)


def columns(*parts):
    return torch.stack(parts, 1)


def slope_of(estimate):
    """The gradient by the one parameter, and its error."""
    (name,) = estimate.grad
    return estimate.grad[name], estimate.grad_stderr[name]
