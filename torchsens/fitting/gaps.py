"""The covariance of a record with gaps, from paths of the model that are given the same gaps.

The record is cut into stretches as long as a path, and each path stands for each stretch in turn.
"""

import math
from functools import cache

import torch
from torch import Tensor

from torchsens.fitting.data import Record
from torchsens.fitting.matrices import root
from torchsens.problem import Theta
from torchsens.problem.term import Term, linearised
from torchsens.programs.base import State
from torchsens.programs.lagged import LaggedAverage
from torchsens.records.masks import Windows


class GappedAverage(LaggedAverage):
    """A path's part in the error of each entry, for each stretch: (paths, 1, stretches × k)."""

    def __init__(self, whole: LaggedAverage, record: Record, mean: Tensor) -> None:
        """The statistic is taken as linear round the `mean` of its raw numbers."""
        vars(self).update(vars(whole))
        own, self.stretches = self.reduction, math.ceil(record.duration / self.duration)
        self.width, self._maps = self.stretches * own.size, {}

        @cache
        def weights(windows: Windows, count: int) -> Tensor:
            among = self.duration / count / (windows.hop * record.dt)
            return _weights(windows, among, self.stretches * count).view(-1, count)

        for term, raws, rows, count in zip(own.terms, own.raws, own.results, self.counts):
            slopes = linearised(term.then, mean[raws], torch.eye(term.raw).to(mean))[1]
            self._maps[term] = slopes, [weights(each, count) for each in record.windows[rows]]

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        def averaged(term: Term, raw: Tensor) -> Tensor:
            slopes, weights = self._maps[term]
            parts = (slopes.T.to(raw) @ raw.mT).unbind(1)
            return torch.stack([own @ by.T.to(raw) for own, by in zip(parts, weights)], 2)

        return {"value": self.by_term(averaged, readings).flatten(1)[:, None]}

    def covariance(self, samples: Tensor) -> Tensor:
        parts = (samples - samples.mean(0)).view(-1, self.reduction.size)
        return parts.T @ parts / (len(samples) - 1)


def _weights(windows: Windows, among: float, count: int) -> Tensor:
    """Of the model's windows in a mean, where each stands for `among` of the record's."""
    whole = windows.whole()
    sums = torch.nn.functional.pad(whole.cumsum(0), (1, 0))
    edges = (among * torch.arange(count + 1, dtype=torch.float64, device="cpu")).round().long()
    firsts, ends = edges[:-1], edges[1:].maximum(edges[:-1] + 1)
    kept = sums[ends.clamp(max=len(whole))] - sums[firsts.clamp(max=len(whole))]
    shares = kept.double() / (ends - firsts)
    return shares / shares.sum()


def records_with(covariance: Tensor, rows: int) -> Tensor:
    """At least so many rows, whose mean is zero and whose covariance is exactly this one."""
    size, sizes = len(covariance), covariance.diagonal().sqrt()
    rows, generator = max(rows, 2 * size), torch.Generator().manual_seed(0)
    normals = torch.randn(rows, size, generator=generator, dtype=torch.float64, device="cpu")
    basis = torch.linalg.qr(normals - normals.mean(0)).Q * (rows - 1) ** 0.5
    return basis @ root((covariance / torch.outer(sizes, sizes)).nan_to_num(0)) * sizes
