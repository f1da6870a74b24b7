"""Save Fourier transforms in a traced graph, by their linearity.

A spectral drift transforms a state that the stepper has just transformed back, and the stepper does
the same to the drift's result. Such a round trip changes a spectrum only if it is not that of a
real field, which here is called *real* for short.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, fx

from torchsens.backends.nodes import call, fixed_nodes, reshaped, value_of

aten = torch.ops.aten

Sides = tuple[int, ...]
Terms = dict[fx.Node, float]  # a sum, with the weight of each node

_FORWARD, _BACK = aten._fft_r2c.default, aten._fft_c2r.default
_SUMS = {aten.add.Tensor: 1, aten.sub.Tensor: -1}
_PRODUCTS = aten.mul.Tensor, aten.mul.Scalar
_DEPTH = 8  # of the sums that are looked into
_TERMS = 4  # past which adding spectra costs as much as a transform


def real_part(spectrum: Tensor, sides: Sides) -> Tensor:
    """What a round trip leaves of it, with no rounding of the small entries by the large."""
    modes = (*sides[:-1], sides[-1] // 2 + 1)
    spectrum = spectrum.expand(torch.broadcast_shapes(spectrum.shape, modes))
    mirrored = spectrum.conj()
    for axis in range(-len(sides), -1):
        mirrored = mirrored.flip(axis).roll(1, axis)
    both_halves = 2 * torch.arange(modes[-1], device=spectrum.device) % sides[-1] == 0
    return torch.where(both_halves, (spectrum + mirrored) / 2, spectrum)


def _sides(node: fx.Node) -> Sides | None:
    """Of the grid, if the node is a one-sided transform over its last axes."""
    args: Any = node.args
    if node.target is not _BACK and not (node.target is _FORWARD and args[3]):
        return None
    field = value_of(node if node.target is _BACK else args[0])
    if field is None or list(args[1]) != list(range(field.ndim))[-len(args[1]) :]:
        return None
    return tuple(field.shape[-len(args[1]) :])


def _gain(transform: fx.Node, sides: Sides) -> float:
    """The factor of its normalisation."""
    mode: Any = transform.args[2]
    return math.prod(sides) ** (-mode / 2)


def _parts(node: fx.Node) -> list[tuple[fx.Node, float]]:
    """The nodes of which it is a weighted sum, if it is one."""
    args: Any = node.args
    alpha: Any = node.kwargs.get("alpha", 1)
    parts: Any = []
    if node.target is aten.reshape.default or node.target is aten.neg.default:
        parts = [(args[0], -1 if node.target is aten.neg.default else 1)]
    elif node.target in _SUMS:
        parts = [(args[0], 1), (args[1], _SUMS[node.target] * alpha)]
    elif node.target in _PRODUCTS:
        parts = [(args[0], args[1])]
    dtype = getattr(value_of(node), "dtype", None)
    plain = (
        isinstance(weight, int | float)
        and value_of(own) is not None
        and value_of(own).dtype == dtype
        for own, weight in parts
    )
    return parts if all(plain) else []


def _sum(terms: Terms, shape: torch.Size) -> tuple[fx.Node, float]:
    """As a node, and a weight that is still to be applied. The first term has the full size."""
    (first, scale), *others = terms.items()
    total = reshaped(first, shape)
    for node, weight in others:
        own = reshaped(node, shape) if value_of(node).numel() == shape.numel() else node
        options = {} if abs(weight) == abs(scale) else {"alpha": abs(weight / scale)}
        target = aten.add.Tensor if weight * scale > 0 else aten.sub.Tensor
        total = call(target, (total, own), shape, value_of(total).dtype, **options)
    return total, scale


def _total(terms: Terms, shape: torch.Size) -> fx.Node:
    def order(term: tuple[fx.Node, float]) -> tuple[bool, bool]:
        return value_of(term[0]).numel() < shape.numel(), term[1] != 1

    total, scale = _sum(dict(sorted(terms.items(), key=order)), shape)
    dtype = value_of(total).dtype
    return total if scale == 1 else call(aten.mul.Tensor, (total, scale), shape, dtype)


def _gathered(pairs: Iterable[tuple[fx.Node, float]]) -> Terms:
    terms: Terms = {}
    for node, weight in pairs:
        terms[node] = terms.get(node, 0) + weight
    return {node: weight for node, weight in terms.items() if weight}


class _Rewriter:
    def __init__(self, graph: fx.Graph, constants: int, symbols: list[int]) -> None:
        inputs = graph.find_nodes(op="placeholder")
        self.fixed, self.symbols = fixed_nodes(graph, constants), {inputs[n] for n in symbols}
        self.spectra: dict[tuple[fx.Node, Sides], tuple[fx.Node, float]] = {}  # of fields, so far
        self.reals: dict[tuple[fx.Node, Sides], fx.Node | None] = {}

    def real(self, node: Any, sides: Sides) -> Any:
        """The node itself if it is surely real, or one for its real part that costs no more."""
        if not isinstance(node, fx.Node):
            return node if isinstance(node, int | float) else None
        if (node, sides) not in self.reals:
            self.reals[node, sides] = self._real(node, sides)
        return self.reals[node, sides]

    def _real(self, node: fx.Node, sides: Sides) -> fx.Node | None:
        value, args, axes = value_of(node), list[Any](node.args), len(sides)
        if value is None:
            return None
        if node in self.symbols or (node.target is _FORWARD and _sides(node) == sides):
            return node
        if node.target is real_part and args[1] == sides:
            return node
        if not value.is_complex() and math.prod(value.shape[-axes:-1]) == 1:
            return node  # no mode and its mirror image are both in it
        source = value_of(args[0]) if args else None
        if node.target in _PRODUCTS:  # linear in one factor, if the other is real
            new = [self.real(own, sides) for own in args]
            if all(own is not None for own in new) and any(a is b for a, b in zip(new, args)):
                return self._with(node, new)
        elif node.target in _SUMS and _parts(node):
            new = [self.real(own, sides) for own in args]
            if all(own is not None for own in new):
                return self._with(node, new)
        elif source is not None and _keeps_modes(node, source, axes):
            if (inner := self.real(args[0], sides)) is args[0]:
                return node
            if inner is not None and value_of(inner).shape == source.shape:
                return self._with(node, [inner, *args[1:]])
        if node not in self.fixed:
            return None
        shape = torch.broadcast_shapes(value.shape, (*sides[:-1], sides[-1] // 2 + 1))
        return call(real_part, (node, sides), shape, value.dtype)

    def _with(self, node: fx.Node, args: list[Any]) -> fx.Node:
        if all(a is b for a, b in zip(args, node.args)):
            return node
        shape = value_of(node).shape
        if node.target in _SUMS or node.target in _PRODUCTS:
            sizes = (value_of(own).shape for own in args if value_of(own) is not None)
            shape = torch.broadcast_shapes(*sizes)
        return call(node.target, tuple(args), shape, value_of(node).dtype, **node.kwargs)

    def spectrum(self, field: fx.Node, sides: Sides) -> tuple[fx.Node, float] | None:
        """Its plain transform as a node and a weight, if that needs no new one."""
        if (field, sides) in self.spectra:
            return self.spectra[field, sides]
        if field.target is _BACK and _sides(field) == sides:
            source, modes = field.all_input_nodes[0], sides[-1] // 2 + 1
            if value_of(source).shape[-1] == modes and (real := self.real(source, sides)):
                return real, _gain(field, sides) * math.prod(sides)
        return None

    def shorten(self, node: fx.Node, sides: Sides) -> None:
        """Replace a forward transform by a sum of spectra, or do without a backward one."""
        field, value, gain = node.all_input_nodes[0], value_of(node), _gain(node, sides)
        size, new = value_of(field).shape, node

        def known(own: fx.Node) -> bool:
            return value_of(own).numel() == size.numel() and bool(self.spectrum(own, sides))

        def spectra(terms: Terms) -> list[tuple[fx.Node, float]]:
            found: Any = ((self.spectrum(own, sides), weight) for own, weight in terms.items())
            return [(spectrum, gain * weight * scale) for (spectrum, scale), weight in found]

        everything = _expanded(field, known, shared=True)
        alone = _expanded(
            field, lambda own: own.target is _BACK and len(own.users) == 1 and known(own)
        )
        saved = {own: weight for own, weight in alone.items() if known(own)}
        rest = {own: weight for own, weight in alone.items() if own not in saved}
        if 0 < len(everything) <= _TERMS and all(map(known, everything)):
            if terms := _gathered(spectra(everything)):
                new = _total(terms, value.shape)
        elif any(own.target is _BACK and len(own.users) == 1 for own in saved) and _full(
            rest, size
        ):
            total, scale = _sum(_largest_first(rest), size)
            fresh = call(_FORWARD, (total, *node.args[1:]), value.shape, value.dtype)
            new = _total(_gathered([*spectra(saved), (fresh, scale)]), value.shape)
        if new is not node:
            node.replace_all_uses_with(new)
            node.graph.erase_node(node)
        while True:
            self.spectra[field, sides] = new, 1 / gain
            if field.target is not aten.reshape.default:
                break
            field = field.all_input_nodes[0]


def _keeps_modes(node: fx.Node, source: Tensor, axes: int) -> bool:
    """Whether it only rearranges the axes that come before those of the modes."""
    args: Any = node.args
    shape = value_of(node).shape
    if len(shape) < axes or source.shape[-axes:] != shape[-axes:]:
        return False
    if node.target in (aten.select.int, aten.slice.Tensor):
        return len(args) > 1 and args[1] % source.ndim < source.ndim - axes
    return node.target in (aten.reshape.default, aten.neg.default)


def _largest_first(terms: Terms) -> Terms:
    return dict(sorted(terms.items(), key=lambda term: -value_of(term[0]).numel()))


def _full(terms: Terms, shape: torch.Size) -> bool:
    return any(value_of(own).numel() == shape.numel() for own in terms)


def _expanded(root: fx.Node, wanted: Any, *, shared: bool = False) -> Terms:
    """`root` as a sum, opened only as far as it holds `wanted` nodes.

    Unless `shared`, a node that others read stays closed. Each term has the size of `root`, or
    broadcasts to its shape.
    """
    shape = value_of(root).shape

    def terms(node: fx.Node, weight: float, depth: int) -> list[tuple[fx.Node, float]]:
        closed = wanted(node) or not depth or not (shared or len(node.users) == 1)
        own = value_of(node).shape
        parts = [] if closed or own.numel() < shape.numel() else _parts(node)
        if own != shape and any(value_of(part).numel() < shape.numel() for part, _ in parts):
            parts = []
        found = [term for part, w in parts for term in terms(part, weight * w, depth - 1)]
        return found if any(wanted(leaf) for leaf, _ in found) else [(node, weight)]

    return _gathered(terms(root, 1, _DEPTH))


def _join(node: fx.Node) -> None:
    """Make a sum of backward transforms the transform of a sum."""
    shape = value_of(node).shape

    def wanted(own: fx.Node) -> bool:
        return (
            own.target is _BACK and len(own.users) == 1 and value_of(own).numel() == shape.numel()
        )

    terms = _gathered((t, w * v) for p, w in _parts(node) for t, v in _expanded(p, wanted).items())
    if any(value_of(part).shape != shape for part, _ in _parts(node)):
        return
    backs = [own for own in terms if wanted(own)]
    kinds = {(str(own.args[1:]), value_of(own.args[0]).shape) for own in backs}
    if len(backs) < 2 or len(kinds) > 1:
        return
    sources = _gathered((own.all_input_nodes[0], terms.pop(own)) for own in backs)
    if sources:
        total, scale = _sum(sources, value_of(backs[0].args[0]).shape)
        value = value_of(backs[0])
        terms[call(_BACK, (total, *backs[0].args[1:]), value.shape, value.dtype)] = scale
        node.replace_all_uses_with(_total(terms, shape))


def save_transforms(graph: fx.Graph, constants: int, symbols: list[int]) -> None:
    """The first inputs are `constants`, and those at the places `symbols` are known to be real."""
    if not graph.find_nodes(op="call_function", target=_BACK):
        return
    rewriter = _Rewriter(graph, constants, symbols)
    for node in list(graph.nodes):
        if node.target is _FORWARD and node not in rewriter.fixed and (sides := _sides(node)):
            with graph.inserting_before(node.next):
                rewriter.shorten(node, sides)
    graph.eliminate_dead_code()
    for node in reversed(list(graph.nodes)):
        if not node.users and node.op == "call_function":
            graph.erase_node(node)
        elif node.target in _SUMS and _parts(node) and node not in rewriter.fixed:
            with graph.inserting_before(node):
                _join(node)
            if not node.users:
                graph.erase_node(node)
    graph.eliminate_dead_code()
