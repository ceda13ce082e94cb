"""Properties of the resampling schemes, for weights of every shape."""

import numpy as np
import pytest
import torch
from hypothesis import given

from tests.checks import assert_within
from tests.resampling.strategies import SEEDS, generator, offspring, quick, weight_rows
from torchmlpf.resampling import single
from torchmlpf.resampling.resampler import RESAMPLINGS
from torchmlpf.resampling.weights import effective_size, moments, normalise

EDGES = torch.tensor([0.0, 1e-300, 0.5, 1 - 2.0**-53], dtype=torch.float64)


@pytest.mark.parametrize("name", RESAMPLINGS)
@quick
@given(weight_rows(3), SEEDS)
def test_ancestors_have_weight(name, weights, seed):
    ancestors = RESAMPLINGS[name].draw(weights, generator(seed))
    assert ancestors.shape == weights.shape
    assert (weights.gather(-1, ancestors) > 0).all()


@pytest.mark.parametrize(("name", "slack"), [("systematic", 1), ("stratified", 2)])
@quick
@given(weight_rows(3), SEEDS)
def test_offspring_are_near_their_expectation(name, slack, weights, seed):
    ancestors = RESAMPLINGS[name].draw(7 * weights, generator(seed))
    assert (ancestors.diff() >= 0).all()
    assert ((offspring(ancestors) - weights * weights.shape[-1]).abs() < slack + 1e-9).all()


@quick
@given(weight_rows(1))
def test_the_most_extreme_uniform_numbers_pick_a_particle_with_weight(weights):
    weights, offsets = weights.expand(len(EDGES), -1), EDGES[:, None]
    for ancestors in (
        single.systematic_at(weights, offsets),
        single.invert(weights, single.evenly_spaced(weights, offsets)),
    ):
        assert (weights.gather(-1, ancestors) > 0).all()


def test_cumulative_weights_that_round_below_one():
    weights = torch.tensor([0.0] + [0.1] * 10 + [0.0], dtype=torch.float64)
    assert weights.cumsum(0)[-1] < 1
    assert single.invert(weights, EDGES[[0, -1]]).tolist() == [1, 10]
    assert single.systematic_at(weights, EDGES[-1:])[-1] == 10


@quick
@given(weight_rows(1), SEEDS)
def test_the_linear_time_systematic_scheme_inverts_the_cdf(weights, seed):
    offset = single.uniform(weights, (1, 1), generator(seed))
    points = (np.arange(weights.shape[-1]) + float(offset)) / weights.shape[-1]
    expected = np.searchsorted(weights[0].numpy().cumsum(), points, side="right")
    assert single.systematic_at(weights, offset)[0].tolist() == expected.tolist()


@pytest.mark.parametrize("name", RESAMPLINGS)
def test_offspring_are_unbiased(name):
    weights = torch.tensor([0.0, 0.02, 0.43, 0.0, 0.3, 0.25, 0.0], dtype=torch.float64)
    counts = offspring(RESAMPLINGS[name].draw(weights.expand(40_000, -1), generator(0)))
    assert_within(counts.mean(0), 7 * weights, counts.std(0) / 200)


@pytest.mark.parametrize("name", RESAMPLINGS)
def test_a_row_without_weight_leaves_the_others_alone(name):
    weights = torch.tensor([[0.0, 0.0, 0.0], [0.0, 1.0, 0.0]], dtype=torch.float64)
    ancestors = RESAMPLINGS[name].draw(weights, generator(0))
    assert set(ancestors[0].tolist()) <= {0, 1, 2} and ancestors[1].tolist() == [1, 1, 1]


def test_small_weights_behind_a_large_one_are_drawn():
    """They vanish from a cumulative sum in float32, which is why weights are float64."""
    weights = torch.full((2**20,), 2.0**-25, dtype=torch.float64)
    weights[0] = 1.0
    share = float(1 - 1 / weights.sum())
    stderr = (share / len(weights)) ** 0.5
    assert_within((single.multinomial(weights, generator(0)) > 0).double().mean(), share, stderr)
    wrong = torch.multinomial(weights.float(), len(weights), True, generator=generator(0))
    assert abs((wrong > 0).double().mean() - share) > 4 * stderr


@quick
@given(weight_rows(2))
def test_normalising_is_blind_to_a_shift(weights):
    for shift in (-1e5, 0.0, 1e5):
        logs, found, total = normalise(weights.log() + shift)
        torch.testing.assert_close(found, weights)
        torch.testing.assert_close(logs.exp(), weights)
        torch.testing.assert_close(total, torch.full_like(total, shift))
    size = effective_size(weights)
    assert ((size > 1 - 1e-9) & (size < (weights > 0).sum(-1).double() + 1e-9)).all()


def test_no_weight_gives_no_nan():
    log_weights = torch.full((3,), -torch.inf, dtype=torch.float64, requires_grad=True)
    _, weights, total = normalise(log_weights)
    assert total == -torch.inf and not weights.any() and effective_size(weights) == 0
    assert torch.autograd.grad(weights.sum(), log_weights)[0].isfinite().all()


def test_moments_far_from_zero_and_beside_a_lost_particle():
    weights = torch.tensor([0.25, 0.0, 0.75], dtype=torch.float64)
    mean, variance = moments(weights, torch.tensor([[1e7], [torch.nan], [1e7 + 4]]))
    assert (mean.item(), variance.item()) == (1e7 + 3, 3.0)
