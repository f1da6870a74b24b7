"""Scale each entry's bump by how far it moves the drift, the noise and the observable."""

import torch
from torch import Tensor

from torchsens.problem.inputs import Wrt
from torchsens.problem.part import FAILURES
from torchsens.problem.problem import Problem, Visit

LARGEST = 0.45  # the relative change at the top of the ladder: no rate or noise changes its sign


def _fields(problem: Problem, wrt: Wrt, probes: list[Visit], shift: Tensor) -> Tensor:
    """(states, columns): f, G and φ at the probes, with the parameters shifted."""
    chosen = [own + part for own, part in zip(wrt.pick(problem.theta), wrt.split(shift))]
    theta = wrt.put(problem.theta, chosen)

    def at(t: float, x: Tensor) -> Tensor:
        values = (part(theta, problem.zero + t, x) for part in problem.parts[:3])
        return torch.cat([value.reshape(len(x), -1) for value in values], 1)

    return torch.cat([at(t, x) for t, x in probes])


def _sizes(problem: Problem, usual: Tensor, x: Tensor, rate: float) -> Tensor:
    """(columns,): what a change of each is to be measured against."""
    d, k = problem.size, problem.observed.numel()
    f, g, phi = usual.split([d, usual.shape[1] - d - k, k], 1)
    spread = x.std(0) + 0.05 * x.abs().mean(0)
    drift = torch.maximum(f.square().mean(0).sqrt(), 0.05 * rate * spread)
    if problem.dt:  # what a step does, and not where it ends
        drift = torch.maximum((f - x).square().mean(0).sqrt().minimum(f.std(0)), 0.05 * spread)
    noise = g.square().mean(0).view(d, -1).sum(1).sqrt()
    noise = torch.where(noise > 0, noise, 0.05 * (rate * (problem.dt or 1)) ** 0.5 * spread)
    observed = phi.std(0) + 0.05 * phi.abs().mean(0)
    sizes = torch.cat([drift, noise.repeat_interleave(g.shape[1] // d), observed])
    return torch.where(sizes > 0, sizes, torch.inf)


def largest_bumps(problem: Problem, wrt: Wrt, rate: float) -> list[float]:
    """(directions,): with all of them at once, no column changes by more than `LARGEST`."""
    probes = problem.visits if problem.timed and problem.visits else problem.probes()[-1:]
    x, nothing = torch.cat([own.x for own in probes]), problem.zero.new_zeros(wrt.size)
    spread = x.std(0) + 0.05 * x.abs().mean(0)
    starts = (LARGEST * torch.where(spread > 0, spread, 1)).tolist() if wrt.start else []
    if not wrt.size:
        return starts
    usual = _fields(problem, wrt, probes, nothing)
    sizes = _sizes(problem, usual.nan_to_num(), x, rate)
    places = torch.arange(wrt.size, device=x.device)

    def change(place: Tensor, bump: Tensor) -> Tensor:
        shift = torch.where(places == place, bump, 0)
        ends = torch.stack([_fields(problem, wrt, probes, side * shift) for side in (1, -1)])
        gaps = torch.where(usual.isfinite(), ends - usual, 0)
        return gaps.square().mean(1).amax(0).sqrt() / sizes

    def changes(bumps: Tensor) -> Tensor:
        """(entries, columns), and NaN where a bump leaves the model's domain."""
        try:
            chunk = max(1, 2**20 // (usual.numel() + wrt.size))
            return torch.func.vmap(change, chunk_size=chunk)(places, bumps)
        except FAILURES:
            return torch.stack(list(map(change, places, bumps)))

    values = torch.cat([own.reshape(-1) for own in wrt.pick(problem.theta)]).abs()
    bumps = 0.25 * torch.where(values > 0, values, 0.1)
    for growth in (1e3, 4, 1, 1, 1):
        moved = changes(bumps)
        largest = moved.amax(1)
        factors = torch.where(largest == 0, 1, (LARGEST / largest).clamp(1e-4, growth))
        factors = torch.where(largest.isfinite(), factors, 0.2)
        bumps, moved = bumps * factors, moved.nan_to_num(0, 0, 0) * factors[:, None]
        if ((factors - 1).abs() < 0.05).all():
            break
    # Entries that move the same column share its allowance.
    total = (moved.square().sum(0).sqrt() / LARGEST).clamp(min=1)
    bumps = bumps / (total * moved / LARGEST).amax(1).clamp(min=1)
    if problem.silent:  # a statistic is even in the noise, so at none its slope by it is zero
        others = problem.f.recording.reads | problem.phi.recording.reads
        for place, own in zip(wrt.places, wrt.split(bumps)):
            own *= place in others
    return [*bumps.tolist(), *starts]
