"""States in parts. Each is held against the same model written on one flat vector."""

import collections

import pytest
import torch
from torch import nn

import torchsens
from tests.helpers import (
    LINEAR_X0,
    Linear,
    agrees,
    linear,
    linear_truth,
    parameter,
    quadratic,
    same,
)

Phase = collections.namedtuple("Phase", "q p")
FORMS = {
    "tuple": (lambda q, p: (q, p), tuple),
    "named": (Phase, lambda state: (state.q, state.p)),
    "dict": (lambda q, p: {"q": q, "p": p}, lambda state: (state["q"], state["p"])),
    "nested": (lambda q, p: {"a": (q,), "b": p}, lambda state: (state["a"][0], state["b"])),
}
STEP = {"stepper": torchsens.Euler(0.125), "seed": 0}


class InParts(Linear):
    def __init__(self, form):
        super().__init__()
        self.pack, self.unpack = FORMS[form]

    def whole(self, state):
        return torch.stack(self.unpack(state), 1)

    def forward(self, state):
        return self.pack(*super().forward(self.whole(state)).unbind(1))

    def observable(self):
        return lambda state: quadratic(self.whole(state))


@pytest.mark.parametrize("form", FORMS)
def test_parts_give_the_closed_form_by_each_name(form):
    drift = InParts(form)
    sde = torchsens.SDE(drift, drift.pack(parameter(0.8), parameter(1.1)))
    names = ["drift.matrix", *(f"sigma.{name}" for name, _ in sde.sigma.named_parameters()), "x0"]
    x0 = drift.pack(1.0, 0.5)
    found = torchsens.sensitivity(sde, drift.observable(), x0, 1.0, paths=2**14, wrt=names, **STEP)
    value, grads = linear_truth(linear(), 1.0, 8)
    agrees(found.value, found.value_stderr, value)
    agrees(found.grad["drift.matrix"], found.grad_stderr["drift.matrix"], grads["drift.matrix"])
    for number, name in enumerate(names[1:3]):
        start = name.replace("sigma", "x0")
        agrees(found.grad[name], found.grad_stderr[name], grads["sigma"][:, number], power=0.03)
        agrees(found.grad[start], found.grad_stderr[start], grads["x0"][:, number])


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_parts_take_the_same_paths_as_the_flat_model(backend, mode):
    drift, options = InParts("tuple"), {"paths": 256, "mode": mode, "backend": backend} | STEP
    sde = torchsens.SDE(drift, (0.8, 1.1))
    parted = torchsens.sensitivity(sde, drift.observable(), (1.0, 0.5), 1.0, **options)
    flat = torchsens.SDE(Linear(), (0.8, 1.1))
    same(parted, torchsens.sensitivity(flat, quadratic, (1.0, 0.5), 1.0, **options))


def test_parts_of_unlike_shapes_and_kinds_in_an_ensemble():
    def drift(state):
        return {"field": -state["field"], "wave": 1j * state["wave"] - state["field"].sum((1, 2))}

    x0 = {"field": torch.rand(5, 2, 3).requires_grad_(), "wave": torch.tensor(1 + 2j)}
    sde = torchsens.SDE(drift, {"field": 0.1, "wave": 0}, shape={"field": (2, 3), "wave": ()})
    options = {"paths": 4000, "backend": "torch"} | STEP
    mean = torchsens.expectation(sde, lambda s: s["wave"].imag, x0, 0.5, **options)
    state = {"field": x0["field"], "wave": x0["wave"].expand(5)}
    for _ in range(4):
        state = {name: state[name] + 0.125 * rate for name, rate in drift(state).items()}
    truth = state["wave"].imag.mean()
    agrees(mean, 2e-4, truth)
    slopes = (torch.autograd.grad(value, x0["field"])[0] for value in (mean, truth))
    torch.testing.assert_close(*slopes)


def test_a_recurrent_layer_in_closed_loop_against_plain_autograd():
    class Loop(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(3, 3)

        def forward(self, state):
            out, (h, c) = self.lstm(state[0][None], tuple(part[None] for part in state[1]))
            return out[0], (h[0], c[0])

    loop, x0 = Loop(), (torch.ones(3), (torch.zeros(3), torch.zeros(3)))
    chain = torchsens.Map(loop, 0)
    found = torchsens.sensitivity(chain, lambda s: s[0][:, 0], x0, 4, paths=16)
    state = (x0[0][None], (x0[1][0][None], x0[1][1][None]))
    for _ in range(4):
        state = loop(state)
    state[0][0, 0].backward()
    torch.testing.assert_close(found.grad["step.lstm.weight_hh_l0"], loop.lstm.weight_hh_l0.grad)


def test_the_long_run_and_the_other_calls_take_parts():
    drift = InParts("dict")
    sde, x0 = torchsens.SDE(drift, 0.5), {"q": 1.0, "p": 0.5}
    options = {"wrt": "drift.offset", "seed": 0, "tol": 0.02}
    inverse = -torch.linalg.inv(drift.matrix)[0]
    found = torchsens.stationary(sde, lambda s: s["q"], x0, **options)
    agrees(found.grad["drift.offset"], found.grad_stderr["drift.offset"], inverse, slack=1e-3)
    early = inverse @ (torch.eye(2) - drift.matrix.matrix_exp())
    for found in (
        torchsens.mlmc(sde, lambda s: s["q"], x0, 1.0, **options),
        torchsens.zero_noise(sde, lambda s: s["q"], x0, sigmas=[0.5], T=1.0, **options),
    ):
        agrees(found.grad["drift.offset"], found.grad_stderr["drift.offset"], early, slack=0.01)


@pytest.mark.parametrize("x0", [(1.0, 0.5), ((1.0, 0.5), (1.0, 0.5)), tuple(LINEAR_X0)])
def test_a_tuple_that_reads_as_an_array_is_still_one(x0):
    found = torchsens.sensitivity(linear(), quadratic, x0, 1.0, paths=64, wrt="x0", **STEP)
    assert list(found.grad) == ["x0"]


@pytest.mark.parametrize(
    ("drift", "sigma", "x0", "message"),
    [
        (lambda s: s[:1], 0.1, (torch.ones(2), torch.ones(3)), "a tuple of 2, but is a tuple of 1"),
        (lambda s: s[::-1], 0.1, (torch.ones(2), torch.ones(3)), "part 0 of its result must have"),
        (lambda s: {"p": s["q"]}, 0.1, {"q": [1.0]}, "a dict of 'q', but is a dict of 'p'"),
        (lambda s: s["q"], 0.1, {"q": [1.0]}, "but is a Tensor"),
        (lambda s: s, (0.1, 0.2, 0.3), (torch.ones(2), torch.ones(3)), "sigma must have the same"),
        (lambda s: s, {"q": [1.0, 2.0]}, {"q": torch.ones(3)}, "does not broadcast"),
        (lambda s: s, {"q": 1.0}, [1.0], "is a dict where x0 is not"),
        (lambda s: (s[0], s[1], s[1]), 0.1, (1.0, 2.0), "a tuple of 2, but is a tuple of 3"),
        (lambda s: s, 0.1, {}, "at least one part"),
    ],
)
def test_parts_that_do_not_match_are_named(drift, sigma, x0, message):
    with pytest.raises(ValueError, match=message):
        torchsens.sensitivity(torchsens.SDE(drift, sigma), lambda s: 0, x0, 1.0, paths=8)
