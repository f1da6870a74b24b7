"""Find the state that the user's functions can reach: attributes, closures and globals.

The search is bounded, and stays out of other libraries' objects. So it may miss some state, and
whatever relies on it for a number must also check the functions' behaviour.
"""

import argparse
import functools
import inspect
import os
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsens.model.capture.python_state import CONTAINERS, UNBOUND, Variables, is_memo, read
from torchsens.model.noise.detection import GENERATORS

# These keep a search to some milliseconds where a model refers to a data set or a trainer.
_MOST_OBJECTS = 4096  # apart from modules, which are all followed
_MOST_ITEMS = 1024  # of one container
_MOST_BYTES = 2**20  # of one NumPy array

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_RECORDS = (nn.Module, SimpleNamespace, argparse.Namespace, torch.distributions.Distribution)
_MODULES_OWN = frozenset(vars(nn.Module()))
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    *(f"{folder}{os.sep}" for folder in (Path(torch.__file__).parent, Path(__file__).parents[2])),
)


class Reach(NamedTuple):
    modules: list[nn.Module]
    holders: list[Any]  # all other state, the modules' attributes included
    laws: list[dict[str, Any]]  # the attributes of distributions, which cache what they derive
    generators: list[Any]  # of random numbers


def reach(*roots: object) -> Reach:
    found, room = Reach([], [], [], []), _MOST_OBJECTS
    queue: deque[Any] = deque(roots)
    seen = {id(UNBOUND): UNBOUND}  # kept alive, so that no id is used twice
    while queue:
        value = queue.popleft()
        if type(value) in _ATOMS or id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, nn.Module):
            found.modules.append(value)
            queue.extend([*value._modules.values(), *_parts(value)])
        elif isinstance(value, GENERATORS):
            found.generators.append(value)
        elif _is_holder(value):
            if not _is_empty(value) and (room := room - 1) < 0:
                continue
            found.holders.append(value)
            if isinstance(value, (*CONTAINERS, Variables)):
                queue.extend(read(value))
            elif is_memo(value):
                queue.append(inspect.unwrap(value))
        elif room > 0 and not isinstance(value, Tensor):
            found.laws.extend(
                [vars(value)] if isinstance(value, torch.distributions.Distribution) else []
            )
            queue.extend(_parts(value))
    return found


def attributes(modules: list[nn.Module]) -> Iterator[Any]:
    """What a module's own code may write to: its attributes, and the containers among them."""
    for module in modules:
        own = vars(module)
        yield from (own, module._parameters, module._buffers, module._modules)
        yield module._non_persistent_buffers_set
        for name in own.keys() - _MODULES_OWN:
            if isinstance(own[name], CONTAINERS):
                yield own[name]


def _is_empty(value: Any) -> bool:
    """Each module has a dozen empty dicts of hooks, which lead nowhere."""
    return isinstance(value, CONTAINERS) and not value


def _is_holder(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= _MOST_BYTES and value.flags.writeable
    if isinstance(value, CONTAINERS):
        return len(value) <= _MOST_ITEMS
    return isinstance(value, Variables) or is_memo(value)


def _parts(value: Any) -> Iterator[Any]:
    """What an object that is no holder leads to."""
    if isinstance(value, tuple):
        yield from value[:_MOST_ITEMS]
    elif isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property | staticmethod | classmethod):
        yield value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, FunctionType):
        yield from _variables(value)
    elif isinstance(value, type):
        if _is_users(value.__module__):
            yield from (Variables(value, tuple(vars(value))), *value.__bases__)
    elif isinstance(value, _RECORDS) or _is_users(type(value).__module__):
        yield from (getattr(value, "__dict__", None), type(value))
        slots = vars(type(value)).items() if hasattr(type(value), "__slots__") else ()
        yield Variables(value, tuple(n for n, own in slots if inspect.ismemberdescriptor(own)))


def _variables(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    yield from (Variables(cell, ("cell_contents",)) for cell in function.__closure__ or ())
    if _is_users(function.__globals__.get("__name__")):
        names = _names(function.__code__)
        yield (scope := Variables(function.__globals__, names))
        for value in read(scope):  # as in `config.target`
            if isinstance(value, ModuleType) and _is_users(value.__name__):
                yield Variables(vars(value), names)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (_names(own) for own in code.co_consts if isinstance(own, CodeType))
    return sum(inner, code.co_names)


@functools.cache
def _is_users(module: str | None) -> bool:
    """Whether the Python module of this name is neither Python's own nor an installed library."""
    if module == "__main__":
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    standard = (module or "").partition(".")[0] in sys.stdlib_module_names
    return not standard and not file.startswith(_LIBRARIES)
