"""Traced and compiled code against eager torch."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchmlpf as ml
from tests.compiler.blocks import traced

MATRIX = torch.tensor([[1.0, 0.5, -2.0], [0.0, 3.0, 0.25], [-1.0, 0.75, 2.0]])
KNOTS = torch.tensor([-1.0, -0.25, 0.0, 0.5, 2.0])


def filled(x):
    out = torch.empty_like(x)
    out[..., 0] = x[..., 1] * x[..., 2]
    out[..., 1:] = 2.0
    out[..., 2] += x[..., 0]
    return out


def filled_constant(x):
    out = MATRIX.to(x).repeat(len(x), 1, 1)
    row = out[:, 1]
    out[..., 1, 2] = x[..., 0]
    out.diagonal(dim1=-2, dim2=-1).mul_(x)
    return out + row[:, None]


def chained(x):
    y = x.clone()
    before = y * 1
    y.mul_(2).add_(x, alpha=3).clamp_(min=-1).sub_(1).div_(4).neg_().exp_()
    return y + before


def masked(x):
    y = x.clone()
    y[y < 0] = 0.5
    y[..., [0, 2]] = x[..., :2] + y[..., 1:]
    return y


def spread(x):
    return x[..., :, None] * x[..., None, :] + torch.eye(3, dtype=x.dtype)


def network(activation):
    def apply(x):
        first, second = MATRIX.to(x).repeat(2, 1) / 2, MATRIX.to(x).repeat(1, 2)
        return F.linear(activation(F.linear(x, first, first[:, 0])), second)

    return apply


def slope(function):
    def apply(x):
        with torch.enable_grad():
            at = x.detach().requires_grad_()
            return torch.autograd.grad(function(at).sum(), at)[0]

    return apply


UNARY = """abs neg sign reciprocal sqrt rsqrt square exp exp2 expm1 log log2 log10 log1p lgamma sin
cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc sigmoid logit relu floor ceil trunc
round frac isnan isinf isfinite nan_to_num logical_not deg2rad""".split()
BINARY = """add sub mul div pow remainder fmod floor_divide maximum minimum fmax fmin atan2 hypot
xlogy logaddexp heaviside lt le gt ge eq ne logical_and logical_or logical_xor""".split()
ACTIVATIONS = """relu relu6 elu selu celu gelu silu mish leaky_relu softplus softsign logsigmoid
hardtanh tanh sigmoid""".split()

OPERATIONS = {
    "slices": lambda x: x[..., 1:] - x[..., :-1] * x[..., ::2] + x[..., -1, None],
    "listed": lambda x: x[..., [2, 0, 0]] + x[..., torch.tensor([True, False, False])],
    "unbind": lambda x: torch.stack(x.unbind(-1)[::-1], -1),
    "split": lambda x: torch.cat([*x.split([1, 2], -1)[::-1], *x.chunk(3, -1)], -1),
    "mixed cat": lambda x: torch.cat([x, torch.ones_like(x), (x > 0).float()], -1),
    "roll": lambda x: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x.flip(-1),
    "repeat": lambda x: x.repeat(1, 2) + x.repeat_interleave(2, -1) * x.tile(2),
    "reshape": lambda x: spread(x).mT.tril().mT.reshape(len(x), 9),
    "pad": lambda x: F.pad(x, (1, 2), value=1.5) + F.pad(x, (3, 0)),
    "diff": lambda x: x.diff(dim=-1),
    "diagonal": lambda x: torch.diag_embed(x) + spread(x).diagonal(dim1=-2, dim2=-1)[..., None],
    "filled": filled,
    "filled constant": filled_constant,
    "chained": chained,
    "masked": masked,
    "new": lambda x: x.new_tensor([1.0, 2.0, 3.0]) * x + x.new_ones(3) + torch.full_like(x, 0.3),
    "matmul": lambda x: x @ MATRIX.to(x).T + (MATRIX.to(x) @ x[..., None])[..., 0],
    "dot": lambda x: x @ MATRIX[0].to(x) + torch.linalg.vecdot(x, x),
    "einsum": lambda x: torch.einsum("...i,ij,...jk->...k", x, MATRIX.to(x), spread(x)),
    "cross": lambda x: torch.linalg.cross(x, x.flip(-1) + 1),
    "cholesky": lambda x: torch.linalg.cholesky(spread(x)),
    "where": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1), x, 0.5),
    "where numbers": lambda x: torch.where(x > 0, 1, -2) * torch.where(x < 1, 0.5, math.inf),
    "masked fill": lambda x: x.masked_fill(x < 0, -math.inf),
    "clamp": lambda x: x.clamp(-1, 0.5) + x.clamp(max=x[..., :1]) + x.clip(min=0) + x.clamp_min(1),
    "powers": lambda x: x**2 + x**3 + x**-2 + x.abs() ** 0.5 + x.abs() ** 1.3 + 2**x + x**0,
    "numbers": lambda x: (1 - x) / 3 + 2 / x + x % 0.75 + x // 0.75 + x % 1 + x % 2,
    "lerp": lambda x: torch.lerp(x, x.flip(-1), 0.3) + torch.addcdiv(x, x, x.exp(), value=2),
    "integers": lambda x: (x * 5).long() % 3 + (x * 5).int() // 2 + (x.long() ** 2) / 2,
    "booleans": lambda x: (x > 0) * x + (x > 0).sum(-1, keepdim=True) + ((x > 0) + (x > 1)),
    "dtypes": lambda x: (x.double() * 3).to(x.dtype) + (x > 0).float() * torch.tensor(2.0).double(),
    "sums": lambda x: x.sum(-1) + x.mean(-1) + x.prod(-1) + spread(x).sum((-1, -2)),
    "extremes": lambda x: x.amax(-1) - 2 * x.amin(-1) + x.max(-1).values * x.min(dim=-1)[0],
    "places": lambda x: x.argmax(-1) + 3 * x.argmin(-1) + 9 * x.max(-1).indices,
    "truth": lambda x: (x > 0).all(-1) ^ (x > 1).any(-1),
    "norms": lambda x: x.norm(dim=-1) + x.norm(1, -1) + torch.linalg.norm(x, math.inf, dim=-1),
    "normalize": lambda x: F.normalize(x, dim=-1),
    "spreads": lambda x: x.var(-1) + x.std(-1, correction=0),
    "running": lambda x: x.cumsum(-1) + x.cumprod(-1),
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(-1) + x.logsumexp(-1, keepdim=True),
    "layer norm": lambda x: F.layer_norm(x, (3,), MATRIX[0].to(x), MATRIX[1].to(x)),
    "sharp softplus": lambda x: F.softplus(x, beta=30, threshold=5) + F.gelu(x, approximate="tanh"),
    "options": lambda x: F.elu(x, 0.3) + F.leaky_relu(x, 0.2) + F.hardtanh(x, -0.5, 2.0),
    "normal cdf": lambda x: torch.special.ndtr(x),
    "search": lambda x: torch.searchsorted(KNOTS.to(x), x.round(), right=True),
    "bucketize": lambda x: torch.bucketize(x.round(), KNOTS.to(x)),
    "table": lambda x: KNOTS.to(x)[(x * 3).long() % 5] + KNOTS.to(x)[-(x > 0).long()],
    "table rows": lambda x: MATRIX.to(x)[(x[..., 0] * 3).long() % 3],
    "index select": lambda x: MATRIX.to(x).index_select(1, (x[:, 0] * 3).long() % 3).T,
    "two indices": lambda x: MATRIX.to(x)[(x * 3).long() % 3, -(x > 0).long()],
    "slope of a list": slope(lambda x: x[..., [0, 0, 2]].sin()),
    "gather": lambda x: x.gather(-1, (x * 3).long() % 3),
    **{f"network {name}": network(getattr(F, name)) for name in ACTIVATIONS},
    **{f"slope {name}": slope(getattr(F, name)) for name in ACTIVATIONS},
    "slope of a root": slope(lambda x: (x.clamp(min=0.1).sqrt() + x.abs()) / (1 + x**2).sqrt()),
    "slope of parts": slope(lambda x: torch.stack([x[..., 0].exp(), x[..., 1:].sin().sum(-1)], -1)),
    "slope of unbind": slope(
        lambda x: torch.cat([x.unbind(-1)[1][..., None] ** 3, x[..., [0]]], -1)
    ),
    "slope of where": slope(lambda x: torch.where(x > 0, x.abs() ** 1.5, torch.maximum(x, 2 * x))),
}


@pytest.fixture(params=[torch.float32, torch.float64], ids=["f32", "f64"])
def dtype(request):
    return request.param


def assert_same(function, x):
    tolerance = 200 * torch.finfo(x.dtype).eps
    expected = function(x.clone()).to(x.dtype)
    torch.testing.assert_close(
        traced(function, x), expected, rtol=tolerance, atol=tolerance, equal_nan=True
    )


def states(dtype):
    return 1.5 * torch.randn(200, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", OPERATIONS)
def test_operation(name, dtype):
    assert_same(OPERATIONS[name], states(dtype))


SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 2.0, -3.0, 30.0, -200.0, math.inf, -math.inf, math.nan]


@pytest.mark.parametrize("name", UNARY + [f"F.{name}" for name in ACTIVATIONS if name != "gelu"])
def test_unary_function_with_special_values(name, dtype):
    function = getattr(F, name[2:]) if name.startswith("F.") else getattr(torch, name)
    x = torch.cat([states(dtype)[:, 0], torch.tensor(SPECIAL, dtype=dtype)])
    assert_same(function, x[:, None])


@pytest.mark.parametrize("name", BINARY)
def test_binary_function_with_special_values(name, dtype):
    special = torch.tensor(SPECIAL, dtype=dtype)
    x = torch.cat([states(dtype)[:, :2], torch.cartesian_prod(special, special)])
    assert_same(lambda x: getattr(torch, name)(x[:, 0], x[:, 1]), x)


def test_modules(dtype):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [nn.Linear(3, 8), nn.LayerNorm(8), nn.SiLU(), nn.Dropout(), nn.Linear(8, 3)]
    net = nn.Sequential(*layers).to(dtype).eval().requires_grad_(False)
    assert_same(net, states(dtype))


def test_an_index_out_of_range_gives_nan():
    x = torch.tensor([[4.0], [5.0], [-5.0], [-6.0], [1e30]])
    found = traced(lambda x: KNOTS[x.long()], x)[:, 0]
    assert found.isnan().tolist() == [False, True, False, True, True]


ONE_PARTICLE = {
    "list": lambda x: torch.tensor([[x[0], 0.1], [2, x[1] * x[2]]]),
    "list by keyword": lambda x: x.new_tensor(data=[x[0] > 0, x[1:2]]),
    "fill value": lambda x: torch.full_like(x, x[1]) + x.new_full((3,), x[0] > 0),
    "constant table": lambda x: KNOTS[(x[0] * 3).long() % 5],
    "computed table": lambda x: x.exp()[x.argmin()],
}


@pytest.mark.parametrize("name", ONE_PARTICLE)
def test_tensors_where_torch_expects_numbers(name):
    """Parameters and the time are such tensors."""
    function, x = ONE_PARTICLE[name], states(torch.float32)
    expected = torch.stack([function(row) for row in x])
    torch.testing.assert_close(traced(lambda x: function(x[0])[None], x), expected)


def swallowed(x):
    try:
        return x * float(x[0, 0])
    except Exception:
        return x


LEAKS = {
    "float": lambda x: x * float(x[0, 0]),
    "int": lambda x: x * int((x > 0).sum()),
    "item": lambda x: x * (x[0, 0] > 0).item(),
    "math": lambda x: x * math.exp(x[0, 0]),
    "if": lambda x: x if (x > 0).all() else -x,
    "max": lambda x: x * max(x[0, 0], 0),
    "in": lambda x: x * (1.0 in x),
    "numpy": lambda x: torch.from_numpy(np.sign((x > 0).numpy() - 0.5)),
    "numpy function": lambda x: torch.as_tensor(np.where(x > 0, 1.0, 2.0)),
    "numpy array": lambda x: torch.as_tensor(np.nan_to_num(np.array(x))),
    "dlpack": lambda x: torch.from_dlpack(x > 0) * 1.0,
    "tolist": lambda x: torch.tensor((x > 0).tolist()) * 1.0,
    "constructor": lambda x: x * torch.Tensor([(x[0, 0] > 0) * 1.0]),
    "deepcopy": lambda x: copy.deepcopy(x > 0) * 1.0,
    "text": lambda x: x * len(f"{x[0, 0]:.1f}"),
    "apply": lambda x: (x > 0).float().apply_(lambda v: v + 1),
    "allclose": lambda x: x * torch.allclose(x, x),
    "bits": lambda x: x.view(torch.int32) * 1.0,
    "mask": lambda x: x * len(x[x > 0]),
    "nonzero": lambda x: x * len((x > 0).nonzero()),
    "slice bound": lambda x: x[:, : (x[0] > 0).sum() + 1],
    "swallowed": swallowed,
    "random": lambda x: x + torch.randn_like(x),
    "dropout": lambda x: F.dropout(x),
    "cloud mean": lambda x: x - x.mean(0),
    "cloud maximum": lambda x: x / x.max(),
    "neighbour": lambda x: x.roll(1),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", LEAKS)
def test_what_cannot_be_traced_is_refused_and_never_frozen(name):
    with pytest.raises(ml.NotFusable):
        traced(LEAKS[name], states(torch.float32))
