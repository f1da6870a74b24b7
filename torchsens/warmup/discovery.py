"""Run the pilots that learn about a model. Each step returns a new problem with more findings."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torchsens.model import Equilibrium, Problem, Visit
from torchsens.model.audit import audit
from torchsens.model.wrt import check_read
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.utils.irregular_numbers import moved_slightly
from torchsens.warmup.equilibrium.excursions import excursion_time
from torchsens.warmup.equilibrium.mixing import find_equilibrium
from torchsens.warmup.equilibrium.response import depends_on_transient, response_time
from torchsens.warmup.equilibrium.statistic_preview import preview_statistic
from torchsens.warmup.old_faults import warn_of_old_faults
from torchsens.warmup.outline import as_given, fixed_step_outline
from torchsens.warmup.pilots.scout import PATHS, scout
from torchsens.warmup.stiffness.decision import with_linear_part

# In memories. A shorter excursion is normal: any model takes longer to return from further out.
_LONG_EXCURSION = 2.5
_DEPENDS_ON_TIME = (
    "the model depends on time, so it has no stationary law; give `period` if its forcing repeats, "
    "or use `sensitivity` with a finite T"
)
_RESPONSE_GROWS = (
    "the response to a bump still grows at the end of the longest wait; use a finite T"
)
_DEPENDS_ON_TRANSIENT = (
    "where the paths end depends on the parameters along their way from x0, as an epidemic's final "
    "size does, so settled paths do not show the slope; use `sensitivity` with a long finite T"
)
DEPENDS_ON_START = (
    "the long-time average may depend on x0, as it does where the model conserves a quantity. "
    "That slope is not computed, and is given as zero; use a finite T for it"
)


def with_pilot_findings(call: Call, problem: Problem) -> Problem:
    """The problem with all that pilot paths show: on their way to T, or in the stationary law."""
    if not problem.model.averaged:
        return _scouted(call, with_linear_part(call, _plain(call, problem)))
    return with_response(call, with_equilibrium(call, problem))


def with_equilibrium(call: Call, problem: Problem) -> Problem:
    """The problem with its stationary law, and with its findings audited at states of that law."""
    if problem.found.timed and not problem.timeline.period:
        return _update_equilibrium(problem, trouble=_DEPENDS_ON_TIME, memory=math.inf)
    problem = _settled(call, with_linear_part(call, _plain(call, problem)))
    if not (problem.found.equilibrium.trouble or problem.found.visits):
        problem = audit(problem, _pool_visits(problem), call.wrt)
        if problem.found.amended:
            return with_equilibrium(call, problem.with_findings(equilibrium=Equilibrium()))
    warn_of_old_faults(call, _plain(call, problem))
    check_read(call.wrt, problem)
    problem = _with_excursions(call, problem)
    law = problem.found.equilibrium
    if problem.found.reduction and not law.trouble:
        settled = replace(_plain(call, problem), pool=law.pool, memory=law.memory)
        preview = call.run.decide(Key.of(problem, "statistic"), partial(preview_statistic, settled))
        return _update_equilibrium(problem, **preview)
    return problem


def _with_excursions(call: Call, problem: Problem) -> Problem:
    """Lengthen the memory to the duration of rare excursions, if they far outlast correlations."""
    law = problem.found.equilibrium
    if law.trouble or law.caveat or law.expensive or problem.found.noiseless:
        return problem
    if not call.policy.settling_limits.explores:
        return problem
    pilot = partial(excursion_time, _plain(call, problem))
    time = call.run.decide(Key.of(problem, "excursions"), pilot)
    is_long = time > _LONG_EXCURSION * law.memory
    return _update_equilibrium(problem, memory=time) if is_long else problem


def _plain(call: Call, problem: Problem) -> Simulation:
    """The simulation as the user gave it, without an estimator."""
    return replace(as_given(call, problem, call.method), estimator=None)


def _update_equilibrium(problem: Problem, **changes: Any) -> Problem:
    return problem.with_findings(equilibrium=problem.found.equilibrium._replace(**changes))


def _scouted(call: Call, problem: Problem) -> Problem:
    """Audit the findings along a few paths to T, and keep the states at which those end."""
    simulation = fixed_step_outline(call, problem, call.method, [problem.model.T])
    seen = call.run.lead("checks", lambda: scout(simulation))
    visits = [Visit(t, x[:: -(-len(x) // PATHS)].to(problem.zero.device)) for t, x in seen]
    problem = audit(problem, visits, call.wrt)
    warn_of_old_faults(call, _plain(call, problem))
    check_read(call.wrt, problem)
    arrived = seen and seen[-1].t > 0.98 * problem.model.T
    return problem.with_findings(ends=seen[-1].x if arrived else None)


def _settled(call: Call, problem: Problem) -> Problem:
    """The problem with the `Equilibrium` that a burn-in finds."""
    # Paths start from the ensemble, and so keep its value of any conserved quantity. That is the
    # value at x0 only if it does not depend on the parameters, so test at moved ones too.
    wrt, theta = call.followed, problem.theta
    moved = [moved_slightly(value, 0.02) for value in wrt.pick(theta)]
    pilot = partial(
        find_equilibrium,
        _plain(call, problem),
        [theta, wrt.put(theta, moved)],
        call.policy.settling_limits,
    )
    law = Equilibrium(**call.run.decide(Key.of(problem, "mixing"), pilot))
    law = law._replace(pool=problem.zero.new_tensor(law.pool))
    law = law._replace(caveat=DEPENDS_ON_START) if law.conserves and call.wrt.start else law
    return problem.with_findings(
        equilibrium=law._replace(memory=max(law.memory, call.policy.memory))
    )


def _pool_visits(problem: Problem) -> list[Visit]:
    """Some stationary states, spread over several times, at which to audit the findings."""
    law, timeline = problem.found.equilibrium, problem.timeline
    pool = law.pool[:: max(1, len(law.pool) // 48)].contiguous()
    times = [law.elapsed * factor for factor in (0.037, 0.91, 23.0)]
    times = timeline.samples(3, 4) if timeline.period else times
    return list(map(Visit, times, pool.tensor_split(len(times))))


def with_response(call: Call, problem: Problem) -> Problem:
    """Lengthen the memory to the time that the model takes to respond to its parameters."""
    wrt, decide = call.followed, call.run.decide
    if problem.found.equilibrium.trouble or not wrt.size:
        return problem
    memory = decide(Key.of(problem, "response"), partial(response_time, _plain(call, problem), wrt))
    if memory is None:
        return _update_equilibrium(problem, trouble=_RESPONSE_GROWS)
    problem = _update_equilibrium(problem, memory=memory)
    if decide(Key.of(problem, "way"), partial(depends_on_transient, _plain(call, problem), wrt)):
        return _update_equilibrium(problem, trouble=_DEPENDS_ON_TRANSIENT)
    return problem
