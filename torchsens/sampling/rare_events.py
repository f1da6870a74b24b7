"""The bias from rare events that no path of a sample has met.

No variance can show an event that no path has had. So a pilot runs the same sampler with more noise
and wider starts, which makes rare events common. Its outliers say how large they are. Their ranks
say how rare: what lies z deviations out at `heat` times the noise lies heat × z out in the model.
But an event with a chance above 3 / n would not have hidden from n samples. The bias is then

    Σ chance × (size of the event − largest deviation that the sample has had)₊

which is next to nothing for tails that the sample has seen, and falls as 1 / n for the others.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model import USER_ERRORS, Problem
from torchsens.model.noise.probabilities import smallest_probability
from torchsens.model.observables.term import linearised
from torchsens.programs.base import State
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import Run, round_up
from torchsens.sampling.simulation import Meter, OutOfTime
from torchsens.sampling.tallies.moments import COLUMNS, Moments, Tally

_HEATS = 1.5, 2.25  # between them, they find events up to about 6.5 deviations out
_EXTREME_HEATS = 5.0, 16.0  # for numbers that have not moved on any path so far
_PILOT_PATHS, _PILOT_NUMBERS = 512, 2**22  # the most paths, and the most numbers in their samples
_MISSABLE_EVENTS = 3  # a sample may expect this many events, and still meet none
_CAUTION = 4  # a safety factor on each chance, which is extrapolated from a few ranks
_EVENTS_TO_MEASURE = 10 * _CAUTION  # more paths help only if they meet this many
_MEDIAN_DEVIATION = 0.6745  # of a standard normal

TOO_RARE = (
    "with more noise, paths meet an event that none of these {:,} has met, and that is too rare to "
    "sample; the error allows for it"
)
UNMET_OUTCOME = "an outcome of the map's draws is too rare for {:,} paths, and is not in the error"


class Sampled(Protocol):
    """The sample whose rare events are sought."""

    run: Run

    @property
    def row(self) -> int: ...

    @property
    def tally(self) -> Tally: ...

    def sampler(self) -> tuple[Key, Sampler]: ...

    def draw(self, paths: int) -> None: ...


class Tail(NamedTuple):
    """The tail of one kind of sample at the model's noise, as predicted from one heat."""

    sizes: Tensor  # (ranks, rows, k, columns): deviations, from the largest down
    chances: Tensor  # (ranks,): of a deviation that exceeds the next size in that order


class RareEvents(Approximation):
    """The bias from events that the sample has not met. Its dial is the number of paths."""

    gain, price = 4.0, 3.0

    def __init__(self, sampled: Sampled) -> None:
        self.sampled = sampled
        self.tails: list[dict[str, Tail]] | None = None  # for each heat, once the pilot has run
        self._rarest_chance = 1.0  # per path, of an outcome that no heat makes likelier
        self._first_round: tuple[Sampler, Tally] | None = None

    def measure(self, paths: int) -> None:
        """Keep the first round for the pilot: later paths may be longer, and dilute an event."""
        self._first_round = self._first_round or (self.sampled.sampler()[1], self.sampled.tally)

    def look(self) -> bool:
        """Run the pilot, unless it has run or has nothing to vary. Returns whether it did."""
        if self.tails is not None or not self._first_round:
            return False
        (sampler, tally), run, self.tails = self._first_round, self.sampled.run, []
        if sampler.problem.repeats or sampler.problem.found.equilibrium.expensive:
            return False
        if sampler.problem.found.noiseless and sampler.readout.averages:
            return False
        self._rarest_chance = smallest_probability(sampler.problem) * max(
            1, sampler.simulation.steps
        )
        key = run.stream(Key("rare events"))
        with suppress(OutOfTime):
            self.tails = run.lead("rare events", lambda: _pilot_tails(sampler, tally, key))
        return True

    def bias(self) -> Bias:
        """In a long run each row is a window, and the largest bias over them counts."""
        rows = self.by_row()
        averages = self._first_round and self._first_round[0].readout.averages
        size = rows.amax(0) if averages else rows[min(self.sampled.row, len(rows) - 1)]
        return Bias(size, size, not self.has_unmet_outcome)

    @property
    def has_unmet_outcome(self) -> bool:
        """Whether an outcome of a map's draws is too rare for the paths so far to show its size."""
        return (
            self._rarest_chance < 1
            and self._rarest_chance * self.sampled.tally.paths < 2 * _MISSABLE_EVENTS
        )

    def by_row(self) -> Tensor:
        """The bias of each row, (rows, k, 1 + entries)."""
        tally = self.sampled.tally
        if not (self.tails and self._first_round):
            return torch.zeros_like(tally.mean)
        first, now = self._first_round[0], self.sampled.sampler()[1]
        length = _duration(now) / _duration(first)
        columns = []
        for name in filter(tally.moments.__contains__, COLUMNS):
            moments = tally.moments[name]
            moments = Moments(moments.count, moments.sums[:, : first.readout.rows])
            biases = [
                _unmet_bias(tails[name], moments, length) for tails in self.tails if name in tails
            ]
            columns.append(torch.stack([torch.zeros_like(moments.mean), *biases]).amax(0))
        return torch.cat(columns, -1)

    def tighten(self) -> None:
        sampled, paths = self.sampled, self.sampled.tally.paths
        affordable_growth = limits.RARE_SECONDS / max(sampled.run.work, 1e-9)
        if self.has_unmet_outcome:
            if self._rarest_chance * paths * affordable_growth < 2 * _MISSABLE_EVENTS:
                raise Exhausted(UNMET_OUTCOME.format(paths))
        elif (
            affordable_growth < 1
            or self._likeliest_chance() * paths * affordable_growth < _EVENTS_TO_MEASURE
        ):
            raise Exhausted(TOO_RARE.format(paths))
        sampled.draw(round_up(self.gain * paths))

    def _likeliest_chance(self) -> float:
        """The chance of the likeliest event that the pilot has seen."""
        tails = (tail for by_name in self.tails or () for tail in by_name.values())
        seen = (tail.chances * tail.sizes.flatten(1).any(1) for tail in tails)
        return max((float(chances.max()) for chances in seen), default=0.0)


def _duration(sampler: Sampler) -> float:
    return getattr(sampler.readout, "duration", 1.0)


def _unmet_bias(tail: Tail, moments: Moments, length: float) -> Tensor:
    """The sum in the module's docstring.

    Paths that are `length` times as long as the pilot's meet more events, and dilute each.
    """
    largest = moments.sums[3] ** 0.25  # of the deviations so far, as Σ d⁴ bounds each d⁴
    largest = largest * ~moments.dominated  # a few events are not yet a measure
    chances = (length * tail.chances).clamp(max=_MISSABLE_EVENTS / moments.count)
    weights = chances.diff(prepend=chances.new_zeros(1))
    return torch.einsum("n,n...->...", weights, (tail.sizes / length - largest).clamp(min=0))


def _pilot_tails(sampler: Sampler, tally: Tally, key: int) -> list[dict[str, Tail]]:
    """Run the pilot. Returns, for each heat, the tail of each kind of sample."""
    rows, found = sampler.readout.rows, []
    usual = {name: tally.moments[name] for name in COLUMNS if name in tally.moments}
    unmoved = {name: moments.variance[:rows] == 0 for name, moments in usual.items()}
    for heat in (*_HEATS, *_EXTREME_HEATS):
        if heat in _EXTREME_HEATS and not any(entries[-1].any() for entries in unmoved.values()):
            break
        try:
            samples = _heated_samples(sampler, tally, heat, key)
        except USER_ERRORS:  # the added noise may take paths out of the model's domain
            continue
        if heat in _EXTREME_HEATS:
            samples = {name: sample.where(unmoved[name], 0) for name, sample in samples.items()}
        joint = heat in _HEATS and _may_be_joint(sampler.problem)
        found.append({n: _tail(sample, usual[n], heat, joint) for n, sample in samples.items()})
        for name, tail in found[-1].items():
            unmoved[name] &= tail.sizes[0] == 0
    if sampler.bumps is not None and sampler.simulation.may_jump:
        bumps = sampler.bumps[: sampler.wrt.size].double().cpu()
        found += [{"grad": _difference_tail(tails["value"], bumps)} for tails in found]
    return found


def _may_be_joint(problem: Problem) -> bool:
    """Whether a step has several draws, or outcomes of one that could pile up over the steps."""
    return problem.model.layout.drawn > 1 or problem.f.recording.compares_draws


def _difference_tail(value: Tail, bumps: Tensor) -> Tail:
    """The tail of a finite difference whose two sides straddle a jump of the value."""
    return value._replace(sizes=value.sizes * torch.where(bumps > 0, 1 / (2 * bumps), 0))


def _heated_samples(sampler: Sampler, tally: Tally, heat: float, key: int) -> State:
    """Samples of the statistic and its slopes under `heat`, on the host.

    Their steps are not counted among the call's.
    """
    simulation, meter = sampler.simulation, sampler.simulation.meter
    heated = sampler.like(replace(simulation, heat=heat, meter=Meter(deadline=meter.deadline)))
    paths = min(simulation.problem.pilot_paths(_PILOT_PATHS), _PILOT_NUMBERS // tally.mean.numel())
    paths = max(64, 4 * sampler.group, paths // (1 + sampler.readout.averages))
    batches = map(heated.scatter, heated.batches(key, round_up(paths, 2 * sampler.group)))
    parts = [{name: sample.double().cpu() for name, sample in part.items()} for part in batches]
    samples = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    if len(sampler.starts.points) > 1:  # each path has a slope by its own start alone
        samples.pop("start", None)
    if "raw" not in tally.moments:
        return samples
    assert sampler.reduction
    then, raw = sampler.reduction.then, tally.moments["raw"].mean[: sampler.readout.rows, :, 0]
    raw = raw[:1].expand_as(raw) if sampler.readout.averages else raw

    def through_then(sample: Tensor) -> Tensor:
        changes = sample.movedim(-1, 1)
        return linearised(then, raw, changes.flatten(0, 1))[1].unflatten(0, changes.shape[:2])

    return {name: through_then(sample).movedim(1, -1) for name, sample in samples.items()}


def _tail(samples: Tensor, usual: Moments, heat: float, joint: bool) -> Tail:
    """The tail of heated `samples`, (n, rows, k, columns), whose moments with no heat are `usual`.

    A `joint` event needs several draws to fall one way, and heat does less for its chance.
    """
    count, finite = len(samples), samples.isfinite()
    deviations = (samples - samples.where(finite, torch.nan).nanmedian(0).values).abs()
    deviations = deviations.nan_to_num(0, 0, 0)
    # Heat widens the bulk too. Where it does so more than in proportion, that is no rare event.
    bulk = deviations.median(0).values / _MEDIAN_DEVIATION
    spread = usual.variance[: samples.shape[1]].sqrt()
    deviations *= torch.where(spread > 0, heat * spread / bulk, 1).clamp(max=1)
    # Beside paths that the heat blew up, as many more may have been on their way to it.
    blown_up = int((~finite).flatten(1).any(1).sum())
    # The size at rank r stands for the ranks from r to 2 r − 1, over the outer half of the sample.
    ranks = 2 ** torch.arange(count.bit_length() - 2, device="cpu")
    places = (ranks - 1 + blown_up).clamp(max=count - 1)
    sizes = deviations.topk(int(places[-1]) + 1, 0).values[places]
    shares = (2 * ranks - 1).double() / count
    chances = torch.special.log_ndtr(heat * torch.special.ndtri(shares)).exp()
    return Tail(sizes, _CAUTION * (chances.maximum(shares**2) if joint else chances))
