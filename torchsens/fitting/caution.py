"""How much of the usual nugget the weights may keep, if it is not to hide what the data tell."""

from torchsens.fitting.descent import Descent
from torchsens.fitting.misfit import less_caution, whitening

_SLIGHT = 1e-3  # of the nugget: so little that it hides nothing of lags 1% of the memory apart


def caution_for(descent: Descent) -> float:
    """Lower than the descent's, if the nugget blurs an entry, or makes a change look unfelt."""
    value, linear, caution = descent.value, descent.linear, descent.caution
    if linear is None or value.records is None or descent.rough or not descent.precise:
        return caution
    if (less := less_caution(value, descent.weights, linear.felt, caution)) < caution:
        return less
    if not linear.weakly_felt.shape[1]:
        return caution
    weights = whitening(descent.trials, value, full=True, caution=_SLIGHT * caution)
    return _SLIGHT * caution if linear.hides(descent.linear_under(weights)) else caution
