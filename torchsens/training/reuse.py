"""The settings of `expectation`, kept from call to call while they still fit the model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsens.cache import Cache
from torchsens.checking.check import check
from torchsens.checking.redo import cautious
from torchsens.driving.applicability import Method
from torchsens.driving.bump_ladder import BumpLadder, chooses_bumps, first_rungs
from torchsens.driving.call import Call
from torchsens.driving.summary import gradient_of
from torchsens.errors import DivergenceError, warn
from torchsens.pilots.bump_sizes import within_domain
from torchsens.pilots.linearised import mean_jacobian
from torchsens.pilots.survey import default_stepper
from torchsens.planning import tuning
from torchsens.planning.conditions import Marks
from torchsens.planning.discovery import from_pool, is_stable, surveyed
from torchsens.planning.springs import may_slip, slipping, with_spring
from torchsens.problem.audit import audit
from torchsens.problem.findings import Visit
from torchsens.problem.problem import Problem
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.checkpoint import Ledger
from torchsens.sampling.keys import Key
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.single_level.paths import choose
from torchsens.training.claims import sample_claim

_LINGERS = 0.08  # the rise in the correlation across two memories that calls for new pilots
_MAY_HAVE_CROSSED = (
    "the model has another attractor, and its parameters have changed since paths were last "
    "followed from x0. This is the answer for the attractor that they reached then"
)


@dataclass
class Tuning:
    """What the pilots chose, and the means to tell when the model has left it behind."""

    simulation: Simulation
    visits: list[Visit]
    paths: int
    marks: Marks
    correlation: Tensor | None = None  # that the first call's paths showed
    stale: bool = False
    complaint: str = ""  # of the check, if no safer method could answer it

    def fits(self, signs: Tensor) -> bool:
        """Whether the paths of a call forget, and have settled, as they did when it was made.

        `signs` is (2, 2, k): the mean and the standard error, of the correlation and the trend.
        """
        (correlation, trend), errors = signs
        if self.correlation is None:
            self.correlation = correlation.abs() + 2 * errors[0]
        lingers = correlation - 4 * errors[0] > self.correlation + _LINGERS
        return not (lingers | (trend.abs() > 5 * errors[1] + 0.02)).any()


_KEPT: Cache[list[Tuning]] = Cache(64)


def tuning_for(
    call: Call, method: Method, T: float, paths: int, *, afresh: bool = False
) -> tuple[Tuning, bool]:
    """The tuning, and whether it is new. Pilots run from a fixed seed, so it is the model's."""
    problem, arguments, team = call.problem, call.arguments, call.team
    stepper = arguments.stepper and (type(arguments.stepper), repr(arguments.stepper))
    key = problem.key, problem.model.x0.shape, call.wrt.places, call.wrt.start, T, method, stepper
    slot = _KEPT.get(
        (
            *key,
            arguments.estimator,
            arguments.check,
            call.backend,
            team.size,
            problem.timeline.period,
        ),
        list,
    )
    outdated = afresh or not slot or slot[0].stale or slot[0].marks.are_left_by(problem)
    if slot and slot[0].simulation.bumps is not None:  # they were aimed at a number of paths
        outdated |= not 1 / 8 < paths / slot[0].paths < 8
        outdated = outdated or not within_domain(
            problem, call.wrt, slot[0].visits, slot[0].simulation.bumps
        )
    if new := any(team.gather(outdated)):
        simulation, complaint = _planned(call, method, T, paths)
        visits = list(simulation.problem.found.visits)
        slot[:] = [Tuning(simulation, visits, paths, Marks(simulation), complaint=complaint)]
    before = slot[0].simulation.problem
    if before.found.equilibrium.caveat and not all(map(torch.equal, problem.theta, before.theta)):
        warn(_MAY_HAVE_CROSSED)
    if slot[0].complaint:
        warn(slot[0].complaint)
    return slot[0], new


def _may_pulse(problem: Problem) -> bool:
    """A pulse that acts only away from x0 may have been switched on since the pilots ran."""
    recordings = problem.f.recording, problem.g.recording
    return any("t" in own.branches_on | own.python_sources for own in recordings)


def simulation_of(call: Call, kept: Tuning) -> Simulation:
    """The kept settings, for this call's model."""
    problem, before = call.problem, kept.simulation.problem
    found, stepper = before.found, call.arguments.stepper or kept.simulation.stepper
    if before.model is problem.model:
        return replace(kept.simulation, meter=call.run.meter)
    if found.amended or _may_pulse(problem):
        problem = audit(problem, found.visits, call.wrt)
    problem = problem.knowing(
        visits=found.visits, visited=found.visited, equilibrium=found.equilibrium
    )
    linear = found.linear
    if linear is not None and isinstance(getattr(stepper, "linear", None), str):
        jacobian = mean_jacobian(problem, problem.probes()[-1].x)  # any left over would be stiff
        linear = jacobian if linear.ndim == 2 else jacobian.diagonal()
    problem = problem.knowing(linear=linear)
    return replace(kept.simulation, problem=problem, stepper=stepper, meter=call.run.meter)


def _planned(call: Call, method: Method, T: float, paths: int) -> tuple[Simulation, str]:
    """The settings, and the warning that goes with them if they have failed their check."""

    def piloted(call: Call) -> Simulation:
        chosen = _long_time(call, method, paths) if math.isinf(T) else choose(call, [T], paths)
        return chosen.at(chosen.depth) if isinstance(chosen, BumpLadder) else chosen

    call = call.under(call.policy, call.new_run(call.team, Ledger({}, seed=0)))
    simulation, complaint = piloted(call), ""
    if call.arguments.check:
        outcome = check(call, simulation, None, sample_claim)
        if outcome.dispute and (again := cautious(call, simulation, outcome.dispute)):
            simulation = piloted(again)
            outcome = check(call, simulation, None, sample_claim, outcome)
        complaint = outcome.warning
    return replace(simulation, meter=Meter()), complaint


def _long_time(call: Call, method: Method, paths: int) -> Simulation | BumpLadder:
    problem, wrt = surveyed(call, call.problem), call.wrt
    law = problem.found.equilibrium
    if law.trouble:
        raise ValueError(f"no long-time average: {law.trouble}")
    if caveat := law.caveat:
        warn(caveat)
    method = call.method_for(problem)
    simulation = tuning.outline(call, problem, method, [1.0])
    scales = tuning.stiffened(law.scales, simulation)
    stepper = call.arguments.stepper or tuning.careful(
        call, default_stepper(problem, scales, math.inf, needs_euler=method.needs_euler)
    )
    simulation = with_spring(call, from_pool(simulation, stepper), wrt)
    if may_slip(call, simulation) and not is_stable(call, simulation):
        simulation = slipping(call, simulation, wrt) or simulation
    # A window of four memories leaves a bias of 0.2% in a linear model. The lead is as long, and
    # is also what settles the pool to the present parameters.
    memory = max(law.memory, law.ringing / 1.5)
    block = problem.timeline.whole(stepper.step * max(1, round(memory / 2 / stepper.step)))
    simulation = replace(simulation, readout=WindowedAverage(block, 8, 24, [8]))
    rival = call.policy.compares and 0 < wrt.size <= paths
    if not (chooses_bumps(simulation) or rival):
        return simulation
    ladder = BumpLadder(call, simulation, first_rungs(call, problem, scales["typical"]))
    error = gradient_of(ladder.choose_depth(paths, 0))
    if chooses_bumps(simulation):
        return ladder

    def pilot(key: int) -> list[float]:
        try:
            tally = tuning.pilot_tally(call, simulation, wrt, key)
        except DivergenceError:  # a weight overflows where the noise dies away
            return [math.inf] * error.numel()
        variance = tally.variance[0].masked_fill(tally.dominated[0], math.inf)
        return gradient_of(variance).flatten().tolist()

    # Nothing here reports the bumps' bias, so they must be clearly the better.
    ratios = (
        torch.tensor(call.run.decide(Key("tails"), pilot), device="cpu")
        / paths
        / error.flatten() ** 2
    )
    return ladder if ratios.log().nanmedian() > math.log(8) else simulation
