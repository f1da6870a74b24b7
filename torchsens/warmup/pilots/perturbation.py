"""A small change of the parameters and of x0, along which to follow the response of a model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, Wrt, irregular_like
from torchsens.model.noise.probabilities import symmetric_bump_shares
from torchsens.warmup.pilots.sizes import at_rest, sizes_of, spread_of

# The drift, the noise and the observable side by side, at some states, after a shift.
Fields = Callable[[Tensor, Tensor | None], Tensor]

_SHARE = 0.04  # of a parameter's size
_CHANGE = 0.1  # the most by which all together may move the drift, the noise or the observable
_SINGLY = 8  # entries, up to which each is scaled by itself; past that, each tensor is
_TRIES = 6
_LEAST_SPREAD = 1000  # units in the last place of the state, the least that counts as its spread


def nudge(
    problem: Problem, wrt: Wrt, fields: Fields, x: Tensor, rate: float, signs: Tensor
) -> Tensor:
    """(entries,): a small shift with these signs. `x` are typical states, and `rate` is slow."""
    signs, usual, spread = signs.to(x), fields(x, None), spread_of(problem, x)
    if not problem.found.noiseless:  # a state far from zero may still move on a far smaller scale
        least = _LEAST_SPREAD * torch.finfo(x.dtype).eps * x.abs().mean(0)
        spread = torch.where(at_rest(problem, x), spread, spread.minimum(2 * x.std(0) + least))
    sizes = sizes_of(problem, lambda x: fields(x, None), x, spread, rate)

    def change(shift: Tensor) -> float:
        try:
            gaps = torch.stack([fields(x, shift), fields(x, -shift)]) - usual
        except USER_ERRORS:  # it left the model's domain
            return torch.inf
        gaps = torch.where(usual.isfinite(), gaps / sizes, 0)
        return float(gaps.square().mean(1).sqrt().nan_to_num(torch.inf, torch.inf).max())

    def rescaled(shift: Tensor, most: float, *, may_grow: bool) -> Tensor:
        """Scale the shift until its effect is about `most`, or less.

        A parameter at zero has no size of its own, so it grows while its effect keeps pace.
        """
        moved = change(shift)
        for _ in range(_TRIES):
            if moved > 1.5 * most:
                shift = shift * max(most / moved, 0.05)
                moved = change(shift)
            elif (
                may_grow and 0 < moved < most / 4 and 3.6 < (more := change(4 * shift)) / moved < 5
            ):
                shift, moved = 4 * shift, more
            else:
                break
        return shift

    tensors = [value.abs().flatten() for value in wrt.pick(problem.theta)]
    blocks = list(torch.cat(tensors).split(1)) if 0 < wrt.size <= _SINGLY else tensors
    result, first = torch.zeros_like(signs), 0
    for block in blocks:
        shift, where = torch.zeros_like(signs), slice(first, first := first + len(block))
        shift[where] = _SHARE * signs[where] * torch.where(block > 0, block, block.mean() or 1.0)
        result += rescaled(shift, _CHANGE / len(blocks) ** 0.5, may_grow=not block.any())
    result *= 0.8 + 0.2 * irregular_like(result)  # or a source and a sink in balance would cancel
    result *= symmetric_bump_shares(problem, wrt, 2 * result)
    if wrt.start:  # a start at zero has no size of its own either
        starts = problem.model.x0.reshape(-1, x.shape[1])
        size = torch.where(starts != 0, starts.abs().minimum(spread), spread)
        result[wrt.size :] = _SHARE * signs[wrt.size :] * size.flatten()
    return result
