import pytest

from torchsens.programs.lag_cycle import common_spacing


@pytest.mark.parametrize(
    ("lags", "period", "spacing"),
    [([0, 0.5], 365.25, 0.25), ([0, 0.5], 365, 0.5), ([0], 7, 7), ([0, 0.3, 0.5], 0, 0.1)],
)
def test_the_spacing_divides_each_lag_however_long_the_period(lags, period, spacing):
    assert common_spacing(lags, 0.5, period) == pytest.approx(spacing, rel=1e-9)
