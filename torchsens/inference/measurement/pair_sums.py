"""Sum the pairs of a record's rows into cells, at many lags."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class PairSums:
    """Sums over the pairs (a, b) that are a lag apart, each in the cell of its middle row.

    Only a b takes a pass over the record for each lag. The other sums are differences of running
    totals, less the rows whose partners are gaps.
    """

    def __init__(self, values: Tensor, ends: Tensor) -> None:
        """`values` are (rows, k), with NaN for a gap, and `ends` the row after each cell."""
        self.present, self.ends = ~values.isnan().any(1), ends
        self.gaps = (~self.present).nonzero()[:, 0]
        self.values = values.where(self.present[:, None], 0)
        self.powers = torch.cat([self.present[:, None], self.values, self.values.square()], 1)
        self.running = pad(self.powers.cumsum(0), (0, 0, 1, 0))

    def at(self, lags: list[int]) -> tuple[Tensor, Tensor]:
        """(cells, lags, 5, k): the sums of a, a², b, b² and a b. And (cells, lags): the counts."""
        sums, counts = zip(*map(self._at, lags))
        return torch.stack(sums, 1), torch.stack(counts, 1)

    def _at(self, lag: int) -> tuple[Tensor, Tensor]:
        rows, k = self.values.shape
        lag = min(lag, rows)
        edges = (pad(self.ends, (1, 0)) - lag // 2).clamp(0, rows - lag)  # in a's rows
        first = self._sums(edges, 0, self.gaps[self.gaps >= lag] - lag)
        second = self._sums(edges, lag, self.gaps[self.gaps < rows - lag])
        products = self.values[: rows - lag] * self.values[lag:]
        products = torch.segment_reduce(products, "sum", offsets=edges)
        sums, counts = torch.cat([first[:, 1:], second[:, 1:], products], 1), first[:, 0]
        # An empty cell is exactly zero, and not the rounding of the running totals.
        return (sums * (counts[:, None] > 0)).view(-1, 5, k), counts

    def _sums(self, edges: Tensor, offset: int, broken: Tensor) -> Tensor:
        """The powers of the row `offset` after each a, without the pairs that begin at `broken`."""
        left_out = self.powers.index_select(0, broken + offset)
        left_out = torch.segment_reduce(left_out, "sum", offsets=torch.searchsorted(broken, edges))
        return self.running[edges + offset].diff(dim=0) - left_out
