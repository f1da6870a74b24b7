"""Choose how many coefficients hold a delay's past, and double them while a study asks for more."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.model import Problem, examine
from torchsens.model.delay_model import FIRST_COUNT, counts_of, using_only, with_counts
from torchsens.model.state.history import Counts, counts_for, delay_network
from torchsens.model.state.trial_states import repeated
from torchsens.programs.readouts import Leg
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.delay_bias import Unresolved
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import OutOfTime
from torchsens.steppers import Exponential, Stepper
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.outline import as_given
from torchsens.warmup.pilots.default_stepper import measure_scales, scheme, step_divisor

Result = TypeVar("Result")

# How far half the coefficients may lead paths astray within a delay, as a share of their moves.
_GAP = 0.04
_PATHS, _READINGS = 32, 4  # and the times at which they are compared, within a delay
_HORIZON = 32  # delays, over which paths are followed unless each must be right up to T


def resolving_delays(call: Call, work: Callable[[Call], Result]) -> Result:
    """The result of `work`, for a call whose model has enough coefficients for any delays."""
    if not counts_of(call.problem):
        return work(call)
    try:
        counts = first_counts(call)
    except OutOfTime:  # the work will find that too, and say so in its own way
        counts = counts_of(call.problem)
    while True:
        if stepper := call.arguments.stepper:
            _check_stable(stepper, _delay_of(call.problem), counts)
        try:
            return work(resized_call(call, counts))
        except Unresolved:
            counts = [2 * count for count in counts]


def _delay_of(problem: Problem) -> Tensor:
    return problem.theta[problem.found.capture.names["delay"]]


def _check_stable(stepper: Stepper, delay: Tensor, counts: Counts) -> None:
    """Raise unless the user's steps let the coefficients forget a past of some delays ago."""
    for tau, count in zip(delay.flatten().tolist(), counts):
        eye = torch.eye(count, dtype=torch.float64, device="cpu")
        rates = delay_network(0 * eye[:, :1], eye[:, None], eye.new_tensor(count))[1][:, 0] / tau
        t, h = eye.new_tensor([0.0, stepper.step])
        step = stepper.flow(lambda _, s: s @ rates, t, eye, h)  # noqa: B023
        if not torch.linalg.matrix_power(step, stepper.steps(_HORIZON * tau)).abs().max() < 1:
            raise ValueError(
                f"{stepper} is unstable for the {count} coefficients that the delay of {tau:g} "
                "needs; shorten the step, or leave out `stepper`"
            )


def resized(problem: Problem, counts: Counts) -> Problem:
    """A problem on which no pilot has run, with these numbers of coefficients."""
    if counts == counts_of(problem):
        return problem
    return examine(with_counts(problem.model, counts))


def resized_call(call: Call, counts: Counts) -> Call:
    if (problem := resized(call.problem, counts)) is call.problem:
        return call
    other, layout = call.about(problem, call.policy), problem.model.layout
    other.wrt, other.followed = (replace(wrt, layout=layout) for wrt in (call.wrt, call.followed))
    return other


def first_counts(call: Call, moved: Callable[[Problem], Problem] = lambda same: same) -> list[int]:
    """The fewest coefficients, of which even half keep the paths close to those with many.

    `moved` gives the problem at the parameters that matter, if those are not the model's own.
    """
    if isinstance(call.arguments.stepper, Exponential):
        raise ValueError("Exponential takes no model with a delay; leave out `stepper`")
    delay = _delay_of(moved(call.problem))

    def pilot(key: int) -> list[int]:
        most, sizes = FIRST_COUNT, [2, 4, 6, 8, 12, 16]
        while most <= limits.DELAY_COEFFICIENTS:
            problem = moved(resized(call.problem, counts_for(delay, most)))
            paths, enough = _Windows(call, problem, delay, key), None
            for counts in (counts_for(delay, size) for size in reversed(sizes)):
                if not paths.gap([count // 2 for count in counts]) <= _GAP:
                    break
                enough = counts
            if enough or not paths.windows:  # a blow-up is left to the run, which says when and why
                return enough or counts_for(delay, most)
            most, sizes = 2 * most, [3 * most // 2, 2 * most]
        raise ValueError(
            f"the delay of {float(delay.max()):g} is too long to resolve: the state moves more "
            f"within it than {limits.DELAY_COEFFICIENTS} coefficients can hold. Carry the past in "
            "the state of a Map"
        )

    return call.run.decide(Key("coefficients"), pilot)


class _Windows:
    """Some paths over windows of one delay, which begin at 0, τ, 2τ, 4τ and so on."""

    def __init__(self, call: Call, problem: Problem, delay: Tensor, key: int) -> None:
        self.problem, self.key, model = problem, key, problem.model
        length = min(float(delay.max()), model.T)
        whole = problem.repeats and not model.averaged
        T = model.T if whole else min(model.T, _HORIZON * length)
        plain = as_given(call, problem, call.method).plain(T)
        scales = measure_scales(plain, T, key, _PATHS)[0]
        step = 1 / (2 * step_divisor(problem) * max(scales["typical"], scales["fastest"]))
        plain = replace(plain, stepper=scheme(problem, step))
        self.walker = Walker(plain, plain.program())
        # Half of them start a little off x0, which may be a point of rest.
        starts = problem.starts, model.layout.started(problem.found.trial)
        x = torch.cat([repeated(points, problem.pilot_paths(_PATHS) // 2) for points in starts])
        later = (length * 2**n for n in range(math.ceil(math.log2(T / length))))
        self.windows, now = list[tuple[Leg, Tensor, Tensor]](), 0.0
        for start in sorted({min(t, T - length) for t in (0.0, *later, T)}):
            x = self._walk(problem, Leg(now, start - now), x)[:, -1] if start > now else x
            window, now = Leg(start, length), start
            states = self._walk(problem, window, x)
            if states.isfinite().all(2).all(1).any() and (start or not model.averaged):
                self.windows.append((window, x, states))

    def _walk(self, problem: Problem, span: Leg, x: Tensor) -> Tensor:
        """(paths, readings, d). A span has the same noise each time."""
        gap, paths = span.duration / _READINGS, Paths(derive_key(self.key, span), 0, len(x))
        legs = [Leg(span.start + n * gap, gap) for n in range(_READINGS)]
        return self.walker.walk(problem.theta, x, paths, legs=legs, strict=False)["x"]

    def gap(self, counts: Counts) -> float:
        """How far these coefficients lead astray, in the worst window and coordinate."""
        fewer, d = using_only(self.problem, counts), self.problem.model.layout.given.size

        def size(moves: Tensor) -> Tensor:
            return moves[..., :d].double().square().mean((0, 1)).sqrt()

        gaps = [torch.zeros(d).to(self.problem.zero) + (0 if self.windows else torch.inf)]
        for window, x, states in self.windows:
            kept = states.isfinite().all(2).all(1)
            astray, moved = self._walk(fewer, window, x) - states, states - x[:, None]
            rounding = rounding_of_model(x.dtype) * size(states[kept]) + torch.finfo(x.dtype).tiny
            gaps.append(size(astray[kept]) / (size(moved[kept]) + rounding / _GAP))
        return float(torch.stack(gaps).max())
