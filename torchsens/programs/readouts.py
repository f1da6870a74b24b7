"""Readouts, which turn what was read at the end of each leg into one path's sample.

A readout gives the value, and a surrogate whose derivative is the sample of the gradient. Both are
(paths, rows, k), where the rows are output times, windows, or the parts of a level.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model import Problem, Theta
from torchsens.programs.base import State
from torchsens.programs.coupled_pair import SIDES


class Leg(NamedTuple):
    start: float
    duration: float


class Readout(abc.ABC):
    legs: list[Leg]
    rows: int
    reads_positions = True
    averages = False  # whether it is a long-time average, which has `slopes` and `signs`
    turn = 0  # if not 0, legs come in runs of this many, equal in length and consecutive in time
    lands = True  # whether a leg must end on the true state, after its last half kick

    @abc.abstractmethod
    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        """Readings are (paths, legs, ...). Returns "value", "surrogate" and any diagnostics."""

    def complete(self, readings: State) -> State:
        """The readings with anything that a path needs of the others in its batch."""
        return readings

    def compare(self, samples: Tensor) -> Tensor:
        """The samples with any further rows, linear in them, whose statistics are wanted."""
        return samples

    def through(self, function: Callable[[Tensor], Tensor], means: Tensor) -> Tensor:
        """The rows of a function of the `means`, which are (n, rows, ...)."""
        return function(means)

    def slopes(self, readings: State, tangents: State, centre: Tensor) -> State:
        """The value and its "slopes", in half the time that forward mode would take."""
        raise NotImplementedError

    def signs(self, readings: State) -> Tensor:
        """(paths, 2, k): φ's autocorrelation at half the lead, and its trend, in deviations."""
        raise NotImplementedError

    def cut(self, legs: int) -> "Readout | None":
        """The readout for paths that stop after so many legs, or None if they give no sample."""
        return self if legs == len(self.legs) else None


def weigh(phi: Tensor, centre: Tensor, weights: Tensor | None) -> Tensor:
    """φ + (φ − c) M, whose derivative is <∇φ, y> + (φ − c) ∂M."""
    if weights is None:
        return phi
    return phi + (phi.detach() - centre) * weights[..., None]


def nan_unless_finite(raw: Tensor, phi: Tensor) -> Tensor:
    """`raw`, but NaN on paths where φ is not finite, which a comparison in `combine` would hide."""
    finite = phi.detach().flatten(1).sum(1).isfinite()
    return torch.where(finite.view(-1, *[1] * (raw.ndim - 1)), raw, torch.nan)


class AtTimes(Readout):
    """The observable at each of some increasing times."""

    def __init__(self, problem: Problem, times: list[float]) -> None:
        self.problem, self.rows, self.times = problem, len(times), times
        self.legs = [Leg(start, end - start) for start, end in zip([0.0, *times], times)]

    def observed(self, theta: Theta, x: Tensor) -> Tensor:
        """(paths, times, d) -> (paths, times, k)."""
        problem = self.problem
        if problem.phi.timed:
            pairs = zip(x.unbind(1), problem.zero.new_tensor(self.times))
            return torch.stack([problem.observe(theta, *pair) for pair in pairs], 1)
        return problem.observe(theta, x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        phi = self.observed(theta, readings["x"])
        # A GPU would give each path's few legs a block of threads, if they were the last axis.
        weights = readings["weight"].T.cumsum(0).T if "weight" in readings else None
        return {"value": phi, "surrogate": weigh(phi, centre, weights)}


class LevelDifference(Readout):
    """Row 0 is P R of the fine path less P R of the coarse one. Row 1 is the fine path's alone."""

    rows = 2

    def __init__(self, problem: Problem, T: float) -> None:
        self.problem, self.legs = problem, [Leg(0.0, T)]

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        ratios = torch.cat([readings[f"{side}.log_ratio"] for side in SIDES], 1).exp()
        values, surrogates, end = [], [], self.problem.zero + self.legs[0].duration
        for side, ratio in zip(SIDES, ratios.T[..., None, None]):
            phi = self.problem.observe(theta, readings[f"{side}.x"][:, 0], end)[:, None]
            if reduction := self.problem.found.reduction:  # with no lags
                phi = nan_unless_finite(reduction.combine(lambda _: phi[:, None]), phi)  # noqa: B023
            values.append(centre + ratio * (phi - centre))  # E R = 1, so c drops out of the mean
            surrogates.append(ratio * weigh(phi, centre, readings.get(f"{side}.weight")))
        value, surrogate = (torch.cat([f - c, f], 1) for f, c in (values, surrogates))
        return {"value": value, "surrogate": surrogate, "ratio": ratios}


class BlockMoments(Readout):
    """The state at the end of each block, and the means of x, x² and φ over it, for pilots."""

    rows, lands = 1, False

    def __init__(self, block: float, blocks: int) -> None:
        self.legs = [Leg(0.0, block)] * blocks

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        return {"x": readings["x"], "means": readings["integral"] / self.legs[0].duration}


class WindowedAverage(Readout):
    """The time average over equal blocks, once for each window of the weight's memory.

    The first `lead` blocks only fill the tangent and the windows. A window of W blocks counts a
    block's weight in full at lags up to W / 2, and less and less from there to W.
    """

    reads_positions = False
    averages = True
    lands = False

    def __init__(self, block: float, lead: int, kept: int, windows: list[int]) -> None:
        self.block, self.lead, self.kept, self.windows = block, lead, kept, windows
        self.rows = len(windows)
        self.legs = [Leg(0.0, block)] * (lead + kept)

    def complete(self, readings: State) -> State:
        """Add the "mean" of φ, if the clock slips.

        A weight works with any centre, but the slip needs the true mean. A pilot's error would be
        a bias, so each path takes the average of its neighbour.
        """
        if "slip" not in readings:
            return readings
        means = readings["integral"][:, self.lead :].mean(1) / self.block
        neighbours = torch.arange(len(means), device=means.device) ^ 1
        return readings | {"mean": means[neighbours % len(means)]}

    @property
    def duration(self) -> float:
        """The length of the part of a path that is averaged."""
        return self.block * self.kept

    def plain(self, readings: State) -> State:
        """The value and the trend, without the surrogate."""
        integrals = readings["integral"][:, self.lead :]
        return self.of_halves(integrals.unflatten(1, (2, -1)).mean(2) / self.block)

    def of_halves(self, halves: Tensor) -> State:
        """The average itself, and its change from the first half to the second."""
        value = halves.mean(1, keepdim=True).expand(-1, self.rows, -1)
        return {"value": value, "trend": halves[:, 1] - halves[:, 0]}

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        return self.plain(readings) | {"surrogate": self.linear(readings, centre)(readings)}

    def slopes(self, readings: State, tangents: State, centre: Tensor) -> State:
        linear = torch.func.vmap(self.linear(readings, centre), -1)(tangents)
        return self.plain(readings) | {"slopes": linear.movedim(0, -1)}

    def linear(self, readings: State, centre: Tensor) -> Callable[[State], Tensor]:
        """The surrogate as a linear function of the sums, which serves for their tangents too."""
        duration, lead = self.duration, self.lead
        remember = None
        if "weight" in readings:
            centred = readings["integral"][:, lead:].detach() - centre * self.block
            remember = self._weight_term_of(centred)

        def surrogate(sums: State) -> Tensor:
            total = sums["integral"][:, lead:].sum(1, keepdim=True)
            if "slip" in sums:
                slipped = sums["slip"][:, lead:].sum(1, keepdim=True)
                total = total - (readings["mean"] * slipped)[:, None]
            if remember:
                return (total + remember(sums["weight"])) / duration
            return total.expand(-1, self.rows, -1) / duration

        return surrogate

    def _weight_term_of(self, centred: Tensor) -> Callable[[Tensor], Tensor]:
        """From weights to Σ_s Σ_t k(t − s) centred[t] weights[s]: (paths, windows, k).

        The trapezoid k is a mean of boxes, so two running sums give it for every window.
        """
        padding = self.lead + 1, max(self.windows)
        once = torch.nn.functional.pad(centred.transpose(1, 2), padding).cumsum(-1)
        twice = once.cumsum(-1)
        lags = sorted({lag for window in self.windows for lag in (window, window // 2)})

        def remember(weights: Tensor) -> Tensor:
            def against(sums: Tensor, lag: int) -> Tensor:
                return (sums[..., lag : lag + self.lead + self.kept] @ weights[..., None])[..., 0]

            at = {lag: against(twice, lag) for lag in lags}
            boxes = [(at[w] - at[w // 2]) / (w - w // 2) for w in self.windows]
            return torch.stack(boxes, 1) - against(once, 0)[:, None]

        return remember

    def signs(self, readings: State) -> Tensor:
        return signs_of(readings["integral"][:, self.lead :], self.lead // 2)

    def compare(self, samples: Tensor) -> Tensor:
        return with_differences(samples)


class SettlingAverage(WindowedAverage):
    """Row 0 is the plain time average. Row 1 is its trend, whose slope shows a slow response."""

    def __init__(self, block: float, lead: int, kept: int) -> None:
        super().__init__(block, lead, kept, [0, 0])

    def cut(self, legs: int) -> "SettlingAverage | None":
        kept = (legs - self.lead) // 2 * 2
        return SettlingAverage(self.block, self.lead, kept) if kept > 0 else None

    def of_halves(self, halves: Tensor) -> State:
        result = super().of_halves(halves)
        return result | {"value": torch.stack([result["value"][:, 0], result["trend"]], 1)}

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        result = self.plain(readings)
        return result | {"surrogate": result["value"]}

    def compare(self, samples: Tensor) -> Tensor:
        return samples

    def through(self, function: Callable[[Tensor], Tensor], means: Tensor) -> Tensor:
        whole, trend = means.unbind(1)
        results = function(torch.stack([whole, whole - trend / 2, whole + trend / 2], 1))
        return torch.stack([results[:, 0], results[:, 2] - results[:, 1]], 1)


def signs_of(blocks: Tensor, lag: int) -> Tensor:
    """`Readout.signs`, from φ's sums or means over equal blocks."""
    centred = blocks - blocks.mean((0, 1))
    rounding = 1e-5 * blocks[:, 0].abs().mean(0)
    centred = centred / (centred.square().mean((0, 1)) + rounding**2 + 1e-36).sqrt()
    early, late = centred.chunk(2, 1)
    correlation = (centred[:, lag:] * centred[:, :-lag]).mean(1)
    return torch.stack([correlation, late.mean(1) - early.mean(1)], 1)


def with_differences(samples: Tensor) -> Tensor:
    """The rows, and then row j less row i for each i < j, in the order of `triu_indices`."""
    rows = samples.shape[1]
    first, second = torch.triu_indices(rows, rows, 1, device=samples.device)
    return torch.cat([samples, samples[:, second] - samples[:, first]], 1)
