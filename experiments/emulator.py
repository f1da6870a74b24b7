"""Fit a convolutional emulator of Lorenz-96 to noisy one-step data, then mend its climate.

Noise in the inputs makes the fitted step too damped. Two loops then tune it to long-time moments
and an autocorrelation, each for the same number of seconds: `expectation(T=math.inf)`, and
backpropagation through short rollouts from states of the true system.
"""

import copy
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, parser
from torchsens.models import Lorenz96
from torchsens.statistics import autocorrelation

SITES, DT, KICK, DATA_NOISE = 16, 0.1, 0.8, 1.0
ROLLOUTS = PATHS = 64  # in one update
PILOT_UPDATES = 2  # which are not counted in a loop's seconds
LAGS, LATER_LAGS = (1, 2, 3, 4), range(5, 21)  # in steps: those that are trained on, and the rest
LOOPS = {"expectation": 0, "backpropagation, 10 steps": 10}  # the steps of their rollouts, if any
SECONDS = 20.0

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


def moments(x: Tensor) -> Tensor:
    """The mean, and the products at distances 0, 1 and 2."""
    products = [((x - 2) * (x.roll(n, -1) - 2)).mean(-1) / 10 for n in range(3)]
    return torch.stack([x.mean(-1) / 2, *products], -1)


def memory(paths: Tensor, lags: Iterable[int]) -> Tensor:
    """The autocorrelation of (times, paths, sites), over all sites."""
    centred = paths - paths.mean()
    products = [(centred[lag:] * centred[: len(paths) - lag]).mean() for lag in lags]
    return torch.stack(products) / centred.square().mean()


def targets(paths: Tensor) -> Tensor:
    return torch.cat([moments(paths).mean((0, 1)), memory(paths, LAGS)])


def rollout(step: Step, x: Tensor, steps: int) -> Tensor:
    """For backpropagation, which `simulate` does not offer."""
    states = [x]
    for _ in range(steps):
        states.append(step(states[-1]) + KICK * torch.randn_like(x))
    return torch.stack(states[1:])


def climate(step: Step, starts: Tensor, steps: int) -> Tensor:
    times = range(steps // 4 + 1, steps + 1)
    chain = torchsens.Map(step, KICK)
    return torchsens.simulate(chain, starts[:256], times, check=False, backend="torch")


def spectrum(states: Tensor) -> Tensor:
    return torch.fft.rfft(states - states.mean(), norm="ortho").abs().square().mean(0).cpu()


def errors(paths: Tensor, true_paths: Tensor) -> dict[str, float]:
    """The first two are trained on, and the others are not."""
    trained, later = targets(paths) - targets(true_paths), memory(paths, LATER_LAGS)
    states, truth = paths.flatten(0, 1), true_paths.flatten(0, 1)
    quantiles = torch.linspace(0.005, 0.995, 100, device=truth.device)
    a, b = (
        sample[:: 1 + len(sample) // 2**16].flatten().quantile(quantiles)
        for sample in (states, truth)
    )
    return {
        "moments": float(trained[: -len(LAGS)].norm()),
        "autocorrelation": float(trained[-len(LAGS) :].norm()),
        "later lags": float((later - memory(true_paths, LATER_LAGS)).square().mean().sqrt()),
        "quantiles": float((a - b).abs().mean()),
        "log spectrum": float((spectrum(states) / spectrum(truth)).log().square().mean().sqrt()),
    }


def fit(model: Emulator, step: Step, states: Tensor, updates: int) -> None:
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for _ in range(updates):
        x = states[torch.randint(len(states), (256,), device=states.device)]
        before, after = (clean + DATA_NOISE * torch.randn_like(x) for clean in (x, step(x)))
        optimiser.zero_grad()
        (model(before) - after).square().mean().backward()
        optimiser.step()
        schedule.step()


def tune(
    model: Emulator, measure: Callable[[], Tensor], data: Tensor, seconds: float, log: SummaryWriter
) -> dict[str, float]:
    """Slow updates are longer, and all shrink at the end. The first two hold the pilots."""
    optimiser, durations = torch.optim.Adam(model.parameters()), list[float]()

    def update(left: float, took: float) -> None:
        began = time.monotonic()
        optimiser.param_groups[0]["lr"] = 5e-3 * left * math.sqrt(took / seconds)
        optimiser.zero_grad()
        loss = (measure() - data).square().sum()
        loss.backward()
        if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimiser.step()
        log.add_scalar("loss", loss.item(), len(durations))
        durations.append(time.monotonic() - began)

    for _ in range(PILOT_UPDATES):
        update(1.0, seconds / 1000)
    began = time.monotonic()
    while (left := 1 - (time.monotonic() - began) / seconds) > 0:
        update(left, min(durations[PILOT_UPDATES:], default=seconds / 1000))
    return {"pilot seconds": sum(durations[:PILOT_UPDATES]), "updates": len(durations)}


def measure_for(name: str, model: Emulator, truth: Tensor) -> Callable[[], Tensor]:
    """The moments, and then the autocorrelation. Only the rollouts use the `truth`."""
    steps, states = LOOPS[name], truth.flatten(0, 1)
    chain, x0 = torchsens.Map(model, KICK, DT), torch.randn_like(states[0])
    asked = {"moments": moments, "memory": autocorrelation(lambda x: x, [DT * n for n in LAGS])}

    def by_rollout() -> Tensor:
        x = states[torch.randint(len(states), (ROLLOUTS,), device=states.device)]
        return targets(rollout(model, x, steps))

    def by_expectation() -> Tensor:
        found = torchsens.expectation(
            chain, asked, x0, math.inf, paths=PATHS, check=False, backend="torch"
        )
        return torch.cat([found["moments"], found["memory"].mean(1)])

    return by_rollout if steps else by_expectation


def trial(
    experiment: Experiment, seed: int, seconds: float
) -> tuple[dict[str, Tensor], dict[str, dict[str, float]]]:
    """The climate of the truth and of each emulator, and the errors of those."""
    torch.manual_seed(seed)
    lorenz = Lorenz96(SITES).to(experiment.device).requires_grad_(False)
    steps = experiment.pick(40, 800)

    def true_step(x: Tensor) -> Tensor:
        for _ in range(2):
            x = torchsens.SplitRK4(DT / 2).flow(lambda _, state: lorenz(state), 0.0, x, DT / 2)
        return x

    truth = climate(true_step, 3 * torch.randn(256, SITES, device=experiment.device), steps)
    fitted, data = Emulator().to(experiment.device), targets(truth)
    fit(fitted, true_step, truth.flatten(0, 1), experiment.pick(50, 2000))
    climates = {"truth": truth, "one-step fit": climate(fitted, truth[-1], steps)}
    costs: dict[str, dict[str, float]] = {"one-step fit": {}}
    for name in LOOPS:
        model = copy.deepcopy(fitted)
        with SummaryWriter(str(experiment.log(f"{name}, seed {seed}"))) as log:
            costs[name] = tune(model, measure_for(name, model, truth), data, seconds, log)
        climates[name] = climate(model, truth[-1], steps)
    return climates, {name: cost | errors(climates[name], truth) for name, cost in costs.items()}


def run(experiment: Experiment, seconds: float = SECONDS) -> None:
    numbers: dict[str, dict[str, list[float]]] = {}
    for seed in range(experiment.pick(1, 3)):
        climates, found = trial(experiment, seed, experiment.pick(0.01, seconds))
        for name, scores in found.items():
            for kind, error in scores.items():
                numbers.setdefault(name, {}).setdefault(kind, []).append(round(error, 3))

    figure, (histograms, spectra, memories) = experiment.figure(1, 3)
    for name, paths in climates.items():
        style: dict[str, Any] = {"color": "k", "linewidth": 2.5} if name == "truth" else {}
        density, edges = torch.histogram(paths.cpu(), 60, range=(-12, 16), density=True)
        histograms.plot((edges[1:] + edges[:-1]) / 2, density, **style)
        spectra.semilogy(spectrum(paths.flatten(0, 1)), **style)
        lags = range(LATER_LAGS[-1] + 1)
        memories.plot([DT * n for n in lags], memory(paths, lags).cpu(), label=name, **style)
    histograms.set(xlabel="x", ylabel="density", ylim=(0, 0.22))
    spectra.set(xlabel="wavenumber", ylabel="power")
    memories.set(xlabel="lag", ylabel="autocorrelation")
    experiment.save(figure, numbers)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=float, default=SECONDS, help="for each loop")
    options = vars(arguments.parse_args())
    loop_seconds = options.pop("seconds")
    run(Experiment("emulator", **options), loop_seconds)
