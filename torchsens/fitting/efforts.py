"""How long a fit simulates for its value and for its slopes, from the noise that each has left."""

from typing import NamedTuple

from torchsens.fitting.trials import SHORTEST, Trials

FEWEST_ROWS = 32
_GROWTH, _ADDED = 8, 3  # the most from one round to the next; and the same where runs add up
_MARGIN = 1.3  # for the error of a measured noise
_VALUE_SHARE = 0.4  # of the slopes' effort, up to which the value's counts as cheap


class Noise(NamedTuple):
    """Of the simulation, in deviations of the parameters."""

    value: float
    slopes: float
    misfit: float  # the value's in the misfit, on the scale at which the same amount is wanted


class Efforts(NamedTuple):
    """In the units of `Trials`."""

    value: float
    slopes: float

    @staticmethod
    def first(trials: Trials) -> "Efforts":
        least = FEWEST_ROWS * (SHORTEST if trials.simulation.memory else 4)
        return Efforts(least, 2.0 * least)

    def raised(self, noise: Noise, wanted: float, goal: float, *, adds: bool) -> "Efforts":
        """A noise above the `wanted` one is to fall to the `goal`."""

        def factor(own: float) -> float:
            needed = _MARGIN * (own / goal) ** 2 if own > wanted else 1
            return min(_ADDED if adds else _GROWTH, max(1, needed))

        of_value = factor(max(noise.value, noise.misfit))
        return Efforts(self.value * of_value, self.slopes * factor(noise.slopes))

    def sharpened(self, before: "Efforts") -> "Efforts":
        """To tell a slope that is zero from one that is lost in noise."""
        return self._replace(slopes=max(self.slopes, _ADDED * before.slopes))

    def eased(self, noise: Noise, goal: float, first: "Efforts") -> "Efforts":
        """For a search that has a hard stretch behind it, and under half the noise that it may."""
        factor = min(1, max(1 / 4, (2 * noise.slopes / goal) ** 2))
        return self._replace(slopes=max(first.slopes, self.slopes * factor))

    def balanced(self, noise: Noise, wanted: float, before: "Efforts") -> "Efforts":
        """While the value is the cheaper, it goes on to half the `wanted` noise."""
        halved = before.value * (2 * noise.value / wanted) ** 2
        return self._replace(value=max(self.value, min(halved, _VALUE_SHARE * self.slopes)))
