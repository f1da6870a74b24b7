"""Path-steps to a given error in a long-time sensitivity: the spring, and finite differences."""

from argparse import Namespace
from typing import Any

from torch import Tensor

import torchsens
from experiments.benchmarks.measure import table
from experiments.common import height
from torchsens.models import Lorenz63, Lorenz96


def energy(state: Tensor) -> Tensor:
    return state.square().mean(1)


def row(name: str, method: str, estimate: torchsens.Estimate) -> list[Any]:
    (grad,), (error,) = estimate.grad.values(), estimate.grad_stderr.values()
    figure = f"{float(grad.mean()):.4f} ± {float(error.max()):.4f}"
    return [
        name,
        method,
        figure + ("" if estimate.converged else ", not converged"),
        float(estimate.steps),
        estimate.seconds,
    ]


def run(args: Namespace) -> None:
    lorenz, ring = Lorenz63(), Lorenz96(forcing=[8.0] * 40)
    own, options = (lorenz, height, lorenz.x0), {"wrt": "rho", "seed": 0}
    differences = {"estimator": torchsens.FiniteDifference(1.0)}
    rows = []
    for method, more in (("spring", {}), ("differences, ±1", differences)):
        rows.append(row("Lorenz", method, torchsens.stationary(*own, tol=0.002, **options, **more)))
    # The spring's cost for this one is in experiments.paper.costs.
    limit = torchsens.zero_noise(*own, sigmas=[0.5, 1], tol=0.007, **options, **differences)
    rows.append(row("Lorenz from σ = 0.5, 1", "differences, ±1", limit))

    name, options = "Lorenz-96, 40 forcings", {"tol": 0.01, "seed": 0}
    rows.append(
        row(
            name,
            "spring, adjoint",
            torchsens.stationary(ring, energy, ring.x0, wrt="forcing", **options),
        )
    )
    rows.append(
        row(
            name,
            "differences, ±1",
            torchsens.stationary(ring, energy, ring.x0, wrt="forcing", **options, **differences),
        )
    )
    table(["problem", "method", "gradient", "path-steps", "seconds"], rows)
