"""Warn if a checkpoint's samples may be biased by a fault of the release that began it."""

from torchsens.errors import warn
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.bumps.ladder import first_rungs
from torchsens.warmup.bumps.sizes import largest_bumps
from torchsens.warmup.outline import scales_of
from torchsens.warmup.stiffness import search

_OVERSIZED = 6  # times a freshly chosen bump, past which a stored one is outside the linear range


def warn_of_old_faults(call: Call, outline: Simulation) -> None:
    """Warn if a fault that the checkpoint's migration lists affects this model."""
    problem = outline.problem
    faults, wrt, cause = call.run.ledger.legacy.faults, call.followed, ""
    jumps = "jumps" in faults and (problem.timeline.breaks or "t" in problem.found.python_sources)
    if jumps or ("pulses" in faults and problem.found.amended and problem.found.timed):
        cause = "could step over a jump in time"
    is_uneven = problem.model.averaged and problem.timeline.breaks and not problem.phi.timed
    if "unequal steps" in faults and is_uneven:
        cause = "averaged too crudely between jumps in time"
    if "bumps" in faults and call.run.has_decided(Key.of(problem, "bumps")):
        rate = scales_of(call, outline)["typical"]
        fresh = problem.zero.new_tensor(largest_bumps(problem, wrt, rate))
        if (first_rungs(call, problem, rate).largest > _OVERSIZED * fresh).any():
            cause = "could choose too large a bump"
    if "exponential" in faults and problem.found.linear is not None and not call.arguments.stepper:
        x, basis = search.probe_states(problem), problem.found.linear.basis
        uneven = search.scales_unevenly(problem, wrt)
        if uneven or search.may_be_biased(problem, wrt, x, search.split(problem, x, basis)):
            cause = "took Exponential steps for this model, which they do not suit"
    if cause:
        warn(
            f"the checkpoint was begun by a release that {cause}, so its samples may be biased; "
            "delete it to start afresh"
        )
