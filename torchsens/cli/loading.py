"""Models and observables from their names on the command line."""

import ast
import functools
import importlib.util
import inspect
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsens import models
from torchsens.cli import values
from torchsens.errors import first_line
from torchsens.model import Observable
from torchsens.model.state.layout import PartsLayout, flattened
from torchsens.model.state.starts import Start, readings
from torchsens.sde import SDE, Map

STOCK = {
    "lorenz": models.Lorenz63,
    "lorenz96": models.Lorenz96,
    "ou": models.OrnsteinUhlenbeck,
    "double-well": models.DoubleWell,
    "rossler": models.Rossler,
}


@functools.lru_cache(4)
def _module(path: Path, modified: int) -> Any:
    """Run a file as a script, with its folder first on the path, but not as `__main__`.

    `modified` only serves as a key of the cache.
    """
    spec = importlib.util.spec_from_file_location(f"_torchsens_user_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{path} is not a Python file")
    sys.path.insert(0, str(path.parent))
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    try:
        # Decoded here, so that a file which Windows saved as UTF-16 runs too.
        raw = path.read_bytes()
        source = raw.decode("utf-16") if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else raw
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise ValueError(f"{path} failed to run: {first_line(error)}") from error
    return module


def _from_file(reference: str) -> tuple[Any, Any]:
    """The object that `FILE.py:NAME` names, and its module."""
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    module = _module(path, path.stat().st_mtime_ns)
    if not hasattr(module, name):
        known = [key for key, item in vars(module).items() if callable(item) and key[0] != "_"]
        raise ValueError(f"{file} has no {name!r}; it has {', '.join(known) or 'nothing to run'}")
    return getattr(module, name), module


def _stock(name: str) -> Any:
    def plain(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower().replace("ö", "o")))

    for key, model in STOCK.items():
        if plain(name) in (plain(key), plain(model.__name__)):
            return model
    raise ValueError(f"unknown model {name!r}; use {', '.join(STOCK)}, or FILE.py:NAME")


def _build(source: Any, settings: dict[str, Any]) -> Any:
    """Call a class or a factory with those of `settings` that it takes, and remove them."""
    if not (inspect.isclass(source) or inspect.isfunction(source)):
        return source
    parameters = inspect.signature(source).parameters
    needed = [n for n, p in parameters.items() if p.default is p.empty and n not in settings]
    if needed and not inspect.isclass(source):
        return source  # it wants a state: a drift
    arguments = {name: settings.pop(name) for name in parameters if name in settings}
    for name, value in arguments.items():
        if type(parameters[name].default) is int and isinstance(value, float) and value % 1 == 0:
            arguments[name] = int(value)
    return source(**arguments)


def _assign(model: Any, name: str, value: Any) -> None:
    tensors = {}
    if isinstance(model, nn.Module):
        tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    tensor = tensors.get(name, tensors.get(f"drift.{name}", tensors.get(f"step.{name}")))
    if tensor is None:
        raise ValueError(f"the model has no {name!r} to set; it has {', '.join(tensors) or 'none'}")
    new = torch.tensor(value, dtype=tensor.dtype)
    if new.ndim and new.shape != tensor.shape and name != "sigma":
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, got {tuple(new.shape)}")
    tensor.data = new if new.ndim else new.expand_as(tensor).clone()


def model_and_start(args: Namespace) -> tuple[Any, Start]:
    source, module = _from_file(args.model) if ":" in args.model else (_stock(args.model), None)
    settings = dict(args.set) | ({} if args.sigma is None else {"sigma": args.sigma})
    if args.command == "zero-noise" and args.sigma is not None:
        raise ValueError("zero-noise takes --sigmas, not --sigma")
    dtype, default = args.dtype and getattr(torch, args.dtype), torch.get_default_dtype()
    torch.set_default_dtype(dtype or default)  # so that 8/3 gets all its digits
    try:
        model = _build(source, settings)
    finally:
        torch.set_default_dtype(default)
    x0 = args.x0 or getattr(model, "x0", getattr(module, "x0", None))
    if x0 is None:
        raise ValueError("the model has no starting point; give --x0")
    if args.shape and not isinstance(x0, Tensor | Distribution):
        x0 = np.reshape(x0, args.shape).tolist()
    if args.command != "zero-noise" and not hasattr(model, "noise_type"):
        if "sigma" not in settings:
            raise ValueError(
                f"{args.model} is a drift with no noise; give --sigma, which is 0 for an ODE"
            )
        sigma, shape = settings.pop("sigma"), args.shape
        model = Map(model, sigma, args.map, shape) if args.map else SDE(model, sigma, shape)
    elif args.map or args.shape:
        raise ValueError("--map and --shape describe a bare function, not a whole model")
    for name, value in settings.items():
        _assign(model, name, value)
    if isinstance(model, nn.Module):
        model.to(args.device, dtype)
    (start, layout, law), *others = readings(x0, model)
    if law or others or isinstance(layout, PartsLayout):  # it goes to the model's device
        return model, x0
    start = start.to(args.device, dtype)
    return model, torch.view_as_complex(start) if layout.complex else start


def observable(text: str | None, size: int) -> Observable:
    """The observable that `text` names. A formula reads any state as `size` real numbers."""
    if text is None:
        return lambda state: flattened(state) if size > 1 else flattened(state)[:, 0]
    if ".py:" in text:
        return _build(_from_file(text)[0], {})
    source = values.tidy(text)
    if all(part.strip().isdigit() for part in source.split(",")):
        source = ",".join(f"x[{part}]" for part in source.split(","))
    try:
        tree = ast.parse(source, mode="eval")
    except SyntaxError:
        raise ValueError(f"cannot read the observable {text!r}") from None
    # In x[2] and mean(x), x is the whole state. Otherwise x, y and z are its coordinates.
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    whole = "[" in source or bool(names & {"mean", "sum"}) or size > 3
    code = compile(tree, "--observable", "eval")
    known = {"x", "mean", "sum", "pi", *([] if whole else "xyz"[:size])}
    for name in names - known:
        if not hasattr(torch, name):
            raise ValueError(f"unknown name {name!r} in the observable; use x[0] to x[{size - 1}]")
    scope = {name: getattr(torch, name) for name in names - known}
    scope |= {"pi": torch.pi, "mean": lambda v: v.mean(0), "sum": lambda v: v.sum(0)}

    def formula(state: Tensor) -> Tensor:
        state = flattened(state)
        result = eval(code, scope | ({"x": state.T} if whole else dict(zip("xyz", state.T))))
        if isinstance(result, tuple | list):
            return torch.stack([part.to(state.dtype) for part in result], -1)
        return result.T if getattr(result, "ndim", 0) == 2 else result

    return formula
