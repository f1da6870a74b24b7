"""Timing, memory and fresh processes. The memory figures need Linux."""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any


def side_by_side(
    calls: dict[str, Callable[[], Any]], rounds: int = 5
) -> dict[str, tuple[float, Any]]:
    """Each call's best time and its result. They take turns, so a busy spell hits them all."""
    best = {name: (float("inf"), call()) for name, call in calls.items()}
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            result = call()
            best[name] = min(best[name][0], time.perf_counter() - began), result
    return best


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
    options: Any = {"env": os.environ | (env or {}), "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], **options)


def result(process: Any) -> Any:
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"{process.args[-1]} failed")
    return json.loads(output.splitlines()[-1])


def cold(module: str, function: str, *args: Any) -> Any:
    """In a new process, with every compiler's cache on disk empty."""
    with tempfile.TemporaryDirectory() as folder:
        return result(
            start(module, function, *args, env={"HOME": folder, "TORCHINDUCTOR_CACHE_DIR": folder})
        )


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
