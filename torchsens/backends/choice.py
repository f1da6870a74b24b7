"""Get a kernel for a program from the backend that was asked for, or the best one there is."""

import functools

from torchsens.backends.base import Example, Kernel
from torchsens.backends.eager import TorchKernel
from torchsens.backends.fused.kernel import FusedKernel
from torchsens.cache import Cache
from torchsens.errors import FallbackWarning, NotFusable, first_line, warn
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program

BACKENDS = ("auto", "fused", "torch")

_FUSED: Cache[FusedKernel | str] = Cache(128)  # a kernel, or why there is none


def kernel_for(backend: str, program: Program, adjoint: Adjoint | None, example: Example) -> Kernel:
    if backend != "torch":
        shapes = tuple(t.shape[1:] for t in (example.adjoint or {}).values())
        key = program.key, adjoint and adjoint.key, shapes
        fused = _FUSED.get(key, lambda: _fuse(program, adjoint, example))
        if not isinstance(fused, str):
            return fused
        if backend == "fused":
            raise NotFusable(f'cannot fuse this model: {fused}; backend="torch" can run it')
        _announce(fused)
    return TorchKernel(program, adjoint, example)


def _fuse(program: Program, adjoint: Adjoint | None, example: Example) -> FusedKernel | str:
    try:
        return FusedKernel(program, adjoint, example)
    except NotFusable as error:
        return str(error)
    except (RuntimeError, TypeError, IndexError) as error:
        # If the fault is the model's, the torch backend raises it again, with its traceback.
        return f"tracing or lowering it failed ({first_line(error)})"


@functools.cache
def _announce(reason: str) -> None:
    message = f'using the torch backend, as the model does not fuse: {reason}. backend="torch" '
    warn(message + "chooses it without this notice", FallbackWarning)
