"""A step of one path as scalar operations, and its evaluation on Dr.Jit values."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.fused.device import Device
from torchsens.backends.fused.lowering import lower
from torchsens.backends.fused.precomputation import precompute
from torchsens.backends.fused.products import dense_products
from torchsens.backends.fused.scalars import Scalars
from torchsens.backends.fused.symbols import Algebra, Symbol, kind_of
from torchsens.backends.nodes import value_of
from torchsens.backends.trace import Step, flatten, trace
from torchsens.errors import NotFusable
from torchsens.programs.base import State, StepInput

Values = dict[int, Any]

_TABLES = 0  # the blank node stands for the whole array of constants
_STREAM = -1  # and this for the formula's `stream`
_REGISTERS = 128  # for a GPU thread's weights. More would spill into a copy for each thread.
_FREE = {"input", "literal", "neg"}
_COMPARISONS = {"lt", "le", "eq", "ne", "and_", "or_", "not"}
_CHEAP = {"add", "mul", "fma", "select", "abs", "cast", *_COMPARISONS}


def load_of(carried: int, shared: int = 0) -> int:
    """A measure of the time to compile. It raises `NotFusable` if that is over the limit.

    LLVM's time goes with the number of values that outlive a step, more than with its length.
    """
    load = 3 * carried + shared
    if load > limits.FUSED_LOAD:
        raise NotFusable(
            f"its state, derivatives and parameters make a load of {load:,}, and the limit is "
            f"{limits.FUSED_LOAD:,}"
        )
    return load


class Formula:
    """One path's step as a scalar graph.

    Inputs and outputs are flat lists of nodes, in the order of `trace.flatten`.
    """

    def __init__(
        self, step: Step, at: StepInput, adjoint: State | None, held: tuple[str, ...] = ()
    ) -> None:
        """The step leaves the state's `held` entries as they are."""
        self.graph = graph = Scalars(6 * limits.FUSED_OPERATIONS)
        algebra = Algebra(graph)
        fixed = len(at.theta) + len(at.settings)
        # Lowering would find a step too large as well, but only after seconds of work.
        inputs = flatten(at, adjoint)
        graph.reserve(entries := sum(tensor.numel() for tensor in inputs))
        module = trace(step, at, list(adjoint or at.state), adjoint)
        given = list(module.graph.find_nodes(op="placeholder"))
        of_state, constants = dict(zip(at.state, given[fixed + 2 :])), given[:fixed]
        # An adjoint reads the forward step's constants, so it cannot have precomputed ones added.
        self._for_all_paths = None if adjoint else precompute(module, constants, given[fixed])
        constants += self._for_all_paths.results if self._for_all_paths else []
        self._held = held
        self._for_each_path = (
            precompute(module, constants + [of_state[name] for name in held], None)
            if held
            else None
        )
        path_constants = self._for_each_path.results if self._for_each_path else []
        inputs[fixed:fixed] = map(value_of, constants[fixed:])
        fixed, end = len(constants), len(inputs)
        graph.reserve(entries + dense_products(module.graph, fixed))
        symbols = []
        for number, tensor in enumerate([*inputs, *map(value_of, path_constants)]):
            nodes = graph.inputs(tensor.numel(), kind_of(tensor.dtype), number < fixed)
            numbers = torch.arange(nodes.start, nodes.stop, device="cpu")
            symbols.append(Symbol(numbers.reshape(tensor.shape), tensor.dtype))
        results = lower(algebra, module, symbols)
        carried = symbols[end - len(results) : end]

        self.constants = _nodes(symbols[:fixed])
        self.varying = _nodes(symbols[fixed:end])  # the index, normals, state and adjoint
        self.per_path = _nodes(symbols[end:])  # each path's constants
        self.outputs = _nodes([algebra.lift(r, old.dtype) for r, old in zip(results, carried)])
        self.needed = graph.needed(self.outputs)
        self._looped = [n for n in self.needed if not graph.nodes[n].shared]
        ops = [graph.nodes[n].op for n in self._looped if graph.nodes[n].op not in _FREE]
        self.cost = sum(1 if op in _CHEAP else 10 for op in ops)
        read = {arg for n in self._looped for arg in graph.nodes[n].args if graph.nodes[arg].shared}
        self._weights = {n for n in read & {*self.constants} if graph.nodes[n].kind is np.float32}
        self.load = max(load_of(len(self.outputs), len(read) + len(self.per_path)), len(ops) // 4)
        if len(ops) > limits.FUSED_OPERATIONS:
            raise NotFusable(
                f"its step has {len(ops):,} operations; the limit is {limits.FUSED_OPERATIONS:,}"
            )

    def extended(self, constants: list[Tensor]) -> list[Tensor]:
        """The parameters and the settings, followed by what torch precomputes from them."""
        return constants + (self._for_all_paths.work(*constants) if self._for_all_paths else [])

    def for_each_path(self, constants: list[Tensor], state: State) -> list[Tensor]:
        """What torch precomputes for each path, from the `extended` constants and held entries."""
        if not (precomputed := self._for_each_path):
            return []
        held = [state[name][:, None] for name in self._held]
        return torch.func.vmap(lambda *entries: precomputed.work(*constants, *entries))(*held)

    def stream(self, device: Device, constants: Tensor) -> Any:
        """The weights in their order of use, if they are too many for a GPU thread's registers."""
        if not device.cuda or len(self._weights) <= _REGISTERS:
            return None
        return device.stream(constants[self._weight_order])

    @functools.cached_property
    def _weight_order(self) -> Tensor:
        """The place among the constants of each weight that the loop reads, in order."""
        places = {node: place for place, node in enumerate(self.constants)}
        args = (arg for number in self._looped for arg in self.graph.nodes[number].args)
        return torch.tensor([places[arg] for arg in args if arg in self._weights], device="cpu")

    def prepare(
        self, device: Device, constants: Any, stream: Any, per_path: Sequence[Any] = ()
    ) -> Values:
        """Evaluate all that is the same in every step. `constants` is one float64 array."""
        needed, nodes = set(self.needed), self.graph.nodes
        places = {node: place for place, node in enumerate(self.constants) if node in needed}
        read = device.read_constants(constants, list(places.values()))
        values = {
            node: device.of_kind[nodes[node].kind](value) for node, value in zip(places, read)
        }
        values |= {_TABLES: constants, **dict(zip(self.per_path, per_path, strict=True))}
        shared = [number for number in self.needed if nodes[number].shared]
        return self._evaluate(device, values, shared) | {_STREAM: stream}

    def __call__(self, device: Device, prepared: Values, varying: list[Any]) -> list[Any]:
        """The outputs of one step. An input that no output needs may be None."""
        given = {
            node: device.of_kind[self.graph.nodes[node].kind](value)
            for node, value in zip(self.varying, varying, strict=True)
            if value is not None
        }
        values = self._evaluate(device, prepared | given, self._looped)
        # A loop rebinds the arrays that its body returns, which must not be the prepared ones.
        return [type(values[node])(values[node]) for node in self.outputs]

    def _evaluate(self, device: Device, values: Values, order: list[int]) -> Values:
        streamed = set() if values.get(_STREAM) is None else self._weights
        weights = device.read_stream(values.get(_STREAM))
        for number in order:
            node = self.graph.nodes[number]
            args = [next(weights) if arg in streamed else values[arg] for arg in node.args]
            if node.op == "literal":
                values[number] = device.of_kind[node.kind](node.value)
            elif node.op == "lookup":
                (first, stride, size), tables = node.value, values[_TABLES]
                index = device.dr.clip(device.types.Int32(args[0]), 0, size - 1)
                place = device.types.UInt32(index * stride + self.constants.index(first))
                entry = device.dr.gather(type(tables), tables, place)
                values[number] = device.of_kind[node.kind](entry)
            elif node.op != "input":
                function = device.of_kind[node.kind] if node.op == "cast" else _op(device, node.op)
                values[number] = function(*args)
        return values


def _op(device: Device, name: str) -> Callable[..., Any]:
    if name == "not":
        return operator.invert
    if name == "ne":  # Dr.Jit's != is false for NaN
        return lambda a, b: ~(a == b)
    if device.cuda and name in ("sin", "cos"):
        return lambda a: getattr(device.dr, name)(within_a_turn(device, a))
    return getattr(operator, name, None) or getattr(device.dr, name)


def within_a_turn(device: Device, angle: Any) -> Any:
    """Reduce a float32 angle to [−π, π]: CUDA's sine and cosine are unreliable far from zero."""
    if not isinstance(angle, device.types.Float):
        return angle
    wide = device.types.Float64(angle)
    return device.types.Float(wide - device.dr.round(wide * (1 / math.tau)) * math.tau)


def _nodes(symbols: list[Symbol]) -> list[int]:
    return list(itertools.chain.from_iterable(s.nodes.reshape(-1).tolist() for s in symbols))
