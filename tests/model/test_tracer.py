import gc
import sys

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from tests.helpers import first, problem_of
from torchsens import SDE
from torchsens.model.compat.tracer import graph_of, is_tracing
from torchsens.utils.garbage_collection import import_without_gc

ORDER = torch.tensor([2, 0, 1])


def mixed(x):
    scale = torch.tensor([1.0, 2.0, 3.0])
    scale[1] += x[0, 0]
    return (scale * x[:, ORDER]).sort(1).values.sin() * float(torch.tensor(2.0) + 1)


def operations(module):
    module.graph.eliminate_dead_code()
    return [node.target for node in module.graph.nodes if node.op == "call_function"]


def test_a_graph_is_torchs_own_and_holds_at_other_inputs():
    def plain(x):
        return torch.func.jvp(torch.exp, (x,), (x,))[1] * mixed(x)

    x, other = torch.rand(2, 4, 3)
    module = graph_of(plain, [x])
    assert operations(module) == operations(make_fx(plain)(x))
    module.recompile()
    for _ in range(2):  # a write to a constant would show in the second
        assert torch.equal(module(other), plain(other))


def written_through_a_view(x):
    number = torch.tensor([1.0])
    number[0].add_(x[0])
    return x * float(number)


@pytest.mark.parametrize(
    "function", [lambda x: x * x[0].item(), lambda x: x if x[0] else -x, written_through_a_view]
)
def test_no_input_is_frozen_into_a_graph(function):
    with pytest.raises(RuntimeError, match="value to Python"):
        graph_of(function, [torch.ones(2)])
    assert not is_tracing()


def test_only_a_function_that_is_blind_to_its_device_may_move_to_the_host():
    drifts = torch.neg, lambda x: -x if x.is_cuda else -2 * x, lambda x: -x * float(x.max() < 9)
    problems = (problem_of(SDE(drift, 1.0), first, torch.ones(2)) for drift in drifts)
    assert [problem.f.is_portable for problem in problems] == [True, False, False]


def test_loading_a_module_leaves_the_collector_as_it_was(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    frozen = gc.get_freeze_count()
    import_without_gc("colorsys")
    assert "colorsys" in sys.modules and gc.isenabled() and gc.get_freeze_count() == frozen
