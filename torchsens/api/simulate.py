"""The paths themselves."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from torchsens.api.times import read_increasing
from torchsens.backends.base import Paths
from torchsens.drivers.training.plan_cache import repeatable_simulation
from torchsens.errors import whole
from torchsens.model import NOTHING, Model, Start, examine
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.state.layout import some_coordinates
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.memory import check_output_fits
from torchsens.sampling.paths.trajectories import trajectories
from torchsens.sde import Map
from torchsens.steppers import Stepper
from torchsens.utils import trees


@graph_break
def simulate(
    sde: Any,
    x0: Start,
    times: Iterable[float],
    paths: int | None = None,
    *,
    breaks: Iterable[float] = (),
    names: Mapping[str, str] | None = None,
    stepper: Stepper | None = None,
    check: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Any:
    """The states at `times`, `(len(times), paths, *shape)`, or the same parts as `x0` has.

    They carry no gradient. The step is chosen as in `sensitivity`.

    Args:
        times: in increasing order. Paths leave `x0` at time 0, which need not be among them.
        paths: by default, one for each start. They take an ensemble's starts in turn, in order.

    The other arguments are those of `sensitivity`.
    """
    arguments = Arguments.among(locals() | dict.fromkeys(["estimator", "writer", "group"]))
    with open_call("simulate", arguments) as call:
        asked = read_increasing(times)
        T = float(asked[-1]) or (sde.dt if isinstance(sde, Map) else 1.0)
        model = Model(sde, some_coordinates, x0, arguments.rule, names=names, T=T, breaks=breaks)
        count = None if paths is None else whole("paths", paths, 1)
        problem = examine(model)
        model, rows = problem.model, problem.found.rows
        width = model.layout.given.size
        count = count or (len(model.x0) if model.is_ensemble else 1)
        check_output_fits(len(asked) * count * width, model.x0)
        if problem.dt:
            offsets = (asked / problem.dt + 0.5).frac() - 0.5
            problem.timeline.check_whole("each of times", float(asked[offsets.abs().argmax()]))
        call.begin(problem, NOTHING, Policy())
        batch = Paths(call.run.stream(Key("paths")), 0, math.ceil(count / rows))
        states = trajectories(repeatable_simulation(call), asked, batch, call.reporter.advance)
        shaped = model.layout.shaped(states.view(len(asked), -1, width)[:, :count].flatten(0, 1))
        parts = (part.unflatten(0, (-1, count)) for part in trees.leaves(shaped).values())
        return trees.rebuilt(shaped, parts)
