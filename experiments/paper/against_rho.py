"""The long-time mean of z and its sensitivity against ρ, for the ODE and several noise levels."""

import numpy as np

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper import deterministic
from experiments.paper.shared import band, curve, last, slope


def run(experiment: Experiment) -> None:
    points, tol, sigmas = experiment.pick(
        (2, 1.0, [6]), (6, 0.01, [1, 2, 4, 6]), (21, 0.002, [1, 2, 4, 6])
    )
    rhos, dense = np.linspace(27.5, 28.5, points), np.linspace(27.5, 28.5, experiment.pick(2, 101))
    figure, (values, gradients) = experiment.figure(1, 2)

    x0, T = experiment.lorenz().x0.cpu()[None], experiment.pick(3, 300)
    single = [
        float(deterministic.mean_height(experiment, x0, T, 0.001, rho).value) for rho in dense
    ]
    values.plot(dense, single, color="black", linewidth=0.8, label="ODE, one path of length 300")
    ode = deterministic.reference(experiment)
    limit, error = (float(next(iter(by_name.values()))) for by_name in (ode.grad, ode.grad_stderr))
    gradients.axhline(limit, color="black", label="ODE, ensemble")
    gradients.axhline(0.981, color="black", linestyle=":", label="ODE, as the paper has it")
    numbers = {
        "ODE": f"mean z {last(curve([ode], None))}, slope {limit:.4f} ± {error:.4f}",
        "scatter of the single path": round(
            float(np.std(single - slope(dense, single) * dense)), 3
        ),
    }
    for sigma in sigmas:
        models = [experiment.lorenz(rho=rho, sigma=sigma) for rho in rhos]
        runs = [
            torchsens.stationary(
                m,
                height,
                m.x0,
                tol=tol,
                wrt="rho",
                writer=experiment.log(f"sigma {sigma}, rho {rho:.2f}"),
            )
            for m, rho in zip(models, rhos)
        ]
        slopes = curve(runs)
        band(values, rhos, curve(runs, None), f"σ = {sigma}")
        band(gradients, rhos, slopes, f"σ = {sigma}")
        numbers[f"σ = {sigma}"] = (
            f"mean slope {slopes.mean.mean():.3f} ± {np.linalg.norm(slopes.stderr) / points:.3f}"
        )
    values.set(xlabel="ρ", ylabel="mean z", ylim=(22.9, 26))
    gradients.set(xlabel="ρ", ylabel="∂ mean z / ∂ρ", ylim=(0.88, 1.12))
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "against_rho", __doc__)
