"""The fit as a linear problem round one point: its step, its covariance and its misfit.

All is in units of the bumps, whose axes follow the covariance, so the matrices are well scaled.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.faint import Faint, faint_of
from torchsens.fitting.matrices import positive

_STANDS_OUT = 1.5  # times the others' share of noise, that one entry may have
_NOISE = 2.0  # times the largest eigenvalue that noise alone would give
_ALONE = 10  # times the noise's variance, which one effect may have by luck
_NO_EFFECT = 0.05  # in the misfit, of the largest bump
_IN_WIDTH = 0.06  # of an error, that may be noise, so that two deviations of it are under 15%
_HIDDEN = 4 * _IN_WIDTH  # of a variance, which changes the error by those two deviations
_BENDS_LESS = 3  # times shorter than all bumps together: a step with a ninth of their bend
_LUCKY = 25  # times what the data tell: far more than weights gain by luck from their own records
_CLEARLY = 0.8  # of a measured noise
_ROUNDING = 1e-9  # of the largest eigenvalue


class Linear:
    def __init__(
        self,
        space: Coordinates,
        u: Tensor,
        axes: Tensor,
        effects: Tensor,
        gap: Tensor,
        exact: bool,
        temper: float,
        faint: Faint | None = None,
    ) -> None:
        """`effects`, (designs, k, axes), and the `gap` to the data are whitened, and divided by
        the root of the `temper`, which weakens the prior alike.

        What is lost in the effects' noise is left alone if it must be `exact`, and is else damped.
        The effects of the `faint` bumps are taken as zero.
        """
        self.space, self.u, self.axes, self.gap, self.exact = space, u, axes, gap, exact
        self.slopes, designs = effects.mean(0), len(effects)
        # The noise of their mean has the covariance Σ strays ⊗ strays.
        self.strays = (effects - self.slopes) / (designs * (designs - 1)) ** 0.5
        gradient, hessian = (own / temper for own in space.pull(u))
        self.pull, self.prior = axes.T @ gradient, axes.T @ hessian @ axes
        columns = self.strays.transpose(0, 1).flatten(1)
        self.jitter = columns @ columns.T / len(u)  # (k, k), of one axis's effect
        self._effects, self._temper, self._measured = effects, temper, self._gram()
        self.faint = faint or Faint(axes[:, :0])
        self.slopes, self.strays = map(self.faint.without, (self.slopes, self.strays))
        self.information = positive(self._gram())
        self.blur = _NOISE * float(2 * (len(u) / designs) ** 0.5 * self.jitter.norm())
        if not exact:
            self.information = self.information + self.blur / 8 * torch.eye(len(u)).to(u)
        values, vectors = torch.linalg.eigh(self.information + self.prior)
        self._least = max(
            self.blur if exact else min(self.blur, _NO_EFFECT),
            _ROUNDING * float(values[-1]),
            1e-300,
        )
        priors = (vectors * (self.prior @ vectors)).sum(0)
        kept = (values > self._least) | (priors > values.clamp(min=_NO_EFFECT) / 4)
        self.free = vectors[:, ~kept]  # along which nothing is known
        self._values, self._vectors = values[kept], vectors[:, kept]
        self.inverse = (self._vectors / self._values) @ self._vectors.T
        self.descent = self.slopes.T @ gap - self.pull

    def denoised(self) -> "Linear":
        """Without the effects of faint bumps, if that clearly lowers the answer's noise."""
        faint = faint_of(self.slopes, self._measured, self.prior, self.jitter, self.blur, self.gap)
        if faint is None:
            return self
        own = self._effects, self.gap, self.exact, self._temper
        other = Linear(self.space, self.u, self.axes, *own, faint)
        before, after = (each.share(each.noise_of_slopes()) for each in (self, other))
        return other if after < _CLEARLY * before else self

    def _gram(self, root: Tensor | None = None) -> Tensor:
        """JᵀJ, or JᵀΣJ with Σ = rootᵀ root, less what the noise adds."""
        slopes, strays = (own if root is None else root @ own for own in (self.slopes, self.strays))
        return slopes.T @ slopes - (strays.mT @ strays).sum(0)

    def step(self, radius: float = torch.inf) -> Tensor:
        """In units of the bumps. It is damped until no entry moves by `radius` times its size."""
        return self._damped(self.axes @ self._vectors / self.space.sizes(self.u)[:, None], radius)

    def last_step(self) -> Tensor:
        """As much of it as the bumps vouch for. They were found straight all at once."""
        return self._damped(self._vectors, len(self.u) ** 0.5 / _BENDS_LESS)

    def _damped(self, moves: Tensor, radius: float) -> Tensor:
        metric, descent, damping = moves.T @ moves, self._vectors.T @ self.descent, 0.0
        while True:
            step = torch.linalg.solve(torch.diag(self._values) + damping * metric, descent)
            if not (moves @ step).abs().max().nan_to_num(0) > radius if len(step) else True:
                return self._vectors @ step
            damping = 1.5 * damping or 1e-3 * float((self._values / metric.diagonal()).min())

    def gain(self, step: Tensor) -> float:
        """By how much a step should lower the misfit, with the prior's part."""
        return float(2 * self.descent @ step - step @ (self.information + self.prior) @ step)

    def deviations(self, step: Tensor) -> float:
        """Its root-mean-square length in those of the parameters."""
        return float(step @ (self.information + self.prior) @ step / len(step)) ** 0.5

    def moved_by(self, gaps: Tensor) -> Tensor:
        """(n, k) -> (n, axes): what changes of the whitened gap do to the answer."""
        return gaps @ self.slopes @ self.inverse

    def variances(self, covariance: Tensor) -> Tensor:
        """Of each entry of u, for a covariance in units of the bumps."""
        return (self.axes @ covariance @ self.axes.T).diagonal()

    @cached_property
    def widths(self) -> Tensor:
        """The answer's deviations, in u."""
        return self.variances(self.inverse).sqrt()

    @cached_property
    def left(self) -> Tensor:
        """The gap that a whole step would leave."""
        return self.gap - self.slopes @ self.step()

    def noise_of_slopes(self) -> Tensor:
        """The covariance that it gives the answer, which goes with the gap that is left."""
        step, left = self.step(), self.left
        moves = self.moved_by(self.strays @ step)  # and with the length of the step
        kept, lost = self.faint.without(self.inverse), self.inverse @ self.faint.basis
        left_out = self.faint.variance * lost @ lost.T
        return left @ self.jitter @ left * kept @ kept.T + moves.T @ moves + left_out

    @cached_property
    def felt(self) -> Tensor:
        """(k, entries): how far each of the whitened data moves each, in its own deviations."""
        return self.slopes @ self.inverse @ self.axes.T / self.widths

    @cached_property
    def leaks(self) -> Tensor:
        """How far the noise in one bump's effect does."""
        return (self.felt * (self.jitter @ self.felt)).sum(0).clamp(min=0).sqrt()

    def noise_of_widths(self) -> float:
        """Past 1, the slopes are too noisy for the answer's errors, even if they do not move it."""
        effect = self.widths / (self.inverse @ self.axes.T).norm(dim=0)
        each = (self.leaks / (_IN_WIDTH * effect).clamp(min=_NO_EFFECT)).nan_to_num(0, 0, 0)
        lost = self.inverse @ self.faint.basis
        hidden = (self.faint.hidden * self.variances(lost @ lost.T) / self.widths**2).nan_to_num(0)
        return float(each.maximum((hidden / _HIDDEN).sqrt()).max())

    def share(self, covariance: Tensor) -> float:
        """Its deviations beside the answer's own, on the whole; or if it is to be `exact`, in an
        entry that stands out."""
        each = self.variances(covariance) / self.variances(self.inverse)
        whole = (covariance * (self.information + self.prior)).sum() / len(self.u)
        worst = each.nan_to_num(0, 0, 0).max() / _STANDS_OUT**2
        return max(0.0, float(whole), float(worst) * self.exact) ** 0.5

    def covariance(self, root: Tensor) -> Tensor:
        """Of the answer, if the whitened data have the covariance rootᵀ root: a sandwich, which
        holds even where the weights are not the best.

        Where they are far too cautious, to take out the slopes' noise could leave nothing. So it
        is at least the sandwich of the slopes as they were measured.
        """

        def sandwich(inverse: Tensor, gram: Tensor) -> Tensor:
            return inverse @ (gram + self.prior) @ inverse

        kept, felt = self._vectors, root @ self.slopes
        hessian = kept.T @ (self.slopes.T @ self.slopes + self.prior) @ kept
        measured = sandwich(kept @ torch.linalg.solve(hessian, kept.T), felt.T @ felt)
        denoised = sandwich(self.inverse, positive(self._gram(root)))
        return denoised + positive(measured - denoised)

    def precision(self) -> Tensor:
        """In u, with nothing along what is free."""
        back = torch.linalg.solve(self.axes.T, self._vectors)
        return (back * self._values) @ back.T

    def is_sharp(self) -> bool:
        """Whether what looks free is known to be so, and not just lost in noise."""
        return not self.free.shape[1] or self.blur <= _NO_EFFECT

    def lost_entries(self) -> Tensor:
        """Those whose own effect, within the bumps, is slight or lost in the noise."""
        alone = self.axes.inverse()
        each = (alone * (self._measured @ alone)).sum(0) / alone.square().sum(0)
        return each <= self._slight

    def stand_out(self, effects: Tensor) -> Tensor:
        """Which of some other bumps' whitened effects, (designs, k, n), would not be."""
        noise = effects.var(0).sum(0) / len(effects)
        return effects.mean(0).square().sum(0) > self._slight * self._temper + _ALONE * noise

    @property
    def _slight(self) -> float:
        noise = max(self.blur, self._least, _ALONE * float(self.jitter.norm()))
        return max(noise, _NO_EFFECT / self._temper)

    def without_effect(self) -> Tensor:
        """(entries, n), in u: the bumps that the data do not feel."""
        values, vectors, priors = self._principal
        faint = (priors / 1000).clamp(min=self._least).clamp(max=_NO_EFFECT)
        return self.axes @ vectors[:, values <= faint]

    @cached_property
    def weakly_felt(self) -> Tensor:
        """(axes, n): the bumps that the data do not feel, or feel less than the prior does."""
        values, vectors, priors = self._principal
        return vectors[:, values <= priors.clamp(min=_NO_EFFECT)]

    def hides(self, other: "Linear") -> bool:
        """Whether `other` weights on the same bumps make the data clearly feel one that is weakly
        felt here, and outweigh its prior."""
        weak, known = self.weakly_felt, self.prior + _NO_EFFECT * torch.eye(len(self.u)).to(self.u)
        root = torch.linalg.cholesky(weak.T @ (_LUCKY * self._sure + 2 * known) @ weak)
        left = root.T @ weak.T @ torch.linalg.solve(other._sure + known, weak @ root)
        return float(torch.linalg.eigvalsh(left)[0]) < 1

    @property
    def _sure(self) -> Tensor:
        """What the data tell, less the most that noise could feign."""
        return positive(self._measured - self._least * torch.eye(len(self.u)).to(self.u))

    @cached_property
    def _principal(self) -> tuple[Tensor, Tensor, Tensor]:
        """What the data tell of bumps with orthogonal effects; those; and what the prior tells."""
        values, vectors = torch.linalg.eigh(self._measured)
        return values, vectors, (vectors * (self.prior @ vectors)).sum(0)

    def expected_misfit(self, root: Tensor, noise: Tensor) -> tuple[float, float]:
        """The mean and the variance of |left|², for a model that is right."""

        def leaves(gaps: Tensor) -> Tensor:
            return gaps - self.moved_by(gaps) @ self.slopes.T

        data, ours, pulled = leaves(root), leaves(noise), self.slopes @ self.inverse
        matrix = data.T @ data + ours.T @ ours + pulled @ self.prior @ pulled.T
        gaussian = 2 * float(matrix.square().sum())
        if len(root) <= root.shape[1]:
            return float(matrix.trace()), gaussian
        # These are records, whose tails may be heavier.
        seen = float((len(root) * data.square().sum(1)).var())
        return float(matrix.trace()), max(
            gaussian, seen + gaussian - 2 * float((data.T @ data).square().sum())
        )
