"""Restate a map that draws its own random numbers as one that is driven by our normals.

If they enter as F(x) + G(x) ξ, G becomes the map's noise, so that every estimator applies.
Otherwise the normals are appended to the state, as coordinates that each step resets to zero and
then kicks by a standard normal.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import Capture
from torchsens.model.capture.torchsde_methods import Field
from torchsens.model.compat.torch_errors import is_refused_by_vmap
from torchsens.model.definition import MapFields, Model
from torchsens.model.noise.affine import NotAffine, share_of
from torchsens.model.noise.diffusion import Diffusion
from torchsens.model.noise.draw_formulas import NoFormulaError, drawn
from torchsens.model.noise.supplied_normals import DrawPattern, draw_pattern_of, fed
from torchsens.model.state.counts import LayoutWithCounts, counts_among
from torchsens.model.state.layout import Layout, LayoutWithDraws
from torchsens.model.state.starts import check_size
from torchsens.model.state.trial_states import repeated
from torchsens.utils.irregular_numbers import irregular_like
from torchsens.utils.rounding import rounding_of_model

_MAX_MATRIX_SHAPE = 64, 32  # of a G worth building, as each column takes one call of the step


@dataclass(frozen=True, eq=False)
class _Step:
    """The user's step, as a function of the time, the flat state and the normals."""

    function: Field
    layout: Layout
    pattern: DrawPattern

    def _batch(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        state = self.layout.shaped(x)
        return self.layout.flat(
            "its result", fed(self.pattern, normals, lambda: self.function(t, state))
        )

    def _per_path(
        self, batch: Callable[[Tensor, Tensor], Tensor], x: Tensor, normals: Tensor
    ) -> Tensor:
        """Run `batch`, one path at a time if the paths would otherwise share a draw."""
        if not self.pattern.is_shared:
            return batch(x, normals)
        try:
            mapped = torch.func.vmap(lambda *rows: batch(*(row.repeat(2, 1) for row in rows))[0])
            return mapped(x, normals)
        except RuntimeError as error:
            if not is_refused_by_vmap(error):
                raise
            raise NoFormulaError(
                "a draw with no axis for the paths is read by Python, or written in place; draw "
                "one for each path, and choose with torch.where"
            ) from error

    def __call__(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        return self._per_path(lambda x, z: self._batch(t, x, z), x, normals)

    def share(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        """G(x) ξ, for ξ = `normals`."""
        return self._per_path(lambda x, z: share_of(lambda z: self._batch(t, x, z), z), x, normals)

    def filled(self, x: Tensor, value: float) -> Tensor:
        """Normals for the paths `x` that all equal `value`."""
        return x.new_full((len(x), self.pattern.size), value)

    def mean(self, t: Tensor, x: Tensor) -> Tensor:
        return self(t, x, self.filled(x, 0.0))

    def diagonal(self, t: Tensor, x: Tensor) -> Tensor:
        return self.share(t, x, self.filled(x, 1.0))

    def matrix(self, t: Tensor, x: Tensor) -> Tensor:
        axes = torch.eye(self.pattern.size, dtype=x.dtype, device=x.device).repeat(len(x), 1)
        copies = x[:, None].expand(-1, self.pattern.size, -1).reshape(len(axes), -1)
        return self.share(t, copies, axes).unflatten(0, (len(x), -1)).mT


def with_supplied_normals(model: Model, part: PureFunction) -> Model:
    """The model driven by our normals. `part` is the user's step, which has been seen to draw."""
    capture, layout, x, t = part.capture, model.layout, part.trial, part.trial.new_zeros(())

    def run(x: Tensor, mode: TorchFunctionMode) -> None:
        def step() -> None:
            with mode:
                part.function(t, x.clone())

        capture.call(capture.theta, step)

    pattern = draw_pattern_of(run, x, capture.draws)
    step, noise = _Step(model.methods.f, layout, pattern), layout.noise(model.methods.g)
    if not pattern.size:
        return model.altered(fields=MapFields(part.function, noise, model.noise_type))
    given = None if pattern.is_shared else part.function
    if not capture.call(capture.theta, noise, t, x).any():
        with contextlib.suppress(NotAffine, TypeError, *USER_ERRORS):
            fields = capture.call(capture.theta, lambda: _affine_fields(step, t, x))
            return model.altered(fields=fields._replace(given=given))
    return with_normals_in_state(
        model, capture, step, pattern.size, noise, given, may_count=pattern.has_counts
    )


def _affine_fields(step: _Step, t: Tensor, x: Tensor) -> MapFields:
    """F and G, if the step is F(x) + G(x) ξ and G is diagonal or small. Else raises `NotAffine`."""
    normals = 2 * irregular_like(step.filled(x, 0.0))
    whole, share = step(t, x.clone(), normals), step.share(t, x.clone(), normals)
    gaps = (whole - step.mean(t, x.clone()) - share).abs()
    rounding = rounding_of_model(x.dtype) * (whole.abs() + share.abs()).amax(0)
    # A NaN shows where a normal goes, even behind a factor that is zero for now.
    marked = _nan_codes(step.pattern.size, x)
    copies = x[:1].repeat(len(marked), 1)
    reached = step.share(t, copies.clone(), marked).isnan()
    if not (gaps <= rounding).all() or not torch.equal(reached, step(t, copies, marked).isnan()):
        raise NotAffine
    if _is_diagonal(reached):
        return MapFields(step.mean, step.diagonal, "diagonal")
    if x.shape[1] > _MAX_MATRIX_SHAPE[0] or step.pattern.size > _MAX_MATRIX_SHAPE[1]:
        raise NotAffine
    return MapFields(step.mean, step.matrix, "general")


def _nan_codes(size: int, like: Tensor) -> Tensor:
    """Two rows for each bit of a normal's index: NaN where it is set, and NaN where it is not."""
    bits = torch.arange(size.bit_length(), device=like.device)[:, None]
    ones = torch.arange(size, device=like.device) >> bits & 1 == 1
    return torch.where(torch.cat([ones, ~ones]), torch.nan, 1.0).to(like)


def _is_diagonal(reached: Tensor) -> bool:
    """Whether no entry has two normals, and no two entries share one. Their order is immaterial."""
    ones, zeros = reached.cpu().chunk(2)
    decoded = (ones.long() << torch.arange(len(ones), device="cpu")[:, None]).sum(0)
    indices = decoded[(ones | zeros)[0]]  # of the normal in each entry that has one
    return not (ones & zeros).any() and len(indices.unique()) == len(indices)


def with_normals_in_state(
    model: Model,
    capture: Capture,
    step: Callable[[Tensor, Tensor, Tensor], Tensor],
    m: int,
    noise: Field,
    given: Field | None = None,
    *,
    may_count: bool,
) -> Model:
    """The model whose state ends in the `m` normals that `step` takes after the time and state."""
    d, t = model.layout.size, model.x0.new_zeros(())
    check_size(layout := LayoutWithDraws((d + m,), False, model.layout))
    if may_count:
        starts, call = model.x0.reshape(-1, d), partial(capture.call, capture.theta)
        noisy = call(noise, t, repeated(starts)).reshape(len(repeated(starts)), d, -1).any(2).any(0)
        counts = (counts_among(partial(call, step, t), starts, m) & ~noisy).nonzero()[:, 0]
        layout = LayoutWithCounts((d + m,), False, model.layout, tuple(counts.tolist()))

    def f(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([step(t, x[:, :d], drawn(x[:, d:])), x.new_zeros(len(x), m)], 1)

    def g(t: Tensor, x: Tensor) -> Tensor:
        diffusion, ones = noise(t, x[:, :d]), x.new_ones(len(x), m)
        if diffusion.ndim == 2:
            return torch.cat([diffusion, ones], 1)
        pad = torch.nn.functional.pad
        return torch.cat(
            [pad(diffusion, (0, m)), pad(Diffusion(ones).matrix(), (diffusion.shape[2], 0))], 1
        )

    x0 = layout.widened(model.x0)
    x0 = layout.redrawn(x0, 2**0.5 * irregular_like(x0[..., d:]))
    return model.altered(x0=x0, layout=layout, fields=MapFields(f, g, model.noise_type, given))
