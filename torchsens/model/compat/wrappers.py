"""Bypass what a module does for the sake of a training loop, which does not affect its result.

`DataParallel` would run its module in other threads, where our modes do not apply.
`DistributedDataParallel` may communicate in each call, and ranks make different numbers of calls. A
recurrent layer on a GPU packs its weights for cuDNN in place, which the tensors that we swap in do
not allow, and then warns that they are not packed.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from torchsens.process.warning_filters import ignoring_warnings

_FORWARDS = DataParallel.forward, DistributedDataParallel.forward


class Wrappers:
    def __init__(self, modules: list[nn.Module]) -> None:
        self._called: dict[nn.Module, None] = {}  # in order, which all ranks must share
        self._methods: list[tuple[nn.Module, str, Callable[..., Any]]] = []
        for module in modules:
            if type(module).forward in _FORWARDS:
                self._methods.append((module, "forward", partial(self._forward, module)))
            elif isinstance(module, nn.RNNBase):
                self._methods.append((module, "flatten_parameters", lambda: None))

    def _forward(self, wrapper: Any, *args: Any, **kwargs: Any) -> Any:
        self._called[wrapper] = None
        return wrapper.module(*args, **kwargs)

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module, name, method in self._methods:
                if vars(module).setdefault(name, method) is method:
                    stack.callback(vars(module).pop, name, None)
            if self._methods:
                stack.enter_context(ignoring_warnings("RNN module weights are not part of"))
            yield

    def synchronising(self, result: Tensor) -> Tensor:
        """Pass `result` through each DDP that was called, to average gradients over the ranks."""
        for wrapper in self._called:
            if isinstance(wrapper, DistributedDataParallel):
                wrapper._pre_forward(result)
                result = wrapper._post_forward(result)
        return result
