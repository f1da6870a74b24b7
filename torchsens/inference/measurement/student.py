"""The allowance for a variance that is itself measured."""

from typing import TypeVar

from torch import Tensor

Freedom = TypeVar("Freedom", float, Tensor)


def student(freedom: Freedom) -> Freedom:
    """Widens an error so that two of them cover as often as two true deviations would."""
    return 1 + 1.25 / freedom + 1.53 / freedom**2 + 2 / freedom**3
