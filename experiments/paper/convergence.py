"""How fast the value and the sensitivity settle, for several noise levels."""

import numpy as np

import torchsens
from experiments.common import Experiment, main
from experiments.paper.shared import Curve, against_time, band, curve, slope


def decay_rate(times: np.ndarray, estimates: Curve) -> float:
    """As in the paper: regress the log of a moving range, here while it clears the noise."""
    width = int(np.searchsorted(times, 0.8)) + 1  # one turn round the attractor
    ranges = np.ptp(np.lib.stride_tricks.sliding_window_view(estimates.mean, width), axis=1)
    clear = np.logical_and.accumulate(ranges > 6 * estimates.stderr[width - 1 :])
    return -slope(times[: len(ranges)][clear], np.log(ranges[clear])) if clear.sum() > 3 else np.nan


def run(experiment: Experiment) -> None:
    sigmas, paths = experiment.pick(
        ([4, 6], 256), ([2, 3, 4, 5, 6], 2**20), ([1, 2, 3, 4, 5, 6], 4 * 10**7)
    )
    options = {
        "paths": paths,
        "estimator": torchsens.Spring(10),
        "stepper": torchsens.SplitRK4(1 / 40),
    }
    runs = {s: against_time(experiment, f"sigma {s}", 12, 120, sigma=s, **options) for s in sigmas}
    figure, rows = experiment.figure(2, 2)
    numbers = {}
    for (evolution, speed), (label, name) in zip(
        rows, (("E z(T)", None), ("∂ E z(T) / ∂ρ", "rho"))
    ):
        rates = []
        for sigma, series in runs.items():
            times, estimates = np.array(list(series)), curve(series.values(), name)
            band(evolution, times, estimates, f"σ = {sigma}", linewidth=1)
            rates.append(decay_rate(times, estimates))
        evolution.set(xlabel="T", ylabel=label)
        speed.plot(np.square(sigmas), rates, marker="o")
        speed.set(xlabel="σ²", ylabel=f"rate of convergence of {label}", xlim=0, ylim=0)
        numbers[f"rates for {label}"] = dict(zip(sigmas, rates))
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "convergence", __doc__)
