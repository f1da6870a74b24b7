"""What a GPU needs of us, as far as a CPU can show it, and the same on a GPU if there is one."""

import math

import pytest
import torch
from torch import nn

import torchsens
from tests.helpers import LORENZ_X0, first, height, lorenz, problem_of, square
from torchsens import (
    SDE,
    Euler,
    Spring,
    expectation,
    mlmc,
    sensitivity,
    stationary,
    statistics,
    zero_noise,
)
from torchsens.backends.fused.device import device_for
from torchsens.backends.fused.formula import within_a_turn
from torchsens.backends.fused.requirements import lacking_cuda
from torchsens.backends.gpu import Gpu
from torchsens.cli import main
from torchsens.model.smoothness.gauge import Gauge
from torchsens.model.smoothness.regularity import regularity_of
from torchsens.model.wrt import read_wrt
from torchsens.models import OrnsteinUhlenbeck
from torchsens.sampling.paths.walker import Walker

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@needs_gpu
def test_statistics_and_records_on_a_gpu(backend):
    model, lags = OrnsteinUhlenbeck().to("cuda"), [0.0, 0.5]
    asked = {"a": statistics.autocovariance(first, lags), "s": statistics.spectrum(first, 0.5, 4)}
    options = {"wrt": "rate", "backend": backend, "seed": 0}
    long = stationary(model, asked, model.x0, rtol=0.2, estimator=Spring(1.0), **options)
    truth = torch.tensor(lags, device="cuda").neg().exp() / 2
    assert ((long["a"].value - truth).abs() < 5 * long["a"].value_stderr).all()
    asked["h"] = statistics.histogram(first, [-1, 0, 1])
    assert sensitivity(model, asked, model.x0, 2.0, paths=2**14, **options).value.is_cuda
    expectation(model, asked["a"], model.x0, math.inf, paths=64, backend=backend).sum().backward()
    path = torchsens.simulate(model, model.x0, 0.5 * torch.arange(10, 2000), 1, backend=backend)
    data = torchsens.measure(asked, path[:, 0, 0], 0.5)["a"]
    assert ((data.value - truth).abs() < 5 * data.value_stderr).all()


@needs_gpu
def test_a_fit_on_a_gpu(backend):
    model, asked = OrnsteinUhlenbeck(1.5).to("cuda"), {"v": statistics.variance(first)}
    prior = {"rate": torch.distributions.LogNormal(torch.zeros((), device="cuda"), 1.0)}
    options = {"wrt": "rate", "prior": prior, "backend": backend, "seed": 0}
    data = {"v": torch.tensor(0.25, device="cuda")}  # 1 / (2 rate), from a record of length 200
    fit = torchsens.calibrate(model, asked, model.x0, data, duration=200, **options)
    fit.apply()
    assert fit.converged and model.rate.is_cuda and abs(model.rate - 2) < 0.1
    assert fit.stderr["rate"].item() == pytest.approx(2 / 200**0.5, rel=0.25)


def test_tf32_is_off_in_both_passes_and_put_back():
    seen, k = set(), torch.tensor(1.0, requires_grad=True)

    def drift(x):
        seen.add((torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32))
        return -k * x if x.abs().max() < 1e9 else x  # untraced, so it runs in the replay too

    torch.set_float32_matmul_precision("high")
    try:
        mean = expectation(
            SDE(drift, 1.0), square, [1.0], 0.5, paths=8, backend="torch", stepper=Euler(0.25)
        )
        assert seen == {("highest", False)}
        seen.clear()
        mean.backward()
        assert seen == {("highest", False)}
        assert torch.get_float32_matmul_precision() == "high" and torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_default_device_reaches_the_model_and_not_our_own_tensors():
    seen, model = set(), OrnsteinUhlenbeck()
    x0 = torch.ones(1)

    def observable(x):
        seen.add(torch.empty(0).device.type)
        return x[:, 0] ** 2

    with torch.device("meta"):  # nothing could be computed there
        estimate = stationary(model, observable, x0, tol=0.05, wrt="rate", seed=0)
        assert torch.empty(0).is_meta
    assert "meta" in seen and estimate.converged


def test_a_replay_that_strays_is_an_error(backend, monkeypatch):
    tape = Walker._tape

    def corrupt(self, launches, launch, end):
        tape(self, launches, launch._replace(state=launch.state | {"x": end["x"]}), end)

    monkeypatch.setattr(Walker, "_tape", corrupt)
    options = {"estimator": Spring(10), "stepper": Euler(0.01), "backend": backend}
    with pytest.raises(RuntimeError, match="replay left the forward pass"):
        sensitivity(lorenz(), height, LORENZ_X0, 1.0, paths=64, mode="adjoint", **options)


def test_angles_are_reduced_without_loss():
    device, angles = device_for(torch.device("cpu")), torch.tensor([0.1, -4.0, 1e3, -98765.4])
    reduced = within_a_turn(device, device.types.Float(angles)).torch()
    assert reduced.abs().max() <= math.pi
    torch.testing.assert_close(reduced.sin().double(), angles.double().sin(), atol=3e-7, rtol=0)


def test_the_notice_names_what_the_gpu_lacks():
    old_card, old_driver = lacking_cuda((7, 0), 13000), lacking_cuda((8, 0), 11080)
    assert "has 7.0" in old_card and "R535" not in old_card
    assert "CUDA 11.8" in old_driver and "capability" not in old_driver


def test_the_stacks_are_a_small_share_of_the_memory_and_are_counted():
    a100 = Gpu(108 * 2048, 40 * 2**30, 2**30)
    assert a100.stack * a100.threads < 2**30
    assert a100.batch_bytes(a100.stack) < a100.batch_bytes(0)
    with pytest.raises(ValueError, match="stacks need"):
        a100.batch_bytes(16384)


@needs_gpu
def test_the_doctor_on_a_gpu():
    assert main(["doctor", "--device", "cuda"]) == 0


@needs_gpu
def test_every_call_with_cuda_as_the_default_device():
    with torch.device("cuda"):
        args = OrnsteinUhlenbeck(), first, [1.0]
        options = {"tol": 0.02, "wrt": "mean", "seed": 0}
        for estimate, truth in (
            (stationary(*args, **options), 1.0),
            (mlmc(*args, 1.0, **options), 1 - math.exp(-1)),
            (zero_noise(*args, sigmas=[0.5, 1], **options), 1.0),
        ):
            assert estimate.value.is_cuda and abs(estimate.grad["mean"] - truth) < 0.09


@needs_gpu
def test_a_cpu_model_with_a_mask_and_a_start_on_the_gpu(backend):
    class Masked(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("mask", torch.tensor([True, False]))

        def forward(self, x):
            return torch.where(self.mask, -x, 0)

    x0, options = torch.ones(2).cuda(), {"stepper": torchsens.Euler(0.5), "backend": backend}
    estimate = sensitivity(SDE(Masked(), 0.0), lambda x: x, x0, 0.5, paths=4, wrt=[], **options)
    assert estimate.value.tolist() == [0.5, 1.0]


@needs_gpu
@pytest.mark.parametrize("where", ["host", "device"])
def test_a_jump_is_found_whether_or_not_the_function_runs_on_the_host(where):
    order = torch.tensor([0]).cuda()
    drift = (lambda x: -x.sign()) if where == "host" else (lambda x: -x[:, order].sign())
    problem = problem_of(SDE(drift, 1.0), first, torch.tensor([0.01]).cuda())
    assert Gauge(problem, problem.f).states.is_cpu == (where == "host")
    assert regularity_of(problem, read_wrt("x0", problem))[0].jumps


def test_the_default_device_reaches_the_model_in_the_backward_pass_too():
    rate, seen = torch.tensor(0.5, requires_grad=True), set()

    def drift(x):
        seen.add(torch.empty(0).device.type)
        return -rate * x

    x0, options = torch.ones(1), {"stepper": Euler(1.0), "check": False, "backend": "torch"}
    with torch.device("meta"):
        value = expectation(
            SDE(drift, torch.zeros((), device="cpu")), first, x0, 1.0, paths=2, **options
        )
        value.backward(torch.ones((), device="cpu"))
    assert seen == {"meta"} and rate.grad == -1


@needs_gpu
def test_own_draws_and_drawn_starts_on_a_gpu(backend):
    chain = torchsens.Map(lambda x: x / 2 + torch.rand_like(x), 0)
    x0 = torch.distributions.Normal(torch.ones(1, device="cuda"), 1.0)
    states = torchsens.simulate(chain, x0, [2], 4096, seed=0, backend=backend)
    assert states.is_cuda and abs(states.mean() - 1) < 4.5 * states.std() / 64


FACTOR = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
ON_THE_HOST = {
    "a law": lambda x: torch.distributions.Normal(torch.zeros(2), 1.0).sample((len(x),)),
    "a held matrix": lambda x: torch.randn(x.shape) @ FACTOR,
    "a table": lambda x: torch.tensor([-1.0, 1.0])[torch.randint(2, x.shape)],
}


@needs_gpu
@pytest.mark.parametrize("name", ON_THE_HOST)
def test_a_step_on_a_gpu_may_draw_on_the_host(name, backend):
    chain = torchsens.Map(lambda x: x / 2 + ON_THE_HOST[name](x).to(x.device), 0)
    found = sensitivity(chain, square, torch.ones(2).cuda(), 1, paths=4096, seed=0, backend=backend)
    assert abs(found.value - 1.25) < 4.5 * found.value_stderr
    assert found.settings["check"].startswith("passed")


def test_a_stored_result_is_loaded_on_the_host_whatever_the_default_device():
    stored = torchsens.measure(lambda x: x, torch.randn(500), 1.0).to_dict()
    with torch.device("meta"):
        loaded = torchsens.Estimate.from_dict(stored)
    assert loaded.value.is_cpu and loaded.value_covariance.is_cpu


@needs_gpu
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_kernel_reads_more_weights_than_a_thread_can_hold(mode):
    net = nn.Sequential(nn.Linear(2, 14), nn.Tanh(), nn.Linear(14, 14), nn.Tanh(), nn.Linear(14, 2))
    net, x0 = net.cuda(), torch.ones(2).cuda()
    for _ in range(2):  # the second launch is a replay, with other weights
        options = {"paths": 16, "wrt": "step.4.bias", "mode": mode, "backend": "fused"}
        found = sensitivity(torchsens.Map(net, 0), first, x0, 3, **options)
        (truth,) = torch.autograd.grad(net(net(net(x0)))[0], net[4].bias)
        torch.testing.assert_close(found.grad["step.4.bias"].float(), truth, atol=1e-5, rtol=1e-4)
        net[2].weight.data *= -2


@needs_gpu
def test_an_instrument_that_is_given_a_rate_below_zero_leaves_the_gpu_alive():
    model, counts = OrnsteinUhlenbeck(mean=6.0).cuda(), torch.poisson(torch.full((100,), 6.0))
    record = torchsens.Record(counts, 5.0)
    fit = torchsens.calibrate(model, torch.poisson, [6.0], record, wrt="mean", seed=0)
    assert abs(fit.parameters["mean"] - counts.mean()) < fit.stderr["mean"] < 0.4
