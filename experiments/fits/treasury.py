"""The US Treasury bill rate by two models, beside the maxima of their exact likelihoods."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from statsmodels.datasets import macrodata
from torch.distributions import LogNormal

import torchsens
from experiments.benchmarks.measure import table
from experiments.fits import likelihoods
from experiments.fits.tasks import SquareRoot, first
from torchsens.models import OrnsteinUhlenbeck

PRIOR = {"rate": LogNormal(-1.0, 1.0), "mean": LogNormal(1.5, 1.0), "sigma": LogNormal(0.0, 1.0)}
MODELS = {
    "Vasicek": (OrnsteinUhlenbeck(0.5, 5.0, 1.0), likelihoods.ornstein_uhlenbeck),
    "Cox-Ingersoll-Ross": (SquareRoot(0.5, 5.0, 0.5), likelihoods.cox_ingersoll_ross),
}


def rows() -> Iterator[list[str]]:
    rates = macrodata.load_pandas().data.tbilrate.to_numpy()
    record, series = torchsens.Record(rates, 0.25), [(0.25 * np.arange(len(rates)), rates, None)]
    for name, (model, cost) in MODELS.items():
        with warnings.catch_warnings(action="ignore"):  # neither model fits
            fit = torchsens.calibrate(model, first, [5.0], record, prior=PRIOR, seed=0)
        answers = {
            f"{name}, `calibrate`": (fit.parameters.values(), fit.stderr.values()),
            "its exact likelihood": likelihoods.maximum(partial(cost, series), [0.2, 5, 1]),
        }
        for label, answer in answers.items():
            yield [label, *(f"{value:.2f} ± {error:.2f}" for value, error in zip(*answer))]


if __name__ == "__main__":
    table(["", *PRIOR], rows())
