"""Hide a function from `torch.func`, which then gets its derivatives from plain autograd.

Whatever a training loop can differentiate runs so. It is slow, as `vmap` becomes a Python loop.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import NotFusable
from torchsens.model.compat.tracer import is_tracing

Function = Callable[..., tuple[Tensor, ...]]
# Calls its second argument while the model holds the given inputs, as a recomputation needs.
Scope = Callable[[Sequence[Tensor], Callable[[], Any]], Any]


def opaquely(function: Callable[..., Tensor], scope: Scope, *inputs: Tensor) -> Tensor:
    if is_tracing():  # a trace would write out every turn of the loop
        raise NotFusable("only plain autograd can differentiate it")
    # A result that is one of the inputs, or a view, would be taken for a write to that input.
    return _Opaque.apply(lambda *own: (function(*own).clone(),), scope, *inputs)[0]


def _demand_graphs(outputs: Sequence[Tensor]) -> None:
    """A custom backward that leaves torch would give a forward derivative of zero."""

    def check(slopes: Any, seeds: Any) -> None:
        cut = any(own is not None and not own.requires_grad for own in slopes)
        if cut and any(getattr(own, "requires_grad", False) for own in seeds):
            raise NotImplementedError("a custom backward has no forward derivative")

    nodes, seen = [own.grad_fn for own in outputs], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [parent for parent, _ in node.next_functions]
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                node.register_hook(check)


def _transposed(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], seeds: Sequence[Tensor], *, graph: bool
) -> tuple[Tensor, ...]:
    live = [pair for pair in zip(outputs, seeds) if pair[0].requires_grad]
    if not live:
        return tuple(map(torch.zeros_like, inputs))
    outputs, seeds = zip(*((own, seed.clone()) for own, seed in live))  # a backward may write
    return torch.autograd.grad(outputs, inputs, seeds, create_graph=graph, materialize_grads=True)


def _derivative(
    function: Function, scope: Scope, moving: list[bool], forward: bool, *given: Tensor
) -> tuple[Tensor, ...]:
    """`given` are the inputs, and then the tangents of the `moving` ones or the cotangents.

    The forward derivative is the transpose of the backward one, which is linear in its seeds.
    """
    nested, seeds = torch.is_grad_enabled(), given[len(moving) :]  # if this is differentiated too

    def differentiate() -> tuple[Tensor, ...]:
        outputs, tracked = function(*inputs), list(itertools.compress(inputs, moving))
        if not forward:
            return _transposed(outputs, tracked, seeds, graph=nested)
        _demand_graphs(outputs)
        zeros = [torch.zeros_like(own, requires_grad=True) for own in outputs]
        return _transposed(
            _transposed(outputs, tracked, zeros, graph=True), zeros, seeds, graph=nested
        )

    with torch.enable_grad():
        inputs = [_tracked(own) if moves else own for own, moves in zip(given, moving)]
        return scope(inputs, differentiate)


def _tracked(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.requires_grad else tensor.detach().requires_grad_()


class _Opaque(torch.autograd.Function):
    """Its derivatives are of the same kind, so any transforms may be stacked."""

    @staticmethod
    def forward(function: Function, scope: Scope, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(own.detach() for own in function(*map(Tensor.detach, inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function, ctx.scope, *tensors = inputs
        ctx.likes = [own.detach() for own in output]
        ctx.set_materialize_grads(False)  # an input that stays may be one that Python reads
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        moving = list(ctx.needs_input_grad[2:])
        filled = (torch.zeros_like(a) if b is None else b for a, b in zip(ctx.likes, seeds))
        pull_back = partial(_derivative, ctx.function, ctx.scope, moving, False)
        slopes = iter(_Opaque.apply(pull_back, ctx.scope, *ctx.saved_tensors, *filled))
        return None, None, *(next(slopes) if moves else None for moves in moving)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        moving = [own is not None for own in tangents[2:]]
        push = partial(_derivative, ctx.function, ctx.scope, moving, True)
        return _Opaque.apply(
            push, ctx.scope, *ctx.saved_tensors, *itertools.compress(tangents[2:], moving)
        )

    @staticmethod
    def vmap(info: Any, axes: Any, function: Function, scope: Scope, *inputs: Tensor) -> Any:
        pairs = zip(inputs, axes[2:])
        rows = ([t] * info.batch_size if axis is None else t.unbind(axis) for t, axis in pairs)
        results = [_Opaque.apply(function, scope, *row) for row in zip(*rows)]
        return tuple(map(torch.stack, zip(*results))), 0
