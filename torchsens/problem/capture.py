"""Turn the user's stateful callables into pure functions of a tuple of tensors, `theta`.

`theta` holds a copy of every floating-point tensor that the callables read: parameters, buffers and
tensors they close over. The user's own tensors are never written to or differentiated.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Theta = tuple[Tensor, ...]

_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow")} | {"__setitem__"}


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, item) for item in tree)
    if type(tree) is dict:
        return {key: map_tensors(function, item) for key, item in tree.items()}
    return tree


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    return "." + getattr(function.__self__, "__name__", "?") if name == "__get__" else name


def is_in_place(name: str) -> bool:
    return name in _AUGMENTED or (name.endswith("_") and not name.endswith("__"))


class Substitute(TorchFunctionMode):
    """Swaps the user's tensors for their stand-ins, and skips writes to them (call counters)."""

    def __init__(self, capture: "Capture", theta: Sequence[Tensor]) -> None:
        super().__init__()
        self.stand_ins = {id(own): copy for own, copy in zip(capture.sources, theta)}
        self.guarded = {*capture.fixed, *self.stand_ins, *map(id, theta)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and id(args[0]) in self.guarded and is_in_place(name_of(func)):
            return args[0]
        args, kwargs = map_tensors(lambda t: self.stand_ins.get(id(t), t), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Holder(nn.Module):
    def forward(self, mode: Any, function: Callable[..., Any], *args: Tensor) -> Any:
        with mode:
            return function(*args)


class Capture:
    """The tensors behind the user's callables, and the means to call those with other values."""

    def __init__(self, owners: dict[str, object], dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        self.sources: list[Tensor] = []
        self.theta: list[Tensor] = []
        self.fixed: dict[int, Tensor] = {}  # integer and boolean tensors, by id: part of the trace
        self.names: dict[str, int] = {}  # public name -> place in theta
        self.needs_mode = False
        self._holder = _Holder()
        self._places: dict[str, int] = {}
        self._fixed_buffers: dict[str, Tensor] = {}
        for number, (prefix, owner) in enumerate(owners.items()):
            if isinstance(owner, nn.Module):
                self._adopt(f"m{number}", prefix, owner)

    def _adopt(self, attribute: str, prefix: str, module: nn.Module) -> None:
        if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
            raise TypeError("TorchScript hides a module's tensors; pass the module unscripted")
        self._holder.add_module(attribute, module)
        for name, tensor in (*module.named_parameters(), *module.named_buffers()):
            place = self.lift(tensor)
            if place is None:
                self._fixed_buffers[f"{attribute}.{name}"] = tensor
            else:
                self.names[prefix + name] = self._places[f"{attribute}.{name}"] = place

    def lift(self, tensor: Tensor) -> int | None:
        """Take `tensor` into theta if it is floating-point, and say where."""
        if not tensor.is_floating_point():
            self.fixed[id(tensor)] = tensor
            return None
        for place, source in enumerate(self.sources):
            if source is tensor:
                return place
        self.sources.append(tensor)
        self.theta.append(self.copy(tensor))
        return len(self.sources) - 1

    def forget(self, name: str) -> None:
        """Take a tensor that plays no part out of what can be differentiated."""
        if (place := self.names.pop(name, None)) is not None:
            self.sources[place] = self.sources[place].detach()

    def copy(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self.device, self.dtype, copy=True).contiguous()

    def call(
        self,
        theta: Sequence[Tensor],
        function: Callable[..., Any],
        *args: Tensor,
        mode: TorchFunctionMode | None = None,
    ) -> Any:
        """`function(*args)`, with `theta` in place of the user's tensors."""
        if mode is None and self.needs_mode:
            mode = Substitute(self, theta)
        values = {name: theta[place] for name, place in self._places.items()} | self._fixed_buffers
        inputs = (mode or contextlib.nullcontext(), function, *args)
        with _uncompiled():
            return torch.func.functional_call(self._holder, values, inputs)


def _uncompiled() -> Any:
    """Look through `torch.compile`. If Dynamo is not loaded yet, nothing has been compiled."""
    if "torch._dynamo" in sys.modules:
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()
