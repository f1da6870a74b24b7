"""The steps that take a path through a record's times."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model.time.timeline import Timeline
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Exponential, Iteration

_BURN_IN = 3  # memories, in which paths settle to their own parameters
_APART = 8  # memories, past which a longer gap changes nothing
_SLACK = 1e-3  # of a step, by which a gap may pass a whole number of them


class UnevenSteps(ValueError):
    """An exponential step is prepared for one length."""


class Schedule(NamedTuple):
    """Legs that all have the same number of steps. Times are in float64 on the host."""

    starts: Tensor  # (legs,): as the model sees them
    lengths: Tensor  # (legs,)
    rows: Tensor  # (rows,): the number of legs before each row of the record


def edges_of(plan: Simulation, times: Tensor, *, settled: bool, patience: int) -> Tensor:
    """Where a path begins, and then its rows. `patience` multiplies the waits of a settled one."""
    timeline, law = plan.problem.timeline, plan.problem.found.equilibrium
    if not settled:
        return torch.cat([times.new_zeros(1), times])
    burn_in = _BURN_IN * patience * plan.memory
    if timeline.period:  # at whose beginning the pool's states are
        start = timeline.period * ((times[:1] - burn_in) / timeline.period).floor()
        return torch.cat([start, times]) - start
    longest = timeline.whole(_APART * patience * max(plan.memory, law.ringing))
    gaps = times.diff().clamp(max=longest)
    unit = float(gaps[gaps > 0].median()) if gaps.any() else timeline.whole(burn_in)
    first = times.new_tensor([0.0, unit * math.ceil(burn_in / unit)])
    return torch.cat([first, first[1] + gaps.cumsum(0)])


def schedules_of(plan: Simulation, courses: list[Tensor]) -> tuple[list[Schedule], int]:
    """For the edges of some paths that share a launch; and the steps in each leg."""
    timeline, step = plan.problem.timeline, plan.stepper.step
    cut = [_with_breaks(timeline, edges) for edges in courses]
    gaps = torch.cat([edges.diff() for edges, _ in cut])
    gaps = gaps[gaps > _SLACK**2 * step]
    usual = float(gaps.median()) if len(gaps) else step
    is_even = bool(((gaps / usual + 0.5).frac() - 0.5).abs().le(_SLACK).all())
    if isinstance(plan.stepper, Exponential) and not is_even:
        raise UnevenSteps("Exponential needs evenly spaced times; leave out `stepper`")
    if isinstance(plan.stepper, Iteration) and not is_even:
        usual = step
    steps = max(1, math.ceil(usual / step - _SLACK))
    longest = usual if isinstance(plan.stepper, Exponential) else steps * step
    schedules = [_in_legs(timeline, *course, longest) for course in cut]
    return schedules, steps


def _with_breaks(timeline: Timeline, edges: Tensor) -> tuple[Tensor, Tensor]:
    """With the times at which the model jumps; and the places of the rows among them all."""
    breaks, end = edges.new_tensor(timeline.breaks), float(edges[-1])
    if timeline.period and not timeline.seamless:
        periods = timeline.period * torch.arange(math.ceil(end / timeline.period)).to(edges)
        breaks = (periods[:, None] + torch.cat([edges[:1], breaks])).flatten()
    merged, order = torch.cat([edges, breaks[breaks < end]]).sort(stable=True)
    return merged, order.argsort()[1 : len(edges)]


def _in_legs(timeline: Timeline, edges: Tensor, rows: Tensor, longest: float) -> Schedule:
    gaps = edges.diff()
    counts = (gaps / longest - _SLACK).ceil().clamp(min=1).long() * (gaps > _SLACK**2 * longest)
    counts = (gaps / longest).round().long() if timeline.dt else counts
    before = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    gap_of = torch.repeat_interleave(counts)
    lengths = (gaps / counts)[gap_of]
    starts = edges[gap_of] + lengths * (torch.arange(len(gap_of)).to(before) - before[gap_of])
    if timeline.period:
        rounded_up = starts + _SLACK * (timeline.dt or lengths)
        starts -= timeline.period * (rounded_up / timeline.period).floor()
    return Schedule(starts, lengths, before[rows])
