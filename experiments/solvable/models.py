"""A case, written as a user would write it."""

from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

import torchsens
from experiments.solvable.cases import GAIN, Case
from experiments.solvable.charts import PLAIN
from experiments.solvable.guises import DRAWS
from experiments.solvable.habits import Kit
from experiments.solvable.parameters import Panel
from experiments.solvable.systems import Factors, scale_rows, scaled


class Equation(nn.Module):
    def __init__(self, case: Case, panel: Panel) -> None:
        super().__init__()
        self.system = case.system.only([dial.knob for dial in case.dials])
        self.chart, self.panel, self.has_units = case.chart, panel, case.has_units
        self.guise = case.guise
        self.kit = Kit(self.system.constants | {"units": case.units}, case.habits, case.dtype)

    def factors(self, *knobs: str) -> Factors:
        return dict.fromkeys(self.system.knobs, 1.0) | self.panel(*knobs)

    def coordinates(self, x: Tensor) -> Tensor:
        return self.chart.inverse(x / self.kit.constant("units") if self.has_units else x)

    def in_units(self, vector: Tensor) -> Tensor:
        return self.kit.constant("units") * vector if self.has_units else vector

    def velocity(self, t: Tensor | None, x: Tensor, ito: bool = False) -> Tensor:
        z, factors = self.coordinates(x), self.factors()
        drift = self.chart.push(z, self.system.drift(t, z, factors, self.kit))
        if ito and self.chart is not PLAIN:
            variances = self.system.noise(t, factors, self.kit).square().sum(1)
            drift = drift + self.chart.curvature(z, variances) / 2
        return self.in_units(drift)


class Autonomous(Equation):
    def forward(self, state: Any) -> Any:
        return self.guise.split(self.velocity(None, self.guise.joined(state)))


class Drawing(Equation):
    """A map with its noise inside."""

    def __init__(self, case: Case, panel: Panel, sigma: Tensor) -> None:
        super().__init__(case, panel)
        self.sigma = sigma

    def forward(self, state: Any) -> Any:
        x, draw = self.guise.joined(state), DRAWS[self.guise.draws]
        normals = draw(x.new_zeros(len(x), self.sigma.shape[-1]))
        kick = normals @ self.sigma.T if self.sigma.ndim == 2 else self.sigma * normals
        return self.guise.split(self.velocity(None, x) + kick)


class Forced(Equation):
    def forward(self, t: Tensor, state: Any) -> Any:
        return self.guise.split(self.velocity(t, self.guise.joined(state)))


class Remembering(Equation):
    def forward(self, state: Any, past: Any) -> Any:
        z, then = (self.coordinates(self.guise.joined(x)) for x in (state, past))
        drift = self.system.drift(None, z, self.factors(), self.kit)
        return self.guise.split(self.in_units(drift + self.system.feedback(then, self.factors())))


class TorchSDE(Equation):
    def __init__(self, case: Case, panel: Panel) -> None:
        super().__init__(case, panel)
        self.sde_type = case.form
        if case.system.diagonal_noise and case.chart.entrywise:
            self.noise_type = "diagonal"
        elif case.chart is PLAIN:
            self.noise_type = "additive"
        else:
            self.noise_type = "scalar" if case.system.constants["G"].shape[1] == 1 else "general"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.velocity(t, y, ito=self.sde_type == "ito")

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        G = self.system.noise(t, self.factors(*self.system.noise_knobs), self.kit)
        z = y if self.chart is PLAIN else self.coordinates(y)  # a plain noise does not read it
        if self.noise_type == "diagonal":
            return self.in_units(self.chart.push(z, G.diagonal())).expand_as(y)
        columns = self.in_units(self.chart.push(z[:, None], G.T.expand(len(y), -1, -1)))
        return columns.transpose(1, 2)


class Observable(nn.Module):
    def __init__(self, case: Case, panel: Panel) -> None:
        super().__init__()
        self.statistics, self.chart, self.panel = case.statistics, case.chart, panel
        self.guise, self.system = case.guise, case.system
        rows = [torch.atleast_2d(statistic.direction) for statistic in case.statistics]
        self.arities = [len(each) for each in rows]
        self.register_buffer("directions", torch.cat(rows).to(case.dtype))
        self.register_buffer("units", case.units.to(case.dtype))

    def forward(self, state: Any) -> Tensor:
        z = self.chart.inverse(self.guise.joined(state) / self.units)
        sums = scaled(self.panel().get(GAIN, 1.0), z @ self.directions.T)
        columns = iter(sums.unbind(1))
        values = [
            statistic(*islice(columns, arity))
            for statistic, arity in zip(self.statistics, self.arities)
        ]
        return values[0] if len(values) == 1 else torch.stack(values, 1)


class Seasonal(Observable):
    def forward(self, t: Tensor, state: Any) -> Tensor:
        return self.guise.weight(self.system, t) * super().forward(state)


class Model:
    """The objects that a call is given. Its parameters and its start may be changed."""

    def __init__(self, case: Case, device: str = "cpu") -> None:
        self.case, self.z0, self.device = case, case.z0, device
        has_sigma = case.form in ("SDE", "Map")
        apart = [GAIN, "noise", "delay"] if has_sigma else [GAIN]
        main_panel = Panel(
            [dial for dial in case.dials if dial.knob not in apart], case.dtype, case.packed
        )
        others = [Panel([d for d in case.dials if d.knob == knob], case.dtype) for knob in apart]
        self.panels = nn.ModuleList([main_panel, *others])
        self.observable = (Seasonal if case.guise.timed else Observable)(case, others[0])
        self.sde = (
            _with_sigma(case, main_panel, *others[1:]) if has_sigma else TorchSDE(case, main_panel)
        )
        self.sde.to(device)
        self.observable.to(device)

    @property
    def x0(self) -> Any:
        case, guise = self.case, self.case.guise
        mean = guise.split((case.units * case.chart.forward(self.z0)).to(self.device, case.dtype))
        if not guise.scatter:
            return mean
        deviation = guise.split(guise.scatter * case.units.to(self.device, case.dtype))
        return tree_map(torch.distributions.Normal, mean, deviation)

    @property
    def asked(self) -> Any:
        """What a call takes as its observable."""
        by_name = {statistic.name: statistic.of(self.observable) for statistic in self.case.stated}
        return by_name or self.observable

    def parameters(self) -> dict[str, nn.Parameter]:
        """Under the names that a call gives them, in the order of the panels."""
        prefix = ".".join(["observable", *(statistic.name for statistic in self.case.stated[:1])])
        named = [*self.sde.named_parameters(), *self.observable.named_parameters(prefix)]
        names = {id(parameter): name for name, parameter in named}
        return {names[id(parameter)]: parameter for parameter in self.panels.parameters()}


def _with_sigma(case: Case, panel: Panel, noise: Panel, delay: Panel) -> nn.Module:
    system = case.system
    G = scale_rows(system.constants["G"], case.units).to(case.dtype)
    if noise.dials:
        sigma = noise.noise
    elif not G.any():
        sigma = 0.0
    else:
        sigma = G.diagonal().clone() if system.diagonal_noise else G
    if case.guise.draws:
        return torchsens.Map(Drawing(case, panel, sigma), 0, system.dt)
    sigma = case.guise.split(sigma) if isinstance(sigma, Tensor) and case.guise.parts else sigma
    if system.delay:
        tau = delay.delay if delay.dials else system.delay
        return torchsens.SDE(Remembering(case, panel), sigma, delay=tau)
    function = (Forced if system.timed else Autonomous)(case, panel)
    return (
        torchsens.Map(function, sigma, system.dt) if system.dt else torchsens.SDE(function, sigma)
    )
