"""Tune neuraloperator's FNO, as it ships, until a noisy map made of it has a given spectrum.

It needs the extra `libraries`.
"""

import math

import torch
from neuralop.models import FNO
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, main

POINTS, MODES, KICK = 32, 4, 0.2


class Step(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = FNO(n_modes=(8,), in_channels=1, out_channels=1, hidden_channels=8, n_layers=2)

    def forward(self, u: Tensor) -> Tensor:  # (paths, 1, points)
        return 0.5 * u + self.net(u)


def spectrum(u: Tensor) -> Tensor:
    return (
        torch.view_as_real(torch.fft.rfft(u[:, 0], norm="ortho")[:, 1 : 1 + MODES]).square().sum(-1)
    )


def plain_spectrum(chain: torchsens.Map, x0: Tensor) -> Tensor:
    """From paths of their own, which training has not seen."""
    states = torchsens.simulate(chain, x0, range(31, 101), 256, backend="torch")
    return spectrum(states.flatten(0, 1)).mean(0).cpu()


def run(experiment: Experiment) -> None:
    step, x0 = Step().to(experiment.device), torch.zeros(1, POINTS, device=experiment.device)
    chain, target = (
        torchsens.Map(step, KICK, shape=x0.shape),
        x0.new_tensor([0.09, 0.07, 0.06, 0.05]),
    )
    spectra = {"target": target.cpu(), "before": plain_spectrum(chain, x0)}
    optimiser = torch.optim.Adam(step.parameters(), 5e-3)
    with SummaryWriter(str(experiment.log())) as log:
        for update in range(experiment.pick(1, 60)):
            optimiser.zero_grad()
            found = torchsens.expectation(chain, spectrum, x0, math.inf, paths=64, backend="torch")
            loss = (found / target).log().square().sum()
            loss.backward()
            optimiser.step()
            log.add_scalar("loss", loss.item(), update)
    spectra["after"] = plain_spectrum(chain, x0)

    figure, axes = experiment.figure(1, 1)
    for name, power in spectra.items():
        axes.plot(range(1, 1 + MODES), power, marker="o", label=name)
    axes.set(xlabel="wavenumber", ylabel="power")
    experiment.save(
        figure, {n: [round(p, 4) for p in power.tolist()] for n, power in spectra.items()}
    )


if __name__ == "__main__":
    main(run, "neural_operator", __doc__)
