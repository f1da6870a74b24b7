"""Which windows of a record a statistic uses, and the form in which that is stored."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of one record. A window reads the rows at `lags`; one begins every `hop` rows."""

    present: Tensor  # (rows,): True where the row is not a gap
    hop: int
    lags: list[int]  # in rows

    def whole(self) -> Tensor:
        """For each window that fits in the record, whether it has no gap."""
        count = max(0, len(self.present) - self.lags[-1])
        is_whole = self.present[: count : self.hop].clone()
        for lag in self.lags:
            is_whole &= self.present[lag : lag + count : self.hop]
        return is_whole

    def firsts(self) -> Tensor:
        """The rows at which the windows with no gap begin."""
        return self.hop * self.whole().nonzero()[:, 0]


def stored(pieces: list[Windows], entries: Tensor, rows: int) -> dict[str, Any]:
    """The windows as plain data. A record with fewer than `rows` rows ends in a gap.

    `entries` holds the index in `pieces` for each entry of the statistics.
    """
    masks: dict[bytes, int] = {}
    listed = []
    for piece in pieces:
        bits = np.packbits(piece.present.cpu().numpy()).tobytes()
        listed.append([masks.setdefault(bits, len(masks)), piece.hop, *piece.lags])
    texts = [base64.b64encode(zlib.compress(bits, 1)).decode() for bits in masks]
    return {"rows": rows, "present": texts, "pieces": listed, "entries": entries.tolist()}


def restored(data: dict[str, Any]) -> list[Windows]:
    """The windows of each entry, from what `stored` gave. Entries of one piece share an object."""

    def present(text: str) -> Tensor:
        bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        return torch.from_numpy(np.unpackbits(bits, count=data["rows"])).bool()

    masks = list(map(present, data["present"]))
    pieces = [Windows(masks[mask], hop, lags) for mask, hop, *lags in data["pieces"]]
    return [pieces[n] for n in data["entries"]]
