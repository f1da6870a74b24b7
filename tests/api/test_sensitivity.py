import math

import pytest
import torch

import torchsens
from tests.helpers import (
    LINEAR_X0,
    LORENZ_X0,
    Model,
    agrees,
    agrees_all,
    double_well_truth,
    first,
    height,
    linear,
    linear_truth,
    lorenz,
    ou_truth,
    quadratic,
    same,
    square,
)
from torchsens import (
    SDE,
    AdaptiveEuler,
    DivergenceError,
    Euler,
    FiniteDifference,
    Malliavin,
    Pathwise,
    SplitRK4,
    Spring,
    TrustWarning,
    sensitivity,
)
from torchsens.models import DoubleWell, OrnsteinUhlenbeck

DRIFT = ["drift.matrix", "drift.offset"]
STEPPERS = {
    "euler": Euler(0.125),
    "adaptive": AdaptiveEuler(0.25, rule=lambda x: torch.full_like(x[:, 0], 0.5)),
    "split": SplitRK4(0.125),
}


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize(
    "estimator", [Spring(2.0), Malliavin(), Pathwise(), FiniteDifference(1e-3)], ids=repr
)
def test_every_estimator_is_exact_for_its_chain(estimator, stepper, backend):
    sde = linear()
    wrt = DRIFT if estimator == Malliavin() else [*DRIFT, "sigma", "x0"]
    estimate = sensitivity(
        sde, quadratic, LINEAR_X0, 1.0, paths=32768, wrt=wrt, mode="tangent",
        estimator=estimator, stepper=STEPPERS[stepper], backend=backend, seed=1,
    )  # fmt: skip
    assert estimate.backend == backend and list(estimate.grad) == wrt
    assert estimate.grad["drift.matrix"].shape == (2, 2, 2)
    agrees_all(estimate, *linear_truth(sde, 1.0, 8, "split" if stepper == "split" else "euler"))


@pytest.mark.parametrize(
    "sigma",
    [0.9, [[0.8, 0.3], [-0.2, 1.0]], [[0.8, 0.3, 0.4], [0.1, 1.0, -0.5]], [[0.5], [1.0]]],
    ids=str,
)
@pytest.mark.parametrize("center", [True, False])
def test_noise_as_a_number_or_any_matrix(sigma, center):
    sde = linear(sigma)
    estimate = sensitivity(
        sde, quadratic, LINEAR_X0, 1.0, paths=65536, wrt=["sigma", "drift.offset"], seed=2,
        estimator=Spring(1.5, center=center), stepper=Euler(0.125),
    )  # fmt: skip
    agrees_all(estimate, *linear_truth(sde, 1.0, 8))


def test_estimates_at_several_times_come_from_one_run():
    sde = linear()
    options = {"paths": 32768, "estimator": Spring(2.0, center=False), "stepper": SplitRK4(0.25)}
    estimate = sensitivity(sde, quadratic, LINEAR_X0, 2.0, times=[1.0, 0.25], seed=3, **options)
    assert list(estimate.by_time) == [0.25, 1.0, 2.0] and estimate.steps == 32768 * 8
    for T, at_time in estimate.by_time.items():
        agrees_all(at_time, *linear_truth(sde, T, round(4 * T), "split"), power=0.06)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_an_ensemble_of_starts_has_equal_weights(mode):
    sde, starts = linear(), torch.tensor([[1.0, 0.5], [-2.0, 1.0], [0.0, 3.0]], dtype=torch.float64)
    estimate = sensitivity(
        sde, quadratic, starts, 1.0, paths=50_000, wrt=["x0", "sigma"], mode=mode, seed=4,
        estimator=Spring(1.0), stepper=Euler(0.125),
    )  # fmt: skip
    values, grads = zip(*(linear_truth(sde, 1.0, 8, x0=x) for x in starts))
    truth = {
        "x0": torch.stack([g["x0"] for g in grads], 1) / 3,
        "sigma": sum(g["sigma"] for g in grads) / 3,
    }
    agrees_all(estimate, sum(values) / 3, truth)


@pytest.mark.parametrize("seeds", [100, pytest.param(400, marks=pytest.mark.sweep)])
@pytest.mark.filterwarnings("ignore:a few paths")  # a rare run does warn, and counts all the same
def test_intervals_cover_95_percent(seeds):
    sde, hits = linear(), []
    value, grads = linear_truth(sde, 1.0, 4)
    for seed in range(seeds):
        estimate = sensitivity(
            sde, quadratic, LINEAR_X0, 1.0, paths=2048, wrt="sigma", seed=seed,
            estimator=Spring(2.0), stepper=Euler(0.25),
        )  # fmt: skip
        grad = (estimate.grad["sigma"] - grads["sigma"]) / estimate.grad_stderr["sigma"]
        hits.append(
            [
                abs(z) < 1.96
                for z in (((estimate.value - value) / estimate.value_stderr)[1], grad[1, 1])
            ]
        )
    agrees(torch.tensor(hits).double().mean(0), math.sqrt(0.95 * 0.05 / seeds), 0.95, sigmas=4)


def test_tol_is_reached_and_not_overshot():
    estimate = sensitivity(OrnsteinUhlenbeck(), square, [1.0], 1.0, tol=0.005, seed=5)
    assert estimate.converged and 0.004 < max(map(float, estimate.grad_stderr.values())) <= 0.005
    agrees_all(estimate, *ou_truth(1, 0, 1, 1, 1), slack=1e-3)


def test_lorenz_reference_values():
    estimate = sensitivity(
        lorenz(), height, LORENZ_X0, 2.0, paths=2**19, stepper=Euler(2**-9), seed=6
    )
    agrees(estimate.value, math.hypot(estimate.value_stderr, 0.002), 25.040, power=0.02)
    agrees(
        estimate.grad["drift.rho"], math.hypot(estimate.grad_stderr["drift.rho"], 0.0023), 0.2467
    )


@pytest.mark.parametrize(
    ("estimator", "variance"),
    [(Spring(10, center=False), 6580), (Malliavin(center=False), 12990), (Spring(10), 636)],
    ids=str,
)
def test_lorenz_reference_variances(estimator, variance):
    estimate = sensitivity(
        lorenz(),
        height,
        LORENZ_X0,
        10.0,
        paths=2**16,
        estimator=estimator,
        stepper=Euler(2**-9),
        seed=7,
    )
    assert float(estimate.grad_variance["drift.rho"]) == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_the_pilot_keeps_clear_of_the_cliff(seed):
    estimate = sensitivity(lorenz(), height, LORENZ_X0, 10.0, paths=8192, seed=seed)
    assert estimate.settings["spring"] >= 7 and estimate.grad_variance["drift.rho"] < 900
    assert estimate.settings["stepper"].startswith("SplitRK4")


@pytest.mark.parametrize("stepper", [AdaptiveEuler(2**-6), None], ids=str)
def test_a_double_well_from_far_away_is_stable(stepper, backend):
    model = DoubleWell(tilt=0.2)
    estimate = sensitivity(
        model,
        square,
        [30.0],
        8.0,
        paths=4096,
        wrt="a",
        estimator=Spring(3),
        stepper=stepper,
        backend=backend,
        seed=8,
    )
    assert estimate.settings["stepper"].startswith("AdaptiveEuler")
    agrees_all(estimate, *double_well_truth(square, tilt=0.2, sigma=1.0), slack=0.02)


def test_the_default_rule_ignores_units():
    def run(length, duration):
        sde = SDE(lambda x: (x - x**3 / length**2) / duration, length / math.sqrt(duration))
        x0 = torch.tensor([30.0 * length], dtype=torch.float64)
        return sensitivity(
            sde, first, x0, duration, paths=256, stepper=AdaptiveEuler(duration / 64), seed=9
        )

    plain, scaled = run(1.0, 1.0), run(1024.0, 1 / 256)
    assert float(scaled.value / 1024) == pytest.approx(float(plain.value), rel=1e-3)
    assert scaled.steps == pytest.approx(plain.steps, rel=1e-2)


def test_adaptive_paths_land_on_T(backend):
    sde = SDE(lambda x: torch.stack([torch.ones_like(x[:, 0]), -x[:, 1]], -1), [0.0, 1.0])
    stepper = AdaptiveEuler(0.03, rule=lambda x: 1 / (1 + x[:, 1] ** 2))
    x0 = torch.zeros(2, dtype=torch.float64)
    estimate = sensitivity(
        sde, first, x0, 1.7, paths=300, times=[0.4], stepper=stepper, backend=backend
    )
    for T, at_time in estimate.by_time.items():
        assert float(at_time.value) == pytest.approx(T, abs=1e-12)
        assert at_time.value_variance < 1e-24
    assert estimate.steps > 300 * 1.7 / 0.03 * 1.2


def test_a_float32_clock_does_not_drift():
    model = Model(lambda m, t, y: torch.cos(t).expand_as(y), lambda m, t, y: 0 * y)
    estimate = sensitivity(model, first, torch.zeros(1), 300.0, paths=2, stepper=Euler(3e-4))
    assert float(estimate.value) == pytest.approx(math.sin(300), abs=2e-3)


@pytest.mark.parametrize("stepper", [Euler(0.1), AdaptiveEuler(0.1)], ids=str)
def test_paths_do_not_depend_on_batches_or_threads(stepper, backend, monkeypatch):
    def run():
        return sensitivity(
            DoubleWell().double(), square, [2.0], 1.0, paths=1025, times=[0.5], wrt="a", seed=10,
            estimator=Spring(2, center=False), stepper=stepper, backend=backend,
        )  # fmt: skip

    whole, threads = run(), torch.get_num_threads()
    monkeypatch.setattr("torchsens.sampling.paths.sampler.Sampler.batch", lambda self: 128)
    monkeypatch.setattr("torchsens.sampling.paths.walker._LAUNCH_SECONDS", 0)
    torch.set_num_threads(threads + 1)
    try:
        same(run(), whole)
    finally:
        torch.set_num_threads(threads)


def test_the_seed_comes_from_torch_unless_given():
    def run(**options):
        return sensitivity(OrnsteinUhlenbeck(), first, [1.0], 1.0, paths=64, wrt=[], **options)

    torch.manual_seed(1)
    a, b = run(), run()
    torch.manual_seed(1)
    assert run().value == a.value != b.value
    state = torch.get_rng_state()
    assert run(seed=a.settings["seed"]).value == a.value
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_module_and_modes_are_left_alone(context):
    sde = linear().float()
    sde.sigma.grad = torch.ones(2)
    before = {name: t.clone() for name, t in sde.state_dict().items()}
    options = {"paths": 512, "estimator": Spring(1.0), "stepper": Euler(0.25), "seed": 0}
    with context():
        estimate = sensitivity(sde, first, [1.0, 0.5], 1.0, **options)
    same(estimate, sensitivity(sde, first, [1.0, 0.5], 1.0, **options), rtol=0)
    torch.testing.assert_close(dict(sde.state_dict()), before, rtol=0, atol=0)
    assert sde.drift.matrix.grad is None and torch.equal(sde.sigma.grad, torch.ones(2))
    assert estimate.value.dtype == torch.float32 and not estimate.value.requires_grad


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"T": 0}, ValueError, "T must be positive"),
        ({"T": math.inf}, ValueError, "finite"),
        ({"T": "1"}, TypeError, "T must be a number"),
        ({"x0": [1.0, 2.0]}, ValueError, "drift failed on states"),
        ({"x0": [1.0, math.nan, 0]}, ValueError, "x0 must be finite"),
        ({"x0": torch.zeros(1, 1, 3)}, ValueError, r"\(d,\) or \(n, d\)"),
        ({"wrt": "rho"}, ValueError, "known: drift.rho, sigma, x0"),
        ({"rtol": 0.1}, ValueError, "paths or tol"),
        ({"tol": 0.1}, ValueError, "paths or tol"),
        ({"paths": 1}, ValueError, "at least 2"),
        ({"times": [2.0]}, ValueError, "must not pass T"),
        ({"mode": "reverse"}, ValueError, "mode must be one of"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"estimator": Spring}, TypeError, "estimator must be"),
        ({"sde": lorenz().drift}, TypeError, "torchsens.SDE"),
        ({"sde": lorenz(0.0), "estimator": Spring()}, ValueError, "noise, which is zero"),
        ({"sde": lorenz([1.0, 2.0])}, ValueError, r"sigma has shape \(2,\)"),
        ({"sde": SDE(lambda x: x[:, :2], 1.0)}, ValueError, r"drift must return \(paths, d\)"),
        ({"sde": SDE(torch.log, 1.0)}, ValueError, "not finite at x0"),
        ({"observable": lambda x: x[2]}, ValueError, "observable must return"),
        ({"estimator": Malliavin(), "wrt": "sigma"}, ValueError, "parameter of the noise"),
        ({"estimator": Malliavin(), "wrt": "x0"}, ValueError, "initial state"),
        ({"estimator": Spring(100), "stepper": Euler(0.1)}, ValueError, "unstable"),
        ({"stepper": Euler(1e-12), "estimator": Pathwise()}, ValueError, "the limit is"),
    ],
)
def test_bad_input_is_named(change, error, words):
    call = {"sde": lorenz(), "observable": height, "x0": LORENZ_X0, "T": 1.0, "paths": 10**12}
    with pytest.raises(error, match=words):
        sensitivity(**call | change)


def test_a_blow_up_says_when_how_many_and_what_to_try(backend):
    sde = SDE(lambda x: x * x, 1e-3)  # from 1, it explodes at t = 1
    with pytest.raises(DivergenceError, match=r"100 of 100 paths.* t = 1\.0\d*,.*AdaptiveEuler"):
        sensitivity(sde, first, [1.0], 2.0, paths=100, stepper=Euler(2**-9), backend=backend)
    with pytest.raises(DivergenceError, match=r"paths reached the limit of 500.*max_steps"):
        stepper = AdaptiveEuler(0.1, rule=lambda x: 1 / (1 + x[:, 0] ** 2), max_steps=500)
        sensitivity(sde, first, [1.0], 2.0, paths=100, stepper=stepper, backend=backend)


def test_an_observable_outside_its_domain_raises():
    with pytest.raises(DivergenceError, match="observable is not finite"):
        sensitivity(OrnsteinUhlenbeck(), lambda x: x[:, 0].log(), [1.0], 1.0, paths=100)


def test_an_exploded_variance_warns():
    options = {"estimator": Pathwise(), "stepper": Euler(2**-8), "seed": 0}
    with pytest.warns(TrustWarning, match="few paths dominate.*drift.rho") as caught:
        sensitivity(lorenz(), height, LORENZ_X0, 10.0, paths=4096, **options)
    assert caught[0].filename == __file__
    with pytest.warns(TrustWarning) as caught:
        estimate = sensitivity(lorenz(), height, LORENZ_X0, 10.0, tol=1e-3, **options)
    assert not estimate.converged and "projected to take" in str(caught[0].message)


def test_max_seconds_returns_the_estimate_so_far(backend):
    with pytest.warns(TrustWarning, match="max_seconds"):
        estimate = sensitivity(
            OrnsteinUhlenbeck(),
            first,
            [1.0],
            1.0,
            paths=10**13,
            max_seconds=0.5,
            wrt=[],
            backend=backend,
        )
    assert not estimate.converged and 256 <= estimate.paths < 10**13
    agrees(estimate.value, estimate.value_stderr, math.exp(-1), power=0.05)


def test_max_seconds_bounds_the_pilots_and_says_how_far_they_got(monkeypatch, capsys):
    monkeypatch.setattr("torchsens.limits.PILOT_SECONDS", 0.0)
    options = {"paths": 64, "max_seconds": 1e-6, "backend": "torch", "progress": True}
    with pytest.warns(TrustWarning, match=r"ran out in the pilot for the scales, after \S+ path"):
        estimate = sensitivity(lorenz(), height, LORENZ_X0, 9.0, **options)
    assert not estimate.converged and estimate.paths == 0 and estimate.value.isnan()
    assert estimate.grad_stderr["drift.rho"] == math.inf and "NOT CONVERGED" in str(estimate)
    assert "sensitivity" in capsys.readouterr().err


@pytest.mark.parametrize(("T", "name"), [(0.2, "Pathwise"), (6.0, "Spring")])
def test_the_default_is_pathwise_until_chaos_tells(T, name):
    settings = sensitivity(lorenz(), height, LORENZ_X0, T, paths=2048, seed=0).settings
    assert settings["estimator"].startswith(name) and (settings["spring"] == 0) == (T < 1)


def test_a_tol_out_of_reach_is_reported_before_the_time_is_up():
    with pytest.warns(TrustWarning) as caught:
        sensitivity(OrnsteinUhlenbeck(), first, [1.0], 1.0, tol=1e-7, wrt=[], max_seconds=3)
    assert "projected to take" in str(caught[0].message) and "max_seconds" in str(caught[1].message)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_run_too_large_for_memory_is_refused(mode):
    sde, options = (
        SDE(torch.nn.Linear(1000, 1000), 1.0),
        {"estimator": Spring(1), "stepper": Euler(0.1)},
    )
    with pytest.raises(ValueError, match="GiB"):
        sensitivity(sde, lambda x: x, torch.zeros(1000), 1.0, paths=100, mode=mode, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_on_a_gpu(mode, backend):
    estimate = sensitivity(
        linear().cuda(), quadratic, LINEAR_X0.cuda(), 1.0, paths=32768, mode=mode,
        stepper=Euler(0.125), backend=backend, seed=1,
    )  # fmt: skip
    assert estimate.value.is_cuda and estimate.backend == backend
    agrees_all(torchsens.Estimate.from_dict(estimate.to_dict()), *linear_truth(linear(), 1.0, 8))


@pytest.mark.parametrize("seed", range(4))
def test_the_default_sees_the_tails_that_a_small_pilot_would_miss(seed):
    """At T = 1, Lorenz's pathwise variance looks the lower in 512 paths, and is not."""
    estimate = sensitivity(lorenz(), height, LORENZ_X0, 1.0, paths=4096, seed=seed)
    assert estimate.settings["spring"] > 0
