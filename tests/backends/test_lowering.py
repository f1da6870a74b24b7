"""Every lowered operation, with its forward and reverse derivatives, against torch."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsens.backends.fused.device import device_for
from torchsens.backends.fused.formula import Formula
from torchsens.backends.fused.operations import OPERATIONS
from torchsens.backends.fused.pointwise import ARITHMETIC, FUNCTIONS, LOGIC, TESTS
from torchsens.errors import NotFusable
from torchsens.programs.base import StepInput

aten = torch.ops.aten


def assigned(x, w):
    out = torch.zeros_like(x)
    out[:, 0] = x[:, 1] * w[0, 0]
    out[..., 1:3] += x[:, :2] ** 2
    out[:, [3]] = 1.5
    out[:, 2].mul_(x[:, 0])
    return out


def masked(x, w):
    out = x.clone()
    out[x > 0.5] = 0.25
    return out


def unary(name, shift=0.0, scale=1.0):
    return lambda x, w: getattr(torch, name)(x * scale + shift)


UNARY = "abs neg exp exp2 expm1 sin cos tan atan sinh cosh tanh asinh erf "
UNARY += "erfc sigmoid relu square reciprocal sign sgn floor ceil round trunc frac"
CASES = {name: unary(name, scale=2.0) for name in UNARY.split()}
CASES |= {name: unary(name, 2.1) for name in ["sqrt", "rsqrt", "log", "log2", "log10", "acosh"]}
CASES |= {name: unary(name) for name in ["asin", "acos", "atanh", "log1p"]}
CASES |= {
    name: lambda x, w, name=name: getattr(F, name)(4 * x)
    for name in [
        "gelu",
        "silu",
        "elu",
        "selu",
        "celu",
        "softplus",
        "softsign",
        "leaky_relu",
        "relu6",
        "hardtanh",
        "mish",
        "logsigmoid",
        "tanhshrink",
        "hardswish",
        "hardsigmoid",
        "normalize",
    ]
}
CASES |= {
    name: lambda x, w, name=name: getattr(torch, name)(x, w[0] + 0.1 * x.flip(1))
    for name in [
        "add",
        "sub",
        "rsub",
        "mul",
        "div",
        "atan2",
        "hypot",
        "maximum",
        "minimum",
        "remainder",
        "fmod",
        "logaddexp",
    ]
}
CASES |= {
    name: lambda x, w, name=name: getattr(torch, name)(x, w[0]) * x
    for name in ["lt", "le", "gt", "ge", "eq", "ne"]
}
CASES |= {
    name: lambda x, w, name=name: getattr(torch, name)(x * w[1], -1)
    for name in [
        "sum",
        "mean",
        "prod",
        "amax",
        "amin",
        "var",
        "std",
        "logsumexp",
        "cumsum",
        "cumprod",
        "softmax",
        "log_softmax",
    ]
}
CASES |= {
    "quadrants": lambda x, w: torch.atan2(x, x.flip(1)),
    "powers": lambda x, w: x**3 + x**-2 + (x + 2) ** 1.5 + (x + 2) ** -0.3 + 2**x + x**0 + x**40,
    "tensor power": lambda x, w: (x + 2) ** w[0] + x ** (w[1] * 0 + 3).detach(),
    "floor divide": lambda x, w: x.detach() // 0.3 + torch.div(x, w[0], rounding_mode="trunc"),
    "alpha": lambda x, w: torch.add(x, w[0], alpha=2.5) - torch.addcmul(x, x, w[1], value=3),
    "lerp": lambda x, w: torch.lerp(x, w[0], 0.3),
    "gelu tanh": lambda x, w: F.gelu(x, approximate="tanh"),
    "where": lambda x, w: torch.where((x > 0) & ~(x > 0.7) | (x < -0.5) ^ (x < 0.9), x * w[0], 0.1),
    "logic": lambda x, w: (
        x
        * torch.logical_xor(
            torch.logical_and(x > 0, x < 0.5), torch.logical_or(x > 0.2, torch.logical_not(x > -1))
        )
    ),
    "any all": lambda x, w: x[:, 0] * (x > 0).any(1) + (x > -0.5).all(1) + (x > 0).sum(1),
    "nan": lambda x, w: (
        x * (x.detach().log().isnan() + 2.0 * (1 / (0 * x.detach() + x.detach().floor())).isinf())
    ),
    "casts": lambda x, w: (3 * x).long() * x + x.double().to(x.dtype),
    "clamp": lambda x, w: (
        x.clamp(-0.3, 0.5) + x.clamp(min=w[0]) + x.clamp_min(0.1) + x.clamp_max(0.2)
    ),
    "masked fill": lambda x, w: x.masked_fill(x < 0, 2.0),
    "max": lambda x, w: x.max(1).values + x.min(1).values * x.argmax(1) + x.argmin(1),
    "norms": lambda x, w: (
        x.norm(dim=1) + x.norm(1, 1) + x.norm(3, 1) + torch.linalg.vector_norm(x, torch.inf, 1)
    ),
    "whole reductions": lambda x, w: x * w.sum() + w.mean() + w.max() + w.norm(),
    "assignment": assigned,
    "masked assignment": masked,
    "indexing": lambda x, w: (
        x[:, [2, 0, 2]] * x[:, 1:] + x[:, None, 0] + x[:, ::2].sum(1, keepdim=True)
    ),
    "index select": lambda x, w: (
        x.index_select(1, torch.tensor([1, 1, 3]))
        * x.gather(1, torch.tensor([[0, 2, 0]]).expand(len(x), 3))
    ),
    "table": lambda x, w: w.flatten()[(8 * x).long()] * x + w[0][(x > 0).long()],
    "table rows": lambda x, w: w[(2 * x[:, 0]).long()] * x + w[:, (x[:, 1] + 2).long()].T,
    "two indices": lambda x, w: w[(x + 1).long(), (x.flip(1) + 2).long()] * x,
    "own entry": lambda x, w: x[torch.arange(len(x)), (2 * x[:, 0] + 2).long()],
    "select rows": lambda x, w: w.index_select(0, (x[:, 0] + 2).long()) * x,
    "search": lambda x, w: (
        x * torch.searchsorted(w[0].cumsum(0) - 1, x)
        + torch.bucketize(x, w[1].cumsum(0), right=True)
    ),
    "stack cat": lambda x, w: torch.cat([torch.stack(x.unbind(1)[::-1], 1), x[:, :1] * w[0, 0]], 1),
    "roll flip": lambda x, w: x.roll(1, 1) * x.roll(-2, -1) - x.flip(-1),
    "pad": lambda x, w: F.pad(x, (1, 2)) * F.pad(x, (2, 1), value=0.7),
    "pad modes": lambda x, w: sum(
        F.pad(x[:, None], (1, 2), mode=m)[:, 0] ** 2 for m in ("circular", "reflect", "replicate")
    ),
    "reshapes": lambda x, w: (
        x.view(-1, 2, 2).transpose(1, 2).flatten(1).repeat(1, 2).chunk(4, 1)[1]
    ),
    "split diff": lambda x, w: x.split([1, 3], 1)[1] * x.diff(dim=1),
    "diagonals": lambda x, w: (torch.diag_embed(x) @ w.tril() + w.triu()).diagonal(dim1=1, dim2=2),
    "matmul": lambda x, w: x @ w + (x @ w[0])[:, None] + w[1] @ w[2] + w @ w[3],
    "bmm": lambda x, w: torch.baddbmm(w[None], x[:, :, None], x[:, None, :], beta=0.5, alpha=2),
    "einsum": lambda x, w: (
        torch.einsum("bi,ij,bj->b", x, w, x) + torch.einsum("bi,bj->bij", x, x).sum((1, 2))
    ),
    "linear": lambda x, w: F.linear(F.linear(x, w, w[0]).tanh(), w[:2]),
    "conv1d": lambda x, w: F.conv1d(
        F.conv1d(x[:, None], w[:2, None, :3], w[0, :2], padding=1).tanh(),
        w[2:].view(2, 2, 2),
        stride=2,
    ),
    "conv1d groups": lambda x, w: F.conv1d(
        x.view(-1, 2, 2), w[:, None, :2], padding=2, dilation=2, groups=2
    ),
    "conv2d": lambda x, w: F.conv2d(
        x.view(-1, 1, 2, 2), w[:3].reshape(2, 1, 2, 3), w[3, :2], padding=(1, 2)
    ),
    "cross": lambda x, w: torch.linalg.cross(x[:, :3], x[:, 1:]),
    "layer norm": lambda x, w: F.layer_norm(x, (4,), w[0], w[1]),
    "constants": lambda x, w: (
        x * torch.tensor([1.0, 2, 3, 4]) + torch.arange(4) + x.new_ones(4) + torch.full_like(x, 0.5)
    ),
}


def check(function, dtype=torch.float64, tolerance=1e-9):
    """On the GPU if there is one, whose instructions are its own."""
    where = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    generator = torch.Generator().manual_seed(0)
    x, v = torch.rand(2, 32, 4, generator=generator, dtype=dtype) * 1.9 - 0.95
    w, u = torch.rand(2, 4, 4, generator=generator, dtype=dtype) + 0.1

    def step(at):
        x, v, (w, u) = at.state["x"], at.state["v"], at.theta
        value, slope = torch.func.jvp(function, (x, w), (v, u))
        pulled = torch.func.vjp(lambda x: function(x, w), x)[1](value.cos())[0]
        return {"x": pulled, "v": v, "value": value, "slope": slope}

    state = step(StepInput((w, u), {}, {"x": x, "v": v}, None, None))
    expected, state = state, {name: t.detach() for name, t in state.items()} | {"x": x}
    one = {name: t[:1] for name, t in state.items()}
    formula = Formula(
        step, StepInput((w, u), {}, one, x[:1, :0], torch.zeros((), dtype=torch.float64)), None
    )
    device = device_for(where)
    columns = [
        device.array(c.to(where), set()) for t in state.values() for c in t.reshape(32, -1).T
    ]
    with device.exact():
        prepared = formula.prepare(device, device.constants(torch.cat([w, u]).to(where)), None)
        outputs = formula(device, prepared, [None, *columns])
        device.dr.eval(outputs)
    got = torch.stack([output.torch().expand(32) for output in outputs], 1)
    want = torch.cat([t.reshape(32, -1) for t in expected.values()], 1)
    torch.testing.assert_close(got.cpu(), want, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_an_operation_matches_torch(name):
    # torch rounds the 1/6 in hardsigmoid's derivative to float32
    check(CASES[name], tolerance=1e-7 if name == "hardsigmoid" else 1e-9)


@pytest.mark.parametrize("name", [*FUNCTIONS, "atan", "expm1", "log1p", "softplus", "matmul"])
def test_float32_matches_torch(name):
    check(CASES[name], torch.float32, 1e-4)


def test_float32_tanh_is_right_to_rounding_far_into_its_tails():
    check(lambda x, w: (x + 11 * x.detach()).tanh(), torch.float32, 1e-6)


def test_the_tables_hold_no_operation_that_torch_lacks():
    names = {*ARITHMETIC, *LOGIC, *TESTS, *OPERATIONS}
    assert [n for n in names if not hasattr(aten, n) and not hasattr(torch.ops.prims, n)] == []


def test_an_operation_with_no_fused_form_is_named():
    with pytest.raises(NotFusable, match="sort"):
        check(lambda x, w: x.sort(1).values)


leaves = st.sampled_from(
    ["x", "x.roll(1, 1)", "w[0]", "x[:, :1]", "(0 * x + 1)", "(-x)", "w[1, 2]"]
)
formulas = st.recursive(
    leaves,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} / (2 + {} ** 2))".format, inner, inner)
        | st.builds("{}.{}()".format, inner, st.sampled_from(["sin", "tanh", "relu", "square"]))
        | st.builds("torch.where({} > 0.1234, {}, 0.5)".format, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=25)
@given(formulas)
def test_random_drifts_match_torch(formula):
    check(eval(f"lambda x, w: x * w[3] + {formula}"))
