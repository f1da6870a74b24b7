"""One of the user's functions, as a pure function that `torch.func` can transform."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import first_line
from torchsens.model.capture.autograd_fallback import opaquely
from torchsens.model.capture.calling_strategy import CallingStrategy, Subject, study
from torchsens.model.capture.purity import USER_ERRORS, alike, check_pure
from torchsens.model.capture.recording import Recording, record
from torchsens.model.capture.tensors import Capture, Theta
from torchsens.model.compat.vmap_buffers import MappedBuffers
from torchsens.model.noise.detection import source_of
from torchsens.model.noise.draw_formulas import NoFormulaError
from torchsens.utils.cache import Cache

_STRATEGIES: Cache[CallingStrategy] = Cache(512)


class PureFunction:
    """One of the user's functions, called with `theta` in place of its own tensors.

    `what` names it in messages, and `trial` holds the arguments of a first call: `x`, and perhaps
    `t`. `rows` is the batch size that the function requires, or 0 for any. If its rows differ, as
    with a context for each, a path is a whole batch, and `join` combines the rows' results into
    that path's.
    """

    def __init__(
        self,
        capture: Capture,
        what: str,
        function: Callable[..., Any],
        rows: int = 0,
        **trial: Tensor,
    ) -> None:
        self.capture, self.what, self.function, self.rows = capture, what, function, rows
        self.takes_time = "t" in trial
        self.trial = trial["x"]  # (paths, d), as the function takes them
        self.visited: Tensor | None = None  # likewise, where a pilot's paths have been
        self.varied: set[int] = set()  # the places in theta that the call differentiates by
        self.join: Callable[[Tensor], Tensor] | None = None
        self.strategy = CallingStrategy()
        self.example, self.recording = self._record(**trial)
        if not isinstance(self.example, Tensor):
            raise TypeError(f"{what} must return a tensor, got {type(self.example).__name__}")

    @property
    def timed(self) -> bool:
        return "t" in self.recording.reads

    @property
    def uses_autograd(self) -> bool:
        return self.recording.builds_graph or self.recording.changes_input

    @property
    def is_portable(self) -> bool:
        """Whether it makes the same torch calls, and nothing else, on every device."""
        recording = self.recording
        return self.strategy.is_plain and not (recording.asks_device or recording.python_read)

    def fork(self, capture: Capture, states: list[Tensor], varied: Iterable[int]) -> "PureFunction":
        """A copy that can `watch` calls at the visited `states`, leaving this one unchanged."""
        other = copy.copy(self)
        other.capture, other.recording = capture, copy.copy(self.recording)
        other.visited = torch.cat(list(map(self.native, states))) if states else None
        other.varied = set(varied)
        return other

    def _record(self, **inputs: Tensor) -> tuple[Any, Recording]:
        try:
            return record(self.capture, self.what, self.function, **inputs)
        except USER_ERRORS as error:
            where = f"states (paths, {inputs['x'].shape[1]})"
            where += f" at t = {float(inputs['t']):.6g}" if inputs.get("t", 0) else ""
            raise ValueError(f"{self.what} failed on {where}: {first_line(error)}") from error

    def watch(self, t: float, x: Tensor) -> None:
        """Record one more call, in which Python may take another branch."""
        time = {"t": x.new_tensor(t)} if self.takes_time else {}
        self.recording.include(self._record(**time, x=x)[1])

    def expect(self, wanted: str, *shapes: tuple[int | None, ...]) -> None:
        """Check the shape of the result at the trial states, and choose the calling strategy.

        `shapes` are those allowed for one row, with None for any size. With no `shapes`, any result
        will do that has a row for each state.
        """
        rows, got = len(self.trial), tuple(self.example.shape)
        shapes = shapes or (got[1:],)
        if self.example.numel() == 0 or not any(
            len(got) == 1 + len(s) and all(n in (None, m) for n, m in zip((rows, *s), got))
            for s in shapes
        ):
            given = tuple(self.trial.shape)
            raise ValueError(f"{self.what} must return {wanted}, but made {got} of states {given}")
        if self.example.is_complex():
            raise TypeError(f"{self.what} must return real numbers")
        capture, recording = self.capture, self.recording
        if recording.runs_as_written:
            self.strategy = CallingStrategy(shares_theta=True)
            return
        mapped = recording.reads - recording.python_sources
        trained = [
            p for p, tensor in enumerate(capture.sources) if tensor.requires_grad and p in mapped
        ]
        theta, x = tuple(capture.theta), self.trial
        subject = Subject(self._call, self.raw, recording, theta, trained, x, self.rows)
        key = recording.signature, x.dtype, x.device, *(tensor.shape for tensor in theta), self.rows
        known = _STRATEGIES.peek((key, *trained))
        self.strategy = _STRATEGIES.get((key, *trained), lambda: self._study(subject))
        if known and known.is_custom:  # the signature does not cover a custom backward
            self.strategy = study(subject, self.strategy.takes_one_path)

    def check_pure(self, t: float, x: Tensor) -> bool:
        """Raise if it is random, varies or mixes paths. Returns whether it takes one path."""
        if self.recording.runs_as_written:  # its draws depend on the whole batch
            return True
        function = partial(self.raw, tuple(self.capture.theta), x.new_tensor(t))
        draws = self.capture.draws

        def refuse_random() -> None:
            if source := source_of(partial(function, x), self.capture.generators, draws):
                raise self._randomness_error(source)

        with draws:
            return check_pure(self.what, function, x, refuse_random, fixed=bool(self.rows))

    def _randomness_error(self, source: str) -> ValueError:
        return NoFormulaError(
            f"{self.what} is random, with numbers from {source} that cannot be fed from our own "
            "streams. Only the step of a Map may draw, in every call alike; if it should not, call "
            ".eval()"
        )

    def _study(self, subject: Subject) -> CallingStrategy:
        takes_one_path = self.check_pure(0.0, self.trial)
        inputs = {"t": self.trial.new_zeros(())} if self.takes_time else {}
        # A generator that is made within the call shows only in the numbers that torch is given.
        # Those of the first call may differ for another reason, as a library fills its caches.
        later = (self._record(**inputs, x=self.trial)[1].given for _ in range(2))
        if self.recording.given != next(later) != next(later):
            raise self._randomness_error("outside torch, such as NumPy's,")
        return study(subject, takes_one_path)

    def check_memoryless(self, others: list["PureFunction"], t: float) -> None:
        """Raise if the function reads what earlier calls have stored.

        Such side effects are undone after each call, so a model with a memory would lose it.
        """
        x = self.trial

        def call(part: PureFunction, t: float, x: Tensor) -> Tensor:
            return part.function(*[x.new_tensor(t)] * part.takes_time, x.clone())

        def after_others() -> Tensor:
            for part in others:
                with contextlib.suppress(*USER_ERRORS):  # what fails at this time is reported later
                    call(part, t, x.roll(1, 0))
            return call(self, 0.0, x)

        value = self.capture.call(self.capture.theta, after_others)
        alone = self.raw(tuple(self.capture.theta), x.new_zeros(()), x)
        if not alike(alone, value.detach().to(x.dtype)):
            raise ValueError(
                f"{self.what} reads what an earlier call stored, so it changes from call to call; "
                "make that a part of the state, or compute it afresh"
            )

    def raw(self, theta: Theta, t: Tensor, x: Tensor, mode: Any = None) -> Tensor:
        """Call the function itself on a batch that it accepts, whatever it may read."""
        result = self._with_graph(t, x, *theta, mode=mode)
        return result.detach() if self.recording.builds_graph else result

    def _with_graph(self, t: Tensor, x: Tensor, *theta: Tensor, mode: Any = None) -> Tensor:
        if self.recording.changes_input:
            t, x = t.clone(), x.clone()
        args = (t, x) if self.takes_time else (x,)
        return self.capture.call(theta, self.function, *args, mode=mode).to(x.dtype)

    def attempt(self, theta: Theta, t: float, x: Tensor) -> Tensor:
        """`raw` at states that may be outside the domain: all NaN if the function raises."""
        try:
            return self.raw(theta, x.new_tensor(t), x)
        except USER_ERRORS:
            return x.new_full((len(x), *self.example.shape[1:]), torch.nan)

    def __call__(self, theta: Theta, t: Tensor | None, x: Tensor) -> Tensor:
        """Evaluate it for any number of paths. `t` is a scalar or (paths,)."""
        return self._call(self.strategy, theta, t, x)

    def _call(self, strategy: CallingStrategy, theta: Theta, t: Tensor | None, x: Tensor) -> Tensor:
        if t is not None and t.ndim and self.timed:  # each path has its own time
            return torch.func.vmap(lambda t, x: self(theta, t, x[None])[0])(t, x)
        time = t.to(x.dtype) if self.timed and t is not None else x.new_zeros(())
        takes_one_path, flat = strategy.takes_one_path, strategy.flat

        def scope(inputs: Sequence[Tensor], work: Callable[[], Any]) -> Any:
            return self.capture.call(inputs[2 : 2 + len(theta)], work)

        def batch(x: Tensor) -> Tensor:
            if flat is not None:
                return flat(time, x, *theta[: strategy.tensors])
            if strategy.is_opaque_for(time, x, *theta):
                return opaquely(self._with_graph, scope, time, x, *theta)
            mode = MappedBuffers(self.capture, theta, time, x) if strategy.fills_buffers else None
            return self.raw(theta, time, x, mode)

        if self.join:
            return self.join(self._map_batches(batch, x.unflatten(1, (self.rows, -1))))
        if self.rows:
            padded = torch.arange(len(x) + -len(x) % self.rows, device=x.device) % len(x)
            batches = x[padded].unflatten(0, (-1, self.rows))
            return self._map_batches(batch, batches).flatten(0, 1)[: len(x)]
        if flat is not None:
            return torch.func.vmap(lambda x: batch(x.repeat(2, 1))[0])(x)
        return batch(x.repeat(2, 1))[:1] if len(x) == 1 and not takes_one_path else batch(x)

    def _map_batches(self, function: Callable[[Tensor], Tensor], batches: Tensor) -> Tensor:
        if "x" in self.recording.python_sources:
            return torch.stack([function(batch) for batch in batches])
        return torch.func.vmap(function)(batches)

    def native(self, x: Tensor) -> Tensor:
        """Reshape the paths' states `x`, and repeat or drop some, to make a batch for `raw`."""
        x = x.reshape(-1, self.trial.shape[1])
        count = self.rows or max(len(x), len(self.trial))
        if count == len(x):
            return x.contiguous()
        return x[torch.arange(count, device=x.device) % len(x)]
