"""The `torchsens` command: arguments in, a table or JSON out."""

import contextlib
import gc
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchsens.api.mlmc import mlmc
from torchsens.api.sensitivity import sensitivity
from torchsens.api.stationary import stationary
from torchsens.api.zero_noise import zero_noise
from torchsens.cli import doctor, loading
from torchsens.cli.grammar import parse
from torchsens.errors import DivergenceError, first_line
from torchsens.estimators import Estimator, FiniteDifference, Malliavin, Pathwise, Spring
from torchsens.model.state.starts import read_start
from torchsens.results.estimate import Estimate
from torchsens.steppers import AdaptiveEuler, Euler, Exponential, SplitRK4, Stepper

_CALLS: dict[str, Any] = {
    "sensitivity": sensitivity,
    "mlmc": mlmc,
    "stationary": stationary,
    "zero-noise": zero_noise,
}
_PASSED_ON = (
    *("T", "paths", "tol", "rtol", "times", "coupling", "max_levels", "window", "burn_in"),
    *("sigmas", "period", "breaks", "power", "wrt", "mode", "seed", "backend", "writer"),
    *("max_seconds", "checkpoint", "over"),
)
_NOT_CONVERGED = 3  # by convention, 2 is for a command that was used wrongly


def main(argv: Sequence[str] | None = None) -> int:
    leads = os.environ.get("RANK", "0") == "0"

    def tell(kind: str, message: object) -> None:
        print(f"torchsens: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if args.command == "doctor":
            device = args.device or ("cuda" if torch.cuda.is_available() else "cpu")
            return 0 if doctor.run(torch.device(device), _show) else 1
        if args.save and not Path(args.save).resolve().parent.is_dir():
            raise ValueError(f"there is no folder for --save {args.save}")
        # Whatever the user's file prints must not end up in the JSON.
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(sys.stderr),
            _group(args) as group,
        ):
            warnings.showwarning = lambda message, *_, **__: (
                tell("warning", message) if leads else None
            )
            estimate = _run(args, group)
        if leads:
            try:
                _show(json.dumps(estimate.to_dict()) if args.json else str(estimate))
            finally:
                if args.save:
                    estimate.save(args.save)
    except KeyboardInterrupt:
        tell("stopped", "interrupted")
        return 130
    except Exception as error:  # the user's model can raise anything
        ours = isinstance(error, ValueError | TypeError | DivergenceError | OSError)
        tell("error", error if ours else first_line(error))
        return 1
    # torchrun stops all its processes when one fails, and the first may not have saved by then.
    return _NOT_CONVERGED if leads and not estimate.converged else 0


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit


@contextlib.contextmanager
def _group(args: Namespace) -> Iterator[Any]:
    """The group of all the processes under `torchrun`, and otherwise None."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
        yield None
        return
    cuda = args.device.startswith("cuda")
    if cuda:  # Dr.Jit uses the first GPU that it can see, so show each process one
        rank = int(os.environ.get("LOCAL_RANK", "0"))
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        os.environ["CUDA_VISIBLE_DEVICES"] = visible.split(",")[rank] if visible else str(rank)
    dist.init_process_group("nccl" if cuda else "gloo")
    try:
        yield dist.group.WORLD
    finally:
        gc.collect()  # a group that is left to the interpreter's exit can abort it
        dist.destroy_process_group()


def _run(args: Namespace, group: Any) -> Estimate:
    if torch.device(args.device).type == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda was asked for, but torch sees no GPU")
    model, x0 = loading.model_and_start(args)
    given = {name: getattr(args, name, None) for name in _PASSED_ON}
    return _CALLS[args.command](
        model,
        loading.observable(args.observable, read_start(x0, model)[1].size),
        x0,
        **{name: value for name, value in given.items() if value is not None},
        estimator=_estimator(args),
        stepper=_stepper(args),
        check=not args.no_check,
        progress=False if args.quiet else None,
        group=group,
    )


def _estimator(args: Namespace) -> Estimator | None:
    name = args.estimator
    if name is None and args.bump is not None:
        name = "finite-difference"
    elif name is None and (args.spring is not None or args.no_center):
        name = "spring"
    if args.spring is not None and name != "spring":
        raise ValueError(f"--spring does not go with the {name} estimator")
    if args.bump is not None and name != "finite-difference":
        raise ValueError(f"--bump does not go with the {name} estimator")
    if name == "spring":
        return Spring("auto" if args.spring is None else args.spring, center=not args.no_center)
    if name == "finite-difference":
        return FiniteDifference("auto" if args.bump is None else args.bump)
    return {"malliavin": Malliavin(center=not args.no_center), "pathwise": Pathwise()}.get(name)


def _stepper(args: Namespace) -> Stepper | None:
    if args.dt is None:
        if args.stepper:
            raise ValueError("--stepper needs its step: add --dt")
        return None
    kinds = {
        "euler": Euler,
        "adaptive-euler": AdaptiveEuler,
        "split-rk4": SplitRK4,
        "exponential": Exponential,
    }
    return kinds[args.stepper or "euler"](args.dt)
