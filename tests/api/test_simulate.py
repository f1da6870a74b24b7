"""`simulate`, against closed forms and torchsde."""

import math

import pytest
import torch
import torchsde

import torchsens
from tests.helpers import LORENZ_X0, Model, Scaled, agrees, lorenz
from torchsens import simulate

OU = torchsens.SDE(lambda x: -x, 1.0)


def mean_is(samples, truth, **options):
    agrees(samples.mean(-1), samples.std(-1) / samples.shape[-1] ** 0.5, truth, **options)


@pytest.mark.parametrize(
    "times", [torch.linspace(0, 2, 21), torch.linspace(0.5, 2, 16), torch.tensor([0.1, 0.3, 1.7])]
)
def test_the_joint_law_of_two_times(backend, times):
    """At this step, a state that is read after a whole kick, and not a half, is 5% too wide."""
    options = {"stepper": torchsens.SplitRK4(0.1), "backend": backend, "seed": 0}
    x = simulate(OU, [2.0], times, 2**16, **options)
    assert x.shape == (len(times), 2**16, 1)
    x, variance = x[..., 0] - 2 * (-times[:, None]).exp(), -(-2 * times).expm1() / 2
    mean_is(x, 0 * times, power=0.004, slack=1e-5)
    mean_is(x * x, variance, power=0.004, slack=0.002)
    mean_is(x * x[-1], variance * (times - times[-1]).exp(), power=0.004, slack=0.002)


NOISES = {
    "diagonal": lambda m, t, y: 0.3 + 0.3 * y.cos(),
    "additive": lambda m, t, y: (
        (1 + t) * y.new_tensor([[0.3, 0.1, 0], [0, 0.2, 0.4]]).repeat(len(y), 1, 1)
    ),
    "scalar": lambda m, t, y: 0.5 * y.flip(1)[..., None],
    "general": lambda m, t, y: 0.4 * torch.stack([y.sin(), y.flip(1), y * 0 + 1], -1),
}


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("kind", NOISES)
def test_it_agrees_in_law_with_torchsde(kind, calculus):
    sde = Model(lambda m, t, y: y.flip(1).sin() - m.k * y, NOISES[kind], kind, calculus, k=0.7)
    x0, times = torch.tensor([[1.0, -0.5]], dtype=torch.float64), torch.arange(9.0).double() / 8
    method = "euler" if calculus == "ito" else "heun"
    with torch.no_grad():
        theirs = torchsde.sdeint(sde, x0.repeat(2**13, 1), times, dt=2**-7, method=method)
    ours = simulate(sde, x0[0], times, 2**16, seed=0)

    def moments(x):
        x = torch.cat([x, x * x, x * x[4].flip(-1)], -1)
        return x.mean(1), x.std(1) / x.shape[1] ** 0.5

    (a, a_error), (b, b_error) = moments(ours), moments(theirs)
    agrees(a, a_error.hypot(b_error), b, power=0.03, slack=0.003)


def test_a_map_from_an_ensemble_in_its_order(backend):
    starts = torch.arange(3.0)[:, None, None].expand(3, 2, 2) + 0j
    chain = torchsens.Map(lambda x: 1j * x, 0, dt=0.5, shape=(2, 2))
    found = simulate(chain, starts, [n / 2 for n in range(12)], 5, backend="torch")
    truth = torch.stack([1j**n * starts[[0, 1, 2, 0, 1]] for n in range(12)])
    torch.testing.assert_close(found, truth)
    doubling = torchsens.Map(lambda x: 2 * x, 0)
    assert simulate(doubling, [[1.0], [3.0]], [2], backend=backend).tolist() == [[[4.0], [12.0]]]


def test_parts_and_a_law_of_starts():
    sde = torchsens.SDE(lambda s: {"q": s["p"], "p": -s["q"]}, 0)
    x0 = {"q": torch.distributions.Normal(torch.zeros(2), 1.0), "p": torch.zeros(2)}
    found = simulate(sde, x0, [0, 1.0], 1000, seed=0)
    assert found["q"].shape == (2, 1000, 2) and found["q"][0].unique().numel() == 2000
    torch.testing.assert_close(found["p"][1], -math.sin(1) * found["q"][0], rtol=1e-4, atol=1e-6)


def test_steps_land_on_a_pulse():
    sde = torchsens.SDE(lambda t, x: 0 * x + 100.0 * ((t > 1.03) & (t < 1.04)), 0)
    found = simulate(sde, [0.0], torch.linspace(0, 2, 11))[:, 0, 0]
    torch.testing.assert_close(found, 1.0 * (torch.arange(11) > 5), rtol=0, atol=1e-3)


def test_a_model_that_is_tied_to_its_batch():
    rates = torch.tensor([[1.0], [2.0], [3.0]])
    found = simulate(torchsens.SDE(lambda x: -rates * x, 0), torch.ones(3, 1), [1.0], 5)
    torch.testing.assert_close(found[0], (-rates[[0, 1, 2, 0, 1]]).exp(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("sigma", [0, 1.0])
def test_one_long_chaotic_path(sigma):
    z = simulate(lorenz(sigma), LORENZ_X0, torch.arange(1, 50_001).double() / 50, seed=0)[:, 0, 2]
    mean_is(z.view(50, -1).mean(1), 23.55, slack=0.05, power=0.1)


def test_a_seed_fixes_the_paths_whatever_ran_before():
    sde = torchsens.SDE(Scaled(lambda k, x: -k * x, 5.0), 1.0)
    before = simulate(sde, [1.0], [3.0], 8, seed=1)
    for rate in (50.0, 4.5, 5.0):
        sde.drift.k.data.fill_(rate)
        after = simulate(sde, [1.0], [3.0], 8, seed=1)
    assert torch.equal(before, after) and not after.requires_grad
    assert not torch.equal(before, simulate(sde, [1.0], [3.0], 8, seed=2))


@pytest.mark.parametrize(
    ("sde", "times", "paths", "message"),
    [
        (OU, range(10**4), 10**9, r"would take 37,252.9 GiB"),
        (OU, [2, 1], 1, "increasing"),
        (OU, [], 1, "empty"),
        (OU, [1], 0, "paths must be"),
        (torchsens.Map(torch.sin, 0), [1, 1.5, 2], 1, "not a whole number"),
    ],
)
def test_refusals(sde, times, paths, message):
    with pytest.raises(ValueError, match=message):
        simulate(sde, [1.0], times, paths)


def test_a_blow_up_is_an_error():
    with pytest.raises(torchsens.DivergenceError, match="blew up"):
        simulate(torchsens.Map(lambda x: x * x, 0.1), [2.0], range(20), 4)
