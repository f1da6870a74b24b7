"""Test the findings about a model at the times and states that its paths visit.

Kernels pass t = 0 to a function that ignores time, share one value of additive noise among all
paths, and differentiate only by tensors that are read. Those findings come from a recorder, which
code can bypass. Here they are tested using only the values of the user's own functions.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import alike
from torchsens.model.capture.recording import Sources
from torchsens.model.examination import with_derived_findings
from torchsens.model.findings import Visit
from torchsens.model.problem import Problem
from torchsens.model.time.horizon import explore, explore_visited
from torchsens.model.wrt import Wrt
from torchsens.utils.cache import hashed
from torchsens.utils.irregular_numbers import irregular_like


def audit(before: Problem, visits: Sequence[Visit], wrt: Wrt) -> Problem:
    """The problem with its findings corrected, and marked as `amended` if any was wrong."""
    capture, timeline = before.found.capture.fork(), before.timeline
    parts = [part.fork(capture, [x for _, x in visits], wrt.places) for part in before.found.parts]
    perturbed_at = functools.cache(lambda place: _perturbed(capture.theta[place]))
    for part, (t, states) in itertools.product(parts, visits):
        x = part.native(states)
        if part.recording.python_read:
            part.watch(t, x)
        if (
            part.recording.python_read or before.found.trial_confined
        ):  # trial states may be too alike
            part.check_pure(t, x)
        if missed := _missed_inputs(part, t, x, perturbed_at):
            part.recording.read_by_python("code that the recorder cannot follow", missed)
    if any(tensor.requires_grad for tensor in capture.sources[len(before.theta) :]):
        raise ValueError(
            "the model reads a tensor that requires grad only at some states, too late to be "
            "differentiated; make it a parameter of the model's module"
        )
    digest = hash(tuple((t, hashed(x)) for t, x in visits))
    problem = with_derived_findings(
        before.with_findings(parts=parts, visits=tuple(visits), visited=digest)
    )
    if problem.found.timed and math.isfinite(timeline.T):
        stepped = parts[problem.model.stepped]
        timeline = explore(stepped, timeline) if problem.key != before.key else timeline
        timeline = explore_visited(stepped, timeline)
        problem = with_derived_findings(problem.with_findings(timeline=timeline))
    return problem.with_findings(amended=problem.key != before.key or timeline != before.timeline)


def _perturbed(tensor: Tensor) -> Tensor:
    return tensor + (1 + tensor.abs()) * irregular_like(tensor)


def _missed_inputs(
    part: PureFunction, t: float, x: Tensor, perturbed_at: Callable[[int], Tensor]
) -> Sources:
    """The inputs that change the result, though the function was not seen to read them.

    `perturbed_at` gives a different value for the tensor at a place in theta.
    """
    theta, time, reads = tuple(part.capture.theta), x.new_tensor(t), part.recording.reads
    value, missed = part.raw(theta, time, x).cpu(), set[int | str]()
    if part.takes_time and "t" not in reads and not alike(value, part.attempt(theta, 0.0, x)):
        missed.add("t")
    if "x" not in reads and not alike(value, part.attempt(theta, t, part.trial[[0] * len(x)])):
        missed.add("x")
    unread = set(range(len(theta))) - reads
    if unread:
        changed = tuple(
            perturbed_at(p) if p in unread else tensor for p, tensor in enumerate(theta)
        )
        if not alike(value, part.attempt(changed, t, x)):
            missed |= unread
    return frozenset(missed)
