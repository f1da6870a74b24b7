"""Scale each entry's bump by how far it moves the drift, the noise and the observable.

Finite differences, the pilot for the response and the check all take their bumps from here.
"""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, Visit, Wrt, irregular_like
from torchsens.model.entry_sizes import magnitudes, size_of
from torchsens.model.noise.probabilities import symmetric_bump_shares
from torchsens.model.state.counts import is_count, largest_start_bumps
from torchsens.model.state.trial_states import repeated
from torchsens.warmup.pilots.sizes import (
    at_rest,
    perturb_resting,
    perturb_zeros,
    sizes_of,
    spread_of,
)
from torchsens.warmup.stiffness.fourier_symbol import fixed_normals

Scale = Callable[[Problem, Tensor], Tensor]  # from states to the scale of each coordinate

LARGEST = 0.45  # the relative change at the top of the ladder: no rate or noise changes its sign
# The most by which a parameter's effect may depart from proportion to its bump. That goes as the
# bump squared, so it is about 1% on the rung where a ladder starts.
_NONLINEARITY = 0.25
_SHARES = 0.437, 0.171  # of the bump, at which that is tested; irregular, as it may be an angle
_HALVINGS = 24
_LEAST_SPREAD = 1000  # units in the last place of the state, the least that counts as its spread
# A nudge is at most the first share of the largest bump, and the second of the parameter itself.
_NUDGE_OF_BUMP, _NUDGE_OF_VALUE = 0.22, 0.04
_SINGLY = 8  # entries, up to which a nudge scales each by itself; past that, it scales each tensor
_MOST_STATES, _MOST_NUMBERS = 4096, 2**18  # limits on the probes at which a probability is tried


def fields_at(problem: Problem, wrt: Wrt, probes: list[Visit], shift: Tensor | None) -> Tensor:
    """(states, columns): f, G and φ at the probes, with the parameters shifted."""
    theta = problem.theta if shift is None else wrt.shifted(problem.theta, shift)

    def at(t: float, x: Tensor) -> Tensor:
        values = (part(theta, problem.zero + t, x) for part in problem.found.parts[:3])
        return torch.cat([value.reshape(len(x), -1) for value in values], 1)

    return torch.cat([at(t, x) for t, x in probes])


def _probes(problem: Problem) -> list[Visit]:
    """The times and states at which the effect of a bump is measured."""
    probes = list(problem.found.visits if problem.found.timed else ()) or problem.probes()[-1:]
    if not problem.f.recording.chances:
        return probes
    # Among a few states, one draw that flips would look like a large effect.
    layout = problem.model.layout
    count = min(_MOST_STATES, _MOST_NUMBERS // problem.size) // len(probes)
    count //= 8 if problem.f.recording.runs_as_written else 1  # it may take one path at a time
    more = (Visit(t, repeated(x, max(count, len(x)))) for t, x in probes)
    return [Visit(t, layout.redrawn(x, fixed_normals(x[:, -layout.drawn :]))) for t, x in more]


def within_domain(problem: Problem, wrt: Wrt, visits: list[Visit], bumps: Tensor) -> bool:
    """Whether the model is still valid with all these bumps added, and with all subtracted."""
    probes, bumps = visits[-1:] or [Visit(0.0, problem.found.trial)], bumps[: wrt.size]
    try:
        usual, *ends = (fields_at(problem, wrt, probes, shift) for shift in (None, bumps, -bumps))
    except USER_ERRORS:
        return False
    inside = (torch.stack(ends).isfinite() | ~usual.isfinite()).all()
    return bool(inside and (symmetric_bump_shares(problem, wrt, 2 * bumps) == 1).all())


class _Effects:
    """What bumping each group of entries does to f, G and φ, in units of their sizes."""

    def __init__(
        self, problem: Problem, wrt: Wrt, rate: float, groups: Tensor, scale_of: Scale
    ) -> None:
        """`groups` has the number of each entry's group."""
        self.problem, self.wrt, self.probes = problem, wrt, _probes(problem)
        moved = [Visit(t, perturb_resting(problem, x)) for t, x in self.probes]
        with contextlib.suppress(*USER_ERRORS):
            if fields_at(problem, wrt, moved, None).isfinite().all():
                self.probes = moved
        times, states = zip(*self.probes)

        def fields(x: Tensor) -> Tensor:
            parts = x.split(list(map(len, states)))
            return fields_at(problem, wrt, list(map(Visit, times, parts)), None)

        x = perturb_zeros(fields, torch.cat(states))
        self.probes = list(map(Visit, times, x.split(list(map(len, states)))))
        spread = scale_of(problem, x)
        self.usual, self.sizes = fields(x), sizes_of(problem, fields, x, spread, rate)
        resting = at_rest(problem, torch.cat([probe.x for probe in _probes(problem)]))
        resting &= problem.found.equilibrium.expensive
        self.resting = torch.nn.functional.pad(resting, (0, len(self.sizes) - len(resting)))
        self.groups, self.unit = groups, size_of(magnitudes(problem, wrt))

    def _of_group(self, group: Tensor, factor: Tensor) -> Tensor:
        shift = torch.where(self.groups == group, factor * self.unit, 0)
        ends = [fields_at(self.problem, self.wrt, self.probes, side * shift) for side in (1, -1)]
        usual, sides = self.usual, torch.stack(ends)
        if self.problem.f.recording.runs_as_written:  # its draws are not shared, so compare laws
            usual, sides = usual.sort(0).values, sides.sort(1).values
        gaps = torch.where(usual.isfinite(), sides - usual, 0)
        both = gaps.square().mean(1).amax(0).sqrt(), (gaps[0] - gaps[1]).abs().mean(0)
        return torch.stack(both) / self.sizes

    def _of_group_or_nan(self, group: Tensor, factor: Tensor) -> Tensor:
        try:
            return self._of_group(group, factor)
        except USER_ERRORS:
            return self.sizes.expand(2, -1) * torch.nan

    def __call__(self, groups: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """(groups, columns), the larger side's change; and (groups,), the size of the odd part.

        Each group is bumped by its factor times `unit`. They are NaN outside the model's domain.
        """
        try:
            chunk = max(1, 2**20 // (self.usual.numel() + self.wrt.size))
            effects = torch.func.vmap(self._of_group, chunk_size=chunk)(groups, factors)
        except USER_ERRORS:
            effects = torch.stack(list(map(self._of_group_or_nan, groups, factors)))
        # A large state has coordinates that are at rest in their own rounding, as masked modes
        # are. They must not set the bump of an entry that also moves others.
        moving = effects[:, 0] * ~self.resting
        return torch.where(moving.any(1, True), moving, effects[:, 0]), effects[:, 1].sum(1)


def _within_linear_range(effects: _Effects, bumps: Tensor) -> Tensor:
    """Halve each bump until it is in the domain, and its effect is in proportion to it.

    A parameter that saturates or turns back would give small slopes at all large bumps, and they
    would agree. One that acts by jumps is in proportion at no bump, and keeps its first valid one.
    """
    places = torch.arange(len(bumps), device=bumps.device)
    tried, result = bumps, torch.full_like(bumps, torch.nan)
    for _ in range(_HALVINGS):
        whole, *parts = (effects(places, share * tried)[1] / share for share in (1, *_SHARES))
        linear = ((whole - torch.stack(parts)).abs() <= _NONLINEARITY * whole).all(0) & (whole > 0)
        if effects.problem.f.recording.runs_as_written:  # noise would hide a smaller effect
            linear = whole.isfinite()
        taken = linear | (result[places].isnan() & whole.isfinite())
        result[places[taken]] = tried[taken]
        pending = ~linear & (whole != 0)
        if not pending.any():
            break
        places, tried = places[pending], tried[pending] / 2
    return torch.where(result.isnan(), bumps, result)  # if none was valid, the ladder moves down


def _scale_of_moves(problem: Problem, x: Tensor) -> Tensor:
    """(d,): how far each coordinate moves, which may be far less than its distance from zero."""
    spread = spread_of(problem, x)
    if problem.found.noiseless:
        return spread
    least = _LEAST_SPREAD * torch.finfo(x.dtype).eps * x.abs().mean(0)
    return torch.where(at_rest(problem, x), spread, spread.minimum(2 * x.std(0) + least))


def _start_scale(problem: Problem, scale_of: Scale) -> Tensor:
    spread = scale_of(problem, torch.cat([probe.x for probe in _probes(problem)]))
    return torch.where(spread > 0, spread, 1)


def _scaled_bumps(effects: _Effects) -> Tensor:
    """(entries,): bumps whose effects on any column, added in squares, are about `LARGEST`."""
    groups = effects.groups.unique()
    factors = effects.unit.new_full(groups.shape, 0.25)
    for growth in (1e3, 4, 1, 1, 1):  # the most that a bump may grow in each pass
        moved = effects(groups, factors)[0]
        largest = moved.amax(1)
        changes = torch.where(largest == 0, 1, (LARGEST / largest).clamp(1e-4, growth))
        changes = torch.where(largest.isfinite(), changes, 0.2)
        factors, moved = factors * changes, moved.nan_to_num(0, 0, 0) * changes[:, None]
        if ((changes - 1).abs() < 0.05).all():
            break
    # Groups that move the same column share its allowance.
    total = (moved.square().sum(0).sqrt() / LARGEST).clamp(min=1)
    factors = factors / (total * moved / LARGEST).amax(1).clamp(min=1)
    return _within_linear_range(effects, factors)[effects.groups] * effects.unit


def nudge(problem: Problem, wrt: Wrt, rate: float, signs: Tensor) -> Tensor:
    """One small shift of all the entries and of x0, with these signs. `rate` is a slow one.

    No ladder will shrink it, so it is scaled by the state's moves, and not by its size.
    """
    shift = signs.to(problem.zero, copy=True)
    of_theta, of_start = shift.tensor_split([wrt.size])
    if wrt.size:
        counts = [1] * wrt.size if wrt.size <= _SINGLY else [shape.numel() for shape in wrt.shapes]
        groups = torch.repeat_interleave(torch.tensor(counts, device=shift.device))
        bumps = _NUDGE_OF_BUMP * _scaled_bumps(
            _Effects(problem, wrt, rate, groups, _scale_of_moves)
        )
        of_theta *= _at_most(bumps, _NUDGE_OF_VALUE * magnitudes(problem, wrt))
        of_theta *= 0.8 + 0.2 * irregular_like(bumps)  # or a source and a sink would cancel
        shift *= symmetric_bump_shares(problem, wrt, 2 * shift)
    if wrt.start:
        scale = _start_scale(problem, _scale_of_moves)[: problem.model.layout.size]
        starts = problem.model.x0.reshape(-1, len(scale))
        scale = scale * ~is_count(problem.model.layout, starts)  # a count has no small change
        of_start *= _NUDGE_OF_VALUE * _at_most(scale, starts.abs())[:, : wrt.width].flatten()
    return shift


def _at_most(bumps: Tensor, limits: Tensor) -> Tensor:
    """An entry at zero has no size of its own, and so no limit."""
    return torch.where(limits > 0, bumps.minimum(limits), bumps)


def largest_bumps(problem: Problem, wrt: Wrt, rate: float) -> list[float]:
    """(directions,): the bumps at the top of a ladder, each entry's scaled by itself."""
    starts: list[float] = []
    if wrt.start:
        wanted = LARGEST * _start_scale(problem, spread_of)
        starts = largest_start_bumps(problem.model.layout, problem.starts, wanted)[
            : wrt.width
        ].tolist()
    if not wrt.size:
        return starts
    entries = torch.arange(wrt.size, device=problem.zero.device)
    bumps = _scaled_bumps(_Effects(problem, wrt, rate, entries, spread_of))
    if problem.found.noiseless:  # a statistic is even in the noise, so its slope by that is zero
        others = problem.f.recording.reads | problem.phi.recording.reads
        for place, block in zip(wrt.places, wrt.split(bumps)):
            block *= place in others
    shares = symmetric_bump_shares(problem, wrt, bumps)
    for name, share in zip(wrt.names, wrt.split(shares)):
        if not share.all():
            raise ValueError(
                f"{name!r} holds a probability at 0 or 1, where it has a slope on one side only; "
                "move it a little off that value, or leave it out of wrt or freeze it"
            )
    return [*(shares * bumps).tolist(), *starts]
