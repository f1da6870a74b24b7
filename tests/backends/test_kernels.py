import ctypes.util
import gc
import os
import subprocess
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from tests.helpers import (
    LORENZ_X0,
    Lorenz,
    agrees,
    first,
    height,
    in_sweep,
    lorenz,
    problem_of,
    same,
)
from torchsens import (
    SDE,
    AdaptiveEuler,
    Euler,
    FallbackWarning,
    FiniteDifference,
    Malliavin,
    Pathwise,
    SplitRK4,
    Spring,
    expectation,
    limits,
    sensitivity,
)
from torchsens.backends import choice
from torchsens.backends.base import Launch, Paths
from torchsens.backends.fused import pointwise
from torchsens.backends.fused.device import device_for
from torchsens.backends.fused.formula import Formula
from torchsens.backends.fused.requirements import lacking_llvm
from torchsens.backends.normals import Normals
from torchsens.backends.torch import kernel
from torchsens.model.wrt import read_wrt
from torchsens.programs.readouts import AtTimes, LevelDifference
from torchsens.programs.tangent import Tangent
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Meter, Simulation
from torchsens.steppers import Stretch
from torchsens.steppers.euler import EulerScheme
from torchsens.utils.cache import Cache

QUICK = {"paths": 256, "estimator": Spring(10), "stepper": Euler(2**-6), "seed": 0}


class Injected:
    def __init__(self, normals):
        self.normals = normals

    def draw(self, steps, width, like):
        return self.normals

    def after(self, steps):
        return None


def walker(backend, stepper=None, estimator=None, readout=None):
    problem = problem_of(lorenz(), height, torch.tensor(LORENZ_X0, dtype=torch.float64))
    readout = LevelDifference(problem, 1.0) if readout else AtTimes(problem, [1.0])
    numbers = {"strength": 10.0, "coupling": 5.0, "radius": 20.0, "rate": 2.0}
    simulation = Simulation(
        problem, stepper or Euler(0.01), readout, backend, Meter(), estimator, **numbers
    )
    wrt = read_wrt(["drift.rho"], problem)
    return Walker(simulation, Tangent(simulation.program(), wrt))


@pytest.mark.parametrize(
    ("stepper", "estimator", "pair"),
    [
        (Euler(0.01), Spring(), False),
        (Euler(0.01), Malliavin(), False),
        (SplitRK4(0.01), Spring(), False),
        (AdaptiveEuler(0.01), Spring(), False),
        (Euler(0.01), Spring(), True),
        (AdaptiveEuler(0.01), Spring(), True),
    ],
    ids=str,
)
def test_backends_agree_path_by_path(stepper, estimator, pair):
    fused, eager = (walker(backend, stepper, estimator, pair) for backend in ("fused", "torch"))
    problem, stretch = fused.problem, Stretch(51, 0.0, 0.01, 0.01, 0.4)
    state = fused.program.start(problem.starts.repeat(20, 1))
    state = fused.wind(state, stretch)
    settings = fused.simulation.settings(stretch)
    noise = fused.kernel.noise(Paths(7, 0, 20))
    a, b = (
        walk.kernel.advance(
            Launch(walk.kernel.bind(problem.theta, settings), state, normals, 0, 51)
        )[0]
        for walk, normals in ((fused, noise), (eager, Injected(fused.kernel.normals(noise, 51))))
    )
    for name in (*fused.program.positions, *fused.program.sums):
        torch.testing.assert_close(a[name], b[name], rtol=1e-9, atol=1e-9)
        assert a[name].std() > 0 or name.endswith("weight")


def draw(backend, paths, steps):
    if backend == "torch":
        return torch.stack(list(Normals(paths).draw(steps, 3, torch.zeros(1)))).double()
    fused = walker("fused").kernel
    return fused.normals(fused.noise(paths), steps)


def test_normals_are_normal(backend):
    normals = draw(backend, Paths(1, 0, 2**17), 10).numpy()
    flat, n = normals.ravel(), normals.size
    assert stats.kstest(flat, "norm").pvalue > 1e-4
    for power, moment, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        agrees((flat**power).mean(), (variance / n) ** 0.5, moment, power=0.01)
    tail = 2 * stats.norm.sf(4)
    agrees((abs(flat) > 4).mean(), (tail / n) ** 0.5, tail)
    for step in (0, 1):  # a path's very first numbers, where poor seeding would show
        assert min(stats.kstest(column, "norm").pvalue for column in normals[step].T) > 1e-4


def test_normals_are_independent_across_paths_turns_and_seeds(backend):
    a, b = (draw(backend, Paths(key, 0, 2**16), 8).transpose(0, 1).flatten(1) for key in (1, 2))
    series = torch.cat([a[:-256], b[:-256], a[1:-255], a[16:-240], a[256:]], 1)
    for numbers in (series, series**2):
        correlation = np.corrcoef(numbers.T) - np.eye(numbers.shape[1])
        assert abs(correlation).max() < 5 / len(series) ** 0.5


def test_a_paths_normals_do_not_depend_on_its_batch(backend):
    assert torch.equal(
        draw(backend, Paths(3, 0, 700), 9)[:, 300:], draw(backend, Paths(3, 300, 400), 9)
    )


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_new_values_are_neither_traced_nor_compiled(mode, backend, monkeypatch):
    options = QUICK | {"backend": backend, "mode": mode}
    before = sensitivity(lorenz(), height, LORENZ_X0, 0.5, **options)
    monkeypatch.setattr("torchsens.backends.trace.graph_of", None)
    monkeypatch.setattr("torchsens.backends.fused.formula.Formula.__call__", None)
    sde = lorenz(5.0)
    sde.drift.rho.data += 3
    after = sensitivity(
        sde, lambda x: x[:, 2], LORENZ_X0, 0.5, **options | {"estimator": Spring(9), "seed": 1}
    )
    assert abs(after.value - before.value) > 5 * after.value_stderr


class Changeable(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.flip, self.array, self.tensor = 1.0, False, np.zeros(1), torch.zeros(1)
        self.register_buffer("order", torch.tensor([0, 1]))

    def forward(self, x):
        shift = torch.from_numpy(self.array) + self.tensor
        return (self.rate * (x if self.flip else -x) + shift)[:, self.order]


@pytest.mark.parametrize(
    "change",
    [
        lambda m: setattr(m, "rate", 2.0),
        lambda m: setattr(m, "flip", True),
        lambda m: m.array.fill(1.0),
        lambda m: m.tensor.fill_(1.0),
        lambda m: m.order.copy_(torch.tensor([1, 0])),
    ],
)
def test_a_stale_trace_never_gives_a_number(change, backend):
    drift, x0 = Changeable(), torch.tensor([1.0, 3.0])
    for _ in range(2):
        estimate = sensitivity(
            SDE(drift, 0.0), first, x0, 1.0, paths=2, stepper=Euler(1.0), backend=backend
        )
        assert float(estimate.value) == pytest.approx(float((x0 + drift(x0[None]))[0, 0]))
        change(drift)


class Branching(Lorenz):
    def forward(self, state):
        return super().forward(state) * (1.0 if state.abs().max() < 1e6 else 0.0)


@pytest.mark.parametrize("mode", ["tangent", in_sweep("adjoint")])
def test_python_control_flow_runs_untraced(mode):
    options = QUICK | {"mode": mode, "paths": 64}
    x0, sde = torch.tensor(LORENZ_X0, dtype=torch.float64), SDE(Branching(), 6.0)
    plain = sensitivity(lorenz(), height, x0, 0.1, backend="torch", **options)
    branching = sensitivity(sde, height, x0, 0.1, backend="torch", **options)
    torch.testing.assert_close(branching.grad, plain.grad)
    with pytest.raises(ValueError, match="the drift calls __bool__"):
        sensitivity(sde, height, x0, 0.1, backend="fused", **options)


def test_auto_falls_back_and_says_why_once():
    choice._announce.cache_clear()
    sde = SDE(lambda x: -x.sort(1).values, 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [sensitivity(sde, first, [0.0, 1.0], 0.1, **QUICK) for _ in range(2)]
    (notice,) = (w for w in caught if w.category is FallbackWarning)
    assert "aten.sort" in str(notice.message) and runs[0].backend == "torch"
    assert runs[0].warnings == runs[1].warnings == [str(notice.message)]


def test_a_wrong_lowering_is_caught(monkeypatch):
    monkeypatch.setitem(pointwise.ARITHMETIC, "asinh", lambda a: a.call("sinh"))
    with pytest.raises(ValueError, match="differs from eager torch"):
        sensitivity(SDE(lambda x: -x.asinh(), 1.0), first, [1.0], 0.1, backend="fused", **QUICK)


def test_a_kernel_that_is_wrong_only_where_late_paths_go_is_caught(monkeypatch):
    monkeypatch.setitem(pointwise.ARITHMETIC, "erf", lambda a: a.like(-1))  # true far to the left
    sde = SDE(lambda x: 2 + (x - 8).erf(), 0.01)
    with pytest.warns(FallbackWarning, match="differs from eager torch"):
        estimate = sensitivity(sde, first, [0.0], 12.0, paths=64, stepper=SplitRK4(0.25))
    assert estimate.backend == "torch" and estimate.value > 19


@pytest.mark.parametrize(("size", "width"), [(limits.FUSED_LOAD, 0), (3, 200)])
def test_what_is_too_large_to_fuse_is_refused(size, width):
    layers = nn.Sequential(nn.Linear(3, 200), nn.Linear(200, 200), nn.Linear(200, 3))
    sde = SDE(layers if width else torch.neg, 1.0)
    with pytest.raises(ValueError, match=r"limit is|too large"):
        sensitivity(sde, first, torch.ones(size), 0.1, backend="fused", wrt=[], **QUICK)


@pytest.mark.skipif(not ctypes.util.find_library("m"), reason="needs a library that is not LLVM")
def test_without_llvm_the_torch_backend_runs_and_the_remedy_is_named():
    command = "sensitivity ou --T 1 --paths 100 --dt 0.5 --spring 1"
    done = subprocess.run(
        [sys.executable, "-m", "torchsens", *command.split()],
        env=os.environ | {"DRJIT_LIBLLVM_PATH": ctypes.util.find_library("m")},
        capture_output=True, text=True, timeout=120, check=True,
    )  # fmt: skip
    assert "torch backend" in done.stdout and done.stderr.count("apt-get install llvm") == 1


@pytest.mark.parametrize(
    ("file", "found"),
    [("libLLVM-14.so.1", "LLVM 14"), ("libLLVM.so.13.0", "LLVM 13"), ("m", "none")],
)
def test_the_notice_names_the_llvm_found_and_the_one_needed(file, found, monkeypatch):
    monkeypatch.setenv("DRJIT_LIBLLVM_PATH", f"/nowhere/{file}")
    assert f"needs LLVM 15 or later, and found {found} " in lacking_llvm()


@dataclass(frozen=True)
class Midpoint(EulerScheme):
    dt: float

    def flow(self, drift, t, x, h):
        return x + h * drift(t + h / 2, x + h / 2 * drift(t, x))


def test_a_new_stepper_runs_on_both_backends_untouched(backend):
    x0 = torch.ones(1, dtype=torch.float64)
    options = {
        "paths": 2,
        "wrt": "x0",
        "estimator": Pathwise(),
        "stepper": Midpoint(0.5),
        "seed": 0,
    }
    tangent, adjoint = (
        sensitivity(SDE(torch.neg, 1.0), first, x0, 1.0, backend=backend, mode=mode, **options)
        for mode in ("tangent", "adjoint")
    )
    assert float(tangent.grad["x0"]) == pytest.approx((1 - 0.5 + 0.125) ** 2)
    same(tangent, adjoint)


def test_what_a_backward_pass_left_behind_is_not_freed_inside_a_recording(monkeypatch):
    options = {"paths": 512, "stepper": Euler(0.1), "estimator": Pathwise(), "check": False}
    threshold, evaluate = gc.get_threshold(), Formula.__call__
    monkeypatch.setattr(choice, "_LOWERED", Cache(8))
    try:
        gc.set_threshold(10**9)
        expectation(lorenz(), height, LORENZ_X0, 0.2, **options).backward()
        monkeypatch.setattr(
            Formula, "__call__", lambda *args: gc.set_threshold(1) or evaluate(*args)
        )
        estimate = sensitivity(SDE(torch.neg, 0.0), first, [1.0], 0.1, **options)
    finally:
        gc.set_threshold(*threshold)
    assert float(estimate.value) == pytest.approx(0.9) and gc.isenabled()


def test_a_wide_network_is_not_lowered_in_vain_and_gets_one_notice(monkeypatch):
    choice._announce.cache_clear()
    monkeypatch.setattr("torchsens.backends.fused.formula.lower", lambda *_: pytest.fail("lowered"))
    net = nn.Sequential(
        nn.Conv1d(1, 40, 1), nn.Tanh(), nn.Conv1d(40, 40, 3, padding=1), nn.Conv1d(40, 1, 1)
    )
    sde = SDE(nn.Sequential(nn.Unflatten(1, (1, 40)), net, nn.Flatten()), 1.0)
    with pytest.warns(FallbackWarning, match="too large") as caught:
        estimate = sensitivity(
            sde, first, [0.0] * 40, 1.0, paths=8, stepper=Euler(0.5), check=False
        )
    assert len(caught) == len(estimate.warnings) == 1


def test_a_model_that_cannot_fuse_is_lowered_once_and_no_step_is_traced_twice(monkeypatch):
    def counted(module, name):
        calls, function = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: calls.append(args) or function(*args))
        return calls

    lowered, traced = counted(choice, "FusedKernel"), counted(kernel, "trace")
    sde = SDE(lambda x: -0.7 * x.sort(1).values, 1.0)
    with pytest.warns(FallbackWarning, match="aten.sort"):
        choice._announce.cache_clear()
        sensitivity(sde, first, [0.0, 1.0], 1.1, wrt="x0", check=False, **QUICK)
    steps = [(step.__self__.key, len(at.normals)) for step, at, *_ in traced]
    assert len(lowered) == 1 and len(steps) == len(set(steps)) > 2


class Forced(nn.Module):
    """Each site relaxes to a network of its position."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 150), nn.Tanh(), nn.Linear(150, 1))
        self.net[0].requires_grad_(False)
        self.net[2].weight.requires_grad_(False)
        self.scale = nn.Parameter(torch.tensor([1.0, 0.5]))
        self.register_buffer("places", torch.linspace(-1, 1, 12)[:, None])

    def forcing(self):
        return self.net(self.scale[0] * self.places + self.scale[1])[:, 0]

    def forward(self, x):
        return self.forcing() - x


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("mode", ["tangent", "adjoint", "differences"])
def test_work_on_the_parameters_alone_is_done_ahead(backend, mode, monkeypatch):
    torch.manual_seed(0)
    drift, costs, prepare = Forced().double(), [0], Formula.prepare

    def counting(self, *args):
        costs.append(len(self.needed))
        return prepare(self, *args)

    monkeypatch.setattr(Formula, "prepare", counting)
    options = {"estimator": Pathwise(), "mode": mode} if mode != "differences" else {}
    if mode == "adjoint":  # the network's transpose is not the same in every step
        drift.scale.requires_grad_(False)
    with warnings.catch_warnings(action="ignore"):
        found = sensitivity(
            SDE(drift, 0.0), first, torch.zeros(12).double(), 1.0, paths=256, stepper=Euler(0.25),
            backend=backend, check=False, seed=0, **options or {"estimator": FiniteDifference()},
        )  # fmt: skip
    value = (1 - 0.75**4) * drift.forcing()[0]
    value.backward()
    assert found.value.item() == pytest.approx(value.item(), rel=0.02)
    for name, tensor in drift.named_parameters():
        if tensor.requires_grad:
            torch.testing.assert_close(
                found.grad[f"drift.{name}"], tensor.grad, rtol=0.03, atol=1e-3
            )
    assert max(costs) < 1000


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [3, 6, 12, 24])
@pytest.mark.parametrize("paths", [2, 13])
def test_rows_move_in_packets_and_touch_nothing_else(dtype, width, paths):
    device, taken = device_for(torch.device("cpu")), set()
    source = torch.arange(1 + paths * width, dtype=dtype)[1:]  # at an odd address
    target = device.array(torch.zeros((paths + 16) * width, dtype=dtype), taken)
    rows = device.dr.arange(device.types.UInt32, paths)
    entries = device.read_rows(device.array(source, taken), rows, width)
    device.write_rows(target, rows + 1, entries[::-1])
    expected = torch.zeros(paths + 16, width, dtype=dtype)
    expected[1 : paths + 1] = source.view(paths, width).flip(1)
    assert torch.equal(target.torch().view(-1, width), expected)
