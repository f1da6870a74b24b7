"""What `measure` costs against the number of lags, beside SciPy's values with no errors."""

from argparse import Namespace
from functools import partial

import numpy as np
import scipy.signal

import torchsens
from experiments.benchmarks.measure import side_by_side, spread, table
from torchsens.statistics import autocovariance

ROWS = 10**6


def row(gaps: float) -> list[str]:
    generator = np.random.default_rng(0)
    whole = scipy.signal.lfilter([1], [1, -0.9], generator.normal(size=ROWS))
    record = np.where(generator.random(ROWS) < gaps, np.nan, whole)
    calls = {
        str(lags): partial(torchsens.measure, autocovariance(lambda x: x, range(lags)), record, 1)
        for lags in (40, 400)
    }
    timed = side_by_side(calls | {"SciPy": partial(scipy.signal.correlate, whole, whole)}, 3)
    few, many, peer = (timing.seconds for timing in timed.values())
    return [f"{gaps:.0%}", spread(few), spread(many), spread(many / few), spread(many / peer)]


def run(args: Namespace) -> None:
    heads = ["gaps", "40 lags, s", "400 lags, s", "400 / 40 lags", "400 lags / SciPy's FFT"]
    table(heads, [row(0.0), row(0.05)])
