"""One public call from start to end: its run, its warnings, and its `Estimate`."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.choice import compile_seconds, fall_back
from torchsens.backends.fused.device import unavailable
from torchsens.errors import keeping_warnings, warn
from torchsens.model import Problem, Wrt
from torchsens.model.identity import Identity, difference, identify
from torchsens.results.estimate import Estimate
from torchsens.results.fields import SERIES
from torchsens.results.progress.reporter import Reporter
from torchsens.sampling.call.applicability import Method, resolve
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.isolation import plain_torch
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.call.settings import UNFINISHED
from torchsens.sampling.checkpoints.ledger import Checkpoint, Ledger, saving_on_sigterm
from torchsens.sampling.checkpoints.migration import Legacy
from torchsens.sampling.process_group import Team
from torchsens.sampling.run import Run
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary


class Answer(NamedTuple):
    """What a method has found, before it is checked."""

    estimate: Estimate
    converged: bool
    simulation: Simulation | None  # of the paths behind `summary`, if any were run
    summary: Summary
    unverifiable: str = ""  # why no plain run can confirm it, if none can


@contextmanager
def isolated(team: Team) -> Iterator[None]:
    """Shield the work from the caller's torch modes, and end all ranks together."""
    with team.sharing_errors(), plain_torch():
        yield
        team.gather(None)


@contextmanager
def open_call(name: str, arguments: Arguments) -> Iterator["Call"]:
    """Open a `Call`: isolate it, validate its arguments, keep its warnings, and clean up."""
    team = Team(arguments.group)
    with isolated(team), ExitStack() as cleanup:
        arguments.validate()
        call = Call(name, arguments, team, cleanup)
        with keeping_warnings(call.warnings):
            yield call


class Call:
    """The state of one public call. `begin` sets the attributes below."""

    problem: Problem  # as it was before any path had run
    wrt: Wrt
    followed: Wrt  # the same, without x0 if the long run forgets it
    policy: Policy
    method: Method  # the one that applies to `problem`
    run: Run
    reporter: Reporter

    def __init__(self, name: str, arguments: Arguments, team: Team, cleanup: ExitStack) -> None:
        self.name, self.arguments, self.team, self._cleanup = name, arguments, team, cleanup
        self.began, self.backend = time.monotonic(), arguments.backend
        self.warnings: list[str] = []
        self._legacy = Legacy()
        self._warned_of_time = False
        self._past_first_round = False  # the first is mostly overhead, so it gives no forecast
        self._latest_estimate: Estimate | None = None

    def begin(self, problem: Problem, wrt: Wrt, policy: Policy, /, **settings: Any) -> None:
        """Start the run, or raise if no method applies. A checkpoint must match `settings`."""
        arguments, team = self.arguments, self.team
        self.problem, self.wrt = problem, wrt
        self.followed = wrt.without_start() if problem.model.averaged else wrt
        # A mode is a way to differentiate, so naming one rules out differences.
        differences = policy.differences and arguments.mode == "auto"
        self.policy = replace(policy, estimator=arguments.estimator, differences=differences)
        self.method = self.method_for(problem)
        identity: Identity = {"call": self.name}
        if arguments.checkpoint is not None or team.size > 1:
            settings |= {"estimator": arguments.estimator, "stepper": arguments.stepper}
            settings.setdefault("wrt", [*wrt.names, *["x0"] * bool(wrt.start)])
            settings["mode"] = arguments.mode
            identity |= identify(problem) | {
                name: str(setting) for name, setting in settings.items()
            }
        ledger, checkpoint = Ledger(identity, arguments.drawn_seed()), None
        if arguments.checkpoint is not None and team.leads:
            checkpoint = Checkpoint(arguments.checkpoint)
            ledger = checkpoint.open(ledger, seed_given=arguments.seed is not None)
        ledger = team.from_leader(lambda: ledger)
        if differs := difference(ledger.identity, identity):
            raise ValueError(
                f"the processes of a group must make the same call; rank 0 has another {differs}"
            )
        self._legacy = ledger.legacy
        withheld: dict[str, Any] = dict.fromkeys(ledger.legacy.withheld, False)
        self.policy = replace(self.policy, **withheld)
        if self.backend == "auto" and (reason := self._reason_not_to_fuse()):
            self.backend = "torch"
            fall_back(reason)
        deadline = cutoff = None
        if arguments.max_seconds is not None:
            deadline = self.began + arguments.max_seconds
            cutoff = max(deadline, self.began + limits.PILOT_SECONDS)
        self.run = self.new_run(team, ledger, checkpoint, deadline, cutoff)
        if checkpoint:
            self._cleanup.callback(checkpoint.save, ledger)
        if arguments.checkpoint is not None:
            self._cleanup.enter_context(saving_on_sigterm(checkpoint, ledger))
        writer = arguments.writer if team.leads else None
        self.reporter = Reporter(self.name, arguments.progress if team.leads else False, writer)
        self._cleanup.callback(self.reporter.close)

    def _reason_not_to_fuse(self) -> str:
        """Why no kernel of this call should be compiled, or ""."""
        problem, allowed = self.problem, (self.arguments.max_seconds or math.inf) / 2
        if compile_seconds(problem) > max(allowed, limits.PILOT_SECONDS):
            return 'compiling it would take most of max_seconds (backend="fused" waits for it)'
        # All ranks must draw the same noise.
        several = self.team.size > 1
        reasons = self.team.share(lambda: unavailable(problem.zero.device)) if several else []
        return next((f"on rank {n}, {reason}" for n, reason in enumerate(reasons) if reason), "")

    def method_for(self, problem: Problem) -> Method:
        method = resolve(problem, self.followed, self.policy, self.arguments.stepper)
        keeps_euler = self._legacy.euler_kicks and not problem.found.additive
        return method._replace(needs_euler=True) if keeps_euler else method

    def under(self, policy: Policy, run: Run | None = None) -> "Call":
        """A copy of this call with another policy, and perhaps another run."""
        other = copy.copy(self)
        other.policy, other.run = policy, run or self.run
        return other

    def about(self, problem: Problem, policy: Policy) -> "Call":
        """A copy of this call for a variant of its model."""
        other = self.under(policy)
        other.problem, other.method = problem, other.method_for(problem)
        return other

    def at_value(self, value: float, deadline: float | None) -> "Call":
        """A copy for one point of a response curve, with its own run and warnings, and no log."""
        run = Run(self.team, self.run.ledger, self.run.checkpoint, deadline, self.run.cutoff)
        run.value = value
        point = self.under(self.policy, run)
        point.began, point.warnings = time.monotonic(), []
        point.reporter = Reporter(self.name, False, None)
        return point

    def new_run(self, *arguments: Any) -> Run:
        """A `Run` that reports its progress to this call's reporter."""
        run = Run(*arguments)

        def listen(steps: int) -> None:
            if run.piloting:
                self.reporter.pilot(run.stage, steps)
            else:
                self._forecast(run.seconds_left())

        run.meter.listener = listen
        return run

    def _forecast(self, seconds: float) -> None:
        if limits.FORECAST_SECONDS < seconds < (self.arguments.max_seconds or math.inf):
            self.reporter.forecast(_duration_text(seconds))

    def report(self, fraction: float, current: Callable[[], Estimate]) -> None:
        """Show the progress. Under a deadline, also keep the estimate for `unfinished`."""
        self.reporter.update(fraction, current)
        if self.run.deadline is not None:
            self._latest_estimate = current()

    def unfinished(self) -> Estimate:
        """The result when time runs out mid-work: the last estimate reported, or a placeholder."""
        self.run.out_of_time = True
        if self._latest_estimate:
            return self.finish(self._latest_estimate, False)
        steps = max(self.run.steps, self.run.meter.steps)
        needed = _duration_text(self.team.from_leader(self._seconds_needed))
        warn(
            f"max_seconds={self.arguments.max_seconds} ran out in {self.run.stage}, after "
            f"{steps:.3g} path-steps, so there is no estimate yet; allow {needed} or more. At a "
            "finite T, a named stepper and a Spring(strength) need no pilots"
        )
        return self.without_answer()

    def without_answer(self) -> Estimate:
        """A result that is all NaN, but for any value that a pilot has seen."""
        steps = max(self.run.steps, self.run.meter.steps)
        unknown = Summary.unknown(self.problem.found.stated.numel(), 1 + self.entries)
        value = self.team.from_leader(lambda: self.run.meter.value)
        if value and not self.problem.found.reduction:
            unknown.mean[:, 0] = unknown.mean.new_tensor(value)
        estimate = self.estimate(unknown, 0, "none", steps=steps, settings=UNFINISHED)
        return self.finish(estimate, False)

    def _seconds_needed(self) -> float:
        """The time to a first estimate at the pace so far: at least 1.5 times that spent."""
        meter = self.run.meter
        spent = max(time.monotonic() - self.began, self.arguments.max_seconds or 0.0)
        return spent * max(1.5, meter.goal / max(1, meter.steps))

    def worth_waiting(self, seconds: float) -> bool:
        """Whether to go on to a `tol` that is `seconds` away. Warns if that is long."""
        arguments = self.arguments
        bounded = arguments.max_seconds is not None or arguments.checkpoint is not None
        hopeless = not seconds < limits.HOPELESS_SECONDS and not bounded
        limit = limits.WARN_SECONDS if arguments.max_seconds is None else 2 * arguments.max_seconds
        if hopeless or (seconds > limit and not self._warned_of_time):
            self._warned_of_time = True
            outcome = "stopping here" if hopeless else "going on"
            warn(
                f"tol is projected to take {_duration_text(seconds)} more; {outcome}. Loosen tol, "
                "or bound the run with max_seconds and checkpoint"
            )
        if self._past_first_round and not self._warned_of_time:
            self._forecast(seconds)
        self._past_first_round = True
        return not hopeless

    def label(self, row: int | None, column: int, *, of_phi: bool = False) -> str:
        """The name of an entry of a `Summary`; with `of_phi`, of one for φ's plain mean."""
        found, statistic = self.problem.found, ""
        if row is not None and found.named and not of_phi:
            statistic = f" of {row_label}" if (row_label := found.named.label(row)) else ""
        elif row is not None and found.observed:
            statistic = f" of {'observable' if found.named else 'statistic'} {row}"
        places = self.wrt.named(torch.arange(1, 1 + self.entries, device="cpu"))
        for name, numbers in places.items():
            if (numbers == column).any():
                index = (numbers == column).nonzero()[0].tolist()
                return f"d/d {name}{index or ''}{statistic}"
        return f"the value{statistic}"

    @property
    def entries(self) -> int:
        """The number of entries in the gradient: the parameters', then those of x0."""
        return self.wrt.size + (self.wrt.start.numel() if self.wrt.start else 0)

    def estimate(self, summary: Summary, paths: int, backend: str, **more: Any) -> Estimate:
        """The flat `summary` as an `Estimate` in the user's shapes. `more` sets other fields."""

        stacked = Summary(*(numbers[None] for numbers in vars(summary).values()))
        return self.estimates(stacked, paths, backend, **more)[0]

    def estimates(self, stacked: Summary, paths: int, backend: str, **more: Any) -> list[Estimate]:
        """`estimate`, for each of the summaries that lie along a leading axis."""
        found, count = self.problem.found, len(stacked.mean)

        def shaped(numbers: Tensor) -> tuple[Sequence[Tensor], list[dict[str, Tensor]]]:
            numbers = torch.nn.functional.pad(numbers, (0, 1 + self.entries - numbers.shape[-1]))
            numbers = numbers.to(self.problem.zero).reshape(count, *found.stated, -1)
            named = self.wrt.named(numbers[..., 1:])
            rows = {name: tensor.clone().unbind() for name, tensor in named.items()}
            grads = [{name: rows[name][n] for name in rows} for n in range(count)]
            return numbers[..., 0].clone().unbind(), grads

        rows = found.rows  # to the user, each row of a copy of x0 is a path
        values, grads = zip(*map(shaped, (stacked.mean, stacked.error, stacked.variance * rows)))
        defaults = {"steps": self.run.steps, "seconds": time.monotonic() - self.began}
        more = defaults | more | {"paths": paths * rows, "backend": backend, "converged": False}
        more["steps"] *= rows
        more["sections"] = found.named.sections if found.named else []
        fields = zip(*values, *grads, shaped(stacked.bias)[1])
        return [Estimate(*numbers, **more) for numbers in fields]

    def finish(self, estimate: Estimate, converged: bool) -> Estimate:
        """Add the call's settings and warnings, set `converged` throughout, and log the result."""
        if not converged and self.run.out_of_time and estimate.paths:
            limit = self.arguments.max_seconds
            warn(f"stopped at max_seconds={limit}; this is the estimate so far")
        settings = {"call": self.name, **estimate.settings, "seed": self.run.ledger.seed}
        reason = "time ran out" if self.run.out_of_time else "there is no answer"
        settings.setdefault("check", f"not checked: {reason}")

        def marked(result: Any) -> Any:
            return replace(result, converged=converged)

        levels = [replace(level, estimate=marked(level.estimate)) for level in estimate.levels]
        series: dict[str, Any] = {
            name: {key: marked(member) for key, member in getattr(estimate, name).items()}
            for name in SERIES
        }
        estimate = replace(estimate, settings=settings, warnings=list(self.warnings), levels=levels)
        estimate = replace(marked(estimate), **series)
        self.reporter.finish(estimate)
        return estimate


def _duration_text(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if not seconds < 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} seconds"
