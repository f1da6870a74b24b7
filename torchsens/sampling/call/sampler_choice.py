"""The sampler for a call's simulation, and the size of a first round."""

from torchsens.model import Wrt
from torchsens.sampling.call.call import Call
from torchsens.sampling.paths.derivatives import group_for, sampler_for
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import Simulation

FIRST_ROUND = 1024  # paths


def sampler_for_call(call: Call, simulation: Simulation, wrt: Wrt, paths: int) -> Sampler:
    """The sampler in the call's mode. The first `paths` given fixes the adjoint's group size."""
    # A checkpoint's groups must stay the size they were, whatever `paths` is when it is extended.
    call.run.ledger.group = group = call.run.ledger.group or group_for(paths)
    return sampler_for(simulation, wrt, call.arguments.mode, group)
