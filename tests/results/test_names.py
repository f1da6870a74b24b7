"""The user's names are text, and a failure to log costs no result."""

import io
from unittest.mock import Mock

import pytest
import torch

from tests.helpers import first, scalars
from torchsens import Map, expectation, sensitivity
from torchsens.model.observables.term import Section
from torchsens.results.plots import fit

CHAIN = Map(lambda x: x / 2, 0)
QUICK = {"paths": 2, "check": False, "backend": "torch"}


def test_each_name_has_a_chart_of_its_own(tmp_path):
    names = ["a b", "ab", "v[0]", "$_$", "mean energy"]
    asked = {name: lambda x, n=n: x[:, 0] + n for n, name in enumerate(names)}
    expectation(CHAIN, asked | {"v": lambda x: x + 5}, [0.0], 1, writer=tmp_path, **QUICK)
    means = {tag: points[0][1] for tag, points in scalars(tmp_path)[0].items() if "/mean" in tag}
    tags = ["a b", "ab", "v[0]", "$_$", "meanenergy", "v[0] (2)"]
    assert [means[f"value/{tag}/mean"] for tag in tags] == [0, 1, 2, 3, 4, 5]


def test_a_figure_shows_names_as_they_are_and_its_numbers_as_mathematics():
    sections, labels = [Section("$_$", (2,), "frequency", (1.0, 2.0))], ["_rate", "$^$"]
    curves = dict.fromkeys(["data", "model"], torch.tensor([[1.0, 1e3], [0.1, 0.1]]))
    figure = fit.draw(sections, [], curves, {}, labels, torch.rand(3, 2), torch.eye(2))
    figure.savefig(io.BytesIO(), dpi=20)
    spectrum, draws, *_ = figure.axes
    assert spectrum.get_ylabel().startswith("$_$")
    assert all(number.get_parse_math() for number in spectrum.get_yticklabels())
    assert [draws.get_xlabel(), draws.get_ylabel()] == labels


@pytest.mark.parametrize("call", [sensitivity, expectation])
@pytest.mark.parametrize("fault", ["add_scalar", "flush", "folder"])
def test_a_writer_that_fails_costs_one_warning(call, fault, tmp_path):
    writer = Mock(**{f"{fault}.side_effect": OSError("disk full")})
    if fault == "folder":
        (writer := tmp_path / "a file").touch()
    with pytest.warns(RuntimeWarning, match="could not log") as heard:
        result = call(CHAIN, first, [1.0], 1, writer=writer, **QUICK)
    assert getattr(result, "value", result) == 0.5
    assert [each.category for each in heard].count(RuntimeWarning) == 1
