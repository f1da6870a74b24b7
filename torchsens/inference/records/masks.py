"""Which windows of a record a statistic rests on, and their stored form."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Windows:
    """One may begin at every `hop` rows."""

    present: Tensor  # (rows,): whether a row is no gap
    hop: int
    lags: list[int]  # in rows

    def whole(self) -> Tensor:
        """For each window that the rows have room for, whether it has no gap."""
        count = max(0, len(self.present) - self.lags[-1])
        found = self.present[: count : self.hop].clone()
        for lag in self.lags:
            found &= self.present[lag : lag + count : self.hop]
        return found

    def share(self, rows: int) -> float:
        """Of the record, that is left to a process which changes only every so many `rows`."""

        def spread(whole: Tensor) -> float:
            places = torch.arange(len(whole), device=whole.device) * self.hop // rows
            counts = places.bincount(whole.double())
            return float(counts.square().sum() / counts.sum() ** 2)

        whole = self.whole()
        return spread(torch.ones_like(whole)) / spread(whole)

    def firsts(self) -> Tensor:
        """The rows at which the whole ones begin."""
        return self.hop * self.whole().nonzero()[:, 0]


def stored(pieces: list[Windows], entries: Tensor, rows: int) -> dict[str, Any]:
    """Plain data, in which a record with fewer `rows` ends in a gap. `entries` index the pieces."""
    masks: dict[bytes, int] = {}
    listed = []
    for piece in pieces:
        bits = np.packbits(piece.present.cpu().numpy()).tobytes()
        listed.append([masks.setdefault(bits, len(masks)), piece.hop, *piece.lags])
    texts = [base64.b64encode(zlib.compress(bits, 1)).decode() for bits in masks]
    return {"rows": rows, "present": texts, "pieces": listed, "entries": entries.tolist()}


def restored(data: dict[str, Any]) -> list[Windows]:
    """For each entry. Those of one piece share one object."""

    def present(text: str) -> Tensor:
        bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        return torch.from_numpy(np.unpackbits(bits, count=data["rows"])).bool()

    masks = list(map(present, data["present"]))
    pieces = [Windows(masks[mask], hop, lags) for mask, hop, *lags in data["pieces"]]
    return [pieces[n] for n in data["entries"]]
