"""Which paths a call of `expectation` runs: by what plan, and whether long or carried over."""

import math
from contextlib import suppress
from dataclasses import replace

import torch

from torchsens.drivers.finite_time.step_bias import with_early_steps
from torchsens.drivers.training.average import Average
from torchsens.drivers.training.ensembles import Ensembles, Outgrown, settled_states
from torchsens.drivers.training.kept_plan import KeptPlan, times_to_measure
from torchsens.drivers.training.plan_cache import planned, simulation_for, slot_for
from torchsens.drivers.training.segments import PILOT_PATHS, spring_holds
from torchsens.errors import DivergenceError, warn
from torchsens.model.delay_model import counts_of
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.call.call import Call
from torchsens.sampling.paths.walker import derive_key
from torchsens.warmup.delays import resized_call


def forward_pass(call: Call, times: list[float], paths: int) -> Average:
    """The forward pass, made again on a new plan if its own paths contradict the old one."""
    slot = slot_for(call)
    sized = resized_call(call, counts_of(slot[0].simulation.problem)) if slot else call
    measured = slot[0].times if slot else []
    unmeasured = times_to_measure(times[:-1], [*measured, times[-1]])
    reused = _reusable(sized, slot[0] if slot and not unmeasured else None, paths)
    slot[:] = [reused or planned(call, paths, measured + unmeasured)]
    simulation = simulation_for(sized, slot[0])
    plan = slot[0]
    if math.isfinite(times[-1]):
        simulation = replace(simulation, readout=AtTimes(simulation.problem, times))
        simulation = simulation if call.arguments.stepper else with_early_steps(simulation)

    def discard() -> None:
        slot[:] = [kept for kept in slot if not (reused and kept.simulation is plan.simulation)]

    # A seed that comes again asks for the same paths again, which an ensemble cannot give.
    is_repeat = plan.note_seed(call.arguments.seed)
    try:
        if reused and not is_repeat and _is_training(sized, plan):
            ensembles = plan.ensembles.get(paths, lambda: Ensembles(call, simulation, paths))
            average = ensembles.advance(call, simulation, discard)
        else:
            average = Average(call, simulation, paths, discard)
        if confirmed := plan if average.signs is None else plan.checked_against(average.signs):
            slot[:] = [confirmed]
            return average
    except (DivergenceError, Outgrown):
        if not reused:
            raise
    slot.clear()
    if reused:
        return forward_pass(call, times, paths)
    warn(
        "the observable still drifts along the paths, so they have not reached a stationary law "
        "and the result is biased; `stationary` can say more"
    )
    return average


def _is_training(call: Call, plan: KeptPlan) -> bool:
    """Whether this is a long run's gradient, at parameters that have moved since it settled."""
    if not (call.problem.model.averaged and call.wrt.directions):
        return False
    return not all(map(torch.equal, call.problem.theta, plan.simulation.problem.theta))


def _reusable(call: Call, plan: KeptPlan | None, paths: int) -> KeptPlan | None:
    """The plan if it holds, or if it does once its paths have settled again."""
    plan = plan if plan and plan.suits(paths) else None
    if all(call.team.gather(plan is not None and plan.holds_for(call.problem, call.wrt))):
        return plan
    if all(call.team.gather(plan is not None and plan.may_settle_again(call.problem))) and plan:
        with suppress(DivergenceError):
            return _settled_again(call, plan)
    return None


def _settled_again(call: Call, plan: KeptPlan) -> KeptPlan | None:
    """The plan with a new pool, unless the model is faster, slower or more chaotic there.

    The paths come from x0 again, since the old ones could stay on a branch that x0 no longer feeds.
    """
    simulation = simulation_for(call, plan)
    problem, stepper = simulation.problem, simulation.stepper
    law, count = problem.found.equilibrium, problem.pilot_paths(4 * PILOT_PATHS)
    stepper = stepper.with_step(min(stepper.step, law.shortest_step))
    from_x0 = replace(simulation, pool=None, stepper=stepper)
    pool = settled_states(call, from_x0, count, law.arrival, derive_key(0, "settling"))
    if not plan.piloted.has_rates_of(problem, pool):
        return None
    simulation = replace(simulation, pool=pool)
    trial = Average(call, simulation, problem.pilot_paths(PILOT_PATHS))
    if isinstance(simulation.centre, list):
        simulation = replace(simulation, centre=trial.raw[0].tolist())
    if trial.signs is None or not call.run.lead("strength", lambda: spring_holds(call, simulation)):
        return None
    return plan.settled_at(simulation).checked_against(trial.signs)
