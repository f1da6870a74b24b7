import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

from tests.helpers import (
    LINEAR_X0,
    LORENZ_X0,
    Scaled,
    agrees,
    first,
    height,
    in_sweep,
    linear,
    linear_truth,
    lorenz,
    ou_truth,
    parameter,
    quadratic,
    scalars,
    square,
)
from torchsens import (
    SDE,
    Euler,
    FiniteDifference,
    Map,
    Pathwise,
    Spring,
    TrustWarning,
    expectation,
    sensitivity,
)
from torchsens.drivers.training import passes, plan_cache, segments
from torchsens.models import DoubleWell, Lorenz63, OrnsteinUhlenbeck
from torchsens.statistics import autocorrelation
from torchsens.utils.cache import Cache

CHAIN = {"estimator": Spring(2.0), "stepper": Euler(0.125)}


def repeated(run, count):
    rows = torch.stack(
        [torch.cat([t.detach().flatten() for t in run(seed)]) for seed in range(count)]
    )
    return rows.mean(0), rows.std(0) / count**0.5


@pytest.mark.parametrize("estimator", [Spring(2.0), FiniteDifference(1e-3)], ids=str)
def test_backward_gives_the_gradient_of_a_vector_of_statistics(estimator, backend):
    sde, x0, mix = linear(), LINEAR_X0.clone().requires_grad_(), torch.tensor([2.0, -1.0]).double()
    inputs = [sde.drift.matrix, sde.drift.offset, sde.sigma, x0]

    def run(seed):
        value = expectation(
            sde,
            quadratic,
            x0,
            1.0,
            paths=1024,
            backend=backend,
            seed=seed,
            **CHAIN | {"estimator": estimator},
        )
        return value, *torch.autograd.grad(value @ mix, inputs)

    value, grads = linear_truth(sde, 1.0, 8)
    truth = torch.cat([value, *(torch.tensordot(mix, g, 1).flatten() for g in grads.values())])
    agrees(*repeated(run, 30), truth, sigmas=5, power=0.04)


@pytest.mark.sweep
def test_centring_adds_no_bias_even_with_three_paths():
    model = OrnsteinUhlenbeck().double()
    model.rate.requires_grad = model.sigma.requires_grad = False

    def run(seed):
        value = expectation(
            model,
            first,
            [1.0],
            1.0,
            paths=3,
            estimator=Spring(6.0),
            stepper=Euler(0.125),
            seed=seed,
        )
        return torch.autograd.grad(value, model.mean)

    agrees(*repeated(run, 900), 1 - 0.875**8, power=0.025, sigmas=4)  # a plain mean loses a quarter


def test_gradients_reach_whatever_is_upstream(backend):
    log_sigma, raw, start, gain = (parameter(v) for v in (-0.2, 0.7, 0.5, 1.3))
    layer = nn.Linear(1, 1, bias=False).double()
    nn.init.constant_(layer.weight, 0.3)
    parametrize.register_parametrization(layer, "weight", nn.Softplus())
    leaves = [log_sigma, raw, start, gain, layer.parametrizations.weight.original]

    def run(seed):
        force = raw**2
        sde = SDE(lambda x: force - layer(x), log_sigma.exp())
        value = expectation(
            sde,
            lambda x: gain * square(x),
            2 * start[None],
            1.0,
            paths=2048,
            backend=backend,
            seed=seed,
            **CHAIN,
        )
        return torch.autograd.grad(value, leaves)

    mean, variance, keep = 2 * start, 0, 1 - layer.weight[0, 0] / 8
    for _ in range(8):
        mean, variance = keep * mean + raw**2 / 8, keep**2 * variance + (2 * log_sigma).exp() / 8
    truth = torch.autograd.grad(gain * (mean**2 + variance), leaves)
    agrees(*repeated(run, 24), torch.cat([t.flatten() for t in truth]), sigmas=5, power=0.03)


def test_batches_and_ensembles_change_nothing(backend, monkeypatch):
    def run():
        sde, x0 = (
            linear(),
            torch.tensor([[1.0, 0.5], [0.0, 2.0]], dtype=torch.float64, requires_grad=True),
        )
        value = expectation(sde, quadratic, x0, 1.0, paths=300, backend=backend, seed=0, **CHAIN)
        return value, torch.autograd.grad(value.sum(), [x0, *sde.parameters()])

    whole = run()
    monkeypatch.setattr(
        "torchsens.sampling.paths.derivatives.AdjointSampler.batch", lambda self: 50
    )
    torch.testing.assert_close(run(), whole)


def test_it_matches_sensitivity_on_the_same_seed():
    sde, options = (
        linear(),
        {"paths": 500, "estimator": Spring(2, center=False), "stepper": Euler(0.125), "seed": 3},
    )
    value = expectation(sde, first, LINEAR_X0, 1.0, **options)
    sde.sigma.data += 1  # an optimiser's step before the backward pass must not reach it
    value.backward()
    estimate = sensitivity(linear(), first, LINEAR_X0, 1.0, **options)
    torch.testing.assert_close({name: p.grad for name, p in sde.named_parameters()}, estimate.grad)


def test_no_grad_and_double_backward():
    sde = linear()
    value = expectation(sde, first, LINEAR_X0, 1.0, paths=64, seed=0, **CHAIN)
    for context in (torch.no_grad, torch.inference_mode):
        with context():
            plain = expectation(sde, first, LINEAR_X0, 1.0, paths=64, seed=0, **CHAIN)
        assert not plain.requires_grad and float(plain) == pytest.approx(value.item())
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(value, sde.sigma, create_graph=True)


@pytest.mark.parametrize("T", [2.0, math.inf])
def test_a_calibration_converges_without_repeating_pilots(T, monkeypatch):
    pilots, piloted = [], passes.planned
    model = Lorenz63(rho=23.0)
    model.requires_grad_(False).rho.requires_grad_()
    with torch.no_grad():
        target = expectation(Lorenz63(), height, LORENZ_X0, T, paths=16384)
    monkeypatch.setattr(passes, "planned", lambda *a: pilots.append(a) or piloted(*a))
    optimiser = torch.optim.SGD([model.rho], lr=0.1 if math.inf == T else 0.5)
    for _ in range(30):
        optimiser.zero_grad()
        (
            expectation(model, height, LORENZ_X0, T, paths=256 if math.inf == T else 8192) - target
        ).square().backward()
        optimiser.step()
    assert model.rho.item() == pytest.approx(28, rel=0.02) and 1 <= len(pilots) <= 3


def test_a_plan_is_renewed_when_the_model_has_moved():
    for rate in (1.0, 300.0):
        value = expectation(OrnsteinUhlenbeck(rate), square, [0.0], 1.0, paths=16384, seed=0)
        assert value.item() == pytest.approx(ou_truth(rate, 0, 1, 0, 1)[0].item(), rel=0.05)


def test_a_time_series_takes_one_sweep_each_way(backend):
    sde, times = linear(), [0.5, 0.0, 1.0, 0.5]
    mix = torch.tensor([[1.0, 0], [3, 3], [0, -1], [0, 2]], dtype=torch.float64)

    def run(seed):
        options = CHAIN | {"times": times, "backend": backend, "seed": seed}
        series = expectation(sde, quadratic, LINEAR_X0, 1.0, paths=4096, **options)
        return series, *torch.autograd.grad((series * mix).sum(), sde.sigma)

    values, grads = zip(*(linear_truth(sde, T or 1e-12, round(8 * T) or 1) for T in times))
    slope = sum(weights @ grad["sigma"] for weights, grad in zip(mix, grads))
    agrees(*repeated(run, 24), torch.cat([*values, slope]), sigmas=5, slack=1e-9, power=0.03)
    with pytest.raises(ValueError, match="has no times"):
        expectation(sde, first, LINEAR_X0, math.inf, paths=2, times=[1])


@pytest.mark.parametrize("watch_marks", [False, in_sweep(True)])
def test_a_slow_rate_beside_a_fast_one_renews_the_plan(watch_marks, monkeypatch):
    if not watch_marks:  # then only the call's own paths can tell
        monkeypatch.setattr("torchsens.warmup.plan_validity._STALE", math.inf)
    k = torch.tensor(1.0, requires_grad=True)
    fast = 8.0 + watch_marks
    sde = SDE(lambda x: -x * torch.stack([k.new_tensor(fast), k]), 1.0)
    slow_square = lambda x: x[:, 1] ** 2
    expectation(sde, slow_square, [0.0, 0.0], math.inf, paths=256)
    k.data.fill_(0.1)

    def run(seed):
        value = expectation(sde, slow_square, [0.0, 0.0], math.inf, paths=512, seed=seed)
        return value, *torch.autograd.grad(value, k)

    agrees(*repeated(run, 12), [5.0, -50.0], sigmas=5, slack=0.05, power=1.0)


@pytest.mark.parametrize("period", [3.0, in_sweep(3650.0)])
def test_a_clock_in_the_state_is_averaged_over_its_seasons(period):
    size, speed = torch.tensor(0.3, requires_grad=True), 2 * math.pi / period
    drift = lambda s: torch.stack([size * s[:, 1].cos() - s[:, 0], 0 * s[:, 1] + speed], 1)

    def run(seed):
        sde = SDE(drift, [1.0, 0.0])
        value = expectation(sde, square, [0.0, 0.0], math.inf, paths=2048, seed=seed)
        return torch.autograd.grad(value, size)

    agrees(*repeated(run, 12), 0.3 / (1 + speed**2), sigmas=5, slack=0.002, power=0.003)


def test_a_clock_that_drives_a_trend_is_refused():
    sde = SDE(lambda s: torch.stack([1e-4 * s[:, 1] - s[:, 0], 0 * s[:, 1] + 1], 1), [1.0, 0.0])
    with pytest.raises(ValueError, match="still drift"):
        expectation(sde, square, [0.0, 0.0], math.inf, paths=64)


@pytest.mark.parametrize("backend", ["fused", in_sweep("torch")])
def test_the_long_time_average(backend):
    model, x0 = OrnsteinUhlenbeck(2.0, 0.5), torch.ones(1, requires_grad=True)

    def run(seed):
        value = expectation(model, square, x0, math.inf, paths=256, backend=backend, seed=seed)
        return value, *torch.autograd.grad(value, [model.rate, model.mean, model.sigma, x0])

    value, grads = ou_truth(2, 0.5, 1, 1, math.inf)
    agrees(
        *repeated(run, 16), torch.stack([value, *grads.values()]), sigmas=5, slack=0.003, power=0.01
    )


def test_no_long_time_average_is_an_error():
    with pytest.raises(ValueError, match="not mixed"):
        expectation(DoubleWell(sigma=0.15), first, [[1.0], [-1.0]], math.inf, paths=64)
    with pytest.warns(TrustWarning, match="another attractor"):
        assert expectation(DoubleWell(sigma=0.15), first, [1.0], math.inf, paths=64) > 0.98


@pytest.mark.filterwarnings("ignore:the result rests on an event")
def test_an_exploded_gradient_warns():
    value = expectation(
        lorenz(),
        height,
        LORENZ_X0,
        20.0,
        paths=256,
        estimator=Pathwise(),
        stepper=Euler(2**-8),
        seed=0,
    )
    with pytest.warns(TrustWarning, match="dominate"):
        value.backward()


def test_each_call_logs_a_point(tmp_path):
    values = [
        expectation(linear(), first, LINEAR_X0, 1.0, paths=64, writer=tmp_path, **CHAIN).item()
        for _ in range(3)
    ]
    steps, logged = zip(*scalars(tmp_path)[0]["value/mean"])
    assert steps == (0, 1, 2) and logged == pytest.approx(values)


def test_a_batch_may_hold_one_path(backend, monkeypatch):
    def run():
        sde = linear()
        value = expectation(sde, first, LINEAR_X0, 1.0, paths=3, backend=backend, seed=0, **CHAIN)
        return value, torch.autograd.grad(value, sde.sigma)

    whole = run()
    split = lambda paths, _: [paths._replace(size=2), paths._replace(first=2, size=1)]
    monkeypatch.setattr("torchsens.drivers.training.average._batches", split)
    torch.testing.assert_close(run(), whole)


@pytest.fixture
def calls(monkeypatch):
    """Forgets all plans, counts new ones, and lets even a small model's calls take segments."""
    made, planned = [], passes.planned
    monkeypatch.setattr(plan_cache, "_KEPT", Cache(64))
    monkeypatch.setattr(passes, "planned", lambda *args: made.append(args) or planned(*args))
    monkeypatch.setattr(segments, "_LEAST_WORK", 0.0)
    return made


def paths_of(value):
    """The `Average` behind a result."""
    node = value.grad_fn
    while not hasattr(node, "average"):
        node = node.next_functions[0][0]
    return node.average


def took_segment(value):
    return paths_of(value).is_segment


def long_mean(sde, observable, x0, paths=64, **options):
    return expectation(sde, observable, x0, math.inf, paths=paths, check=False, **options)


class Follower(nn.Module):
    """x relaxes to k, and u follows x slowly: the slope of x − 2u is first +1, and then −1."""

    def __init__(self, k=0.0, rate=0.05):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(k))
        self.register_buffer("rate", torch.tensor(rate))

    def forward(self, state):
        x, u = state.unbind(-1)
        return torch.stack([x + 0.5 * (self.k - x), u + self.rate * (x - u)], -1)


def gap(state):
    return state[:, 0] - 2 * state[:, 1]


def test_a_loop_on_a_slow_follower_has_the_right_sign_and_converges(calls):
    torch.manual_seed(0)
    model, slopes, short = Follower(4.0), [], []
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(40):
        optimiser.zero_grad()
        mean = long_mean(Map(model, 0.5), gap, [4.0, 4.0])
        (mean + 4.5).square().backward()
        slopes.append(model.k.grad / (2 * (mean.item() + 4.5)))
        short.append(took_segment(mean))
        optimiser.step()
    assert torch.tensor(slopes).tolist() == pytest.approx([-1] * 40, abs=0.3)
    assert model.k.item() == pytest.approx(4.5, abs=0.3)
    assert not short[0] and sum(short) > 30 and len(calls) == 1


def training(model, observable, x0, **options):
    """A function that calls `expectation`, once the parameters have moved."""
    call = partial(long_mean, model, observable, x0, **options)
    torch.manual_seed(0)
    call()
    next(model.parameters()).data *= 1.01
    return call


@pytest.mark.parametrize("backend", ["fused", in_sweep("torch")])
def test_segments_are_right_and_two_in_a_row_are_independent(calls, backend):
    model = Map(Follower(1.0, rate=0.5), 1.0)
    call = training(model, square, [1.0, 1.0], paths=16, backend=backend)
    means = [call() for _ in range(200)]
    assert all(map(took_segment, means))
    slopes = torch.stack([torch.autograd.grad(mean, model.step.k)[0] for mean in means])
    values = torch.stack(means).detach()
    agrees(values.mean(), values.std() / 12, 1.01**2 + 4 / 3, power=0.06)
    agrees(slopes.mean(), slopes.std() / 12, 2.02, slack=min(slopes.std(), 0.25 * 2.02))
    assert torch.corrcoef(torch.stack([values[1:], values[:-1]]))[0, 1].abs() < 4.5 / 14


def test_the_ensembles_live_on_and_take_turns(calls):
    call = training(Map(Follower(1.0), 1.0), gap, [1.0, 1.0])
    a, b, c = (paths_of(call()) for _ in range(3))
    assert torch.equal(c.simulation.pool, a.ends())
    assert not torch.isin(b.simulation.pool, torch.cat([a.simulation.pool, a.ends()])).all(1).any()


def test_two_models_with_one_code_do_not_get_each_others_values(calls, monkeypatch):
    """Their steps hardly differ at any site, but their slow means are many errors apart."""
    for bound in ("_LEAST_BIAS", "_MOST_BIAS"):  # so that a segment's value lags plainly
        monkeypatch.setattr(segments, bound, 0.33)

    def step(k, x):
        mean = x.mean(1, True)
        return 0.1 * (x - mean) + mean + 0.05 * (k - mean)

    models = [Map(Scaled(step, k), 1.0) for k in (0.0, 2.0, 1.0)]
    options = {"x0": [1.0] * 16, "paths": 16, "estimator": Spring(0.5)}
    call = partial(long_mean, observable=lambda x: x.mean(1), **options)
    torch.manual_seed(0)
    call(models[2])
    order = [0, 0, 1, 1] * 15  # so that each ensemble has just served the other model
    means = [call(models[n]) for n in order]
    assert all(map(took_segment, means)) and len(calls) == 1
    which = torch.tensor(order)
    towards_other = (torch.stack(means) - 2 * which) * (1 - 2 * which)
    agrees(towards_other.mean(), towards_other.std() / 60**0.5, 0.0, slack=0.05, power=0.03)


def test_a_segment_is_not_used_for_a_map_that_has_slowed(calls):
    """Its step changes by 4%, and its rate by 40%."""
    model = Map(Scaled(lambda k, x: (1 - k) * x, 0.1), 1.0)
    call = training(model, square, [0.0], paths=2048)
    assert took_segment(call())
    model.step.k.data.fill_(0.06)
    means = [call() for _ in range(12)]
    slopes = torch.stack([torch.autograd.grad(mean, model.step.k)[0] for mean in means])
    truth = -2 * 0.94 / (1 - 0.94**2) ** 2
    agrees(slopes.mean(), slopes.std() / 12**0.5, truth, slack=-0.03 * truth)
    assert took_segment(means[-1])


def test_a_large_change_settles_again_without_pilots(calls):
    model = OrnsteinUhlenbeck(mean=1.0)
    call = training(model, square, [1.0], paths=1024)
    model.rate.data.fill_(1.0)
    call()
    model.sigma.data.fill_(1.5)
    mean = call()
    assert len(calls) == 1 and not took_segment(mean)
    agrees(mean, 0.02, 1 + 1.5**2 / 2)
    model.rate.data.fill_(0.5)  # the plan's step and window are for another rate
    call()
    assert len(calls) == 2


@pytest.mark.sweep
def test_a_response_that_has_slowed_is_noticed(calls):
    model = Map(Follower(4.0, rate=0.4), 0.5)
    call = training(model, gap, [4.0, 4.0], paths=256)
    call()
    model.step.rate.fill_(0.04)
    slopes = [torch.autograd.grad(call(), model.step.k)[0] for _ in range(150)]
    assert float(torch.stack(slopes[-20:]).mean()) == pytest.approx(-1, abs=0.15)


def test_a_seed_repeats_a_loop_and_a_repeated_seed_repeats_a_call(calls):
    def loop():
        plan_cache._KEPT = Cache(64)
        call = training(Map(Follower(1.0), 1.0), gap, [1.0, 1.0])
        return [call(seed=seed).item() for seed in (1, 2, 3, 1, 1)]

    values = loop()
    assert values == loop() and values[3] == values[4] and len(set(values)) == 4


def test_a_lagged_statistic_trains_on_segments(calls):
    model = Map(Scaled(lambda k, x: k * x, 0.6), 1.0)
    call = training(model, autocorrelation(first, [2]), [0.0], paths=256)
    means = [call().sum() for _ in range(30)]
    slopes = torch.stack([torch.autograd.grad(mean, model.step.k)[0] for mean in means])
    assert len(calls) == 1 and all(map(took_segment, means))
    agrees(torch.stack(means).mean(), torch.stack(means).std() / 5, 0.606**2)
    agrees(slopes.mean(), slopes.std() / 5, 2 * 0.606, slack=slopes.std())


@pytest.mark.parametrize("through", ["observable", "drift"])
def test_a_slow_response_that_training_wakes_is_found(through):
    a, w = torch.zeros((), requires_grad=True), torch.zeros(())
    feedback, readout = (w, 0.0) if through == "drift" else (0.0, w)

    def drift(x):
        return torch.stack([a - x[:, 0] + feedback * x[:, 1], 0.05 * (x[:, 0] - x[:, 1])], 1)

    def observable(x):
        return x[:, 0] + readout * x[:, 1]

    model = SDE(drift, [1.0, 0.0])
    for call in range(24):
        w.fill_(0.5 * (call > 3))
        a.data.fill_(1e-4 * call)
        value = expectation(model, observable, [0.0, 0.0], math.inf, paths=8192, seed=call)
        (slope,) = torch.autograd.grad(value, a)
    assert slope == pytest.approx(2.0 if through == "drift" else 1.5, rel=0.05)
