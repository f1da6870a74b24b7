"""Recover ρ, β and the noise σ of Lorenz's model from its statistics, starting 20% off.

The same loop runs three times: on the statistics at T = 8 with torchsens, on the long-time
statistics with torchsens, and at T = 8 with backpropagation through torchsde.
"""

import math
import time
from collections.abc import Callable

import torch
import torchsde
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, main
from torchsens.models import Lorenz63

TRUTH = {"rho": 28.0, "beta": 8 / 3, "sigma": 6.0}
START = {"rho": 0.8, "beta": 1.2, "sigma": 0.8}
T, DT = 8.0, 2**-7

Statistics = Callable[[Lorenz63, int], Tensor]


def moments(state: Tensor) -> Tensor:
    x, y, z = state.unbind(-1)
    return torch.stack([z, x * x, x * y, y * y, z * z], -1)


def at_T(model: Lorenz63, paths: int) -> Tensor:
    return torchsens.expectation(
        model, moments, model.x0, T, paths=paths, stepper=torchsens.Euler(DT)
    )


def long_time(model: Lorenz63, paths: int) -> Tensor:
    return torchsens.expectation(model, moments, model.x0, math.inf, paths=paths)


def ends(model: Lorenz63, paths: int) -> Tensor:
    return torchsde.sdeint(model, model.x0.expand(paths, 3), [0.0, T], method="euler", dt=DT)[-1]


def backpropagated(model: Lorenz63, paths: int) -> Tensor:
    return moments(ends(model, paths)).mean(0)


def calibrate(
    experiment: Experiment, name: str, statistics: Statistics, data: Statistics, paths: int
) -> Tensor:
    """Each parameter over its true value, at each step."""
    steps, paths = experiment.pick((2, 32), (200, paths))
    with torch.no_grad():
        target = data(experiment.lorenz(), experiment.pick(32, 2**23 if data is at_T else 2**15))
        # Weigh the misfit by the moments' covariance, as the method of moments does.
        precision = (
            moments(ends(experiment.lorenz(), min(paths, 4096))).T.double().cov().inverse().float()
        )
    model = experiment.lorenz(**{key: TRUTH[key] * START[key] for key in TRUTH})
    model.prandtl.requires_grad_(False)
    free = [{"params": [getattr(model, key)], "lr": 0.015 * TRUTH[key]} for key in TRUTH]
    optimiser = torch.optim.Adam(free, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = []
    with SummaryWriter(str(experiment.log(name))) as writer:
        for step in range(steps):
            misfit = statistics(model, paths) - target
            loss = misfit @ precision @ misfit
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            writer.add_scalar("loss", loss.item(), step)
            for key in TRUTH:
                writer.add_scalar(f"parameters/{key}", getattr(model, key).item(), step)
            history.append([getattr(model, key).item() / TRUTH[key] for key in TRUTH])
    return torch.tensor(history)


def run(experiment: Experiment) -> None:
    figure, panels = experiment.figure(1, 3)
    runs = {
        "torchsens, T = 8": (at_T, at_T, 65536),
        "torchsens, long time": (long_time, long_time, 256),
        "backpropagation, T = 8": (backpropagated, at_T, 2048),  # and still the slowest step
    }
    numbers = {}
    for axes, (name, (statistics, data, paths)) in zip(panels, runs.items()):
        began = time.monotonic()
        history = calibrate(experiment, name, statistics, data, paths)
        axes.plot(history, label=list(TRUTH))
        axes.set(title=name, xlabel="step", ylabel="parameter / true value", ylim=(0.6, 1.4))
        errors = ", ".join(f"{key} {ratio - 1:+.1%}" for key, ratio in zip(TRUTH, history[-1]))
        numbers[name] = f"{errors}; {time.monotonic() - began:.0f} s"
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "calibrate_lorenz", __doc__)
