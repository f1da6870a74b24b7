"""Fit a chain of counts to the influenza outbreak of 1978 in an English boarding school.

Of 763 boys, 512 fell ill. The source is Anonymous, "Influenza in a boarding school", British
Medical Journal 1:587 (1978). It gives the daily counts only as a figure, so copies differ by a few.
These are the ones of the R package `outbreaks`, which credits De Vries et al., "A Course in
Mathematical Biology" (SIAM, 2006).
"""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Binomial, LogNormal

import torchsens
from experiments.common import Experiment, main

BOYS = 763
# On each day from 22 January to 4 February.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
STEP = 0.25  # days
STAGES = 3  # in bed. With one, a stay would be exponential, and the outbreak would trail off.


class School(nn.Module):
    """A boy is well, then infectious, and then in bed, where he infects no one."""

    def __init__(self) -> None:
        super().__init__()
        self.contact = nn.Parameter(torch.tensor(2.5))  # a day
        self.days_infectious = nn.Parameter(torch.tensor(1.0))
        self.days_in_bed = nn.Parameter(torch.tensor(2.5))

    def forward(self, state: Tensor) -> Tensor:
        infection = self.contact * state[:, 1:2] / BOYS
        stays = torch.stack([self.days_infectious, *[self.days_in_bed / STAGES] * STAGES])
        chances = [1 - torch.exp(-STEP * infection), (STEP / stays).expand(len(state), -1)]
        moving_on = Binomial(state, torch.cat(chances, 1).clamp(max=1)).sample()
        return state - moving_on + nn.functional.pad(moving_on[:, :-1], (1, 0))


def in_bed(state: Tensor) -> Tensor:
    return state[:, 2:].sum(1)


def run(experiment: Experiment) -> None:
    school, days = School().to(experiment.device), torch.arange(1.0, len(IN_BED) + 1)
    x0 = [BOYS - 3.0, 3.0] + [0.0] * STAGES  # on the day before the first count
    record = torchsens.Record(IN_BED, days, x0=x0)
    prior = {
        f"step.{name}": LogNormal(math.log(value.item()), 0.5)
        for name, value in school.named_parameters()
    }
    options = {"max_seconds": experiment.pick(20, None), "writer": experiment.log(), "seed": 0}
    chain = torchsens.Map(school, 0, STEP)
    fit = torchsens.calibrate(chain, in_bed, x0, record, prior=prior, **options)
    print(fit)

    predicted = fit.predict(days, 4000)[..., 0].cpu()
    low, lower, middle, upper, high = predicted.quantile(
        torch.tensor([0.05, 0.25, 0.5, 0.75, 0.95]), 1
    )
    figure, axes = experiment.figure(1, 1)
    axes.fill_between(days, low, high, color="C0", alpha=0.2, lw=0, label="90% of outbreaks")
    axes.fill_between(days, lower, upper, color="C0", alpha=0.3, lw=0, label="50%")
    axes.plot(days, middle, color="C0", label="median")
    axes.plot(days, IN_BED, "ko", label="counted")
    axes.set(xlabel="day, from 22 January 1978", ylabel="boys in bed")
    counted = torch.tensor(IN_BED)
    numbers = {name: [float(fit.parameters[name]), float(fit.stderr[name])] for name in fit.stderr}
    inside = int(((low <= counted) & (counted <= high)).sum())
    experiment.save(figure, numbers | {"p-value": fit.p_value, "days in the 90% band": inside})


if __name__ == "__main__":
    main(run, "outbreak", __doc__)
