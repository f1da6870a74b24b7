"""The plans of `expectation` and `simulate`, kept from call to call while they hold."""

from dataclasses import replace

import torch

from torchsens.checks.check import check
from torchsens.checks.second_attempt import safer_call
from torchsens.drivers.training.bias_tuning import with_small_biases, with_small_biases_at
from torchsens.drivers.training.claims import sample_claim
from torchsens.drivers.training.kept_plan import KeptPlan
from torchsens.errors import warn
from torchsens.model import Problem
from torchsens.model.audit import audit
from torchsens.model.delay_model import counts_of
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.ledger import Ledger
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.utils.cache import Cache
from torchsens.warmup.delays import resized, resolving_delays
from torchsens.warmup.plan import Plan
from torchsens.warmup.plan_validity import PlanConditions
from torchsens.warmup.planner import plan_for
from torchsens.warmup.stiffness.search import refitted

_MAY_HAVE_CROSSED = (
    "the model has another attractor, and its parameters have changed since paths were last "
    "followed from x0. This is the answer for the attractor that they reached then"
)
# The findings that hold as long as a plan does.
_INHERITED = ("visits", "visited", "linear", "first_step", "equilibrium")

_KEPT: Cache[list[KeptPlan]] = Cache(64)


def slot_for(call: Call) -> list[KeptPlan]:
    """The cache's list for such calls, which holds the last one's plan or is empty.

    The values of tensors are no part of the key.
    """
    problem, arguments, model = call.problem, call.arguments, call.problem.model
    stepper = arguments.stepper and (type(arguments.stepper), repr(arguments.stepper))
    statistic = problem.key, model.x0.shape, model.T, model.period, call.wrt.places, call.wrt.start
    statistics = problem.found.named and problem.found.named.key
    given = call.method, stepper, arguments.estimator, arguments.check, call.backend
    return _KEPT.get((statistic, statistics, given, call.team.size, id(call.team.group)), list)


def repeatable_simulation(call: Call) -> Simulation:
    """The simulation for `simulate`.

    It reuses a plan only if new pilots would make the same one, so that a seed fixes the result.
    """
    slot, problem = slot_for(call), call.problem
    kept = slot[0].simulation.problem if slot else problem
    problem = resized(problem, counts_of(kept))
    pairs = zip((*kept.theta, kept.starts), (*problem.theta, problem.starts))
    same = slot and kept.timeline == problem.timeline and all(torch.equal(*pair) for pair in pairs)
    if not same:
        slot[:] = [planned(call, 1, [])]
    return simulation_for(call, slot[0])


def planned(call: Call, paths: int, times: list[float]) -> KeptPlan:
    """A new plan, checked. Its biases are small at T, and at these earlier `times`."""
    return resolving_delays(_for_pilots(call), lambda call: _checked_plan(call, paths, times))


def _for_pilots(call: Call) -> Call:
    """The call with a new run from a fixed seed, so that a plan depends on the model alone."""
    return call.under(call.policy, call.new_run(call.team, Ledger({}, seed=0)))


def _checked_plan(call: Call, paths: int, times: list[float]) -> KeptPlan:
    plan = _tuned_plan(call, times, paths)
    if call.arguments.check and not plan.unverifiable:
        outcome = check(call, plan.simulation, None, sample_claim)
        if outcome.dispute and (safer := safer_call(call, plan.simulation, outcome.dispute)):
            plan = _tuned_plan(safer, times, paths)
            outcome = check(call, plan.simulation, None, sample_claim, outcome)
        plan = replace(plan, complaint=outcome.warning or plan.complaint)
    plan = replace(plan, simulation=replace(plan.simulation, meter=Meter()))
    conditions = PlanConditions(plan.simulation)
    return KeptPlan(**vars(plan), piloted=conditions, conditions=conditions, times=times)


def _tuned_plan(call: Call, times: list[float], paths: int) -> Plan:
    plan = plan_for(call, [call.problem.model.T], paths)
    if plan.unverifiable:
        return plan
    plan = with_small_biases(call, plan)
    for time in times:
        plan = with_small_biases_at(_for_pilots(call), plan, time)
    return plan


def simulation_for(call: Call, plan: KeptPlan) -> Simulation:
    """The plan's simulation, for this call's model."""
    before = plan.simulation.problem
    problem = resized(call.problem, counts_of(before))
    found, stepper = before.found, call.arguments.stepper or plan.simulation.stepper
    if found.equilibrium.caveat and not all(map(torch.equal, problem.theta, before.theta)):
        warn(_MAY_HAVE_CROSSED)
    if plan.complaint:
        warn(plan.complaint)
    if before.model is problem.model:
        return replace(plan.simulation, meter=call.run.meter)
    if found.amended or _may_pulse(problem):
        problem = audit(problem, found.visits, call.wrt)
    problem = problem.with_findings(**{name: getattr(found, name) for name in _INHERITED})
    if found.linear is not None and isinstance(getattr(stepper, "linear", None), str):
        if not (linear := refitted(problem, before, call.wrt)):
            slot = slot_for(call)
            slot[:] = [planned(call, plan.paths, plan.times)]
            return simulation_for(call, slot[0])
        problem = problem.with_findings(linear=linear)
    return replace(plan.simulation, problem=problem, stepper=stepper, meter=call.run.meter)


def _may_pulse(problem: Problem) -> bool:
    """A pulse that acts only away from x0 may have been switched on since the pilots ran."""
    recordings = (part.recording for part in problem.found.parts[problem.model.stepped])
    return any("t" in recording.branches_on | recording.python_sources for recording in recordings)
