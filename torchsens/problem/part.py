"""One of the user's functions, as a pure function that `torch.func` can transform."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from torchsens.cache import Cache
from torchsens.errors import first_line
from torchsens.problem.capture import Capture, Theta
from torchsens.problem.purity import check_pure
from torchsens.problem.recording import record


class _Habits(NamedTuple):
    takes_one_path: bool = True
    flat: fx.GraphModule | None = None  # of two paths, if the function has to be run as its trace
    tensors: int = 0  # of theta, that the trace takes


_HABITS: Cache[_Habits] = Cache(512)


class Part:
    """One of the user's functions, called with `theta` in place of its own tensors."""

    def __init__(
        self, capture: Capture, what: str, function: Callable[..., Any], **trial: Tensor
    ) -> None:
        self.capture, self.what, self.function = capture, what, function
        self.takes_time = "t" in trial
        self._trial = trial
        self._habits = _Habits()
        try:
            self.example, self.recording = record(capture, what, function, **trial)
        except (RuntimeError, IndexError, ValueError) as error:
            shape = f"(paths, {trial['x'].shape[1]})"
            raise ValueError(f"{what} failed on states {shape}: {first_line(error)}") from error
        if not isinstance(self.example, Tensor):
            raise TypeError(f"{what} must return a tensor, got {type(self.example).__name__}")
        self.timed = "t" in self.recording.reads

    def expect(self, wanted: str, *shapes: tuple[int | None, ...]) -> None:
        """Check the result at the trial states against shapes in which None is any size."""
        rows, got = len(self._trial["x"]), tuple(self.example.shape)
        if self.example.numel() == 0 or not any(
            len(got) == 1 + len(s) and all(n in (None, m) for n, m in zip((rows, *s), got))
            for s in shapes
        ):
            given = tuple(self._trial["x"].shape)
            raise ValueError(f"{self.what} must return {wanted}, but made {got} of states {given}")
        if self.example.is_complex():
            raise TypeError(f"{self.what} must return real numbers")
        shapes = tuple(tensor.shape for tensor in self.capture.theta)
        key = self.recording.signature, self.capture.dtype, self.capture.device, shapes
        self._habits = _HABITS.get(key, self._study)

    def _study(self) -> _Habits:
        theta, x = tuple(self.capture.theta), self._trial["x"]
        t = x.new_zeros(())
        with warnings.catch_warnings():  # torch's first jvp warns of torch's own use of TorchScript
            warnings.filterwarnings("ignore", ".*torch.jit.script")
            torch.func.jvp(torch.neg, (t,), (t,))
        habits = _Habits(check_pure(self.what, lambda x: self(theta, t, x), x))
        if self.recording.python_read:
            return habits
        try:
            torch.func.jvp(lambda *inputs: self(inputs[2:], *inputs[:2]), *[(t, x, *theta)] * 2)
            return habits
        except RuntimeError:
            pass
        # torch.autograd.grad and most custom autograd Functions do not run under torch.func. The
        # operations that they come down to do, once the cuts in their graph are joined.
        flat = make_fx(lambda t, x, *theta: self(theta, t, x))(t, x[:2].clone(), *theta)
        for node in flat.graph.find_nodes(op="call_function", target=torch.ops.aten.detach.default):
            node.replace_all_uses_with(node.args[0])
        flat.graph.eliminate_dead_code()
        flat.recompile()
        return habits._replace(flat=flat, tensors=len(theta))

    def __call__(self, theta: Theta, t: Tensor | None, x: Tensor, mode: Any = None) -> Tensor:
        if t is not None and t.ndim and self.timed:  # each path has its own time
            return torch.func.vmap(lambda t, x: self(theta, t, x[None])[0])(t, x)
        time = t.to(x.dtype) if self.timed and t is not None else x.new_zeros(())
        takes_one_path, flat, tensors = self._habits
        if flat is not None and mode is None:
            return torch.func.vmap(lambda x: flat(time, x.repeat(2, 1), *theta[:tensors])[0])(x)
        if len(x) == 1 and not takes_one_path:
            return self(theta, t, x.repeat(2, 1), mode)[:1]
        if self.recording.changes_input:
            x = x.clone()
        args = (time, x) if self.takes_time else (x,)
        result = self.capture.call(theta, self.function, *args, mode=mode).to(x.dtype)
        return result.detach() if self.recording.builds_graph else result
