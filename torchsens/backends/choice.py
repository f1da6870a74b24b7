"""Get a kernel for a program from the backend that was asked for, or the best one there is."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

from torchsens import limits
from torchsens.backends.base import Example, Kernel
from torchsens.backends.fused.kernel import FusedKernel
from torchsens.backends.torch.kernel import DirectKernel, TracedKernel
from torchsens.backends.verify import verify
from torchsens.errors import FallbackWarning, NotFusable, first_line, keep_warning, warn
from torchsens.model import USER_ERRORS, Problem
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program
from torchsens.programs.bumped import Bumped
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.path import Path
from torchsens.programs.tangent import Tangent
from torchsens.utils.cache import Cache

BACKENDS = ("auto", "fused", "torch")
_SLOW = 'its kernel would be slow to compile (backend="fused" waits for it)'
_SIZE_PER_ROOT_SECOND = 43  # LLVM's time goes as the square of the numbers that a path carries

Result = TypeVar("Result")

_LOWERED: Cache[FusedKernel | str] = Cache(128)  # a kernel, or why there is none
_CHECKED: Cache[str | None] = Cache(128)  # why a kernel failed `verify`, if it did
_REASONS: Cache[str] = Cache(128)  # each model's first reason not to fuse


def kernel_for(backend: str, program: Program, adjoint: Adjoint | None, example: Example) -> Kernel:
    """The fused kernel if `backend` and the model allow it, else a traced or a direct torch one.

    Beside the user's `BACKENDS` there is "direct", which compiles nothing, and "quiet", which is
    "auto" without the fallback notice, for a kernel that may never run.
    """
    if backend == "direct":
        return DirectKernel(program, adjoint, example)
    if backend != "torch":
        fused = _fuse(backend, program, adjoint, example)
        if not isinstance(fused, str):
            return fused
        if backend == "fused":
            raise NotFusable(f'cannot fuse this model: {fused}; backend="torch" can run it')
        if backend == "auto":
            fall_back(fused, example.model)
    if not program.python_read:
        # The example has one gradient for each path, whatever the run's groups are.
        per_path = adjoint and Adjoint(program, adjoint.wrt, 1)
        key = "torch", _key(program, adjoint, example), example.digest

        def check() -> None:
            verify(TracedKernel(program, per_path, example), program, per_path, example)

        if not _CHECKED.get(key, lambda: _result_or_reason(check)):
            return TracedKernel(program, adjoint, example)
    return DirectKernel(program, adjoint, example)


def compile_seconds(problem: Problem) -> float:
    """Roughly, for all the kernels of a call. A long run has three times as many."""
    return (problem.size / _SIZE_PER_ROOT_SECOND) ** 2 * (3 if problem.model.averaged else 1)


def fall_back(reason: str, model: Hashable = None) -> None:
    """Report that the model does not fuse. Of its kernels' reasons, only the first is given."""
    reason = _REASONS.get(model or reason, lambda: reason)
    notice = (
        f'using the torch backend, as the model does not fuse: {reason}. backend="torch" '
        "chooses it without this notice"
    )
    _announce(notice)
    keep_warning(notice)


def _key(program: Program, adjoint: Adjoint | None, example: Example) -> Hashable:
    shapes = tuple(t.shape[1:] for t in (example.adjoint or {}).values())
    return program.key, adjoint and adjoint.key, shapes


def _fuse(
    backend: str, program: Program, adjoint: Adjoint | None, example: Example
) -> FusedKernel | str:
    """A verified fused kernel, or the reason why there is none."""
    key, plain = _key(program, adjoint, example), _plain_path(program)
    # Every program contains the plain path's step, so it cannot fuse if that did not.
    known = plain and _LOWERED.peek((plain.key, None, ()))
    if isinstance(known, str):
        return known
    # Bumps move work from ahead of the loop into it, which can lighten the load.
    if known and not isinstance(program, Bumped) and _is_slow(backend, known):
        return _SLOW
    kernel = _LOWERED.get(
        key, lambda: _result_or_reason(lambda: FusedKernel(program, adjoint, example))
    )
    if isinstance(kernel, str):
        return kernel
    if _is_slow(backend, kernel):
        return _SLOW
    check_key = kernel, example.digest
    check = functools.partial(verify, kernel, program, adjoint, example)
    return _CHECKED.get(check_key, lambda: _result_or_reason(check)) or kernel


def _is_slow(backend: str, kernel: FusedKernel) -> bool:
    return backend != "fused" and kernel.load > limits.FUSED_LOAD_AUTO


def _plain_path(program: Program) -> Program | None:
    """One path by the same stepper, with no derivative and no sums."""
    while isinstance(program, Tangent | Bumped):
        program = program.inner
    dynamics = getattr(program, "dynamics", None)
    return dynamics and Path(Dynamics(dynamics.problem, dynamics.stepper, None))


def _result_or_reason(function: Callable[[], Result]) -> Result | str:
    try:
        return function()
    except NotFusable as error:
        return str(error)
    except (*USER_ERRORS, TypeError, AttributeError, KeyError) as error:
        # If the fault is the model's, the untraced step raises it again, with its traceback.
        return f"tracing or lowering it failed ({first_line(error)})"


@functools.cache
def _announce(message: str) -> None:
    """Warn once in a process, since a training loop would repeat it at every step."""
    warn(message, FallbackWarning)
