"""Train a small network, on statistics alone, to supply physics that a Lorenz-96 model lacks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, main
from torchsens.models import Lorenz96

SITES, T = 8, 4.0


def missing_physics(x: Tensor) -> Tensor:
    return -0.5 - 2 * torch.tanh(x / 4)


def network() -> nn.Module:
    """One number in and one out, applied at every site. It starts as no closure at all."""
    last = nn.Linear(4, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), last)


def moments(state: Tensor) -> Tensor:
    u = state / 4
    return torch.stack([u, u**2, u**3 / 3, u * u.roll(1, -1), u * u.roll(2, -1)], -1).mean(1)


def run(experiment: Experiment) -> None:
    steps, paths = experiment.pick((2, 64), (300, 4096))
    resolved = Lorenz96(SITES).requires_grad_(False).to(experiment.device)
    net = network().to(experiment.device)

    def learned(x: Tensor) -> Tensor:
        return net(x[..., None] / 4)[..., 0]

    def statistics(closure: Callable[[Tensor], Tensor], paths: int) -> Tensor:
        sde = torchsens.SDE(lambda x: resolved(x) + closure(x), sigma=1.0)
        return torchsens.expectation(sde, moments, resolved.x0, T, paths=paths)

    target = statistics(missing_physics, 64 * paths)
    optimiser = torch.optim.Adam(net.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    losses = []
    with SummaryWriter(str(experiment.log())) as writer:
        for step in range(steps):
            loss = (statistics(learned, paths) - target).square().sum()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
            writer.add_scalar("loss", losses[-1], step)

    figure, (progress, shape) = experiment.figure(1, 2)
    progress.semilogy(losses)
    progress.set(xlabel="step", ylabel="squared misfit of the statistics")
    x = torch.linspace(-6, 10, 100, device=experiment.device)
    with torch.no_grad():
        shape.plot(x.cpu(), missing_physics(x).cpu(), label="missing physics")
        shape.plot(x.cpu(), learned(x).cpu(), label="learned closure")
    shape.set(xlabel="x", ylabel="added drift")
    final = sum(losses[-10:]) / len(losses[-10:])
    experiment.save(figure, {"first loss": f"{losses[0]:.2g}", "last loss": f"{final:.2g}"})


if __name__ == "__main__":
    main(run, "closure_lorenz96", __doc__)
