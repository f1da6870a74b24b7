"""The covariance of a record's statistics, estimated from the record itself."""

import torch

from torchsens.inference.measurement.cells import CellErrors, Cells
from torchsens.inference.measurement.cosines import RecordCovariance, spread_of
from torchsens.inference.measurement.long_memory import Memory, memory_of


def spread_with_memory(parts: CellErrors, cells: Cells) -> tuple[RecordCovariance, Memory]:
    """The cosine estimate, widened for any long memory. Its correlations stay the same."""
    spread = spread_of(parts, cells.eras)
    variance = spread.covariance.diagonal()
    memory = memory_of(parts.errors * parts.live, parts.counts, variance, parts.long_memory_odds)
    second_order = (parts.curvature.square() / variance).nan_to_num(0, 0) * parts.live
    factors = (memory.widening + second_order).sqrt()
    return spread._replace(covariance=spread.covariance * torch.outer(factors, factors)), memory
