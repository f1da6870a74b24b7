"""The states and the parameters at which a function of time is scanned for jumps."""

import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.tensors import Theta
from torchsens.model.state.trial_states import pulled_into_domain, repeated, scattered
from torchsens.model.time.break_scan import Probe
from torchsens.model.time.timeline import Timeline
from torchsens.utils.irregular_numbers import irregular_like

_NUDGE = 0.01  # relative to a tensor: well above rounding, but too small to change the rates
_VISITED, _FAR = 11, 37  # numbers of states; prime, so that the paths' axis is known by its length
_FARTHEST = 7  # far states go to 2⁷ (1 + |x|)
_COLUMNS = 2048  # results up to this wide are not summed, as a sum may hide a pulse in one entry


def steering(part: PureFunction) -> list[int]:
    """The places in theta of the tensors that can decide where the function jumps."""
    sources = part.recording.branches_on | part.recording.python_sources
    return sorted(place for place in sources if isinstance(place, int))


def first_probe(part: PureFunction) -> Probe:
    """The probe before any path has run. Three states in five stay near x0; the rest go farther."""
    trained = {place for place, tensor in enumerate(part.capture.sources) if tensor.requires_grad}
    x = part.trial if part.rows else part.trial[:5]
    goes_far = torch.arange(len(x), device=x.device)[:, None] % 5 > 2
    x = pulled_into_domain(part, 0.0, x + goes_far * (1 + x.abs()) * irregular_like(x), x)
    return Probe(part, _nudged(part, trained - {*steering(part)}, _NUDGE), x)


def visited_probe(part: PureFunction, timeline: Timeline) -> Probe:
    """A probe at visited states, which nudges the tensors that the call differentiates by.

    The domain may move, so the states are brought inside it at some times across the horizon.
    """
    x = extremes(part)
    for t in timeline.samples(4, 4):
        x = pulled_into_domain(part, t, x, repeated(part.trial, len(x)))
    return Probe(part, _nudged(part, part.varied, _NUDGE), x, _COLUMNS)


def far_probe(part: PureFunction) -> Probe:
    """A probe at states that paths may yet reach, with nudges too large for rounding to hide."""
    home = repeated(extremes(part), part.rows or _FAR)
    x = pulled_into_domain(part, 0.0, scattered(home, -2, _FARTHEST), home)
    return Probe(part, _nudged(part, part.varied, 100 * _NUDGE), x, _COLUMNS)


def extremes(part: PureFunction) -> Tensor:
    """Of the visited states, some with the greatest and the least entries, and some of the rest."""
    x = part.trial if part.visited is None else part.visited
    if part.rows:
        return x[-part.rows :]
    ends = torch.stack([x.argmax(0), x.argmin(0)], 1).flatten()
    ends = ends[:: -(-len(ends) // (_VISITED - 3)) | 1]
    others = torch.linspace(0, len(x) - 1, _VISITED - len(ends), device=x.device).long()
    return x[torch.cat([ends, others])]


def _nudged(part: PureFunction, places: set[int], share: float) -> Theta:
    """Theta with the tensors at `places` moved by about `share` of their size.

    This reveals jumps in the slope that are none in the value, as with a dose of zero or two stages
    at equal rates. The tensors move up, or else down, or not at all, as the domain allows. One that
    can decide where the function jumps moves only where it is zero, since its other entries may be
    the times of the jumps.
    """
    usual, steers = tuple(part.capture.theta), steering(part)
    sizes = {p: 0.1 * (usual[p] == 0) + usual[p].abs() * (p not in steers) for p in places}
    for sign in (1, -1) if places else ():
        theta = tuple(
            t + sign * (_NUDGE if p in steers else share) * sizes[p] * (1.5 + irregular_like(t, p))
            if p in places
            else t
            for p, t in enumerate(usual)
        )
        if part.attempt(theta, 0.0, part.trial).isfinite().ge(part.example.isfinite()).all():
            return theta
    return usual
