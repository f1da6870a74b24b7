"""The two Dr.Jit kernels: the forward loop, and the replay that is then run backwards.

A path's state is a list of Dr.Jit scalars. In memory, each entry of the state is one array laid
out as torch has it, so that nothing is copied on the way in or out.
"""

from typing import Any

from torchsens.backends.fused.device import Device
from torchsens.backends.fused.formula import Formula, Values
from torchsens.backends.fused.normals import Stream

# A small step with an odd number of normals is written out twice in the loop's body, so that no
# normal is drawn in vain. Past this cost the saving is not worth the longer compilation.
_UNROLL_BELOW = 600


class Loops:
    def __init__(
        self,
        device: Device,
        forward: Formula,
        backward: Formula | None,
        normals: int,
        clock: int | None,
    ) -> None:
        self.device, self.dr, self.types = device, device.dr, device.types
        self.forward, self.backward, self.normals, self.clock = forward, backward, normals, clock
        self.taped: list[int] = []  # which normals and state entries the backward step reads
        if backward:
            inputs, needed = backward.varying[1 : len(forward.varying)], set(backward.needed)
            self.taped = [place for place, node in enumerate(inputs) if node in needed]
        self.tape_steps = 0

    def _load(self, arrays: list[Any], paths: int) -> list[Any]:
        dr, index = self.dr, self.dr.arange(self.types.UInt32, paths)
        return [
            dr.gather(type(array), array, index * width + entry) if width > 1 else array
            for array, width in ((array, len(array) // paths) for array in arrays)
            for entry in range(width)
        ]

    def _store(self, values: list[Any], like: list[Any], paths: int) -> list[Any]:
        dr, index, rest = self.dr, self.dr.arange(self.types.UInt32, paths), iter(values)
        arrays = [dr.empty(type(array), len(array)) for array in like]
        for array in arrays:
            width = len(array) // paths
            for entry in range(width):
                # Any other mode would end the kernel at each scatter, and run the loop again.
                dr.scatter(array, next(rest), index * width + entry, mode=dr.ReduceMode.Permute)
        return arrays

    def _span(self, span: Any) -> tuple[Any, Any]:
        first, steps = (self.dr.gather(type(span), span, place) for place in (0, 1))
        return first, self.types.UInt32(steps)

    def _step(
        self, prepared: Values, index: Any, carried: list[Any], second: Any
    ) -> tuple[list[Any], list[Any]]:
        """`carried` is the generator's words, its spare normal, and the state."""
        stream, state = Stream(self.device, carried[:4]), carried[5:]
        normals, spare = stream.draw(self.normals, carried[4], second)
        new = self.forward(self.device, prepared, [index, *normals, *state])
        return [*stream.words, spare, *new], [*normals, *state]

    def advance(
        self, paths: int, constants: Any, span: Any, words: list[Any], state: list[Any]
    ) -> tuple[list[Any], list[Any]]:
        dr, Float64 = self.dr, self.types.Float64
        prepared = self.forward.prepare(self.device, constants)
        first, steps = self._span(span)
        unroll = self.normals % 2 == 1 and self.forward.cost < _UNROLL_BELOW

        def going(count: Any, carried: list[Any]) -> Any:
            more = count < steps
            return more if self.clock is None else more & (carried[5 + self.clock] > 0)

        def body(count: Any, carried: list[Any]) -> tuple[Any, list[Any]]:
            index = first + Float64(count)
            if not unroll:
                return count + 1, self._step(prepared, index, carried, (count & 1) == 1)[0]
            one = self._step(prepared, index, carried, False)[0]
            two = self._step(prepared, index + 1, one, True)[0]
            both = [dr.select(count + 1 < steps, b, a) for a, b in zip(one, two)]
            return count + 2, [*both[:4], carried[4], *both[5:]]

        start = [*words, self.types.Float(0), *self._load(state, paths)]
        _, end = dr.while_loop((self.types.UInt32(0), start), going, body, mode="symbolic")
        result = self._store(end[5:], state, paths), end[:4]
        dr.eval(result)
        return result

    def retrace(
        self, paths: int, constants: Any, span: Any, words: Any, state: Any, adjoint: list[Any]
    ) -> list[Any]:
        dr, UInt32, Float64, backward = (
            self.dr,
            self.types.UInt32,
            self.types.Float64,
            self.backward,
        )
        assert backward
        ahead, back = (f.prepare(self.device, constants) for f in (self.forward, backward))
        first, steps = self._span(span)
        start = [*words, self.types.Float(0), *self._load(state, paths)]
        kinds = [self.types.Float] * self.normals + [type(value) for value in start[5:]]
        tapes = [dr.alloc_local(kinds[place], self.tape_steps) for place in self.taped]

        def replay(count: Any, carried: list[Any], tapes: list[Any]) -> tuple[Any, ...]:
            new, inputs = self._step(ahead, first + Float64(count), carried, (count & 1) == 1)
            for place, tape in zip(self.taped, tapes):
                tape.write(inputs[place], count)
            return count + 1, new, tapes

        def reverse(count: Any, carried: list[Any]) -> tuple[Any, list[Any]]:
            count = count - 1
            read = {place: tape.read(count) for place, tape in zip(self.taped, tapes)}
            inputs = [first + Float64(count), *map(read.get, range(len(kinds))), *carried]
            return count, backward(self.device, back, inputs)

        # The counters are one number for all paths, which makes a tape's access a plain load.
        if tapes:
            loop = (UInt32(0), start, tapes)
            tapes = dr.while_loop(loop, lambda count, *_: count < steps, replay, mode="symbolic")[2]
        end = (UInt32(steps), self._load(adjoint, paths))
        _, result = dr.while_loop(end, lambda count, _: count > 0, reverse, mode="symbolic")
        arrays = self._store(result, adjoint, paths)
        dr.eval(arrays)
        return arrays

    def peek(self, words: list[Any], steps: int) -> list[Any]:
        """The normals of the next steps, in order, for checking a kernel against torch."""
        stream, spare, normals = Stream(self.device, words), None, []
        for number in range(steps):
            drawn, spare = stream.draw(self.normals, spare, number % 2 == 1)
            normals += drawn
        self.dr.eval(normals)
        return normals
