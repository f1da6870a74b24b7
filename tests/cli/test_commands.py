import json
import math
import shlex
import subprocess
import sys
import warnings

import pytest
import torch

from tests.helpers import LORENZ_X0, agrees_all, height, lorenz, ou_truth, same
from torchsens import Estimate, Euler, Spring, sensitivity
from torchsens.cli import doctor, loading, main
from torchsens.cli.grammar import parse

MODEL = """
import torch, torchsens
from tests.helpers import Lorenz, height

print("chatter")
sde = torchsens.SDE(Lorenz(), 6.0)
build = lambda noise=1.0: torchsens.SDE(Lorenz(), noise)
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "windows.py").write_text(MODEL, "utf-16", newline="\r\n")
    (tmp_path / "broken.py").write_text("1 / 0")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    "model",
    ["model.py:sde", "windows.py:sde", "model.py:Lorenz --sigma 6", "model.py:build --set noise=6"],
)
def test_a_users_file_gives_what_the_library_gives(model, command):
    code, out, _ = command(
        f"sensitivity {model} --x0 -2.4,-3.7,14.98 --observable model.py:height --T 0.5 "
        "--paths 1e3 --dt 2^-7 --spring 10 --seed 3 --json --save result.json"
    )
    expected = sensitivity(
        lorenz(),
        height,
        LORENZ_X0,
        0.5,
        paths=1000,
        estimator=Spring(10),
        stepper=Euler(2**-7),
        seed=3,
    )
    assert code == 0
    same(Estimate.from_dict(json.loads(out)), expected, rtol=0)
    same(Estimate.load("result.json"), expected, rtol=0)


@pytest.mark.parametrize(
    ("line", "sigma", "T"),
    [
        ("sensitivity ou -T 1 --sigma 0.5 --stepper split-rk4 --dt 1/32", 0.5, 1),
        ("mlmc OrnsteinUhlenbeck --T 1 --coupling 0 --dtype float64", 1, 1),
        ("stationary ou --window auto --estimator malliavin", 1, math.inf),
        ("zero-noise ou --sigmas 0.5 1 --T 1", 0, 1),
    ],
)
def test_each_call(line, sigma, T, command):
    code, out, err = command(
        f"{line} --tol 0.005 --set rate=2 --set mean=0.5 --observable x^2 "
        "--wrt rate,mean --seed 0 --json"
    )
    assert (code, err) == (0, "")
    agrees_all(
        Estimate.from_dict(json.loads(out)), *ou_truth(2, 0.5, sigma, 1, T), power=0.01, slack=5e-4
    )


def test_the_table(command):
    code, out, _ = command("sensitivity ou --T 1 --paths 10,000 --times 0.5")
    assert code == 0 and "d/d rate" in out and "10,000 paths" in out


@pytest.mark.parametrize(
    "text",
    [
        "-2.4,-3.7,15",
        "-2.4 -3.7 15",
        "-2.4, -3.7, 15",
        "'[-2.4, -3.7, 15]'",
        "'(−2.4 −3.7 1.5e1)'",
        "-12/5,-3.7,15",
    ],
)
def test_values_as_people_type_them(text):
    for line in (f"--x0 {text} -T 1", f"-T 1 --x0={text}"):
        assert parse(shlex.split(f"sensitivity lorenz {line}")).x0 == [-2.4, -3.7, 15]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", 3),
        ("z", 3),
        ("x*y", 2),
        ("x[2]^2", 9),
        ("mean(x)", 2),
        ("0,2", [1, 3]),
        ("abs(-y), z > 2", [2, 1]),
        (None, [1, 2, 3]),
    ],
)
def test_observables(text, expected):
    assert loading.observable(text, 3)(torch.tensor([[1.0, 2.0, 3.0]])).tolist() == [expected]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("sensitivity lorentz --T 1 --paths 9", "unknown model"),
        ("sensitivity lorenz --T 0 --paths 9", "T must be positive"),
        ("sensitivity lorenz --T 1,5 --paths 9", "one number"),
        ("sensitivity lorenz --T 1 --paths 9 --rtol 0.1", "paths or tol"),
        ("sensitivity lorenz --T 1 --paths 9 --x0 a,b", "cannot read"),
        ("sensitivity lorenz --T 1 --paths 9 --x0 1,2", "drift failed"),
        ("sensitivity lorenz --T 1 --paths 9 --wrt r", "known: prandtl, rho"),
        ("sensitivity lorenz --T 1 --paths 9 --set r=1", "no 'r' to set"),
        ("sensitivity lorenz --T 1 --paths 9 --observable w", "unknown name 'w'"),
        ("sensitivity lorenz --T 1 --paths 9 --stepper euler", "--dt"),
        ("sensitivity double-well --T 9 --paths 9 --x0 30 --dt 0.1 --spring 1", "blew up"),
        ("sensitivity absent.py:sde --T 1 --paths 9", "no file"),
        ("sensitivity broken.py:sde --T 1 --paths 9", "ZeroDivisionError"),
        ("sensitivity model.py:other --T 1 --paths 9", "has no 'other'"),
        ("sensitivity model.py:Lorenz --T 1 --paths 9 --x0 1,2,3", "--sigma"),
        ("sensitivity model.py:sde --T 1 --paths 9", "--x0"),
    ],
)
def test_an_error_is_one_line(line, words, command):
    code, out, err = command(line)
    (message,) = err.replace("chatter\n", "").splitlines()
    assert code != 0 and out == "" and words in message


def test_a_closed_pipe_is_no_error_and_the_result_is_still_saved(tmp_path):
    command = f"sensitivity ou --T 1 --paths 100 --dt 0.5 --spring 1 --save {tmp_path}/e.json"
    command += " --seed 0"  # so few paths now and then warn of heavy tails
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "torchsens", *command.split()], **pipes) as run:
        run.stdout.close()
        assert (run.stderr.read(), run.wait()) == (b"", 0)
    assert Estimate.load(tmp_path / "e.json").paths == 100


def test_the_doctor_passes_here_and_reports_a_wrong_answer(capsys, monkeypatch):
    assert main(["doctor", "--device", "cpu"]) == 0
    report = capsys.readouterr().out
    assert torch.__version__.partition("+")[0] in report and report.count("\nok ") == 10
    monkeypatch.setattr(doctor, "CHECKS", [doctor.finite_time])
    monkeypatch.setattr(doctor, "_square", lambda x: -(x[:, 0] ** 2))
    assert main(["doctor", "--device", "cpu"]) == 1
    assert "FAIL fused, finite time" in capsys.readouterr().out


def test_a_map_with_a_shape(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def step(x):\n    return 0.5 * x.flip(1)\n")
    words = "--map --shape 2,1 --sigma 0 --x0 1,3 --T 1 --paths 16 --wrt x0 --json"
    assert main(["sensitivity", f"{tmp_path / 'own.py'}:step", *words.split()]) == 0
    estimate = Estimate.from_dict(json.loads(capsys.readouterr().out))
    assert estimate.value.flatten().tolist() == [1.5, 0.5]


@pytest.mark.parametrize(("rank", "status"), [("0", 3), ("1", 0)])
def test_a_run_that_did_not_converge_has_a_status_of_its_own(command, rank, status, monkeypatch):
    monkeypatch.setenv("RANK", rank)
    line = "sensitivity ou --T 1 --dt 0.5 --tol 1e-12 --no-check --backend torch --save result.json"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert command(line)[0] == status
    assert rank != "0" or not Estimate.load("result.json").converged
