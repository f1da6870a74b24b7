"""Run the benchmarks, and print their tables in Markdown."""

import argparse
from pathlib import Path

import torch

from experiments.benchmarks import (
    adjoint,
    checking,
    comparison,
    counts,
    curves,
    fields,
    fields_to_error,
    first_call,
    kernels,
    lagged,
    long_runs,
    long_time,
    own_noise,
    plain_paths,
    records,
    to_error,
    training,
)

SECTIONS = {
    "to-error": to_error,
    "fields-to-error": fields_to_error,
    "curves": curves,
    "first-call": first_call,
    "long-time": long_time,
    "simulate": plain_paths,
    "own-noise": own_noise,
    "counts": counts,
    "lags": lagged,
    "records": records,
    "training": training,
    "check": checking,
    "fields": fields,
    "peers": comparison,
    "kernels": kernels,
    "adjoint": adjoint,
    "long-runs": long_runs,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--yardstick",
        type=Path,
        help="C++ source of a hand-written Lorenz kernel, which takes a thread count and prints "
        "path-steps per second last",
    )
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in args.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name].run(args)
