"""A fit of Lorenz-96's 40 forcings, beside an ensemble smoother in a plain torch loop.

Both get one record's means and deviations, and the covariance of those. The smoother is Emerick and
Reynolds's ES-MDA, with all its members in one batch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from experiments.benchmarks.averages import Slopes
from experiments.race.problems import DT, forcings

_SPIN_UP = 200  # steps
_ASSIMILATIONS = 8


def _statistics(forcing: Tensor, steps: int) -> Tensor:
    """(members, 80): each site's mean and deviation, under each member's forcings."""

    def drift(x: Tensor) -> Tensor:
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + forcing

    x, sums = forcing + torch.randn_like(forcing), forcing.new_zeros(2, *forcing.shape)
    for number in range(-_SPIN_UP, steps):
        a = drift(x)
        b = drift(x + DT / 2 * a)
        c = drift(x + DT / 2 * b)
        x = x + DT / 6 * (a + 2 * (b + c) + drift(x + DT * c))
        if number >= 0:
            sums += torch.stack([x, x * x])
    means, squares = sums / steps
    return torch.cat([means, (squares - means**2).sqrt()], 1)


def fitters(device: str, members: int = 4096) -> dict[str, Callable[[], Slopes]]:
    """Each gives its root-mean-square distance from the truth, and its mean stated error."""
    problem = forcings()
    truth, steps = problem.truth.to(device), round(problem.duration / DT)
    records = _statistics(truth.repeat(members, 1), steps)
    data, covariance = records[0], records[1:].T.cov()
    problem.model.to(device)

    def judged(mean: Tensor, error: Tensor) -> Slopes:
        return float((mean.to(truth) - truth).square().mean().sqrt()), float(error.mean())

    def ours() -> Slopes:
        fit = problem.fit(data, error=covariance, progress=False)
        return judged(fit.parameters["forcing"], fit.stderr["forcing"])

    def smoother() -> Slopes:
        ensemble = problem.prior["forcing"].sample((members,)).to(device)
        inflated = _ASSIMILATIONS * covariance
        noise = torch.distributions.MultivariateNormal(data, inflated)
        for _ in range(_ASSIMILATIONS):
            predicted = _statistics(ensemble, steps)
            stable = predicted.isfinite().all(1)
            ensemble, predicted = ensemble[stable], predicted[stable]
            joint = torch.cat([ensemble, predicted], 1).T.cov()
            cross, spread = joint[len(truth) :].tensor_split([len(truth)], 1)
            gain = torch.linalg.solve(spread + inflated, cross)
            ensemble = ensemble + (noise.sample((len(ensemble),)) - predicted) @ gain
        return judged(ensemble.mean(0), ensemble.std(0))

    return {"torchsens": ours, "ES-MDA in torch": smoother}
