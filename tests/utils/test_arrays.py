import numpy as np
import pandas as pd
import pytest
import torch

from torchsens import SDE, Exponential, Map, simulate
from torchsens.models import Lorenz96
from torchsens.utils.arrays import as_tensor

NUMBERS = np.array([1.0, 2.0, 3.0])
MASKED = np.ma.masked_equal([1, 2, -999], -999)
ARRAYS = {
    "reversed": NUMBERS[::-1].copy()[::-1],
    "big-endian": NUMBERS.astype(">f4"),
    "long double": NUMBERS.astype(np.longdouble),
    "objects": NUMBERS.astype(object),
    "read-only": np.broadcast_to(NUMBERS, 3),
    "a field": np.array([(1, 0), (2, 0), (3, 0)], "f8,i1")["f0"],
    "nothing masked": np.ma.array(NUMBERS),
    "pandas": pd.Series(NUMBERS, index=[7, 8, 9]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ARRAYS)
def test_any_real_array_is_read(name):
    assert as_tensor(ARRAYS[name]).tolist() == [1, 2, 3]


def test_every_argument_takes_a_reversed_array():
    array, chain = ARRAYS["reversed"], Map(lambda s: {"q": s["q"] / 2}, {"q": np.zeros(3)[::-1]})
    states = simulate(chain, {"q": array}, array, check=False, backend="torch")["q"]
    assert states[-1, 0].tolist() == [1 / 8, 2 / 8, 3 / 8]
    assert Exponential(0.1, array).linear.tolist() == [1, 2, 3]
    assert Lorenz96(4, np.arange(4.0)[::-1]).forcing.tolist() == [3, 2, 1, 0]


@pytest.mark.filterwarnings("ignore:Creating a tensor from a list")
@pytest.mark.parametrize("x0", [MASKED, [MASKED, MASKED], {"q": MASKED}])
def test_a_masked_entry_is_refused(x0):
    with pytest.raises(ValueError, match="x0 must be finite"):
        simulate(Map(lambda x: x, 0), x0, [1])
    with pytest.raises(ValueError, match="sigma must be finite"):
        SDE(torch.neg, MASKED)
