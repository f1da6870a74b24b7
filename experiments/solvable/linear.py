"""Linear SDEs and maps, whose laws are normal."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import matrix_exp, matrix_power, solve

from experiments.solvable.chance import Chance
from experiments.solvable.couplings import COUPLINGS, spread_rates, symmetric
from experiments.solvable.forcing import SIGNALS, Signal
from experiments.solvable.habits import Kit, force
from experiments.solvable.systems import Factors, Law, System, scaled


@dataclass(kw_only=True)
class Linear(System):
    """dz = (A z + b + push u(t)) dt + G dW."""

    parts: list[str]
    signal: Signal | None = None

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        if kit.habits.autograd or kit.habits.product == "matmul":
            first, *rest = (scaled(factors[name], kit.constant(name)) for name in self.parts)
            A = sum(rest, first)
            pull = force(lambda z: -0.5 * z * (z @ A), z) if kit.habits.autograd else z @ A.T
        else:
            first, *rest = (scaled(factors[name], kit.times(name, z)) for name in self.parts)
            pull = sum(rest, first)
        drift = pull + scaled(factors["offset"], kit.constant("b"))
        if self.signal:
            drift = drift + scaled(factors["forcing"], self.signal(kit.time(t))) * kit.constant(
                "push"
            )
        return drift

    def only(self, knobs: list[str]) -> System:
        fixed = [name for name in self.parts if name not in knobs]
        if len(fixed) < 2:
            return self
        merged = {fixed[0]: sum(self.constants[name] for name in fixed)}
        parts = [name for name in self.parts if name not in fixed[1:]]
        return replace(self, parts=parts, constants=self.constants | merged)

    def matrix(self, factors: Factors) -> Tensor:
        return sum(factors[name] * self.constants[name] for name in self.parts)

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        A = self.matrix(factors)
        eye = torch.eye(self.size, dtype=A.dtype)
        rest = -solve(A, factors["offset"] * self.constants["b"])
        lyapunov = -torch.kron(A, eye) - torch.kron(eye, A)
        flow = 0 * eye if math.isinf(T) else matrix_exp(A * T)
        mean, covariance = _relax(flow, z0, rest, lyapunov, self.noise_covariance(factors))
        if self.signal:
            mean = mean + self.signal.response(A, factors["forcing"] * self.constants["push"], T)
        return Law.normal(mean @ direction, direction @ covariance @ direction)


@dataclass(kw_only=True)
class LinearMap(System):
    """z' = M z + b + G ξ, with a triangular M whose diagonal is ±exp(−decay)."""

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        gains = kit.constant("signs") * torch.exp(-factors["rate"] * kit.constant("decay"))
        links = factors["coupling"] * kit.times("coupling", z)
        return gains * z + links + factors["offset"] * kit.constant("b")

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        constants = self.constants
        gains = constants["signs"] * torch.exp(-factors["rate"] * constants["decay"])
        M = gains.diag() + factors["coupling"] * constants["coupling"]
        eye = torch.eye(self.size, dtype=M.dtype)
        rest = solve(eye - M, factors["offset"] * constants["b"])
        lyapunov = torch.kron(eye, eye) - torch.kron(M, M)
        flow = 0 * eye if math.isinf(T) else matrix_power(M, round(T / self.dt))
        mean, covariance = _relax(flow, z0, rest, lyapunov, self.noise_covariance(factors))
        return Law.normal(mean @ direction, direction @ covariance @ direction)


def _relax(
    flow: Tensor, z0: Tensor, rest: Tensor, lyapunov: Tensor, source: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the covariance, once `flow` has shrunk their gaps from those of the long run."""
    settled = solve(lyapunov, source.flatten()).reshape(source.shape)
    return rest + flow @ (z0 - rest), settled - flow @ settled @ flow.T


def _noise(chance: Chance, sizes: Tensor) -> tuple[str, Tensor]:
    levels, count = sizes * chance.between(0.4, 0.9, len(sizes)), len(sizes)
    kinds = {"full": 4, "no": 1} | ({"partial": 3, "mixed": 2, "uneven": 1} if count > 1 else {})
    kind = chance.weighted(kinds)
    reached = levels.nonzero().flatten().tolist()
    if kind == "no":
        levels *= 0
    elif kind == "partial":
        kept = chance.randint(1, max(len(reached) - 1, 1))
        levels[chance.sample(reached, len(reached) - kept)] = 0
    elif kind == "uneven":
        levels[chance.choice(reached)] *= chance.log_uniform(1e-3, 0.1)
    elif kind == "mixed":
        sources = chance.randint(1, count)
        return "mixed noise", levels[:, None] * chance.signed(count, sources) / sources**0.5
    return f"{kind} noise", levels.diag()


def draw_sde(chance: Chance, size: int, stiffness: float, horizon: float) -> System:
    shape = chance.weighted(COUPLINGS) if size > 1 else symmetric
    coupling = shape(chance, spread_rates(chance, size, stiffness))
    size = len(coupling.centre)
    noise, G = _noise(chance, coupling.noise)
    b = -sum(coupling.parts.values()) @ (coupling.centre * chance.signed(size))
    kind = chance.weighted(SIGNALS)
    signal = kind(chance, horizon) if kind else None
    push = chance.signed(size) * (torch.arange(size) == 0)
    return Linear(
        traits=["linear SDE", coupling.name, noise, *([signal.name] if signal else [])],
        knobs=[*coupling.parts, "offset", "noise", *(["forcing"] if signal else [])],
        constants=coupling.parts | {"b": b, "G": G, "push": push},
        stiffness=stiffness,
        parts=list(coupling.parts),
        signal=signal,
        period=signal.period if signal else None,
        timed=signal is not None,
        settles=signal is None or signal.period is not None,
        has_energy=shape is symmetric,
    )


def draw_map(chance: Chance, size: int, stiffness: float, horizon: float) -> System:
    dt = horizon / round(chance.log_uniform(3, 60))
    decay = dt * spread_rates(chance, size, stiffness)
    signs = torch.where(chance.between(0, 1, size) < 0.2, -1.0, 1.0).double()
    loss = -torch.expm1(-decay)
    links = loss[:, None] * chance.signed(size, size).triu(1)
    noise, G = _noise(chance, loss.sqrt())
    constants = {"decay": decay, "signs": signs, "coupling": links, "G": G}
    return LinearMap(
        traits=["linear map", noise, f"dt {dt:.2g}"],
        knobs=["rate", "coupling", "offset", "noise"],
        constants=constants | {"b": loss * chance.signed(size)},
        stiffness=stiffness,
        dt=dt,
    )
