import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmlpf.results import signed

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
numbers = st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=1, max_size=12)


def times_exp(values, shift):
    values = torch.tensor(values, dtype=torch.float64)
    return signed.scaled(values, torch.full_like(values, shift))


@seeded
@given(values=numbers, shift=st.sampled_from([0.0, -1e4, 1e4]))
def test_a_sum_is_right_at_any_scale(values, shift):
    total = signed.total(times_exp(values, shift))
    found = float(total.sign * (total.log_abs - shift).exp())
    assert abs(found - math.fsum(values)) <= 1e-10 * math.fsum(map(abs, values))


@seeded
@given(values=numbers)
def test_negating_the_terms_negates_the_sum(values):
    plus, minus = (signed.total(times_exp([s * v for v in values], -900.0)) for s in (1, -1))
    assert plus.sign == -minus.sign and plus.log_abs == minus.log_abs


@pytest.mark.parametrize(
    ("values", "shift"), [([2.5, -2.5], 800), ([0], 0), ([math.nan], -math.inf)]
)
def test_zero_has_no_sign(values, shift):
    total = signed.total(times_exp(values, shift))
    assert (total.sign, total.log_abs, total.value) == (0, -math.inf, 0)


def test_nan_is_not_hidden():
    assert signed.total(times_exp([1.0, math.nan], 0.0)).value.isnan()


def test_axes_and_printing():
    terms = signed.stack([times_exp([1.0, -4.0], 0.0), times_exp([2.0, 3.0], 0.0)])
    assert signed.total(terms, 0).value.tolist() == pytest.approx([3, -1])
    assert signed.total(terms, 1).value.tolist() == pytest.approx([-3, 5])
    assert (repr(terms), repr(terms[0, 1])) == ("Signed(shape=(2, 2))", "-exp(1.38629)")
