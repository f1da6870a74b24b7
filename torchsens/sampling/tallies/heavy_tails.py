"""Signs in a tally that its error bars are not to be believed."""

from torchsens.errors import warn
from torchsens.estimators import Pathwise
from torchsens.sampling.call.call import Call
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary
from torchsens.sampling.tallies.moments import Tally


def is_trustworthy(
    call: Call,
    tally: Tally,
    row: int,
    simulation: Simulation,
    summary: Summary,
    *,
    where: str = "",
) -> bool:
    """Whether the error bars hold; warns if not. `summary` has those that will be reported."""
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
    if one_sided := is_one_sided(simulation, tally, row, summary):
        warn(one_sided_message(tally.paths))
    return not (dominated.any() or one_sided)


def is_one_sided(simulation: Simulation, tally: Tally, row: int, summary: Summary) -> bool:
    """Whether no path has crossed some jump, and nothing in the error allows for that."""
    found = simulation.problem.found
    spreads = [found.largest(summary.error[:, :1])]
    if found.reduction and "raw" in tally.moments:
        pairs, raw = zip(found.reduction.terms, found.reduction.raws), tally.moments["raw"]
        jumping = (rows for term, rows in pairs if term.statistic.then and term.branches)
        spreads += [raw.variance[min(row, len(raw.variance) - 1), rows] for rows in jumping]
    return not simulation.smooth and any((spread == 0).any() for spread in spreads)


def one_sided_message(paths: int) -> str:
    return (
        f"all {paths:,} paths fell on one side of the observable's jump, so its gradient is not "
        "zero but unknown; use more paths"
    )
