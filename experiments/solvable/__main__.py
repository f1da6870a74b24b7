"""Judge the default calls on random models with exact answers."""

import argparse
import itertools
import json
from functools import partial
from pathlib import Path

import torch

from experiments.solvable import calls, report, workers
from experiments.solvable.cases import draw


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.solvable", description=__doc__)
    parser.add_argument("--calls", type=int, default=1000, help="a model takes about ten")
    parser.add_argument("--seed", type=int, default=0, help="of the first model; the rest follow")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="for a JSON line a call")
    parser.add_argument("--only", type=int, metavar="SEED", help="run one model, and show all")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    if min(options.calls, options.workers) < 1:
        parser.error("--calls and --workers must be at least 1")
    torch.set_num_threads(1)
    runner = partial(calls.run, device=options.device)
    if options.only is not None:
        for record in runner(draw(options.only)):
            print(report.details(record, verbose=True), flush=True)
        return
    options.out.mkdir(parents=True, exist_ok=True)
    records = []
    try:
        with (options.out / f"solvable-{options.seed}.jsonl").open("a") as lines:
            for record in workers.run(
                itertools.count(options.seed), options.calls, options.workers, runner
            ):
                records.append(record)
                print(json.dumps(record), file=lines, flush=True)
    finally:
        if records:
            print(report.summary(records))


if __name__ == "__main__":
    main()
