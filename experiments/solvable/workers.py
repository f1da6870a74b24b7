"""Runs cases in other processes, so that one that hangs or dies costs only its own calls."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from multiprocessing.connection import Connection, wait

import torch

from experiments.solvable import calls, judge
from experiments.solvable.calls import Record
from experiments.solvable.cases import Case, draw

# Seconds to wait for one call. `expectation` has no `max_seconds`, and may be repeated.
PATIENCE = 6 * calls.MAX_SECONDS

Runner = Callable[[Case], Iterator[Record]]


def _serve(pipe: Connection, runner: Runner) -> None:
    torch.set_num_threads(1)
    while True:
        seed, count = pipe.recv()
        for record in islice(runner(draw(seed)), count):
            pipe.send(record)


class Worker:
    def __init__(self, runner: Runner) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy torch's threads badly
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, runner), daemon=True)
        self.process.start()
        far_end.close()
        self.done = self.count = 0

    @property
    def busy(self) -> bool:
        return self.done < self.count

    def begin(self, case: Case, count: int) -> None:
        self.case, self.count, self.done, self.heard = case, count, 0, time.monotonic()
        self.pipe.send((case.seed, count))

    def collect(self, patience: float) -> Record | None:
        """The next record, if it is ready. If the call hung or died, the worker is stopped."""
        waited = time.monotonic() - self.heard
        if self.pipe.poll():
            try:
                record = self.pipe.recv()
            except (EOFError, OSError):
                return self._lost(judge.CRASH, "the process died", waited)
            self.done, self.heard = self.done + 1, time.monotonic()
            return record
        if waited > patience:
            return self._lost(judge.LATE, f"no answer in {patience:g} s", waited)
        return None

    def _lost(self, verdict: str, error: str, seconds: float) -> Record:
        self.stop()
        lost = {"verdict": verdict, "error": error, "seconds": seconds}
        return calls.blank(self.case, self.done) | lost

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.count = 0


def run(
    seeds: Iterable[int],
    total: int,
    count: int,
    runner: Runner = calls.run,
    patience: float = PATIENCE,
) -> Iterator[Record]:
    """`total` records as they come, from `count` processes. A lost call ends its case."""
    cases, workers, received = map(draw, seeds), [Worker(runner) for _ in range(count)], 0
    try:
        while received < total:
            for place, worker in enumerate(workers):
                pending = sum(other.count - other.done for other in workers if other.busy)
                left = total - received - pending
                if left and not worker.busy:
                    if not worker.process.is_alive():
                        worker = workers[place] = Worker(runner)
                    case = next(cases)
                    worker.begin(case, min(left, len(calls.schedule(case))))
            wait([worker.pipe for worker in workers if worker.busy], timeout=1)
            for worker in workers:
                if worker.busy and (record := worker.collect(patience)):
                    received += 1
                    yield record
    finally:
        for worker in workers:
            worker.stop()
