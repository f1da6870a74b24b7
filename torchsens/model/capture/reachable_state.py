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
from torchsens.model.capture.snapshot import is_empty
from torchsens.model.compat.private_api import other_stores, tensor_stores
from torchsens.model.noise.detection import GENERATORS

# These keep a search to some milliseconds where a model refers to a data set or a trainer.
_MOST_OBJECTS = 4096  # apart from modules, which are all followed
_MOST_ITEMS = 1024  # of one container
_MOST_BYTES = 2**20  # of one NumPy array

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
# The library classes whose attributes are searched, as those of the user's classes are.
_SEARCHED_TYPES = (nn.Module, SimpleNamespace, argparse.Namespace, torch.distributions.Distribution)
_BASE_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    *(f"{folder}{os.sep}" for folder in (Path(torch.__file__).parent, Path(__file__).parents[2])),
)


class Reach(NamedTuple):
    modules: list[nn.Module]
    holders: list[Any]  # all other state, the modules' attributes included
    distributions: list[dict[str, Any]]  # their attributes, where they cache what they derive
    generators: list[Any]  # of random numbers


def reach(*roots: object) -> Reach:
    """Search breadth first from `roots`, and sort what is found by kind."""
    found, budget = Reach([], [], [], []), _MOST_OBJECTS
    queue: deque[Any] = deque(roots)
    seen = {id(UNBOUND): UNBOUND}  # kept alive, so that no id is used twice
    while queue:
        value = queue.popleft()
        if type(value) in _ATOMS or id(value) in seen:
            continue
        seen[id(value)] = value
        if is_empty(value):  # each module has a dozen empty dicts of hooks, which lead nowhere
            found.holders.append(value)
        elif isinstance(value, nn.Module):
            found.modules.append(value)
            queue.extend([*value.children(), *_referents(value)])
        elif isinstance(value, GENERATORS):
            found.generators.append(value)
        elif _is_holder(value):
            if (budget := budget - 1) < 0:
                continue
            found.holders.append(value)
            if isinstance(value, (*CONTAINERS, Variables)):
                queue.extend(read(value))
            elif is_memo(value):
                queue.append(inspect.unwrap(value))
        elif budget > 0 and not isinstance(value, Tensor):
            found.distributions.extend(
                [vars(value)] if isinstance(value, torch.distributions.Distribution) else []
            )
            queue.extend(_referents(value))
    return found


def attributes(modules: list[nn.Module]) -> Iterator[Any]:
    """What a module's own code may write to: its attributes, and the containers among them."""
    for module in modules:
        namespace = vars(module)
        yield from (namespace, *tensor_stores(module), *other_stores(module))
        for name in namespace.keys() - _BASE_MODULE_ATTRIBUTES:
            if isinstance(namespace[name], CONTAINERS):
                yield namespace[name]


def _is_holder(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= _MOST_BYTES and value.flags.writeable
    if isinstance(value, CONTAINERS):
        return len(value) <= _MOST_ITEMS
    return isinstance(value, Variables) or is_memo(value)


def _referents(value: Any) -> Iterator[Any]:
    """The objects to search next, from one that is not itself a holder."""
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
        if _is_user_module(value.__module__):
            yield from (Variables(value, tuple(vars(value))), *value.__bases__)
    elif isinstance(value, _SEARCHED_TYPES) or _is_user_module(type(value).__module__):
        yield from (getattr(value, "__dict__", None), type(value))
        slots = vars(type(value)).items() if hasattr(type(value), "__slots__") else ()
        yield Variables(
            value, tuple(n for n, member in slots if inspect.ismemberdescriptor(member))
        )


def _variables(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    yield from (Variables(cell, ("cell_contents",)) for cell in function.__closure__ or ())
    if _is_user_module(function.__globals__.get("__name__")):
        names = _names_used(function.__code__)
        yield (scope := Variables(function.__globals__, names))
        for value in read(scope):  # as in `config.target`
            if isinstance(value, ModuleType) and _is_user_module(value.__name__):
                yield Variables(vars(value), names)


def _names_used(code: CodeType) -> tuple[str, ...]:
    """The global and attribute names in `code`, and in the functions nested in it."""
    inner = (_names_used(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(inner, code.co_names)


@functools.cache
def _is_user_module(module: str | None) -> bool:
    """Whether the Python module of this name is neither Python's own nor an installed library."""
    if module == "__main__":
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    standard = (module or "").partition(".")[0] in sys.stdlib_module_names
    return not standard and not file.startswith(_LIBRARIES)
