"""`simulate` beside torchsde."""

from argparse import Namespace

import torch
import torchsde

import torchsens
from experiments.benchmarks.measure import side_by_side, spread, table

STEP, TIMES = 2.0**-9, torch.arange(100) / 16  # 32 steps apart, so that neither interpolates


def row(paths: int) -> list[object]:
    model = torchsens.models.Lorenz63()
    starts, stepper = model.x0.float().repeat(paths, 1), torchsens.Euler(STEP)

    @torch.no_grad()
    def theirs() -> torch.Tensor:
        brownian = torchsde.BrownianInterval(0.0, float(TIMES[-1]), (paths, 3), dt=STEP)
        return torchsde.sdeint(model, starts, TIMES, brownian, "euler", dt=STEP)

    def ours() -> torch.Tensor:
        return torchsens.simulate(model, starts[0], TIMES, paths, stepper=stepper)

    timed = side_by_side({"ours": ours, "torchsde": theirs}, rounds=3).values()
    a, b = (timing.seconds for timing in timed)
    heights = (f"{timing.result[-1, :, 2].mean():.1f}" for timing in timed)
    return [f"{paths:,}", spread(a), spread(b), spread(b / a), " and ".join(heights)]


def run(args: Namespace) -> None:
    header = "paths", "`simulate`, s", "torchsde, s", "ratio", "their means of z at the end"
    table(header, map(row, (256, 4096, 65536)))
