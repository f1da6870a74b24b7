"""Check the answers on a GPU, and time them beside other libraries. A failure ends only its row."""

import argparse
import os
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import partial

from experiments.benchmarks.averages import AVERAGES
from experiments.benchmarks.measure import table
from experiments.benchmarks.problems import PROBLEMS
from experiments.gpu import speed
from experiments.gpu.speed import Row

Tasks = dict[str, Callable[[], Iterator[Row]]]
_TESTS = [
    *("tests/backends/test_devices.py", "tests/backends/test_lowering.py"),
    "tests/api/test_sensitivity.py::test_on_a_gpu",
]
_FIELD = "Kuramoto-Sivashinsky, 96 points"


def last_line_of(*command: str) -> Iterator[Row]:
    done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    yield ["torchsens", "", "", done.stdout.splitlines()[-1].strip("= ")]


SECTIONS: dict[str, Tasks] = {
    "checks": {
        "doctor": partial(last_line_of, "torchsens", "doctor", "--device", "cuda"),
        "the CUDA tests": partial(last_line_of, "pytest", "-q", *_TESTS),
    },
    "path-steps": {f"path-steps, {name}": partial(speed.path_steps, name) for name in PROBLEMS},
    "to-error": {
        f"{name}, to {task.tol}": partial(speed.time_to_error, name)
        for name, task in AVERAGES.items()
    },
    "fit": {"40 forcings: distance from the truth ± stated error": speed.fit_of_forcings},
    "training": {"the emulator: errors in moments, autocorrelation": speed.emulator_training},
    "fields": {_FIELD: partial(speed.field_to_error, _FIELD)},
}


def rows(tasks: Tasks, failed: list[str]) -> Iterator[Row]:
    for name, task in tasks.items():
        try:
            yield from ([name, *row] for row in task())
        except Exception:
            traceback.print_exc()
            failed.append(name)
            yield [name, "", "", "", "failed"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or SECTIONS
    # JAX would take most of the memory for itself, and multiply matrices in TF32.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", JAX_DEFAULT_MATMUL_PRECISION="highest")
    tasks = {name: task for section in chosen for name, task in SECTIONS[section].items()}
    failed: list[str] = []
    table(["Task", "By", "Figure", "Time / ours", "Answer"], rows(tasks, failed))
    return len(failed)


if __name__ == "__main__":
    sys.exit(main())
