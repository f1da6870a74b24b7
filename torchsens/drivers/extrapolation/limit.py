"""Extrapolate from the noise levels, and compare the result with the model with no noise.

No test on the levels alone can bound the bias of the extrapolation, as a statistic may be flat
across them and turn below. The model at zero noise shows that bias directly.
"""

import math
from dataclasses import replace

import torch

from torchsens.drivers.extrapolation.levels import IndependentLevels, LevelSampling
from torchsens.drivers.extrapolation.shared_levels import SharedLevels
from torchsens.drivers.finite_time.finite_time import FiniteTime
from torchsens.drivers.long_time.long_run import LongRun
from torchsens.model import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Answer, Call
from torchsens.sampling.summary import Summary, debiased
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.planner import plan_for

_TIGHTER = 2  # times tighter than tol, for the run with no noise
_EXTRAPOLATED = "extrapolated; the error counts the gap from the model with no noise"
_DIRECT = "of the model with no noise, as the extrapolation from by_sigma misses that by over tol"


def limit(
    call: Call, noiseless: Problem, noisy: dict[float, Problem], power: float, tolerance: Tolerance
) -> Answer:
    """The answer at zero noise, from the `noisy` problems by level and the noiseless `silent`."""
    direct, tolerance = _without_noise(call, noiseless, tolerance)
    kind = IndependentLevels if noiseless.model.averaged else SharedLevels
    levels: LevelSampling = kind(call, noisy, power)

    def estimate(summary: Summary, note: str = _EXTRAPOLATED) -> Estimate:
        by_sigma = dict(zip(noisy, levels.estimates()))
        settings = {"power": power, "weights": levels.weights.tolist(), "note": note}
        paths, backend = sum(level.paths for level in by_sigma.values()), levels.backend
        return call.estimate(summary, paths, backend, settings=settings, by_sigma=by_sigma)

    def report() -> None:
        done = tolerance.progress(levels.summary())
        call.report(done, lambda: estimate(_with_gap_as_bias(levels.summary(), direct.summary)))

    levels.watch = report
    sound = levels.reach(tolerance, direct.summary if direct.converged else None)
    extrapolated = _with_gap_as_bias(levels.summary(), direct.summary)
    within = tolerance.shortfall(extrapolated) <= 1
    if sound and direct.converged and not within:
        return direct._replace(estimate=estimate(direct.summary, _DIRECT))
    # The level of least noise has the most weight, and is the one that is checked.
    return Answer(estimate(extrapolated), sound and direct.converged, *levels.least_noise())


def _without_noise(
    call: Call, noiseless: Problem, tolerance: Tolerance
) -> tuple[Answer, Tolerance]:
    """The answer by whatever method suits an ODE, and the tolerance with that model's scales."""
    call = call.about(
        noiseless, replace(call.policy, estimator=None, rivals=True, differences=True)
    )
    if noiseless.model.averaged:
        run = LongRun(call, noiseless, None, None, tolerance.tightened(_TIGHTER))
        return run.answer(), tolerance.settled(run.problem)
    study = FiniteTime(call, plan_for(call, [noiseless.model.T], 1024), 1024, [])
    study.ensemble = study.ensemble._replace(is_sample=False)  # just as at the noisy levels
    return study.answer(tolerance.tightened(_TIGHTER)), tolerance


def _with_gap_as_bias(extrapolated: Summary, direct: Summary) -> Summary:
    """The extrapolation, with an error that covers its gap from `direct` and the error of that."""
    columns = extrapolated.mean.shape[1]
    gap = extrapolated.mean - direct.mean[:, :columns]
    error = torch.hypot(gap, direct.error[:, :columns]).nan_to_num(math.inf, math.inf)
    bias = debiased(error, extrapolated.noise).nan_to_num(math.inf, math.inf)
    return replace(extrapolated, bias=bias.maximum(extrapolated.bias))
