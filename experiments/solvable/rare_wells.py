"""Tilted double wells, whose shallow well is rarely visited and yet moves the slopes.

Its share of the time goes as exp(−ΔU / D), so a relative change of the tilt or of the noise changes
that share by five to twenty times as much.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.statistics import Statistic
from experiments.solvable.wells import Shape, Well, harmonic_constants

# The shallow well's share of the long run. By a finite T it has filled only in part.
RAREST, COMMONEST = 1e-4, 1e-2
# Of the sigmoid that tells the wells apart. The grid would not resolve a jump.
STEEPNESS = 10
# Weak noise makes narrow peaks. The spacing is a share of the deep well's distance from the origin.
SPACING, POINTS_EACH_SIDE = 0.032, 100


@dataclass(kw_only=True)
class RareWell(Well):
    @property
    def side(self) -> float:
        """The sign of the first coordinate in the deep well."""
        return math.copysign(1, self.shape[2])

    def draw_start(self, chance: Chance) -> Tensor:
        start = chance.signed(self.size)
        start[0] = _critical_points(self.shape)[2] + 0.1 * start[0]
        return start

    def shallow_share(self, T: float) -> float:
        """From the bottom of the deep well."""
        _, barrier, bottom = _critical_points(self.shape)
        axis = torch.eye(self.size).double()[0]
        law = self.law(self.drawn_factors(), bottom * axis, T, axis)
        return float(law.weights[self.side * (law.means - barrier) < 0].sum())


def draw_rare_well(chance: Chance, size: int, stiffness: float, horizon: float) -> RareWell:
    a, b = chance.uniform(0.8, 1.5), chance.uniform(0.8, 1.5)
    fold = 2 * b / 3 * math.sqrt(b / (3 * a))  # the tilt at which the shallow well vanishes
    shape = a, b, chance.choice([-1, 1]) * chance.uniform(0.35, 0.75) * fold
    noise = _noise_for(shape, share=chance.log_uniform(RAREST, COMMONEST))
    well = RareWell(
        traits=["tilted double well"],
        knobs=["wall", "hump", "tilt", "fast_rate", "noise"],
        constants=harmonic_constants(chance, size, stiffness, noise=(noise, noise)),
        stiffness=stiffness,
        shape=shape,
        spacing=SPACING * abs(_critical_points(shape)[2]),
        points_each_side=POINTS_EACH_SIDE,
        has_energy=True,
        start="the deep well",
        studied=chance.choice(["tilt", "noise"]),
    )
    by_horizon, settled = well.shallow_share(horizon), well.shallow_share(math.inf)
    well.traits.append(f"shallow share {by_horizon:.0e} then {settled:.0e}")
    axis = torch.eye(size).double()[0]
    position = Statistic("mean", axis)
    occupancy = Statistic("sigmoid", -well.side * STEEPNESS * axis)
    asks_occupancy = by_horizon > RAREST and chance.happens(0.5)
    well.statistics = [occupancy, position] if asks_occupancy else [position]
    return well


def _critical_points(shape: Shape) -> list[float]:
    """The bottom of the shallow well, the top of the barrier, and the bottom of the deep well."""
    a, b, c = shape
    return sorted(np.roots([a, 0, -b, -c]).real.tolist(), reverse=c < 0)


def _noise_for(shape: Shape, share: float) -> float:
    """That gives the shallow well about this share, by Laplace's approximation."""
    a, b, c = shape
    shallow, _, deep = _critical_points(shape)
    energy = np.polynomial.Polynomial([0, -c, -b / 2, 0, a / 4])
    curvature = energy.deriv(2)
    widths = math.sqrt(curvature(deep) / curvature(shallow))
    diffusion = (energy(shallow) - energy(deep)) / math.log(widths / share)
    return math.sqrt(2 * diffusion)
