"""Convolutions and their transposes, as products of matrices of symbols."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsens.backends.fused.pointwise import Value
from torchsens.backends.fused.symbols import Algebra, Symbol
from torchsens.errors import NotFusable


def _patches(
    shape: torch.Size, kernel: Sequence[int], stride: Any, padding: Any, dilation: Any, groups: int
) -> Tensor:
    """The input's flat index, from 1, for each entry of each patch. Padding has the index 0.

    The shape is (groups, batch × positions, channels × taps).
    """
    axes = len(kernel)
    stride, padding, dilation = (
        list(option) * (axes // len(option)) for option in (stride, padding, dilation)
    )
    places = torch.arange(1, shape.numel() + 1, device="cpu").reshape(shape)
    places = torch.constant_pad_nd(places, [*itertools.chain(*((p, p) for p in padding[::-1]))])
    for axis, (size, step, gap) in enumerate(zip(kernel, stride, dilation), 2):
        places = places.unfold(axis, gap * (size - 1) + 1, step)[..., ::gap]
    places = places.unflatten(1, (groups, -1)).movedim(2, 2 + axes).transpose(0, 1)
    return places.flatten(1, 1 + axes).flatten(2)


def _matrices(
    algebra: Algebra, dtype: torch.dtype, x: Any, weight: Any, options: Sequence[Any]
) -> tuple[Tensor, Symbol, Symbol]:
    """The places of the patches, their entries, and the weights as (groups, outputs, taps)."""
    stride, padding, dilation, transposed, _, groups = options
    if transposed:
        raise NotFusable("it uses a transposed convolution")
    x, weight = (algebra.lift(factor, dtype).nodes for factor in (x, weight))
    if x.numel() * weight.numel() // x.shape[1] > 8 * algebra.graph.capacity:
        algebra.graph.reserve(algebra.graph.capacity)
    places = _patches(x.shape, weight.shape[2:], stride, padding, dilation, groups)
    entries = torch.cat([algebra.lift(0, dtype).nodes[None], x.flatten()])[places]
    kernels = Symbol(weight.unflatten(0, (groups, -1)).flatten(2), dtype)
    return places, Symbol(entries, dtype), kernels


def _transposed(matrix: Symbol) -> Symbol:
    return Symbol(matrix.nodes.mT, matrix.dtype)


def convolve(
    algebra: Algebra, out: Tensor, x: Any, weight: Any, bias: Any, *options: Any
) -> Symbol:
    _, patches, weights = _matrices(algebra, out.dtype, x, weight, options)
    nodes = algebra.matmul(weights, _transposed(patches)).nodes
    result = Symbol(nodes.flatten(0, 1).unflatten(1, (len(out), -1)).transpose(0, 1), out.dtype)
    if bias is None:
        return result
    offsets = Symbol(algebra.lift(bias, out.dtype).nodes[:, None], out.dtype)
    return algebra.map(Value.__add__, [result, offsets], out.dtype)


def convolve_back(
    algebra: Algebra, out: Any, slope: Any, x: Any, weight: Any, _: Any, *options: Any
) -> list[Symbol | None]:
    """The gradients by the input, the weight and the bias, where the last option asks for them."""
    dtype, wanted = slope.dtype, options[-1]
    places, patches, weights = _matrices(algebra, dtype, x, weight, options[:-1])
    rows = algebra.lift(slope, dtype).nodes.transpose(0, 1).flatten(1)
    slopes = Symbol(rows.unflatten(0, (len(places), -1)), dtype)
    by_input = None
    if wanted[0]:
        totals = [int(algebra.lift(0, dtype).nodes)] * (out[0].numel() + 1)
        shares = algebra.matmul(_transposed(slopes), weights).nodes
        for place, share in zip(places.flatten().tolist(), shares.flatten().tolist()):
            totals[place] = algebra.graph.add(totals[place], share)
        by_input = Symbol(torch.tensor(totals[1:], device="cpu"), dtype)
    by_weight = algebra.matmul(slopes, patches) if wanted[1] else None
    by_bias = algebra.reduce(Value.__add__, Symbol(rows, dtype), 1) if wanted[2] else None
    return [by_input, by_weight, by_bias]
