"""The calls that the tests of checkpoints and groups make, here and in other processes."""

import gc
import math
import os
import signal
import sys
import warnings
import weakref
from pathlib import Path

import torch
import torch.distributed as dist

import torchsens
from torchsens import Euler, Spring
from torchsens.models import OrnsteinUhlenbeck
from torchsens.sampling.checkpoints import ledger
from torchsens.sampling.paths import sampler


def call(name, model=None, observable=lambda x: x[:, 0] ** 2, x0=(1.0,), **options):
    usual = {
        "sensitivity": {"T": 1.0, "tol": 0.004},
        "mlmc": {"T": 1.0, "tol": 0.01},
        "stationary": {"tol": 0.003},
        "zero_noise": {"sigmas": [1, 2], "T": 1.0, "tol": 0.004},
    }[name]
    model = model or OrnsteinUhlenbeck().double()
    return getattr(torchsens, name)(
        model, observable, x0, **usual | {"wrt": "rate", "seed": 1} | options
    )


def long_call(name, **options):
    """One of several batches."""
    return call(name, **({"tol": 1e-3} if name == "stationary" else {}), **options)


CALLS = ["sensitivity", "mlmc", "stationary", "zero_noise"]


def expensive_call(**options):
    """One whose rungs share a batch."""
    x0 = torch.zeros(64).double()
    args = torchsens.Map(lambda x: 0.5 * x.roll(1, 1), 1.0), lambda x: x.square().mean(1), x0
    return call("stationary", *args, wrt="sigma", tol=0.005, backend="torch", **options)


def stated_call(**options):
    """Of a lagged function of means, and so with a jackknife."""
    asked = {"own": torchsens.statistics.autocorrelation(lambda x: x[:, 0], [0.5])}
    return call("stationary", observable=asked, tol=0.01, **options)


def fit(**options):
    settings = {"duration": 500, "wrt": "mean", "seed": 1, "check": False} | options
    return torchsens.calibrate(
        OrnsteinUhlenbeck().double(), lambda x: x[:, 0], [1.0], 0.3, **settings
    )


def gradient(scale, T, group=None):
    model = OrnsteinUhlenbeck().double()
    value = torchsens.expectation(
        model, lambda x: x[:, 0] ** 2, [1.0], T, paths=1001, seed=1, group=group
    )
    (scale * value).backward()
    return torch.stack([value.detach(), *(p.grad / scale for p in model.parameters())])


def after_batches(count, action):
    """Run `action` as the next batch of the main run begins, with a save after every batch."""
    ledger.Checkpoint.save_if_due = ledger.Checkpoint.save
    draw, seen = sampler.Sampler.draw, []

    def counted(self, paths):
        seen.extend([paths] * (paths.first > 0))
        if len(seen) == count:
            action()
        return draw(self, paths)

    sampler.Sampler.draw = counted


def killed(folder, name, signal_name):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    after_batches(2, lambda: os.kill(os.getpid(), getattr(signal, signal_name)))
    long_call(name, checkpoint=folder / "run.json")


def ranks(folder, rank, scenario):
    rank = int(rank)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    group = dist.group.WORLD
    if scenario == "killed":
        if rank == 1:
            after_batches(1, lambda: os.kill(os.getpid(), signal.SIGKILL))
        call("sensitivity", group=group)
    if rank == 0:  # without group=, no collective may start
        call("sensitivity", tol=0.1)
    for name in CALLS:
        call(name, group=group, writer=folder / f"logs{rank}").save(folder / f"{name}{rank}.json")
    call("sensitivity", backend="torch", group=group, tol=0.02).save(folder / f"torch{rank}.json")
    stated_call(group=group).save(folder / f"stated{rank}.json")
    fit(group=group).save(folder / f"fit{rank}.json")
    expensive_call(group=group).save(folder / f"dear{rank}.json")
    call("sensitivity", group=group, checkpoint=folder / "run.json").save(
        folder / f"resumed{rank}.json"
    )
    torch.manual_seed(rank)
    call("sensitivity", group=group, seed=None, tol=0.1).save(folder / f"unseeded{rank}.json")
    torch.save(
        [gradient(1 + rank, T, group) for T in (1.0, math.inf)], folder / f"gradient{rank}.pt"
    )
    with warnings.catch_warnings(action="ignore"):
        call("sensitivity", group=group, tol=1e-9, max_seconds=0.3 + rank).save(
            folder / f"late{rank}.json"
        )

    def fail():
        raise torchsens.DivergenceError("only here")

    troubles = [{"T": 1 - rank}, {"model": OrnsteinUhlenbeck(1 + rank).double()}, {}]
    for trouble in troubles:
        if not trouble and rank == 1:
            after_batches(1, fail)
        try:
            call("sensitivity", group=group, estimator=Spring(1), stepper=Euler(0.1), **trouble)
        except (ValueError, torchsens.DivergenceError) as error:
            print(type(error).__name__, error)
    dist.destroy_process_group()
    kept, group = weakref.ref(group), None
    gc.collect()
    assert kept() is None


if __name__ == "__main__":
    gc.disable()  # these processes are short-lived
    torch.set_num_threads(1)
    {"killed": killed, "ranks": ranks}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
