"""The steps that take a path through a record's times."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model.time.timeline import Timeline
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Exponential, Iteration

_BURN_IN = 3  # autocorrelation times, in which paths settle to their own parameters
_LONGEST_GAP = 8  # autocorrelation times, past which a longer gap changes nothing
_SLACK = 1e-3  # of a step, by which a gap may pass a whole number of them


class UnevenSteps(ValueError):
    """The times are uneven, and an exponential step is prepared for one length only."""


class Schedule(NamedTuple):
    """Legs that all have the same number of steps. Times are in float64 on the host."""

    starts: Tensor  # (legs,): as the model sees them
    lengths: Tensor  # (legs,)
    rows: Tensor  # (rows,): the number of legs before each row of the record


def edges_of(plan: Simulation, times: Tensor, *, settled: bool, patience: int) -> Tensor:
    """The time at which a path begins, and then those of its rows.

    A `settled` path has a burn-in first. `patience` multiplies that, and the longest gap simulated.
    """
    timeline, law = plan.problem.timeline, plan.problem.found.equilibrium
    if not settled:
        return torch.cat([times.new_zeros(1), times])
    burn_in = _BURN_IN * patience * plan.memory
    if timeline.period:  # at whose beginning the pool's states are
        start = timeline.period * ((times[:1] - burn_in) / timeline.period).floor()
        return torch.cat([start, times]) - start
    longest = timeline.whole(_LONGEST_GAP * patience * max(plan.memory, law.ringing))
    gaps = times.diff().clamp(max=longest)
    unit = float(gaps[gaps > 0].median()) if gaps.any() else timeline.whole(burn_in)
    first = times.new_tensor([0.0, unit * math.ceil(burn_in / unit)])
    return torch.cat([first, first[1] + gaps.cumsum(0)])


def schedules_of(plan: Simulation, all_edges: list[Tensor]) -> tuple[list[Schedule], int]:
    """The schedules of paths that share a launch, from their edges; and the steps in each leg."""
    timeline, step = plan.problem.timeline, plan.stepper.step
    with_breaks = [_with_breaks(timeline, edges) for edges in all_edges]
    gaps = torch.cat([edges.diff() for edges, _ in with_breaks])
    gaps = gaps[gaps > _SLACK**2 * step]
    median_gap = float(gaps.median()) if len(gaps) else step
    is_even = bool(((gaps / median_gap + 0.5).frac() - 0.5).abs().le(_SLACK).all())
    if isinstance(plan.stepper, Exponential) and not is_even:
        raise UnevenSteps("Exponential needs evenly spaced times; leave out `stepper`")
    if isinstance(plan.stepper, Iteration) and not is_even:
        median_gap = step
    steps = max(1, math.ceil(median_gap / step - _SLACK))
    longest = median_gap if isinstance(plan.stepper, Exponential) else steps * step
    schedules = [_in_legs(timeline, *edges_and_rows, longest) for edges_and_rows in with_breaks]
    return schedules, steps


def _with_breaks(timeline: Timeline, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The edges merged with the times at which the model jumps, and the rows' indices in them."""
    breaks, end = edges.new_tensor(timeline.breaks), float(edges[-1])
    if timeline.period and not timeline.seamless:
        periods = timeline.period * torch.arange(math.ceil(end / timeline.period)).to(edges)
        breaks = (periods[:, None] + torch.cat([edges[:1], breaks])).flatten()
    merged, order = torch.cat([edges, breaks[breaks < end]]).sort(stable=True)
    return merged, order.argsort()[1 : len(edges)]


def _in_legs(timeline: Timeline, edges: Tensor, rows: Tensor, longest: float) -> Schedule:
    """Cut each gap between edges into equal legs, none longer than `longest`."""
    gaps = edges.diff()
    counts = (gaps / longest - _SLACK).ceil().clamp(min=1).long() * (gaps > _SLACK**2 * longest)
    counts = (gaps / longest).round().long() if timeline.dt else counts
    offsets = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    gap_of = torch.repeat_interleave(counts)
    lengths = (gaps / counts)[gap_of]
    starts = edges[gap_of] + lengths * (torch.arange(len(gap_of)).to(offsets) - offsets[gap_of])
    if timeline.period:
        rounded_up = starts + _SLACK * (timeline.dt or lengths)
        starts -= timeline.period * (rounded_up / timeline.period).floor()
    return Schedule(starts, lengths, offsets[rows])
