"""Training loops on `expectation(T=math.inf)`, beside the loops that one would write by hand."""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchsens
from experiments.benchmarks.measure import result, side_by_side, spread, start, table
from torchsens.models import Lorenz63

PATHS, ROLLOUT, KICK = 64, 30, 0.3
UPDATES = 40  # of the network, in a round
ADAM_STEPS, LORENZ_NOISE, DT = 60, 6.0, 0.005
# Lorenz's (ρ, β): at the start, in truth, and their learning rates and bumps.
FIRST, TRUE, RATES, BUMPS = (24.0, 2.2), (28.0, 8 / 3), (0.3, 0.04), (1.0, 0.1)
LEAD, KEPT = 200, 800  # steps of NumPy's paths, which also live on from one update to the next
FOLLOWER_SLOPE, FOLLOWER_MEAN = -0.935, -24.70  # at ρ = 28


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3))

    def forward(self, x: Tensor) -> Tensor:
        return 0.8 * x + 0.5 * self.net(x)


def square(x: Tensor) -> Tensor:
    return x * x


def by_expectation(model: Network) -> Tensor:
    chain = torchsens.Map(model, KICK)
    return torchsens.expectation(chain, square, torch.zeros(3), math.inf, paths=PATHS)


def by_rollout(model: Network) -> Tensor:
    states = [torch.zeros(PATHS, 3)]
    for _ in range(ROLLOUT):
        states.append(model(states[-1]) + KICK * torch.randn(PATHS, 3))
    return square(torch.cat(states[ROLLOUT // 2 :])).mean(0)


def network_loop(measure: Callable[[Network], Tensor]) -> Callable[[], None]:
    torch.manual_seed(0)
    model = Network()
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)

    def updates() -> None:
        for _ in range(UPDATES):
            optimiser.zero_grad()
            (measure(model) - 0.5).square().sum().backward()
            optimiser.step()

    return updates


def network_row() -> list[Any]:
    loops = {"ours": network_loop(by_expectation), "hand": network_loop(by_rollout)}
    ours, hand = (timed.seconds for timed in side_by_side(loops).values())
    return [
        f"one update of a small network / a rollout of {ROLLOUT} steps",
        spread(ours / hand),
        "",
    ]


def statistics(state: Any) -> list[Any]:
    """Of states on the last axis, in torch or in NumPy."""
    return [state[..., 2], state[..., 0] ** 2 / 3]


def lorenz_means(model: Lorenz63, paths: int) -> Tensor:
    def observable(state: Tensor) -> Tensor:
        return torch.stack(statistics(state), -1)

    return torchsens.expectation(model, observable, model.x0, math.inf, paths=paths)


def lorenz_target() -> list[float]:
    with torch.no_grad():
        return lorenz_means(Lorenz63(rho=TRUE[0], beta=TRUE[1], sigma=LORENZ_NOISE), 4096).tolist()


def numpy_differences(target: list[float]) -> Callable[[Lorenz63], None]:
    """Central differences of Euler paths, with all four bumped models in one batch."""
    generator, shifts = np.random.default_rng(0), np.kron(np.diag(BUMPS), [[1], [-1]])
    states = np.tile([1.0, 1.0, 24.0], (len(shifts), PATHS, 1))

    def backward(model: Lorenz63) -> None:
        rho, beta = (shifts + np.array([model.rho.item(), model.beta.item()])).T[..., None]
        x, y, z = np.moveaxis(states, -1, 0).copy()
        kicks = LORENZ_NOISE * DT**0.5 * generator.standard_normal((LEAD + KEPT, 3, PATHS))
        path = np.empty((LEAD + KEPT, *states.shape))
        for now, (a, b, c) in zip(path, kicks):
            x, y, z = (
                x + DT * 10 * (y - x) + a,
                y + DT * (x * (rho - z) - y) + b,
                z + DT * (x * y - beta * z) + c,
            )
            now[..., 0], now[..., 1], now[..., 2] = x, y, z
        states[:] = path[-1]
        means = np.stack([values.mean((0, 2)) for values in statistics(path[LEAD:])], -1)
        slopes = (means[::2] - means[1::2]) / (2 * np.array(BUMPS))[:, None]
        gradient = torch.tensor(2 * slopes @ (means.mean(0) - target), dtype=torch.float32)
        model.rho.grad, model.beta.grad = gradient

    return backward


def lorenz_loop(ours: bool, target: list[float]) -> list[float]:
    """The seconds for all the steps, in a new process, and the parameters that they reach."""
    torch.manual_seed(0)
    model = Lorenz63(rho=FIRST[0], beta=FIRST[1], sigma=LORENZ_NOISE).requires_grad_(False)
    trained = [model.rho.requires_grad_(), model.beta.requires_grad_()]
    optimiser = torch.optim.Adam([{"params": [p], "lr": lr} for p, lr in zip(trained, RATES)])

    def by_adjoint(model: Lorenz63) -> None:
        (lorenz_means(model, PATHS) - torch.tensor(target)).square().sum().backward()

    backward, began = by_adjoint if ours else numpy_differences(target), time.perf_counter()
    for _ in range(ADAM_STEPS):
        optimiser.zero_grad()
        backward(model)
        optimiser.step()
    return [time.perf_counter() - began, *(p.item() for p in trained)]


def lorenz_row(rounds: int = 3) -> list[Any]:
    target = lorenz_target()
    runs = [
        [result(start(__name__, "lorenz_loop", ours, target)) for ours in (True, False)]
        for _ in range(rounds)
    ]
    ours, theirs = np.moveaxis(runs, 1, 0)
    reached = "ρ = {:.2f} and β = {:.2f}, against {:.2f} and {:.2f}; the truth is {:.2f} and {:.2f}"
    return [
        f"{ADAM_STEPS} Adam steps on Lorenz's ρ and β, first call included / NumPy differences",
        spread(ours[:, 0] / theirs[:, 0]),
        reached.format(*ours[-1, 1:], *theirs[-1, 1:], *TRUE),
    ]


class Follower(nn.Module):
    """Lorenz's drift, and a coordinate u that follows z slowly."""

    def __init__(self, rho: float) -> None:
        super().__init__()
        self.rho = nn.Parameter(torch.tensor(rho))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z, u = state.unbind(-1)
        rates = 10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z, 0.1 * (z - u)
        return torch.stack(rates, -1)


def gap(state: Tensor) -> Tensor:
    return state[:, 2] - 2 * state[:, 3]


FOLLOWER_NOISE, FOLLOWER_X0 = torch.tensor([6.0, 6.0, 6.0, 0.0]), torch.tensor([1.0, 1, 20, 20])


def follower_by_truncation() -> Callable[[Follower], Tensor]:
    """Backpropagation through one unit of time, on paths that live on."""
    states = [FOLLOWER_X0.repeat(PATHS, 1)]

    def measure(model: Follower) -> Tensor:
        del states[:-1]
        states[0] = states[0].detach()
        for _ in range(round(1 / DT)):
            kick = FOLLOWER_NOISE * DT**0.5 * torch.randn(PATHS, 4)
            states.append(states[-1] + DT * model(states[-1]) + kick)
        return gap(torch.cat(states[len(states) // 2 :])).mean()

    return measure


def follower_by_expectation(estimator: Any, model: Follower) -> Tensor:
    sde = torchsens.SDE(model, FOLLOWER_NOISE)
    return torchsens.expectation(sde, gap, FOLLOWER_X0, math.inf, paths=PATHS, estimator=estimator)


def follower_row(name: str, measure: Callable[[Follower], Tensor]) -> list[Any]:
    torch.manual_seed(0)
    model, slopes = Follower(26.0), []
    for _ in range(30):
        mean = measure(model)
        (slope,) = torch.autograd.grad(mean, model.rho)
        model.rho.data -= 0.2 * slope * (mean.item() - FOLLOWER_MEAN)
        slopes.append(slope.item())
    return [name, slopes[0], spread(slopes), f"{model.rho.item():.2f}"]


def run(args: Namespace) -> None:
    table(["", "ratio of times", "ends at"], (row() for row in (network_row, lorenz_row)))
    loops = {
        "`expectation`": partial(follower_by_expectation, None),
        "the same, with `Spring()`": partial(follower_by_expectation, torchsens.Spring()),
        "truncated backpropagation": follower_by_truncation(),
    }
    header = [
        "the slow follower",
        "first slope",
        f"slopes (truly {FOLLOWER_SLOPE})",
        "ρ (truly 28)",
    ]
    table(header, (follower_row(*loop) for loop in loops.items()))
