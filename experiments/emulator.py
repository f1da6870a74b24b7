"""Fit a convolutional emulator of Lorenz-96 to noisy one-step data, then mend its climate.

Noise in the inputs makes the fitted step too damped. Three loops then tune it to four long-time
statistics, each for the same number of seconds: `expectation(T=math.inf)`, and backpropagation
through short and through long rollouts.
"""

import copy
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, main
from torchsens.models import Lorenz96

SITES, DT, KICK, DATA_NOISE, PATHS = 16, 0.1, 0.8, 1.0, 64
ROLLOUTS = {"backpropagation, 10 steps": 10, "backpropagation, 300 steps": 300}

Step = Callable[[Tensor], Tensor]


class Emulator(nn.Module):
    """1,099 weights."""

    def __init__(self) -> None:
        super().__init__()
        wide = nn.Conv1d(1, 28, 5, padding=2, padding_mode="circular")
        self.net = nn.Sequential(
            wide, nn.Tanh(), nn.Conv1d(28, 31, 1), nn.Tanh(), nn.Conv1d(31, 1, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return 0.9 * x + 4 * self.net((x[:, None] - 2) / 8)[:, 0]


def statistics(x: Tensor) -> Tensor:
    """The ones that are trained on: the mean, and the products at distances 0, 1 and 2."""
    products = [((x - 2) * (x.roll(n, -1) - 2)).mean(-1) / 10 for n in range(3)]
    return torch.stack([x.mean(-1) / 2, *products], -1)


def rollout(step: Step, x: Tensor, steps: int) -> Tensor:
    """For backpropagation, which `simulate` does not offer."""
    states = [x]
    for _ in range(steps):
        states.append(step(states[-1]) + KICK * torch.randn_like(x))
    return torch.stack(states[1:])


def climate(step: Step, starts: Tensor, steps: int) -> Tensor:
    times = range(steps // 4 + 1, steps + 1)
    chain = torchsens.Map(step, KICK)
    return torchsens.simulate(chain, starts[:256], times, check=False, backend="torch").flatten(
        0, 1
    )


def spectrum(states: Tensor) -> Tensor:
    return torch.fft.rfft(states - states.mean(), norm="ortho").abs().square().mean(0).cpu()


def errors(states: Tensor, truth: Tensor) -> dict[str, float]:
    """The first is what was trained on, and the others were not."""
    quantiles = torch.linspace(0.005, 0.995, 100, device=truth.device)
    a, b = (own[:: 1 + len(own) // 2**16].flatten().quantile(quantiles) for own in (states, truth))
    return {
        "statistics": float((statistics(states).mean(0) - statistics(truth).mean(0)).norm()),
        "quantiles": float((a - b).abs().mean()),
        "log spectrum": float((spectrum(states) / spectrum(truth)).log().square().mean().sqrt()),
    }


def fit(model: Emulator, step: Step, states: Tensor, updates: int) -> None:
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for _ in range(updates):
        x = states[torch.randint(len(states), (256,), device=states.device)]
        before, after = (own + DATA_NOISE * torch.randn_like(x) for own in (x, step(x)))
        optimiser.zero_grad()
        (model(before) - after).square().mean().backward()
        optimiser.step()
        schedule.step()


def tune(
    model: Emulator, measure: Callable[[], Tensor], data: Tensor, seconds: float, log: SummaryWriter
) -> int:
    """Returns the number of updates. Slow updates are longer, and all shrink at the end."""
    optimiser, began, updates = torch.optim.Adam(model.parameters()), time.monotonic(), 0
    took = seconds / 1000
    while (left := 1 - (time.monotonic() - began) / seconds) > 0 or not updates:
        optimiser.param_groups[0]["lr"] = 5e-3 * max(left, 0) * math.sqrt(took / seconds)
        now = time.monotonic()
        optimiser.zero_grad()
        loss = (measure() - data).square().sum()
        loss.backward()
        if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimiser.step()
        log.add_scalar("loss", loss.item(), updates)
        took = time.monotonic() - now if updates else took  # the first one holds the pilots
        updates += 1
    return updates


def measure_for(name: str, model: Emulator, truth: Tensor) -> Callable[[], Tensor]:
    def by_rollout() -> Tensor:
        x = truth[torch.randint(len(truth), (PATHS,), device=truth.device)]
        return statistics(rollout(model, x, ROLLOUTS[name])).mean((0, 1))

    own = torchsens.Map(model, KICK, DT), statistics, truth[:8]
    if name in ROLLOUTS:
        return by_rollout
    return lambda: torchsens.expectation(*own, math.inf, paths=PATHS, backend="torch")


def run(experiment: Experiment) -> None:
    lorenz = Lorenz96(SITES).to(experiment.device).requires_grad_(False)
    steps = experiment.pick(40, 800)

    def true_step(x: Tensor) -> Tensor:
        for _ in range(2):
            x = torchsens.SplitRK4(DT / 2).flow(lambda _, state: lorenz(state), 0.0, x, DT / 2)
        return x

    truth = climate(true_step, 3 * torch.randn(256, SITES, device=experiment.device), steps)
    fitted, data = Emulator().to(experiment.device), statistics(truth).mean(0)
    fit(fitted, true_step, truth, experiment.pick(50, 2000))
    climates = {"truth": truth, "one-step fit": climate(fitted, truth, steps)}
    notes = {"one-step fit": ""}
    for name in ("torchsens", *ROLLOUTS):
        model, seconds = copy.deepcopy(fitted), experiment.pick(0.01, 120)
        with SummaryWriter(str(experiment.log(name))) as log:
            updates = tune(model, measure_for(name, model, truth), data, seconds, log)
        climates[name], notes[name] = climate(model, truth, steps), f"; {updates} updates"

    figure, (histograms, spectra) = experiment.figure(1, 2)
    for name, states in climates.items():
        style = {"label": name} | ({"color": "k", "linewidth": 2.5} if name == "truth" else {})
        density, edges = torch.histogram(states.cpu(), 60, range=(-12, 16), density=True)
        histograms.plot((edges[1:] + edges[:-1]) / 2, density, **style)
        spectra.semilogy(spectrum(states), **style | {"label": None})
    histograms.set(xlabel="x", ylabel="density", ylim=(0, 0.22))
    spectra.set(xlabel="wavenumber", ylabel="power")
    numbers = {
        name: ", ".join(f"{k} {e:.3f}" for k, e in errors(climates[name], truth).items()) + note
        for name, note in notes.items()
    }
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "emulator", __doc__)
