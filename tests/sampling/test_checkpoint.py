import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import first, in_sweep, problem_of, same
from tests.sampling import worker
from tests.sampling.worker import call
from torchsens import SDE, Estimate, Euler, Map, Spring
from torchsens.model.identity import difference, identify
from torchsens.models import DoubleWell, OrnsteinUhlenbeck
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.checkpoints.ledger import Checkpoint, Ledger
from torchsens.sampling.checkpoints.migration import migrated
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import Run

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def drawn(monkeypatch):
    """The sizes of the batches that are drawn."""
    sizes, draw = [], Sampler.draw
    monkeypatch.setattr(
        Sampler, "draw", lambda self, paths: sizes.append(paths.size) or draw(self, paths)
    )
    return sizes


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("sensitivity", signal.SIGKILL),
        in_sweep("mlmc", signal.SIGKILL),
        ("stationary", signal.SIGTERM),
        in_sweep("zero_noise", signal.SIGINT),
    ],
)
def test_a_killed_run_resumes_to_equal_an_unbroken_one(name, number, tmp_path, drawn):
    command = [sys.executable, worker.__file__, "killed", tmp_path, name, number.name]
    done = subprocess.run(command, capture_output=True, timeout=240)
    assert done.returncode == (128 + number if number == signal.SIGTERM else -number), done.stderr
    resumed = worker.long_call(name, checkpoint=tmp_path / "run.json")
    spent = sum(drawn)
    unbroken = worker.long_call(name)
    same(resumed, unbroken)
    assert resumed.steps == unbroken.steps and 0 < spent < sum(drawn) - spent


def test_ctrl_c_saves_what_no_interval_has_saved_yet(tmp_path, monkeypatch):
    draw, handler = Sampler.draw, signal.getsignal(signal.SIGTERM)

    def interrupted(self, paths):
        if paths.first >= 8192:
            raise KeyboardInterrupt
        return draw(self, paths)

    monkeypatch.setattr(
        "torchsens.sampling.checkpoints.ledger.Checkpoint.save_if_due", lambda *_: None
    )
    monkeypatch.setattr(Sampler, "draw", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call("sensitivity", checkpoint=tmp_path / "run.json")
    assert (
        json.loads((tmp_path / "run.json").read_text())["content"]["rounds"][0][1][-1]["paths"]
        == 8192
    )
    assert signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize("name", worker.CALLS)
def test_a_resumed_run_keeps_its_plan_whatever_the_pilots_would_say(name, tmp_path):
    path = tmp_path / "run.json"
    stored = call(name, tol=0.02, estimator=Spring(), checkpoint=path)
    ledger = Checkpoint(path).open(
        Ledger(json.loads(path.read_text())["content"]["identity"], 0), seed_given=False
    )
    strengths = [found for key, found in ledger.decisions.items() if key.kind == "strength"]
    for found in strengths:
        found["result"] /= 2
    Checkpoint(path).save(ledger)
    resumed = call(name, tol=0.02, estimator=Spring(), checkpoint=path)
    same(resumed, stored, rtol=0)
    assert strengths and (resumed.settings, resumed.steps) == (stored.settings, stored.steps)


def test_more_paths_extend_a_run(tmp_path, drawn):
    options = {"tol": None, "stepper": Euler(0.1), "checkpoint": tmp_path / "run.json"}
    call("sensitivity", paths=1001, **options)
    drawn.clear()
    extended = call("sensitivity", paths=3000, **options | {"seed": None})
    assert sum(drawn) == 1999
    same(extended, call("sensitivity", paths=3000, tol=None, stepper=Euler(0.1)))


@pytest.mark.parametrize("name", worker.CALLS)
def test_a_tighter_tol_extends_a_run(name, tmp_path, drawn):
    path = tmp_path / "run.json"
    loose = call(name, tol=0.01, checkpoint=path)
    drawn.clear()
    same(call(name, tol=0.01, checkpoint=path), loose, rtol=0)
    assert not drawn
    tight = call(name, tol=0.002, checkpoint=path)
    assert tight.converged and tight.grad_stderr["rate"] <= 0.002 and tight.steps > loose.steps


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": OrnsteinUhlenbeck(1.0001).double()}, "value of the parameter 'rate'"),
        ({"model": OrnsteinUhlenbeck()}, "dtype"),
        ({"model": DoubleWell().double(), "wrt": "a"}, "model"),
        ({"observable": lambda x: x[:, 0] ** 4}, "observable"),
        ({"x0": [2.0]}, "x0"),
        ({"T": 2.0}, r"T \(1.0, not 2.0\)"),
        ({"stepper": Euler(0.1)}, "stepper"),
        ({"estimator": Spring(3)}, "estimator"),
        ({"wrt": "sigma"}, "wrt"),
        ({"seed": 2}, "seed"),
        ({"name": "mlmc"}, "call"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(change, words, tmp_path):
    path = tmp_path / "run.json"
    call("sensitivity", tol=0.1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run.json is of a run with another {words}"):
        call(**{"name": "sensitivity", "tol": 0.1, "checkpoint": path} | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("mlmc", "coupling", 1.0),
        ("stationary", "window", 8.0),
        ("zero_noise", "sigmas", [1, 3]),
        ("zero_noise", "power", 1),
    ],
)
def test_each_calls_own_settings_belong_to_its_checkpoint(name, setting, value, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint-v1-{name}.json", tmp_path / "run.json")
    with pytest.raises(ValueError, match=f"another {setting}"):
        call(name, checkpoint=path, **{setting: value})


def test_a_constant_that_only_matters_far_away_tells_models_apart(tmp_path):
    def run(bound):
        sde = SDE(lambda x: -x.clamp(max=bound), 1.0)
        call("sensitivity", sde, tol=0.1, wrt=[], checkpoint=tmp_path / "run.json")

    run(1e3)
    with pytest.raises(ValueError, match="its drift"):
        run(2e3)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data.replace(b'"paths": 1024', b'"paths": 1025'), "checksum"),
        (lambda data: data.replace(b'"version": 4', b'"version": 99'), "version 99.*upgrade"),
        (lambda data: b"[1]", "not a torchsens checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(damage, words, tmp_path):
    path = tmp_path / "run.json"
    call("sensitivity", tol=0.1, checkpoint=path)
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"run.json.*{words}"):
        call("sensitivity", tol=0.1, checkpoint=path)
    assert path.read_bytes() == before


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    call("sensitivity", tol=0.1, checkpoint=path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="could not update the checkpoint"):
        assert call("sensitivity", checkpoint=path).converged
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with pytest.raises(OSError, match="No space"):  # a new one fails before any work
        call("sensitivity", checkpoint=tmp_path / "new.json")


@pytest.fixture
def resampled(monkeypatch):
    """The keys of the tallies to which paths are added."""
    keys, sample = set(), Run._sample
    monkeypatch.setattr(Run, "_sample", lambda *given: keys.add(given[1]) or sample(*given))
    return keys


def stored_keys(path, version):
    content = migrated(json.loads(path.read_text())["content"], version)
    return {Key(**key) for key, _ in content["rounds"]}


@pytest.mark.parametrize("name", worker.CALLS)
def test_version_1_checkpoints_give_the_numbers_that_they_gave(name, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint-v1-{name}.json", tmp_path / "run.json")
    stored = Estimate.load(FIXTURES / f"estimate-v1-{name}.json")
    resumed = call(name, tol=0.02, checkpoint=path)
    assert resumed.paths == stored.paths
    torch.testing.assert_close((resumed.value, resumed.grad), (stored.value, stored.grad))


@pytest.mark.parametrize("name", worker.CALLS)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_checkpoints_open_whole_and_extend(version, name, tmp_path, resampled):
    """Only the runs that measure a bias which that release left out are new."""
    path = shutil.copy(FIXTURES / f"checkpoint-v{version}-{name}.json", tmp_path / "run.json")
    keys = stored_keys(path, version)
    stored = call(name, tol=0.02, checkpoint=path)
    assert stored.converged and not resampled & keys
    assert call(name, tol=0.002, checkpoint=path).steps > stored.steps


def test_a_released_run_with_expensive_steps_keeps_its_samples(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v3-expensive.json", tmp_path / "run.json")
    resumed = worker.expensive_call(checkpoint=path)
    assert resumed.paths == 712 and resumed.grad["sigma"].item() == pytest.approx(2.665363)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_run_is_saved_as_version_4_and_remembers_its_beginning(version, tmp_path, drawn):
    path = shutil.copy(FIXTURES / f"checkpoint-v{version}-sensitivity.json", tmp_path / "run.json")
    extended = call("sensitivity", tol=0.004, checkpoint=path)
    data = json.loads(path.read_text())
    assert (data["version"], data["content"]["begun_in"]) == (4, version)
    drawn.clear()
    same(call("sensitivity", tol=0.004, checkpoint=path), extended, rtol=0)
    assert not drawn


def forced_by(forcing):
    return SDE(lambda t, x: forcing(t) - x, 0.1), first


def looked_up(n):
    table = torch.tensor([0, 0, n])
    return forced_by(lambda t: table[(1.2 * t).long()])


def one_knot(n):
    values = np.ones(200)
    values[150] = n
    return forced_by(lambda t: float(np.interp(float(t), np.linspace(0, 2, 200), values)))


FAMILIES = {
    "dt": lambda n: (Map(torch.sin, 0.1, dt=1 / n), first),
    "kind": lambda n: ((SDE, Map)[n - 1](torch.sin, 0.1), first),
    "late dose": lambda n: forced_by(lambda t: n * (t > 1)),
    "integer table": looked_up,
    "one knot in NumPy": one_knot,
    "Python pulse": lambda n: forced_by(lambda t: n * (1.5 < float(t) < 1.502)),
    "far threshold": lambda n: (SDE(torch.neg, 1.0), lambda x: x[:, 0] > 1000 + n),
    "swapped": lambda n: (SDE(torch.neg, 1.0), lambda x: (x > 99.0 * n) + 2 * (x > 198.0 / n)),
    "NumPy threshold": lambda n: (
        SDE(torch.neg, 1.0),
        lambda x: torch.from_numpy(x.numpy() > 28 + 2 * n),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_models_that_differ_only_late_or_far_away_are_told_apart(name):
    one, again, other = (identify(problem_of(*FAMILIES[name](n), [0.0], T=2.0)) for n in (1, 1, 2))
    stored = json.loads(json.dumps(one))
    assert not difference(stored, again) and difference(stored, other)
