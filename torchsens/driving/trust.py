"""Signs in a tally that its error bars are not to be believed."""

from torchsens.driving.call import Call
from torchsens.errors import warn
from torchsens.estimators import Pathwise
from torchsens.sampling.moments import Tally
from torchsens.sampling.simulation import Simulation


def is_trustworthy(
    call: Call, tally: Tally, row: int, simulation: Simulation, *, where: str = ""
) -> bool:
    """Warns of each sign that it finds."""
    dominated = tally.dominated[row]
    if isinstance(call.arguments.estimator, Pathwise):  # with no weight, tails should be light
        dominated |= tally.kurtosis[row] > 30 + tally.paths / 50
    if call.wrt.start and len(call.problem.starts) > 1:  # each path sees one of the points
        dominated[:, 1 + call.wrt.size :] = False
    if dominated.any():
        first = dominated.nonzero()[0].tolist()
        warn(
            f"a few paths dominate the variance of {call.label(*first)}{where} (kurtosis "
            f"{float(tally.kurtosis[row][tuple(first)]):.3g}), so its error bar cannot be trusted. "
            "Under chaos the variance explodes unless the estimator is a strong enough Spring; "
            "for a rare event, use more paths"
        )
    one_sided = not simulation.smooth and bool((tally.variance[row, :, 0] == 0).any())
    if one_sided:
        warn(one_sided_message(tally.paths))
    unseen = _unseen_chance(call, tally, row, simulation)
    if unseen:
        warn(
            f"no draw on these {tally.paths:,} paths has changed with {unseen!r}, which moves a "
            "probability, so its gradient is not zero but unknown; use more paths"
        )
    return not (dominated.any() or one_sided or unseen)


def _unseen_chance(call: Call, tally: Tally, row: int, simulation: Simulation) -> str:
    wrt, chances = call.wrt, simulation.problem.f.recording.chances
    variances = wrt.split(tally.variance[row, :, 1:]) if chances and wrt.size else ()
    named = zip(wrt.names, wrt.places, variances)
    return next((name for name, place, own in named if place in chances and not own.any()), "")


def one_sided_message(paths: int) -> str:
    return (
        f"all {paths:,} paths fell on one side of the observable's jump, so its gradient is not "
        "zero but unknown; use more paths"
    )
