"""A call leaves the process as it found it, and runs under what the program has set up."""

import importlib
import signal
import sys

import drjit
import pytest
import torch

from tests.helpers import first
from torchsens import SDE, Euler, Map, TrustWarning, expectation, measure, simulate
from torchsens.model.compat.precision import full_precision

has_tree = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="older torch")


@has_tree
@pytest.mark.parametrize("on_a_gpu", [False, True])
@pytest.mark.parametrize("during", ["none", "tf32", "ieee"])
def test_each_switch_of_precision_goes_on_following_the_global_one(during, on_a_gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: on_a_gpu)
    backends = torch.backends
    on_the_cpu = backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn
    switches = backends.cuda.matmul, *on_the_cpu, backends.cudnn.conv, backends.cudnn.rnn

    def responses():
        for value in ("none", "tf32", "ieee"):
            with backends.flags(fp32_precision=value):
                yield [switch.fp32_precision for switch in switches]

    before = list(responses())
    with backends.flags(fp32_precision=during):
        with full_precision():
            used = switches if on_a_gpu else on_the_cpu
            assert {switch.fp32_precision for switch in used} <= {"none", "ieee"}
        assert backends.fp32_precision == during
    assert list(responses()) == before


def test_the_pool_of_drjit_keeps_its_size():
    before, wanted = drjit.thread_count(), torch.get_num_threads() + 1
    drjit.set_thread_count(wanted)
    try:
        simulate(Map(lambda x: x / 2, 0.1), [1.0], [1], check=False, backend="fused")
        assert drjit.thread_count() == wanted
    finally:
        drjit.set_thread_count(before)


@pytest.mark.parametrize("goes_on", [False, True])
def test_ctrl_c_waits_for_the_end_of_an_import(goes_on, tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text("import signal\nsignal.raise_signal(2)\nwhole = True\n")
    monkeypatch.syspath_prepend(tmp_path)

    def step(x):
        importlib.import_module("slow")
        while goes_on:
            pass
        raise SystemExit

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(Map(step, 0), [1.0], [1])
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert sys.modules.pop("slow").whole


def test_a_compiled_training_step_may_hold_calls_and_their_backward_pass():
    rate = torch.tensor(1.0, requires_grad=True)
    sde = SDE(torch.compile(lambda x: -rate * x, backend="eager"), 0.0)
    options = {"paths": 2, "stepper": Euler(0.5), "check": False, "backend": "torch"}

    @torch.compile(backend="eager")
    def step():
        (2 * expectation(sde, first, [1.0], 1.0, **options)).backward()
        return simulate(sde, [1.0], [1.0], **options).mean()

    assert step() == 0.25 and rate.grad == -1  # of 2 (1 − rate / 2)²


def test_a_warning_points_at_the_users_line_once_the_compiler_is_loaded():
    importlib.import_module("torch._dynamo")
    with pytest.warns(TrustWarning) as heard:
        measure(lambda x: x, torch.arange(100.0), 1.0)
    assert heard[0].filename == __file__
