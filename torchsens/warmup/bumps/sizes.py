"""Scale each entry's bump by how far it moves the drift, the noise and the observable."""

import contextlib

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, Visit, Wrt
from torchsens.model.noise.probabilities import symmetric_bump_shares
from torchsens.model.state.trial_states import repeated
from torchsens.warmup.pilots.sizes import (
    at_rest,
    perturb_resting,
    perturb_zeros,
    sizes_of,
    spread_of,
)
from torchsens.warmup.stiffness.fourier_symbol import fixed_normals

LARGEST = 0.45  # the relative change at the top of the ladder: no rate or noise changes its sign
# The most by which a parameter's effect may depart from proportion to its bump. That goes as the
# bump squared, so it is about 1% on the rung where a ladder starts.
_NONLINEARITY = 0.25
_SHARES = 0.437, 0.171  # of the bump, at which that is tested; irregular, as it may be an angle
_HALVINGS = 24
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
    """What the bump of each entry does to f, G and φ, in units of their sizes."""

    def __init__(self, problem: Problem, wrt: Wrt, rate: float) -> None:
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
        spread = spread_of(problem, x)
        self.usual, self.sizes = fields(x), sizes_of(problem, fields, x, spread, rate)
        resting = at_rest(problem, torch.cat([probe.x for probe in _probes(problem)]))
        resting &= problem.found.equilibrium.expensive
        self.resting = torch.nn.functional.pad(resting, (0, len(self.sizes) - len(resting)))
        self.places = torch.arange(wrt.size, device=x.device)

    def _of_entry(self, place: Tensor, bump: Tensor) -> Tensor:
        shift = torch.where(self.places == place, bump, 0)
        ends = [fields_at(self.problem, self.wrt, self.probes, side * shift) for side in (1, -1)]
        gaps = torch.where(self.usual.isfinite(), torch.stack(ends) - self.usual, 0)
        both = gaps.square().mean(1).amax(0).sqrt(), (gaps[0] - gaps[1]).abs().mean(0)
        return torch.stack(both) / self.sizes

    def _of_entry_or_nan(self, place: Tensor, bump: Tensor) -> Tensor:
        try:
            return self._of_entry(place, bump)
        except USER_ERRORS:
            return self.sizes.expand(2, -1) * torch.nan

    def __call__(self, places: Tensor, bumps: Tensor) -> tuple[Tensor, Tensor]:
        """(entries, columns), the larger side's change; and (entries,), the size of the odd part.

        They are NaN where a bump leaves the model's domain.
        """
        try:
            chunk = max(1, 2**20 // (self.usual.numel() + self.wrt.size))
            effects = torch.func.vmap(self._of_entry, chunk_size=chunk)(places, bumps)
        except USER_ERRORS:
            effects = torch.stack(list(map(self._of_entry_or_nan, places, bumps)))
        # A large state has coordinates that are at rest in their own rounding, as masked modes
        # are. They must not set the bump of an entry that also moves others.
        moving = effects[:, 0] * ~self.resting
        return torch.where(moving.any(1, True), moving, effects[:, 0]), effects[:, 1].sum(1)


def _within_linear_range(effects: _Effects, bumps: Tensor) -> Tensor:
    """Halve each bump until it is in the domain, and its effect is in proportion to it.

    A parameter that saturates or turns back would give small slopes at all large bumps, and they
    would agree. One that acts by jumps is in proportion at no bump, and keeps its first valid one.
    """
    places, tried, result = effects.places, bumps, torch.full_like(bumps, torch.nan)
    for _ in range(_HALVINGS):
        whole, *parts = (effects(places, share * tried)[1] / share for share in (1, *_SHARES))
        linear = ((whole - torch.stack(parts)).abs() <= _NONLINEARITY * whole).all(0) & (whole > 0)
        taken = linear | (result[places].isnan() & whole.isfinite())
        result[places[taken]] = tried[taken]
        pending = ~linear & (whole != 0)
        if not pending.any():
            break
        places, tried = places[pending], tried[pending] / 2
    return torch.where(result.isnan(), bumps, result)


def largest_bumps(problem: Problem, wrt: Wrt, rate: float) -> list[float]:
    """(directions,): bumps that, all at once, change no column of f, G or φ by over `LARGEST`."""
    spread = spread_of(problem, torch.cat([probe.x for probe in _probes(problem)]))
    starts = (LARGEST * torch.where(spread > 0, spread, 1)).tolist() if wrt.start else []
    if not wrt.size:
        return starts
    effects = _Effects(problem, wrt, rate)
    values = torch.cat([value.reshape(-1) for value in wrt.pick(problem.theta)]).abs()
    bumps = 0.25 * torch.where(values > 0, values, 0.1)
    for growth in (1e3, 4, 1, 1, 1):
        moved = effects(effects.places, bumps)[0]
        largest = moved.amax(1)
        factors = torch.where(largest == 0, 1, (LARGEST / largest).clamp(1e-4, growth))
        factors = torch.where(largest.isfinite(), factors, 0.2)
        bumps, moved = bumps * factors, moved.nan_to_num(0, 0, 0) * factors[:, None]
        if ((factors - 1).abs() < 0.05).all():
            break
    # Entries that move the same column share its allowance.
    total = (moved.square().sum(0).sqrt() / LARGEST).clamp(min=1)
    bumps = _within_linear_range(effects, bumps / (total * moved / LARGEST).amax(1).clamp(min=1))
    if (
        problem.found.noiseless
    ):  # a statistic is even in the noise, so at none its slope by it is zero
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
