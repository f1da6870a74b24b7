"""A graph of scalar operations on one path, simplified as it is built.

Multiply-adds are fused here, by a rule that looks only at an operation's own arguments, and the
compiler may not reorder anything. So the same formula rounds the same way in every kernel, which
the adjoint's replay of a chaotic path depends on.
"""

import itertools
import operator
import statistics
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from torchsens.errors import NotFusable

Kind = type[np.float32] | type[np.float64] | type[np.bool_]

_FOLDS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name)
    for name in ("add", "mul", "neg", "truediv", "lt", "le", "eq", "ne", "and_", "or_")
} | {"not": np.logical_not, "cast": lambda value: value}
_TESTS = {"lt", "le", "eq", "ne"}


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    kind: Kind
    shared: bool  # the same for all paths and steps, so it is computed ahead of the loop
    value: Any = None  # of a literal; an input's number; a lookup's first input, stride and size


class Scalars:
    """The graph. A node is named by its position, and position 0 is a blank that is never used."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.nodes = [Node("blank", (), np.bool_, True)]
        self._known: dict[Node, int] = {}

    def _add(self, node: Node) -> int:
        if node not in self._known:
            self.reserve(1)
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def reserve(self, count: int) -> None:
        """Raise `NotFusable` unless there is room for `count` more nodes."""
        if len(self.nodes) + count > self.capacity:
            raise NotFusable("its step is too large for one kernel")

    def inputs(self, count: int, kind: Kind, shared: bool) -> range:
        """New input nodes. They are all distinct, so they bypass the search for duplicates."""
        numbers = range(len(self.nodes), len(self.nodes) + count)
        self.nodes += [Node("input", (), kind, shared, number) for number in numbers]
        return numbers

    def literal(self, value: Any, kind: Kind) -> int:
        with np.errstate(all="ignore"):
            return self._add(Node("literal", (), kind, True, kind(value).item()))

    def known(self, node: int) -> Any:
        """The value of a literal, or None."""
        return self.nodes[node].value if self.nodes[node].op == "literal" else None

    def apply(self, op: str, *args: int, kind: Kind | None = None) -> int:
        """The node for this operation, or a literal if it can be folded."""
        kind = kind or (np.bool_ if op in _TESTS else self.nodes[args[-1]].kind)
        values = [self.known(arg) for arg in args]
        if op in _FOLDS and None not in values:
            with np.errstate(all="ignore"):
                typed = (self.nodes[arg].kind(value) for arg, value in zip(args, values))
                return self.literal(_FOLDS[op](*typed), kind)
        return self._add(Node(op, args, kind, all(self.nodes[arg].shared for arg in args)))

    def cast(self, a: int, kind: Kind) -> int:
        if self.nodes[a].kind is kind:
            return a
        if kind is np.bool_:
            return self.apply("ne", a, self.literal(0, self.nodes[a].kind))
        if self.nodes[a].kind is np.bool_:
            return self.select(a, self.literal(1, kind), self.literal(0, kind))
        return self.apply("cast", a, kind=kind)

    def select(self, test: int, a: int, b: int) -> int:
        if self.known(test) is not None or a == b:
            return a if self.known(test) else b
        return self.apply("select", test, a, b)

    def stride_of(self, table: list[int]) -> int:
        """The even spacing of these nodes among the constants, or 0 if they are anything else."""
        steps = {b - a for a, b in itertools.pairwise(table)}
        constant = all(self.nodes[n].op == "input" and self.nodes[n].shared for n in table)
        return steps.pop() if constant and len(steps) == 1 and len(table) > 8 else 0

    def lookup(self, table: list[int], index: int) -> int:
        """Entry `index`, which must be in range: one load from memory if it can be."""
        kind = self.nodes[table[0]].kind
        if stride := self.stride_of(table):
            return self._add(Node("lookup", (index,), kind, False, (table[0], stride, len(table))))
        # Most entries are alike in a tangent's table, which is zero but for one.
        result = usual = statistics.mode(table)
        for place, node in enumerate(table):
            if node != usual:
                test = self.apply("eq", index, self.literal(place, self.nodes[index].kind))
                result = self.select(test, node, result)
        return result

    def neg(self, a: int) -> int:
        node = self.nodes[a]
        if node.op == "mul":
            return self.mul(self.neg(node.args[0]), node.args[1])
        return node.args[0] if node.op == "neg" else self.apply("neg", a)

    def add(self, a: int, b: int) -> int:
        if self.known(a) == 0 or self.known(b) == 0:
            return b if self.known(a) == 0 else a
        (u, x), (v, y) = self._factors(a), self._factors(b)
        if u and u == v:
            return self.mul(u, self.add(x, y))
        for product, other in ((b, a), (a, b)):
            node = self.nodes[product]
            if node.op == "mul" and not node.shared:
                return self.apply("fma", *node.args, other)
        return self.apply("add", a, b)

    def sub(self, a: int, b: int) -> int:
        return self.literal(0, self.nodes[a].kind) if a == b else self.add(a, self.neg(b))

    def mul(self, a: int, b: int) -> int:
        for factor, other in ((a, b), (b, a)):
            value = self.known(factor)
            if value in (0, 1, -1):
                return factor if value == 0 else other if value == 1 else self.neg(other)
            if self.nodes[factor].shared and not self.nodes[other].shared:
                scale, rest = self._factors(other)
                if scale:
                    return self.mul(self.mul(factor, scale), rest)
                return self.apply("mul", factor, other)
        (u, x), (v, y) = self._factors(a), self._factors(b)
        return self.mul(self.mul(u, v), self.mul(x, y)) if u and v else self.apply("mul", a, b)

    def _factors(self, a: int) -> tuple[int, int]:
        """`a` as (shared factor, rest), or (0, a) if it has none. `mul` and `add` gather these."""
        node = self.nodes[a]
        scaled = node.op == "mul" and not node.shared and self.nodes[node.args[0]].shared
        return (node.args[0], node.args[1]) if scaled else (0, a)

    def div(self, a: int, b: int) -> int:
        if self.known(a) == 0:
            return a
        if self.nodes[b].shared and not self.nodes[a].shared:
            return self.mul(self.apply("truediv", self.literal(1, self.nodes[b].kind), b), a)
        return self.apply("truediv", a, b)

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that `outputs` depend on, each after its arguments."""
        live = set(outputs)
        for node in range(len(self.nodes) - 1, 0, -1):
            if node in live:
                live.update(self.nodes[node].args)
        return sorted(live)
