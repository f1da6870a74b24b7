"""What an error is made of: the noise of a sample, and the bias of each approximation."""

import abc
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.sampling.summary import Summary, worst

_CAUTION = 1.4  # a bias is measured and not known, so plans leave it this much more room
_SHARP = 0.3  # of tol. More paths would not change a bias that was measured beside so little noise.
# Noise that is so many times any bias comes first. That wastes little, and a run may be cut short.
_AHEAD = 6


class Exhausted(Exception):
    """A dial is at its end. The error stands, and the message says why it exceeds tol."""


class Unbounded(Exhausted):
    """And what is left of that bias is unknown, so there is no error bar."""


class Bias(NamedTuple):
    """Each tensor is laid out as a `Summary` is."""

    size: Tensor  # that the error counts
    sure: Tensor  # the part of it that the noise of its measurement cannot explain
    sound: bool = True  # False if the measurement does not hold at this setting of the dial


class Approximation(abc.ABC):
    """A dial that trades work for bias, such as a step, and a way to measure that bias."""

    gain = 4.0  # a turn of the dial divides the bias by this,
    price = 2.0  # and multiplies by this the work for a given noise

    def measure(self, paths: int) -> None:  # noqa: B027
        """Run whatever `bias` needs beside a sample of so many paths."""

    @abc.abstractmethod
    def bias(self) -> Bias: ...

    @abc.abstractmethod
    def tighten(self) -> None:
        """Turn the dial toward less bias and sample there, or raise `Exhausted`."""


class Move(NamedTuple):
    dial: Approximation | None  # to tighten. With none, the move is to draw more paths.
    work: float  # that tol is projected to need in all, in units of the work so far


@dataclass(frozen=True)
class ErrorBudget:
    sampled: Summary  # with no bias
    biases: dict[Approximation, Bias]
    tol: Tensor

    @property
    def summary(self) -> Summary:
        sizes = [self.sampled.bias, *(bias.size for bias in self.biases.values())]
        return replace(self.sampled, bias=torch.stack(sizes).norm(dim=0))

    @property
    def is_sound(self) -> bool:
        return all(bias.sound for bias in self.biases.values())

    @property
    def is_met(self) -> bool:
        return self.is_sound and worst(self.summary.error / self.tol) <= 1

    def best_move(self) -> Move:
        """The one after which tol is the least work away."""
        for dial, bias in self.biases.items():
            if not bias.sound:
                return Move(dial, dial.price)
        sharp = self.sampled.noise < _SHARP * self.tol
        lasting = {dial: torch.where(sharp, b.size, b.sure) for dial, b in self.biases.items()}
        cautious = {dial: _CAUTION * bias for dial, bias in lasting.items()}
        # More paths add to those that there are, while a turn of a dial begins afresh. Moves are
        # compared with caution, but the next round of paths is sized for the biases as measured.
        best, work_to_beat = Move(None, self._work(lasting)), self._work(cautious) - 1
        for dial, size in cautious.items():
            work = dial.price * self._work(cautious | {dial: size / dial.gain})
            if work < work_to_beat:
                best, work_to_beat = Move(dial, work), work
        if not lasting:
            return best
        largest = max(lasting, key=lambda dial: worst(lasting[dial] / self.tol))
        if math.isinf(work_to_beat):  # no single turn leaves room for any noise
            best = Move(largest, largest.price * max(1.0, self._work({})))
        if worst(self.sampled.noise / self.tol) > _AHEAD * worst(lasting[largest] / self.tol):
            return Move(None, best.work)
        return best

    def _work(self, biases: dict[Approximation, Tensor]) -> float:
        """The factor on the paths that brings the noise within the room that these leave."""
        room = torch.ones_like(self.tol) - sum((bias / self.tol) ** 2 for bias in biases.values())
        return worst(torch.where(room > 0, (self.sampled.noise / self.tol) ** 2 / room, math.inf))
