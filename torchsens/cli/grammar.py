"""The command line's grammar."""

import argparse
import re
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NoReturn

from torchsens.backends.choice import BACKENDS
from torchsens.cli import values
from torchsens.cli.loading import STOCK
from torchsens.sampling.paths.derivatives import MODES

_LISTS = ("--x0", "--sigma", "--sigmas", "--times", "--breaks", "--wrt")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _add_common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help=f"{', '.join(STOCK)}, or FILE.py:NAME")
    add: Any = parser.add_argument_group("the problem").add_argument
    add(
        "--set",
        type=values.setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter or argument of the model; may be repeated",
    )
    add("--sigma", type=values.array, help="the noise, or 0; a bare drift needs it")
    add(
        "--map",
        type=values.number,
        nargs="?",
        const=1.0,
        metavar="DT",
        help="the function is the step of a map, of this length; default: 1",
    )
    add("--shape", type=values.sizes, help="of the state of a bare function, as 2,3")
    add("--x0", type=values.numbers, help="the start, as -2.4,-3.7,14.98; default: the model's x0")
    add(
        "--observable",
        help="an index, a formula such as z or x[0]^2, or FILE.py:NAME; default: the whole state",
    )
    add("--wrt", type=values.names, action="extend", help="names, or x0; default: all parameters")
    add = parser.add_argument_group("the method (what is left out is chosen)").add_argument
    add(
        "--estimator",
        type=str.lower,
        choices=["spring", "malliavin", "pathwise", "finite-difference"],
    )
    add("--spring", type=values.auto_or_number, help="the spring's strength")
    add("--no-center", action="store_true", help="the paper's uncentred form")
    add("--bump", type=values.auto_or_number, help="of a finite difference; default: auto")
    steppers = ["euler", "adaptive-euler", "split-rk4", "exponential"]
    add("--stepper", type=str.lower, choices=steppers)
    add("--dt", type=values.number, help="the step, as 2^-9; alone, it means Euler")
    add("--no-check", action="store_true", help="do not hold the answer against a plain run")
    add("--mode", choices=MODES)
    add("--backend", choices=BACKENDS)
    add("--device", default="cpu")
    add("--dtype", choices=["float32", "float64"])
    add("--seed", type=int)
    add = parser.add_argument_group("the run").add_argument
    add("--max-seconds", type=values.number)
    add("--checkpoint", metavar="FILE", help="keep the run here, and resume from it")
    add("--logdir", dest="writer", metavar="FOLDER", help="for TensorBoard")
    add("--save", metavar="FILE", help="also store the result, for Estimate.load")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--quiet", action="store_true", help="no progress bar")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchsens", description="Gradients of the statistics of chaotic models.")
    try:
        parser.add_argument("--version", action="version", version=version("torchsens"))
    except PackageNotFoundError:  # run from a bare checkout
        parser.epilog = "torchsens is not installed"
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> Any:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        errors = {
            "--tol": "the error to reach in each entry of the gradient",
            "--rtol": "the same as a share of the largest effect; default: 0.02, with no --tol",
        }
        for option, meaning in errors.items():
            subparser.add_argument(option, type=values.number, help=meaning)
        _add_common_options(subparser)
        return subparser.add_argument

    time = {"type": values.number, "help": "the final time"}
    over = {"type": values.sweep, "metavar": "NAME=FIRST:LAST:COUNT", "help": "or NAME=1,2,5"}
    add = command("sensitivity", "a mean at time T and its gradient, at one step size")
    add("--over", **over)
    add("--T", "-T", required=True, **time)
    add("--breaks", type=values.numbers, help="times at which the model jumps")
    add("--paths", type=values.count, help="instead of --tol")
    add("--times", type=values.numbers, help="earlier times at which to report too")
    add = command("mlmc", "the same, with the bias of the step controlled")
    add("--T", "-T", required=True, **time)
    add("--breaks", type=values.numbers, help="times at which the model jumps")
    add("--coupling", type=values.auto_or_number, help="0 is plain MLMC")
    add("--max-levels", type=int)
    add = command("stationary", "a long-time average and its gradient")
    add("--over", **over)
    add("--window", type=values.auto_or_number)
    add("--burn-in", type=values.auto_or_number)
    add("--period", type=values.number, help="of the model's forcing")
    add = command("zero-noise", "the deterministic limit, by extrapolation in the noise")
    add("--sigmas", type=values.numbers, required=True, help="the noise levels, as 0.5,1")
    add("--power", type=values.number, help="of sigma, in the extrapolation; default: 2")
    add("--T", "-T", **time | {"help": "a finite time; default: the long-time average"})
    summary = "report versions and devices, and check the answers and the speed on one"
    doctor = commands.add_parser("doctor", help=summary, description=summary)
    doctor.add_argument("--device", help="default: cuda if there is one")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments.

    Values are first joined to their options, as argparse takes `-2.4,-3.7` for an option.
    """
    words: list[str] = []
    for word in argv:
        last = words[-1] if words else ""
        negative = re.match(r"-[\d.]", word) or (last == "--observable" and word[:2] != "--")
        is_flag = word[:2] in ("--", "-T", "-h")
        numeric = re.match(r"[-−\d.]", word) and not is_flag and ":" not in word
        wants_value = last.startswith("--") and "=" not in last
        if wants_value and (negative or last in _LISTS) and word[:2] != "--":
            words[-1] = f"{last}={word}"
        elif last.partition("=")[0] in _LISTS and "=" in last and (numeric or last.endswith(",")):
            words[-1] = f"{last} {word}"
        else:
            words.append(word)
    return _parser().parse_args(words)
