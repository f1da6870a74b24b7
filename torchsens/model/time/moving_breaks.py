"""Find the parameters that move a jump in time. No estimator sees that part of a slope."""

import contextlib
import copy

import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.smoothness.bisection import MAX_RESIDUAL, NUDGE
from torchsens.model.time.break_scan import Probe, across, jumps_at, rounding_over
from torchsens.model.time.scan_points import far_probe, first_probe, steering, visited_probe
from torchsens.model.time.timeline import Timeline
from torchsens.utils.irregular_numbers import moved_slightly


def moved_breaks(part: PureFunction, timeline: Timeline, places: list[int]) -> dict[int, float]:
    """For each of the `places` in theta that moves a jump of the function, the time of that jump.

    The probes are those that found the breaks, so their jumps are on them.
    """
    if not part.timed or not timeline.breaks:
        return {}
    probes = [first_probe(part)]
    probes += [] if part.visited is None else [visited_probe(part, timeline), far_probe(part)]
    moved: dict[int, float] = {}
    for probe in probes:
        with contextlib.suppress(*USER_ERRORS):  # our own states may be outside the domain
            moved = _moved_at(probe, timeline, places) | moved
    return moved


def _moved_at(probe: Probe, timeline: Timeline, places: list[int]) -> dict[int, float]:
    breaks = torch.tensor(timeline.breaks, dtype=torch.float64, device="cpu")
    # A steep ramp lies between two breaks, and is as hard to follow as a jump.
    halves = breaks.diff() / 2
    short = halves < NUDGE * timeline.T
    times = torch.cat([breaks, (breaks[1:] - halves)[short]])
    reach = torch.cat([0 * breaks, halves[short]])
    sizes = jumps_at(probe, timeline, times, rounding_over(probe, timeline), reach)

    def vanish(bumped: list[int], share: float) -> Tensor:
        """(times, columns): whether the jump is gone under this bump."""
        other = copy.copy(probe)
        other.theta = tuple(
            moved_slightly(value, share) if place in bumped else value
            for place, value in enumerate(probe.theta)
        )
        try:
            return across(other, timeline, times, reach) < MAX_RESIDUAL * sizes
        except USER_ERRORS:
            return torch.zeros_like(sizes, dtype=torch.bool)

    def moved_by(bumped: list[int], *, compared: bool) -> list[float]:
        """A bump one way may also take a jump's height to zero, so most need both ways."""
        up, down = vanish(bumped, NUDGE), vanish(bumped, -NUDGE)
        return times[(up | down if compared else up & down).any(1)].tolist()

    compared = steering(probe.part)
    others = [place for place in places if place not in compared]
    if others[1:] and not moved_by(others, compared=False):  # as for all of a network's weights
        places = [place for place in places if place in compared]
    found = {place: moved_by([place], compared=place in compared) for place in places}
    return {place: when[0] for place, when in found.items() if when}
