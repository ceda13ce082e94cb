import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.checks import assert_within
from tests.resampling.strategies import SEEDS, generator, offspring, quick, weight_rows
from torchmlpf.resampling.couplings import maximal, sorted_

COUPLINGS = {"maximal": maximal, "sorted": sorted_}

DIMS = st.sampled_from([1, 2, 3, 30])
WEIGHTS = torch.tensor([[0.1, 0.0, 0.5, 0.15, 0.25], [0.3, 0.2, 0.05, 0.0, 0.45]]).double()


def cloud(weights, dim, seed):
    """States whose particles of weight zero are lost."""
    states = torch.randn(*weights.shape, dim, generator=generator(seed))
    return states.masked_fill(weights[..., None] == 0, torch.nan)


@pytest.mark.parametrize("name", COUPLINGS)
@quick
@given(weight_rows(2), DIMS, SEEDS)
def test_ancestors_have_weight_on_their_own_side(name, weights, dim, seed):
    ancestors = COUPLINGS[name](weights, cloud(weights, dim, seed), generator(seed))
    assert (weights.gather(-1, ancestors) > 0).all()


@pytest.mark.parametrize("name", COUPLINGS)
@quick
@given(weight_rows(1), DIMS, SEEDS)
def test_equal_sides_stay_together(name, weights, dim, seed):
    states = cloud(weights, dim, seed).expand(2, -1, -1)
    fine, coarse = COUPLINGS[name](weights.expand(2, -1), states, generator(seed))
    assert torch.equal(fine, coarse)


@pytest.mark.parametrize("name", COUPLINGS)
@quick
@given(weight_rows(2), DIMS, SEEDS, st.sampled_from([0, 1]))
def test_a_side_lives_on_when_the_other_has_died(name, weights, dim, seed, dead):
    weights[dead] = 0
    ancestors = COUPLINGS[name](weights, cloud(weights, dim, seed), generator(seed))
    assert (weights[1 - dead, ancestors] > 0).all()


@quick
@given(weight_rows(2), DIMS, SEEDS)
def test_each_side_of_the_sorted_coupling_is_systematic(weights, dim, seed):
    ancestors = sorted_(weights, cloud(weights, dim, seed), generator(seed))
    assert ((offspring(ancestors) - weights * weights.shape[-1]).abs() < 1 + 1e-9).all()


@quick
@given(weight_rows(2), SEEDS)
def test_the_sorted_coupling_is_monotone_on_the_line(weights, seed):
    states = cloud(weights, 1, seed)
    ancestors = sorted_(weights, states, generator(seed))
    assert (states[..., 0].gather(-1, ancestors).diff() >= 0).all()


@pytest.mark.parametrize(
    "weights", [WEIGHTS, WEIGHTS * torch.tensor([[1, 0, 1, 1, 0], [0, 1, 0, 0, 1]])]
)
@pytest.mark.parametrize(("name", "dim"), [("maximal", 1), ("sorted", 1), ("sorted", 3)])
def test_each_side_is_unbiased(name, dim, weights):
    weights = weights / weights.sum(-1, keepdim=True)
    states = cloud(weights, dim, 0).expand(10_000, -1, -1, -1)
    counts = offspring(COUPLINGS[name](weights.expand(10_000, -1, -1), states, generator(0)))
    assert_within(counts.mean(0), 5 * weights, counts.std(0) / 100, slack=1e-6)


def test_the_maximal_coupling_shares_as_often_as_any_can():
    fine, coarse = maximal(WEIGHTS.expand(10_000, -1, -1), None, generator(0)).unbind(1)
    assert_within((fine == coarse).double().mean(), 0.4, (0.4 * 0.6 / 50_000) ** 0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_curve_keeps_pairs_close_in_every_component(dim):
    """Sorting by the first component alone would leave the others 1.13 apart."""
    scales = torch.logspace(-3, 3, dim)
    states = (torch.randn(2, 8000, dim, generator=generator(0)) + 50) * scales
    fine, coarse = sorted_(torch.full((2, 8000), 1 / 8000).double(), states, generator(0))
    assert ((states[0, fine] - states[1, coarse]).abs().mean(0) / scales < 0.55).all()
