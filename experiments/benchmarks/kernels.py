"""The fused kernels on Lorenz against one another, and what is spent outside them."""

import subprocess
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path

import drjit as dr
import torch

import torchsens
from experiments.benchmarks.measure import cold, side_by_side, table
from experiments.benchmarks.ours import OPTIONS, problem
from experiments.benchmarks.problems import DT


def outside_kernels() -> tuple[float, float]:
    """Milliseconds in all, and outside the kernels, for a warm `expectation` with its backward."""
    lorenz, best = problem("lorenz"), (float("inf"), float("inf"))
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
        for _ in range(30):
            dr.kernel_history_clear()
            began = time.perf_counter()
            torchsens.expectation(*lorenz, 10.0, paths=4096).backward()
            total = 1e3 * (time.perf_counter() - began)
            best = min(best, (total, total - sum(k["execution_time"] for k in dr.kernel_history())))
    return best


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
    rates = {name: timed[name][1] / timed[name][0] for name in ("fixed steps", "adaptive steps")}
    seconds, steps = (a - b for a, b in zip(timed["levels 0 and 1"], timed["level 0 of mlmc"]))
    rates["coupled level, fine and coarse steps"] = steps / seconds
    rates |= {"hand-written C++": max(by_hand)} if by_hand else {}
    rows = [[name, rate, rate / rates["fixed steps"]] for name, rate in rates.items()]
    table(["Lorenz, T = 10", "path-steps / s", "against fixed steps"], rows)

    total, outside = outside_kernels()
    first = min(cold("experiments.benchmarks.first_call", "seconds") for _ in range(3))
    rows = [
        ["warm `expectation` and backward, 4,096 paths", f"{total:.0f} ms"],
        ["of that, outside the kernels", f"{outside:.0f} ms"],
        ["from `import torch` to the first result, with empty caches", f"{first:.1f} s"],
    ]
    table(["Lorenz, T = 10, all automatic", "time"], rows)
