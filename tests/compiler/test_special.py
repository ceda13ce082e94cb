"""Special functions and small matrices on the fused engine, against torch."""

import math

import pytest
import torch
from torch import linalg, special

import torchmlpf as ml
from tests.compiler.blocks import traced

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
# Each has its tolerance in float64's last digits, and whether it is absolute near a root.
FUNCTIONS = {
    special.log_ndtr: (2000, False),
    special.erfcx: (1000, False),
    special.ndtri: (100, False),
    torch.erfinv: (100, False),
    torch.digamma: (1000, True),
    torch.i0: (50, False),
    special.i0e: (50, False),
    special.i1: (50, False),
    special.i1e: (50, False),
}


def slope(function):
    """The derivative, taken as Milstein's scheme takes it."""

    def derivative(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(function(x).sum(), x)[0]

    return derivative


@DTYPES
def test_special_functions_agree_with_torch_on_the_whole_line(dtype):
    sizes = torch.logspace(-30, 30, 601, dtype=torch.float64)
    edges = torch.tensor([0.0, 1.0, -1.0, -2.0, 0.5, math.inf, -math.inf, math.nan])
    dense = torch.linspace(-1, 1, 2000, dtype=torch.float64)
    x = torch.cat([sizes, -sizes, 1 - sizes[140:300], dense, dense * 45, edges]).to(dtype)[:, None]
    found = traced(lambda x: torch.cat([function(x) for function in FUNCTIONS], -1), x)
    for (function, (digits, has_roots)), values in zip(FUNCTIONS.items(), found.T, strict=True):
        exact = function(x[:, 0].double()).to(dtype)
        rtol = 2e-5 if dtype == torch.float32 else digits * 2.0**-52
        atol = rtol if has_roots else 4 * torch.finfo(dtype).tiny
        torch.testing.assert_close(
            values, exact, rtol=rtol, atol=atol, equal_nan=True, msg=f"{function}: {{}}".format
        )


def test_the_derivatives_of_special_functions_are_traced():
    x = torch.linspace(-0.95, 0.95, 40, dtype=torch.float64)[:, None]

    def slopes(x):
        parts = [slope(f)(x) for f in (*FUNCTIONS, torch.lgamma, special.ndtr)]
        return torch.cat(parts, -1)

    torch.testing.assert_close(traced(slopes, x), slopes(x), rtol=1e-7, atol=0, equal_nan=True)


def square(x):
    return x[:, :9].unflatten(-1, (3, 3))


def definite(x):
    return square(x) @ square(x).mT + torch.eye(3, dtype=x.dtype)


def wide(x):
    return x[:, 9:].unflatten(-1, (2, 3))


def solves(x):
    a, b = square(x), wide(x)
    fixed = torch.tensor([[0.0, 2, 1], [1, 0, 3], [4, 1, 0]], dtype=x.dtype)
    return [
        linalg.solve(a, b[:, 0]),
        linalg.solve(a, b.mT),
        linalg.solve(a, b, left=False),
        linalg.solve(fixed, b.mT),
        linalg.inv(a),
        linalg.det(a),
        *linalg.slogdet(a),
    ]


def triangles(x):
    a, b = definite(x), wide(x)
    lower = linalg.cholesky(a)
    return [
        lower,
        linalg.cholesky(a, upper=True),
        torch.cholesky_solve(b.mT, lower),
        torch.cholesky_solve(b.mT, lower.mT, upper=True),
        *(
            linalg.solve_triangular(a, b.mT if left else b, upper=up, left=left, unitriangular=unit)
            for up in (True, False)
            for left in (True, False)
            for unit in (True, False)
        ),
    ]


def flat(function):
    return lambda x: torch.cat([part.reshape(len(x), -1) for part in function(x)], -1)


def matrices(dtype):
    """Rows whose matrices are well conditioned, and cannot be solved without pivoting."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(60, 15, generator=generator, dtype=dtype)
    order = torch.rand(60, 3, generator=generator).argsort()
    peaks = torch.eye(3, dtype=dtype)[order].flatten(1)
    x[:, :9] = x[:, :9].clamp(-1, 1) * (x[:, :9].abs() > 0.3) + 4 * peaks * x[:, 9:10].sign()
    return x


@DTYPES
@pytest.mark.parametrize("function", [solves, triangles])
def test_linear_algebra_agrees_with_torch(function, dtype):
    x, tolerance = matrices(dtype), 200 * torch.finfo(dtype).eps
    found, exact = traced(flat(function), x), flat(function)(x)
    torch.testing.assert_close(found, exact, rtol=tolerance, atol=tolerance)


def test_the_derivatives_of_linear_algebra_are_traced():
    def total(x):
        lower = linalg.cholesky(definite(x))
        parts = [linalg.solve(square(x), x[:, 9:12]), linalg.inv(square(x)), lower]
        return flat(lambda _: [*parts, linalg.slogdet(square(x))[1]])(x).sin()

    x = matrices(torch.float64)
    torch.testing.assert_close(traced(slope(total), x), slope(total)(x))


def test_a_singular_matrix_has_no_finite_inverse_and_a_determinant_of_zero():
    x = torch.tensor([[1.0, 2.0, 2.0, 4.0], [0.0, 1.0, 0.0, 3.0]])
    found = traced(flat(lambda x: [f(x.view(-1, 2, 2)) for f in (linalg.det, linalg.inv)]), x)
    assert (found[:, 0] == 0).all()
    assert not found[:, 1:].isfinite().all(-1).any()


def test_a_higher_polygamma_function_is_refused():
    with pytest.raises(ml.NotFusable):
        traced(lambda x: torch.polygamma(2, x), torch.ones(2, 1))
