"""The variance of backpropagation grows exponentially with time, and the spring's does not."""

import numpy as np

import torchsens
from experiments.common import Experiment, main
from experiments.paper.shared import against_time, band, curve, expected_to_warn, slope


def run(experiment: Experiment) -> None:
    paths = experiment.pick(256, 2**19, 4 * 10**7)
    with expected_to_warn():
        plain = against_time(
            experiment, "pathwise", 20, 40, paths=paths, estimator=torchsens.Pathwise()
        )
    spring = against_time(experiment, "spring", 20, 40, paths=paths, estimator=torchsens.Spring(10))
    times, exploding = np.array(list(plain)), curve(plain.values())
    figure, (*means, variances) = experiment.figure(1, 3)
    curves = {"backpropagation": exploding, "torchsens's spring": curve(spring.values())}
    for number, (label, slopes) in enumerate(curves.items()):
        band(means[number], times, slopes, "", color=f"C{1 - number}")
        means[number].set(title=label, xlabel="T", ylabel="∂ E z(T) / ∂ρ", ylim=(-2, 4))
        variances.semilogy(times, slopes.variance, label=label, color=f"C{1 - number}")
    variances.set(xlabel="T", ylabel="variance of one path")
    growth = np.log(exploding.variance)
    numbers = {
        f"slope of log variance to T = {T}": slope(times[times <= T], growth[times <= T])
        for T in (5, 10, 20)
    }
    experiment.save(figure, numbers | {"variance at T = 20": f"{exploding.variance[-1]:.1e}"})


if __name__ == "__main__":
    main(run, "pathwise", __doc__)
