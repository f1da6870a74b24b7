"""Find the quickest way to call a function under which `torch.func` can transform it.

The ways are, in order: as it is, with its buffers mapped, as its trace, and through plain autograd.
"""

import contextlib
import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, fx
from torch._C import _functorch

from torchsens.model.capture.purity import FAILURES
from torchsens.model.capture.recording import Recording
from torchsens.model.capture.tensors import Theta
from torchsens.model.compat.tracer import graph_of
from torchsens.model.compat.vmap_buffers import is_mapped
from torchsens.process.warning_filters import ignoring_warnings
from torchsens.utils.garbage_collection import load
from torchsens.utils.irregular_numbers import irregular_like

_REFUSALS = (*FAILURES, TypeError)  # of a transform
_DUAL = 1e-3  # the relative gap between the two modes that float32 may leave


class Opaque(enum.IntEnum):
    """When a function must go through plain autograd."""

    NEVER = 0
    MAPPED = 1  # where `vmap` maps its inputs
    BACKWARD = 2  # and in reverse mode
    ALWAYS = 3  # so its derivatives are those of its own `backward`s


class CallingStrategy(NamedTuple):
    takes_one_path: bool = True
    reverse_only: bool = False  # whether it has a backward but no forward derivative
    fills_buffers: bool = False
    flat: fx.GraphModule | None = None  # of one batch, if the function has to be run as its trace
    tensors: int = 0  # of theta, that the trace takes
    opaque: Opaque = Opaque.NEVER
    shares_theta: bool = False  # whether the paths of a batch cannot have parameters of their own

    @property
    def is_custom(self) -> bool:
        """Whether its derivatives are whatever its own `backward`s say."""
        return self.opaque == Opaque.ALWAYS

    @property
    def is_plain(self) -> bool:
        """Whether `torch.func` takes it whole, so that its torch calls are all there is to it."""
        return not (self.flat or self.opaque or self.shares_theta)

    def is_opaque_for(self, *inputs: Tensor) -> bool:
        """Under the transforms that are now at work."""
        kinds = (
            {own.key() for own in _functorch.get_interpreter_stack() or ()} if self.opaque else ()
        )
        if not kinds or self.is_custom:
            return bool(kinds)
        backward = self.opaque == Opaque.BACKWARD and _functorch.TransformType.Grad in kinds
        return backward or any(map(is_mapped, inputs))


class Subject(NamedTuple):
    """A function under study. `call(habits, theta, t, x)` runs it in the given way."""

    call: Callable[[CallingStrategy, Theta, Tensor, Tensor], Tensor]
    raw: Callable[[Theta, Tensor, Tensor], Tensor]
    recording: Recording
    theta: Theta
    trained: list[int]  # places in theta
    x: Tensor  # a batch that it takes
    rows: int  # that it insists on, or 0

    def of_trained(self, habits: CallingStrategy, chosen: list[Tensor], x: Tensor) -> Tensor:
        own = dict(zip(self.trained, chosen))
        theta = tuple(own.get(place, tensor) for place, tensor in enumerate(self.theta))
        return self.call(habits, theta, self.x.new_zeros(()), x)  # no program maps the time so

    @property
    def chosen(self) -> list[Tensor]:
        return [self.theta[place] for place in self.trained]


def study(subject: Subject, takes_one_path: bool) -> CallingStrategy:
    """If no way works, the function is left as it is, for differences to serve."""
    usual = CallingStrategy(takes_one_path)
    load("torch._dynamo")  # which torch's transforms are about to do
    with ignoring_warnings():  # of slow fallbacks, and of torch's own use of TorchScript
        ways, alone = _ways(subject, usual), usual._replace(shares_theta=True)
        if ways and "x" in subject.recording.python_sources:  # such a function is never mapped
            return ways[0]
        fallback = None
        for way in (way for way in ways if _works(_by_groups, subject, way)):
            if not subject.trained or _works(_by_paths, subject, way):
                return way
            fallback = fallback or way._replace(shares_theta=True)
        return fallback or _through_autograd(subject, usual, ways) or next(iter(ways), alone)


def _ways(subject: Subject, usual: CallingStrategy) -> list[CallingStrategy]:
    x, theta = subject.x, subject.theta
    t = x.new_zeros(())

    def function(t: Tensor, x: Tensor, *theta: Tensor) -> Tensor:
        return subject.raw(theta, t, x)

    try:
        torch.func.jvp(function, *[(t, x, *theta)] * 2)
        return [usual, usual._replace(fills_buffers=True)]
    except RuntimeError as error:
        lacking = isinstance(error, NotImplementedError) and "forward AD" in str(error)
        if lacking and "custom" not in str(error):
            return [usual._replace(reverse_only=True, fills_buffers=own) for own in (False, True)]
    # torch.autograd.grad and most custom autograd Functions do not run under torch.func. The
    # operations that they come down to do, once the cuts in their graph are joined.
    with contextlib.suppress(*_REFUSALS):
        if not subject.recording.python_read:
            flat = graph_of(function, [t, x[: subject.rows or 2].clone(), *theta])
            detach = torch.ops.aten.detach.default
            for node in flat.graph.find_nodes(op="call_function", target=detach):
                node.replace_all_uses_with(node.args[0])
            flat.graph.eliminate_dead_code()
            flat.recompile()
            return [usual._replace(flat=flat, tensors=len(theta))]
    return []


def _works(
    attempt: Callable[[Subject, CallingStrategy], object], subject: Subject, way: CallingStrategy
) -> bool:
    try:
        return attempt(subject, way) is not False
    except _REFUSALS:
        return False


def _unmapped(subject: Subject, way: CallingStrategy, x: Tensor | None = None) -> Tensor:
    function, x = partial(subject.of_trained, way), subject.x if x is None else x
    value, transpose = torch.func.vjp(function, subject.chosen, x)[:2]
    return torch.func.vmap(transpose)(torch.stack([value, value]))[1]


def _by_groups(subject: Subject, way: CallingStrategy) -> Tensor:
    """As the adjoint maps it: over statistics, and then over groups of paths."""
    return torch.func.vmap(partial(_unmapped, subject, way))(torch.stack([subject.x] * 2))


def _by_paths(subject: Subject, way: CallingStrategy) -> Tensor:
    """As differences map it: each path with parameters of its own."""
    twice = [torch.stack([own, own]) for own in (*subject.chosen, subject.x)]
    return torch.func.vmap(partial(subject.of_trained, way))(twice[:-1], twice[-1])


def _modes_agree(subject: Subject, way: CallingStrategy) -> bool:
    """A forward derivative by plain autograd needs a backward that can itself be differentiated."""
    function, inputs = partial(subject.of_trained, way), (subject.chosen, subject.x)
    moves = list(map(irregular_like, subject.chosen)), irregular_like(subject.x)
    value, pushed = torch.func.jvp(function, inputs, moves)[:2]
    of_theta, of_x = torch.func.vjp(function, *inputs)[1](irregular_like(value))
    terms = [a * b for a, b in zip([*of_theta, of_x], [*moves[0], moves[1]])]
    pulled = torch.cat([own.flatten() for own in terms])
    return bool(
        ((pushed * irregular_like(value)).sum() - pulled.sum()).abs() <= _DUAL * pulled.norm()
    )


def _through_autograd(
    subject: Subject, usual: CallingStrategy, ways: list[CallingStrategy]
) -> CallingStrategy | None:
    """As seldom as will do, so that what `torch.func` can take is still traced and fused."""
    for opaque in (Opaque.MAPPED, Opaque.BACKWARD) if ways and not ways[0].flat else ():
        way = ways[0]._replace(opaque=opaque, shares_theta=True)
        if _works(_unmapped, subject, way) and _works(_by_groups, subject, way):
            return way
    way = usual._replace(opaque=Opaque.ALWAYS, shares_theta=True)
    if not _works(_by_groups, subject, way):
        return None
    return way._replace(reverse_only=not _works(_modes_agree, subject, way))
