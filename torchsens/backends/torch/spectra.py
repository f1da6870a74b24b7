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

Sides = tuple[int, ...]  # the shape of a grid
Terms = dict[fx.Node, float]  # a sum, with the weight of each node

_FORWARD, _BACK = aten._fft_r2c.default, aten._fft_c2r.default
_SUMS = {aten.add.Tensor: 1, aten.sub.Tensor: -1}
_PRODUCTS = aten.mul.Tensor, aten.mul.Scalar
_MAX_DEPTH = 8  # of nested sums that are expanded
_MAX_TERMS = 4  # past which adding spectra costs as much as a transform


def real_part(spectrum: Tensor, sides: Sides) -> Tensor:
    """What a round trip leaves of a spectrum, without the transforms' rounding of small entries."""
    modes = (*sides[:-1], sides[-1] // 2 + 1)
    spectrum = spectrum.expand(torch.broadcast_shapes(spectrum.shape, modes))
    mirrored = spectrum.conj()
    for axis in range(-len(sides), -1):
        mirrored = mirrored.flip(axis).roll(1, axis)
    both_halves = 2 * torch.arange(modes[-1], device=spectrum.device) % sides[-1] == 0
    return torch.where(both_halves, (spectrum + mirrored) / 2, spectrum)


def _sides(node: fx.Node) -> Sides | None:
    """The shape of the grid, if the node is a one-sided transform over its last axes."""
    args: Any = node.args
    if node.target is not _BACK and not (node.target is _FORWARD and args[3]):
        return None
    field = value_of(node if node.target is _BACK else args[0])
    if field is None or list(args[1]) != list(range(field.ndim))[-len(args[1]) :]:
        return None
    return tuple(field.shape[-len(args[1]) :])


def _normalisation(transform: fx.Node, sides: Sides) -> float:
    """The factor by which the transform scales its result."""
    mode: Any = transform.args[2]
    return math.prod(sides) ** (-mode / 2)


def _parts(node: fx.Node) -> list[tuple[fx.Node, float]]:
    """The terms and weights of the node, if it is a weighted sum, and else none."""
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
        and value_of(part) is not None
        and value_of(part).dtype == dtype
        for part, weight in parts
    )
    return parts if all(plain) else []


def _sum(terms: Terms, shape: torch.Size) -> tuple[fx.Node, float]:
    """The sum as a node and a factor still to be applied. The first term must have full size."""
    (first, scale), *others = terms.items()
    total = reshaped(first, shape)
    for node, weight in others:
        term = reshaped(node, shape) if value_of(node).numel() == shape.numel() else node
        options = {} if abs(weight) == abs(scale) else {"alpha": abs(weight / scale)}
        target = aten.add.Tensor if weight * scale > 0 else aten.sub.Tensor
        total = call(target, (total, term), shape, value_of(total).dtype, **options)
    return total, scale


def _total(terms: Terms, shape: torch.Size) -> fx.Node:
    """The weighted sum as one node, begun from a term of full size and if possible weight 1."""

    def order(term: tuple[fx.Node, float]) -> tuple[bool, bool]:
        return value_of(term[0]).numel() < shape.numel(), term[1] != 1

    total, scale = _sum(dict(sorted(terms.items(), key=order)), shape)
    dtype = value_of(total).dtype
    return total if scale == 1 else call(aten.mul.Tensor, (total, scale), shape, dtype)


def _collected(pairs: Iterable[tuple[fx.Node, float]]) -> Terms:
    """Collect like terms, and drop those that cancel."""
    terms: Terms = {}
    for node, weight in pairs:
        terms[node] = terms.get(node, 0) + weight
    return {node: weight for node, weight in terms.items() if weight}


class _Rewriter:
    """Tracks which nodes are real spectra, and which fields have a spectrum in the graph."""

    def __init__(self, graph: fx.Graph, constants: int, symbols: list[int]) -> None:
        inputs = graph.find_nodes(op="placeholder")
        self.fixed, self.symbols = fixed_nodes(graph, constants), {inputs[n] for n in symbols}
        self.spectra: dict[tuple[fx.Node, Sides], tuple[fx.Node, float]] = {}  # of fields, so far
        self.reals: dict[tuple[fx.Node, Sides], fx.Node | None] = {}

    def real(self, node: Any, sides: Sides) -> Any:
        """The node if it is surely real, or one for its real part that costs no more, or None."""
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
            new = [self.real(arg, sides) for arg in args]
            if all(arg is not None for arg in new) and any(a is b for a, b in zip(new, args)):
                return self._with(node, new)
        elif node.target in _SUMS and _parts(node):
            new = [self.real(arg, sides) for arg in args]
            if all(arg is not None for arg in new):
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
        """The same operation on other arguments."""
        if all(a is b for a, b in zip(args, node.args)):
            return node
        shape = value_of(node).shape
        if node.target in _SUMS or node.target in _PRODUCTS:
            sizes = (value_of(arg).shape for arg in args if value_of(arg) is not None)
            shape = torch.broadcast_shapes(*sizes)
        return call(node.target, tuple(args), shape, value_of(node).dtype, **node.kwargs)

    def spectrum(self, field: fx.Node, sides: Sides) -> tuple[fx.Node, float] | None:
        """The field's unnormalised transform as a node and a weight, if that needs no new FFT."""
        if (field, sides) in self.spectra:
            return self.spectra[field, sides]
        if field.target is _BACK and _sides(field) == sides:
            source, modes = field.all_input_nodes[0], sides[-1] // 2 + 1
            if value_of(source).shape[-1] == modes and (real := self.real(source, sides)):
                return real, _normalisation(field, sides) * math.prod(sides)
        return None

    def shorten(self, node: fx.Node, sides: Sides) -> None:
        """Replace a forward transform by a sum of spectra, or do without a backward one."""
        field, value, factor = node.all_input_nodes[0], value_of(node), _normalisation(node, sides)
        size, new = value_of(field).shape, node

        def known(term: fx.Node) -> bool:
            return value_of(term).numel() == size.numel() and bool(self.spectrum(term, sides))

        def spectra(terms: Terms) -> list[tuple[fx.Node, float]]:
            found: Any = ((self.spectrum(term, sides), weight) for term, weight in terms.items())
            return [(spectrum, factor * weight * scale) for (spectrum, scale), weight in found]

        everything = _expanded(field, known, shared=True)
        alone = _expanded(
            field, lambda term: term.target is _BACK and len(term.users) == 1 and known(term)
        )
        saved = {term: weight for term, weight in alone.items() if known(term)}
        rest = {term: weight for term, weight in alone.items() if term not in saved}
        if 0 < len(everything) <= _MAX_TERMS and all(map(known, everything)):
            if terms := _collected(spectra(everything)):
                new = _total(terms, value.shape)
        elif any(
            term.target is _BACK and len(term.users) == 1 for term in saved
        ) and _has_full_size(rest, size):
            total, scale = _sum(_largest_first(rest), size)
            fresh = call(_FORWARD, (total, *node.args[1:]), value.shape, value.dtype)
            new = _total(_collected([*spectra(saved), (fresh, scale)]), value.shape)
        if new is not node:
            node.replace_all_uses_with(new)
            node.graph.erase_node(node)
        while True:
            self.spectra[field, sides] = new, 1 / factor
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


def _has_full_size(terms: Terms, shape: torch.Size) -> bool:
    return any(value_of(term).numel() == shape.numel() for term in terms)


def _expanded(root: fx.Node, wanted: Any, *, shared: bool = False) -> Terms:
    """`root` as a sum, opened only as far as it holds `wanted` nodes.

    Unless `shared`, a node that others read stays closed. Each term has the size of `root`, or
    broadcasts to its shape.
    """
    shape = value_of(root).shape

    def terms(node: fx.Node, weight: float, depth: int) -> list[tuple[fx.Node, float]]:
        closed = wanted(node) or not depth or not (shared or len(node.users) == 1)
        size = value_of(node).shape
        parts = [] if closed or size.numel() < shape.numel() else _parts(node)
        if size != shape and any(value_of(part).numel() < shape.numel() for part, _ in parts):
            parts = []
        found = [term for part, w in parts for term in terms(part, weight * w, depth - 1)]
        return found if any(wanted(leaf) for leaf, _ in found) else [(node, weight)]

    return _collected(terms(root, 1, _MAX_DEPTH))


def _join_inverses(node: fx.Node) -> None:
    """Make a sum of backward transforms the transform of a sum."""
    shape = value_of(node).shape

    def wanted(term: fx.Node) -> bool:
        return (
            term.target is _BACK
            and len(term.users) == 1
            and value_of(term).numel() == shape.numel()
        )

    terms = _collected((t, w * v) for p, w in _parts(node) for t, v in _expanded(p, wanted).items())
    if any(value_of(part).shape != shape for part, _ in _parts(node)):
        return
    inverses = [term for term in terms if wanted(term)]
    kinds = {(str(term.args[1:]), value_of(term.args[0]).shape) for term in inverses}
    if len(inverses) < 2 or len(kinds) > 1:
        return
    sources = _collected((term.all_input_nodes[0], terms.pop(term)) for term in inverses)
    if sources:
        total, scale = _sum(sources, value_of(inverses[0].args[0]).shape)
        value = value_of(inverses[0])
        terms[call(_BACK, (total, *inverses[0].args[1:]), value.shape, value.dtype)] = scale
        node.replace_all_uses_with(_total(terms, shape))


def save_transforms(graph: fx.Graph, constants: int, symbols: list[int]) -> None:
    """Remove the transforms that linearity makes needless.

    The first `constants` inputs are fixed, and those at the places `symbols` are real spectra.
    """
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
                _join_inverses(node)
            if not node.users:
                graph.erase_node(node)
    graph.eliminate_dead_code()
