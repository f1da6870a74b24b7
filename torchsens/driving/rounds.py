"""The rounds in which a run by `tol` draws its paths."""

from torchsens.driving.call import Call
from torchsens.problem import Wrt
from torchsens.sampling.derivatives import group_for, sampler_for
from torchsens.sampling.run import round_up
from torchsens.sampling.sampler import BATCH_UNIT, Sampler
from torchsens.sampling.simulation import Simulation

FIRST_ROUND = 1024  # paths


def sampler_of(call: Call, simulation: Simulation, wrt: Wrt, paths: int) -> Sampler:
    # A checkpoint's groups must stay the size they were, whatever `paths` is when it is extended.
    call.run.ledger.group = group = call.run.ledger.group or group_for(paths)
    return sampler_for(simulation, wrt, call.arguments.mode, group)


def next_round(paths: int, factor: float, unit: int = BATCH_UNIT) -> int:
    """Grow by about `factor`, but gradually: the variance is measured again each round."""
    return round_up(paths * min(8.0, max(1.03, 1.01 * factor)), unit)
