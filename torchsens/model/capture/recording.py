"""Record one call of a user's function: what it reads, and a signature of what it does.

Traces and kernels are cached under that signature. It spells out every torch call with its plain
arguments, so a changed attribute or branch never gets a stale kernel, while new parameter values,
or a new instance of the same model, reuse the old one.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from torchsens.model.capture.elementwise_calls import ARITHMETIC
from torchsens.model.capture.snapshot import Snapshot
from torchsens.model.capture.tensors import Capture, as_real, is_in_place, map_tensors, name_of
from torchsens.model.compat.private_api import base_of, unwrapped, was_written
from torchsens.model.compat.sparse import entries_of
from torchsens.model.compat.stand_ins import stand_in
from torchsens.model.compat.tracer import is_label
from torchsens.model.noise.draw_formulas import drawn, is_draw

Sources = frozenset[int | str]  # places in theta, and the arguments "t" and "x"

# The calls that hand a tensor's values to Python, or whose result has a shape that depends on them.
READS_VALUES = {
    *("item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__"),
    *("nonzero", "argwhere", "masked_select", "unique"),
    *("equal", "allclose", "tensor", "is_nonzero"),
}
_SHAPE_ONLY = {"zeros_like", "ones_like", "empty_like", "full_like", "size", "dim", "numel"}
_SHAPE_FROM_SECOND = {"expand_as", "view_as", "reshape_as", "type_as", "to"}
# For each call, the position from which torch reads its arguments as plain numbers.
_NUMBERS_FROM = {"select": 1, "narrow": 1, "roll": 1, "full": 1, "full_like": 1, "new_full": 1}
# For each call, the position from which its arguments are the numbers to put in a tensor.
_MAKES_CONSTANT = {"tensor": 0, "as_tensor": 0, "new_tensor": 1}
_MAKES_CONSTANT |= {"full": 1, "full_like": 1, "new_full": 2}
_ASKS_DEVICE = {".device", ".is_cpu", ".is_cuda", ".is_mps", ".is_xpu", "get_device", "data_ptr"}
_DRAWN = "draws"  # a map's draws, kept apart from the rest of "x" during a recording
_PIECEWISE_CONSTANT = {
    "sign",
    "sgn",
    "floor",
    "ceil",
    "round",
    "trunc",
    "heaviside",
    "floor_divide",
    "binomial_quantile",
    "poisson_quantile",
}
_MODULAR = {"remainder", "fmod", "__mod__", "frac"}


def unrestated(result: Tensor, normals: Tensor) -> Tensor:
    """Mark a step's result as made by its own draws, which `normals` have only seeded."""
    if has_torch_function((result, normals)):
        return handle_torch_function(unrestated, (result, normals), result, normals)
    return result


def values_read(name: str, args: Any) -> Any:
    """The arguments of a call, without those that lend only their shape or type."""
    if name in _SHAPE_ONLY or name.startswith("new_"):
        return args[1:]
    return args[:1] if name in _SHAPE_FROM_SECOND else args


def branch_of(name: str, args: Any, result: Any) -> Tensor | None:
    """For an operation that can jump, a tensor that changes exactly where it does."""
    if isinstance(result, tuple) and result:  # max, sort and their like: the indices
        result = result[-1]
    if not isinstance(result, Tensor) or result.is_complex():
        return None
    name = name.removesuffix("_") if is_in_place(name) else name
    if name in _PIECEWISE_CONSTANT or not result.is_floating_point():
        return result
    if name in _MODULAR:
        return (args[0] - result).div(args[1] if len(args) > 1 else 1).round()
    if name in ("atan2", "arctan2", "threshold", "_threshold", "hardshrink", "copysign", "angle"):
        return result.sign()
    return None


def branch_or_sign_of(func: Any, args: Any, result: Any) -> Tensor | None:
    """`branch_of`, and for `abs` the sign of its argument.

    |x − c| < w holds only in a narrow window, but the change in the sign of x − c leads there.
    """
    is_abs = name_of(func) in ("abs", "__abs__") and not args[0].is_complex()
    return args[0] > 0 if is_abs else branch_of(name_of(func), args, result)


@dataclass
class Recording:
    """What a function was seen to do."""

    signature: str = ""
    numbers: list[float] = field(default_factory=list)  # the plain floats among the arguments
    operands: list[float] = field(default_factory=list)  # the plain numbers in its arithmetic
    tables: list[Tensor] = field(default_factory=list)  # the integer and boolean tensors it reads
    reads: Sources = frozenset()  # what the result depends on
    branches_on: Sources = frozenset()  # what its comparisons and roundings depend on
    chances: Sources = frozenset()  # what those that involve a map's draws depend on
    compares_draws: bool = False  # whether it compares a draw with anything, even a constant
    draws: bool = False  # whether it calls a random function that has a formula in normals
    runs_as_written: bool = False  # whether it keeps its own draws, as some have no formula
    given: list[str] = field(default_factory=list)  # its float and NumPy arguments, as text
    python_read: str = ""  # an operation that hands a tensor's value to Python, if there is one
    python_sources: Sources = frozenset()  # what such values depend on
    changes_input: bool = False
    builds_graph: bool = False  # whether it uses autograd itself
    asks_device: bool = False  # so it may run other code on another one

    def read_by_python(self, operation: str, sources: Sources) -> None:
        self.python_read = self.python_read or operation
        self.python_sources |= sources
        self.reads |= sources

    def include(self, other: "Recording") -> None:
        """Add what another call did, at another time or state. The signature stays the first's."""
        self.read_by_python(other.python_read, other.python_sources)
        self.reads |= other.reads
        self.branches_on |= other.branches_on
        self.chances |= other.chances
        self.compares_draws |= other.compares_draws
        self.changes_input |= other.changes_input
        self.builds_graph |= other.builds_graph
        self.asks_device |= other.asks_device


def _numbers(tree: Any) -> list[float]:
    if isinstance(tree, list | tuple):
        return [number for item in tree for number in _numbers(item)]
    return [float(tree)] if isinstance(tree, Real) and not isinstance(tree, bool) else []


def _base_id(tensor: Tensor) -> int:
    """An id that a tensor shares with all its views."""
    return id(base_of(unwrapped(tensor)))


class _Recorder(TorchFunctionMode):
    """Logs each torch call, and tracks the sources that each tensor depends on.

    A tensor's label starts with "input" for an argument, "own" for one that the function holds, and
    "#" for the result of a logged call.
    """

    def __init__(self, capture: Capture, inputs: dict[str, Tensor]) -> None:
        super().__init__()
        self.capture = capture
        self.recording = Recording()
        self.log: list[str] = []
        self.external: dict[int, Tensor] = {}  # not in theta, nor made by a call logged here
        self.written: set[str] = set()  # labels of the function's own tensors that it writes to
        self.read: set[str] = set()  # labels of all the tensors whose values it reads
        self.closed_over = False  # whether a tensor in theta was reached other than by its module
        self.rewritten = False  # whether a call has a stand-in
        self._alive: list[Tensor] = []  # so that no id is used twice
        self._labels: dict[int, str] = {}
        self._sources: dict[int, Sources] = {}
        self.given = capture.as_given(capture.theta)
        self._stand_ins = {id(source): copy for source, copy in zip(capture.sources, self.given)}
        self._stand_ins |= capture.moved
        given: list[tuple[int | str, Tensor]] = [*inputs.items(), *enumerate(self.given)]
        for name, tensor in given:
            kind = "input" if name in inputs else "own"
            self._register(tensor, f"{kind} {name} {tuple(tensor.shape)}", frozenset([name]))

    def _register(self, tensor: Tensor, label: str, sources: Sources) -> None:
        self._alive.append(tensor)
        self._labels.setdefault(id(unwrapped(tensor)), label)
        self._sources.setdefault(_base_id(tensor), sources)

    def sources(self, tree: Any) -> Sources:
        found: list[Sources] = []
        map_tensors(lambda t: found.append(self._sources.get(_base_id(t), frozenset())), tree)
        return frozenset().union(*found)

    def adopt(self, tensor: Tensor) -> Tensor:
        """The tensor to use in place of `tensor`. An unknown one is labelled by its values."""
        self.closed_over |= id(tensor) in self._stand_ins
        tensor = self._stand_ins.get(id(tensor), tensor)
        plain = unwrapped(tensor)
        if id(plain) not in self._labels:
            self.external[id(plain)] = plain
            values = [
                entries.detach().cpu().resolve_conj().numpy() for entries in entries_of(plain)
            ]
            values = values if values[1:] else values[0]  # type: ignore[assignment]
            self._register(tensor, "own " + self.describe(values), frozenset())
            elsewhere = tensor.device != self.capture.device
            if tensor is plain and (tensor.is_floating_point() or elsewhere):
                self._stand_ins[id(tensor)] = copy = self.capture.copy(tensor)
                self._register(copy, self._labels[id(plain)], frozenset())
                return copy
        return tensor

    @property
    def builds_float_tensors(self) -> bool:
        return any(tensor.is_floating_point() for tensor in self.external.values())

    def is_remembered_in(self, later: "_Recorder") -> bool:
        """Whether a later call used what this one made of its inputs, as a tensor or a number."""
        skipped = self.recording.python_sources - later.recording.python_sources
        return bool(skipped or self.sources(list(later.external.values())))

    def describe(self, value: Any) -> str:
        """The text that stands for `value` in the log. Floats and arrays are also noted."""
        if isinstance(value, Tensor):
            return self._labels.get(id(unwrapped(value)), "?")
        if isinstance(value, np.ndarray):
            digest = f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
            self.recording.given.append(digest)
            return digest
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.describe, value))}]"
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, float):
            self.recording.numbers.append(value)
            self.recording.given.append(repr(value))
        return repr(value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_label(func):
            return func(*args, **kwargs or {})
        name, given = name_of(func), args
        args, kwargs = map_tensors(self.adopt, (args, kwargs or {}))
        if is_draw(name, func, args, kwargs):
            # A draw that our normals do not replace follows a seed set in Python.
            self.recording.draws = True
            self.recording.read_by_python(name, frozenset())
        self.recording.runs_as_written |= func is unrestated
        if args and is_in_place(name) and isinstance(args[0], Tensor):
            target = self.describe(args[0])
            if target.startswith("own"):
                self.written.add(target)
                return given[0]
        self.log.append(f"{name}{self.describe(args)}{self.describe(kwargs)}")
        self.recording.asks_device |= name in _ASKS_DEVICE
        if name in ARITHMETIC or name in _MAKES_CONSTANT:
            operands = [args[_MAKES_CONSTANT.get(name, 0) :], *kwargs.values()]
            self.recording.operands += _numbers(operands)
        rewritten = stand_in(name, func, args, kwargs)
        self.rewritten |= rewritten is not None
        result = (rewritten or func)(*args, **kwargs)

        used = values_read(name, args)
        sources = frozenset([_DRAWN]) if func is drawn else self.sources((used, kwargs))
        if numbers := self._taken_as_numbers(name, args):
            self.recording.read_by_python(f"{name} with a tensor for a number", numbers)
            sources |= numbers
        if name in READS_VALUES or (name == "__getitem__" and self._is_mask(args[1])):
            if sources:
                self.recording.read_by_python(name, sources)
        elif not isinstance(result, Tensor | tuple | list) and not is_in_place(name):
            return result
        if not isinstance(result, torch.Size):
            map_tensors(lambda t: self.read.add(self.describe(t)), used)
        if branch_of(name, args, result) is not None:
            self.recording.branches_on |= sources - {_DRAWN}
            self.recording.chances |= sources - {_DRAWN} if _DRAWN in sources else set()
            self.recording.compares_draws |= _DRAWN in sources
        if is_in_place(name) and isinstance(args[0], Tensor):
            self._sources[_base_id(args[0])] = sources
        outputs = tuple(result) if isinstance(result, tuple | list) else (result,)
        for number, output in enumerate(outputs):
            if isinstance(output, Tensor):
                self._register(output, f"#{len(self.log)}.{number}", sources)
        return result

    def _taken_as_numbers(self, name: str, args: Any) -> Sources:
        """The sources of tensors that torch itself reads as numbers, unseen by any mode."""
        if name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            return self.sources([(p.start, p.stop) for p in parts if isinstance(p, slice)])
        return self.sources(args[_NUMBERS_FROM[name] :]) if name in _NUMBERS_FROM else frozenset()

    def _is_mask(self, index: Any) -> bool:
        """Whether `index` holds a boolean mask that depends on some source."""
        parts = index if isinstance(index, tuple) else (index,)
        masks = (p for p in parts if isinstance(p, Tensor) and p.dtype == torch.bool)
        return any(map(self.sources, masks))


def record(
    capture: Capture, what: str, function: Callable[..., Any], **inputs: Tensor
) -> tuple[Any, Recording]:
    """Call `function` on `inputs`, taking the tensors it closes over into `capture`."""

    def watch(**shifts: float) -> tuple[Any, _Recorder]:
        given = {name: tensor + shifts.get(name, 0) for name, tensor in inputs.items()}
        recorder = _Recorder(capture, given)
        constants = capture.draws.constants
        with capture.draws:
            result = capture.call(capture.theta, function, *given.values(), mode=recorder)
        if capture.draws.constants != constants:  # a trace would draw, and not set the seed
            recorder.recording.read_by_python("a seed", frozenset())
        changed = (was_written(t) or t.requires_grad for t in given.values())
        recorder.recording.changes_input = any(changed)
        result = map_tensors(recorder.adopt, result)
        recorder.log.append(recorder.describe(result))
        return result, recorder

    before, served = Snapshot(capture.watched), capture.draws.served
    result, recorder = watch()
    if capture.draws.served != served and capture.draws.exempt_reseeded(watch):
        result, recorder = watch()
    if (written := before.changed()) and recorder.is_remembered_in(watch()[1]):
        before.restore()
        capture.caches += written
        capture.has_side_effects = True
    if recorder.external:
        # Those that are still there on a second call are closed over. The rest are built from
        # plain data in each call, and enter the signature by value.
        _, second = watch()
        for key in recorder.external:
            if key in second.external:
                capture.lift(recorder.external[key])
        result, recorder = watch()
    for name in inputs if recorder.builds_float_tensors else ():
        known = name in recorder.recording.python_sources
        if not known and watch(**{name: 0.37 if name == "x" else 3.7e-3})[1].log != recorder.log:
            # They depend on this input through code that no mode sees: TorchScript, say.
            sources = frozenset([name, *range(len(capture.theta))])
            recorder.recording.read_by_python("code outside torch", sources)
    capture.needs_mode |= bool(recorder.written) or recorder.closed_over or recorder.rewritten
    output = recorder.describe(result)
    if recorder.written & (recorder.read | {output}):
        raise TypeError(
            f"{what} writes to a tensor that it keeps between calls and then reads it; it must "
            "be a function of its arguments (is a module in training mode? call .eval())"
        )
    recording = recorder.recording
    recording.reads |= recorder.sources(result)
    recording.reads, recording.python_sources = (
        frozenset("x" if source == _DRAWN else source for source in sources)
        for sources in (recording.reads, recording.python_sources)
    )
    if recording.runs_as_written:  # whatever it reads may move the chance of any outcome
        recording.python_read = "a random function that has no formula in normals"
        recording.chances = recording.branches_on = recording.python_sources = recording.reads
        recording.compares_draws = True
    recording.tables = [
        as_real(table)
        for held in recorder.external.values()
        if not held.is_floating_point() or held.layout != torch.strided
        if recorder.describe(held) in recorder.read
        for table in entries_of(held)
    ]
    recording.builds_graph = getattr(result, "requires_grad", False)
    recording.signature = hashlib.sha256("\n".join(recorder.log).encode()).hexdigest()
    return result, recording
