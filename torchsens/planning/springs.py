"""Choose the spring of a long-time average: its strength, and whether the clock should slip."""

from dataclasses import replace
from typing import Any

from torchsens.driving.call import Call
from torchsens.pilots import strengths
from torchsens.planning import tuning
from torchsens.problem.inputs import Wrt
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.derivatives import sampler_for
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.simulation import Simulation

_PROBES = 2
_SLIP = 0.8  # its rate times the step. Slower slips have heavy tails that no pilot sees.


def probes_for(call: Call, simulation: Simulation, wrt: Wrt) -> Wrt | None:
    """A few mixtures of the entries, if those are so many that the mixtures should stand in."""
    problem = simulation.problem
    many = wrt.size > problem.found.observed.numel() + 3 and not problem.found.reverse_only
    return replace(wrt, probes=_PROBES) if many and call.policy.probes else None


def _short(simulation: Simulation) -> Simulation:
    block = simulation.problem.timeline.whole(max(simulation.stepper.step, simulation.memory / 2))
    return replace(simulation, readout=WindowedAverage(block, 4, 12, [4]))


def pilot_seconds(simulation: Simulation, wrt: Wrt) -> float:
    """Roughly what trying four strengths takes, from counts of operations and never a clock."""
    backend = "quiet" if simulation.backend == "auto" else simulation.backend
    short = replace(_short(simulation), backend=backend)
    kernel = sampler_for(short, wrt, "auto", 1).walker.kernel
    step = kernel.overhead + kernel.seconds * simulation.problem.pilot_paths(strengths.PATHS)
    return 4 * short.steps * step * (kernel.sweep if wrt.directions else 3)


def with_spring(call: Call, simulation: Simulation, wrt: Wrt) -> Simulation:
    """The paper's, of one strength."""
    law = simulation.problem.found.equilibrium
    followed, rate = probes_for(call, simulation, wrt) or wrt, law.scales["typical"]
    tuned = tuning.with_strength(call, _short(simulation), followed, rate, strengths.LONG_PREMIUM)
    return replace(simulation, strength=tuned.strength)


def may_slip(call: Call, simulation: Simulation) -> bool:
    """The slip changes the chain by O(h²), so the step must be ours to answer for."""
    problem, estimator = simulation.problem, simulation.estimator
    ours = call.arguments.stepper is None and call.policy.slip
    fits = problem.found.invertible and not problem.found.timed and not problem.found.reverse_only
    free = tuning.wants_strength(simulation) and bool(estimator and estimator.center)
    return ours and fits and free and simulation.stepper.splits


def slipping(call: Call, paper: Simulation, wrt: Wrt) -> Simulation | None:
    """The slip, with or without a gain, if its variance × cost is below the `paper`'s spring's."""
    law = paper.problem.found.equilibrium
    followed, short = probes_for(call, paper, wrt) or wrt, _short(paper)

    def pilot(key: int) -> dict[str, Any]:
        tallies: dict[tuple[Any, ...], Tally] = {}

        def measure(strength: float, **form: Any) -> Tally:
            if (name := (strength, *form.values())) not in tallies:
                own = replace(short, strength=strength, **form)
                tallies[name] = tuning.pilot_tally(call, own, followed, key)
            return tallies[name]

        def price(form: dict[str, Any]) -> float:
            variance = strengths.score(lambda _: measure(**form), 0.0)[0]
            cost = sampler_for(replace(short, **form), followed, "tangent", 1).cost()
            return variance * cost

        slip = float(f"{min(_SLIP / paper.stepper.step, 3 * law.scales['typical']):.3g}")
        ceiling = min(paper.strength, 0.5 / paper.stepper.step)
        resting = strengths.choose_strength(
            lambda strength: measure(strength, slip=slip, gain=True), paper.strength / 4, ceiling
        )
        forms = (
            {"strength": paper.strength},
            {"strength": paper.strength, "slip": slip},
            {"strength": resting, "slip": slip, "gain": True},
        )
        return min(forms, key=price)

    form = call.run.decide(Key.of(paper.problem, "slip"), pilot)
    return replace(paper, **form) if "slip" in form else None
