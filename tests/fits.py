"""What the tests of `calibrate` share."""

import numpy as np
import scipy.optimize
import scipy.signal
import scipy.stats
import torch

from torchsens.models import OrnsteinUhlenbeck

QUICK = {"seed": 0, "check": False}


def ou(rate=1.0, mean=1.0, sigma=1.0):
    return OrnsteinUhlenbeck(rate, mean, sigma).double()


def record(rows, gain, deviation, seed=0):
    """Of a linear process with no mean, from its exact recursion. A complex gain oscillates."""
    normals = np.random.default_rng(seed).standard_normal((rows + 2000, 2)) @ [1, 1j]
    size = deviation * (1 - abs(gain) ** 2) ** 0.5
    return scipy.signal.lfilter([size], [1, -gain], normals)[2000:].real


def is_posterior(fit, mean, covariance):
    """Within a fraction of a deviation, and with the covariance to 15%."""
    values, scales = (
        torch.cat([value.flatten() for value in fit.parameters.values()]),
        covariance.diagonal().sqrt(),
    )
    assert fit.converged and ((values - mean).abs() < 0.6 * scales).all()
    gaps = (fit.covariance - covariance) / torch.outer(scales, scales)
    assert gaps.abs().max() < 0.15
