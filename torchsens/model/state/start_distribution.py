"""Starts that are drawn from distributions, so that a path's start depends on its number alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsens.model.capture.default_device import user_default_device
from torchsens.model.capture.tensors import as_real
from torchsens.model.noise.private_generators import PrivateDraws

# How many numbers share a seed. Fewer would cost more overhead; more are wasted on a small batch.
_TILE = 2**15


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the draws within the block, since a distribution takes no generator."""
    with PrivateDraws(seed=seed), user_default_device():
        yield


@dataclass(frozen=True, eq=False)
class StartDistribution:
    parts: list[Distribution | Tensor]  # of the state, in order
    like: Tensor  # in the dtype and on the device of the run
    started: Callable[[Tensor], Tensor] = lambda x: x  # adds any history to flat states

    def sample(self, seed: int, count: int, *, attached: bool = False) -> Tensor:
        """(count, d). If `attached`, gradients flow back to the distributions' parameters."""

        def draw(part: Distribution | Tensor) -> Tensor:
            if isinstance(part, Tensor):
                return (part if attached else part.detach()).expand(count, *part.shape)
            size = torch.Size([count])
            if attached and part.has_rsample:
                return part.rsample(size)
            drawn = part.sample(size)
            if attached and part.log_prob(drawn[:1]).requires_grad:
                raise ValueError(
                    f"x0 is a {type(part).__name__} that requires grad but has no rsample, so no "
                    "gradient can reach it; detach its parameters"
                )
            return drawn

        with seeded(seed):
            drawn = list(map(draw, self.parts))
        pieces = [as_real(piece).to(self.like).reshape(count, -1) for piece in drawn]
        return self.started(torch.cat(pieces, 1))

    @cached_property
    def _tile(self) -> int:
        """How many paths share a seed."""
        return max(1, _TILE // self.sample(0, 1).numel())

    def starts(self, key: int, first: int, count: int) -> Tensor:
        """(count, d): the starts of the paths from number `first` on."""
        tiles = range(first // self._tile, (first + count - 1) // self._tile + 1)
        drawn = [self.sample(hash((key, tile)) % 2**63, self._tile) for tile in tiles]
        return torch.cat(drawn)[first % self._tile :][:count]
