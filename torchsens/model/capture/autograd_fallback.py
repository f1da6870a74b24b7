"""Hide a function from `torch.func`, which then gets its derivatives from plain autograd.

This runs anything that a training loop can differentiate. It is slow, as `vmap` becomes a Python
loop.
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
# Calls its second argument with the given inputs swapped into the model, where a backward pass that
# recomputes the forward one will look for them.
Scope = Callable[[Sequence[Tensor], Callable[[], Any]], Any]


def opaquely(function: Callable[..., Tensor], scope: Scope, *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, as one operation that `torch.func` does not look into."""
    if is_tracing():  # a trace would write out every iteration of the `vmap` loop
        raise NotFusable("only plain autograd can differentiate it")
    # A result that is one of the inputs, or a view, would be taken for a write to that input.
    return _Opaque.apply(lambda *args: (function(*args).clone(),), scope, *inputs)[0]


def _require_differentiable_backward(outputs: Sequence[Tensor]) -> None:
    """Make a custom backward raise if it leaves torch, as its forward derivative would be zero."""

    def check(slopes: Any, seeds: Any) -> None:
        cut = any(slope is not None and not slope.requires_grad for slope in slopes)
        if cut and any(getattr(seed, "requires_grad", False) for seed in seeds):
            raise NotImplementedError("a custom backward has no forward derivative")

    nodes, seen = [output.grad_fn for output in outputs], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [parent for parent, _ in node.next_functions]
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                node.register_hook(check)


def _vjp(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], seeds: Sequence[Tensor], *, graph: bool
) -> tuple[Tensor, ...]:
    live = [pair for pair in zip(outputs, seeds) if pair[0].requires_grad]
    if not live:
        return tuple(map(torch.zeros_like, inputs))
    # The seeds are copied, since a custom backward may write to them.
    outputs, seeds = zip(*((output, seed.clone()) for output, seed in live))
    return torch.autograd.grad(outputs, inputs, seeds, create_graph=graph, materialize_grads=True)


def _derivative(
    function: Function, scope: Scope, moving: list[bool], forward: bool, *given: Tensor
) -> tuple[Tensor, ...]:
    """The jvp if `forward`, and else the vjp, by the inputs that are `moving`.

    `given` holds the inputs, and then the tangents of the moving ones or the cotangents. The jvp is
    found as the transpose of the vjp, which is linear in its seeds.
    """
    # `nested` is whether this derivative is itself being differentiated.
    nested, seeds = torch.is_grad_enabled(), given[len(moving) :]

    def differentiate() -> tuple[Tensor, ...]:
        outputs, tracked = function(*inputs), list(itertools.compress(inputs, moving))
        if not forward:
            return _vjp(outputs, tracked, seeds, graph=nested)
        _require_differentiable_backward(outputs)
        zeros = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        return _vjp(_vjp(outputs, tracked, zeros, graph=True), zeros, seeds, graph=nested)

    with torch.enable_grad():
        inputs = [_tracked(tensor) if moves else tensor for tensor, moves in zip(given, moving)]
        return scope(inputs, differentiate)


def _tracked(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.requires_grad else tensor.detach().requires_grad_()


class _Opaque(torch.autograd.Function):
    """Its derivatives are `_Opaque` calls too, so transforms can be nested in any order."""

    @staticmethod
    def forward(function: Function, scope: Scope, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach() for output in function(*map(Tensor.detach, inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function, ctx.scope, *tensors = inputs
        ctx.likes = [tensor.detach() for tensor in output]
        ctx.set_materialize_grads(False)  # no zero tangent for an input that Python may read
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        moving = list(ctx.needs_input_grad[2:])
        filled = (
            torch.zeros_like(like) if seed is None else seed for like, seed in zip(ctx.likes, seeds)
        )
        pull_back = partial(_derivative, ctx.function, ctx.scope, moving, False)
        slopes = iter(_Opaque.apply(pull_back, ctx.scope, *ctx.saved_tensors, *filled))
        return None, None, *(next(slopes) if moves else None for moves in moving)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        moving = [tangent is not None for tangent in tangents[2:]]
        push_forward = partial(_derivative, ctx.function, ctx.scope, moving, True)
        return _Opaque.apply(
            push_forward, ctx.scope, *ctx.saved_tensors, *itertools.compress(tangents[2:], moving)
        )

    @staticmethod
    def vmap(info: Any, axes: Any, function: Function, scope: Scope, *inputs: Tensor) -> Any:
        pairs = zip(inputs, axes[2:])
        rows = ([t] * info.batch_size if axis is None else t.unbind(axis) for t, axis in pairs)
        results = [_Opaque.apply(function, scope, *row) for row in zip(*rows)]
        return tuple(map(torch.stack, zip(*results))), 0
