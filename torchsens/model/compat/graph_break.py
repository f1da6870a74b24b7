"""Keep `torch.compile` out of a call."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def graph_break(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`torch.compiler.disable`, but without loading Dynamo, which would triple our import time."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        may_be_compiled = "torch._dynamo" in sys.modules
        return (disabled if may_be_compiled else function)(*args, **kwargs)

    return call
