"""Each test of settling, on made-up series of (paths, snapshots, columns)."""

import math

import pytest
import torch

from torchsens.warmup.equilibrium import convergence_tests

TIME = torch.arange(32.0, dtype=torch.float64)[None, :, None]
NO_CLOCK = torch.tensor([False])


def noise(snapshots=32):
    return torch.randn(1024, snapshots, 1, dtype=torch.float64)


def autoregressive(factor):
    series = noise()
    for n in range(1, 32):
        series[:, n] = factor * series[:, n - 1] + math.sqrt(1 - factor**2) * series[:, n]
    return series


def wells():
    return noise(1).sign() + 0.3 * noise()


def waves(frequency, phases=1.0):
    """Snapshots of a sine with random phases, and its exact means over the blocks."""
    angle = frequency * TIME + 2 * math.pi * phases * torch.rand(1024, 1, 1)
    return angle.sin(), ((angle - frequency).cos() - angle.cos()) / frequency


def test_the_lag_is_where_the_correlation_falls_below_a_tenth():
    series = torch.cat([noise(), autoregressive(0.5), autoregressive(-0.5), 0 * noise() + 3], 2)
    lags, swings = convergence_tests.correlations(series)
    assert lags.tolist() == [1, 4, 4, 0] and swings.tolist() == [False, False, True, False]


def test_a_round_is_too_short_for_a_slow_series():
    series = torch.cat([autoregressive(0.75), autoregressive(0.9), wells()], 2)
    lags = convergence_tests.correlations(series)[0]
    assert convergence_tests.forgets(lags).tolist() == [True, False, False]


def test_averages_settle_for_noise_and_waves_but_not_between_wells():
    means = torch.cat([noise(), waves(2.0)[1], wells(), noise().cumsum(1)], 2)
    assert convergence_tests.averages_settle(means).tolist() == [True, True, False, False]


def test_averages_agree_where_each_block_is_a_whole_period():
    snapshots, offsets = waves(1.0)[0], noise(1).sign()
    assert convergence_tests.averages_agree(1e-3 * offsets + 0 * TIME, snapshots)
    assert not convergence_tests.averages_agree(0.1 * offsets + 0 * TIME, snapshots)


@pytest.mark.parametrize(
    ("lag", "streak", "before", "expected"),
    [(17, 3, False, True), (17, 2, True, False), (6, 3, False, False), (6, 3, True, True)],
)
def test_an_oscillator_remembers_while_its_averages_converge(lag, streak, before, expected):
    assert convergence_tests.oscillates(torch.tensor(lag), torch.tensor(streak), before) == expected


def test_a_drift_is_a_moving_mean_or_a_growing_spread():
    series = torch.cat([noise(), noise() + 0.01 * TIME, noise().cumsum(1), wells()], 2)
    assert convergence_tests.drifts(series).tolist() == [False, True, True, False]


def test_paths_in_phase_seem_to_drift_but_their_blocks_do_not():
    (series, means), streak = waves(20.2, phases=0.01), torch.tensor(3)
    assert convergence_tests.drifts(series)
    assert convergence_tests.moves_in_phase(means, series, streak)
    assert not convergence_tests.moves_in_phase(means + 1e-3 * TIME, series, streak)
    assert not convergence_tests.moves_in_phase(means, series, streak - 1)


def test_paths_in_wells_keep_their_offsets():
    series = torch.cat([noise(), noise() + 0.2 * noise(1)], 2)
    assert convergence_tests.keeps_offsets(series).tolist() == [False, True]


def test_a_wandering_angle_is_harmless_after_a_wait_unless_the_observable_follows_it():
    new = torch.tensor([True])
    assert convergence_tests.is_harmless(64.0, 1.0, new, noise())
    assert not convergence_tests.is_harmless(8.0, 1.0, new, noise())
    assert convergence_tests.is_harmless(8.0, 1.0, ~new, noise())
    assert not convergence_tests.is_harmless(64.0, 1.0, new, noise() + 0.1 * noise().cumsum(1))


def test_strays_that_travel_are_told_from_those_in_another_well():
    assert convergence_tests.strays_move_on(noise() + 200 - 3 * TIME, noise())
    assert not convergence_tests.strays_move_on(0.01 * noise() + 200, noise())
    assert not convergence_tests.strays_move_on(noise(), noise())


def diagnosed(states, means, clocks, streak=0):
    means = torch.cat([means, means**2, means], 2)
    return convergence_tests.diagnose(states, states, means, clocks, streak, False)


def test_a_diagnosis_passes_an_oscillator_in_its_third_round_and_wells_never():
    for series, expected in [(waves(1.1), [False, False, True]), ([wells()] * 2, [False] * 3)]:
        streak, passed = 0, []
        for _ in expected:
            found = diagnosed(*series, NO_CLOCK, streak)
            streak, passed = found.streak, [*passed, bool(found.settled.all())]
        assert passed == expected


def test_a_diagnosis_lets_a_clock_rise_but_not_the_observable():
    assert diagnosed(*[noise() + TIME] * 2, ~NO_CLOCK).settled.tolist() == [True, False]
