"""Choose the strength of a spring: the estimator's, or the one between two levels."""

import math
from collections.abc import Callable

from torchsens.errors import DivergenceError
from torchsens.sampling.tallies.moments import Tally

PATHS = 512
_RUNGS = 7
PREMIUM = 1.35  # times the least variance, which a stronger and so safer spring may have
LONG_PREMIUM = 1.1  # a time average sees more of the tails, and so needs less of a margin


def score(measure: Callable[[float], Tally], strength: float) -> tuple[float, float]:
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


def choose_strength(
    measure: Callable[[float], Tally], guess: float, ceiling: float, premium: float = PREMIUM
) -> float:
    """The strongest spring whose variance is within a premium of the least that was seen.

    The variance rises gently as a spring gets too strong. As it gets too weak there is a cliff,
    whose heavy tails a short run misses: at its edge the pilot's variance is at its lowest. So come
    down from above, and stop short of the best.
    """
    strength = min(guess, ceiling)
    variance, kurtosis = score(measure, strength)
    ladder = [(strength, variance)]  # strongest first
    for _ in range(_RUNGS):
        weaker_variance, weaker_kurtosis = score(measure, strength / 2)
        if not (weaker_variance < 0.98 * variance and weaker_kurtosis < 2 * kurtosis):
            break
        strength, variance, kurtosis = strength / 2, weaker_variance, weaker_kurtosis
        ladder.append((strength, variance))
    if len(ladder) == 1 and not weaker_variance < 3 * variance:  # the guess may be on the cliff
        while 2 * strength <= ceiling:
            strength, previous = 2 * strength, variance
            variance = score(measure, strength)[0]
            ladder.insert(0, (strength, variance))
            if not variance < previous:
                break
    allowed = premium * min(variance for _, variance in ladder)
    place = next(n for n, (_, variance) in enumerate(ladder) if variance <= allowed)
    strength, variance = ladder[place]
    if place and variance > 0:  # part of the way up to the rung above
        strength *= 2 ** (math.log(allowed / variance) / math.log(ladder[place - 1][1] / variance))
    return float(f"{strength:.3g}")
