"""A program written against the releases, which uses all of their interface.

It must run unchanged in every later release. As a script it prints its seeded results, so that two
commits can be compared.
"""

import contextlib
import io
import json
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch

import torchsens
from torchsens import cli, models
from torchsens.estimators import Estimator
from torchsens.steppers import Stepper

FIELDS = (
    "value value_stderr value_variance grad grad_stderr grad_variance grad_bias paths steps "
    "converged backend seconds settings warnings levels by_time by_window by_sigma"
)
LEVEL = "step paths mean variance cost kurtosis consistency weight_mean weight_ess estimate"


@dataclass(frozen=True)
class Heun(Stepper):
    dt: float

    def flow(self, drift, t, x, h):
        slope = drift(t, x)
        return x + h / 2 * (slope + drift(t + h, x + h * slope))

    def spring(self, strength, before, after, variance):
        return strength * variance * before


@dataclass(frozen=True)
class Tenth(Estimator):
    weighted = True

    def pull(self, stepper, strength, before, after, variance):
        return after / 10


def first(state):
    return state[:, 0]


def estimates(folder):
    """Each is of the slope of an Ornstein-Uhlenbeck mean by `mean`, at T = 1 or in the long run."""
    ts, model = torchsens, models.OrnsteinUhlenbeck(rate=1.0, mean=0.0, sigma=1.0)
    call = {"sde": model, "observable": first, "x0": model.x0}
    options = {"wrt": ["mean"], "seed": 1}
    every = options | {"mode": "auto", "backend": "auto", "progress": False, "group": None}
    every |= {"estimator": None, "stepper": None, "max_seconds": 1e4}

    def files(name):
        return {"writer": folder / name, "checkpoint": folder / f"{name}.json"}

    yield "T", ts.sensitivity(**call, T=1.0, tol=0.01, times=[0.5], **every, **files("a"))
    adaptive = ts.AdaptiveEuler(delta=2**-5, rule=None, max_steps=None)
    for estimator, stepper, mode, backend in [
        (ts.Spring(strength=2.0, center=False), ts.Euler(dt=2**-5), "adjoint", "fused"),
        (ts.Spring("auto", True), ts.SplitRK4(dt=0.125), "tangent", "torch"),
        (ts.Malliavin(center=True), adaptive, "auto", "auto"),
        (ts.Pathwise(), ts.AdaptiveEuler(2**-4, lambda x: 0 * x[:, 0] + 0.5, 99), "auto", "auto"),
        (ts.FiniteDifference(bump=0.1), None, "auto", "auto"),
        (Tenth(), Heun(0.1), "auto", "auto"),
    ]:  # fmt: skip
        choices = {"estimator": estimator, "stepper": stepper, "mode": mode, "backend": backend}
        yield "T", ts.sensitivity(model, first, [1.0], 1.0, paths=4096, **options, **choices)
    levels = {"coupling": "auto", "min_levels": 3, "max_levels": 8, "min_paths": 512}
    yield "T", ts.mlmc(**call, T=1.0, tol=0.01, **levels, **every, **files("b"))
    yield (
        "long",
        ts.stationary(**call, tol=0.01, window="auto", burn_in="auto", **every, **files("c")),
    )
    yield "long", ts.stationary(**call, tol=0.02, window=16, burn_in=4, **options)
    yield "long", ts.stationary(**call, tol=0.02, estimator=ts.FiniteDifference(0.5), **options)
    limit = {"drift": model, "observable": first, "x0": [1.0], "sigmas": [1, 2], "tol": 0.02}
    yield "T", ts.zero_noise(**limit, power=1, T=1.0, **every, **files("d"))
    yield "long", ts.zero_noise(**limit, **options)


def read(estimate, folder):
    """Touch all that a result offers."""
    for name in FIELDS.split():
        getattr(estimate, name)
    for level in estimate.levels:
        [getattr(level, name) for name in LEVEL.split()]
    keys = {
        "sensitivity": "estimator stepper step mode seed",
        "mlmc": "estimator spring stepper step mode seed coupling leading cost_rate",
        "stationary": "estimator stepper step mode seed burn_in memory duration",
        "zero_noise": "power weights seed",
    }[estimate.settings["call"]]
    [estimate.settings[key] for key in keys.split()]
    if estimate.settings["call"] == "stationary" and "bump=0.5" not in str(estimate.settings):
        estimate.by_window[estimate.settings["window"]], estimate.settings["spring"]
    estimate.save(folder / "estimate.json")
    again = torchsens.Estimate.from_dict(
        torchsens.Estimate.load(folder / "estimate.json").to_dict()
    )
    assert str(again) and again.plot().axes
    return [float(t) for t in (again.value, again.grad["mean"], again.grad_stderr["mean"])]


def trained(T):
    sde = torchsens.SDE(drift=torch.nn.Linear(1, 1), sigma=torch.nn.Parameter(torch.tensor(1.0)))
    sde.drift.load_state_dict({"weight": torch.tensor([[-1.0]]), "bias": torch.zeros(1)})
    unset = dict.fromkeys(["estimator", "stepper", "progress", "writer", "group"])
    mean = torchsens.expectation(sde, first, [1.0], T, paths=2048, seed=1, backend="auto", **unset)
    mean.backward()
    return [mean.item(), sde.drift.bias.grad.item(), 0.01]


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli.main(command.split()) == 0
    return torchsens.Estimate.from_dict(json.loads(output.getvalue()))


def commands(folder):
    shared = "ou --wrt mean --seed 1 --json --quiet --set rate=1 --x0 1 --observable x"
    for kind, command in [
        ("T", f"sensitivity {shared} --T 1 --paths 4096 --times 0.5 --estimator spring --spring 2 "
              f"--no-center --stepper split-rk4 --dt 2^-3 --mode tangent --backend fused "
              f"--device cpu --dtype float64 --max-seconds 1e4 --checkpoint {folder}/e.json "
              f"--logdir {folder}/e --save {folder}/f.json"),
        ("T", f"sensitivity {shared} -T 1 --tol 0.01 --estimator finite-difference --bump 0.1"),
        ("T", f"mlmc {shared} --sigma 1 --T 1 --tol 0.02 --coupling 0 --max-levels 8"),
        ("long", f"stationary {shared} --tol 0.02 --window auto --burn-in auto"),
        ("T", f"zero-noise {shared} --sigmas 1,2 --power 2 --T 1 --tol 0.02"),
    ]:  # fmt: skip
        yield kind, printed(command)


class Relaxing(torch.nn.Module):
    """The same Ornstein-Uhlenbeck drift, of the time too, or as the exact step of a map."""

    def __init__(self, step=None):
        super().__init__()
        self.mean, self.step = torch.nn.Parameter(torch.tensor(0.0)), step

    def forward(self, t, x):
        return self.mean - x if self.step is None else x + (self.mean - x) * -math.expm1(-self.step)


class Renamed(Relaxing):
    noise_type, sde_type = "diagonal", "ito"
    h = Relaxing.forward

    def f(self, t, y):
        return -9 * y

    def g(self, t, y):
        return torch.ones_like(y)


def second_estimates():
    """What the second release added: maps, shapes, ODEs, time, and chosen bumps."""
    ts, options = torchsens, {"seed": 1, "tol": 0.01}
    chain, ode = ts.Map(step=Relaxing(0.25), sigma=0.5, dt=0.25, shape=None), ts.SDE(Relaxing(), 0)
    field, corner = ts.SDE(Relaxing(), sigma=0.5, shape=(1, 2)), lambda x: x[:, 0, 0].real
    assert chain.dt == 0.25 and field.shape == (1, 2)
    yield "T", ts.sensitivity(chain, first, [1.0], 1.0, times=[0, 0.5], **options)
    z0 = torch.ones(1, 2, dtype=torch.cfloat)
    yield "T", ts.sensitivity(field, corner, z0, 1.0, backend="torch", **options)
    timed = {"x0": [1.0], "T": 1.0, "breaks": [0.5], "names": {"drift": "h"}} | options
    for linear in ("auto", [-1.0]):
        yield (
            "T",
            ts.sensitivity(
                Renamed(), first, stepper=ts.Exponential(dt=0.1, linear=linear), **timed
            ),
        )
    yield "T", ts.mlmc(Renamed(), first, **timed)
    yield "T", ts.zero_noise(Renamed(), first, sigmas=[1, 2], **timed)
    yield (
        "long",
        ts.stationary(Renamed(), first, [1.0], period=2.0, names={"drift": "h"}, **options),
    )
    for estimator in (None, ts.FiniteDifference(bump="auto")):
        estimate = ts.stationary(ode, first, [1.0], estimator=estimator, **options)
        assert estimate.by_bump[estimate.settings["bump"]].grad and estimate.settings["bumps"]
        yield "long", estimate


def second_trained():
    for T, more in [(1.0, {"times": [0.5, 1.0], "breaks": [0.5]}), (math.inf, {"period": 2.0})]:
        model, more = Renamed(), more | {"names": {"drift": "h"}, "paths": 2048, "seed": 1}
        mean = torchsens.expectation(model, first, [1.0], T, **more).reshape(-1)[-1]
        mean.backward()
        yield ["T" if T == 1 else "long", mean.item(), model.mean.grad.item(), 0.01, 0]


def second_commands(folder):
    (folder / "model.py").write_text(
        "from tests.released_program import Relaxing\nstep, drift = Relaxing(0.25), Relaxing()\n"
    )
    shared = "--x0 1 --sigma 0.5 --seed 1 --json --quiet --observable x --tol 0.02"
    step, drift = (f"{folder}/model.py:{name} {shared}" for name in ("step", "drift"))
    for kind, command in [
        ("T", f"sensitivity {step} --map 0.25 --T 1 --estimator finite-difference --bump auto"),
        ("T", f"sensitivity {drift} --shape 1 --T 1 --breaks 0.5 --stepper exponential --dt 0.1"),
        ("long", f"stationary {drift} --period 2"),
    ]:  # fmt: skip
        yield kind, printed(command)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        cli.main(["doctor", "--device", "cpu", "--help"])


def second_results(folder):
    """Rows as in `results`."""
    rows = []
    for kind, estimate in (*second_estimates(), *second_commands(folder)):
        assert str(estimate) and estimate.plot().axes
        (slope,), (error,) = estimate.grad.values(), estimate.grad_stderr.values()
        rows.append([kind, float(estimate.value), float(slope), float(error), estimate.steps])
    return [*rows, *second_trained()]


def results(folder):
    """Rows of the horizon, the value, the slope, its error and the path-steps."""
    assert issubclass(torchsens.DivergenceError, RuntimeError)
    assert all(issubclass(w, Warning) for w in (torchsens.TrustWarning, torchsens.FallbackWarning))
    for model in (
        models.DoubleWell(a=1, b=1, tilt=0, sigma=1),
        models.Lorenz63(prandtl=10, rho=28, beta=8 / 3, sigma=6),
        models.Lorenz96(sites=4, forcing=8, sigma=1),
        models.Rossler(a=0.2, b=0.2, c=5.7, sigma=0.01),
    ):
        assert model(model.x0[None]).shape == model.g(0, model.x0[None]).shape
    rows = [
        [kind, *read(e, folder), e.steps] for kind, e in (*estimates(folder), *commands(folder))
    ]
    return [*rows, ["T", *trained(1.0), 0], ["long", *trained(math.inf), 0]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(*results(Path(name)), *second_results(Path(name)), sep="\n")
