"""The polynomial functions against NumPy and SciPy in a wider precision."""

import numpy as np
import pytest
import torch
from scipy import special

from tests.compiler.blocks import evaluate
from torchmlpf.compiler import functions as f

COUNT = 50_000


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def real(request):
    return request.param


def between(low, high, real):
    return np.random.default_rng(0).uniform(low, high, COUNT).astype(real)


def magnitudes(low, high, real):
    return np.exp(between(np.log(float(low)), np.log(float(high)), float)).astype(real)


def both_signs(high, real):
    """Evenly up to `high`, and over many magnitudes near zero."""
    small = magnitudes(1e-30, 1, real)
    return np.concatenate([between(-high, high, real), between(-1, 1, real), small, -small])


def error(function, exact, *arrays, floor=0.0):
    """The worst error, in epsilons of the exact value or of `floor` if that is larger."""
    expected = exact(*(array.astype(np.longdouble) for array in arrays))
    miss = np.abs(evaluate(function, *arrays) - expected) / np.maximum(np.abs(expected), floor)
    return float(miss.max() / np.finfo(arrays[0].dtype).eps)


def reach(real):
    return -np.log(3 * float(np.finfo(real).tiny))


@pytest.mark.parametrize(
    ("function", "exact", "bound"),
    [
        (f.exp, np.exp, 2),
        (f.expm1, np.expm1, 4),
        (f.tanh, np.tanh, 4),
        (f.softplus, lambda x: np.logaddexp(0, x), 4),
    ],
)
def test_relative_error_on_the_line(function, exact, bound, real):
    assert error(function, exact, both_signs(reach(real), real)) < bound


def test_exp_overflows_and_underflows_in_the_right_places(real):
    top = np.log(float(np.finfo(real).max))
    assert error(f.exp, np.exp, between(top - 1, top - 1e-4, real)) < 2
    assert (evaluate(f.exp, (top + magnitudes(1e-4, 1e30, real)).astype(real)) == np.inf).all()
    low = evaluate(f.exp, (-reach(real) - magnitudes(1e-4, 1e30, real)).astype(real))
    assert ((low >= 0) & (low <= 3 * np.finfo(real).tiny)).all()


def test_logarithms(real):
    limits = np.finfo(real)
    x = magnitudes(limits.smallest_subnormal, limits.max / 2, real)
    near_one = (1 + between(-1, 1, real) * magnitudes(1e-6, 0.5, real)[::-1]).astype(real)
    assert error(f.log, np.log, np.concatenate([x, near_one]), floor=1e-30) < 3
    assert error(f.log1p, np.log1p, np.concatenate([x, both_signs(0.999, real)]), floor=1e-30) < 3


@pytest.mark.parametrize("largest", [1, 100, 1e6])
def test_sine_and_cosine_lose_no_more_than_float64_knows_of_the_angle(largest, real):
    x, allowed = both_signs(largest, real), 2 + largest * 2.3e-16 / np.finfo(real).eps
    assert error(lambda x: f.sin_cos(x)[0], np.sin, x, floor=1) < allowed
    assert error(lambda x: f.sin_cos(x)[1], np.cos, x, floor=1) < allowed


def test_sine_of_a_small_angle_is_relatively_exact(real):
    assert error(lambda x: f.sin_cos(x)[0], np.sin, both_signs(1, real)) < 3


def test_power_loses_what_rounding_its_logarithm_loses(real):
    base, exponent = magnitudes(1e-3, 1e3, real), between(-3, 3, real)[::-1].copy()
    assert error(f.power, np.power, base, exponent) < 2 * (2 + 3 * np.log(1e3))
    assert error(f.power, np.power, -base, exponent.round()) < 2 * (2 + 3 * np.log(1e3))


@pytest.mark.parametrize("exponent", [-16, -1, -0.5, 0, 0.5, 1, 2, 7])
def test_constant_powers(exponent, real):
    found = error(
        lambda x: f.power(x, x.like(exponent)), lambda x: x**exponent, between(1, 9, real)
    )
    assert found <= 1 + abs(exponent) / 2


def test_log_gamma(real):
    x = np.concatenate([magnitudes(1e-30, 1e30, real), between(-30, 30, real)])
    x = x[(x > 0) | (x != x.round())]
    found = error(f.lgamma, lambda x: special.gammaln(x.astype(float)), x, floor=1)
    assert found < (1 if real is np.float32 else 100)


@pytest.mark.parametrize("name", "exp expm1 log log1p tanh lgamma sqrt floor".split())
def test_special_values_are_those_of_torch(name, real):
    limits = np.finfo(real)
    edges = np.array([0, 1, 2, np.inf, np.nan, limits.max, limits.tiny], real)
    x = np.concatenate([edges, -edges])
    expected = getattr(torch, name)(torch.from_numpy(x)).numpy()
    np.testing.assert_allclose(evaluate(getattr(f, name), x), expected, 1e-6, 1e-14)
