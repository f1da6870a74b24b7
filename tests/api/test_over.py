import math

import pytest
import torch

from tests.helpers import first, same
from torchsens import SDE, Estimate, TrustWarning, sensitivity, stationary
from torchsens.cli import main
from torchsens.models import OrnsteinUhlenbeck

RATES = [0.5, 1.2, 1.7, 4.0]


def square(x):
    return x[:, 0] ** 2


def test_a_curve_and_its_slopes_follow_the_closed_form():
    model, rates = OrnsteinUhlenbeck(), torch.tensor(RATES)
    curve = stationary(model, square, [1.0], wrt="rate", over={"rate": RATES}, seed=0)
    assert curve.converged and list(curve.by_value) == RATES and model.rate == 1
    assert ((curve.value - 0.5 / rates).abs() < 5 * curve.value_stderr).all()
    assert ((curve.grad["rate"] + 0.5 / rates**2).abs() < 5 * curve.grad_stderr["rate"]).all()
    checks = [point.settings["check"] for point in curve.by_value.values()]
    assert [text.startswith("passed") for text in checks] == [True, True, False, True]


def test_each_point_is_what_a_call_at_that_value_gives(tmp_path):
    model, options = OrnsteinUhlenbeck(mean=[0.0, 1.0]), {"paths": 512, "seed": 3, "check": False}
    observables = {"first": first, "both": torch.clone}
    curve = sensitivity(model, observables, [1.0, 1.0], 1.0, over={"mean[1]": (2, 5)}, **options)
    alone = sensitivity(OrnsteinUhlenbeck(mean=[0.0, 5.0]), observables, [1.0, 1.0], 1.0, **options)
    same(curve.by_value[5], alone, rtol=0)
    assert curve["both"].grad["mean"].shape == (2, 2, 2)
    curve.save(tmp_path / "curve.json")
    same(Estimate.load(tmp_path / "curve.json").by_value[5], alone, rtol=0)
    (x0, x1), (y0, y1) = curve["both"].plot().axes[1].lines[-1].get_data()
    assert (y1 - y0) / (x1 - x0) == pytest.approx(1 - math.exp(-1), rel=0.01)


def test_a_point_with_no_answer_spoils_no_other():
    model = OrnsteinUhlenbeck()
    with pytest.warns(TrustWarning, match="^on the curve, at rate = -1: "):
        curve = stationary(model, square, [1.0], wrt="sigma", over={"rate": [-1, 2]}, seed=0)
    bad, good = curve.by_value.values()
    assert not (curve.converged or bad.converged) and bad.grad_stderr["sigma"].isinf()
    assert good.converged and not good.warnings
    assert abs(good.grad["sigma"] - 0.5) < 5 * good.grad_stderr["sigma"]


def test_a_curve_may_begin_with_no_noise():
    over = {"sigma": [0.0, 2.0]}
    curve = sensitivity(SDE(torch.neg, 0.0), square, [0.0], 1.0, paths=4096, over=over, seed=0)
    exact = torch.tensor([0, 2 * (1 - math.exp(-2))])
    assert ((curve.value - exact).abs() <= 5 * curve.value_stderr).all()


def test_a_checkpoint_takes_more_values(tmp_path):
    def curve(values):
        options = {"paths": 512, "seed": 0, "check": False, "checkpoint": tmp_path / "run.json"}
        return sensitivity(OrnsteinUhlenbeck(), first, [1.0], 1.0, over={"rate": values}, **options)

    few, more = curve([1, 2]), curve([3, 2])
    same(more.by_value[2], few.by_value[2], rtol=0)
    assert abs(more.value[0] - math.exp(-3)) < 5 * more.value_stderr[0]


@pytest.mark.parametrize(
    "over",
    [
        *({"speed": [1]}, {"rate": []}, {"rate": [1, 1]}, {"rate": [math.nan]}, {"rate": "fast"}),
        *({"rate[1]": [1]}, {"rate": [1], "mean": [1]}, {"rate": range(2000)}, [1, 2]),
    ],
)
def test_a_bad_sweep_is_refused(over):
    with pytest.raises((TypeError, ValueError), match="over must be"):
        stationary(OrnsteinUhlenbeck(), first, [1.0], over=over)


def test_the_command_line_prints_a_row_for_each_value(capsys):
    command = "sensitivity ou --T 1 --paths 512 --wrt rate --no-check --over mean=-1:1:3"
    assert main(command.split()) == 0
    rows = capsys.readouterr().out.splitlines()[:4]
    assert [row.split()[0] for row in rows] == ["mean", "-1", "0", "1"]
