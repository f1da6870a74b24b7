"""Find the parameters whose sign keeps a model stable, as a rate's does.

A design that is nearly as wide as such a parameter reaches the edge of stability, where nothing is
linear. In the logarithm it never does.
"""

import torch

from torchsens.inference.parameters.coordinates import Coordinates, in_logarithms
from torchsens.inference.simulation.laboratory import Laboratory

_SETS_PER_ENTRY = 6
_MAX_ENTRIES = 16  # with more, none is tried
_EXPLODED = 300  # times the scatter at the start


def with_stable_signs(lab: Laboratory, space: Coordinates) -> Coordinates:
    """`space`, with logarithms for the entries at whose negative a long run explodes."""
    start = space.start
    candidates = (~space.has_prior & ~space.is_variance & (start != 0)).nonzero().flatten()
    if not (lab.plan.memory and 0 < len(candidates) <= _MAX_ENTRIES):
        return space
    points = start.repeat(1 + len(candidates), 1)
    points[1 + torch.arange(len(candidates)), candidates] *= -1
    summaries = lab.summaries(space.values(points.repeat_interleave(_SETS_PER_ENTRY, 0)))
    at_start, *scatters = summaries.unflatten(0, (-1, _SETS_PER_ENTRY)).std(1)
    chosen = torch.zeros_like(space.has_prior)
    chosen[candidates] = (
        ~(torch.stack(scatters) <= _EXPLODED * at_start).all(1) & (at_start > 0).all()
    )
    masks = chosen.split([len(block.start) for block in space.blocks])
    pairs = zip(space.blocks, masks)
    return Coordinates(
        [in_logarithms(block, mask) if mask.any() else block for block, mask in pairs]
    )
