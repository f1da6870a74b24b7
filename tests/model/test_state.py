"""The user's Python state: left as it was, and taken as it was at the call."""

import functools
import os
import types
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from tests.helpers import Model, first, parameter, truth_of
from torchsens import SDE, Euler, Pathwise, expectation, sensitivity

OPTIONS = {"paths": 64, "stepper": Euler(0.5), "estimator": Pathwise(), "backend": "torch"}


def faint(m, t, y):
    return torch.full_like(y, 1e-9)


def two_steps(drift, x0):
    x = torch.tensor([x0], dtype=torch.float64)
    for _ in range(2):
        x = x + drift(x) / 2
    return x[0, 0]


def contents(module):
    return [
        (name, id(value), value.tolist() if isinstance(value, torch.Tensor) else None)
        for part in module.modules()
        for name, value in (vars(part) | part._parameters | part._buffers).items()
    ]


HOOKS = {
    "weight_norm": nn.utils.weight_norm,
    "spectral_norm": lambda layer: nn.utils.spectral_norm(layer).eval(),
    "prune": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
}


@pytest.mark.parametrize("name", HOOKS)
def test_attributes_that_hooks_rewrite_are_left_alone(name):
    with warnings.catch_warnings(action="ignore"):
        layer = HOOKS[name](nn.Linear(2, 2).double())
    sde = SDE(layer, 1e-9)
    _, truth = truth_of(lambda: two_steps(layer, [1.0, 1.0]), sde)
    before = contents(layer)
    torch.testing.assert_close(sensitivity(sde, first, [1.0, 1.0], 1.0, **OPTIONS).grad, truth)
    with pytest.raises(ValueError, match="drift failed"):
        sensitivity(SDE(lambda x: layer(x), 1.0), first, [1.0] * 3, 1.0, wrt=[], **OPTIONS)
    assert contents(layer) == before


def test_spectral_norm_in_training_mode_is_refused_and_left_alone():
    layer = nn.utils.spectral_norm(nn.Linear(8, 8))
    before = contents(layer)
    with pytest.raises((TypeError, ValueError), match=r"eval\(\)"):
        sensitivity(SDE(layer, 1.0), first, [1.0] * 8, 1.0, **OPTIONS)
    assert contents(layer) == before


@pytest.mark.parametrize("where", ["attribute", "closure", "lru_cache"])
def test_a_lazily_filled_cache_hides_no_parameter(where):
    store = {}
    memo = functools.cache(lambda m: m.k.exp())

    def drift(m, t, y):
        if where == "lru_cache":
            return -memo(m) * y
        cache = vars(m) if where == "attribute" else store
        if "rate" not in cache:
            cache["rate"] = m.k.exp()
        return -cache["rate"] * y

    model = Model(drift, faint, k=0.0)
    assert float(sensitivity(model, first, [1.0], 1.0, **OPTIONS).grad["k"]) == pytest.approx(-0.5)
    assert not (store or hasattr(model, "rate") or memo.cache_info().currsize)


def test_a_model_with_a_memory_is_refused():
    def drift(m, t, y):
        previous, m.last = getattr(m, "last", y), y
        return -previous

    model = Model(drift, faint)
    with pytest.raises(ValueError, match="earlier call stored"):
        sensitivity(model, first, [1.0], 1.0, **OPTIONS)
    assert not hasattr(model, "last")


@pytest.mark.parametrize("filled", [False, True])
def test_a_cached_parametrization_keeps_its_gradient(filled):
    layer = nn.Linear(2, 2).double()
    sde = SDE(parametrize.register_parametrization(layer, "weight", nn.Tanh()), 1e-9)
    _, truth = truth_of(lambda: two_steps(layer, [1.0, 1.0]), sde)
    with parametrize.cached():
        weight = layer.weight if filled else None
        torch.testing.assert_close(sensitivity(sde, first, [1.0, 1.0], 1.0, **OPTIONS).grad, truth)
        value = expectation(sde, first, [1.0, 1.0], 1.0, **OPTIONS)
        torch.testing.assert_close(truth_of(lambda: value, sde)[1], truth)
        assert [id(cached) for cached in parametrize._cache.values()] == [id(weight)] * filled


SCALE = 2.0


class Settings:
    scale = 2.0


def changing(kind):
    """A function that gives 2, and one that makes it give 3."""
    number, record, array = 2.0, types.SimpleNamespace(scale=2.0), np.array([2.0])
    table = {"float": torch.tensor(2.0), "int": torch.tensor(2)}

    def rebind():
        nonlocal number
        number = 3.0

    return {
        "closure": (lambda: number, rebind),
        "global": (lambda: SCALE, lambda: globals().update(SCALE=3.0)),
        "attribute": (lambda: record.scale, lambda: setattr(record, "scale", 3.0)),
        "class": (lambda: Settings.scale, lambda: setattr(Settings, "scale", 3.0)),
        "array": (lambda: float(array[0]), lambda: array.fill(3)),
        "rebound": (lambda: table["float"], lambda: table.update(float=torch.tensor(3.0))),
        "in place": (lambda: table["float"], lambda: table["float"].add_(1)),
        "integer": (lambda: table["int"], lambda: table["int"].add_(1)),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["closure", "global", "attribute", "class", "array", "rebound", "in place", "integer"]
)
def test_backward_takes_the_functions_as_they_were(kind, monkeypatch):
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    monkeypatch.setattr(Settings, "scale", 2.0)
    scale, change = changing(kind)
    model = Model(
        lambda m, t, y: -m.k * scale() * y, lambda m, t, y: scale() * faint(m, t, y), k=0.5
    )
    value = expectation(model, lambda x: scale() * x[:, 0], [1.0], 1.0, **OPTIONS)
    change()
    value.backward()
    assert float(model.k.grad) == pytest.approx(-2.0)  # of 2 (1 − k)²
    assert scale() == 3


@pytest.mark.parametrize("later", [False, True])
def test_backward_refuses_a_change_that_it_cannot_undo(later, monkeypatch):
    def drift(m, t, y):
        return -m.k * y * (1.0 if later and t < 0.4 else float(os.environ["DECAY"]))

    monkeypatch.setenv("DECAY", "1")
    value = expectation(Model(drift, faint, k=0.5), first, [1.0], 1.0, **OPTIONS)
    monkeypatch.setenv("DECAY", "2")
    with pytest.raises(RuntimeError, match="drift has changed since"):
        value.backward()


def test_a_trace_keeps_the_integers_that_it_was_made_with():
    def slope(power):
        sde = SDE(lambda x: -k * power * x, 1e-9)
        return float(torch.autograd.grad(expectation(sde, first, [1.0], 1.0, **OPTIONS), k)[0])

    k, power = parameter(0.25), torch.tensor([4])
    slope(power)
    power += 1
    assert slope(torch.tensor([4])) == pytest.approx(-2.0)  # of (1 − 2 k)²
