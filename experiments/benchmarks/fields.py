"""Fields by the default call, and the torch backend on one beside a loop written by hand."""

import math
import warnings
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor, nn

import torchsens
from experiments.benchmarks import reaction
from experiments.benchmarks.measure import cold, megabytes, side_by_side, spread, table
from experiments.benchmarks.ours import energy


class KuramotoSivashinsky(nn.Module):
    def __init__(self, points: int = 96, length: float = 50.0) -> None:
        super().__init__()
        self.nu = nn.Parameter(torch.tensor(1.0))
        self.register_buffer("k", 2 * math.pi * torch.fft.rfftfreq(points, length / points))

    def forward(self, u: Tensor) -> Tensor:
        k, modes = self.k, torch.fft.rfft(u)
        linear = torch.fft.irfft((k**2 - self.nu * k**4) * modes)
        return linear - u * torch.fft.irfft(1j * k * modes) - 0.1 * u.mean(1, keepdim=True)

    def with_tangent(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """By hand, for the loop that the backend is compared with."""
        k, (a, b) = self.k, map(torch.fft.rfft, (u, v))
        rates, slope = k**2 - self.nu * k**4 - 0.1 * (k == 0), torch.fft.irfft(1j * k * a)
        carried = v * slope + u * torch.fft.irfft(1j * k * b)
        return torch.fft.irfft(rates * a) - u * slope, torch.fft.irfft(
            rates * b - k**4 * a
        ) - carried


class TwoScale(nn.Module):
    """Lorenz-96 with 32 fast sites for each of its 8 slow ones."""

    def __init__(self) -> None:
        super().__init__()
        self.forcing = nn.Parameter(torch.tensor(10.0))

    def forward(self, state: Tensor) -> Tensor:
        x, y = state[:, :8], state[:, 8:]
        slow = (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + self.forcing
        fast = 100 * y.roll(-1, 1) * (y.roll(1, 1) - y.roll(-2, 1)) - 10 * y
        return torch.cat([slow - y.view(-1, 8, 32).sum(2), fast + x.repeat_interleave(32, 1)], 1)


class Ring(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.k = nn.Parameter(torch.tensor(1.0))

    def forward(self, x: Tensor) -> Tensor:
        return -self.k * x + 0.1 * x.roll(1, 1).tanh()


class Smoother(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = nn.Conv2d(1, 8, 3, padding=1), nn.Tanh(), nn.Conv2d(8, 1, 3, padding=1)
        self.net = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return 0.8 * x + 0.1 * self.net(x[:, None])[:, 0]


def _grid() -> torchsens.Estimate:
    model, flat = torchsens.Map(Smoother(), 0.1, shape=(64, 64)), lambda x: energy(x.flatten(1))
    return torchsens.sensitivity(model, flat, torch.zeros(64, 64), 20, paths=256, mode="adjoint")


def _reaction() -> torchsens.Estimate:
    """To 5% of the slope."""
    shape = reaction.SIDE, reaction.SIDE
    sde = torchsens.SDE(reaction.Reaction(), reaction.SIGMA, shape=shape)
    return torchsens.stationary(sde, reaction.power, torch.zeros(shape), tol=5e-4)


def _ring(sites: int) -> Any:
    args = torchsens.SDE(Ring(), 1.0), energy, torch.zeros(sites)
    return lambda: torchsens.sensitivity(*args, 1.0, paths=256)


CASES = {
    "reaction-diffusion on 64 × 64": _reaction,
    "two-scale Lorenz-96, 8 + 256 sites": lambda: torchsens.stationary(
        torchsens.SDE(TwoScale(), 0.1),
        lambda state: energy(state[:, :8]) / 2,
        0.1 * torch.randn(264),
        tol=0.05,
    ),
    **{f"a ring of {sites:,} sites": _ring(sites) for sites in (400, 4000, 40000)},
    "a convolutional map on 64 × 64": _grid,
}


def measure(name: str, seed: int) -> list[Any]:
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore", category=torchsens.FallbackWarning):
        estimate = CASES[name]()
    grad, error = (
        float([*part.values()][-1].flatten()[0]) for part in (estimate.grad, estimate.grad_stderr)
    )
    figure = f"{grad:.4g} ± {error:.2g}" + ("" if estimate.converged else ", not converged")
    chosen = (estimate.settings[key].partition("(")[0] for key in ("estimator", "stepper"))
    return [estimate.seconds, megabytes(), figure, ", ".join([*chosen, estimate.backend])]


def against_a_loop(paths: int) -> str:
    drift, start = KuramotoSivashinsky(), torch.randn(96).sin()
    steps, h, sigma, spring = 512, 2.0**-10, 0.2, 1.0

    @torch.no_grad()
    def loop() -> Tensor:
        u, v, weight = start.repeat(paths, 1), torch.zeros(paths, 96), torch.zeros(paths)
        for _ in range(steps):
            (f, df), kick = drift.with_tangent(u, v), h**0.5 * torch.randn_like(u)
            u, v, weight = (
                u + h * f + sigma * kick,
                v + h * (df - spring * v),
                weight + (v * kick).sum(1),
            )
        value = energy(u)
        return (2 * (u * v).mean(1) + (value - value.mean()) * weight * spring / sigma).mean()

    def ours() -> torchsens.Estimate:
        args = torchsens.SDE(drift, sigma), energy, start, steps * h
        options = {"estimator": torchsens.Spring(spring), "stepper": torchsens.Euler(h)}
        return torchsens.sensitivity(*args, paths=paths, backend="torch", check=False, **options)

    timed = side_by_side({"loop": loop, "ours": ours})
    both = f"{timed['loop'].result:.4f} and {timed['ours'].result.grad['drift.nu']:.4f}"
    return f"{spread(timed['loop'].seconds / timed['ours'].seconds)}, with estimates {both}"


def run(args: Namespace) -> None:
    def row(name: str) -> list[Any]:
        seconds, peaks, figures, chosen = zip(
            *(cold(__name__, "measure", name, n) for n in range(3))
        )
        return [name, figures[0], chosen[0], spread(seconds), round(max(peaks))]

    table(["", "gradient", "chosen", "seconds", "peak MB"], map(row, CASES))
    rows = ([f"{paths:,}", against_a_loop(paths)] for paths in (1024, 8192))
    table(["Kuramoto-Sivashinsky, paths", "eager loop's time / torch backend's"], rows)
