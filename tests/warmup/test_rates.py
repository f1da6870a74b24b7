"""The rates that a step has to resolve."""

import pytest
import torch

from tests.helpers import first, problem_of
from torchsens import SDE
from torchsens.warmup.pilots.rates import rates_at

AT_A_WALL = 1 + 1e-4 * torch.linspace(-1, 1, 64)[:, None]


def fastest(drift):
    return rates_at(problem_of(SDE(drift, 1.0), first, [0.0]), 0.0, AT_A_WALL).fastest


def test_a_jump_beside_the_paths_is_no_rate():
    assert fastest(lambda x: torch.where(x < 1, 5 - 2 * x, -2 * x)) == pytest.approx(2, rel=0.05)


def test_a_stiff_wall_beside_them_is_one():
    assert fastest(lambda x: torch.where(x < 1, 0, 500 * (1 - x))) == pytest.approx(500, rel=0.05)


def test_a_velocity_that_is_only_rounding_hides_no_rate():
    def spring(state):
        x, v = state.unbind(-1)
        return torch.stack([v, -4 * x - 3 * v + 2], -1)

    problem = problem_of(SDE(spring, 0), first, torch.zeros(2, dtype=torch.float64))
    at_rest = torch.tensor([0.5, 8e-18], dtype=torch.float64).repeat(64, 1)
    assert rates_at(problem, 0.0, at_rest).typical == pytest.approx(2, rel=0.3)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_coordinate_in_tiny_units_has_the_same_rate(unit):
    def reaction(state):
        x, y = state.unbind(-1)
        return torch.stack([y / unit - x, 2 * unit - y - y * y / unit], -1)

    problem = problem_of(SDE(reaction, 0), first, [1.0, 2 * unit])
    at_rest = torch.tensor([1.0, unit]).repeat(64, 1)
    assert rates_at(problem, 0.0, at_rest).fastest == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("size", [1e-17, 1.0, 1e166])
def test_a_linear_model_has_its_rate_at_states_of_any_size(size):
    problem = problem_of(SDE(lambda x: 200 - 300 * x, 1.0), first, torch.zeros(1).double())
    states = size * torch.linspace(1, 2, 64).double()[:, None]
    assert rates_at(problem, 0.0, states).fastest == pytest.approx(300, rel=0.05)


def test_one_path_that_has_blown_up_does_not_hide_the_rate_of_the_others():
    problem = problem_of(SDE(lambda x: 200 - 300 * x, 1.0), first, torch.zeros(1).double())
    states = torch.tensor([[1.0], [2.0], [torch.inf]]).double()
    assert rates_at(problem, 0.0, states).fastest == pytest.approx(300, rel=0.05)
