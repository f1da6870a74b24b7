"""Make what is known of a model hold over the whole horizon, and not at t = 0 alone."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.cache import Cache
from torchsens.errors import first_line, warn
from torchsens.problem.capture import Theta
from torchsens.problem.part import FAILURES, Part
from torchsens.problem.scan import Probe, around, scan
from torchsens.problem.timeline import Timeline
from torchsens.problem.trial import drawn_in
from torchsens.problem.wiggle import wiggle

_NUDGE = 0.01  # of a tensor: well above rounding, and too little to change the model's rates

_SCANS: Cache[tuple[Timeline, bool]] = Cache(64)


def explore(parts: list[Part], timeline: Timeline) -> Timeline:
    """Scan the functions of time, and record those that Python steers once in each piece."""
    timeline = replace(timeline, breaks=() if timeline.dt else timeline.merged(timeline.breaks))
    steered = [part for part in parts if "t" in part.recording.python_sources]
    for part in steered:
        for t in replace(timeline, breaks=()).samples(
            min(256, round(timeline.T / timeline.dt)) if timeline.dt else 8, 1
        ):
            part.watch(t, part.trial)
    for part in parts:
        if part.timed and not timeline.dt:
            timeline, crowded = _scanned(part, timeline)
            if crowded:
                warn(
                    f"{part.what} jumps in time more than {limits.BREAKS:,} times, so the steps do "
                    "not land on the jumps and may miss some; name them in breaks, or interpolate"
                )
    for part in steered if timeline.breaks else ():
        for t in timeline.samples(1, 256):
            part.watch(t, part.trial)
    return timeline


def as_periodic(parts: list[Part], timeline: Timeline) -> Timeline:
    """Check that the model repeats after T, and see whether it jumps there."""
    period, seamless = timeline.T, not timeline.breaks
    for part in (part for part in parts if part.timed):

        def at(*times: float, part: Part = part) -> torch.Tensor:
            theta, x = tuple(part.capture.theta), part.trial
            return torch.stack([part.raw(theta, x.new_tensor(t), x) for t in times])

        times = timeline.samples(8, 8)
        values, (first, last) = at(*times), at(timeline.inside(0)[0], timeline.inside(period)[1])
        allowed = 0.01 * (values.amax(0) - values.amin(0)) + 1e-5 * values.abs().amax(0)
        for cycles in (1, 3):
            gaps = (at(*(t + cycles * period for t in times)) - values).abs()
            if (gaps > allowed).any():
                raise ValueError(f"{part.what} does not repeat after period={period:g}")
        seamless &= bool(((first - last).abs() <= allowed).all())
    return replace(timeline, period=period, seamless=seamless)


def _steering(part: Part) -> list[int]:
    """The tensors that can decide where the function jumps."""
    sources = part.recording.branches_on | part.recording.python_sources
    return sorted(place for place in sources if isinstance(place, int))


def _nudged(part: Part) -> Theta:
    """A dose of zero, or two stages at equal rates, jump in their slope though not in value."""
    capture, kept = part.capture, _steering(part)
    moves = {
        place: _NUDGE * (t.abs() + 0.1 * (t == 0))
        for place, (t, own) in enumerate(zip(capture.theta, capture.sources))
        if own.requires_grad and place not in kept
    }
    return _moved(part, moves)


def _moved(part: Part, moves: dict[int, Tensor]) -> Theta:
    """Theta with some tensors moved up, or else down, or not at all, as its domain allows."""
    usual = tuple(part.capture.theta)
    for sign in (1, -1) if moves else ():
        theta = tuple(
            t + sign * moves[place] * (1.5 + wiggle(t, place)) if place in moves else t
            for place, t in enumerate(usual)
        )
        if part.attempt(theta, 0.0, part.trial).isfinite().ge(part.example.isfinite()).all():
            return theta
    return usual


def _first_states(part: Part) -> Tensor:
    """Three trial states in five stay near x0, and the others go farther."""
    x = part.trial if part.rows else part.trial[:5]
    reach = torch.arange(len(x), device=x.device)[:, None] % 5 > 2
    return drawn_in(part, 0.0, x + reach * (1 + x.abs()) * wiggle(x), x)


def _scanned(part: Part, timeline: Timeline) -> tuple[Timeline, bool]:
    capture = part.capture

    def find() -> tuple[Timeline, bool]:
        with contextlib.suppress(*FAILURES):  # the fault may be in our own states or nudges
            return scan(Probe(part, _nudged(part), _first_states(part)), timeline)
        try:
            return scan(Probe(part, tuple(capture.theta), part.trial), timeline)
        except FAILURES as error:
            raise ValueError(
                f"{part.what} fails at some time before T = {timeline.T:g}: {first_line(error)}"
            ) from error

    if part.recording.python_read:  # its signature says nothing of other times
        return find()
    read = [capture.theta[p] for p in sorted(part.recording.reads - {"t", "x"})]  # type: ignore[index]
    values = tuple(hash(tensor.cpu().numpy().tobytes()) for tensor in read)
    return _SCANS.get((part.recording.signature, values, timeline), find)


def moves_a_break(part: Part, timeline: Timeline, place: int) -> float | None:
    """A time at which the function jumps, and which the tensor at `place` in theta moves."""
    if not part.timed or not timeline.breaks or place not in _steering(part):
        return None
    theta, x = _nudged(part), _first_states(part)
    times = torch.tensor(timeline.breaks, dtype=torch.float64, device="cpu")
    left, right = around(Probe(part, theta, x), timeline, times, -1, 1)
    jump, size = right - left, left.abs() + right.abs()
    bump = 1e-3 * (theta[place].abs() + 0.1) * (1.5 + wiggle(theta[place]))
    for change in (bump, -bump):
        bumped = Probe(part, (*theta[:place], theta[place] + change, *theta[place + 1 :]), x)
        left, right = around(bumped, timeline, times, -1, 1)
        gone = (((right - left).abs() < 0.1 * jump.abs()) & (jump.abs() > 1e-4 * size)).any(1)
        if gone.any():
            return float(times[gone][0])
    return None
