"""Find the parameters whose sign keeps a model stable, as a rate's does.

A design that is nearly as wide as such a parameter reaches the edge of stability, where nothing is
linear. In the logarithm it never does.
"""

import torch

from torchsens.inference.parameters.coordinates import Coordinates, in_logarithms
from torchsens.inference.simulation.laboratory import Laboratory

_SETS, _MOST = 6, 16  # for each entry, and the most entries that are tried
_EXPLODED = 300  # times the scatter at the start


def with_stable_signs(lab: Laboratory, space: Coordinates) -> Coordinates:
    """With logarithms for the entries at whose negative the paths of a long run explode."""
    start = space.start
    plain = (~space.has_prior & ~space.is_variance & (start != 0)).nonzero().flatten()
    if not (lab.plan.memory and 0 < len(plain) <= _MOST):
        return space
    points = start.repeat(1 + len(plain), 1)
    points[1 + torch.arange(len(plain)), plain] *= -1
    found = lab.summaries(space.values(points.repeat_interleave(_SETS, 0)))
    usual, *scatters = found.unflatten(0, (-1, _SETS)).std(1)
    chosen = torch.zeros_like(space.has_prior)
    chosen[plain] = ~(torch.stack(scatters) <= _EXPLODED * usual).all(1) & (usual > 0).all()
    masks = chosen.split([len(block.start) for block in space.blocks])
    pairs = zip(space.blocks, masks)
    return Coordinates(
        [in_logarithms(block, mask) if mask.any() else block for block, mask in pairs]
    )
