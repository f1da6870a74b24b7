"""The two Dr.Jit kernels: the forward loop, and the replay that is then run backwards.

A path's state is a list of Dr.Jit scalars. In memory, each entry of the state is one array laid
out as torch has it, so that nothing is copied on the way in or out.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from torchsens.backends.fused.box_muller import Stream
from torchsens.backends.fused.device import Device
from torchsens.backends.fused.formula import Formula, Values

# A small step with an odd number of normals is written out twice in the loop's body, so that no
# normal is drawn in vain. Past this cost the saving is not worth the longer compilation.
_UNROLL_BELOW = 600


class ScalarLayout(NamedTuple):
    """Places among one path's scalars, which are the state's entries laid end to end."""

    normals: int
    clock: int | None  # the time that an adaptive path has left
    sums: list[int]
    logged: list[list[int]]  # for each entry that is logged
    sourced: list[list[int]]  # in the adjoint, for each sum whose cotangent changes with the leg
    checked: tuple[int, list[int]]  # the entry whose replay is checked, and its places


class Loops:
    """The bodies of both kernels.

    A program that logs entries gets an outer loop over legs. Others have one leg to a launch.
    """

    def __init__(
        self, device: Device, forward: Formula, backward: Formula | None, layout: ScalarLayout
    ) -> None:
        self.device, self.dr, self.types = device, device.dr, device.types
        self.forward, self.backward, self.layout = forward, backward, layout
        self.normals = layout.normals
        self.taped: list[int] = []  # which normals and state entries the backward step reads
        if backward:
            inputs, needed = backward.varying[1 : len(forward.varying)], set(backward.needed)
            self.taped = [place for place, node in enumerate(inputs) if node in needed]
        self.tape_steps = 0

    def _load(self, arrays: list[Any], paths: int) -> list[Any]:
        """One Dr.Jit value for each of a path's scalars."""
        index = self.dr.arange(self.types.UInt32, paths)
        return [
            entry
            for array, width in ((array, len(array) // paths) for array in arrays)
            for entry in (self.device.read_rows(array, index, width) if width > 1 else [array])
        ]

    def _store(self, values: list[Any], like: list[Any], paths: int) -> list[Any]:
        """The inverse of `_load`, into new arrays with the types and sizes of `like`."""
        dr, index, rest = self.dr, self.dr.arange(self.types.UInt32, paths), iter(values)
        arrays = [dr.empty(type(array), len(array)) for array in like]
        for array in arrays:
            self.device.write_rows(array, index, list(islice(rest, len(array) // paths)))
        return arrays

    def _span(self, span: Any) -> tuple[Callable[[Any, Any], Any], Any, Any]:
        """The index of a step, by its leg and its count there; the steps in a leg; and the legs."""
        first, steps, legs, stride = (self.dr.gather(type(span), span, n) for n in range(4))

        def index_of(leg: Any, count: Any) -> Any:
            return first + self.types.Float64(leg) * stride + self.types.Float64(count)

        return index_of, self.types.UInt32(steps), self.types.UInt32(legs)

    def _step(
        self, prepared: Values, index: Any, carried: list[Any], second: Any
    ) -> tuple[list[Any], list[Any]]:
        """The next `carried`, and the normals and the state that the step read.

        `carried` is the generator's four words, its spare normal, and then the state.
        """
        stream, state = Stream(self.device, carried[:4]), carried[5:]
        normals, spare = stream.draw(self.normals, carried[4], second)
        new = self.forward(self.device, prepared, [index, *normals, *state])
        return [*stream.words, spare, *new], [*normals, *state]

    def _over_legs(self, legs: Any, leg: Callable[..., Any], carried: Any, joined: bool) -> Any:
        """`carried = leg(number, carried)` for each leg, or just once if legs are not `joined`."""
        if not joined:
            return leg(0, carried)

        def body(number: Any, carried: Any) -> tuple[Any, Any]:
            return number + 1, leg(number, carried)

        start = self.types.UInt32(0), carried
        return self.dr.while_loop(start, lambda n, _: n < legs, body, mode="symbolic")[1]

    def _reset_sums(self, number: Any, carried: list[Any]) -> list[Any]:
        """Set the sums to zero, except in the first leg, which continues those it is given."""
        sums = {5 + place for place in self.layout.sums if self.layout.logged}
        return [self.dr.select(number > 0, 0, v) if n in sums else v for n, v in enumerate(carried)]

    def advance(
        self,
        paths: int,
        logged_legs: int,
        constants: Any,
        streams: list[Any],
        span: Any,
        words: list[Any],
        state: list[Any],
        per_path: list[Any],
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """The state, the generator's words and the logs after a launch.

        Each log is (paths, `logged_legs`, entries), with as many legs as `span` says.
        """
        dr, clock = self.dr, self.layout.clock
        UInt32 = self.types.UInt32
        prepared = self.forward.prepare(
            self.device, constants, streams[0], self._load(per_path, paths)
        )
        index_of, steps, legs = self._span(span)
        unroll = self.normals % 2 == 1 and self.forward.cost < _UNROLL_BELOW
        start = [*words, self.types.Float(0), *self._load(state, paths)]
        logs = [
            dr.empty(type(start[5 + places[0]]), paths * logged_legs * len(places))
            for places in self.layout.logged
        ]
        index = dr.arange(UInt32, paths)

        def unfinished(count: Any, carried: list[Any]) -> Any:
            more = count < steps
            return more if clock is None else more & (carried[5 + clock] > 0)

        def body(number: Any, count: Any, carried: list[Any]) -> tuple[Any, list[Any]]:
            index = index_of(number, count)
            if not unroll:
                return count + 1, self._step(prepared, index, carried, (count & 1) == 1)[0]
            one = self._step(prepared, index, carried, False)[0]
            two = self._step(prepared, index + 1, one, True)[0]
            both = [dr.select(count + 1 < steps, b, a) for a, b in zip(one, two)]
            return count + 2, [*both[:4], carried[4], *both[5:]]

        def leg(number: Any, carried: list[Any]) -> list[Any]:
            loop = UInt32(0), self._reset_sums(number, carried)
            _, end = dr.while_loop(loop, unfinished, partial(body, number), mode="symbolic")
            for log, places in zip(logs, self.layout.logged):
                self.device.write_rows(log, index * legs + number, [end[5 + n] for n in places])
            return end

        end = self._over_legs(legs, leg, start, bool(logs))
        result = self._store(end[5:], state, paths), end[:4], logs
        dr.eval(result)
        return result

    def retrace(
        self,
        paths: int,
        _: int,
        constants: Any,
        streams: list[Any],
        span: Any,
        words: list[Any],
        state: list[Any],
        adjoint: list[Any],
        sources: list[Any],
    ) -> tuple[list[Any], list[Any]]:
        """The adjoint at the start, and where the replay ended, if the adjoint needed one."""
        dr, UInt32 = self.dr, self.types.UInt32
        backward, joined = self.backward, bool(self.layout.logged)
        assert backward
        for_forward = self.forward.prepare(self.device, constants, streams[0])
        for_backward = backward.prepare(self.device, constants, streams[1])
        index_of, steps, legs = self._span(span)
        start = [*words, self.types.Float(0), *self._load(state, paths)]
        kinds = [self.types.Float] * self.normals + [type(value) for value in start[5:]]
        tapes = [dr.alloc_local(kinds[place], self.tape_steps) for place in self.taped]
        index = dr.arange(UInt32, paths)

        # The counters are one number for all paths, which makes a tape's access a plain load.
        def replay(number: Any, both: tuple[list[Any], list[Any]]) -> tuple[list[Any], list[Any]]:
            def body(count: Any, carried: list[Any], tapes: list[Any]) -> tuple[Any, ...]:
                new, inputs = self._step(
                    for_forward, index_of(number, count), carried, (count & 1) == 1
                )
                for place, tape in zip(self.taped, tapes):
                    tape.write(inputs[place], number * steps + count)
                return count + 1, new, tapes

            loop = UInt32(0), self._reset_sums(number, both[0]), both[1]
            return dr.while_loop(loop, lambda count, *_: count < steps, body, mode="symbolic")[1:]

        def reverse(done: Any, carried: list[Any]) -> list[Any]:
            number, carried = legs - 1 - done if joined else 0, list(carried)
            for source, places in zip(sources, self.layout.sourced):
                entries = self.device.read_rows(source, index * legs + number, len(places))
                for place, entry in zip(places, entries):
                    carried[place] = entry

            def body(count: Any, carried: list[Any]) -> tuple[Any, list[Any]]:
                count = count - 1
                read = {p: tape.read(number * steps + count) for p, tape in zip(self.taped, tapes)}
                inputs = [index_of(number, count), *map(read.get, range(len(kinds))), *carried]
                return count, backward(self.device, for_backward, inputs)

            loop = UInt32(steps), carried
            return dr.while_loop(loop, lambda count, _: count > 0, body, mode="symbolic")[1]

        ends = []
        if tapes:
            end, tapes = self._over_legs(legs, replay, (start, tapes), joined)
            entry, places = self.layout.checked
            ends = self._store([end[5 + place] for place in places], [state[entry]], paths)
        result = self._over_legs(legs, reverse, self._load(adjoint, paths), joined)
        arrays = self._store(result, adjoint, paths)
        dr.eval(arrays, ends)
        return arrays, ends

    def peek(self, words: list[Any], steps: int) -> list[Any]:
        """The normals of the next steps, in order, for checking a kernel against torch."""
        stream, spare, normals = Stream(self.device, words), None, []
        for number in range(steps):
            drawn, spare = stream.draw(self.normals, spare, number % 2 == 1)
            normals += drawn
        self.dr.eval(normals)
        return normals
