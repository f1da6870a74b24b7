"""Jumps, roundings, roots and hidden dependences, however they are spelled, and no false alarms."""

import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import Model, agrees, first, problem_of, square
from torchsens import (
    SDE,
    Euler,
    FiniteDifference,
    Malliavin,
    Map,
    Pathwise,
    Spring,
    Statistic,
    TrustWarning,
    expectation,
    sensitivity,
)
from torchsens.model.audit import audit
from torchsens.model.findings import Visit
from torchsens.model.observables.term import Term
from torchsens.model.smoothness.gauge import Gauge
from torchsens.model.smoothness.statistic_regularity import traits_of
from torchsens.model.wrt import read_wrt
from torchsens.sampling.call.applicability import resolve
from torchsens.sampling.call.policy import Policy

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchsens.FallbackWarning", "ignore:Converting a tensor"
)


class Field(nn.Module):
    def __init__(self, function, k=1.3, dtype=torch.float32):
        super().__init__()
        self.k, self.function = nn.Parameter(torch.tensor(k, dtype=dtype)), function

    def forward(self, x):
        return self.function(self.k, x)


def chosen(sde, observable=first, centre=0.3, spread=1.0, d=2, wrt=None, given=None):
    """The method, once paths have been seen round `centre`. No kernel is needed for that."""
    problem = problem_of(sde, observable, [centre] * d, T=1.0)
    wrt = read_wrt(wrt, problem)
    resolve(problem, wrt, Policy(given), None)
    draws = torch.randn(5, 13, d, generator=torch.Generator().manual_seed(0)).clamp(-2.5, 2.5)
    states = centre + spread * draws.to(problem.zero.dtype)
    problem = audit(problem, [Visit(0.2 * n + 0.1, x) for n, x in enumerate(states)], wrt)
    return resolve(problem, wrt, Policy(given), None)


def slope_of(energy, x):
    with torch.enable_grad():
        x = x.requires_grad_()
        return torch.autograd.grad(energy(x).sum(), x, create_graph=True)[0]


class Stairs(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x // 1

    @staticmethod
    def backward(ctx, slope):
        return slope


ROUNDINGS = {
    "//": lambda z: z // 1,
    "div": lambda z: torch.div(z, 0.7, rounding_mode="trunc"),
    "long": lambda z: z.long(),
    "to": lambda z: z.to(int),
    "bucketize": lambda z: torch.bucketize(z, torch.tensor([-1.0, 1.5, 9.0])),
    "fix": torch.fix,
    "decimals": lambda z: (z * 1000) // 1 / 1000,
    "half": lambda z: z.half().float(),
    "bfloat16": lambda z: z.to(torch.bfloat16).to(z.dtype),
    "straight through": lambda z: z + (z // 1 - z).detach(),
    "function": Stairs.apply,
    "numpy": lambda z: torch.as_tensor(np.floor(z.detach().numpy())),
    "ratio": lambda z: (z - 1.1) / (z - 1.1).abs(),
}
JUMPS = ROUNDINGS | {
    "autograd.grad": lambda x: slope_of(lambda x: (x - 1.5).relu(), x),
    "func.grad": lambda x: torch.func.grad(lambda x: (x - 1.5).abs().sum())(x),
    "small": lambda x: x.sin() + 0.003 * (x // 2),
    "window": lambda x: ((x - 0.9).abs() < 1e-3) * 100.0,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_in_the_state_is_found(name):
    jump = JUMPS[name]
    method = chosen(SDE(Field(lambda k, x: jump(x) - k * x), 1.0))
    assert method[:4] == (Malliavin(), True, True, True)
    assert not chosen(SDE(Field(lambda k, x: -k * x), 1.0), lambda x: 1.0 * jump(x)).smooth


def combine_jumps(combine):
    values = 300 + torch.randn(64, 2)
    return traits_of(
        Term("", Statistic(first, None, lambda v: combine(v - 300)), values), values
    ).jumps


@pytest.mark.parametrize("name", ["//", "half", "numpy", "small", "window"])
def test_a_jump_in_a_statistic_is_found(name):
    assert combine_jumps(lambda v: v + JUMPS[name](v))


@pytest.mark.parametrize("name", ["kinks", "steep", "saturated", "root", "float32", "table"])
def test_a_continuous_statistic_raises_no_alarm(name):
    assert not combine_jumps(lambda v: SMOOTH[name](torch.tensor(1.3), v))


def test_a_stair_far_wider_than_the_first_states_is_found():
    drift = Field(lambda k, x: ROUNDINGS["straight through"](x / 100) - k * x)
    assert chosen(SDE(drift, 100.0), centre=30.0, spread=100.0).rough


@pytest.mark.parametrize("name", ["//", "func.grad"])
def test_a_jump_in_the_noise_is_found(name):
    noise = lambda m, t, y: 2 + JUMPS[name](y).tanh() * t.cos()
    assert chosen(Model(lambda m, t, y: -m.k * y, noise, k=1.0)).rough


@pytest.mark.parametrize("name", ["//", "half", "straight through", "numpy", "func.grad"])
def test_a_parameter_that_moves_a_jump_gets_differences(name):
    sde = SDE(Field(lambda k, x: JUMPS[name](k * x) - 3 * x), 1.0)
    assert chosen(sde).estimator == FiniteDifference()
    with pytest.raises(ValueError, match="'drift.k' moves the place"):
        chosen(sde, given=Malliavin())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, s: t // s,
        lambda t, s: (t - s) / ((t - s).abs() + 1e-30),
        lambda t, s: (1e7 * (t - s)).tanh(),
        lambda t, s: (1e5 * (t - s)).tanh(),
    ],
    ids=["stairs", "sign", "ramp", "wider ramp"],
)
def test_a_parameter_that_moves_a_jump_in_time_is_refused(forcing, dtype):
    drift, noise = lambda m, t, y: forcing(t, m.period) - m.k * y, lambda m, t, y: 1 + 0 * y
    with pytest.raises(ValueError, match="'period' moves the time"):
        chosen(Model(drift, noise, k=1.0, period=0.37).to(dtype))


def test_a_bump_that_takes_away_a_small_dose_has_not_moved_it():
    model = Model(
        lambda m, t, y: m.dose.relu() * (t < 0.4) - y, lambda m, t, y: 1 + 0 * y, dose=1e-4
    )
    assert not chosen(model, given=FiniteDifference()).rough


def test_a_switch_after_the_horizon_is_no_rounding():
    model = Model(lambda m, t, y: (t < m.stop) * 1.0 - y, lambda m, t, y: 1 + 0 * y, stop=1.1)
    assert not chosen(model).rough


@pytest.mark.parametrize(("activation", "rough"), [(nn.ReLU, True), (nn.Softplus, False)])
def test_the_force_of_a_wide_network(activation, rough):
    net = nn.Sequential(nn.Linear(2, 1024), activation(), nn.Linear(1024, 1, bias=False))
    drift = Field(lambda k, x: -slope_of(net, x) - k * x)
    drift.net = net
    assert chosen(SDE(drift, 1.0), wrt="drift.k").rough == rough
    assert chosen(SDE(drift, 1.0)).estimator == (FiniteDifference() if rough else Spring())


def test_a_force_from_a_kinked_energy_gets_the_right_gradient():
    """The law is exp(−2 V), so the slope of the mean by the pull is twice the variance."""
    energy = lambda k, x: x.relu() + (-x).relu() + x**2 / 2 - k * x
    sde = SDE(Field(lambda k, x: -slope_of(lambda x: energy(k, x), x), 0.0), 1.0)
    grid = torch.linspace(-6, 6, 12001, dtype=torch.float64)
    truth = 2 * (torch.softmax(-2 * energy(0, grid), 0) * grid**2).sum()
    found = sensitivity(sde, first, [0.0], 3.0, paths=16384, stepper=Euler(2**-7), seed=0)
    agrees(found.grad["drift.k"], found.grad_stderr["drift.k"], truth, slack=0.01)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        *((name, None) for name in [*ROUNDINGS, "int"]),
        ("long", FiniteDifference()),
        ("half", Spring()),
    ],
)
def test_a_rounded_parameter_is_named(name, given):
    rounding = ROUNDINGS.get(name, int)
    with pytest.warns(TrustWarning, match="'drift.k' acts on the drift through rounding"):
        chosen(SDE(Field(lambda k, x: rounding(k) - x, 0.3), 1.0), given=given)


def test_only_the_rounded_parameter_is_named_and_in_every_call():
    def step(k, history):
        past = history[:, (2.6 / k).round().long()]
        return torch.cat([(delayed.gain * past)[:, None], history[:, :-1]], 1)

    delayed = Field(step)
    delayed.gain = nn.Parameter(torch.tensor(0.5))
    for _ in range(2):
        with pytest.warns(TrustWarning, match="'step.k' acts on the step") as caught:
            expectation(Map(delayed, 1.0), first, [1.0] * 4, 3, paths=8, estimator=Pathwise())
        assert not any("gain" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "function", [lambda k, x: k[1] // 10 - k[0] * x, lambda k, x: k[1] + k[1] // 1 - k[0] * x]
)
def test_rounding_of_one_entry_or_of_one_use_is_named(function):
    with pytest.warns(TrustWarning, match="through rounding"):
        chosen(SDE(Field(function, [1.0, 2.4]), 1.0))


def thermal(root, D):
    return Model(lambda m, t, y: -y, lambda m, t, y: root(m.D).expand_as(y), D=D)


@pytest.mark.parametrize("given", [None, Pathwise(), FiniteDifference(1e-3)])
@pytest.mark.parametrize(
    ("root", "D"),
    [
        (torch.sqrt, [0.0, 1.0]),
        (torch.sqrt, [0.0, 0.0]),
        (lambda D: D.relu() ** 0.25, 0.0),
        (lambda D: (1 - D**2).sqrt(), 1.0),
    ],
)
def test_a_parameter_on_a_root_is_refused(root, D, given):
    with pytest.raises(ValueError, match="infinite slope by 'D'"):
        chosen(thermal(root, D), given=given)


def test_a_parameter_beside_a_root_is_right_until_it_reaches_it():
    model = thermal(torch.sqrt, 1e-6)
    options = {"paths": 16384, "stepper": Euler(0.25), "estimator": Pathwise(), "seed": 0}
    expectation(model, square, [0.0], 1.0, **options).backward()
    assert float(model.D.grad) == pytest.approx(
        sum(0.75 ** (2 * n) for n in range(4)) / 4, rel=0.05
    )
    model.D.data.zero_()
    with pytest.raises(ValueError, match="infinite slope by 'D'"):
        expectation(model, square, [0.0], 1.0, **options)


@pytest.mark.parametrize("name", ["x0", "inflow"])
def test_paths_that_stay_on_a_root_are_refused(name):
    model = Model(
        lambda m, t, y: m.inflow - m.k * y, lambda m, t, y: y.relu().sqrt(), inflow=0.0, k=1.0
    )
    with pytest.raises(ValueError, match=f"infinite slope by '{name}'"):
        sensitivity(model, square, [0.0], 1.0, paths=8, wrt=["k", name], stepper=Euler(0.25))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda k, x: -k[0] * torch.where(x > 1.5, x.detach(), x), "the state"),
        (lambda k, x: -1000 * k[0] * x + x.detach(), "the state"),
        (lambda k, x: -k[0] * torch.stack([x[:, 0], x[:, 1].detach()], 1), "the state"),
        (lambda k, x: torch.where(x > 1.5, k.detach(), k) * (x - 1.5) - x, "'drift.k'"),
        (lambda k, x: -1000 * k[0] * x + 1e-3 * k[1].item(), "'drift.k'"),
        (lambda k, x: -(k + 0.02 * k.detach()) * x, "'drift.k'"),
        (lambda k, x: (k - 2).relu().sum() + (k[0] - 1).sqrt() ** 2 - x, "'drift.k'"),
    ],
)
def test_a_dependence_that_is_partly_hidden_is_refused(function, name):
    with pytest.raises(ValueError, match=f"autograd misses.*{name}"):
        chosen(SDE(Field(function, [1.0, 0.7]), 1.0))


def test_a_dependence_that_only_the_adjoint_misses_warns():
    drift = Field(lambda k, x: -k * x - torch.no_grad()(torch.mul)(k, x))
    with pytest.warns(TrustWarning, match="runs under torch.no_grad"):
        chosen(SDE(drift, 1.0))
    chosen(SDE(Field(lambda k, x: -k * x * torch.no_grad()(torch.ones_like)(x)), 1.0))


def positive_only(k, x):
    if (x < -4).any() or k > 1.4:
        raise ArithmeticError("outside the table")
    return -k * x


def into_float32(k, x):
    result = torch.zeros(len(x), 2)
    result[:] = -k * x.float() @ torch.tensor([[1.0, 0.3], [0.0, 1.0]])
    return result + (x.float() + 1e4) - 1e4


def interpolated(k, x):
    nodes = torch.linspace(-3.3, 3.3, 12)
    table, i = nodes.sin(), (torch.bucketize(x, nodes) - 1).clamp(0, 10)
    return k * (table[i] + (x - nodes[i]) / 0.6 * (table[i + 1] - table[i]))


SMOOTH = {
    "cubic": lambda k, x: k * x - x**3,
    "stiff": lambda k, x: 1000 * (x.flip(1) - x) - k * x,
    "kinks": lambda k, x: (x - k).relu() - x.abs() + torch.where(x > k, x, k),
    "steep": lambda k, x: (1e5 * (x - k)).tanh(),
    "saturated": lambda k, x: 1 + (9 * (x - 5 * k)).tanh(),
    "fast": lambda k, x: (3000 * k * x).sin() / 3000 - x,
    "cusp": lambda k, x: (x - k).sign() * (x - k).abs() ** (1 / 3),
    "root": lambda k, x: k * x.clamp(min=0).sqrt(),
    "logarithm": lambda k, x: k * (x + 3).log() + (x - 1).abs().log(),
    "pole": lambda k, x: k / (x + 3),
    "removable": lambda k, x: k * (x - 1) / (1 - (1 - x).exp()),
    "softplus": lambda k, x: F.softplus(30 * k * x),
    "exponential": lambda k, x: -(8 * k * x).exp(),
    "dead": lambda k, x: (k - 2).relu() - x,
    "wrapped": lambda k, x: k * (x % (2 * math.pi)).sin(),
    "raises": positive_only,
    "float32": into_float32,
    "table": interpolated,
}


@pytest.mark.parametrize(
    ("name", "scales"), list(zip(SMOOTH, itertools.cycle([(1e3, 0.0), (1.0, 1e3), (1e-3, 0.0)])))
)
def test_a_continuous_model_raises_no_alarm(name, scales):
    unit, offset = scales
    field = Field(lambda k, x: unit * SMOOTH[name](k, (x - offset) / unit).clamp(-1e20, 1e20))
    method = chosen(SDE(field, unit), field, offset + 0.3 * unit, unit)
    assert method[:4] == (Spring(), True, False, False)


def test_training_pays_for_one_look_and_leaves_the_generator_alone(monkeypatch):
    sde = SDE(Field(lambda k, x: -k * x.tanh()), 1.0)
    options = {"paths": 8, "stepper": Euler(0.5), "estimator": Pathwise(), "seed": 0}
    state = torch.get_rng_state()
    expectation(sde, first, [1.0], 1.0, **options)
    assert torch.equal(state, torch.get_rng_state())
    monkeypatch.delattr(Gauge, "values")
    sde.drift.k.data += 0.01
    expectation(sde, first, [1.0], 1.0, **options)
