"""Serve the draws of the user's code from generators of our own.

Torch's default generators, and those that a model holds, are shared with the program's other
threads. To seed one, or to put its state back, would repeat their numbers. A dispatch mode acts in
one thread only, so under it the shared generators are not touched at all.
"""

import contextvars
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from torchsens.model.compat.private_api import (
    DispatchMode,
    address_of,
    argument_names,
    decomposed,
    load_dynamo,
)

aten = torch.ops.aten

# These take no generator. Each makes an empty tensor, and fills it by an operation that does.
_FACTORIES = {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"}
_SETS_STATE = {"manual_seed", "set_state"}
_MAX_ARGUMENT = {aten.poisson.default: 2.0**62, aten.bernoulli.default: 1.0}  # a rate, a chance


def default_generators() -> dict[torch.device, torch.Generator]:
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return {generator.device: generator for generator in (torch.default_generator, *on_gpus)}


def state_of(generator: torch.Generator) -> bytes:
    return generator.get_state().numpy().tobytes()


class PrivateDraws(DispatchMode):
    """Replaces each default generator, and each of those `held`, by a private one.

    A private generator starts from `seed`, or else as a copy, and keeps its state from one `with`
    block to the next.
    """

    supports_higher_order_operators = True

    def __init__(self, held: Sequence[Any] = (), seed: int | None = None) -> None:
        super().__init__()
        load_dynamo()
        self.served = 0  # draws from the private generators
        self.constants = 0  # draws that follow a seed which the user's code has set
        self._seed = seed
        self._held = [address_of(each) for each in held if isinstance(each, torch.Generator)]
        self._reseeded: set[int] = set()
        self._private: dict[int | torch.device, torch.Generator] = {}

    def exempt_reseeded(self, call: Callable[[], object]) -> bool:
        """Stop replacing the generators that `call` seeds, as their numbers are its constants.

        Returns whether it found new ones. Comparing states cannot show a seeding, since the call
        may set the state that a generator has already. A profile hook can, and runs in a new thread
        so as to displace no other hook.
        """
        shared = {*self._held, *map(address_of, default_generators().values())}
        reseeded: set[int] = set()

        def hook(frame: FrameType, event: str, method: Any) -> None:
            owner = getattr(method, "__self__", None) if event == "c_call" else None
            if isinstance(owner, torch.Generator) and method.__name__ in _SETS_STATE:
                reseeded.add(address_of(owner))

        def watched() -> None:
            sys.setprofile(hook)
            with self:
                call()

        with ThreadPoolExecutor(1) as pool:
            pool.submit(contextvars.copy_context().run, watched).result()
        new = (reseeded & shared) - self._reseeded
        self._reseeded |= new
        return bool(new)

    def states(self) -> list[bytes]:
        """Those of the private generators that have served."""
        return list(map(state_of, self._private.values()))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in getattr(func, "tags", ()):
            return func(*args, **kwargs)
        _check_range(func, args)
        names = argument_names(func)
        if "generator" in names:
            place = names.index("generator")
            args, kwargs = args[:place], kwargs | dict(zip(names[place:], args[place:]))
            kwargs["generator"] = self._serve(kwargs.get("generator"), _device_of(args, kwargs))
        elif func.overloadpacket.__name__ in _FACTORIES:
            with self:
                return decomposed(func, *args, **kwargs)
        elif func is aten.native_dropout.default and args[2] is not False:
            with self:
                return _dropout(*args[:2])
        return func(*args, **kwargs)

    def _serve(self, given: torch.Generator | None, device: torch.device) -> torch.Generator | None:
        """The generator for a draw that was `given` this one."""
        default = default_generators().get(device)
        shared = given or default
        if address_of(shared) in self._reseeded:
            self.constants += 1
            return given
        key: int | torch.device
        if address_of(shared) == address_of(default):
            key, offset = device, 0
        elif (key := address_of(given)) in self._held:
            offset = 1 + self._held.index(key)
        else:
            return given
        if key not in self._private:
            self._private[key] = private = torch.Generator(device)
            if self._seed is not None:
                private.manual_seed(self._seed + offset)
            elif shared:
                private.set_state(shared.get_state())
        self.served += 1
        return self._private[key]


def _check_range(func: Any, args: Any) -> None:
    """Raise for a draw's rate or chance as a CPU does. A GPU would be lost to the process."""
    if func not in _MAX_ARGUMENT or args[0].is_cpu:
        return
    if not ((args[0] >= 0) & (args[0] <= _MAX_ARGUMENT[func])).all():
        name = func.overloadpacket.__name__
        raise RuntimeError(f"{name} was given a number that is out of its range")


def _device_of(args: Any, kwargs: Any) -> torch.device:
    devices = [each.device for each in (*args, *kwargs.values()) if isinstance(each, Tensor)]
    device = kwargs.get("device") or next(iter(devices), "cpu")
    return torch.empty(0, device=device).device  # with its index


def _dropout(x: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """A GPU's dropout is one kernel, which takes no generator."""
    kept = torch.empty_like(x).bernoulli_(1 - p)
    return x * kept / (1 - p or 1), kept.bool()
