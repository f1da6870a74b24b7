"""The generator's answers are exact, its judge has teeth, and the default calls satisfy it."""

import functools
import itertools
import json
import math
import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map

import torchsens
from experiments.solvable import calls, draw, judge, report, workers
from experiments.solvable.__main__ import main
from experiments.solvable.anomalies import Anomalous
from experiments.solvable.attractors import ATTRACTORS, LORENZ_63
from experiments.solvable.chance import Chance
from experiments.solvable.changes import CHANGES, LEAST_SIGNAL, change
from experiments.solvable.exact import Exact, solve, table
from experiments.solvable.families import (
    AT_ZERO,
    CHAOTIC,
    COUNTS,
    KINKED,
    ORDINARY,
    RARE_WELL,
    family_of,
)
from experiments.solvable.flows import Flow, Homogeneous, Product
from experiments.solvable.models import Model
from experiments.solvable.parameters import Dial
from experiments.solvable.payoffs import KINKS, Payoff
from experiments.solvable.statistics import Statistic
from experiments.solvable.systems import Law
from experiments.solvable.wells import Well

drawn = functools.cache(draw)


def seeds_of(family, count=1, where=lambda case: True):
    """The first seeds of that family whose cases pass the test."""
    seeds = (n for n in range(9999) if family_of(n) is family)
    return list(itertools.islice((n for n in seeds if where(drawn(n))), count))


def is_mild(case):
    """A plain loop resolves these rates cheaply, and the formulas are the same for stiffer ones."""
    return case.system.stiffness < 6 and case.system.known_at_finite_T


def has_anomaly(case):
    return isinstance(case.system, Anomalous)


ANOMALOUS = seeds_of(AT_ZERO, 3, lambda case: is_mild(case) and has_anomaly(case))
MILD = [
    *seeds_of(ORDINARY, 24, is_mild),
    *seeds_of(KINKED, 4, is_mild),
    *seeds_of(AT_ZERO, 3, lambda case: is_mild(case) and not has_anomaly(case)),
    *ANOMALOUS,
    *seeds_of(COUNTS, 4),
]
GUISED = [
    seeds_of(ORDINARY, 1, lambda case, kind=kind: getattr(case.guise, kind) and is_mild(case))[0]
    for kind in ("parts", "draws", "scatter", "timed")
]
SLICE = 0, 69, 11021, 12003, 12020  # quick ones, and some that were wrong


def plain_run(model, paths):
    """The observable at T on each path: by Heun's steps, with Euler's noise in Itô's sense."""
    case, sde = model.case, model.sde
    signal = getattr(getattr(case.system, "inner", case.system), "signal", None)
    jumps = [getattr(signal, edge, math.inf) for edge in ("start", "end")]
    steps = round(case.T / case.system.dt) if case.form == "Map" else math.ceil(60 * case.T)
    times = torch.linspace(0, case.T, steps + 1).tolist() + [t for t in jumps if t < case.T]
    guise = case.guise
    x = tree_map(
        lambda a: a.sample([paths]) if guise.scatter else a.expand(paths, *a.shape), model.x0
    )
    x = guise.joined(x)
    f_of, g_of = (
        lambda t, x, function=function: guise.joined(function(t, guise.split(x)))
        for function in (sde.f, sde.g)
    )
    for start, end in itertools.pairwise(sorted(times)):
        t, h = torch.tensor((start + end) / 2, dtype=x.dtype), end - start
        g = g_of(t, x)
        normal = torch.randn(paths, g.shape[-1], dtype=x.dtype)
        kick = lambda g, normal=normal: g * normal if g.ndim == 2 else (g * normal[:, None]).sum(2)
        if case.form == "Map":
            x = f_of(t, x) + kick(g)
            continue
        f = f_of(t, x)
        guess = x + f * h + kick(g) * h**0.5
        g = (g + g_of(t, guess)) / 2 if case.form == "stratonovich" else g
        x = x + (f + f_of(t, guess)) * h / 2 + kick(g) * h**0.5
    return model.observable(*[x.new_tensor(case.T)] * guise.timed, guise.split(x)).reshape(
        paths, -1
    )


@pytest.mark.parametrize("seed", sorted({*MILD, *GUISED}))
def test_the_exact_value_is_that_of_a_plain_loop(seed):
    model = Model(replace(draw(seed), stated=[]))
    for panel in model.panels:
        panel.turn(lambda: 0.7)  # as drawn, each factor is 1, which would hide a misplaced one
    exact = solve(model, model.case.T)
    with torch.no_grad():
        values = plain_run(model, 4096).detach().double()
    allowed = 4 * exact.spread[:, 0] / 4096**0.5 + 0.01 * exact.terms[:, 0] + 1e-6
    assert ((values.mean(0) - exact.answer[:, 0]).abs() <= allowed).all(), model.case.description


@pytest.mark.parametrize("seed", [*range(28), *seeds_of(CHAOTIC, 2), *seeds_of(COUNTS), *ANOMALOUS])
def test_the_exact_slopes_are_those_of_the_exact_value(seed):
    model = Model(draw(seed))
    model.panels.double()
    for T in model.case.horizons:
        exact = solve(model, T)
        entries = [
            entry for parameter in model.panels.parameters() for entry in parameter.data.view(-1)
        ]
        for column, entry in enumerate(entries, 1):
            bump, values = 1e-5 / exact.units[0, column], []
            for move in (bump, -2 * bump, bump):
                entry += move
                values.append(solve(model, T).answer[:, 0])
            gap = (values[0] - values[1]) / (2 * bump) - exact.answer[:, column]
            assert (gap.abs() <= 1e-4 * (exact.terms + exact.units)[:, column]).all()


@pytest.mark.parametrize("seed", [n for n in [*range(40), *ANOMALOUS] if drawn(n).horizons[1:]])
def test_the_exact_long_run_is_the_mean_over_late_times(seed):
    model = Model(replace(draw(seed), stated=[]))
    system = model.case.system
    late = 200 * (system.period or model.case.T) * (10 if model.case.family is RARE_WELL else 1)
    times = [late + system.period * i / 12 for i in range(12)] if system.period else [late]
    mean = torch.stack([solve(model, T).answer for T in times]).mean(0)
    exact = solve(model, math.inf)
    assert ((mean - exact.answer).abs() <= 1e-4 * (exact.terms + exact.units)).all()


def test_each_hard_family_is_about_a_tenth_of_the_models():
    tally = Counter(family_of(seed) for seed in range(2000))
    assert all(160 <= tally[family] <= 240 for family in (RARE_WELL, KINKED, AT_ZERO, CHAOTIC))


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("score", [-3.5, 0.3, 3.5])
def test_a_payoffs_moments_are_those_of_a_quadrature(name, score):
    mean, deviation = torch.tensor([0.4, 0.7], dtype=torch.float64)
    payoff = Payoff(name, torch.ones(1), KINKS[name], float(mean + score * deviation))
    normals = torch.linspace(-10, 10, 40_001, dtype=torch.float64)
    weights, paid = torch.softmax(-(normals**2) / 2, 0), payoff(mean + deviation * normals)
    for power in (1, 2):
        moment = payoff.moment(Law.normal(mean, deviation**2), power)
        assert float(moment) == pytest.approx(float(weights @ paid**power), rel=1e-5)


@pytest.mark.parametrize("seed", seeds_of(KINKED, 6))
def test_a_strike_stays_within_reach_as_the_parameters_change(seed):
    model, chance = Model(draw(seed)), Chance(seed)
    for T, stage in itertools.product(model.case.horizons, CHANGES):
        change(model, chance, stage, T)
        exact = solve(model, T)
        assert (exact.answer[0, 0] / exact.spread[0, 0]) ** 2 > LEAST_SIGNAL


def test_the_shallow_well_fills_as_in_a_plain_loop():
    (seed,) = seeds_of(RARE_WELL, 1, lambda case: case.system.shallow_share(case.T) > 2e-3)
    well, T, paths = drawn(seed).system, drawn(seed).T, 60_000
    (a, b, c), noise = well.shape, float(well.constants["G"][0, 0])
    _, barrier, bottom = sorted(np.roots([-a, 0, b, c]).real, key=lambda root: root * c)
    steps = math.ceil(20 * T)
    y, h, force = torch.full([paths], bottom), T / steps, lambda y: c + y * (b - a * y * y)
    for _ in range(steps):
        kicked = y + noise * h**0.5 * torch.randn(paths)
        y = kicked + (force(y) + force(kicked + force(y) * h)) * h / 2
    share, exact = float(((y - barrier) * c < 0).double().mean()), well.shallow_share(T)
    assert abs(share - exact) <= 4 * (exact / paths) ** 0.5


@pytest.mark.parametrize("seed", seeds_of(RARE_WELL, 2))
def test_a_finer_and_wider_grid_changes_no_answer_of_a_rare_well(seed):
    case = replace(draw(seed), dtype=torch.float64)
    finer = replace(case.system, spacing=0.8 * case.system.spacing, points_each_side=140)
    models = Model(case), Model(replace(case, system=finer))
    for model in models:
        change(model, Chance(seed), "large change", case.T)
    for T in case.horizons:
        coarse, fine = (solve(model, T) for model in models)
        assert ((fine.answer - coarse.answer).abs() <= judge.rounding(case, coarse)).all()


def plain_averages(model, h, paths=256, steps=700, burn_in=300):
    """The observable's average along each path, by Runge and Kutta's steps with additive noise."""
    guise, t = model.case.guise, torch.zeros(())
    x = guise.joined(tree_map(lambda part: part.expand(paths, *part.shape), model.x0))
    f = lambda x: guise.joined(model.sde.f(t, guise.split(x)))
    half_kick = guise.joined(model.sde.g(t, guise.split(x))) * (h / 2) ** 0.5
    x, total = x + 0.3 * model.case.units.to(x) * torch.randn_like(x), 0
    for step in range(steps):
        x = x + half_kick * torch.randn_like(x)
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3)) + half_kick * torch.randn_like(x)
        total = total + model.observable(guise.split(x)).double() * (step >= burn_in)
    return total.reshape(paths, -1) / (steps - burn_in)


def noisy_and_dialled(attractor):
    def fits(case):
        system = case.system
        return system.attractor is attractor and system.constants["G"].any() and len(case.dials) > 2

    return seeds_of(CHAOTIC, 1, fits)[0]


def anomaly_in(kind):
    return seeds_of(
        AT_ZERO,
        1,
        lambda case: (
            has_anomaly(case) and isinstance(case.system.inner, kind) and case.system.stiffness < 11
        ),
    )[0]


@pytest.mark.parametrize(
    "seed", [*map(noisy_and_dialled, ATTRACTORS), anomaly_in(Flow), anomaly_in(Well)]
)
def test_the_exact_long_run_is_that_of_a_plain_loop(seed):
    case = draw(seed)
    if getattr(case.system, "attractor", None) is LORENZ_63:
        x, y, z = torch.eye(3).double()
        balance = Product("xy - x²", torch.stack([x, y - x]))
        sampled = Homogeneous("square", x, degree=2), Homogeneous("mean", z, degree=1)
        case = replace(case, statistics=[Statistic("mean", x), balance, *sampled])
    model = Model(case)
    for panel in model.panels:
        panel.turn(lambda: 1.4)
    exact = solve(model, math.inf)
    with torch.no_grad():
        averages = plain_averages(model, h=0.015 if case.system.chaotic else 0.03)
    # A value that no symmetry fixes comes from a sample, and only ever sets a scale.
    allowed = 5 * averages.std(0) / 16 + 0.05 * exact.per_value[:, 0] * exact.spread[:, 0]
    assert ((averages.mean(0) - exact.answer[:, 0]).abs() <= allowed).all(), case.description


def test_a_slope_by_the_scale_is_judged_against_the_calls_own_value():
    case = draw(noisy_and_dialled(LORENZ_63))
    z, one = torch.eye(3).double()[2], torch.ones((), dtype=torch.float64)
    dials = [Dial(knob, "plain", one, 1.0) for knob in ("shift", "scale", "speed")]
    case = replace(case, dials=dials, statistics=[Homogeneous("mean", z, degree=1)])
    exact, centre = solve(Model(case), math.inf), float(case.system.constants["centre"][2])
    allowed, errors = judge.rounding(case, exact), torch.full((1, 4), 0.01).double()
    outcome = lambda *numbers: judge.Outcome(torch.tensor([numbers]).double(), errors)
    for mean in (23.0, 24.0):
        right = outcome(centre + mean, centre, mean + 0.06, 0)  # 4.2 errors of the difference
        assert judge.verdict(right, exact, allowed) == judge.RIGHT
        assert judge.within_two_errors(right, exact, allowed) == (2, 3)
    assert judge.verdict(outcome(centre + 23, centre, 24, 0), exact, allowed) == judge.WRONG
    assert judge.verdict(outcome(centre + 23, centre, 23, 1), exact, allowed) == judge.WRONG
    assert judge.verdict(outcome(math.nan, centre, 23, 0), exact, allowed) == judge.WRONG


def test_the_summary_gives_the_target_and_a_row_for_each_family():
    calm, rare = calls.blank(draw(0), 0), calls.blank(draw(seeds_of(RARE_WELL)[0]), 0)
    records = [
        calm | {"verdict": judge.RIGHT, "within_two": (3, 3), "seconds": 1},
        rare | {"verdict": judge.WRONG, "within_two": (0, 1), "seconds": 1},
        rare | {"verdict": judge.LATE, "seconds": 20},
    ]
    summary = report.summary(records)
    assert "warning: 1 of 3" in summary and "errors: 75.0% of 4" in summary
    assert "answered: 66.7%" in summary and "| rare well | 2 | 0 | 1 |" in summary


def test_the_judge_sorts_outcomes():
    case = draw(0)
    exact = solve(Model(case), case.T)
    allowed, errors = judge.rounding(case, exact), 0.03 * exact.answer.abs()
    flipped = table(exact.answer[:, 0], [-exact.answer[:, 1:]])
    verdict = lambda *outcome: judge.verdict(judge.Outcome(*outcome), exact, allowed)
    assert verdict(exact.answer + errors, errors) == judge.RIGHT
    assert verdict(flipped, errors) == judge.WRONG
    assert verdict(flipped, errors + math.inf) == judge.WRONG
    assert verdict(exact.answer * math.nan, errors) == judge.WRONG
    assert verdict(flipped, errors, False) == judge.WARNED
    assert verdict(flipped, errors, False, ["they disagree"]) == judge.WARNED
    assert verdict(exact.answer, errors, False, ["they disagree"]) == judge.FALSE_ALARM
    assert verdict(exact.answer, errors, False, ["stopped at max_seconds=1"]) == judge.LATE


def test_expectation_is_allowed_the_bias_that_it_promises():
    answer = torch.tensor([[5.0, 2.0, -30.0], [5.0, 0.1, 0.0], [5.0, 0.0, 0.0]]).double()
    ones, parameters = torch.ones_like(answer), torch.tensor([[-2.0, 0.0]] * 3).double()
    exact = Exact(answer, ones, ones, ones, parameters, per_value=0 * ones)
    # The largest effects are 2 × 2, then 0.1 × 2, and last a quarter of the spread.
    scales = [[4, 4 / 2, 4 / 0.1], [1, 0.2 / 2, 0.2 / 0.1], [1, 0.25 / 2, 0.25 / 0.1]]
    assert torch.allclose(judge.promised_bias(draw(0), exact), 0.03 * answer.new_tensor(scales))


def test_the_judge_tells_a_refusal_from_a_crash():
    with pytest.raises(ValueError) as refusal:
        torchsens.SDE(torch.sin, math.inf)
    with pytest.raises(ValueError) as crash:
        int("one")
    assert judge.verdict_on_error(refusal.value) == judge.REFUSED
    assert judge.verdict_on_error(crash.value) == judge.CRASH


@pytest.mark.sweep
def test_a_dead_worker_costs_only_its_own_case(tmp_path, monkeypatch):
    (tmp_path / "mortal.py").write_text(
        "import os\n"
        "def run(case):\n"
        "    yield {'seed': case.seed, 'verdict': 'right'}\n"
        "    os._exit(1)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    records = workers.run(itertools.count(), 3, 1, __import__("mortal").run)
    found = [(record["seed"], record["verdict"]) for record in records]
    assert found == [(0, judge.RIGHT), (0, judge.CRASH), (1, judge.RIGHT)]


def test_a_hung_call_is_written_down_and_counted(tmp_path, monkeypatch, capsys):
    run = workers.run
    monkeypatch.setattr(workers, "run", lambda *arguments: run(*arguments, patience=0))
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    main(["--calls", "1", "--workers", "1", "--out", os.fspath(tmp_path)])
    assert json.loads((tmp_path / "solvable-0.jsonl").read_text())["verdict"] == judge.LATE
    assert "| all | 1 |" in capsys.readouterr().out


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SLICE)
def test_no_default_call_is_silently_wrong_or_crashes(seed):
    failed = [
        record
        for record in calls.run(draw(seed))
        if record["verdict"] in (judge.WRONG, judge.CRASH)
    ]
    assert not failed, "\n".join(report.details(record, verbose=True) for record in failed)
