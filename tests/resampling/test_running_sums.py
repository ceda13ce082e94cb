"""Resampling and quantiles bear running sums that fall here and there, as CUDA's may."""

import pytest
import torch

from torchmlpf.resampling import quantiles, single

BELOW_ONE = 1 - 2.0**-53


class Uneven(torch.Tensor):
    """Its running sums of floats are each off by a little, in either direction."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        out = super().__torch_function__(func, types, args, kwargs)
        if func is torch.Tensor.cumsum and out.is_floating_point():
            return out * (1 + 2.0**-50 * torch.randint(-2, 3, out.shape, dtype=out.dtype))
        return out


class Elsewhere(Uneven):
    """It also takes an accelerator's way through the code."""

    is_cpu = False


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def half_dead(count):
    """Equal weights on every second particle put each point on the edge between two of them."""
    return torch.tensor([2 / count, 0.0], dtype=torch.float64).repeat(200, count // 2)


@pytest.mark.parametrize("offset", [0.0, 0.5, BELOW_ONE])
@pytest.mark.parametrize("count", [8, 50])
@pytest.mark.parametrize("kind", [Uneven, Elsewhere])
def test_systematic_ancestors_stay_in_range_and_in_order(kind, count, offset):
    weights = half_dead(count)
    ancestors = single.systematic_at(weights.as_subclass(kind), weights.new_full((200, 1), offset))
    assert ancestors.min() >= 0 and ancestors.max() < count
    assert (ancestors.diff() >= 0).all()


@pytest.mark.parametrize("offset", [0.0, BELOW_ONE])
@pytest.mark.parametrize("count", [8, 50])
@pytest.mark.parametrize(
    "draw",
    [single.systematic_at, lambda w, offset: single.invert(w, single.evenly_spaced(w, offset))],
    ids=["systematic", "inverted"],
)
def test_an_accelerator_draws_no_particle_without_weight(draw, count, offset):
    weights, offsets = half_dead(count), torch.full((200, 1), offset, dtype=torch.float64)
    ancestors = draw(weights.as_subclass(Elsewhere), offsets)
    assert (weights.gather(-1, ancestors) > 0).all()
    assert (ancestors == ancestors[0]).all()
    # Sums of floats would fail here.
    assert (weights.gather(-1, draw(weights.as_subclass(Uneven), offsets)) == 0).any()


@pytest.mark.parametrize("scale", [1.0, 1e-300, 1e300, 0.0])
@pytest.mark.parametrize("draw", [single.systematic, single.stratified])
def test_sums_of_integers_give_the_ancestors_of_the_cpu(draw, scale):
    weights = scale * (5 * torch.randn(4, 1000, dtype=torch.float64)).softmax(-1)
    here, there = (
        draw(w, torch.Generator().manual_seed(1)) for w in (weights, weights.as_subclass(Elsewhere))
    )
    assert torch.equal(here, there)


@pytest.mark.parametrize("count", [8, 48])
def test_a_quantile_on_an_accelerator_is_a_value_that_has_weight(count):
    weights, points = half_dead(count), torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    values = torch.linspace(-1, 1, count, dtype=torch.float64).expand(200, -1)[..., None]
    found = quantiles.sketch(weights.as_subclass(Elsewhere), values, points)
    assert torch.isin(found, values[0, ::2]).all()
    assert (found.diff() >= 0).all()
    assert (quantiles.sketch(weights.as_subclass(Uneven), values, points) == 0).any()
