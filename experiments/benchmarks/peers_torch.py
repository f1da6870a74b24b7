"""The estimator in plain torch, under torch.compile, and through torchsde."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

from experiments.benchmarks import averages
from experiments.benchmarks.problems import DT, PROBLEMS, SPRING, WEIGHTS, slopes, step, summary


def runner(name: str, kind: str, device: str = "cpu") -> Callable[[int], tuple[float, float]]:
    x0, sigma, steps = PROBLEMS[name]
    d, start = len(x0), torch.tensor(x0, device=device)[:, None]
    weights = [torch.tensor(weight, device=device) for weight in WEIGHTS]

    def turn(state: Any) -> Any:
        return step(name, torch, weights, state, DT**0.5 * torch.randn_like(state[0]))

    advance = torch.compile(turn, dynamic=False) if kind == "compile" else turn

    def loop(paths: int) -> tuple[float, float]:
        state = start.repeat(1, paths), start.new_zeros(d, paths), start.new_zeros(paths)
        x, y, weight = functools.reduce(lambda state, _: advance(state), range(steps), state)
        return summary(name, x[2], y[2], weight)

    class Augmented:
        noise_type, sde_type = "general", "ito"

        def f_and_g_prod(self, t: Tensor, state: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            x, y, weight = state.T.split([d, d, 1])
            f, df = slopes(name, torch, weights, x, y)
            noise = [sigma * v.T, torch.zeros_like(y), (y * v.T).sum(0, keepdim=True)]
            return torch.cat([f, df - SPRING * y, torch.zeros_like(weight)]).T, torch.cat(noise).T

    def solve(paths: int) -> tuple[float, float]:
        state = torch.cat([start.repeat(1, paths), start.new_zeros(d + 1, paths)]).T
        brownian = torchsde.BrownianInterval(0.0, steps * DT, (paths, d), dt=DT, device=device)
        end = torchsde.sdeint(Augmented(), state, [0.0, steps * DT], brownian, "euler", dt=DT)[-1]
        return summary(name, end[:, 2], end[:, d + 2], end[:, -1])

    return solve if kind == "torchsde" else loop


def averager(name: str, kind: str, device: str = "cpu") -> Callable[[int, int], averages.Slopes]:
    average = averages.AVERAGES[name]

    def simulate(starts: Any, shifts: Any, seed: int) -> Tensor:
        torch.manual_seed(seed)
        x, shift, total = torch.tensor(starts).to(device), torch.tensor(shifts).to(device), 0
        for number in range(-average.burn_in, average.kept):
            x, value = averages.step(
                average, torch, x, shift, functools.partial(torch.randn_like, x)
            )
            total = total + value if number >= 0 else 0
        return total.cpu() / average.kept

    return averages.by_differences(average, simulate)
