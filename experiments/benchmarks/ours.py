"""The benchmarks' models as a torchsens user writes them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchsens
from experiments.benchmarks.averages import AVERAGES, Slopes
from experiments.benchmarks.problems import DT, PROBLEMS, SPRING, WEIGHTS


class Lorenz(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(28.0))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (self.theta - z) - y, x * y - 8 / 3 * z], -1)


class Lorenz96(nn.Module):
    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.full(shape, 8.0))

    def forward(self, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.theta


class Network(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(1.0))
        linear = [nn.Linear(a, b, bias=False) for a, b in ((3, width), (width, width), (width, 3))]
        self.net = nn.Sequential(linear[0], nn.Tanh(), linear[1], nn.Tanh(), linear[2])
        for layer, weight in zip(linear, WEIGHTS if width == 32 else ()):
            layer.weight.data = torch.from_numpy(weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.theta * self.net(x) - x


def energy(state: Tensor) -> Tensor:
    return state.square().mean(1)


def problem(name: str, drift: nn.Module | None = None) -> tuple[Any, ...]:
    drift = drift or {"lorenz": Lorenz, "lorenz96": Lorenz96, "network": Network}[name]()
    x0, sigma, _ = PROBLEMS[name]
    return torchsens.SDE(drift, sigma), lambda state: state[:, 2], torch.from_numpy(x0)


OPTIONS: dict[str, Any] = {
    "check": False,  # these runs time the kernels
    "estimator": torchsens.Spring(SPRING),
    "stepper": torchsens.Euler(DT),
    "seed": 0,
}


def runner(name: str, backend: str, device: str = "cpu") -> Callable[[int], tuple[float, float]]:
    (sde, height, x0), T = problem(name), PROBLEMS[name].steps * DT
    sde.to(device)

    def run(paths: int) -> tuple[float, float]:
        estimate = torchsens.sensitivity(
            sde, height, x0, T, paths=paths, wrt="drift.theta", backend=backend, **OPTIONS
        )
        return float(estimate.grad["drift.theta"]), float(estimate.grad_variance["drift.theta"])

    return run


def averager(name: str, kind: str, device: str = "cpu") -> Callable[[int, int], Slopes]:
    """The default call, which is told nothing but `tol`."""
    average = AVERAGES[name]
    ring = average.model == "lorenz96"
    sde, height, x0 = problem(average.model, Lorenz96((average.entries,)) if ring else None)
    sde = torchsens.SDE(sde.drift, average.sigma).to(device)

    def run(pairs: int, seed: int) -> Slopes:
        estimate = torchsens.stationary(
            sde, energy if ring else height, x0, tol=average.tol, seed=seed
        )
        (grad,), (error,) = estimate.grad.values(), estimate.grad_stderr.values()
        return float(grad.mean()), float(error.max())

    return run
