import gc
import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("quick")
pytest.register_assert_rewrite("tests.helpers", "tests.fits")
gc.set_threshold(100_000)  # by default, tracing sets off a sweep of torch's whole heap too often

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["fused", "torch"])
def backend(request):
    return request.param
