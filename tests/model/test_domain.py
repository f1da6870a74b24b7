"""Models that raise, or are not finite, a little way from x0."""

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Dirichlet

from tests.helpers import Model, first, problem_of
from torchsens import Euler, Pathwise, sensitivity

OPTIONS = {"paths": 64, "stepper": Euler(0.5), "estimator": Pathwise(), "backend": "torch"}
TABLE = torch.zeros(20, dtype=torch.float64)

# Each is zero inside its domain.
DOMAINS = {
    "interval": ([0.99], lambda y: 0 * (y * (1 - y)).log()),
    "validated": ([0.99], lambda y: 0 * Bernoulli(probs=y).variance),
    "small": ([1e-3], lambda y: TABLE[(y * 1e4).long()]),
    "simplex": ([0.7, 0.3], lambda y: 0 * Dirichlet(torch.ones(2)).log_prob(y)[:, None]),
    "corner": (
        [0.98, 0.01],
        lambda y: 0 * Categorical(torch.cat([y, 1 - y.sum(1, True)], 1)).probs[:, :2],
    ),
    "cholesky": (
        [1.0, 0.9999],
        lambda y: 0 * torch.linalg.cholesky(torch.stack([y, y.flip(1)], 1))[:, 1],
    ),
}


@pytest.fixture(autouse=True)
def _validating(monkeypatch):
    """`torch.compile`, which other tests use, turns this off for the whole process."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)


def relaxing(name):
    """Toward a point that is a thousandth away, with the same sum."""
    x0, zero = DOMAINS[name]
    goal = torch.tensor(x0, dtype=torch.float64)
    goal = goal + 1e-3 * goal.min() * torch.tensor([1, -1])[: len(x0)]
    model = Model(lambda m, t, y: m.k * (goal - y) + t * zero(y), lambda m, t, y: 0 * y, k=1.0)
    return model, x0, float(goal[0]) - x0[0]


@pytest.mark.parametrize("name", DOMAINS)
def test_trial_states_are_distinct_and_inside_the_domain(name):
    model, x0, _ = relaxing(name)
    problem = problem_of(model, first, x0, T=1.0)
    assert len(problem.found.trial.unique(dim=0)) == 7 and not problem.timeline.breaks
    assert model.f(torch.tensor(0.5), problem.found.trial).isfinite().all()


@pytest.mark.parametrize("name", ["interval", "small"])
def test_a_model_near_the_edge_of_its_domain_gets_its_gradient(name, tmp_path):
    model, x0, gap = relaxing(name)
    for _ in range(2):
        estimate = sensitivity(model, first, x0, 1.0, checkpoint=tmp_path / "run.json", **OPTIONS)
        assert float(estimate.grad["k"]) == pytest.approx(gap / 2)  # of −gap (1 − k / 2)²


def test_a_parameter_near_the_edge_of_its_domain_is_not_nudged_out():
    def drift(m, t, y):
        return (t > 0.3) * (1 - m.p).sqrt() - y

    problem = problem_of(Model(drift, lambda m, t, y: 0 * y, p=0.999), first, [0.0], T=1.0)
    assert problem.timeline.breaks == pytest.approx((0.3,))


def test_a_model_that_fails_at_x0_itself_is_blamed():
    with pytest.raises(ValueError, match="drift failed on states"):
        problem_of(relaxing("validated")[0], first, [1.5], T=1.0)
