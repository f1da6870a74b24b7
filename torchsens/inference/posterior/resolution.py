"""The bias of a fit's step and burn-in, which one dial doubles together."""

from typing import Protocol

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.regression import Design, Sample, are_sound, near_points
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.step_bias import Change
from torchsens.sampling.summary import debiased

_DOUBLINGS = 8  # the most in all
_LEVERAGE = 3  # and the most between the two resolutions that are compared
_BLURRED = 0.6  # errors of the parameters, that the noise in a measured bias may be
_FELT = 0.25  # of the misfit's deviation, that the bias may add to it


class Resolved(Protocol):
    """The sample whose bias this is."""

    lab: Laboratory
    space: Coordinates
    design: Design
    sample: Sample
    linear: Linearised
    generator: torch.Generator

    @property
    def errors(self) -> Tensor: ...

    def in_errors(self, u: Tensor) -> Tensor: ...

    def begin(self) -> None: ...


class Resolution(Approximation):
    """Simulations at a second resolution measure it: a coarser one if any has served."""

    def __init__(self, final: Resolved) -> None:
        self.final, self.lab = final, final.lab
        # A barrier is crossed unseen within a step, by about the root of its length.
        self.gain = 2 ** (0.5 if self.lab.has_jumps else min(2, self.lab.plan.order))
        self.compared: Tensor | None = None  # (n, k): their summaries, moved to the centre

    def forget(self) -> None:
        self.compared = None

    @property
    def _offset(self) -> int:
        """Of the second resolution, in doublings."""
        return -min(_LEVERAGE, self.lab.refinements) if self.lab.refinements else 1

    def look(self) -> bool:
        """Returns whether it needed more simulations, to keep up with those at the centre."""
        final, fit = self.final, self.final.linear.fit
        have, near = 0 if self.compared is None else len(self.compared), len(final.sample.near)
        # For a record, most of those serve its weights, and far fewer find its mean.
        serves_weights = self.lab.data.covariance is None and not self.bias().size.any()
        wanted = max(64, near // 8) if serves_weights else near
        if (count := wanted - have) <= have / 2:
            return False
        offset = self._offset
        z = near_points(self.lab, count, len(final.space.start), final.generator)
        found = self.lab.summaries(final.space.values(final.design.at(z)), finer=offset)
        if not (sound := are_sound(found)).any():  # so it cannot serve, and tells of no bias
            self.lab.coarsest, self.lab.refinements = self.lab.doublings, 0
            self.forget()
            return offset < 0 and self.look()
        found = (found - z @ fit.slopes.T)[sound]
        self.compared = found if self.compared is None else torch.cat([self.compared, found])
        return True

    def _of_summaries(self, compared: Tensor) -> tuple[Tensor, Tensor]:
        """The bias of the whitened summaries; and rows whose squares sum to its noise's."""
        linear, offset = self.final.linear, self._offset
        gain = self.gain if offset > 0 else min(3, self.gain)  # coarse steps may fall short of it
        scale, count = linear.whitening.T / (1 - gain**-offset), len(linear.fit.noise)
        noise = linear.fit.noise @ scale * ((1 / len(compared) + 1 / count) / count) ** 0.5
        return (linear.fit.mean - compared.mean(0)) @ scale, noise

    def bias(self) -> Bias:
        final, linear = self.final, self.final.linear
        if self.compared is None:
            none = final.in_errors(0 * final.errors)
            return Bias(none, none)
        bias, noise = self._of_summaries(self.compared)
        to_entries = (final.design.axes @ linear.gain).T
        moves = bias @ to_entries, (noise @ to_entries).norm(dim=0)
        shift = Change(*map(final.in_errors, moves))
        # What moves no parameter could still pass for a poor fit.
        bias, noise = (part - part @ linear.gain.T @ linear.slopes.T for part in (bias, noise))
        chance = noise.square().sum() + 4 * 2**0.5 * (noise.T @ noise).norm()
        is_felt = bias @ bias - chance > _FELT * (1 + linear.misfit(linear.optimum) ** 0.5)
        is_blurred = self._offset > -_LEVERAGE and shift.noise.max() > _BLURRED
        is_sound = not (is_felt or is_blurred) or self.lab.doublings >= _DOUBLINGS
        return Bias(debiased(shift.size, 1.5 * shift.noise), shift.sure, is_sound)

    def signed_bias(self) -> Tensor:
        """(coordinates,): in their errors."""
        size, linear = self.bias().size[0, 1:], self.final.linear
        if self.compared is None:
            return size
        bias = self._of_summaries(self.compared)[0]
        return size * (self.final.design.axes @ linear.gain @ bias).sign()

    def tighten(self) -> None:
        if self.lab.doublings >= _DOUBLINGS:
            raise Exhausted
        self.lab.refinements += 1
        self.final.begin()
        self.look()
