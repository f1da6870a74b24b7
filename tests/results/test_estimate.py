import json
from pathlib import Path

import pytest
import torch

from tests.helpers import LINEAR_X0, linear, quadratic, same
from torchsens import Estimate, Euler, Spring, TrustWarning, sensitivity, stationary
from torchsens.models import OrnsteinUhlenbeck
from torchsens.results.table import digits

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("estimate-v*.json"))


@pytest.fixture(scope="module")
def estimate():
    options = {
        "paths": 4096,
        "times": [0.5],
        "estimator": Spring(1),
        "stepper": Euler(0.25),
        "seed": 0,
    }
    return sensitivity(linear(), quadratic, LINEAR_X0, 1.0, **options)


def test_a_result_survives_its_file(estimate, tmp_path):
    estimate.save(tmp_path / "result.json")
    loaded = Estimate.load(tmp_path / "result.json")
    same(loaded, estimate, rtol=0)
    assert loaded.to_dict() == estimate.to_dict() and str(loaded) == str(estimate)


def holds(saved, stored):
    """Whether all that a release stored is saved again, in the present version."""
    if isinstance(stored, dict):
        return all(holds(saved[key], stored[key]) for key in stored.keys() - {"version"})
    if isinstance(stored, list):
        return all(holds(*pair) for pair in zip(saved, stored, strict=True))
    return saved == stored


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_stored_results_open_whole(path):
    loaded = Estimate.load(path)
    assert holds(loaded.to_dict(), json.loads(path.read_text()))
    assert loaded.plot().axes and "d/d rate" in str(loaded)


def test_numbers_that_are_not_finite_are_strict_json():
    with pytest.warns(TrustWarning):
        failed = stationary(OrnsteinUhlenbeck(-1.0), lambda x: x, [1.0], tol=0.1, seed=0)
    loaded = Estimate.from_dict(json.loads(json.dumps(failed.to_dict(), allow_nan=False)))
    torch.testing.assert_close(
        (loaded.grad, loaded.grad_stderr), (failed.grad, failed.grad_stderr), equal_nan=True
    )
    assert loaded.warnings == failed.warnings != []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_was_saved_again_on_windows_opens(encoding, estimate, tmp_path):
    (tmp_path / "result.json").write_text(
        json.dumps(estimate.to_dict(), indent=1), encoding, newline="\r\n"
    )
    same(Estimate.load(tmp_path / "result.json"), estimate, rtol=0)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"version": 4}, "upgrade"), ({"format": "x"}, "not a"), ({"grad": 3}, "damaged")],
)
def test_a_strange_file_is_refused(change, words, estimate):
    with pytest.raises(ValueError, match=words):
        Estimate.from_dict(estimate.to_dict() | change)


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.93512, 0.00213), ("0.9351", "0.0021")),
        ((24696.5, 340.0), ("24700", "340")),
        ((1.234567e-8, 2e-11), ("1.2346e-08", "2.0e-11")),
        ((2.0, 0.0), ("2", "0")),
    ],
)
def test_digits_are_cut_to_the_error(numbers, text):
    assert digits(*numbers) == text


def test_the_table_names_every_entry(estimate):
    rows = {
        line.rsplit(None, 2)[0]: line.split()[-2:]
        for line in str(estimate).split("\n\n")[0].splitlines()[1:]
    }
    grad, error = (
        estimate.grad["drift.matrix"][1, 0, 1],
        estimate.grad_stderr["drift.matrix"][1, 0, 1],
    )
    assert len(rows) == 18 and tuple(rows["d/d drift.matrix[1, 0, 1]"]) == digits(
        float(grad), float(error)
    )
