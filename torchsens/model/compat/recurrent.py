"""Torch's recurrent layers, written out in elementary operations.

Torch hands them to cuDNN, oneDNN or a fused cell. Those have no forward derivative, cannot be
mapped or fused, and cuDNN's has no backward in eval mode. The arguments here are those of
`torch.lstm`, `torch.lstm_cell` and the like.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import dropout, linear

Hidden = tuple[Tensor, ...]  # (h,), or an LSTM's (h, c)
# Takes the input's term in the gates, the term of h, and the hidden state, to the next state.
Cell = Callable[[Tensor, Tensor, Hidden], Hidden]


def _lstm(from_input: Tensor, from_hidden: Tensor, hidden: Hidden) -> Hidden:
    input_gate, forget_gate, candidate, output_gate = (from_hidden + from_input).chunk(4, -1)
    c = forget_gate.sigmoid() * hidden[1] + input_gate.sigmoid() * candidate.tanh()
    return output_gate.sigmoid() * c.tanh(), c


def _gru(from_input: Tensor, from_hidden: Tensor, hidden: Hidden) -> Hidden:
    x, h = from_input.chunk(3, -1), from_hidden.chunk(3, -1)
    reset, update = (h[0] + x[0]).sigmoid(), (h[1] + x[1]).sigmoid()
    candidate = (x[2] + h[2] * reset).tanh()
    return ((hidden[0] - candidate) * update + candidate,)


_CELLS: dict[str, Cell] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda from_input, from_hidden, _: ((from_hidden + from_input).tanh(),),
    "rnn_relu": lambda from_input, from_hidden, _: ((from_hidden + from_input).relu(),),
}


def _as_tuple(hidden: Tensor | Sequence[Tensor]) -> Hidden:
    return (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)


def _step(
    cell: Cell,
    x: Tensor,
    hidden: Tensor | Sequence[Tensor],
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Any:
    before = _as_tuple(hidden)
    after = cell(linear(x, w_ih, b_ih), linear(before[0], w_hh, b_hh), before)
    return after[0] if isinstance(hidden, Tensor) else after


def _sweep(
    cell: Cell, inputs: Sequence[Tensor], hidden: Hidden, weights: Sequence[Tensor], biased: bool
) -> tuple[list[Tensor], Hidden]:
    """One layer in one direction. A packed batch leaves out its last rows at some times."""
    count = 4 if biased else 2
    outputs = []
    for x in inputs:
        rows = len(x)
        after = _step(cell, x, [part[:rows] for part in hidden], *weights[:count])
        if weights[count:]:  # an LSTM's projection
            after = linear(after[0], weights[count]), after[1]
        outputs.append(after[0])
        if rows < len(hidden[0]):
            after = tuple(torch.cat([new, old[rows:]]) for new, old in zip(after, hidden))
        hidden = after
    return outputs, hidden


def _stack(
    cell: Cell,
    inputs: Sequence[Tensor],
    hidden: Tensor | Sequence[Tensor],
    weights: Sequence[Tensor],
    biased: bool,
    layers: int,
    p: float,
    training: bool,
    bidirectional: bool,
) -> tuple[Sequence[Tensor], list[Tensor]]:
    """The last layer's output at each time, and each layer's last hidden state."""
    directions = (1, -1) if bidirectional else (1,)
    count = len(weights) // (layers * len(directions))
    finals: list[Hidden] = []
    for layer in range(layers):
        if layer and training and p:
            inputs = [dropout(x, p) for x in inputs]
        sweeps = []
        for direction in directions:
            n = len(finals)
            start = tuple(part[n] for part in _as_tuple(hidden))
            chosen = weights[n * count : (n + 1) * count]
            outputs, final = _sweep(cell, inputs[::direction], start, chosen, biased)
            sweeps.append(outputs[::direction])
            finals.append(final)
        inputs = [torch.cat(sides, -1) for sides in zip(*sweeps)]
    return inputs, [torch.stack(parts) for parts in zip(*finals)]


def _sequence(cell: Cell, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    # A packed sequence has its integer sizes where the hidden state would be.
    if getattr(arguments[0], "dtype", None) == torch.int64:
        outputs, finals = _stack(cell, x.split(arguments[0].tolist()), *arguments[1:])
        return torch.cat(list(outputs)), *finals
    time_axis = 1 if arguments[-1] else 0  # batch_first
    outputs, finals = _stack(cell, x.unbind(time_axis), *arguments[:-1])
    return torch.stack(list(outputs), time_axis), *finals


def recurrent_stand_in(name: str) -> Callable[..., Any] | None:
    cell = _CELLS.get(name.removesuffix("_cell"))
    return cell and partial(_step if name.endswith("_cell") else _sequence, cell)
