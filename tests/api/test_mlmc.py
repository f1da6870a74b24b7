import math

import numpy as np
import pytest
import torch

from tests.helpers import (
    LINEAR_X0,
    LORENZ_X0,
    agrees,
    agrees_all,
    first,
    geometric,
    height,
    in_sweep,
    linear,
    linear_truth,
    lorenz,
    ou_truth,
    problem_of,
    quadratic,
    scalars,
    square,
    truth_of,
)
from torchsens import (
    SDE,
    AdaptiveEuler,
    Euler,
    Malliavin,
    Pathwise,
    SplitRK4,
    Spring,
    TrustWarning,
    mlmc,
    sensitivity,
)
from torchsens.backends.base import Paths
from torchsens.model.wrt import read_wrt
from torchsens.models import DoubleWell, OrnsteinUhlenbeck
from torchsens.programs.readouts import LevelDifference
from torchsens.sampling.paths.derivatives import sampler_for
from torchsens.sampling.simulation import Meter, Simulation


def pair(
    sde,
    observable,
    x0,
    T,
    stepper,
    estimator,
    wrt,
    coupling,
    paths,
    backend="fused",
    mode="tangent",
):
    problem = problem_of(sde, observable, x0, getattr(stepper, "rule", None))
    simulation = Simulation(
        problem, stepper, LevelDifference(problem, T), backend, Meter(), estimator,
        strength=getattr(estimator, "strength", 0), coupling=coupling,
        centre=25.0 * (problem.size == 3),
    )  # fmt: skip
    return sampler_for(simulation, read_wrt(wrt, problem), mode, 1), Paths(1, 0, paths)


def rule(x):
    return 1 / (1 + x[:, 0] ** 2)


@pytest.mark.parametrize(
    "stepper", [Euler(0.5), AdaptiveEuler(0.5, rule)], ids=["fixed", "adaptive"]
)
@pytest.mark.parametrize("estimator", [Spring(1.0), in_sweep(Malliavin())], ids=str)
def test_each_side_is_a_plain_run_at_its_step(estimator, stepper, backend):
    """The steps are long, so the sides differ by many errors and a swapped sign fails."""
    wrt = ["drift.offset"] if estimator == Malliavin() else ["drift.offset", "sigma", "x0"]
    sde, x0 = linear(matrix=((-1.5, 1.0), (-1.0, -1.0))), LINEAR_X0
    paths = 2**18 if backend == "fused" else 2**16
    sampler, batch = pair(sde, quadratic, x0, 1.5, stepper, estimator, wrt, 0.8, paths, backend)
    samples = sampler.samples(batch)
    ratio = samples["ratio"]
    agrees(ratio.mean(0), ratio.std(0) / paths**0.5, 1.0, power=0.01)
    assert ratio.std() > 0.05

    both = torch.cat([samples["value"][..., None], samples["slopes"]], -1)
    sides = {0.25: both[:, 1], 0.5: both[:, 1] - both[:, 0]}
    for step, side in sides.items():
        plain = sensitivity(
            sde,
            quadratic,
            x0,
            1.5,
            paths=2**19,
            wrt=wrt,
            estimator=estimator,
            stepper=stepper.with_step(step),
            seed=0,
        )
        truth, error = (
            torch.cat([value[:, None], *grads.values()], 1)
            for value, grads in ((plain.value, plain.grad), (plain.value_stderr, plain.grad_stderr))
        )
        agrees(side.mean(0), torch.hypot(side.std(0) / paths**0.5, error), truth, power=0.03)
    assert (both[:, 0].mean(0).abs() > 15 * both[:, 0].std(0) / paths**0.5).any()


@pytest.mark.parametrize(
    "stepper", [Euler(0.25), AdaptiveEuler(0.25, rule)], ids=["fixed", "adaptive"]
)
def test_adjoint_equals_tangent_on_a_pair(stepper, backend):
    arguments = (
        linear(),
        quadratic,
        LINEAR_X0,
        1.0,
        stepper,
        Spring(1.0),
        ["sigma", "x0"],
        1.0,
        64,
        backend,
    )
    tangent, adjoint = (
        s.draw(paths) for s, paths in (pair(*arguments, m) for m in ("tangent", "adjoint"))
    )
    torch.testing.assert_close((tangent.mean, tangent.variance), (adjoint.mean, adjoint.variance))


@pytest.mark.sweep
def test_the_real_error_is_within_tol():
    errors, truth = [], ou_truth(1, 0, 1, 1, 1)[1]
    for seed in range(30):
        estimate = mlmc(
            OrnsteinUhlenbeck(), square, [1.0], 1.0, tol=0.01, wrt=["rate", "sigma"], seed=seed
        )
        assert estimate.converged and max(estimate.grad_stderr.values()) <= 0.01
        errors.append([float(grad - truth[name]) for name, grad in estimate.grad.items()])
    assert np.sqrt(np.square(errors).mean(0)).max() < 0.01 * (1 + 4 / math.sqrt(2 * 30))
    assert np.sqrt(np.square(errors).mean()) < 0.01


@pytest.mark.parametrize("stepper", [Euler(0.25), AdaptiveEuler(0.25)], ids=str)
def test_a_given_stepper_is_level_zero(stepper, backend):
    sde = linear()
    estimate = mlmc(
        sde,
        quadratic,
        LINEAR_X0,
        1.0,
        tol=0.04,
        wrt="sigma",
        stepper=stepper,
        coupling=1,
        backend=backend,
        seed=0,
    )
    assert [level.step for level in estimate.levels] == [
        0.25 / 2**n for n in range(len(estimate.levels))
    ]
    agrees_all(estimate, *linear_truth(sde, 1.0, 64, "split"), sigmas=4)
    assert estimate.paths == sum(level.paths for level in estimate.levels)
    torch.testing.assert_close(
        estimate.value, sum(level.estimate.value for level in estimate.levels)
    )


@pytest.mark.parametrize("case", ["state-dependent", "singular"])
def test_the_coupling_is_valid_for_any_noise(case):
    if case == "singular":
        sde, observable, x0 = (
            linear((0.0, 0.9), matrix=((0.0, 1.0), (-2.0, -0.4))),
            quadratic,
            LINEAR_X0,
        )
        truth = linear_truth(sde, 1.0, 64, "split")
    else:
        sde, observable, x0 = geometric(), square, [1.0]
        truth = truth_of(lambda: torch.exp(2 * sde.mu + sde.s**2), sde)
    estimate = mlmc(sde, observable, x0, 1.0, tol=0.03, coupling=1, estimator=Spring(0.5), seed=0)
    assert estimate.levels[-1].weight_ess < estimate.levels[-1].paths
    agrees_all(estimate, *truth, sigmas=4)


def test_without_noise_there_is_no_change_of_measure():
    sde, options = SDE(torch.neg, 0.0), {"tol": 0.002, "wrt": "x0", "estimator": Pathwise()}
    with pytest.raises(ValueError, match="needs noise.*coupling=0"):
        mlmc(sde, first, [1.0], 1.0, coupling=1, **options)
    assert float(mlmc(sde, first, [1.0], 1.0, **options).grad["x0"]) == pytest.approx(
        math.exp(-1), abs=0.002
    )
    with pytest.raises(ValueError, match="use Euler or AdaptiveEuler"):
        mlmc(sde, first, [1.0], 1.0, stepper=SplitRK4(0.1), **options)


def test_a_far_start_gets_adaptive_levels():
    estimate = mlmc(DoubleWell(), square, [30.0], 1.0, tol=0.02, wrt="a", seed=0)
    plain = sensitivity(
        DoubleWell(),
        square,
        [30.0],
        1.0,
        paths=16384,
        wrt="a",
        stepper=AdaptiveEuler(2**-10),
        seed=0,
    )
    assert estimate.settings["stepper"].startswith("AdaptiveEuler")
    agrees(
        estimate.grad["a"],
        torch.hypot(estimate.grad_stderr["a"], plain.grad_stderr["a"]),
        plain.grad["a"],
    )


def test_lorenz_agrees_with_the_paper():
    estimate = mlmc(lorenz(), height, LORENZ_X0, 10.0, tol=0.07, seed=0)
    assert estimate.converged and estimate.settings["coupling"] > 4
    agrees(estimate.grad["drift.rho"], estimate.grad_stderr["drift.rho"], 0.933, sigmas=4)
    assert estimate.levels[1].variance < estimate.levels[0].variance


def test_on_lorenz_the_coupling_makes_the_variance_fall_at_rate_two():
    def variance(step, coupling):
        sampler, paths = pair(
            lorenz(), height, LORENZ_X0, 10.0, Euler(step), Spring(10.0), None, coupling, 8192
        )
        return float(sampler.draw(paths).variance[0, 0, 1])

    coarse, fine = variance(2**-9, 10), variance(2**-11, 10)
    assert math.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.3)
    assert variance(2**-11, 0) > 20 * fine


def test_small_noise_falls_back_to_a_lone_level():
    estimate = mlmc(lorenz(0.5), height, LORENZ_X0, 10.0, tol=10, estimator=Spring(12), seed=0)
    assert len(estimate.levels) == 1 and estimate.converged


def test_limits_return_what_there_is():
    options = {"stepper": Euler(0.5), "wrt": "rate", "estimator": Spring(0.5), "seed": 0}
    with pytest.warns(TrustWarning, match="max_levels=2"):
        estimate = mlmc(OrnsteinUhlenbeck(), square, [1.0], 1.0, tol=0.003, max_levels=2, **options)
    assert (
        not estimate.converged and len(estimate.levels) == 2 and estimate.grad_bias["rate"] > 0.003
    )
    with pytest.warns(TrustWarning) as caught:
        estimate = mlmc(
            OrnsteinUhlenbeck(), square, [1.0], 1.0, tol=1e-6, max_seconds=0.5, **options
        )
    assert not estimate.converged and "max_seconds" in str(caught[-1].message)


def test_degenerate_weights_warn():
    options = {"stepper": Euler(2**-7), "coupling": 20, "estimator": Spring(10), "max_levels": 2}
    with pytest.warns(TrustWarning) as caught:
        estimate = mlmc(lorenz(1.0), height, LORENZ_X0, 10.0, tol=50, seed=0, **options)
    assert not estimate.converged and any("degenerate" in str(w.message) for w in caught)


def test_the_event_files_hold_the_levels(tmp_path):
    estimate = mlmc(
        OrnsteinUhlenbeck(),
        square,
        [1.0],
        1.0,
        tol=0.005,
        stepper=Euler(0.25),
        writer=tmp_path,
        seed=0,
    )
    logged, tags = scalars(tmp_path)
    for level in estimate.levels[1:]:
        expected = {
            "variance": level.variance,
            "bias": abs(level.mean),
            "cost": level.cost,
            "paths": level.paths,
        }
        for name, number in expected.items():
            assert logged[f"level_{name}/dt_{level.step:.3g}"][-1] == (
                estimate.steps,
                pytest.approx(number),
            )
    assert len(logged["grad.rate/mean"]) > 1 and logged["grad.rate/mean"][0][0] < estimate.steps
    assert logged["grad.rate/stderr"][-1][1] == pytest.approx(float(estimate.grad_stderr["rate"]))
    assert tags["images"] == ["mlmc"] and "custom_scalars__config__" in tags["tensors"]
    assert len(estimate.plot().axes) == 4


@pytest.mark.parametrize("stepper", [Euler(0.25), None], ids=str)
def test_a_study_of_convergence_finds_the_rates(stepper):
    estimate = mlmc(
        OrnsteinUhlenbeck(), first, [1.0], 1.0, tol=10, wrt="mean", stepper=stepper,
        min_levels=6, min_paths=65536, seed=0,
    )  # fmt: skip
    assert len(estimate.levels) >= 6 and min(level.paths for level in estimate.levels) == 65536
    rates = [estimate.settings[f"{name}_rate"] for name in ("bias", "variance", "cost")]
    assert rates == pytest.approx([1, 2, 1], abs=0.25)
