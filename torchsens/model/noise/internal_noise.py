"""Restate a map that draws its own noise as one whose noise is ours.

Normals that enter as F(x) + G(x) ξ become its noise G, so that every estimator applies. Any other
draws ride in the state, as coordinates that each step forgets and then kicks by a standard normal.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import FAILURES
from torchsens.model.capture.torchsde_methods import Field
from torchsens.model.definition import Fields, Model
from torchsens.model.noise.affine import NotAffine, share_of
from torchsens.model.noise.diffusion import Diffusion
from torchsens.model.noise.draw_formulas import drawn
from torchsens.model.noise.supplied_normals import DrawPattern, draw_pattern_of, fed
from torchsens.model.state.layout import Carrying, Layout
from torchsens.model.state.starts import check_size
from torchsens.utils.irregular_numbers import irregular_like

_MATRIX = 64, 32  # the largest G that is worth building, at one call of the step for each column
_ROUNDING = 64  # units in the last place


@dataclass(frozen=True, eq=False)
class _Step:
    function: Field
    layout: Layout
    habit: DrawPattern

    def _batch(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        state = self.layout.shaped(x)
        return self.layout.flat(
            "its result", fed(self.habit, normals, lambda: self.function(t, state))
        )

    def _each(
        self, batch: Callable[[Tensor, Tensor], Tensor], x: Tensor, normals: Tensor
    ) -> Tensor:
        """A draw with no axis for the paths must still be each path's own."""
        if not self.habit.is_shared:
            return batch(x, normals)
        try:
            return torch.func.vmap(lambda *own: batch(*(t.repeat(2, 1) for t in own))[0])(
                x, normals
            )
        except RuntimeError as error:
            if not str(error).startswith("vmap"):
                raise
            raise ValueError(
                "a draw with no axis for the paths is read by Python, or written in place; draw "
                "one for each path, and choose with torch.where"
            ) from error

    def __call__(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        return self._each(lambda x, z: self._batch(t, x, z), x, normals)

    def share(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        return self._each(lambda x, z: share_of(lambda z: self._batch(t, x, z), z), x, normals)

    def filled(self, x: Tensor, value: float) -> Tensor:
        return x.new_full((len(x), self.habit.size), value)

    def mean(self, t: Tensor, x: Tensor) -> Tensor:
        return self(t, x, self.filled(x, 0.0))

    def diagonal(self, t: Tensor, x: Tensor) -> Tensor:
        return self.share(t, x, self.filled(x, 1.0))

    def matrix(self, t: Tensor, x: Tensor) -> Tensor:
        axes = torch.eye(self.habit.size, dtype=x.dtype, device=x.device).repeat(len(x), 1)
        copies = x[:, None].expand(-1, self.habit.size, -1).reshape(len(axes), -1)
        return self.share(t, copies, axes).unflatten(0, (len(x), -1)).mT


def with_noise_fed(model: Model, part: PureFunction) -> Model:
    """`part` is the step as it was given, which has been seen to draw."""
    capture, layout, x, t = part.capture, model.layout, part.trial, part.trial.new_zeros(())

    def run(x: Tensor, mode: TorchFunctionMode) -> None:
        def step() -> None:
            with mode:
                part.function(t, x.clone())

        capture.call(capture.theta, step)

    habit = draw_pattern_of(run, x, capture.draws)
    step, noise = _Step(model.methods.f, layout, habit), layout.noise(model.methods.g)
    if not habit.size:
        return model.altered(fields=Fields(part.function, noise, model.noise_type))
    given = None if habit.is_shared else part.function
    if not capture.call(capture.theta, noise, t, x).any():
        with contextlib.suppress(NotAffine, TypeError, *FAILURES):
            fields = capture.call(capture.theta, lambda: _affine(step, t, x))
            return model.altered(fields=fields._replace(given=given))
    return _carrying(model, step, noise, given)


def _affine(step: _Step, t: Tensor, x: Tensor) -> Fields:
    normals = 2 * irregular_like(step.filled(x, 0.0))
    whole, share = step(t, x.clone(), normals), step.share(t, x.clone(), normals)
    gaps = (whole - step.mean(t, x.clone()) - share).abs()
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * (whole.abs() + share.abs()).amax(0)
    # A NaN shows where a normal goes, even behind a factor that is zero for now.
    marked = _marked(step.habit.size, x)
    copies = x[:1].repeat(len(marked), 1)
    reached = step.share(t, copies.clone(), marked).isnan()
    if not (gaps <= rounding).all() or not torch.equal(reached, step(t, copies, marked).isnan()):
        raise NotAffine
    if _is_diagonal(reached):
        return Fields(step.mean, step.diagonal, "diagonal")
    if x.shape[1] > _MATRIX[0] or step.habit.size > _MATRIX[1]:
        raise NotAffine
    return Fields(step.mean, step.matrix, "general")


def _marked(size: int, like: Tensor) -> Tensor:
    """Two rows for each bit of a normal's number: NaN where it is set, and where it is not."""
    bits = torch.arange(size.bit_length(), device=like.device)[:, None]
    ones = torch.arange(size, device=like.device) >> bits & 1 == 1
    return torch.where(torch.cat([ones, ~ones]), torch.nan, 1.0).to(like)


def _is_diagonal(reached: Tensor) -> bool:
    """Whether no entry has two normals, and no two entries share one. Their order is immaterial."""
    ones, zeros = reached.cpu().chunk(2)
    numbers = (ones.long() << torch.arange(len(ones), device="cpu")[:, None]).sum(0)[
        (ones | zeros)[0]
    ]
    return not (ones & zeros).any() and len(numbers.unique()) == len(numbers)


def _carrying(model: Model, step: _Step, noise: Field, given: Field | None) -> Model:
    d, m = model.layout.size, step.habit.size
    check_size(layout := Carrying((d + m,), False, model.layout))

    def f(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([step(t, x[:, :d], drawn(x[:, d:])), step.filled(x, 0.0)], 1)

    def g(t: Tensor, x: Tensor) -> Tensor:
        own, ones = noise(t, x[:, :d]), step.filled(x, 1.0)
        if own.ndim == 2:
            return torch.cat([own, ones], 1)
        pad = torch.nn.functional.pad
        return torch.cat([pad(own, (0, m)), pad(Diffusion(ones).matrix(), (own.shape[2], 0))], 1)

    x0 = layout.widened(model.x0)
    x0 = layout.redrawn(x0, 2**0.5 * irregular_like(x0[..., d:]))
    return model.altered(x0=x0, layout=layout, fields=Fields(f, g, model.noise_type, given))
