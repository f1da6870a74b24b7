"""How close the rows of the model's records must be for them to have the errors of the data.

To save work they are thinned, and a step may be longer than the data's spacing. That overstates the
error of whatever changes faster, as a fast part of the state does, or a difference of close lags.
"""

from torch import Tensor

from torchsens.fitting.descent import Descent
from torchsens.fitting.matrices import log_errors
from torchsens.fitting.trials import Trials

_FACTOR = 4  # in the spacing, which halves the error of a mean of independent rows
_ROWS, _MEMORIES = 512, 16  # records, and their length: about the cost of one value
_FALLS = 0.85  # of an error: a smaller gain is not worth the work
_SURE = 3  # deviations of the measured ratio


def closer_rows(descent: Descent, *, free: bool) -> Trials:
    """The descent's trials, or denser ones if those clearly lower some parameter's error."""
    trials = descent.trials
    if not trials.data.duration or (denser := _denser(trials, free)) is trials:
        return trials
    assert descent.linear
    mixtures, rows = descent.mixtures(descent.linear), trials.problem.pilot_paths(_ROWS)

    def errors(own: Trials) -> tuple[Tensor, Tensor]:
        return log_errors(descent.brief(own, rows, _MEMORIES * own.simulation.memory) @ mixtures)

    found, (before, doubt) = trials, errors(trials)
    while denser is not found:
        after, more = errors(denser)
        if not ((after - before + _SURE * (doubt + more).sqrt()).exp() < _FALLS).any():
            return trials if found is trials else denser  # the last gain may be just out of sight
        found, denser, before, doubt = denser, _denser(denser, free), after, more
    return found


def _denser(trials: Trials, free: bool) -> Trials:
    return trials.with_rows(trials.apart / _FACTOR, free=free)
