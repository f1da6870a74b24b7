"""Stand-ins for the samplers of `torch.distributions` that are not a few plain draws."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Binomial, Dirichlet, Gamma, Multinomial

from torchsens.model.noise.quantiles import ROUNDING

Sampler = Callable[[Any, Any], Tensor]  # of a distribution and a sample's shape


def _binomial(original: Sampler, law: Binomial, sample_shape: Any) -> Tensor:
    """NaN at a chance outside [0, 1] or a negative count, so that a bump or path there shows."""
    counts = original(law, sample_shape)
    if vars(law).get("_validate_args") is False:
        return counts
    counts = torch.where(law.total_count >= 0, counts, torch.nan)
    return torch.where(law.probs * (1 - law.probs) >= -ROUNDING, counts, torch.nan)


def _multinomial(original: Sampler, law: Multinomial, sample_shape: Any) -> Tensor:
    """A binomial draw for each category, among the trials left. Torch draws for each trial."""
    if law.total_count < law.event_shape[0]:
        return original(law, sample_shape)
    chances = law.probs.expand(law._extended_shape(sample_shape))
    from_here = chances.flip(-1).cumsum(-1).flip(-1)
    shares = chances / from_here.clamp(min=torch.finfo(chances.dtype).tiny)
    left, counts = torch.full_like(chances[..., 0], law.total_count), []
    for share in shares.unbind(-1)[:-1]:
        counts.append(torch.binomial(left, share))
        left = left - counts[-1]
    is_valid = chances.amin(-1, keepdim=True) >= -ROUNDING
    return torch.where(is_valid, torch.stack([*counts, left], -1), torch.nan)


def _gamma(original: Sampler, law: Gamma, sample_shape: Any) -> Tensor:
    """Torch's own clamps a detached view in place, which `vmap` does a path at a time."""
    draws = torch._standard_gamma(law.concentration.expand(law._extended_shape(sample_shape)))
    draws = (draws / law.rate).clamp(min=torch.finfo(draws.dtype).tiny)
    return torch.where(law.rate > 0, draws, torch.nan)


def _dirichlet(original: Sampler, law: Dirichlet, sample_shape: Any) -> Tensor:
    """Torch's own hides the draw in an autograd `Function`."""
    return torch._sample_dirichlet(law.concentration.expand(law._extended_shape(sample_shape)))


_STAND_INS: dict[tuple[type, str], Callable[..., Tensor]] = {
    (Binomial, "sample"): _binomial,
    (Multinomial, "sample"): _multinomial,
    (Gamma, "rsample"): _gamma,
    (Dirichlet, "rsample"): _dirichlet,
}


def _in_this_thread(stand_in: Callable[..., Tensor], original: Sampler) -> Sampler:
    thread = threading.get_ident()

    def sample(law: Any, sample_shape: Any = ()) -> Tensor:
        if threading.get_ident() != thread:
            return original(law, sample_shape)
        return stand_in(original, law, sample_shape)

    return sample


@contextmanager
def plain_samplers() -> Iterator[None]:
    """Patch the classes for this thread, as a torch function mode cannot intercept a method."""
    originals = {place: getattr(*place) for place in _STAND_INS}
    try:
        for place, stand_in in _STAND_INS.items():
            setattr(*place, _in_this_thread(stand_in, originals[place]))
        yield
    finally:
        for place, original in originals.items():
            setattr(*place, original)
