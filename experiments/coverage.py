"""How often `stationary`'s error bars hold the truth, on Lorenz from weak noise to strong."""

import torch

import torchsens
from experiments.common import Experiment, height, main

# ∂ mean z / ∂ρ, each to ±0.0005, from differences of very long time averages.
TRUTH = {1.0: 0.9653, 2.0: 0.9290, 4.0: 0.9311, 7.5: 0.9334, 15.0: 0.8944}


def run(experiment: Experiment) -> None:
    seeds, tol = experiment.pick((2, 0.3), (40, 0.005))
    figure, panels = experiment.figure(1, 2)
    numbers = {}
    for axes, (name, estimator) in zip(
        panels, {"Spring()": torchsens.Spring(), "default": None}.items()
    ):
        scores = []
        for place, (sigma, truth) in enumerate(list(TRUTH.items())[experiment.pick(4, 0) :]):
            model, options = experiment.lorenz(sigma=sigma), {"tol": tol, "estimator": estimator}
            runs = [
                torchsens.stationary(model, height, model.x0, wrt="rho", seed=seed, **options)
                for seed in range(seeds)
            ]
            errors = torch.tensor([float(estimate.grad["rho"]) - truth for estimate in runs])
            stated = torch.tensor([float(estimate.grad_stderr["rho"]) for estimate in runs])
            scores.append(errors / stated)
            axes.scatter(place + torch.linspace(-0.2, 0.2, seeds), scores[-1], s=8)
            real, bar = (float(column.square().mean().sqrt()) for column in (errors, stated))
            figures = f"real {real:.4f}, stated {bar:.4f}, mean {errors.mean():+.4f}"
            numbers[f"{name}, sigma {sigma:g}"] = figures
        numbers[f"{name}, within two errors"] = (
            f"{(torch.cat(scores).abs() < 2).double().mean():.1%}"
        )
        axes.axhspan(-2, 2, color="grey", alpha=0.15)
        axes.set_xticks(range(len(TRUTH)), [f"{sigma:g}" for sigma in TRUTH])
        axes.set(title=name, xlabel="σ", ylabel="error / stated error", ylim=(-4, 4))
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "coverage", __doc__)
