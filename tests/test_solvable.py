"""The generator's answers are exact, its judge has teeth, and the default calls satisfy it."""

import itertools
import json
import math
import os
from dataclasses import replace

import pytest
import torch
from torch.utils._pytree import tree_map

import torchsens
from experiments.solvable import calls, draw, judge, report, workers
from experiments.solvable.__main__ import main
from experiments.solvable.exact import Exact, solve, table
from experiments.solvable.models import Model

# A plain loop resolves these rates cheaply, and the formulas are the same for stiffer ones.
MILD = [seed for seed in range(200) if draw(seed).system.stiffness < 6][:30]
GUISED = [
    next(n for n in range(999) if getattr(draw(n).guise, kind) and draw(n).system.stiffness < 6)
    for kind in ("parts", "draws", "scatter", "timed")
]
SLICE = 0, 2  # quick ones; `python -m experiments.solvable` is the sweep


def plain_run(model, paths):
    """The observable at T on each path: by Heun's steps, with Euler's noise in Itô's sense."""
    case, sde = model.case, model.sde
    signal = getattr(case.system, "signal", None)
    jumps = [getattr(signal, edge, math.inf) for edge in ("start", "end")]
    steps = round(case.T / case.system.dt) if case.form == "Map" else math.ceil(60 * case.T)
    times = torch.linspace(0, case.T, steps + 1).tolist() + [t for t in jumps if t < case.T]
    guise = case.guise
    x = tree_map(
        lambda a: a.sample([paths]) if guise.scatter else a.expand(paths, *a.shape), model.x0
    )
    x = guise.joined(x)
    f_of, g_of = (
        lambda t, x, own=own: guise.joined(own(t, guise.split(x))) for own in (sde.f, sde.g)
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


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_slopes_are_those_of_the_exact_value(seed):
    model = Model(draw(seed))
    model.panels.double()
    for T in [model.case.T] + [math.inf] * model.case.system.settles:
        exact = solve(model, T)
        entries = [entry for own in model.panels.parameters() for entry in own.data.view(-1)]
        for column, entry in enumerate(entries, 1):
            bump, values = 1e-5 / exact.units[0, column], []
            for move in (bump, -2 * bump, bump):
                entry += move
                values.append(solve(model, T).answer[:, 0])
            gap = (values[0] - values[1]) / (2 * bump) - exact.answer[:, column]
            assert (gap.abs() <= 1e-4 * (exact.terms + exact.units)[:, column]).all()


@pytest.mark.parametrize("seed", [seed for seed in range(40) if draw(seed).system.settles])
def test_the_exact_long_run_is_the_mean_over_late_times(seed):
    model = Model(replace(draw(seed), stated=[]))
    system = model.case.system
    late = 200 * (system.period or model.case.T)
    times = [late + system.period * i / 12 for i in range(12)] if system.period else [late]
    mean = torch.stack([solve(model, T).answer for T in times]).mean(0)
    exact = solve(model, math.inf)
    assert ((mean - exact.answer).abs() <= 1e-4 * (exact.terms + exact.units)).all()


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
    exact = Exact(answer, terms=ones, spread=ones, units=ones, parameters=parameters)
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
    failed = [own for own in calls.run(draw(seed)) if own["verdict"] in (judge.WRONG, judge.CRASH)]
    assert not failed, "\n".join(report.details(record, verbose=True) for record in failed)
