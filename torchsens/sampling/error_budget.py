"""What an error is made of: the noise of a sample, and the bias of each approximation."""

import abc
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.sampling.summary import Summary, worst

_CAUTION = 1.4  # a bias is measured and not known, so plans leave it this much more room
_LOW_NOISE = 0.3  # of tol; below it, more paths would not change a measured bias
# Noise this many times the largest bias is reduced first: it wastes little, and time may run out.
_NOISE_DOMINATES = 6


class Exhausted(Exception):
    """A dial can be turned no further. The error stands; the message says why it exceeds tol."""


class Unbounded(Exhausted):
    """As `Exhausted`, but the remaining bias is unknown, so there is no error bar."""


class Bias(NamedTuple):
    """A measured bias. Each tensor is laid out as in a `Summary`."""

    size: Tensor  # what the reported error includes
    sure: Tensor  # the part of it that the noise of its measurement cannot explain
    sound: bool = True  # False if the measurement does not hold at this setting of the dial


class Approximation(abc.ABC):
    """A dial that trades work for bias, such as a step, and a way to measure that bias."""

    gain = 4.0  # a turn of the dial divides the bias by this
    price = 2.0  # a turn multiplies the work for a given noise by this

    def measure(self, paths: int) -> None:  # noqa: B027
        """Run whatever `bias` needs, to match a main sample of `paths` paths."""

    @abc.abstractmethod
    def bias(self) -> Bias: ...

    @abc.abstractmethod
    def tighten(self) -> None:
        """Turn the dial toward less bias and sample there, or raise `Exhausted`."""


class Move(NamedTuple):
    dial: Approximation | None  # the one to tighten, or None to draw more paths
    work: float  # the projected total to reach tol, in units of the work so far


@dataclass(frozen=True)
class ErrorBudget:
    sampled: Summary  # with no bias
    biases: dict[Approximation, Bias]
    tol: Tensor

    @property
    def summary(self) -> Summary:
        """The estimate with its biases, added in quadrature."""
        sizes = [self.sampled.bias, *(bias.size for bias in self.biases.values())]
        return replace(self.sampled, bias=torch.stack(sizes).norm(dim=0))

    @property
    def is_sound(self) -> bool:
        return all(bias.sound for bias in self.biases.values())

    @property
    def is_met(self) -> bool:
        return self.is_sound and worst(self.summary.error / self.tol) <= 1

    def best_move(self) -> Move:
        """The move that leaves the least work to reach tol."""
        for dial, bias in self.biases.items():
            if not bias.sound:
                return Move(dial, dial.price)
        precise = self.sampled.noise < _LOW_NOISE * self.tol
        persistent = {
            dial: torch.where(precise, bias.size, bias.sure) for dial, bias in self.biases.items()
        }
        cautious = {dial: _CAUTION * bias for dial, bias in persistent.items()}
        # More paths add to those that there are, while a turn of a dial begins afresh. Moves are
        # compared with caution, but the next round of paths is sized for the biases as measured.
        best = Move(None, self._work_factor(persistent))
        work_to_beat = self._work_factor(cautious) - 1
        for dial, size in cautious.items():
            work = dial.price * self._work_factor(cautious | {dial: size / dial.gain})
            if work < work_to_beat:
                best, work_to_beat = Move(dial, work), work
        if not persistent:
            return best
        largest = max(persistent, key=lambda dial: worst(persistent[dial] / self.tol))
        if math.isinf(work_to_beat):  # no single turn leaves room for any noise
            best = Move(largest, largest.price * max(1.0, self._work_factor({})))
        noise = worst(self.sampled.noise / self.tol)
        if noise > _NOISE_DOMINATES * worst(persistent[largest] / self.tol):
            return Move(None, best.work)
        return best

    def _work_factor(self, biases: dict[Approximation, Tensor]) -> float:
        """The factor on the paths that fits the noise into what `biases` leave of tol."""
        room = torch.ones_like(self.tol) - sum((bias / self.tol) ** 2 for bias in biases.values())
        return worst(torch.where(room > 0, (self.sampled.noise / self.tol) ** 2 / room, math.inf))
