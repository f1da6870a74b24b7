"""Make what is known of a model hold over the whole horizon, and not at t = 0 alone."""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace

import torch

from torchsens import limits
from torchsens.errors import first_line, warn
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.time.break_scan import Probe, scan, switches, with_breaks
from torchsens.model.time.scan_points import extremes, far_probe, first_probe, visited_probe
from torchsens.model.time.timeline import Timeline
from torchsens.utils.cache import Cache, hashed
from torchsens.utils.golden_ratio import GOLDEN

# A forcing seen at visited states counts only if it is this many times faster than the known rate,
# and than the horizon. The default step has that much to spare.
_FASTER = 2

_ScanResult = tuple[Timeline, bool]  # the timeline, and whether it has too many jumps to land on

_SCANS: Cache[_ScanResult] = Cache(64)


def explore(parts: list[PureFunction], timeline: Timeline) -> Timeline:
    """Scan the functions of time. Those in which Python reads t are recorded in each piece."""
    timeline = replace(timeline, breaks=() if timeline.dt else timeline.merged(timeline.breaks))
    python_timed = [part for part in parts if "t" in part.recording.python_sources]
    for part in python_timed:
        for t in replace(timeline, breaks=()).samples(
            min(256, round(timeline.T / timeline.dt)) if timeline.dt else 8, 1
        ):
            part.watch(t, part.trial)
    for part in parts:
        if part.timed and not timeline.dt:
            timeline = _cached_scan(part, timeline, _scan_near_start)
    for part in python_timed if timeline.breaks else ():
        _watch_pieces(part, timeline)
    return timeline


def explore_visited(parts: list[PureFunction], timeline: Timeline) -> Timeline:
    """Add the pulses that act only away from x0, or only on the slope by a tensor in `varied`."""
    before = timeline
    for part in parts:
        if part.timed and not timeline.dt:
            visited = part.visited is not None and hashed(part.visited)
            timeline = _cached_scan(part, timeline, _scan_at_visits, visited, *sorted(part.varied))
    for part in parts if timeline.breaks != before.breaks else ():
        _watch_pieces(part, timeline)
    return as_periodic(parts, timeline) if timeline.period else timeline


def _watch_pieces(part: PureFunction, timeline: Timeline) -> None:
    for t in timeline.samples(1, 256) if "t" in part.recording.python_sources else ():
        part.watch(t, part.trial)


def as_periodic(parts: list[PureFunction], timeline: Timeline) -> Timeline:
    """Check that the model repeats after T, and see whether it jumps there."""
    period = timeline.T
    seamless = not timeline.breaks and (timeline.seamless or not timeline.period)
    for part in (part for part in parts if part.timed):

        def at(*times: float, part: PureFunction = part) -> torch.Tensor:
            theta, x = tuple(part.capture.theta), part.trial
            if part.visited is not None:
                return torch.stack([part.attempt(theta, t, extremes(part)) for t in times])
            return torch.stack([part.raw(theta, x.new_tensor(t), x) for t in times])

        times = timeline.samples(8, 8)
        values, (first, last) = at(*times), at(timeline.inside(0)[0], timeline.inside(period)[1])
        allowed = 0.01 * (values.amax(0) - values.amin(0)) + 1e-5 * values.abs().amax(0)
        # Even samples may all fall on one phase of a harmonic, and hide its range.
        uneven = at(*(period * (n * GOLDEN % 1) for n in range(1, 5)))
        allowed = allowed.fmax(0.01 * (uneven.amax(0) - uneven.amin(0)))
        for cycles in (1, 3):
            gaps = (at(*(t + cycles * period for t in times)) - values).abs()
            if (gaps > allowed).any():
                raise ValueError(f"{part.what} does not repeat after period={period:g}")
        seamless &= not ((first - last).abs() > allowed).any()
    return replace(timeline, period=period, seamless=seamless)


def _scan_near_start(part: PureFunction, timeline: Timeline) -> _ScanResult:
    with contextlib.suppress(*USER_ERRORS):  # the fault may be in our own states or nudges
        return scan(first_probe(part), timeline)
    try:
        return scan(Probe(part, tuple(part.capture.theta), part.trial), timeline)
    except USER_ERRORS as error:
        raise ValueError(
            f"{part.what} fails at some time before T = {timeline.T:g}: {first_line(error)}"
        ) from error


def _scan_at_visits(part: PureFunction, timeline: Timeline) -> _ScanResult:
    """Scan at visited and at far states, and ignore failures.

    A state need not be in the domain at all times, so a failure here is not the model's fault.
    """
    found, too_many = timeline, False
    with contextlib.suppress(*USER_ERRORS):
        found, too_many = scan(visited_probe(part, timeline), timeline, jointly=True)
    with contextlib.suppress(*USER_ERRORS):
        if "t" in part.recording.branches_on and not too_many:
            found, too_many = with_breaks(found, switches(far_probe(part), found))
    faster = found.rate > _FASTER * max(timeline.rate, _FASTER / timeline.T)
    rate = found.rate if faster and not timeline.singular else timeline.rate
    return replace(timeline, breaks=found.breaks, rate=rate), too_many


def _cached_scan(
    part: PureFunction,
    timeline: Timeline,
    find: Callable[[PureFunction, Timeline], _ScanResult],
    *extra_key: Hashable,
) -> Timeline:
    """Run `find`, or reuse its result. `extra_key` is whatever else `find` depends on."""
    if part.recording.python_read:  # its signature says nothing of other times
        found, too_many = find(part, timeline)
    else:
        places = sorted(place for place in part.recording.reads if isinstance(place, int))
        theta, sources = part.capture.theta, part.capture.sources
        values = tuple((hashed(theta[p]), sources[p].requires_grad) for p in places)
        key = part.recording.signature, values, hashed(part.trial), timeline, find, extra_key
        found, too_many = _SCANS.get(key, lambda: find(part, timeline))
    if too_many:
        warn(
            f"{part.what} jumps in time more than {limits.BREAKS:,} times, so the steps do not "
            "land on the jumps and may miss some; name them in breaks, or interpolate"
        )
    return found
