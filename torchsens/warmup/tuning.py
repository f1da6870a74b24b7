"""Tune one estimator by pilots: its centre, its spring, and the slip of its clock."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchsens.errors import DivergenceError
from torchsens.estimators import Pathwise, Spring
from torchsens.model import NOTHING, USER_ERRORS, Wrt
from torchsens.programs.readouts import AtTimes, WindowedAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import FIRST_ROUND
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.derivatives import group_for, sampler_for
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import Tally
from torchsens.warmup.outline import scales_of
from torchsens.warmup.pilots import spring_strength
from torchsens.warmup.pilots.growth import STABLE_GROWTH, growth
from torchsens.warmup.pilots.scout import CENTRE_PATHS
from torchsens.warmup.pilots.spring_strength import PATHS

PROBES = 2  # mixtures of the entries, which stand in for many
_MEMORIES = 16  # over which a long run's errors are watched: the length of its paths
_HEAT = 1.75  # times the model's noise, in a pilot that must meet rare paths
_BURST_KURTOSIS = 12  # an average over many memories has this only if rare paths dominate it
_SLIP = 0.8  # the slip's rate × step. Slower slips have heavy tails that no pilot sees.


def wants_strength(simulation: Simulation) -> bool:
    return isinstance(simulation.estimator, Spring) and simulation.estimator.strength == "auto"


def probes_for(call: Call, simulation: Simulation) -> Wrt | None:
    """A few mixtures of the entries, if a long run has so many that those should stand in."""
    found, wrt = simulation.problem.found, call.followed
    many = wrt.size > found.averaged + 3 and not found.reverse_only
    return replace(wrt, probes=PROBES) if many and simulation.memory else None


def shortened(simulation: Simulation) -> Simulation:
    """A long run, with paths and a window that are just long enough to compare springs."""
    block = simulation.problem.timeline.whole(max(simulation.stepper.step, simulation.memory / 2))
    return replace(simulation, readout=WindowedAverage(block, 4, 12, [4]))


def growth_of(call: Call, outline: Simulation) -> float:
    """By how much the model magnifies an error, over T or over the length of a long run's paths."""
    T = _MEMORIES * outline.memory or outline.problem.model.T
    scales = scales_of(call, outline)

    def pilot(key: int) -> float:
        if outline.heat == 1:
            return growth(outline, scales, T, key)
        with suppress(*USER_ERRORS):  # the added noise may take paths out of the domain
            return growth(outline, scales, T, key)
        return 1.0

    kind = "growth" if outline.heat == 1 else "heated growth"
    return call.run.decide(Key.of(outline.problem, kind), pilot)


def grows_rarely(call: Call, outline: Simulation) -> bool:
    """Whether errors grow far more where only added noise takes a pilot, as over a barrier."""
    if outline.problem.found.noiseless:
        return False
    usual, heated = growth_of(call, outline), replace(outline, heat=_HEAT)
    if usual > STABLE_GROWTH**4:
        return False
    if not outline.memory:
        return growth_of(call, heated) > STABLE_GROWTH * usual
    # In a long run, nearby paths rejoin after each burst, but it stays in a bare tangent's average.
    bare = shortened(heated if wants_strength(outline) else replace(heated, estimator=Pathwise()))

    def pilot(key: int) -> bool:
        probes = probes_for(call, outline)
        kurtosis = spring_strength.score(lambda _: pilot_tally(call, bare, key, wrt=probes), 0)[1]
        return kurtosis > _BURST_KURTOSIS

    return call.run.decide(Key.of(outline.problem, "bursts"), pilot)


def _heated_if_needed(call: Call, simulation: Simulation) -> Simulation:
    """With more noise if errors grow on rare paths, which a spring's pilots must then meet."""
    return replace(simulation, heat=_HEAT) if grows_rarely(call, simulation) else simulation


def pilot_tally(
    call: Call,
    simulation: Simulation,
    key: int,
    paths: int = PATHS,
    wrt: Wrt | None = None,
) -> Tally:
    """The moments of a pilot's samples. Of several times, only the last is kept."""
    paths, readout = simulation.problem.pilot_paths(paths), simulation.readout
    sampler = sampler_for(simulation, wrt or call.followed, call.arguments.mode, group_for(paths))
    try:
        tally = sampler.tally(key, paths)
    except USER_ERRORS as error:
        if simulation.heat == 1:
            raise
        raise DivergenceError(str(error)) from error  # the added noise left the domain
    return tally.row(readout.rows - 1) if isinstance(readout, AtTimes) else tally


def with_centre(call: Call, simulation: Simulation) -> Simulation:
    """With the centre that the estimator subtracts from the observable.

    It comes from separate paths, so it adds no bias. A long run already has the pool's.
    """
    if simulation.memory or not (simulation.estimator and simulation.estimator.center):
        return simulation
    problem, paths = simulation.problem, simulation.problem.pilot_paths(CENTRE_PATHS)

    def pilot(key: int) -> Any:
        at_end, ends = simulation.readout.rows == 1 and not problem.model.level, problem.found.ends
        if at_end and not problem.found.reduction and ends is not None and len(ends) == paths:
            values = problem.observe(
                problem.theta, ends.to(problem.zero), problem.zero + problem.model.T
            )
            if values.isfinite().all():
                simulation.meter.add(paths * simulation.steps)  # they have served as a pilot
                return values.double().mean(0, keepdim=True).tolist()
        sampler = sampler_for(simulation, call.wrt, call.arguments.mode, group_for(FIRST_ROUND))
        if sampler.backend == "torch":  # where derivatives cost more than a second trace does
            sampler = Sampler(replace(simulation, estimator=None), NOTHING)
        means = list(map(sampler.mean_value, sampler.batches(key, paths)))
        return torch.stack(means).mean(0).tolist()

    return replace(simulation, centre=call.run.decide(Key.of(problem, "centre"), pilot))


def tuned(call: Call, outline: Simulation) -> Simulation:
    """The estimator that applies, with its centre and, if it is the spring, one strength."""
    centred, problem, stepper = with_centre(call, outline), outline.problem, outline.stepper
    if not wants_strength(outline):
        return centred
    trial, probes = shortened(centred) if outline.memory else centred, probes_for(call, outline)
    trial = _heated_if_needed(call, trial)
    premium = spring_strength.LONG_PREMIUM if outline.memory else spring_strength.PREMIUM
    ceiling = (8.0 if problem.dt else 2.0 if stepper.damps_exactly else 0.5) / stepper.step
    guess = 2 * scales_of(call, outline)["typical"]

    def pilot(key: int) -> float:
        def measure(strength: float) -> Tally:
            return pilot_tally(call, replace(trial, strength=strength), key, wrt=probes)

        return spring_strength.choose_strength(measure, guess, ceiling, premium)

    return replace(centred, strength=call.run.decide(Key.of(problem, "strength"), pilot))


def slipping(call: Call, outline: Simulation) -> Simulation | None:
    """The slip, with or without a gain, if its variance × cost is below the plain spring's."""
    spring, rate = tuned(call, outline), scales_of(call, outline)["typical"]
    followed = probes_for(call, spring) or call.followed
    short = _heated_if_needed(call, shortened(spring))

    def pilot(key: int) -> dict[str, Any]:
        tallies: dict[tuple[Any, ...], Tally] = {}

        def measure(strength: float, **form: Any) -> Tally:
            if (name := (strength, *form.values())) not in tallies:
                trial = replace(short, strength=strength, **form)
                tallies[name] = pilot_tally(call, trial, key, wrt=followed)
            return tallies[name]

        def inefficiency(form: dict[str, Any]) -> float:
            variance = spring_strength.score(lambda _: measure(**form), 0.0)[0]
            cost = sampler_for(replace(short, **form), followed, "tangent", 1).cost()
            return variance * cost

        slip = float(f"{min(_SLIP / spring.stepper.step, 3 * rate):.3g}")
        ceiling = min(spring.strength, 0.5 / spring.stepper.step)
        resting_strength = spring_strength.choose_strength(
            lambda strength: measure(strength, slip=slip, gain=True), spring.strength / 4, ceiling
        )
        forms = (
            {"strength": spring.strength},
            {"strength": spring.strength, "slip": slip},
            {"strength": resting_strength, "slip": slip, "gain": True},
        )
        return min(forms, key=inefficiency)

    form = call.run.decide(Key.of(spring.problem, "slip"), pilot)
    return replace(spring, **form) if "slip" in form else None
