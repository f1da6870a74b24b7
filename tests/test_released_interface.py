import math

import pytest

from tests import released_program
from tests.helpers import agrees


@pytest.mark.parametrize("results", [released_program.results, released_program.second_results])
def test_a_program_written_against_a_release_still_runs(results, tmp_path):
    for horizon, _, slope, error, _ in results(tmp_path):
        truth = 1 - math.exp(-1) if horizon == "T" else 1.0
        agrees(slope, error, truth, slack=0.01)  # the slack is for Euler's steps
