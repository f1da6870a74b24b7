"""The wait for a first result. This module must not import torchsens until the clock runs."""

import importlib
import time


def seconds() -> float:
    importlib.import_module("torch")
    began = time.perf_counter()
    torchsens = importlib.import_module("torchsens")
    model = torchsens.models.Lorenz63()
    torchsens.sensitivity(model, lambda x: x[:, 2], model.x0, 10.0, paths=4096, wrt="rho")
    return time.perf_counter() - began
