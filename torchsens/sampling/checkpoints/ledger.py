"""What a run has planned and sampled so far, and the file that keeps it.

A resumed run takes its plans from here, and then each round of sampling that was finished. A tally
of n paths has used paths 0 to n − 1 of its stream, so it also says where that stream goes on.
"""

import hashlib
import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsens.errors import warn
from torchsens.model.identity import Identity, difference
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.checkpoints.migration import Legacy, legacy_of, migrated
from torchsens.sampling.tallies.moments import Tally
from torchsens.utils.files import PathLike, check_format, read_json, write_json

FORMAT, VERSION = "torchsens checkpoint", 4


@dataclass
class Ledger:
    identity: Identity
    seed: int
    begun_in: int = VERSION  # a resumed run keeps the defaults of the version that began it
    group: int | None = None  # paths per sample of an adjoint's gradient
    decisions: dict[Key, Any] = field(default_factory=dict)  # what pilots have measured
    plans: dict[Key, Any] = field(default_factory=dict)  # what was chosen from that
    rounds: dict[Key, list[Tally]] = field(default_factory=dict)  # at the end of each round
    partial: dict[Key, Tally] = field(default_factory=dict)  # partway through one

    @property
    def legacy(self) -> Legacy:
        return legacy_of(self.begun_in)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "decisions": [[key.to_dict(), decision] for key, decision in self.decisions.items()],
            "plans": [[key.to_dict(), plan] for key, plan in self.plans.items()],
            "rounds": [
                [key.to_dict(), [tally.to_dict() for tally in tallies]]
                for key, tallies in self.rounds.items()
            ],
            "partial": [[key.to_dict(), tally.to_dict()] for key, tally in self.partial.items()],
        }

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Ledger":
        tables: dict[str, Any] = {
            "decisions": {Key(**key): decision for key, decision in data["decisions"]},
            "plans": {Key(**key): plan for key, plan in data["plans"]},
            "rounds": {
                Key(**key): list(map(Tally.from_dict, tallies)) for key, tallies in data["rounds"]
            },
            "partial": {Key(**key): Tally.from_dict(tally) for key, tally in data["partial"]},
        }
        return Ledger(**data | tables)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """The file that holds a `Ledger`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._opened = self._due = time.monotonic()

    def open(self, fresh: Ledger, *, seed_given: bool) -> Ledger:
        """The stored ledger, or `fresh` if there is no file. Raises if it is another call's."""
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._write(fresh)  # a path that cannot be written fails now, not after the work
            return fresh
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder; name a file")
        data = read_json(self.path)
        check_format(data, FORMAT, VERSION, self.path)
        if data.get("sha256") != _digest(data.get("content")):
            raise ValueError(f"the checkpoint {self.path} is damaged: its checksum is wrong")
        stored = Ledger.from_dict(migrated(data["content"], data["version"]))
        differs = difference(stored.identity, fresh.identity)
        if not differs and seed_given and stored.seed != fresh.seed:
            differs = f"seed ({stored.seed}, not {fresh.seed})"
        if differs:
            raise ValueError(
                f"the checkpoint {self.path} is of a run with another {differs}; "
                "name another file, or delete this one"
            )
        return stored

    def _write(self, ledger: Ledger) -> None:
        content = ledger.to_dict()
        envelope = {"format": FORMAT, "version": VERSION, "sha256": _digest(content)}
        write_json(self.path, envelope | {"content": content})

    def save(self, ledger: Ledger) -> None:
        began = time.monotonic()
        try:
            self._write(ledger)
        except OSError as error:  # a full disk should not end a run that may still finish
            warn(f"could not update the checkpoint {self.path}: {error}", RuntimeWarning)
        now = time.monotonic()
        # Wait a tenth of the run's age, from 1 to 60 s, and at least 20 times what the save took.
        self._due = now + max(20 * (now - began), min(60.0, max(1.0, (now - self._opened) / 10)))

    def save_if_due(self, ledger: Ledger) -> None:
        if time.monotonic() >= self._due:
            self.save(ledger)


@contextmanager
def saving_on_sigterm(checkpoint: Checkpoint | None, ledger: Ledger) -> Iterator[None]:
    """Turn SIGTERM into an orderly exit, or save and pass it on if the program handles it."""
    previous = signal.getsignal(signal.SIGTERM)
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or previous in (None, signal.SIG_IGN):
        yield
        return

    def handle(number: int, frame: Any) -> None:
        if not callable(previous):
            raise SystemExit(128 + number)  # the run saves on its way out
        if checkpoint:
            checkpoint.save(ledger)
        previous(number, frame)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
