"""The private names of torch that we need, where no public one will do.

No file outside this folder uses any, but for the names of ATen's operations. A test checks that.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._decomp import decomposition_table
from torch.distributions import Distribution
from torch.nn.utils import parametrize
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchsens.utils.garbage_collection import import_without_gc

DispatchMode = TorchDispatchMode  # torch documents it, but exports it from no public module
DECOMPOSITIONS = decomposition_table  # each ATen operation in terms of simpler ones
pytree = _pytree  # maps over nested tuples, lists and dicts
# The quickest way to call the transforms that a trace holds.
FFT_FUNCTIONS = {
    torch.ops.aten._fft_r2c.default: torch._fft_r2c,
    torch.ops.aten._fft_c2r.default: torch._fft_c2r,
    torch.ops.aten._fft_c2c.default: torch._fft_c2c,
}


def load_dynamo() -> None:
    """Torch's transforms and dispatch modes would import it themselves, but more slowly."""
    import_without_gc("torch._dynamo")


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside all the wrappers of `torch.func`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def without_tangents(tensor: Tensor) -> Tensor:
    """The tensor inside the wrappers of `jvp` and `vjp`, as far as the first of `vmap`."""
    while _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def is_mapped(tensor: Tensor) -> bool:
    """Whether a `vmap` runs over it."""
    return _functorch.is_batchedtensor(without_tangents(tensor))


def active_transforms() -> set[str]:
    """Those of "Vmap", "Jvp" and "Grad" within which this code runs."""
    return {level.key().name for level in _functorch.get_interpreter_stack() or ()}


def outside_transforms() -> Any:
    """A context in which `torch.func` wraps no new tensor."""
    return torch._C._DisableFuncTorch()


def outside_modes() -> Any:
    """A context in which no dispatch mode, such as the tracer, sees an operation."""
    return _disable_current_modes()


def base_of(tensor: Tensor) -> Tensor:
    """The tensor that it is a view of, or else itself."""
    return tensor if tensor._base is None else tensor._base


def is_view(tensor: Tensor) -> bool:
    return tensor._is_view()


def was_written(tensor: Tensor) -> bool:
    """Whether it has been changed in place since it was made."""
    return bool(tensor._version)


def tensor_stores(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dicts of its parameters and its buffers, in which plain tensors can stand in for them."""
    return module._parameters, module._buffers


def other_stores(module: nn.Module) -> tuple[dict[str, Any], set[str]]:
    """Its children, and the names of the buffers that it does not save."""
    return module._modules, module._non_persistent_buffers_set


def address_of(generator: Any) -> int:
    """In place of `id`, as the dispatcher may wrap a generator anew for each operation."""
    return generator._cdata if generator else 0


def argument_names(operation: Any) -> list[str]:
    return [argument.name for argument in operation._schema.arguments]


def is_mutating(target: Any) -> bool:
    """Whether this target of a traced node is an ATen operation that writes to an argument."""
    return isinstance(target, torch._ops.OpOverload) and target._schema.is_mutable


def decomposed(operation: Any, *args: Any, **kwargs: Any) -> Any:
    """An ATen operation, run as the simpler ones that it is made of, which a mode then sees."""
    return operation._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)


def keeps_graph() -> bool:
    """Whether the backward pass that is running was given `retain_graph=True`."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


class _OffInThisThread:
    """A class attribute that reads as False in the thread that made it, and as True in others."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def __get__(self, instance: object, owner: type) -> bool:
        return threading.get_ident() != self.thread


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """A distribution tests its arguments in Python, which no trace could follow.

    Torch's own switch would turn those tests off for every thread.
    """
    kind: Any = Distribution
    if not kind._validate_args:
        yield
        return
    before = vars(kind)["_validate_args"]
    kind._validate_args = switch = _OffInThisThread()
    try:
        yield
    finally:
        if vars(kind)["_validate_args"] is switch:  # else the program has set it meanwhile
            kind._validate_args = before


@contextmanager
def uncached() -> Iterator[None]:
    """Suspend `parametrize.cached()`, whose weights were computed from other parameter values."""
    if not (depth := parametrize._cache_enabled):
        yield
        return
    # The count is global, and another thread may change it meanwhile.
    cache, parametrize._cache = parametrize._cache, {}
    parametrize._cache_enabled -= depth
    try:
        yield
    finally:
        parametrize._cache_enabled += depth
        parametrize._cache = cache if parametrize._cache_enabled else {}
