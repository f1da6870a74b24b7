"""Every experiment runs, at a size that proves nothing else."""

import importlib
import json

import pytest

from experiments.benchmarks import ours, peers_torch
from experiments.benchmarks.averages import AVERAGES
from experiments.common import Experiment
from experiments.paper.__main__ import NAMES
from tests.helpers import agrees

pytestmark = pytest.mark.filterwarnings("ignore::torchsens.TrustWarning")


@pytest.mark.sweep
@pytest.mark.parametrize(
    "module",
    [
        *(f"paper.{name}" for name in NAMES),
        "coverage",
        "coverage_of_statistics",
        "emulator",
        "closure_lorenz96",
        "laser",
        "neural_operator",
        "outbreak",
    ],
)
def test_an_experiment_leaves_a_figure_numbers_and_logs(module, tmp_path):
    pytest.importorskip(
        {"neural_operator": "neuralop", "laser": "reservoirpy"}.get(module, "torch")
    )
    importlib.import_module(f"experiments.{module}").run(Experiment("own", "cpu", tmp_path, "tiny"))
    assert (tmp_path / "own.png").stat().st_size > 5000
    assert json.loads((tmp_path / "own.json").read_text())
    assert list(tmp_path.rglob("events.out.tfevents.*"))


def test_the_benchmarks_peers_estimate_what_we_do():
    (a, variance), (b, _) = (
        ours.runner("lorenz96", "fused")(8192),
        peers_torch.runner("lorenz96", "eager")(8192),
    )
    agrees(a, (2 * variance / 8192) ** 0.5, b, power=0.05)


def test_the_benchmarks_differences_find_lorenzs_slope(monkeypatch):
    name = "Lorenz, σ = 6"
    monkeypatch.setitem(AVERAGES, name, AVERAGES[name]._replace(kept=1000))
    agrees(*peers_torch.averager(name, "")(1024, 0), 0.935, power=0.02)
