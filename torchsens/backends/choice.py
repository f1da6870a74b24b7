"""Get a kernel for a program from the backend that was asked for, or the best one there is."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

from torchsens import limits
from torchsens.backends.base import Example, Kernel
from torchsens.backends.fused.kernel import FusedKernel
from torchsens.backends.torch.kernel import DirectKernel, TracedKernel
from torchsens.backends.verify import verify
from torchsens.errors import FallbackWarning, NotFusable, first_line, keep, warn
from torchsens.model import FAILURES
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program
from torchsens.programs.bumped import Bumped
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.path import Path
from torchsens.programs.tangent import Tangent
from torchsens.utils.cache import Cache

BACKENDS = ("auto", "fused", "torch")
_SLOW = 'its kernel would be slow to compile (backend="fused" waits for it)'

Result = TypeVar("Result")

_LOWERED: Cache[FusedKernel | str] = Cache(128)  # a kernel, or why there is none
_CHECKED: Cache[str | None] = Cache(128)
_REASONS: Cache[str] = Cache(128)


def kernel_for(backend: str, program: Program, adjoint: Adjoint | None, example: Example) -> Kernel:
    """Beside the user's `BACKENDS` there is "direct", which compiles nothing, and "quiet", which is
    "auto" for a kernel that may never run.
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
        each = adjoint and Adjoint(program, adjoint.wrt, 1)
        key = "torch", _key(program, adjoint, example), example.digest

        def check() -> None:
            verify(TracedKernel(program, each, example), program, each, example)

        if not _CHECKED.get(key, lambda: _attempt(check)):
            return TracedKernel(program, adjoint, example)
    return DirectKernel(program, adjoint, example)


def fall_back(reason: str, model: Hashable = None) -> None:
    """Each of a model's kernels may have a reason of its own, and the first is enough."""
    reason = _REASONS.get(model or reason, lambda: reason)
    notice = (
        f'using the torch backend, as the model does not fuse: {reason}. backend="torch" '
        "chooses it without this notice"
    )
    _announce(notice)
    keep(notice)


def _key(program: Program, adjoint: Adjoint | None, example: Example) -> Hashable:
    shapes = tuple(t.shape[1:] for t in (example.adjoint or {}).values())
    return program.key, adjoint and adjoint.key, shapes


def _fuse(
    backend: str, program: Program, adjoint: Adjoint | None, example: Example
) -> FusedKernel | str:
    key, plainest = _key(program, adjoint, example), _plainest(program)
    # Every program holds the plainest one's step, and so meets whatever that has met.
    known = plainest and _LOWERED.peek((plainest.key, None, ()))
    if isinstance(known, str):
        return known
    # Bumps move work from ahead of the loop into it, which can lighten the load.
    if known and not isinstance(program, Bumped) and _is_slow(backend, known):
        return _SLOW
    kernel = _LOWERED.get(key, lambda: _attempt(lambda: FusedKernel(program, adjoint, example)))
    if isinstance(kernel, str):
        return kernel
    if _is_slow(backend, kernel):
        return _SLOW
    checked = kernel, example.digest
    check = functools.partial(verify, kernel, program, adjoint, example)
    return _CHECKED.get(checked, lambda: _attempt(check)) or kernel


def _is_slow(backend: str, kernel: FusedKernel) -> bool:
    return backend != "fused" and kernel.load > limits.FUSED_LOAD_AUTO


def _plainest(program: Program) -> Program | None:
    """One path by the same stepper, with no derivative and no sums."""
    while isinstance(program, Tangent | Bumped):
        program = program.inner
    own = getattr(program, "dynamics", None)
    return own and Path(Dynamics(own.problem, own.stepper, None))


def _attempt(function: Callable[[], Result]) -> Result | str:
    try:
        return function()
    except NotFusable as error:
        return str(error)
    except (*FAILURES, TypeError, AttributeError, KeyError) as error:
        # If the fault is the model's, the untraced step raises it again, with its traceback.
        return f"tracing or lowering it failed ({first_line(error)})"


@functools.cache
def _announce(message: str) -> None:
    """Once in a process, since a training loop would repeat it at every step."""
    warn(message, FallbackWarning)
