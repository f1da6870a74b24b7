import sys

import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import first, scalars
from torchsens import sensitivity
from torchsens.models import OrnsteinUhlenbeck
from torchsens.reporting.reporter import progress_bar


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
