"""The weak error in σ, and what Richardson-Romberg extrapolation of orders 1 to 3 does to it."""

import numpy as np

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper import deterministic
from experiments.paper.shared import curve, extrapolated, slope


def run(experiment: Experiment) -> None:
    smallest, tol = experiment.pick(
        ([15, 20], 0.5), ([1, 2, 4, 8, 15, 20], 0.006), ([0.25, 0.5, 1, 2, 4, 8, 15, 20], 0.001)
    )
    model, ode = experiment.lorenz(), deterministic.reference(experiment)
    truths = {None: float(ode.value), "rho": float(next(iter(ode.grad.values())))}
    figure, panels = experiment.figure(1, 2)
    numbers = {}
    for order in (1, 2, 3):  # order 1 is no extrapolation: the weak error itself
        runs = [
            torchsens.zero_noise(
                model, height, model.x0, sigmas=[order * sigma / k for k in range(1, order + 1)],
                power=1, tol=tol * order * max(1, 2 / sigma), wrt="rho",
                writer=experiment.log(f"order {order}, sigma {sigma}"),
            )
            for sigma in smallest
        ]  # fmt: skip
        for axes, (name, truth) in zip(panels, truths.items()):
            limits = curve(map(extrapolated, runs), name)
            errors = limits.mean - truth
            axes.errorbar(
                smallest, abs(errors), limits.stderr, marker="o", capsize=3, label=f"order {order}"
            )
            label = f"order {order}, {'sensitivity' if name else 'value'}"
            numbers[label] = ", ".join(
                f"{s}: {e:+.3f} ± {r:.3f}" for s, e, r in zip(smallest, errors, limits.stderr)
            )
            if order == 1:
                numbers[f"{label}, power of σ"] = slope(np.log(smallest), np.log(abs(errors)))
    for axes, label in zip(panels, ("mean z", "∂ mean z / ∂ρ")):
        axes.set(xscale="log", yscale="log", xlabel="smallest σ", ylabel=f"error in {label}")
    panels[1].set_ylim(bottom=1e-3)
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "extrapolation", __doc__)
