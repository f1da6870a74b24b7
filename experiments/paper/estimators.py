"""The Malliavin and spring estimators agree, and their variances grow linearly with time."""

import numpy as np

import torchsens
from experiments.common import Experiment, main
from experiments.paper.shared import ESTIMATORS, against_time, band, curve, last, slope


def run(experiment: Experiment) -> None:
    paths, numbers = experiment.pick(256, 2**20, 4 * 10**7), {}
    figure, (variances, means) = experiment.figure(1, 2)
    for name, estimator in (ESTIMATORS | {"spring, centred": torchsens.Spring(10)}).items():
        series = against_time(experiment, name, 20, 40, paths=paths, estimator=estimator)
        times, slopes = np.array(list(series)), curve(series.values())
        variances.plot(times, slopes.variance, label=name)
        band(means, times, slopes, name)
        numbers[name] = (
            f"at T = 20, {last(slopes)}; variance at T = 10, {slopes.variance[19]:.0f}; "
            f"variance per unit time, {slope(times, slopes.variance):.0f}"
        )
    variances.set(xlabel="T", ylabel="variance of one path")
    means.set(xlabel="T", ylabel="∂ E z(T) / ∂ρ")
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "estimators", __doc__)
