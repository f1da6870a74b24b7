"""Turn the user's stateful callables into pure functions of a tuple of tensors, `theta`.

`theta` holds a copy of every floating-point tensor that the callables read: parameters, buffers and
tensors they close over. The user's own tensors are never written to or differentiated.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.default_device import user_default_device
from torchsens.model.capture.reachable_state import attributes, reach
from torchsens.model.capture.snapshot import Snapshot
from torchsens.model.compat.dynamo import uncompiled
from torchsens.model.compat.private_api import tensor_stores, uncached
from torchsens.model.compat.stand_ins import stand_in
from torchsens.model.compat.wrappers import Wrappers
from torchsens.model.noise.private_generators import PrivateDraws

Theta = tuple[Tensor, ...]

_OPERATORS = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"
_AUGMENTED = {"__setitem__", *(f"__i{name}__" for name in _OPERATORS)}


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    kind = type(tree)  # tested first, as `isinstance` is slow for a Tensor
    if kind is tuple or kind is list:
        return kind([map_tensors(function, item) for item in tree])
    if kind is dict:
        return {key: map_tensors(function, item) for key, item in tree.items()}
    return function(tree) if isinstance(tree, Tensor) else tree


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def name_of(function: Any) -> str:
    """The name of a call that a mode sees. That of a property has a dot, as in ".shape"."""
    name = getattr(function, "__name__", type(function).__name__)
    return "." + getattr(function.__self__, "__name__", "?") if name == "__get__" else name


def is_in_place(name: str) -> bool:
    return name in _AUGMENTED or (name.endswith("_") and not name.endswith("__"))


class Substitute(TorchFunctionMode):
    """Swaps in theta and the stand-in calls, and skips writes to the user's tensors (counters)."""

    def __init__(self, capture: "Capture", theta: Sequence[Tensor]) -> None:
        super().__init__()
        self.given = capture.as_given(theta)
        self.stand_ins = {id(source): copy for source, copy in zip(capture.sources, self.given)}
        self.stand_ins |= capture.moved
        self.guarded = {*capture.fixed, *self.stand_ins, *map(id, self.given)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = name_of(func)
        if args and id(args[0]) in self.guarded and is_in_place(name):
            return args[0]
        args, kwargs = map_tensors(lambda t: self.stand_ins.get(id(t), t), (args, kwargs or {}))
        return (stand_in(name, func, args, kwargs) or func)(*args, **kwargs)


class Colocating(TorchFunctionMode):
    """Moves mixed host and GPU operands to the GPU, or to the device of the one written to.

    A function is given its tensors and its random numbers on the run's device, even if they were on
    the host. Any tensor that it makes on the host to go with them has to follow.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **kwargs or {})
        except RuntimeError:  # only then, as some functions want an operand on the host
            tensors = list[Tensor]()
            map_tensors(tensors.append, (args, kwargs))
            remote = [tensor for tensor in tensors if not tensor.is_cpu]
            if len(remote) in (0, len(tensors)):
                raise
        device = (tensors if is_in_place(name_of(func)) else remote)[0].device
        args, kwargs = map_tensors(lambda tensor: tensor.to(device), (args, kwargs or {}))
        return func(*args, **kwargs)


class Capture:
    """The tensors behind the user's callables, and the means to call those with other values."""

    def __init__(
        self, owners: dict[str, object], dtype: torch.dtype, device: torch.device, *others: object
    ) -> None:
        """The tensors of `owners` get public names. `others` are further models or functions."""
        self.dtype, self.device = dtype, device
        self.roots = *owners.values(), *others
        # `watched` holds the Python state in which a recording may find a cache.
        self._modules, self.watched, distributions, self.generators = reach(*self.roots)
        self.draws = PrivateDraws(self.generators)  # for the calls that study a function
        self.wrappers = Wrappers(self._modules)
        # The caches outside the modules' attributes. Both kinds are restored after each call.
        self.caches: list[Any] = distributions
        self.has_side_effects = False  # whether a call has written to a cache or an attribute
        self.sources: list[Tensor] = []  # the user's tensors, of which theta holds copies
        self.theta: list[Tensor] = []
        self.fixed: dict[int, Tensor] = {}  # integer and boolean tensors, by id: part of the trace
        self.moved: dict[int, Tensor] = {}  # copies of those that are on another device
        self.names: dict[str, int] = {}  # public name -> place in theta
        self.needs_mode = False  # whether calls must run under `Substitute`
        # For each tensor of a module: its dict, its name, and its place in theta or a fixed tensor.
        self._slots: list[tuple[dict[str, Any], str, int | Tensor]] = []
        for prefix, owner in owners.items():
            if isinstance(owner, nn.Module):
                self._adopt(prefix, owner)

    def fork(self) -> "Capture":
        """A copy that can take in more tensors, leaving this one unchanged."""
        other = object.__new__(Capture)
        for name, value in vars(self).items():
            setattr(other, name, value.copy() if isinstance(value, list | dict) else value)
        return other

    def _adopt(self, prefix: str, module: nn.Module) -> None:
        if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
            raise TypeError("TorchScript hides a module's tensors; pass the module unscripted")
        for name, tensor in (*module.named_parameters(), *module.named_buffers()):
            if (place := self.lift(tensor)) is not None:
                self.names[prefix + name] = place
        for store in (store for part in module.modules() for store in tensor_stores(part)):
            for name, held in store.items():
                if held is not None:
                    place = self.lift(held)
                    self._slots.append(
                        (store, name, self.moved.get(id(held), held) if place is None else place)
                    )

    def lift(self, tensor: Tensor) -> int | None:
        """Take `tensor` into theta and return its place. One that cannot vary is kept `fixed`."""
        if tensor.layout != torch.strided and tensor.requires_grad:
            raise TypeError(
                "a sparse tensor cannot be differentiated; freeze it, or hold its values in a "
                "dense parameter and add them up with index_add"
            )
        if not _may_vary(tensor):
            self.fixed[id(tensor)] = tensor
            if tensor.device != self.device and id(tensor) not in self.moved:
                self.moved[id(tensor)] = copy = self.copy(tensor)
                self.fixed[id(copy)] = copy
            return None
        for place, source in enumerate(self.sources):
            if source is tensor:
                return place
        self.sources.append(tensor)
        self.theta.append(self.copy(tensor))
        return len(self.sources) - 1

    def forget(self, name: str) -> None:
        """Take an unused tensor, or all the parts under its name, out of what is differentiated."""
        for key in [key for key in self.names if name in (key, key.partition(".")[0])]:
            place = self.names.pop(key)
            self.sources[place] = self.sources[place].detach()

    def copy(self, tensor: Tensor) -> Tensor:
        if not _may_vary(tensor):
            return tensor.to(self.device)
        return as_real(tensor.detach()).to(self.device, self.dtype, copy=True).contiguous()

    def as_given(self, theta: Sequence[Tensor]) -> list[Tensor]:
        """Theta as the user's code expects it, with its complex tensors complex again.

        Theta itself is real, so that a complex parameter's gradient is by its two parts.
        """
        # `view_as_complex` would need each tangent to start at an even offset.
        pairs = zip(self.sources, theta)
        return [
            torch.complex(*copy.unbind(-1)) if source.is_complex() else copy
            for source, copy in pairs
        ]

    @contextlib.contextmanager
    def lending(self, theta: Sequence[Tensor], places: Sequence[int]) -> Iterator[None]:
        """Within the block, the user's own tensors at these places have the data of `theta`."""
        pairs = [(self.sources[n], self.sources[n].data) for n in places]
        given = self.as_given(theta)
        try:
            for place, (tensor, data) in zip(places, pairs):
                tensor.data = given[place].to(data, copy=True)
            yield
        finally:
            for tensor, data in pairs:
                tensor.data = data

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
        # torch.func.functional_call does this too, but costs more than a small model's whole drift.
        before = [store[name] for store, name, _ in self._slots]
        given = getattr(mode, "given", None) or self.as_given(theta)
        try:
            for store, name, entry in self._slots:
                store[name] = given[entry] if isinstance(entry, int) else entry
            with self.running_user_code(), mode or contextlib.nullcontext():
                return function(*args)
        finally:
            for (store, name, _), original in zip(self._slots, before):
                store[name] = original

    @contextlib.contextmanager
    def running_user_code(self) -> Iterator[None]:
        """A block for the user's code to run in. What it stores is undone on the way out."""
        snapshot = Snapshot([*attributes(self._modules), *self.caches])
        colocating = contextlib.nullcontext() if self.device.type == "cpu" else Colocating()
        try:
            with (
                user_default_device(),
                uncompiled(),
                uncached(),
                self.wrappers.bypassed(),
                colocating,
            ):
                yield
        finally:
            self.has_side_effects |= snapshot.restore()


def _may_vary(tensor: Tensor) -> bool:
    real = tensor.is_floating_point() and tensor.layout == torch.strided
    return real or (tensor.is_complex() and tensor.requires_grad)
