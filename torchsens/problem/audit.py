"""A safety net: hold what is assumed of a model against the model, where its paths really go.

Kernels pass t = 0 to a function that ignores time, share one value of additive noise among all
paths, and differentiate only by tensors that are read. Those findings come from a recorder, which
code can go round. Here they are tested on nothing but the values of the user's own functions.
"""

import math

import torch
from torch import Tensor

from torchsens.cache import hashed
from torchsens.problem.horizon import explore, explore_visited
from torchsens.problem.part import Part
from torchsens.problem.problem import Problem, Visit
from torchsens.problem.purity import alike
from torchsens.problem.wiggle import wiggle


def audit(problem: Problem, visits: list[Visit]) -> None:
    """Correct the problem's findings, and mark it as `amended` if any was wrong."""
    before, capture, timeline = problem.key, problem.capture, problem.timeline
    problem.visits = visits
    problem.visited = hash(tuple((t, hashed(x)) for t, x in visits))
    for part in problem.parts:
        part.visited = torch.cat([part.native(x) for _, x in visits]) if visits else None
        for t, states in visits:
            x = part.native(states)
            if part.recording.python_read:
                part.watch(t, x)
            if part.recording.python_read or problem.cramped:  # trial states may be too alike
                part.check_pure(t, x)
            if missed := _missed(part, t, x):
                part.recording.read_by_python("code that the recorder cannot follow", missed)
    if any(tensor.requires_grad for tensor in capture.sources[len(problem.theta) :]):
        raise ValueError(
            "the model reads a tensor that requires grad only at some states, too late to be "
            "differentiated; make it a parameter of the model's module"
        )
    problem.conclude()
    if problem.timed and math.isfinite(timeline.T):
        if problem.key != before:
            problem.timeline = explore([problem.f, problem.g], problem.timeline)
        problem.timeline = explore_visited([problem.f, problem.g], problem.timeline)
        problem.conclude()
    problem.amended |= problem.key != before or problem.timeline != timeline


def _missed(part: Part, t: float, x: Tensor) -> frozenset[int | str]:
    """The inputs that change the result, though the function was not seen to read them."""
    theta, time, reads = tuple(part.capture.theta), x.new_tensor(t), part.recording.reads
    value, missed = part.raw(theta, time, x), set[int | str]()
    if part.takes_time and "t" not in reads and not alike(value, part.attempt(theta, 0.0, x)):
        missed.add("t")
    if "x" not in reads and not alike(value, part.attempt(theta, t, part.trial[[0] * len(x)])):
        missed.add("x")
    unread = set(range(len(theta))) - reads
    if unread:
        other = tuple(
            v + (1 + v.abs()) * wiggle(v) if p in unread else v for p, v in enumerate(theta)
        )
        if not alike(value, part.attempt(other, t, x)):
            missed |= unread
    return frozenset(missed)
