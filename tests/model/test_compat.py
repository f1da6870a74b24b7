"""Each workaround in `model/compat/` is still needed: plain torch or NumPy shows its fault."""

import gc
import importlib
import inspect
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch._subclasses import FakeTensor
from torch.distributions import Binomial, Dirichlet, Distribution, Gamma, Multinomial, Normal
from torch.func import functional_call, grad, jvp, vjp, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from torchsens.model.compat.dynamo import uncompiled
from torchsens.model.compat.numpy_entropy import unseeded_generator_threads
from torchsens.model.compat.precision import full_precision
from torchsens.model.compat.private_api import unvalidated_distributions
from torchsens.model.compat.torch_errors import is_refused_by_vmap, lacks_forward_formula
from torchsens.model.compat.tracer import graph_of

X = torch.linspace(0.5, 3, 6).view(3, 2)


def tangent_of(function, x=X):
    return jvp(function, (x,), (torch.ones_like(x),))[1]


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def prelu_backward():
    def by_path(x):
        pullback = vjp(lambda w: F.prelu(x[None], w), torch.ones(1))[1]
        return vmap(pullback)(torch.ones(5, 1, 2))[0]

    return vmap(by_path)(X)


def into_a_buffer(x):
    result = torch.zeros(2)
    result[:] = x
    return result


def validated(x):
    return graph_of(lambda scale: Normal(0.0, scale, validate_args=True).stddev, [x])


# What to delete, and a call that plain torch refuses.
REFUSED = {
    "layers._prelu": prelu_backward,
    "layers._rrelu": lambda: vmap(lambda x: F.rrelu(x, training=False))(X),
    "layers._weight_norm": lambda: tangent_of(lambda v: torch._weight_norm(v, X[:, :1], 0)),
    "recurrent": lambda: vmap(nn.LSTM(2, 2))(X[:, None, None]),
    "sparse": lambda: tangent_of(torch.eye(3).to_sparse().matmul),
    "stand_ins._index": lambda: graph_of(lambda n: X[n], [torch.tensor(1)]),
    "stand_ins._cdist": lambda: tangent_of(lambda x: torch.cdist(x, X)),
    "stand_ins._read_unwrapped": lambda: tangent_of(lambda x: x * x.detach().numpy().sum()),
    "the stand-in for //": lambda: grad(lambda x: (x // 1).sum())(X),
    "distributions._dirichlet": lambda: vmap(
        lambda x: Dirichlet(x).rsample(), randomness="different"
    )(X),
    "vmap_buffers": lambda: vmap(into_a_buffer)(X),
    "private_api.unvalidated_distributions": lambda: validated(X),
}


@pytest.mark.parametrize("name", REFUSED)
def test_torch_refuses_what_a_stand_in_does(name):
    with pytest.raises((RuntimeError, ValueError)):
        REFUSED[name]()
        pytest.fail(f"delete {name}, once this holds in the oldest torch that we support")


def test_a_batch_norm_has_no_slope_by_its_running_mean():
    slope = tangent_of(lambda mean: F.batch_norm(X, mean, X[1]), X[0])
    assert not slope.any(), "delete layers._batch_norm"


def test_a_search_for_a_number_is_mapped_path_by_path(recwarn):
    vmap(lambda table: torch.searchsorted(table, 1.0))(X)
    assert any("batching rule" in str(w.message) for w in recwarn), "delete stand_ins._search"


def test_a_gamma_draw_is_mapped_path_by_path(recwarn):
    vmap(lambda x: Gamma(x, 1.0).rsample(), randomness="different")(X)
    assert any("clamp_" in str(w.message) for w in recwarn), "delete distributions._gamma"


def test_a_binomial_draw_hides_an_impossible_chance():
    draw = Binomial(10, torch.tensor(1.5), validate_args=False).sample()
    assert draw.isfinite(), "delete distributions._binomial"


def test_a_multinomial_draws_once_for_each_trial():
    with unvalidated_distributions():
        graph = graph_of(lambda p: Multinomial(1000, p).sample(), [X[0]]).graph
    (draw,) = graph.find_nodes(op="call_function", target=torch.ops.aten.multinomial.default)
    assert draw.args[1] == 1000, "delete distributions._multinomial"


def test_torchs_tracer_makes_a_fake_tensor_for_each_operation():
    values = [node.meta.get("val") for node in make_fx(lambda x: -x)(X).graph.nodes]
    assert isinstance(values[1], FakeTensor), "time make_fx beside tracer.graph_of, and delete one"


def test_a_distributed_module_communicates_in_its_forward_pass():
    source = inspect.getsource(DistributedDataParallel._pre_forward)
    assert "_sync_buffers" in source, "delete the bypass of DistributedDataParallel in wrappers"


def test_a_recurrent_layer_packs_its_weights_when_they_are_swapped(monkeypatch):
    layer, packings = nn.GRU(2, 2), []
    monkeypatch.setattr(layer, "flatten_parameters", lambda: packings.append(True))
    swapped = {name: weight.detach().clone() for name, weight in layer.named_parameters()}
    functional_call(layer, swapped, X)
    assert packings, "delete the bypass of flatten_parameters in wrappers"


def test_a_root_after_a_clamp_has_no_slope():
    slope = tangent_of(lambda x: (x - 9).relu().sqrt())
    assert slope.isnan().all(), "delete stand_ins._safe_root"


def test_a_number_widens_the_tangent_of_a_scalar():
    assert tangent_of(lambda x: 2.0 * x, X[0, 0]).dtype == torch.float64, "delete stand_ins._recast"


@pytest.mark.parametrize(
    ("name", "tells"),
    [("vmap_buffers", is_refused_by_vmap), ("stand_ins._cdist", lacks_forward_formula)],
)
def test_a_failure_is_told_by_its_words_alone(name, tells):
    with pytest.raises(RuntimeError) as failure:
        REFUSED[name]()
    assert tells(failure.value)
    assert failure.type.__module__ == "builtins", f"delete {tells.__name__}, and catch this class"


def test_a_mode_does_not_reach_other_threads():
    class Replacing(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return None

    with Replacing():
        here, there = X.neg(), in_a_thread(X.neg)
    assert here is None and there is not None, "delete the bypass of DataParallel in wrappers"


def test_a_cached_weight_ignores_its_parameter():
    layer = parametrize.register_parametrization(nn.Linear(1, 1), "weight", nn.Tanh())
    with parametrize.cached(), torch.no_grad():
        before = layer.weight.clone()
        layer.parametrizations.weight.original += 1
        assert layer.weight == before, "delete private_api.uncached"


def test_keeping_the_compiler_out_loads_it():
    source = inspect.getsource(torch.compiler.disable)
    assert "import torch._dynamo" in source, "delete graph_break, for torch.compiler.disable"


def none_references_lost(context):
    importlib.import_module("torch._dynamo")
    gc.collect()
    before = sys.getrefcount(None)
    for _ in range(100):
        with context():
            pass
    return before - sys.getrefcount(None)


@pytest.mark.skipif(
    torch.__version__ >= "2.7" or sys.version_info >= (3, 12), reason="a fault of torch 2.6"
)
def test_setting_the_stance_loses_references_to_none():
    lost = none_references_lost(lambda: torch.compiler.set_stance("force_eager"))
    assert lost >= 100, "delete the body of dynamo.uncompiled, for set_stance"


def test_compiled_code_runs_eagerly_and_loses_none():
    def backend(graph, inputs):
        raise AssertionError("it was compiled")

    negated = torch.compile(lambda x: -x, backend=backend)
    with uncompiled():
        assert torch.equal(negated(X), -X)
    assert none_references_lost(uncompiled) < 50


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="from torch 2.9 on")
def test_a_switch_of_precision_hides_whether_it_is_set():
    with full_precision():  # which restores the matmul's switch
        before, matmul = torch.backends.fp32_precision, torch.backends.mkldnn.matmul
        matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
        seen, torch.backends.fp32_precision = matmul.fp32_precision, before
    assert seen == "tf32", "delete precision._stored, and restore what a switch reads as"


def test_validation_is_off_in_one_thread_only(monkeypatch):
    def validates():
        return Normal(0.0, 1.0)._validate_args

    monkeypatch.setattr(Distribution, "_validate_args", True)
    with unvalidated_distributions():
        with unvalidated_distributions():
            assert not validates()
            assert in_a_thread(validates)
        assert not validates() and in_a_thread(validates)
    assert vars(Distribution)["_validate_args"] is True
    with unvalidated_distributions():
        in_a_thread(lambda: Distribution.set_default_validate_args(False))
    assert not validates()


def test_an_unseeded_generator_shows_only_in_its_call_for_entropy():
    state = np.random.get_state()[1:3]
    with unseeded_generator_threads() as threads:
        np.random.default_rng(0).random()
        assert not threads
        np.random.default_rng().random()
    assert threads
    assert all(map(np.array_equal, state, np.random.get_state()[1:3])), "delete numpy_entropy"
