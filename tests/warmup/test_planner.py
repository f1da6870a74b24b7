"""Findings and plans are values, and every call chooses by the same rules."""

import dataclasses
import json
import math
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import (
    LORENZ_X0,
    Scaled,
    agrees,
    double_well_truth,
    first,
    height,
    problem_of,
    slope_of,
    square,
)
from tests.sampling.worker import call
from torchsens import SDE, expectation, mlmc, sensitivity, stationary
from torchsens.drivers.training import passes
from torchsens.model import NOTHING, Visit
from torchsens.model.audit import audit
from torchsens.models import DoubleWell, Lorenz63, OrnsteinUhlenbeck
from torchsens.warmup.pilot_budget import PilotBudget


@pytest.fixture
def plans(monkeypatch):
    """Those that `expectation` makes."""
    made, planned = [], passes.planned
    monkeypatch.setattr(passes, "planned", lambda *args: made.append(planned(*args)) or made[-1])
    return made


def test_nothing_can_be_written_to_a_model_its_findings_or_a_plan(plans):
    expectation(SDE(lambda x: -1.25 * x, 1.0), first, [0.0], 1.0, paths=16, check=False)
    (plan,) = plans
    problem = plan.simulation.problem
    for value in (plan, plan.simulation, problem, problem.model, problem.found):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(value, dataclasses.fields(value)[0].name, None)


def test_an_audit_that_amends_a_problem_leaves_the_first_as_it_was():
    far = torch.tensor(2.0)
    sde = SDE(lambda t, x: far * (t > 0.5) - x if float(x.max()) > 5 else -x, 1.0)
    before = problem_of(sde, first, [0.0], T=1.0)
    key, sources = before.key, len(before.found.capture.sources)
    after = audit(before, [Visit(0.7, torch.full((7, 1), 9.0))], NOTHING)
    assert after.found.amended and after.found.timed and len(after.theta) == sources + 1
    assert (before.key, len(before.found.capture.sources)) == (key, sources)
    assert not (before.f.timed or before.found.visits) and before.f.visited is None


def test_every_finite_call_takes_a_bare_tangent_where_errors_do_not_grow(plans):
    args = OrnsteinUhlenbeck(rate=1.5), square, [0.25]
    for estimate in (sensitivity(*args, 1.0, paths=64), mlmc(*args, 1.0, tol=0.1)):
        assert estimate.settings["estimator"] == "Pathwise()"
    expectation(*args, 1.2345, paths=64, check=False)
    assert repr(plans[0].simulation.estimator) == "Pathwise()"


def test_a_long_expectation_sees_the_rare_crossings_of_a_barrier():
    """Twins merge between crossings, and a bare tangent gives 2 on most batches."""
    well = DoubleWell(sigma=0.35)
    expectation(well, first, [1.0], math.inf, paths=512, seed=0, check=False).backward()
    truth = double_well_truth(first, tilt=0.0, sigma=0.35)[1]["tilt"]
    assert float(well.tilt.grad) == pytest.approx(float(truth), rel=0.15)


@pytest.mark.parametrize(("sigma", "estimator"), [(6.0, "Spring"), (0.05, "FiniteDifference")])
def test_a_long_expectation_takes_differences_where_the_noise_is_weak(sigma, estimator, plans):
    gain = torch.tensor(1e-3, requires_grad=True)  # whose slope dwarfs the others
    observable = lambda x: 1e3 * gain * height(x) + sigma
    expectation(Lorenz63(sigma=sigma), observable, LORENZ_X0, math.inf, paths=256, check=False)
    assert type(plans[0].simulation.estimator).__name__ == estimator


def test_no_bare_tangent_races_where_autograd_is_blind(monkeypatch):
    monkeypatch.setattr(
        "torchsens.drivers.long_time.averaging.Averaging.steps_to_go", lambda self: 1e30
    )
    ode = SDE(Scaled(lambda k, x: k - x - 0.5 * x.detach(), 1.0), 0.0)
    agrees(
        *slope_of(stationary(ode, first, [0.3], tol=0.01, seed=0, check=False)), 2 / 3, slack=1e-3
    )


def test_a_budget_charges_an_entrant_only_for_what_is_slow():
    quick, slow = PilotBudget(1e-8, 10**7), PilotBudget(1e-6, 10**7)
    assert quick.affords_pilots and quick.entry() == quick.entry(3) == 0 < quick.entry(40)
    assert not slow.affords_pilots and slow.entry() == slow.entry(40) == pytest.approx(30)


def test_an_old_long_run_keeps_its_memory_however_often_it_is_saved(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures/checkpoint-v2-stationary.json"
    path = Path(shutil.copy(fixture, tmp_path))
    sizes = set()
    for _ in range(2):
        call("stationary", tol=0.02, checkpoint=path)
        decisions = json.loads(path.read_text())["content"]["decisions"]
        stored = {key["kind"]: decision["result"] for key, decision in decisions}
        assert stored["response"] == stored["mixing"]["memory"]
        sizes.add(len(decisions))
    assert len(sizes) == 1
