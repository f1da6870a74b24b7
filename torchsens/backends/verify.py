"""Compare a kernel with eager torch on single steps, so that a wrong trace never gives a number."""

import math

import torch

from torchsens.backends.base import Example, Kernel, Launch, Paths
from torchsens.errors import NotFusable
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program, State, StepInput
from torchsens.utils.host import to_host


def verify(kernel: Kernel, program: Program, adjoint: Adjoint | None, example: Example) -> None:
    """Raise `NotFusable` if a step of the kernel, or of its adjoint, differs from eager torch.

    The kernel may be from the cache, so it is compared with this call's `program`.
    """
    for settings, state in example.later() or [(example.settings, example.state)]:
        _verify_at(kernel, program, adjoint, example._replace(settings=settings, state=state))


def _verify_at(kernel: Kernel, program: Program, adjoint: Adjoint | None, example: Example) -> None:
    theta, settings, state, cotangents = example[:4]
    constants = kernel.bind(theta, settings)
    noise = kernel.noise(Paths(1, 0, len(next(iter(state.values())))))
    # Two steps first, to move off a start where the tangents are zero and the paths equal.
    state, noise = kernel.advance(Launch(constants, state, noise, 0, 2))
    launch, normals = Launch(constants, state, noise, 2, 1), kernel.normals(noise, 1)[0]
    at = StepInput(theta, settings, state, normals, normals.new_full((), 2, dtype=torch.float64))
    _compare(state, kernel.advance(launch)[0], program.step(at))
    if adjoint and cotangents:
        _compare(cotangents, kernel.retrace(launch, cotangents), adjoint.step(at, cotangents))


def _compare(before: State, traced: State, eager: State) -> None:
    """A step moves the state little, so the tolerance is set by the change, not by the state."""
    on_host = iter(to_host(*before.values(), *traced.values(), *eager.values()))
    before, traced, eager = (dict(zip(state, on_host)) for state in (before, traced, eager))
    eps = max(torch.finfo(tensor.dtype).eps for tensor in before.values())
    size = max(t.nan_to_num(0, 0, 0).abs().max() for t in before.values() if t.numel())
    size = size + torch.finfo(torch.float32).tiny / eps  # below which a kernel flushes to zero
    finite = torch.stack([t.isfinite().reshape(len(t), -1).all(1) for t in eager.values()]).all(0)
    for name in before:
        old, got, want = (state[name][finite] for state in (before, traced, eager))
        if old.numel():
            allowed = 3 * math.sqrt(eps) * (want - old).abs().max() + 16 * eps * size
            if not ((got - want).abs() <= allowed).all():
                raise NotFusable(f"its traced step differs from eager torch in {name!r}")
