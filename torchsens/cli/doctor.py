"""`torchsens doctor`: what this machine has, and whether the answers on it are right."""

import math
import os
import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata

import torch
from torch import Tensor

from torchsens.api.expectation import expectation
from torchsens.api.sensitivity import sensitivity
from torchsens.api.stationary import stationary
from torchsens.backends.fused.device import unavailable
from torchsens.errors import first_line
from torchsens.estimators import Spring
from torchsens.models import Lorenz63, OrnsteinUhlenbeck
from torchsens.results.estimate import Estimate
from torchsens.steppers import Euler

Outcome = tuple[bool, str]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} (not installed)"


def survey(device: torch.device) -> Iterator[str]:
    """Lines that describe the versions and the devices."""
    yield ", ".join(map(_version, ("torchsens", "torch", "drjit", "torchsde", "numpy")))
    yield f"Python {platform.python_version()} on {platform.platform()}"
    yield f"cpu: {os.cpu_count()} cores, {torch.get_num_threads()} threads"
    for number in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(number)
        size = f"{gpu.total_memory / 2**30:.0f} GiB"
        yield f"cuda:{number}: {gpu.name}, capability {gpu.major}.{gpu.minor}, {size}"
    if not torch.cuda.device_count():
        yield "cuda: torch sees no GPU"
    yield f"fused backend on {device}: {unavailable(device) or 'available'}"


def _square(x: Tensor) -> Tensor:
    return x[:, 0] ** 2


def _height(x: Tensor) -> Tensor:
    return x[:, 2]


def _against(estimate: Estimate, truth: float) -> Outcome:
    """Whether the slope agrees with `truth`, within an error that is small beside it."""
    grad, error = float(estimate.grad["rate"]), float(estimate.grad_stderr["rate"])
    right = abs(grad - truth) < 4.5 * error < 0.25 * abs(truth)
    return right, f"{grad:.4f} +/- {error:.4f}, exactly {truth:.4f}"


def finite_time(device: torch.device, backend: str) -> Outcome:
    model, h, steps = OrnsteinUhlenbeck(1.0, 0.0, 1.0).to(device), 0.125, 8
    # The chain's variance is the sum of h (1 − h rate)²ⁿ.
    truth = -sum(2 * n * h * h * (1 - h) ** (2 * n - 1) for n in range(steps))
    estimate = sensitivity(
        model, _square, [0.0], h * steps, paths=2**16, wrt="rate",
        estimator=Spring(2.0), stepper=Euler(h), backend=backend, seed=0,
    )  # fmt: skip
    return _against(estimate, truth)


def long_time(device: torch.device, backend: str) -> Outcome:
    model = OrnsteinUhlenbeck(1.0, 0.0, 1.0).to(device)
    estimate = stationary(model, _square, [0.0], tol=0.01, wrt="rate", backend=backend, seed=0)
    return _against(estimate, -0.5)  # the variance is 1 / (2 rate)


def _lorenz(device: torch.device, backend: str, paths: int, mode: str) -> Estimate:
    model = Lorenz63().to(device)
    return sensitivity(
        model, _height, model.x0, 2.0, paths=paths, wrt="rho", mode=mode,
        estimator=Spring(10.0), stepper=Euler(2**-8), backend=backend, seed=0, check=False,
    )  # fmt: skip


def adjoint_against_tangent(device: torch.device, backend: str) -> Outcome:
    runs = (_lorenz(device, backend, 512, mode) for mode in ("tangent", "adjoint"))
    (a, error), (b, _) = ((float(r.grad["rho"]), float(r.grad_stderr["rho"])) for r in runs)
    return abs(a - b) < 0.05 * error, f"{a:.5f} and {b:.5f} on the same paths"


def backward_pass(device: torch.device, backend: str) -> Outcome:
    model = OrnsteinUhlenbeck(1.0, 0.0, 1.0).to(device)
    expectation(model, _square, [0.0], math.inf, paths=4096, backend=backend, seed=0).backward()
    grad = float(model.get_parameter("rate").grad)  # type: ignore[arg-type]
    return abs(grad + 0.5) < 0.05, f"{grad:.4f}, exactly -0.5000"


def throughput(device: torch.device, backend: str) -> Outcome:
    paths = 4096
    while True:
        _lorenz(device, backend, paths, "tangent")  # each size of batch is traced once
        began = time.perf_counter()
        steps = _lorenz(device, backend, paths, "tangent").steps
        if (seconds := time.perf_counter() - began) > 0.3:
            return True, f"{steps / seconds:.2g} path-steps a second, on Lorenz with a tangent"
        paths *= 4


CHECKS = (finite_time, long_time, adjoint_against_tangent, backward_pass, throughput)


def run(device: torch.device, show: Callable[[str], None]) -> bool:
    """Whether every check passed. Lines are shown as they come, in case the process dies."""
    if device.type == "cuda" and device.index is None:  # as tensors there name it
        device = torch.device("cuda", 0)
    for line in survey(device):
        show(line)
    failures = 0
    for backend in ("torch",) if unavailable(device) else ("fused", "torch"):
        for check in CHECKS:
            try:
                passed, detail = check(device, backend)
            except Exception as error:  # the report is the point, so go on
                passed, detail = False, first_line(error)
            failures += not passed
            name = check.__name__.replace("_", " ")
            show(f"{'ok  ' if passed else 'FAIL'} {backend}, {name}: {detail}")
    show(f"{failures} checks failed" if failures else "all checks passed")
    return not failures
