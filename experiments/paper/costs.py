"""The paper's table of costs, and the same questions put to the long-time estimator."""

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper.shared import curve, extrapolated, last


def run(experiment: Experiment) -> None:
    model = experiment.lorenz()
    problem = model, height, model.x0
    standard, of_limit = experiment.pick((5, 1), (0.02, 0.004), (0.002, 0.001))
    loose = experiment.pick(100, 1)
    calls = {
        "σ = 6, T = 10, mlmc": (torchsens.mlmc, {"T": 10, "tol": standard}),
        "σ = 6, stationary": (torchsens.stationary, {"tol": 0.002 * loose}),
        "σ = 15, 30, T = 2, in σ": (
            torchsens.zero_noise,
            {"sigmas": [15, 30], "power": 1, "T": 2, "tol": of_limit},
        ),
        "σ = 0.5, 1, long time, in σ²": (
            torchsens.zero_noise,
            {"sigmas": experiment.pick([5, 10], [0.5, 1]), "tol": 0.007 * loose},
        ),
    }
    runs = {
        name: call(*problem, wrt="rho", writer=experiment.log(name), **options)
        for name, (call, options) in calls.items()
    }
    runs = {name: extrapolated(found) if found.by_sigma else found for name, found in runs.items()}
    figure, axes = experiment.figure(1, 1)
    for name, estimate in runs.items():
        mean, stderr, _ = curve([estimate])
        axes.errorbar([estimate.steps], mean, 2 * stderr, marker="o", capsize=3, label=name)
    axes.plot([2.45e13, 2.668e11], [0.93264, 0.97793], "kx", label="the paper's two")
    axes.set(
        xscale="log", xlabel="path-steps", ylabel="∂ mean z / ∂ρ ± 2 errors", ylim=(0.87, 1.13)
    )
    numbers = {
        name: f"{last(curve([found]))}; {found.steps:.2g} path-steps, {found.seconds:.0f} s"
        for name, found in runs.items()
    }
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "costs", __doc__)
