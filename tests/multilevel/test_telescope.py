import math

import pytest
import torch

from torchmlpf.multilevel.rates import Order
from torchmlpf.multilevel.telescope import Telescope, Term


def term(level, value, variance=0.0, weight=1.0):
    return Term(level, *(torch.tensor([x], dtype=torch.float64) for x in (value, variance)), weight)


def test_weights_enter_the_sum_its_error_and_its_table():
    total = Telescope([term(0, 3.0, 0.09), term(1, 0.5, 0.04, weight=2.0)], [], Order(), 1)
    assert float(total.value) == 4.0 and float(total.stderr) == pytest.approx(0.5)
    assert total.bias is None and "+1.00 ± 0.40" in total.table({})


@pytest.mark.parametrize("alpha", [1.0, 2.0])
def test_the_bias_is_what_a_geometric_series_has_left(alpha):
    values = [5 - 2 ** (-alpha * level) for level in range(5)]
    terms = [term(0, values[0]), *(term(i, values[i] - values[i - 1]) for i in range(1, 5))]
    total = Telescope(terms, terms[1:], Order(alpha), 4)
    assert float(total.value - total.bias) == pytest.approx(5, abs=0.02 * 2 ** (-4 * alpha))
    assert Telescope(terms, terms[1:], Order(alpha, finest=4), 4).bias == 0
    assert Telescope([term(0, -math.inf), *terms[1:]], terms[1:], Order(alpha), 4).bias.isnan()
