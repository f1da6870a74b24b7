"""Find from a function's values what its derivatives miss: jumps, roots and hidden dependences."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, field

import torch

from torchsens.errors import first_line
from torchsens.model.capture import gradcheck
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.problem import Problem
from torchsens.model.smoothness import discontinuities, infinite_slopes
from torchsens.model.smoothness.gauge import Gauge, Shift
from torchsens.model.time.moving_breaks import moved_breaks
from torchsens.model.wrt import Wrt
from torchsens.process.warning_filters import ignoring_warnings
from torchsens.utils.cache import Cache, hashed

_NEAR = 0.5  # of a parameter's size: as far as a bump goes, and no sign changes
_FAR = 2, 64  # of its size plus one, for entries that are flat nearby
_LAYER_SIZE = 64  # entries, past which some that are flat are taken for a network's dead units
_GROUPS = 8  # of tensors, whose slopes are checked together unless one is wrong


@dataclass
class Regularity:
    """What was found of one function. The integers are places in theta."""

    jumps: bool = False  # whether it jumps in the state
    movers: set[int] = field(default_factory=set)  # that move a jump in the state
    switches: dict[int, float] = field(default_factory=dict)  # that move a jump in time, and when
    rounded: set[int] = field(default_factory=set)  # that act through rounding or a comparison
    # By a place, or by the state "x": where autograd is wrong, with its error if it raises one.
    hidden: dict[int | str, str] = field(default_factory=dict)
    cut: bool = False  # whether `no_grad` makes reverse mode alone miss something


_CACHE: Cache[list[Regularity]] = Cache(256)


def regularity_of(problem: Problem, wrt: Wrt) -> list[Regularity]:
    """One each for the drift, the noise and the observable. Raises if a slope is infinite."""

    def study() -> list[Regularity]:
        with ignoring_warnings():  # of NumPy, say, at states that we made up
            gauges = [Gauge(problem, part) for part in (problem.f, problem.g, problem.phi)]
            _refuse_root_in_state(gauges, wrt)
            return [_study(gauge, wrt, gauge is gauges[-1]) for gauge in gauges]

    # No signature covers what Python does at other states, or a custom backward.
    if (problem.found.visits and problem.found.python_read) or problem.found.custom:
        return study()
    return _CACHE.get(_key(problem, wrt), study)


def _key(problem: Problem, wrt: Wrt) -> Hashable:
    """A study near x0 serves a whole training run. One along paths is for these exact values."""
    found = problem.found
    tensors = (*problem.theta, *[problem.starts] * bool(wrt.start or found.visits))
    values: tuple[int, ...]
    if problem.found.visits:
        values = tuple(map(hashed, tensors))
    else:  # a zero can hide a jump, or sit on a root
        values = tuple(int(tensor.count_nonzero()) for tensor in tensors)
    timeline = (problem.timeline.T, problem.timeline.breaks) if problem.found.timed else None
    return problem.key, wrt.places, wrt.names, bool(wrt.start), found.visited, timeline, values


def _study(gauge: Gauge, wrt: Wrt, observed: bool) -> Regularity:
    """`observed` is whether the function is the observable."""
    recording, found = gauge.part.recording, Regularity()
    names = {p: repr(name) for p, name in zip(wrt.places, wrt.names) if p in recording.reads}
    shift = gauge.headings(names)
    followed: list[Shift | None] = [shift] if shift else []
    # Values can miss a rare draw, so a probability that may move is taken to jump.
    found.movers = {place for place in names if place in recording.chances}
    found.jumps = bool(found.movers or (wrt.directions and "x" in recording.chances))
    if recording.runs_as_written:  # its draws change along every segment, so values show nothing
        return found
    if (
        gauge.problem.model.layout.drawn
        and wrt.directions
        and (by_chance := discontinuities.in_draws(gauge))
    ):
        found.movers |= by_chance.movers(shift)
        found.jumps |= bool(found.movers or by_chance.moved(x=1.0).any())
    if "x" in recording.reads and (wrt.directions or observed):
        for jumps in discontinuities.in_state(gauge):
            found.jumps = True
            found.movers |= jumps.movers(shift)
        found.jumps |= observed and discontinuities.is_flat_indicator(gauge)
        if wrt.directions and not found.jumps:
            followed.append(None)
            if (fault := _autograd_fault(gauge, None)) is not None:
                found.hidden["x"] = fault
                # A stair may be wider than the states' spread.
                found.jumps = discontinuities.far_out(gauge)
    if names:
        _refuse_root_in_parameters(gauge, names)
        found.switches = moved_breaks(gauge.part, gauge.problem.timeline, list(names))
        _study_parameters(gauge, list(names), found)
    # Of several jumps, values show the largest, so a comparison with a parameter counts too.
    found.movers |= {place for place in names if place in recording.branches_on}
    if not found.jumps:
        found.movers.clear()
    if followed and not (found.hidden or found.rounded) and gradcheck.disables_grad(gauge):
        with contextlib.suppress(RuntimeError):  # a backward pass that fails will say so itself
            found.cut = any(
                gradcheck.misses(gauge, direction, backward=True) for direction in followed
            )
    return found


def _study_parameters(gauge: Gauge, places: list[int], found: Regularity) -> None:
    """Add to `found` the places that autograd gets wrong, that are rounded, or that move a jump."""
    shift, unreached = gauge.headings(places), gradcheck.unreached(gauge, places)
    flat = {place: entries for place, entries in unreached.items() if entries.any()}
    groups = [{p: shift[p] for p in places[n::_GROUPS]} for n in range(_GROUPS)]
    # Moved by themselves, entries with no slope show however small their part is.
    groups.append({place: shift[place] * entries for place, entries in flat.items()})
    for group in groups:
        if len(group) == 1 or (group and _autograd_fault(gauge, group) is not None):
            for place, change in group.items():
                if (fault := _autograd_fault(gauge, {place: change})) is not None:
                    found.hidden[place] = fault

    def explain(near: Shift, far: Shift) -> None:
        """Look for jumps along `near`, and much further out in the entries that `far` marks."""
        wider = ({p: reach * (1 + shift[p]) * mask for p, mask in far.items()} for reach in _FAR)
        for search in ({place: _NEAR * change for place, change in near.items()}, *wider):
            blamed = found.rounded | found.movers
            rest = {place: change for place, change in search.items() if place not in blamed}
            rounded, movers = discontinuities.in_parameters(gauge, rest)
            found.rounded |= rounded
            found.movers |= movers

    explain(
        shift, {p: mask for p, mask in flat.items() if mask.numel() <= _LAYER_SIZE or mask.all()}
    )
    # A straight-through estimator has the slope that its author meant, and counts as a rounding.
    for place in (place for place in places if found.hidden.get(place) == ""):
        explain({place: shift[place]}, {place: torch.ones_like(shift[place])})
        if not (place in found.rounded or (found.jumps and place in found.movers)):
            break
        del found.hidden[place]


def _autograd_fault(gauge: Gauge, shift: Shift | None) -> str | None:
    """None if autograd is right along `shift`. Else its error, which is empty if it raised none."""
    try:
        cause = "nor is plain autograd right" if gauge.part.strategy.is_custom else ""
        return cause if gradcheck.misses(gauge, shift) else None
    except RuntimeError as error:
        return first_line(error)


def _refuse_root_in_parameters(gauge: Gauge, names: dict[int, str]) -> None:
    if infinite_slopes.in_parameters(gauge, gauge.headings(names)):
        for place, name in names.items():
            if infinite_slopes.in_parameters(gauge, gauge.headings([place])):
                raise ValueError(_root_message(gauge.part, name))


def _refuse_root_in_state(gauges: list[Gauge], wrt: Wrt) -> None:
    """Raise if the paths start on a root in the state, and that would spoil a gradient.

    Paths that leave a root at once lose one step's share of the slope, which is like any bias of
    the step. If the root is in the drift that share is the root of the step, and paths that stay on
    a root lose the whole slope.
    """
    drift, problem = gauges[0], gauges[0].problem
    for gauge in gauges if wrt.directions else ():
        if (
            "x" not in gauge.part.recording.reads
            or not infinite_slopes.in_state(gauge, problem.starts).any()
        ):
            continue
        held = problem.found.visits[0].x if problem.found.visits else None
        stays = held is not None and bool(infinite_slopes.in_state(gauge, held).all())
        if wrt.start and (stays or gauge is drift):
            raise ValueError(_root_message(gauge.part, "'x0'"))
        if held is None or not stays:
            continue
        x = drift.spread_out(held, drift.count(2))
        for name, place in zip(wrt.names, wrt.places):
            moved = drift.shifted(drift.headings([place]), _NEAR)
            pushed = drift.values(x, moved) - drift.values(x)
            moving = pushed.nan_to_num().ne(0).any(1).any(0)
            if moving.any() and infinite_slopes.in_state(gauge, held, moving).all():
                raise ValueError(_root_message(gauge.part, repr(name)))


def _root_message(part: PureFunction, name: str) -> str:
    return (
        f"{part.what} has an infinite slope by {name} here, as a square root has at zero, so no "
        f"estimator can find that gradient; move {name} a little off that value, or leave it out "
        "of wrt or freeze it"
    )
