"""Trace the ATen operations of one call into an `fx` graph.

`make_fx` gives the same graph, but builds a proxy and a fake tensor for each operation, which takes
several times as long as the call itself.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode_stack
from torch.utils.weak import WeakIdKeyDictionary

from torchsens.model.capture.tensors import map_tensors

aten = torch.ops.aten


class _Blank(Tensor):
    """The shape, strides, dtype and device of a node's value, with no memory behind them."""

    __torch_function__: Any = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:
        return NotImplemented


@functools.lru_cache(1024)
def _blank(shape: Any, strides: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    return Tensor._make_wrapper_subclass(_Blank, shape, strides, dtype=dtype, device=device)


def _blank_like(tensor: Tensor) -> Tensor | None:
    if tensor.layout != torch.strided:
        return None
    return _blank(tensor.shape, tensor.stride(), tensor.dtype, tensor.device)


@functools.cache
def _is_composite(func: Any) -> bool:
    """Whether it is defined only by other operations, into which autograd would decompose it."""
    has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, func.name())
    return func.namespace != "prim" and has("CompositeImplicitAutograd") and not has("CPU")


def is_label(func: Any) -> bool:
    """Whether it opens or closes a range of the profiler, which changes no number."""
    return getattr(func, "__module__", None) == "torch._ops.profiler"


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.module = fx.GraphModule(nn.Module(), fx.Graph())
        self._nodes: Any = WeakIdKeyDictionary()
        self._constants: dict[int, tuple[str, Tensor]] = {}
        self._literals: dict[int, Tensor] = {}  # by storage: scalars that are written in the code

    def node_of(self, tensor: Tensor) -> fx.Node:
        if (node := self._nodes.get(tensor)) is not None:
            return node
        name, _ = self._constants.setdefault(id(tensor), (f"c{len(self._constants)}", tensor))
        self.module.register_buffer(name, tensor)
        node = self.module.graph.create_node("get_attr", name)
        node.meta["val"] = _blank_like(tensor)
        return node

    def track(self, value: Any, node: fx.Node) -> None:
        node.meta["val"] = map_tensors(_blank_like, value)
        if isinstance(value, Tensor):
            self._nodes[value] = node
        elif isinstance(value, list | tuple):
            for place, item in enumerate(value):
                self.track(item, self.module.graph.call_function(operator.getitem, (node, place)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, read = kwargs or {}, list[Tensor]()
        if is_label(func):
            return func(*args, **kwargs)
        if any(kind not in (Tensor, nn.Parameter) for kind in types):
            return NotImplemented  # let the subclass unwrap to plain tensors first
        if _is_composite(func):
            with self:
                return func.decompose(*args, **kwargs)
        map_tensors(read.append, (args, kwargs))
        traced = [tensor for tensor in read if tensor in self._nodes]
        literal = all(map(self._is_literal, traced))
        if torch.Tag.data_dependent_output in func.tags:
            if not literal:
                raise RuntimeError(f"{func} hands a traced tensor's value to Python")
            return func(*args, **kwargs)
        fresh = func is aten.lift_fresh.default
        func = aten.lift_fresh_copy.default if fresh else func  # the call may write to it
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.is_meta:  # forward mode is asking for a shape
            return result
        inputs = map_tensors(self.node_of, (args, kwargs))
        self.track(result, self.module.graph.create_node("call_function", func, *inputs))
        if literal and (fresh or traced) and torch.Tag.nondeterministic_seeded not in func.tags:
            map_tensors(self._mark_literal, result)
        elif func._schema.is_mutable:  # once written to, through any view, it is no literal
            for tensor in read:
                self._literals.pop(_storage(tensor), None)
        return result

    def _is_literal(self, tensor: Tensor) -> bool:
        return bool(self._literals) and _storage(tensor) in self._literals

    def _mark_literal(self, tensor: Tensor) -> None:
        if tensor.numel() == 1 and _storage(tensor):
            self._literals[_storage(tensor)] = tensor


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else 0


def is_tracing() -> bool:
    return any(isinstance(mode, _Tracer) for mode in _get_current_dispatch_mode_stack())


def graph_of(function: Callable[..., Any], inputs: list[Tensor]) -> fx.GraphModule:
    """Trace `function(*inputs)`. The module's code is not generated until `recompile` is called.

    Each node has the shape, strides, dtype and device of its value, as a `_Blank` in `meta["val"]`.
    """
    tracer = _Tracer()
    graph = tracer.module.graph
    for place, tensor in enumerate(inputs):
        tracer.track(tensor, graph.placeholder(f"input{place}"))
    with tracer:
        result = function(*inputs)
    graph.output(map_tensors(tracer.node_of, result))
    return tracer.module
