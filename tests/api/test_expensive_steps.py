"""Long runs of large states that do not fuse: few paths, one batch, and an early estimate."""

import math

import pytest
import torch

from tests.helpers import Scaled, agrees
from torchsens import SDE, Map, TrustWarning, stationary
from torchsens.sampling.paths.shared_batch import SharedBatch
from torchsens.sampling.simulation import Meter, OutOfTime
from torchsens.warmup.bumps.shared_ladder import SharedLadder

SITES = 64
OPTIONS = {"backend": "torch", "seed": 0}


def energy(x):
    return x.square().mean(1)


def ring(k, x):
    """A rotation of the sites leaves the variance at 1 / (1 − k²)."""
    return k * x.roll(1, 1)


def on_the_ring(tol=0.05, **options):
    return stationary(
        Map(Scaled(ring, 0.7), 1.0), energy, torch.zeros(SITES), tol=tol, **OPTIONS, **options
    )


VARIANCE, SLOPE = 1 / 0.51, 1.4 / 0.51**2


def is_right(estimate, power):
    agrees(estimate.value, estimate.value_stderr, VARIANCE)
    agrees(estimate.grad["step.k"], estimate.grad_stderr["step.k"], SLOPE, power=power)


def test_a_few_paths_give_the_slope_of_a_field():
    estimate = on_the_ring()
    is_right(estimate, 0.05)
    assert (
        estimate.converged
        and estimate.paths < 256
        and estimate.settings["check"].startswith("passed")
    )


def test_a_shared_batch_gives_what_separate_ones_do(monkeypatch):
    def drift(k, x):
        return -k[0] * x + k[1] * x.roll(1, 1).tanh() + k[2]

    call = SDE(Scaled(drift, [1.0, 0.3, 0.2]), 1.0), energy, torch.zeros(SITES).double()
    rows, draw = [], SharedBatch.draw
    monkeypatch.setattr(SharedBatch, "draw", lambda self: rows.append(self.rows) or draw(self))
    shared = stationary(*call, tol=0.05, check=False, **OPTIONS)
    assert rows[0] > 2 * 32 + 16
    monkeypatch.setattr(SharedBatch, "fits", lambda _: False)
    apart = stationary(*call, tol=0.05, check=False, **OPTIONS)
    assert shared.steps == apart.steps and shared.by_bump.keys() == apart.by_bump.keys()
    for a, b in zip([shared, *shared.by_bump.values()], [apart, *apart.by_bump.values()]):
        torch.testing.assert_close(
            (a.value, a.grad, a.grad_stderr), (b.value, b.grad, b.grad_stderr)
        )


def test_a_bump_that_blows_up_in_the_shared_batch_is_left_behind(monkeypatch):
    def steep(k, x):
        return ring(k, x) * (1 + 1e4 * (k - 0.8).clamp(min=0) * (x.abs().amax(1, True) > 7))

    tops, go_below = [], SharedLadder.go_below
    monkeypatch.setattr(
        SharedLadder, "go_below", lambda self, top: tops.append(top) or go_below(self, top)
    )
    call = Map(Scaled(steep, 0.7), 1.0), energy, torch.zeros(SITES)
    is_right(stationary(*call, tol=0.05, check=False, **OPTIONS), 0.05)
    assert tops


def stopping(monkeypatch, method, share):
    """Time runs out at this share of the first batch that `method` draws, and for ever after."""
    add, stop = Meter.add, []

    def counted(meter, steps):
        add(meter, steps)
        if stop and meter.steps >= stop[0]:
            raise OutOfTime

    def drawing(batch):
        simulation = batch.leader.simulation
        stop.append(simulation.meter.steps + share * batch.rows * simulation.steps)
        return method(batch)

    monkeypatch.setattr(Meter, "add", counted)
    monkeypatch.setattr(SharedBatch, "draw", drawing)


def test_paths_that_time_cuts_short_still_give_a_slope(monkeypatch):
    whole = on_the_ring(0.4, check=False)
    stopping(monkeypatch, SharedBatch.draw, 0.5)
    with pytest.warns(TrustWarning) as heard:
        estimate = on_the_ring(0.4, max_seconds=999)
    assert "response" in str(heard[0].message) and "so far" in str(heard[-1].message)
    assert estimate.settings["duration"] == pytest.approx(whole.settings["duration"] / 3)
    assert not estimate.converged
    is_right(estimate, 0.4)


def test_before_the_bumped_paths_have_settled_it_says_how_long_is_needed(monkeypatch):
    stopping(monkeypatch, SharedBatch.draw, 0.1)
    with pytest.warns(TrustWarning, match=r"no estimate yet; allow \S+ minutes or more"):
        estimate = on_the_ring(max_seconds=999)
    assert float(estimate.value) == pytest.approx(VARIANCE, rel=0.02)
    assert estimate.grad_stderr["step.k"] == math.inf


def test_a_deadline_or_a_checkpoint_changes_no_number(tmp_path):
    plain = on_the_ring(check=False)
    for options in ({"max_seconds": 999}, *[{"checkpoint": tmp_path / "run"}] * 2):
        other = on_the_ring(check=False, **options)
        assert (other.steps, other.value, other.grad) == (plain.steps, plain.value, plain.grad)


def test_masked_modes_set_neither_the_bump_nor_a_pilot_from_x0():
    kept = torch.arange(SITES) < SITES // 2

    def step(k, x):  # the masked half only decays, slowly, toward a rounding error
        return torch.where(kept, k * x, (0.85 + 0.2 * k) * x - 0.1 * x + 1e-9)

    noise = kept.double()
    call = Map(Scaled(step, 0.7), noise), lambda x: 2 * energy(x), noise
    estimate = stationary(*call, tol=0.05, **OPTIONS)
    is_right(estimate, 0.05)
    assert estimate.steps < 5e5


@pytest.mark.sweep
def test_a_stiff_field_takes_long_steps_and_is_checked_within_one():
    def drift(k, u):
        return 1e4 * (u.roll(1, 1) - 2 * u + u.roll(-1, 1)) - k * u

    rates = 1 + 2e4 * (1 - torch.cos(2 * math.pi * torch.arange(SITES) / SITES))
    estimate = stationary(
        SDE(Scaled(drift, 1.0), 8.0), energy, torch.zeros(SITES), tol=0.03, **OPTIONS
    )
    assert estimate.settings["step"] > 0.1 and estimate.settings["check"].startswith("passed")
    agrees(estimate.value, estimate.value_stderr, (32 / rates).mean())
    slope = estimate.grad["drift.k"], estimate.grad_stderr["drift.k"]
    agrees(*slope, -(32 / rates**2).mean(), power=0.3)


def test_many_entries_begin_with_the_spring(monkeypatch):
    monkeypatch.setattr(SharedLadder, "extend", None)
    step = Scaled(lambda k, x: k.sum(0) * x, [[0.1] * SITES] * 3)
    estimate = stationary(Map(step, 1.0), energy, torch.zeros(SITES), tol=0.01, **OPTIONS)
    errors = estimate.grad_stderr["step.k"]
    agrees(estimate.grad["step.k"].mean(), errors.mean() / 4, 0.6 / 0.91**2 / SITES, power=0.001)
