import math
import sys

import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import first, scalars, square
from torchsens import FiniteDifference, Spring, limits, mlmc, sensitivity, stationary
from torchsens.models import OrnsteinUhlenbeck
from torchsens.results.progress import tensorboard
from torchsens.results.progress.reporter import progress_bar


def run(**options):
    return sensitivity(
        OrnsteinUhlenbeck(), first, [1.0], 1.0, tol=0.005, wrt="rate", seed=0, **options
    )


def test_running_figures_reach_a_writer_that_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        estimate = run(writer=writer, times=[0.5])
        assert writer.file_writer is not None
    logged, _ = scalars(tmp_path)
    expected = {
        "value/mean": estimate.value,
        "grad.rate/mean": estimate.grad["rate"],
        "grad.rate/stderr": estimate.grad_stderr["rate"],
        "grad.rate/variance": estimate.grad_variance["rate"],
        "run/throughput": estimate.steps / estimate.seconds,
    }
    for tag, number in expected.items():
        assert len(logged[tag]) > 1 and logged[tag][-1] == (
            estimate.steps,
            pytest.approx(float(number)),
        )
    assert logged["by_time/value/mean"][0][1] == pytest.approx(float(estimate.by_time[0.5].value))


def test_the_bar_is_quiet_off_a_terminal(capsys, monkeypatch):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    assert "sensitivity:" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert progress_bar("run", None) is not None and progress_bar("run", False) is None


def test_each_level_is_a_run_of_its_own_and_the_old_tags_stay(tmp_path):
    estimate = mlmc(
        OrnsteinUhlenbeck(), first, [1.0], 1.0, tol=0.005, wrt="rate", seed=0, writer=tmp_path
    )
    logged, _ = scalars(tmp_path)
    for number, level in enumerate(estimate.levels):
        base = " (base)" if level is estimate.levels[0] else ""
        level_logged, _ = scalars(tmp_path / f"level dt {level.step:.3g}{base}")
        expected = pytest.approx(math.log2(level.variance))
        assert level_logged["each_level/log2_variance"][-1] == (estimate.steps, expected)
        assert dict(logged["against_level_number/log2_variance"])[number] == expected
        assert f"level_variance/dt_{level.step:.3g}" in logged


@pytest.mark.parametrize(
    ("name", "estimator"), [("window", Spring()), ("bump", FiniteDifference())]
)
def test_windows_and_bumps_are_runs_too(name, estimator, tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "_REDRAW", 0.0)  # so that unfinished runs are drawn
    options = {"wrt": "rate", "seed": 0, "writer": tmp_path, "estimator": estimator}
    estimate = stationary(OrnsteinUhlenbeck(), square, [1.0], tol=0.02, **options)
    assert len(getattr(estimate, f"by_{name}")) > 2
    for key, rung in getattr(estimate, f"by_{name}").items():
        logged, _ = scalars(tmp_path / f"{name} {key:.3g}")
        assert logged[f"each_{name}/gradient"][-1][1] == pytest.approx(float(rung.grad["rate"]))


def test_long_work_is_forecast_once_unless_the_user_asks_for_quiet(capsys, monkeypatch):
    monkeypatch.setattr(limits, "FORECAST_SECONDS", 0.0)
    monkeypatch.setattr(limits, "PILOT_SECONDS", 0.0)
    run()
    assert capsys.readouterr().err.count("sensitivity will take about") == 1
    run(progress=False)
    assert capsys.readouterr().err == ""
