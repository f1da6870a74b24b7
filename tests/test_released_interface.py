import math

from tests import released_program
from tests.helpers import agrees


def test_a_program_written_against_the_first_release_still_runs(tmp_path):
    for horizon, _, slope, error, _ in released_program.results(tmp_path):
        truth = 1 - math.exp(-1) if horizon == "T" else 1.0
        agrees(slope, error, truth, slack=0.01)  # the slack is for Euler's steps
