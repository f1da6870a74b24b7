"""Run every experiment of the paper."""

import importlib
import time

import torch

from experiments.common import Experiment, parser

NAMES = (
    *("pathwise", "estimators", "level_variances", "multilevel", "noise_and_start"),
    *("convergence", "against_rho", "extrapolation", "costs"),
)

if __name__ == "__main__":
    options, began = vars(parser(__doc__).parse_args()), time.monotonic()
    for name in NAMES:
        print(f"{name} (at {time.monotonic() - began:.0f} s)", flush=True)
        torch.manual_seed(0)
        importlib.import_module(f"experiments.paper.{name}").run(Experiment(name, **options))
    print(f"done in {time.monotonic() - began:.0f} s")
