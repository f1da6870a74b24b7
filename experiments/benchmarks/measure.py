"""Timing, memory and fresh processes. The memory figures need Linux."""

import ctypes
import importlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Timed(NamedTuple):
    seconds: np.ndarray  # of each round
    results: list[Any]

    @property
    def result(self) -> Any:
        return self.results[-1]


def side_by_side(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timed]:
    """After one call each to warm up, they take turns, so that a round's times can be divided."""
    for call in calls.values():
        call()
    timed = {name: Timed(np.zeros(rounds), []) for name in calls}
    for number in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            timed[name].results.append(call())
            timed[name].seconds[number] = time.perf_counter() - began
    return timed


def spread(values: Iterable[float]) -> str:
    """The median, and the range."""
    low, middle, high = map(rounded, np.quantile(list(values), [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def rounded(number: float) -> str:
    if number >= 1e5:
        return f"{number:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{float(f'{number:.2g}'):g}"


def megabytes(field: str = "VmHWM") -> float:
    """This process's peak resident memory, or with "VmRSS" its present one."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def working_memory(call: Callable[[], Any]) -> float:
    """How far the resident memory rises during `call`."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    call()
    return megabytes() - before


def start(module: str, function: str, *args: Any, env: dict[str, str] | None = None) -> Any:
    """Begin `function(*args)` in a new process, whose last line of output will be its result."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{args!r})), flush=True)"
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | (env or {}), **pipes)


def result(process: Any) -> Any:
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"{process.args[-1]} failed")
    return json.loads(output.splitlines()[-1])


@contextmanager
def empty_caches() -> Iterator[dict[str, str]]:
    """The environment of a process that finds every compiler's cache on disk empty."""
    with tempfile.TemporaryDirectory() as folder:
        yield {"HOME": folder, "TORCHINDUCTOR_CACHE_DIR": folder}


def cold(module: str, function: str, *args: Any) -> Any:
    with empty_caches() as env:
        return result(start(module, function, *args, env=env))


def serve(module: str, function: str, *args: Any) -> float:
    """Make a function, call it on each line of input, and end with the peak memory."""
    make = getattr(importlib.import_module(module), function)
    print(flush=True)
    call = make(*args)
    for line in sys.stdin:
        print(json.dumps(call(*json.loads(line))), flush=True)
    return megabytes()


class Worker:
    """A library in a cold process of its own, which waits for its turns."""

    def __init__(self, stack: ExitStack, module: str, function: str, *args: Any) -> None:
        env, module = stack.enter_context(empty_caches()), f"{__package__}.{module}"
        self.process = stack.enter_context(
            start(__name__, "serve", module, function, *args, env=env)
        )
        stack.callback(lambda: self.process.stdin.closed or self.process.communicate())
        self.process.stdout.readline()  # its imports are done
        self.first = 0.0  # the seconds of its first call, compiling included

    def __call__(self, *args: Any) -> Any:
        began = time.perf_counter()
        print(json.dumps(args), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        self.first = self.first or time.perf_counter() - began
        return answer

    def peak(self) -> int:
        """Megabytes. This ends the process."""
        return round(result(self.process))


def installed(entrants: dict[str, tuple[str, str, str]]) -> dict[str, tuple[str, str]]:
    """From (library, module, variant), the last two of those whose library is there."""
    if missing := [name for name, (library, *_) in entrants.items() if not find_spec(library)]:
        print(f"not installed: {', '.join(missing)}\n")
    return {name: entry[1:] for name, entry in entrants.items() if name not in missing}


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (rounded(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
