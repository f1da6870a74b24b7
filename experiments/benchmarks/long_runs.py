"""Scaling over processes, memory against the number of paths, and the answer to Ctrl-C."""

import os
import signal
import tempfile
import threading
import time
from argparse import Namespace

import torch.distributed as dist

import torchsens
from experiments.benchmarks.measure import megabytes, result, start, table
from experiments.benchmarks.ours import OPTIONS, problem


def shared_seconds(folder: str, rank: int, size: int) -> float:
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    options = OPTIONS | {"paths": 2**19, "group": dist.group.WORLD}
    seconds = min(
        torchsens.sensitivity(*problem("lorenz"), 10.0, **options).seconds for _ in range(3)
    )
    dist.destroy_process_group()
    return seconds


def on_processes(size: int) -> float:
    env = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    with tempfile.TemporaryDirectory() as folder:
        ranks = [
            start(__name__, "shared_seconds", folder, rank, size, env=env) for rank in range(size)
        ]
        return max(map(result, ranks))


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
    times = [(on_processes(1), on_processes(2)) for _ in range(2)]
    one, two = map(min, zip(*times))
    rows = [["two one-thread processes against one", f"{one / two:.2f}×"]]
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
