"""Student's correction, for a variance that is itself estimated."""

from typing import TypeVar

from torch import Tensor

Freedom = TypeVar("Freedom", float, Tensor)


def student_factor(freedom: Freedom) -> Freedom:
    """The factor on an estimated error, so that ±2 errors cover as ±2 true deviations would."""
    return 1 + 1.25 / freedom + 1.53 / freedom**2 + 2 / freedom**3
