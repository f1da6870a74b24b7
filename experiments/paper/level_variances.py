"""The variances of levels 0 and 1 against time, without and with the change of measure."""

import numpy as np

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper.shared import ESTIMATORS, expected_to_warn, rule, slope


def run(experiment: Experiment) -> None:
    times = np.array(experiment.pick([1, 4, 5], [0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 13, 16, 20]))
    model, numbers = experiment.lorenz(), {}
    figure, rows = experiment.figure(2, 3)
    for (loose, coupled, squared), (name, estimator) in zip(rows, ESTIMATORS.items()):
        for axes, coupling in ((loose, 0), (coupled, 10)):
            with expected_to_warn():
                runs = [
                    torchsens.mlmc(
                        model,
                        height,
                        model.x0,
                        T,
                        tol=1e3,
                        wrt="rho",
                        estimator=estimator,
                        stepper=torchsens.AdaptiveEuler(2**-9, rule),
                        coupling=coupling,
                        max_levels=2,
                        min_paths=experiment.pick(256, 2**13, 10**5),
                        writer=experiment.log(f"{name}, K = {coupling}, T = {T}"),
                    )
                    for T in times
                ]
            variances = np.array(
                [[level.variance for level in estimate.levels] for estimate in runs]
            )
            axes.semilogy(times, variances, marker=".", label=["level 0", "level 1"])
            axes.set(xlabel="T", ylabel="variance", title=f"{name}, coupling {coupling}")
            top, late, early = variances[:, 1], times >= 4, times <= 4
            if coupling:
                numbers[f"{name}: power of T, coupled"] = slope(
                    np.log(times[late]), np.log(top[late])
                )
            else:
                numbers[f"{name}: exponential rate to T = 4, uncoupled"] = slope(
                    times[early], np.log(top[early])
                )
            numbers[f"{name}: V1 / V0 at the end, coupling {coupling}"] = round(
                top[-1] / variances[-1, 0], 2
            )
        squared.plot(times**2, top, marker=".")
        squared.set(xlabel="T²", ylabel="variance of level 1", title=f"{name}, coupling 10")
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "level_variances", __doc__)
