"""Signs in a tally that its error bars are not to be believed."""

from torchsens.driving.call import Call
from torchsens.errors import warn
from torchsens.estimators import Pathwise
from torchsens.problem.odds import rarest
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import round_up
from torchsens.sampling.simulation import Simulation

_EVENTS, _EVENTS_FOR_SLOPE = 20, 200  # a bump changes only some per cent of them
_MOST_PATHS = 2**23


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
    if one_sided := is_one_sided(simulation, tally, row):
        warn(one_sided_message(tally.paths))
    rare = has_too_few_events(simulation, tally.paths)
    unseen = not rare and _unseen_chance(call, tally, row, simulation)
    if unseen:
        warn(
            f"no draw on these {tally.paths:,} paths has changed with {unseen!r}, which may move a "
            "probability, so its gradient is not zero but unknown; use more paths"
        )
    return not (dominated.any() or one_sided or rare or unseen)


def is_one_sided(simulation: Simulation, tally: Tally, row: int) -> bool:
    """Whether no path has crossed some jump. An empty bin beside full ones has an error instead."""
    found = simulation.problem.found
    spreads = [found.largest(tally.variance[row, :, :1])]
    if found.reduction and "raw" in tally.moments:
        pairs, raw = zip(found.reduction.terms, found.reduction.raws), tally.moments["raw"]
        jumping = (rows for term, rows in pairs if term.statistic.then and term.branches)
        spreads += [raw.variance[min(row, len(raw.variance) - 1), rows] for rows in jumping]
    return not simulation.smooth and any((own == 0).any() for own in spreads)


def enough_for_events(simulation: Simulation, paths: int) -> int:
    """At least so many paths. An event that needs too many more is only warned of."""
    needed = _paths_for_events(simulation)
    return round_up(needed) if paths < needed < _MOST_PATHS else paths


def _paths_for_events(simulation: Simulation) -> float:
    """On which the rarest outcome of a map's own draws happens often enough for an error bar."""
    problem = simulation.problem
    moves = simulation.estimator and problem.f.recording.chances
    return (_EVENTS_FOR_SLOPE if moves else _EVENTS) / (rarest(problem) * max(1, simulation.steps))


def has_too_few_events(simulation: Simulation, paths: int) -> bool:
    """Warns if so."""
    if few := paths < (needed := _paths_for_events(simulation)):
        warn(
            f"an outcome of the step's draws is too rare for {paths:,} paths, so its effect is not "
            f"zero but unknown; use {needed:.2g} paths or more"
        )
    return few


def _unseen_chance(call: Call, tally: Tally, row: int, simulation: Simulation) -> str:
    wrt, step = call.wrt, simulation.problem.f.recording
    chances = step.reads if "x" in step.chances else step.chances
    variances = wrt.split(tally.variance[row, :, 1:]) if chances and wrt.size else ()
    named = zip(wrt.names, wrt.places, variances)
    return next((name for name, place, own in named if place in chances and not own.any()), "")


def one_sided_message(paths: int) -> str:
    return (
        f"all {paths:,} paths fell on one side of the observable's jump, so its gradient is not "
        "zero but unknown; use more paths"
    )
