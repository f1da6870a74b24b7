"""Chains of counts: individuals arrive, pass from one compartment to the next, and die."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Binomial, Gamma, NegativeBinomial, Poisson

from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit
from experiments.solvable.statistics import Statistic
from experiments.solvable.systems import Factors, Law, System, scaled

THINNINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "torch.binomial": lambda n, p: torch.binomial(n, p.expand_as(n)),
    "Binomial": lambda n, p: Binomial(n, p).sample(),
}
# Each draws a count from its mean, and has the given ratio of variance to mean.
ARRIVALS: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "torch.poisson": (torch.poisson, 1),
    "Poisson": (lambda mean: Poisson(mean).sample(), 1),
    "NegativeBinomial": (lambda mean: NegativeBinomial(mean, logits=0 * mean).sample(), 2),
    "Poisson of Gamma": (lambda mean: torch.poisson(Gamma(mean / 2, 0.5).sample()), 3),
}
LONG_RUN_STEPS = 2**16


@dataclass(kw_only=True)
class Compartments(System):
    """The state is the counts themselves. The statistics' directions bring them to order one."""

    thinning: str
    arrivals: str
    population: float  # of a typical compartment

    def draw_start(self, chance: Chance) -> Tensor:
        return (self.population * chance.between(0, 2, self.size)).floor()

    def _rates(self, factors: Factors, constant: Callable[[str], Tensor]) -> list[Tensor]:
        """The chance to leave, that to go on after leaving, and the mean of the arrivals."""
        odds = scaled(factors["coupling"], constant("odds"))
        leaving = 1 - torch.exp(-scaled(factors["rate"], constant("decay")))
        return [leaving, odds / (1 + odds), scaled(factors["offset"], constant("b"))]

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        leaving, going_on, arriving = self._rates(factors, kit.constant)
        thin, arrive = THINNINGS[self.thinning], ARRIVALS[self.arrivals][0]
        left = thin(z, leaving)
        new = z - left + arrive(arriving.expand_as(z))
        if self.size == 1:
            return new
        return new + torch.nn.functional.pad(thin(left[:, :-1], going_on[:-1]), (1, 0))

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        """A normal law with the right mean and variance, which is all that the statistics need.

        The means and the covariances follow a linear recursion, as individuals are independent.
        """
        leaving, going_on, arriving = self._rates(factors, self.constants.__getitem__)
        d, dispersion = self.size, ARRIVALS[self.arrivals][1]
        moves = (1 - leaving).diag() + (leaving * going_on)[:-1].diag(1)  # from row to column

        def step(moments: Tensor) -> Tensor:
            one, mean, covariance = moments.split([1, d, d * d])
            passed = moves.T @ (covariance.view(d, d) - mean.diag()) @ moves
            added = (mean @ moves + dispersion * one * arriving).diag()
            return torch.cat([one, mean @ moves + one * arriving, (passed + added).flatten()])

        matrix = torch.stack(list(map(step, torch.eye(1 + d + d * d).double())), 1)
        steps = LONG_RUN_STEPS if math.isinf(T) else round(T / self.dt)
        moments = matrix.matrix_power(steps)[:, : 1 + d] @ torch.cat([z0.new_ones(1), z0])
        _, mean, covariance = moments.split([1, d, d * d])
        return Law.normal(direction @ mean, direction @ covariance.view(d, d) @ direction)


def draw_compartments(chance: Chance, horizon: float) -> System:
    size, population = chance.weighted({1: 2, 2: 2, 3: 1}), chance.log_uniform(0.5, 1e5)
    dt = horizon / round(chance.log_uniform(3, 30))
    decay = dt * chance.between(1, 3, size)
    arriving = -population * torch.expm1(-decay) * chance.between(0.4, 1, size)
    thinning, arrivals = chance.choice(list(THINNINGS)), chance.choice(list(ARRIVALS))
    direction = torch.eye(size).double()[chance.randrange(size)] / population
    constants = {"decay": decay, "odds": chance.between(0.3, 3, size), "b": arriving}
    return Compartments(
        traits=[f"about {population:.2g} in a compartment", thinning, arrivals, f"dt {dt:.2g}"],
        knobs=["rate", "coupling", "offset"],
        constants=constants | {"G": torch.zeros(size, size).double()},
        stiffness=1.0,
        dt=dt,
        start="whole numbers",
        statistics=[Statistic(chance.choice(["mean", "square"]), direction)],
        thinning=thinning,
        arrivals=arrivals,
        population=population,
    )
