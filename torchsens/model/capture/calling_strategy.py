"""Find the fastest way to call a function so that `torch.func` can transform it.

The strategies are, in order: as it is, with its buffers mapped, as its trace, and through plain
autograd.
"""

import contextlib
import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, fx

from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.recording import Recording
from torchsens.model.capture.tensors import Theta
from torchsens.model.compat.private_api import active_transforms, is_mapped, load_dynamo
from torchsens.model.compat.torch_errors import lacks_forward_formula
from torchsens.model.compat.tracer import graph_of
from torchsens.process.warning_filters import ignoring_warnings
from torchsens.utils.irregular_numbers import irregular_like

_TRANSFORM_ERRORS = (*USER_ERRORS, TypeError)
_MODE_RTOL = 1e-3  # the relative gap that float32 may leave between forward and reverse mode


class Opaque(enum.IntEnum):
    """When a function must go through plain autograd."""

    NEVER = 0
    MAPPED = 1  # where `vmap` maps its inputs
    BACKWARD = 2  # and in reverse mode
    ALWAYS = 3  # so its derivatives are those of its own `backward`s


class CallingStrategy(NamedTuple):
    """How a function has to be called, and which transforms it supports."""

    takes_one_path: bool = True  # whether it accepts a batch of one
    reverse_only: bool = False  # whether it has a backward but no forward derivative
    fills_buffers: bool = False  # whether it writes to new tensors, which `vmap` must then map
    flat: fx.GraphModule | None = None  # its trace on one batch, if it has to be run as that
    tensors: int = 0  # how many tensors of theta the trace takes
    opaque: Opaque = Opaque.NEVER
    shares_theta: bool = False  # whether the paths of a batch cannot have parameters of their own

    @property
    def is_custom(self) -> bool:
        """Whether its derivatives are whatever its own `backward`s say."""
        return self.opaque == Opaque.ALWAYS

    @property
    def is_plain(self) -> bool:
        """Whether `torch.func` handles all of it, so that its torch calls describe it fully."""
        return not (self.flat or self.opaque or self.shares_theta)

    def is_opaque_for(self, *inputs: Tensor) -> bool:
        """Whether these inputs need plain autograd, under the transforms that are now active."""
        transforms = active_transforms() if self.opaque else set()
        if not transforms or self.is_custom:
            return bool(transforms)
        backward = self.opaque == Opaque.BACKWARD and "Grad" in transforms
        return backward or any(map(is_mapped, inputs))


class Subject(NamedTuple):
    """A function under study. `call(strategy, theta, t, x)` runs it with that strategy."""

    call: Callable[[CallingStrategy, Theta, Tensor, Tensor], Tensor]
    raw: Callable[[Theta, Tensor, Tensor], Tensor]
    recording: Recording
    theta: Theta
    trained: list[int]  # places in theta
    x: Tensor  # a batch of states that it accepts
    rows: int  # the batch size that it requires, or 0 for any

    def of_trained(self, strategy: CallingStrategy, chosen: list[Tensor], x: Tensor) -> Tensor:
        """The function at time 0, with `chosen` in place of the trained tensors."""
        replaced = dict(zip(self.trained, chosen))
        theta = tuple(replaced.get(place, tensor) for place, tensor in enumerate(self.theta))
        # The time is left out, as no program maps it together with these.
        return self.call(strategy, theta, self.x.new_zeros(()), x)

    @property
    def chosen(self) -> list[Tensor]:
        return [self.theta[place] for place in self.trained]


def study(subject: Subject, takes_one_path: bool) -> CallingStrategy:
    """The best strategy that works. If none does, it is left as it is, for finite differences."""
    plain = CallingStrategy(takes_one_path)
    load_dynamo()
    with ignoring_warnings():  # of slow fallbacks, and of torch's own use of TorchScript
        candidates, unmappable = _candidates(subject, plain), plain._replace(shares_theta=True)
        if candidates and "x" in subject.recording.python_sources:
            return candidates[0]  # such a function is never mapped
        fallback = None
        for strategy in (
            strategy for strategy in candidates if _works(_map_over_groups, subject, strategy)
        ):
            if not subject.trained or _works(_map_over_paths, subject, strategy):
                return strategy
            fallback = fallback or strategy._replace(shares_theta=True)
        return (
            fallback
            or _through_autograd(subject, plain, candidates)
            or next(iter(candidates), unmappable)
        )


def _candidates(subject: Subject, plain: CallingStrategy) -> list[CallingStrategy]:
    """The strategies worth trying before plain autograd, judged by one forward derivative."""
    x, theta = subject.x, subject.theta
    t = x.new_zeros(())

    def function(t: Tensor, x: Tensor, *theta: Tensor) -> Tensor:
        return subject.raw(theta, t, x)

    try:
        torch.func.jvp(function, *[(t, x, *theta)] * 2)
        return [plain, plain._replace(fills_buffers=True)]
    except RuntimeError as error:
        if lacks_forward_formula(error):
            return [
                plain._replace(reverse_only=True, fills_buffers=fills) for fills in (False, True)
            ]
    # torch.autograd.grad and most custom autograd Functions do not run under torch.func. The
    # operations that they come down to do, once the cuts in their graph are joined.
    with contextlib.suppress(*_TRANSFORM_ERRORS):
        if not subject.recording.python_read:
            flat = graph_of(function, [t, x[: subject.rows or 2].clone(), *theta])
            detach = torch.ops.aten.detach.default
            for node in flat.graph.find_nodes(op="call_function", target=detach):
                node.replace_all_uses_with(node.args[0])
            flat.graph.eliminate_dead_code()
            flat.recompile()
            return [plain._replace(flat=flat, tensors=len(theta))]
    return []


def _works(
    attempt: Callable[[Subject, CallingStrategy], object],
    subject: Subject,
    strategy: CallingStrategy,
) -> bool:
    try:
        return attempt(subject, strategy) is not False
    except _TRANSFORM_ERRORS:
        return False


def _vjp_by_statistic(
    subject: Subject, strategy: CallingStrategy, x: Tensor | None = None
) -> Tensor:
    """Pull two cotangents back at once, as the adjoint does for several statistics."""
    function, x = partial(subject.of_trained, strategy), subject.x if x is None else x
    value, transpose = torch.func.vjp(function, subject.chosen, x)[:2]
    return torch.func.vmap(transpose)(torch.stack([value, value]))[1]


def _map_over_groups(subject: Subject, strategy: CallingStrategy) -> Tensor:
    """Map it as the adjoint does: over statistics, and then over groups of paths."""
    return torch.func.vmap(partial(_vjp_by_statistic, subject, strategy))(
        torch.stack([subject.x] * 2)
    )


def _map_over_paths(subject: Subject, strategy: CallingStrategy) -> Tensor:
    """Map it as finite differences do, where each path has its own parameters."""
    twice = [torch.stack([tensor, tensor]) for tensor in (*subject.chosen, subject.x)]
    return torch.func.vmap(partial(subject.of_trained, strategy))(twice[:-1], twice[-1])


def _modes_agree(subject: Subject, strategy: CallingStrategy) -> bool:
    """Whether ⟨w, J v⟩ in forward mode equals ⟨Jᵀ w, v⟩ in reverse mode.

    A forward derivative by plain autograd needs a backward that can itself be differentiated.
    """
    function, inputs = partial(subject.of_trained, strategy), (subject.chosen, subject.x)
    tangents = list(map(irregular_like, subject.chosen)), irregular_like(subject.x)
    value, pushed = torch.func.jvp(function, inputs, tangents)[:2]
    of_theta, of_x = torch.func.vjp(function, *inputs)[1](irregular_like(value))
    terms = [a * b for a, b in zip([*of_theta, of_x], [*tangents[0], tangents[1]])]
    pulled = torch.cat([term.flatten() for term in terms])
    gap = (pushed * irregular_like(value)).sum() - pulled.sum()
    return bool(gap.abs() <= _MODE_RTOL * pulled.norm())


def _through_autograd(
    subject: Subject, plain: CallingStrategy, candidates: list[CallingStrategy]
) -> CallingStrategy | None:
    """The least use of plain autograd that works, so that the rest is still traced and fused."""
    for opaque in (Opaque.MAPPED, Opaque.BACKWARD) if candidates and not candidates[0].flat else ():
        strategy = candidates[0]._replace(opaque=opaque, shares_theta=True)
        if _works(_vjp_by_statistic, subject, strategy) and _works(
            _map_over_groups, subject, strategy
        ):
            return strategy
    strategy = plain._replace(opaque=Opaque.ALWAYS, shares_theta=True)
    if not _works(_map_over_groups, subject, strategy):
        return None
    return strategy._replace(reverse_only=not _works(_modes_agree, subject, strategy))
