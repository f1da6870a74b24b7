"""Choose the coarsest step that `mlmc` may use, the estimator's spring and the coupling's."""

import math
from dataclasses import replace

from torchsens.drivers.multilevel.hierarchy import ratio_diagnostics, simulation_at
from torchsens.errors import DivergenceError
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import Tally
from torchsens.steppers import AdaptiveEuler, Euler
from torchsens.warmup.discovery import with_pilot_findings
from torchsens.warmup.outline import as_given, scales_of, with_stepper
from torchsens.warmup.pilots import spring_strength
from torchsens.warmup.pilots.default_stepper import default_stepper, round_step
from torchsens.warmup.plan import Plan, stored_plan
from torchsens.warmup.planner import derivative
from torchsens.warmup.tuning import pilot_tally, wants_strength

FIRST_TOP = 3  # halvings from the coarsest step to one that is usually sound


def coarsest(call: Call, T: float, coupling: float | None) -> Simulation:
    """The simulation at the coarsest step, with settings from pilots at a finer, sound one."""
    problem = with_pilot_findings(call, call.problem)
    outline = as_given(call, problem, call.method_for(problem))
    plan = stored_plan(call, "plan", outline, lambda: Plan(_tuned(call, outline, T, coupling)))
    return plan.simulation


def _tuned(call: Call, simulation: Simulation, T: float, coupling: float | None) -> Simulation:
    problem = simulation.problem
    scales, spring = scales_of(call, simulation), max(simulation.strength, coupling or 1e-300)
    step = round_step(min(T / 4, 1 / (4 * scales["typical"]), 0.5 / spring))
    adaptive = isinstance(default_stepper(problem, scales, T, needs_euler=True), AdaptiveEuler)
    stable = min(step, 1 / max(scales["fastest"], 1e-300))
    simulation = with_stepper(call, simulation, AdaptiveEuler(step) if adaptive else Euler(stable))
    stepper = simulation.stepper
    if not isinstance(stepper, AdaptiveEuler):
        stepper = stepper.with_step(T / stepper.steps(T))  # so that the grids nest
    grid = stepper.step if problem.timeline.breaks else 0.0
    simulation = replace(simulation, stepper=stepper, coarsest=grid)
    depth = 0 if call.arguments.stepper else FIRST_TOP
    tuned = derivative(call, simulation_at(simulation, ("plain", depth)))
    simulation = replace(tuned, stepper=stepper)
    if wants_strength(simulation):
        simulation = replace(simulation, strength=min(simulation.strength, 1 / stepper.step))

    def pilot(key: int) -> float:
        def measure(coupling: float) -> Tally:
            pair = simulation_at(replace(simulation, coupling=coupling), ("pair", max(1, depth)))
            tally = pilot_tally(call, pair, key)
            *_, sound = ratio_diagnostics(tally)
            if not sound:  # degenerate weights can even look like a small variance
                raise DivergenceError
            return tally

        best = spring_strength.choose_strength(measure, scales["typical"], 0.5 / stepper.step)
        coupled, uncoupled = (
            spring_strength.score(measure, coupling)[0] for coupling in (best, 0.0)
        )
        single = spring_strength.score(lambda _: pilot_tally(call, tuned, key), 0.0)[0]
        # No coupling only if the paths stay together by themselves, or its weights degenerate.
        return 0.0 if uncoupled <= min(coupled, single / 20) or coupled == math.inf else best

    coupling = call.run.decide(Key("coupling"), pilot) if coupling is None else coupling
    return replace(simulation, coupling=coupling)
