import json
import math
import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import same
from tests.sampling import worker
from tests.sampling.worker import call
from torchsens import Estimate, Fit
from torchsens.cli import main

LOOPBACK = os.environ | {
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    "OMP_NUM_THREADS": "1",
}


def two_ranks(folder, scenario):
    options = {"env": LOOPBACK, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    ranks = [
        subprocess.Popen(
            [sys.executable, worker.__file__, "ranks", folder, rank, scenario], **options
        )
        for rank in "01"
    ]
    try:
        return [(*rank.communicate(timeout=300), rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_processes_do_what_one_does(tmp_path):
    call("sensitivity", tol=0.02, checkpoint=tmp_path / "run.json")
    outputs = two_ranks(tmp_path, "whole")
    assert [code for *_, code in outputs] == [0, 0], outputs

    def both(name):
        a, b = (Estimate.load(tmp_path / f"{name}{rank}.json") for rank in (0, 1))
        same(a, b, rtol=0)
        return a

    for name in worker.CALLS:
        same(both(name), call(name))
    same(both("torch"), call("sensitivity", backend="torch", tol=0.02))
    same(both("dear"), worker.expensive_call())
    same(both("stated"), worker.stated_call())
    paths = [Fit.load(tmp_path / f"fit{rank}.json").path for rank in (0, 1)]
    torch.testing.assert_close(paths, [worker.fit().path] * 2)
    resumed = both("resumed")
    same(resumed, call("sensitivity", tol=None, paths=resumed.paths))
    same(resumed, call("sensitivity", checkpoint=tmp_path / "run.json"))
    assert both("unseeded").converged and not both("late").converged
    alone = [worker.gradient(1, T) for T in (1.0, math.inf)]
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"gradient{rank}.pt"), alone)
    assert (tmp_path / "logs0").exists() and not (tmp_path / "logs1").exists()

    for printed, _, _ in outputs:
        bad_time, other_model, diverged = printed.splitlines()
        assert bad_time.startswith("ValueError") and "T must be positive" in bad_time
        assert "another value of the parameter 'rate'" in other_model
        assert diverged.startswith("DivergenceError") and "only here" in diverged


def test_a_killed_rank_does_not_hang_the_other(tmp_path):
    (_, complaint, code), (*_, killed) = two_ranks(tmp_path, "killed")
    assert (code, killed) == (1, -9) and "lost touch with another process" in complaint


def test_torchrun(capsys):
    arguments = [
        "sensitivity",
        "ou",
        "--T",
        "1",
        "--paths",
        "5000",
        "--dt",
        "0.1",
        "--spring",
        "1",
        "--seed",
        "0",
        "--json",
    ]
    launcher = "torch.distributed.run --nproc-per-node 2 --local-addr 127.0.0.1"
    launcher += " --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    command = [sys.executable, "-m", *launcher.split(), "-m", "torchsens", *arguments]
    done = subprocess.run(
        command, env=LOOPBACK, capture_output=True, text=True, timeout=240, check=True
    )
    assert main(arguments) == 0
    same(
        *(Estimate.from_dict(json.loads(text)) for text in (done.stdout, capsys.readouterr().out)),
        rtol=1e-6,
    )


def test_a_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="process group"):
        call("sensitivity", group=2)
