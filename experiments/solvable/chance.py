"""Random choices that a seed fixes, and that leave torch's generator alone."""

import math
import random
from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

Option = TypeVar("Option")


class Chance(random.Random):
    def happens(self, probability: float) -> bool:
        return self.random() < probability

    def weighted(self, weights: Mapping[Option, float]) -> Option:
        return self.choices(list(weights), list(weights.values()))[0]

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        numbers = [self.uniform(low, high) for _ in range(math.prod(shape))]
        return torch.tensor(numbers, dtype=torch.float64).reshape(shape)

    def signed(self, *shape: int) -> Tensor:
        """Numbers of either sign, of order one and never near zero."""
        return self.between(0.4, 1, *shape) * self.between(-1, 1, *shape).sign()
