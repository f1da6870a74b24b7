"""Multilevel Monte Carlo with a change of measure."""

from collections.abc import Iterable, Mapping
from typing import Any

from torchsens import limits
from torchsens.checks.second_attempt import checked
from torchsens.drivers.multilevel.hierarchy import Bounds
from torchsens.drivers.multilevel.multilevel import Multilevel
from torchsens.drivers.multilevel.pilots import coarsest
from torchsens.errors import auto_or_positive, positive, whole
from torchsens.estimators import Estimator
from torchsens.model import Model, Names, Start, examine, read_wrt
from torchsens.model.compat.graph_break import graph_break
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.applicability import has_no_noise
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import Answer, Call, open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.call.sampler_choice import FIRST_ROUND
from torchsens.sampling.paths.sampler import BATCH_UNIT
from torchsens.sampling.tolerance import Tolerance
from torchsens.sde import Map, has_delay
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.steppers.euler import EulerScheme
from torchsens.utils.files import PathLike

# Its pairs are of Euler steps, and their corrections have far heavier tails than one path has.
_POLICY = Policy(differences=False, exponential=False, pathwise_under_growth=False)


@graph_break
def mlmc(
    sde: Any,
    observable: Observed,
    x0: Start,
    T: float,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    coupling: float | str = "auto",
    min_levels: int = 1,
    max_levels: int = limits.LEVELS,
    min_paths: int = FIRST_ROUND,
    wrt: Names = None,
    mode: str = "auto",
    breaks: Iterable[float] = (),
    names: Mapping[str, str] | None = None,
    estimator: Estimator | None = None,
    stepper: Stepper | None = None,
    check: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
    writer: Any = None,
    group: Any = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """The mean of `observable` at time `T` and its gradient, for the SDE itself.

    Args:
        tol: the root-mean-square error to reach in every entry of the gradient, from sampling and
            from the step together.
        rtol: the same as a share; see `sensitivity`. With neither, it is 0.02.
        coupling: the strength of the spring between a fine and a coarse path. 0 is plain MLMC.
        min_levels: the fewest levels in the result, for a study of convergence.
        min_paths: the fewest paths on each level, likewise.
        max_levels: the most steps, each half the last, that may be used.
        stepper: `Euler` or `AdaptiveEuler`, as level 0. By default level 0 is chosen by its cost.

    The other arguments are those of `sensitivity`.
    """
    arguments = Arguments.among(locals())
    with open_call("mlmc", arguments) as call:
        T, tolerance = positive("T", T), Tolerance.read(tol, rtol)
        fewest = whole("min_levels", min_levels, 1)
        most = whole("max_levels", max_levels, max(2, fewest))
        bounds = Bounds(fewest, most, whole("min_paths", min_paths, BATCH_UNIT))
        strength = auto_or_positive("coupling", coupling, zero=True)
        if isinstance(sde, Map):
            raise ValueError("a Map has no step to refine, and so no levels; use `sensitivity`")
        if has_delay(sde):
            raise ValueError("mlmc does not measure the bias of a delay; use `sensitivity`")
        if stepper and not isinstance(stepper, EulerScheme):
            raise ValueError(f"mlmc couples Euler steps: use Euler or AdaptiveEuler, not {stepper}")
        if stepper and strength and strength * stepper.step >= 1:
            raise ValueError(
                f"coupling={strength} is unstable with {stepper}: keep coupling × step below ½"
            )
        model = Model(sde, observable, x0, arguments.rule, names=names, T=T, breaks=breaks)
        problem = examine(model)
        if (reduction := problem.found.reduction) and (reduction.span or reduction.has_then):
            raise ValueError(
                "mlmc sums means at T over its levels, so it takes no Statistic with lags or "
                "`then`; use `sensitivity` at two steps"
            )
        chosen = read_wrt(wrt, problem)
        arguments.require_bump("mlmc")
        if has_no_noise(problem):
            if strength:
                raise ValueError(
                    "the change of measure needs noise, and there is none; use coupling=0"
                )
            strength = 0.0
        call.begin(problem, chosen, _POLICY, T=T, coupling=strength)

        def work(call: Call) -> Answer:
            simulation = coarsest(call, T, strength)
            return Multilevel(call, simulation, tolerance.about(problem, chosen), bounds).answer()

        return checked(call, work)
