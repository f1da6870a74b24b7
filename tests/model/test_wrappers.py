"""Models as a training program holds them: wrapped, labelled or recurrent."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils._pytree import tree_leaves

from tests.helpers import first, problem_of
from torchsens import SDE, Euler, Map, Pathwise, expectation, sensitivity
from torchsens.model.capture.tensors import Capture, Substitute

STEPS = {"paths": 2, "stepper": Euler(0.5), "check": False}


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        with torch.profiler.record_function("drift"):
            return -self.rate * x


def test_a_label_and_data_parallel_change_nothing(backend):
    sde = SDE(nn.DataParallel(Decay()), 0.0)
    found = sensitivity(sde, first, [1.0], 1.0, backend=backend, **STEPS)
    assert found.grad["drift.module.rate"] == -0.5  # of (1 − rate / 2)²
    assert "forward" not in vars(sde.drift)


def test_a_label_makes_no_new_model_of_each_call():
    problems = [problem_of(SDE(Decay(), 1.0), first, torch.ones(1)) for _ in range(2)]
    assert len({problem.f.recording.signature for problem in problems}) == 1


def test_ddp_reduces_the_gradient_of_an_expectation_once_a_step():
    def doubled(reductions, bucket):
        reductions.append(bucket.index())
        (future := torch.futures.Future()).set_result(2 * bucket.buffer())
        return future

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        drift, reductions = nn.parallel.DistributedDataParallel(Decay()), []
        drift.register_comm_hook(reductions, doubled)
        for _ in range(3):
            drift.zero_grad()
            expectation(SDE(drift, 0.0), first, [1.0], 1.0, backend="torch", **STEPS).backward()
            assert drift.module.rate.grad == -1
        assert len(reductions) == 3
    finally:
        dist.destroy_process_group()


DEEP = {"num_layers": 2, "bidirectional": True}
RECURRENT = {
    "LSTM": lambda: nn.LSTM(2, 3, **DEEP),
    "projected": lambda: nn.LSTM(2, 3, proj_size=2, bias=False, batch_first=True, **DEEP),
    "GRU": lambda: nn.GRU(2, 3, dropout=0.5, **DEEP).eval(),
    "RNN": lambda: nn.RNN(2, 3, nonlinearity="relu", batch_first=True),
    "LSTMCell": lambda: nn.LSTMCell(2, 3),
    "GRUCell": lambda: nn.GRUCell(2, 3, bias=False),
    "RNNCell": lambda: nn.RNNCell(2, 3),
}


@pytest.mark.parametrize("name", RECURRENT)
@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_a_recurrent_layer_written_out_is_torchs_own(name):
    layer, inputs = RECURRENT[name](), [torch.randn(4, 2)]
    if isinstance(layer, nn.RNNBase):
        inputs += [torch.randn(4, 5, 2), pack_sequence([torch.randn(n, 2) for n in (4, 2, 1)])]
    for x in inputs:
        with Substitute(Capture({}, torch.float32, torch.device("cpu")), ()):
            written_out = layer(x)
        torch.testing.assert_close(tree_leaves(written_out), tree_leaves(layer(x)))


def test_a_recurrent_layer_has_a_tangent_and_never_packs_our_tensors(monkeypatch):
    class Step(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(1, 1)

        def forward(self, x):
            return self.gru(x[None])[0][0]

    step, name = Step(), "step.gru.bias_ih_l0"
    (truth,) = torch.autograd.grad(step(torch.ones(1, 1)).sum(), step.gru.bias_ih_l0)
    monkeypatch.setattr(nn.RNNBase, "flatten_parameters", lambda _: pytest.fail("packed"))
    options = {"paths": 2, "wrt": name, "mode": "tangent", "estimator": Pathwise()}
    found = sensitivity(Map(step, 0), first, [1.0], 1, backend="fused", **options)
    torch.testing.assert_close(found.grad[name], truth)
