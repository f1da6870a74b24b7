"""The bias from a fit's time step and burn-in, which are refined together by doublings."""

from typing import Protocol

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.design import Design
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.regression import Sample, are_sound, near_points
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.step_bias import Change
from torchsens.sampling.summary import debiased

_MAX_DOUBLINGS = 8
_MAX_OFFSET = 3  # doublings between the two resolutions that are compared
_MAX_BIAS_NOISE = 0.6  # of a measured bias, in the parameters' errors
_MAX_ADDED_MISFIT = 0.25  # that the bias may add, as a share of the misfit's deviation


class Resolved(Protocol):
    """What `Resolution` needs of the final sample."""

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
    """The bias, measured at a second resolution: a coarser one if any has worked, or a finer."""

    def __init__(self, final: Resolved) -> None:
        self.final, self.lab = final, final.lab
        # A barrier is crossed unseen within a step, by about the root of its length.
        self.gain = 2 ** (0.5 if self.lab.has_jumps else min(2, self.lab.plan.order))
        # (n, k): the summaries at the second resolution, moved to the design's centre
        self.compared: Tensor | None = None

    def forget(self) -> None:
        self.compared = None

    @property
    def _offset(self) -> int:
        """Doublings from the present resolution to the second one; negative if that is coarser."""
        return -min(_MAX_OFFSET, self.lab.refinements) if self.lab.refinements else 1

    def look(self) -> bool:
        """Simulate at the second resolution, to keep up with the sample. Returns whether it did."""
        final, fit = self.final, self.final.linear.fit
        have, near = 0 if self.compared is None else len(self.compared), len(final.sample.near)
        # For a record, most central points serve its weights, and far fewer suffice for its mean.
        serves_weights = self.lab.data.covariance is None and not self.bias().size.any()
        wanted = max(64, near // 8) if serves_weights else near
        if (count := wanted - have) <= have / 2:
            return False
        offset = self._offset
        z = near_points(self.lab, count, len(final.space.start), final.generator)
        summaries = self.lab.summaries(final.space.values(final.design.at(z)), finer=offset)
        sound = are_sound(summaries, self.lab.data.observed)
        if not sound.any():  # this resolution fails, so it tells of no bias
            self.lab.coarsest, self.lab.refinements = self.lab.doublings, 0
            self.forget()
            return offset < 0 and self.look()
        summaries = (summaries - z @ fit.slopes.T)[sound]
        self.compared = (
            summaries if self.compared is None else torch.cat([self.compared, summaries])
        )
        return True

    def _bias_of_summaries(self, compared: Tensor) -> tuple[Tensor, Tensor]:
        """The bias of the whitened summaries, and R such that RᵀR is its noise's covariance."""
        linear, offset = self.final.linear, self._offset
        gain = self.gain if offset > 0 else min(3, self.gain)  # coarse steps may fall short of it
        scale, count = linear.whitening.T / (1 - gain**-offset), len(linear.fit.noise)
        noise = linear.fit.noise @ scale * ((1 / len(compared) + 1 / count) / count) ** 0.5
        return (linear.fit.mean - compared.mean(0)) @ scale, noise

    def bias(self) -> Bias:
        final, linear = self.final, self.final.linear
        if self.compared is None:
            zero = final.in_errors(0 * final.errors)
            return Bias(zero, zero)
        bias, noise = self._bias_of_summaries(self.compared)
        to_entries = (final.design.axes @ linear.gain).T
        moves = bias @ to_entries, (noise @ to_entries).norm(dim=0)
        shift = Change(*map(final.in_errors, moves))
        # A bias that moves no parameter could still make the fit look poor.
        bias, noise = (part - part @ linear.gain.T @ linear.slopes.T for part in (bias, noise))
        noise_bound = noise.square().sum() + 4 * 2**0.5 * (noise.T @ noise).norm()
        excess = bias @ bias - noise_bound
        inflates_misfit = excess > _MAX_ADDED_MISFIT * (1 + linear.misfit(linear.optimum) ** 0.5)
        is_too_noisy = self._offset > -_MAX_OFFSET and shift.noise.max() > _MAX_BIAS_NOISE
        is_sound = not (inflates_misfit or is_too_noisy) or self.lab.doublings >= _MAX_DOUBLINGS
        return Bias(debiased(shift.size, 1.5 * shift.noise), shift.sure, is_sound)

    def signed_bias(self) -> Tensor:
        """(coordinates,): the bias with its sign, in the coordinates' errors."""
        size, linear = self.bias().size[0, 1:], self.final.linear
        if self.compared is None:
            return size
        bias = self._bias_of_summaries(self.compared)[0]
        return size * (self.final.design.axes @ linear.gain @ bias).sign()

    def tighten(self) -> None:
        if self.lab.doublings >= _MAX_DOUBLINGS:
            raise Exhausted
        self.lab.refinements += 1
        self.final.begin()
        self.look()
