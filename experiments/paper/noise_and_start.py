"""Sensitivities to the noise and to the initial state, against time."""

import numpy as np

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper.shared import Curve, against_time, band, curve, last


def run(experiment: Experiment) -> None:
    paths = experiment.pick(256, 2**19, 4 * 10**7)
    series = against_time(
        experiment,
        "spring",
        10,
        40,
        paths=paths,
        wrt=["sigma", "x0"],
        estimator=torchsens.Spring(10),
    )
    times, noise, start = (
        np.array(list(series)),
        *(curve(series.values(), n) for n in ("sigma", "x0")),
    )
    figure, ((noise_mean, noise_variance), (start_mean, start_variance)) = experiment.figure(2, 2)
    band(noise_mean, times, noise, "σ")
    noise_variance.plot(times, noise.variance)
    model, tol = experiment.lorenz(), experiment.pick(1.0, 0.001, 0.0002)
    limit = torchsens.stationary(model, height, model.x0, wrt="sigma", tol=tol)
    noise_mean.axhline(float(limit.grad["sigma"]), color="black", label="long-time average")
    numbers = {"σ at T = 10": last(noise), "σ in the long run": last(curve([limit], "sigma"))}
    for axis, name in enumerate("xyz"):
        slopes = Curve(*(field[:, axis] for field in start))
        band(start_mean, times, slopes, f"{name}(0)")
        start_variance.plot(times, slopes.variance, label=f"{name}(0)")
        numbers[f"{name}(0) at T = 10"] = (
            f"{last(slopes)}; variance {slopes.variance[19]:.1f} at T = 5, "
            f"{slopes.variance[-1]:.1f} at 10"
        )
    for axes in figure.axes:
        axes.set(
            xlabel="T",
            ylabel="derivative of E z(T)" if axes in (noise_mean, start_mean) else "variance",
        )
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "noise_and_start", __doc__)
