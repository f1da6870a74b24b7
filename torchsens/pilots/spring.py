"""Choose the strength of a spring: the estimator's, or the one between two levels."""

import math
from collections.abc import Callable

from torchsens.errors import DivergenceError
from torchsens.sampling.moments import Tally

PATHS = 512
_RUNGS = 7


def _score(measure: Callable[[float], Tally], strength: float) -> tuple[float, float]:
    """Geometric means, over the entries, of the variance and of the kurtosis."""
    try:
        tally = measure(strength)
    except DivergenceError:
        return math.inf, math.inf
    first = 1 if tally.variance.shape[-1] > 1 else 0
    variance, kurtosis = tally.variance[0, :, first:], tally.kurtosis[0, :, first:]
    live = (variance > 0) & (kurtosis > 0)
    if not live.any():
        return 0.0, 0.0
    return float(variance[live].log().mean().exp()), float(kurtosis[live].log().mean().exp())


def choose_strength(measure: Callable[[float], Tally], guess: float, ceiling: float) -> float:
    """Halve the strength while that lowers the variance and the tails stay light.

    Too strong is a gentle slope. Too weak is a cliff, whose heavy tails a short run underrates. So
    start above the optimum, stop at the first bad sign, and then step half a rung back.
    """
    strength = min(guess, ceiling)
    scores = {strength: _score(measure, strength)}
    for _ in range(_RUNGS):
        variance, kurtosis = scores[strength]
        scores[strength / 2] = lower, tails = _score(measure, strength / 2)
        if not (lower < 0.95 * variance and tails < 1.5 * kurtosis):
            break
        strength /= 2
    if len(scores) == 2 and lower > 3 * variance:  # the guess may be on the cliff itself
        while 2 * strength <= ceiling:
            higher = _score(measure, 2 * strength)[0]
            if not higher < variance:
                break
            strength, variance = 2 * strength, higher
    return float(f"{min(math.sqrt(2) * strength, ceiling):.3g}")
