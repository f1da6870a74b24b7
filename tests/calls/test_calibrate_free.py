"""Fits in which the data feel some changes of the parameters little, or not at all."""

from functools import partial

import pytest
import torch
from torch.distributions import (
    MultivariateNormal,
    Normal,
)

import torchsens
from tests.fits import QUICK, is_posterior, ou
from tests.helpers import Scaled, first
from torchsens import TrustWarning, calibrate
from torchsens.statistics import variance


def test_what_the_data_cannot_fix_is_named():
    own = {"duration": 1000, **QUICK}
    with pytest.warns(TrustWarning, match=r"do not fix .*rate by \+1 with sigma by \+0\.[2-5]"):
        fit = calibrate(ou(), variance(first), [0.0], 0.3, wrt=["rate", "sigma"], **own)
    rate, sigma = fit.parameters.values()
    assert abs(sigma**2 / (2 * rate) - 0.3) < 0.02 and fit.covariance.diagonal().isinf().all()


@pytest.mark.parametrize("priored", [False, True])
def test_an_offset_that_no_difference_feels_is_in_each_error(priored):
    # The last entry has a datum of its own, and no part in the offset of the other nine.
    eye, ones = torch.eye(10).double(), torch.tensor([1.0] * 9 + [0.0]).double()
    J = torch.cat([(eye[1:] - eye[:-1])[:8], eye[9:]])
    law = MultivariateNormal(0 * ones, eye + 4 * torch.outer(ones, ones))
    step = Scaled(lambda k, x: k + 0.1 * torch.sin(1e3 * x), [0.5] * 10)
    own = {"error": 0.2, "prior": {"step.k": law} if priored else None, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(step, 0.1), lambda x: x @ J.T, ones, 0.3 * ones[1:], **own)
    errors = fit.stderr["step.k"]
    truth = torch.linalg.inv(J.T @ J / 0.04 + law.precision_matrix).diagonal().sqrt()
    assert errors[9].item() == pytest.approx(0.2, rel=0.15)
    assert ((errors / truth - 1).abs() < 0.15).all() if priored else errors[:9].isinf().all()


def test_many_parameters_of_which_few_combinations_matter():
    # The sine has no mean, and parts two paths on one noise as chaos does.
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    J = draw(64, 6) * 2.0 ** -torch.arange(6) @ draw(6, 32) / 8
    step, data = (
        Scaled(lambda k, x: J @ k + 4 * torch.sin(1e3 * x), [0.1] * 32),
        J @ draw(32) + draw(64),
    )
    own = {"error": 1.0, "prior": {"step.k": Normal(0, 1)}, "T": 3, **QUICK}
    with pytest.warns(TrustWarning, match="do not fix"):
        fit = calibrate(torchsens.Map(step, 0.1), lambda x: x, 0 * data, data, **own)
    covariance = torch.linalg.inv(J.T @ J + torch.eye(32))
    is_posterior(fit, covariance @ J.T @ data, covariance)
    assert fit.steps < 7e4  # it takes 8e4 with all slopes as measured
