"""The paper's set-up, and curves from estimates."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsens
from experiments.common import Experiment, height
from torchsens import Estimate

ESTIMATORS = {
    "Malliavin": torchsens.Malliavin(center=False),
    "spring": torchsens.Spring(10, center=False),
}


def rule(state: Tensor) -> Tensor:
    """The paper takes its step rule from another paper; this one stands in for it."""
    x, y, z = state.unbind(-1)
    speed = (10 * (y - x)) ** 2 + (x * (28 - z) - y) ** 2 + (x * y - 8 / 3 * z) ** 2
    return (16 * state.square().sum(-1).clamp(min=100) / speed.clamp(min=100)).clamp(max=1)


def against_time(
    experiment: Experiment, name: str, T: float, points: int, sigma: float = 6.0, **options: Any
) -> dict[float, Estimate]:
    model = experiment.lorenz(sigma=sigma)
    options = {"wrt": "rho", "stepper": torchsens.AdaptiveEuler(2**-9, rule)} | options
    times, writer = np.linspace(0, T, points + 1)[1:], experiment.log(name)
    return torchsens.sensitivity(
        model, height, model.x0, T, times=times, writer=writer, **options
    ).by_time


def extrapolated(limit: Estimate) -> Estimate:
    """The paper's plain figure from `zero_noise`, with the errors of independent levels."""
    weights, levels = limit.settings["weights"], limit.by_sigma.values()

    def terms(numbers: Iterable[Tensor]) -> Tensor:
        return torch.stack([weight * number for weight, number in zip(weights, numbers)])

    return replace(
        limit,
        value=terms(level.value for level in levels).sum(0),
        value_stderr=terms(level.value_stderr for level in levels).norm(dim=0),
        grad={"rho": terms(level.grad["rho"] for level in levels).sum(0)},
        grad_stderr={"rho": terms(level.grad_stderr["rho"] for level in levels).norm(dim=0)},
    )


def expected_to_warn() -> Any:
    """For the runs whose point is a variance that explodes, or that stop before they converge."""
    return warnings.catch_warnings(action="ignore", category=torchsens.TrustWarning)


class Curve(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray


def curve(estimates: Iterable[Estimate], name: str | None = "rho") -> Curve:
    """Of a gradient, or of the value if there is no `name`."""
    fields = [
        (e.grad[name], e.grad_stderr[name], e.grad_variance[name])
        if name
        else (e.value, e.value_stderr, e.value_variance)
        for e in estimates
    ]
    return Curve(*(torch.stack(column).double().cpu().numpy() for column in zip(*fields)))


def band(axes: Any, x: Iterable[float], estimates: Curve, label: str, **style: Any) -> None:
    """The mean, shaded to two standard errors."""
    (line,) = axes.plot(list(x), estimates.mean, label=label, **style)
    low, high = estimates.mean - 2 * estimates.stderr, estimates.mean + 2 * estimates.stderr
    axes.fill_between(list(x), low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def last(estimates: Curve) -> str:
    return f"{estimates.mean[-1]:.4f} ± {estimates.stderr[-1]:.4f}"


def slope(x: Any, y: Any) -> float:
    return round(float(np.polyfit(x, y, 1)[0]), 2)
