"""Parameters, which set a system's knobs through the transforms that people use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from experiments.solvable.chance import Chance
from experiments.solvable.systems import Factors


class Transform(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    start: Callable[[Chance], float]


TRANSFORMS = {
    "plain": Transform(lambda p: p, lambda y: y, lambda c: c.uniform(0.5, 2)),
    "units": Transform(lambda p: p, lambda y: y, lambda c: c.log_uniform(1e-3, 1e3)),
    "anomaly": Transform(lambda p: 1 + p, lambda y: y - 1, lambda c: 0.0),
    "exp": Transform(torch.exp, torch.log, lambda c: c.choice([0, c.uniform(-7, 7)])),
    "softplus": Transform(
        nn.functional.softplus, lambda y: y.expm1().log(), lambda c: c.uniform(-5, 3)
    ),
    "tanh": Transform(torch.tanh, torch.atanh, lambda c: c.uniform(0.3, 2.5)),
    "sigmoid": Transform(torch.sigmoid, torch.logit, lambda c: c.uniform(-3, 5)),
    "square": Transform(torch.square, torch.sqrt, lambda c: c.log_uniform(0.03, 30)),
    "inverse": Transform(torch.reciprocal, torch.reciprocal, lambda c: c.log_uniform(0.01, 100)),
}


class Dial(NamedTuple):
    """A parameter p that makes a knob's factor transform(p) / norm."""

    knob: str
    transform: str
    start: Tensor
    norm: Any
    at_zero: bool = False  # whether the factor starts at 0, where no ratio would move it

    @property
    def description(self) -> str:
        return f"{self.knob}({'at zero' if self.at_zero else self.transform})"

    def factor(self, parameter: Tensor) -> Tensor:
        return TRANSFORMS[self.transform].forward(parameter) / self.norm

    def turned(self, parameter: Tensor, ratio: float) -> Tensor:
        """The parameter whose factor is `ratio` times as large; or as small, if it saturates."""
        if self.at_zero:
            return parameter + self.norm * math.log(ratio)
        forward, inverse, _ = TRANSFORMS[self.transform]
        turned = inverse(forward(parameter) * ratio)
        return turned if turned.isfinite().all() else inverse(forward(parameter) / ratio)


def draw_dial(chance: Chance, knob: str) -> Dial:
    name = "plain" if chance.happens(0.25) else chance.choice(list(TRANSFORMS))
    start = torch.tensor(TRANSFORMS[name].start(chance), dtype=torch.float64)
    return Dial(knob, name, start, float(TRANSFORMS[name].forward(start)))


def draw_dial_at_zero(chance: Chance, knob: str) -> Dial:
    """In units such that the term is of order one where the parameter is 0.3 to 3."""
    start = torch.zeros((), dtype=torch.float64)
    return Dial(knob, "plain", start, chance.choice([1.0, chance.log_uniform(0.3, 3)]), True)


class Panel(nn.Module):
    """Holds the parameters of some dials: each under its knob's name, or all in one vector."""

    def __init__(self, dials: list[Dial], dtype: torch.dtype, packed: bool = False) -> None:
        super().__init__()
        self.dials, self.packed = dials, packed and bool(dials)
        starts = {dial.knob: dial.start for dial in dials}
        if self.packed:
            starts = {"vector": torch.stack(list(starts.values()))}
        for name, start in starts.items():
            self.register_parameter(name, nn.Parameter(start.to(dtype).clone()))

    def entries(self) -> list[tuple[Dial, Tensor]]:
        if self.packed:
            return [(dial, self.vector[i]) for i, dial in enumerate(self.dials)]
        return [(dial, getattr(self, dial.knob)) for dial in self.dials]

    def forward(self, *knobs: str) -> Factors:
        """The factors of the named knobs, or of all."""
        entries = [entry for entry in self.entries() if not knobs or entry[0].knob in knobs]
        return {dial.knob: dial.factor(parameter) for dial, parameter in entries}

    @torch.no_grad()
    def reset(self) -> None:
        for dial, parameter in self.entries():
            parameter.copy_(dial.start)

    @torch.no_grad()
    def turn(self, ratio: Callable[[], float]) -> None:
        """Change each parameter in place, as an optimiser does."""
        for dial, parameter in self.entries():
            parameter.copy_(dial.turned(parameter, ratio()))
