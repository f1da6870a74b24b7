"""Scaling over processes, memory against the number of paths, and the answer to Ctrl-C."""

import os
import signal
import tempfile
import threading
import time
from argparse import Namespace
from typing import Any

import numpy as np
import torch.distributed as dist

import torchsens
from experiments.benchmarks.measure import megabytes, result, side_by_side, spread, start, table
from experiments.benchmarks.ours import OPTIONS, problem


def rank_seconds(folder: str, rank: int) -> dict[str, list[float]]:
    """One process alone, two in a group, and two with half each: the most that the machine has."""
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)

    def work(paths: int, group: Any = None) -> None:
        if paths:
            torchsens.sensitivity(*problem("lorenz"), 10.0, paths=paths, group=group, **OPTIONS)
        dist.barrier()

    calls = {
        "alone": lambda: work(2**18 * (rank == 0)),
        "group": lambda: work(2**18, dist.group.WORLD),
        "apart": lambda: work(2**17),
    }
    seconds = {name: timing.seconds.tolist() for name, timing in side_by_side(calls, 7).items()}
    dist.destroy_process_group()
    return seconds


def scaling() -> list[list[str]]:
    env = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    with tempfile.TemporaryDirectory() as folder:
        ranks = [start(__name__, "rank_seconds", folder, rank, env=env) for rank in (0, 1)]
        seconds, _ = map(result, ranks)
    labels = {"group": "two one-thread processes against one", "apart": "the same, with no group"}
    return [
        [label, spread(np.divide(seconds["alone"], seconds[name]))]
        for name, label in labels.items()
    ]


def peak(paths: int) -> float:
    torchsens.sensitivity(*problem("lorenz"), 1.0, paths=paths, **OPTIONS)
    return megabytes()


def interrupt_delay(backend: str) -> float:
    torchsens.sensitivity(*problem("lorenz"), 0.1, paths=64, backend=backend, **OPTIONS)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    began = time.monotonic()
    threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        torchsens.sensitivity(*problem("lorenz"), 1000.0, paths=10**9, backend=backend, **OPTIONS)
    except KeyboardInterrupt:
        return time.monotonic() - began - 3
    raise AssertionError("the run ended by itself")


def run(args: Namespace) -> None:
    rows = scaling()
    for paths in (10**5, 10**7):
        rows.append(
            [f"peak memory, {paths:.0e} paths", f"{result(start(__name__, 'peak', paths)):.0f} MB"]
        )
    for backend in ("fused", "torch"):
        rows.append(
            [
                f"Ctrl-C to `KeyboardInterrupt`, {backend} backend",
                f"{interrupt_delay(backend):.2f} s",
            ]
        )
    table(["Lorenz", ""], rows)
