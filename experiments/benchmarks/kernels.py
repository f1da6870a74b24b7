"""The fused kernels on Lorenz against one another, and what is spent outside them."""

import subprocess
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import drjit as dr
import numpy as np
import torch

import torchsens
from experiments.benchmarks.measure import cold, side_by_side, spread, table
from experiments.benchmarks.ours import OPTIONS, problem
from experiments.benchmarks.problems import DT


def in_kernels(call: Callable[[], Any], rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """The seconds of each warm call, and the share of them that its kernels take."""

    def timed() -> float:
        dr.kernel_history_clear()
        call()
        return sum(kernel["execution_time"] for kernel in dr.kernel_history()) / 1e3

    with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
        seconds, inside = side_by_side({"": timed}, rounds)[""]
    return seconds, inside / seconds


def run(args: Namespace) -> None:
    lorenz, adaptive = problem("lorenz"), OPTIONS | {"stepper": torchsens.AdaptiveEuler(DT)}
    pair = {"tol": 1e3, "coupling": 10, "max_levels": 2, "min_paths": 2**16}
    calls = {
        "fixed steps": lambda: torchsens.sensitivity(*lorenz, 10.0, paths=2**17, **OPTIONS).steps,
        "adaptive steps": lambda: (
            torchsens.sensitivity(*lorenz, 10.0, paths=2**17, **adaptive).steps
        ),
        "level 0 of mlmc": lambda: (
            torchsens.sensitivity(*lorenz, 10.0, paths=2**16, **OPTIONS).steps
        ),
        "levels 0 and 1": lambda: torchsens.mlmc(*lorenz, 10.0, **pair, **OPTIONS).steps,
    }
    by_hand: list[float] = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if args.yardstick:
            program = Path(folder) / "yardstick"
            flags = ["-O3", "-march=native", "-fno-math-errno", "-pthread"]
            subprocess.run(["g++", *flags, args.yardstick, "-o", program], check=True)
            command = [program, str(torch.get_num_threads())]
            calls["C++"] = lambda: by_hand.append(
                float(subprocess.check_output(command).split()[-1])
            )
        timed = side_by_side(calls, 7)
    rates = {name: timed[name].result / timed[name].seconds for name in list(calls)[:2]}
    both, first = timed["levels 0 and 1"], timed["level 0 of mlmc"]
    coupled = (both.result - first.result) / (both.seconds - first.seconds)
    rates["a coupled level, counting fine and coarse steps"] = coupled
    rates |= {"hand-written C++": np.array(by_hand[1:])} if by_hand else {}
    fixed = rates.pop("fixed steps")
    rows = [[name, spread(rate / fixed)] for name, rate in rates.items()]
    table(["Lorenz, T = 10", "rate / that of fixed steps"], rows)

    seconds, _ = in_kernels(lambda: torchsens.expectation(*lorenz, 10.0, paths=4096).backward(), 30)
    waits = [cold("experiments.benchmarks.first_call", "seconds") for _ in range(3)]
    rows = [
        ["a warm `expectation` and its backward pass, ms", spread(1e3 * seconds)],
        ["from `import torch` to the first result, with empty caches, s", spread(waits)],
    ]
    for tol in (0.001, 0.0003):
        call = partial(
            torchsens.stationary,
            *lorenz,
            tol=tol,
            estimator=torchsens.Spring(),
            seed=0,
            check=False,
        )
        label = f"the kernels' share of `stationary`, with `Spring()` and `tol={tol}`"
        rows.append([label, spread(in_kernels(call, 5)[1])])
    table(["Lorenz, all automatic", ""], rows)
