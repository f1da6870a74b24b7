"""The four convergence panels of multilevel Monte Carlo, for both estimators."""

from typing import Any

import numpy as np

import torchsens
from experiments.common import Experiment, height, main
from experiments.paper.shared import curve, expected_to_warn, last, slope
from torchsens import Estimate

ESTIMATORS = {"Malliavin": torchsens.Malliavin(), "spring": torchsens.Spring(10)}


def rates(panels: Any, study: Estimate) -> dict[str, str]:
    """The first two panels, from a run with many paths on every level."""
    levels, found = np.arange(len(study.levels)), {}
    for label, name in (("gradient", "rho"), ("value", None)):
        by_level = curve((level.estimate for level in study.levels), name)
        panels[0].semilogy(levels, by_level.variance, marker="o", label=label)
        panels[1].errorbar(
            levels, abs(by_level.mean), by_level.stderr, marker="o", capsize=3, label=label
        )
        clear = (abs(by_level.mean) > 3 * by_level.stderr) & (levels > 0)
        bias = (
            -slope(levels[clear], np.log2(abs(by_level.mean[clear])))
            if clear.sum() > 1
            else "unresolved"
        )
        found[label] = (
            f"variance rate {-slope(levels[1:], np.log2(by_level.variance[1:]))}, bias rate {bias}"
        )
    panels[0].set(xlabel="level", ylabel="variance", xticks=levels)
    panels[1].set(xlabel="level", ylabel="|mean| ± error", yscale="log", xticks=levels)
    return found


def single_level(best: Estimate, tol: float, T: float) -> float:
    """Path-steps × tol² for one level that is told, by the `best` run, the longest step to do.

    Only as much of a bias counts as is beyond two of its errors.
    """
    finer = best.levels[:0:-1]
    changes = np.cumsum([0.0, *(level.mean for level in finer)])
    errors = np.sqrt(np.cumsum([0.0, *(level.variance / level.paths for level in finer)]))
    biases = abs(changes) - 2 * errors
    step = best.levels[-int(np.logical_and.accumulate(biases <= tol / 2).sum())].step
    return best.levels[0].variance / 0.75 * T / step


def costs(panels: Any, runs: dict[float, Estimate], T: float) -> str:
    """The last two, without the pilots."""
    tols = np.array(list(runs))
    multilevel = np.array(
        [sum(level.paths * level.cost for level in estimate.levels) for estimate in runs.values()]
    )
    single = [single_level(runs[min(runs)], tol, T) for tol in tols]
    for tol, estimate in runs.items():
        steps, paths = zip(*((level.step, level.paths) for level in estimate.levels))
        panels[0].loglog(steps, paths, marker="o", label=f"tol {tol}")
    panels[0].set(xlabel="step", ylabel="paths")
    panels[0].invert_xaxis()
    panels[1].loglog(tols, multilevel * tols**2, marker="o", label="multilevel")
    panels[1].loglog(tols, single, marker="o", label="single level")
    panels[1].set(xlabel="tol", ylabel="path-steps × tol²")
    for axes in panels:
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    panels[1].set_xticks(tols, list(map(str, tols)))
    return "; ".join(
        f"tol {t}: {m * t * t:.2g} against {s:.2g}" for t, m, s in zip(tols, multilevel, single)
    )


def run(experiment: Experiment) -> None:
    model, numbers = experiment.lorenz(), {}
    # The gradient's bias takes hours to resolve at the paper's T = 10, and seconds at T = 1.
    cases = [
        (name, 10.0, experiment.pick([9, 5], [0.4, 0.2, 0.1, 0.05], [0.02, 0.01, 0.005, 0.002]))
        for name in ESTIMATORS
    ]
    cases += [("spring", 1.0, experiment.pick([1, 0.5], [0.02, 0.01, 0.005, 0.0025]))]
    figure, rows = experiment.figure(len(cases), 4)
    for panels, (name, T, tols) in zip(rows, cases):
        label = f"{name}, T = {T:g}"
        problem = model, height, model.x0, T
        options = {"wrt": "rho", "estimator": ESTIMATORS[name]}
        with expected_to_warn():
            study = torchsens.mlmc(
                *problem, tol=1e3, coupling=10, stepper=torchsens.Euler(2**-8), min_levels=5,
                min_paths=experiment.pick(256, int(2**19 / T), 10**7), **options,
            )  # fmt: skip
        runs = {
            tol: torchsens.mlmc(
                *problem, tol=tol, writer=experiment.log(f"{label}, tol {tol}"), **options
            )
            for tol in tols
        }
        numbers[label] = rates(panels[:2], study) | {
            "cost × tol²": costs(panels[2:], runs, T),
            "result": last(curve(runs.values())),
        }
        panels[0].set(title=label)
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "multilevel", __doc__)
