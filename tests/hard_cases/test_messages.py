"""Troubles that only a warning or an error can reveal, and whose message must name the cause."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles

LONG = oracles.simulate("ou", 400, seed=1)


class RandomEffect(ml.Diffusion):
    """The second component is the level around which the first moves, and decays at `fading`."""

    fading = 0.0

    def initial(self):
        return Normal(torch.zeros(2), 1.0)

    def drift(self, t, x):
        return torch.stack([x[..., 1] - x[..., 0], -self.fading * x[..., 1]], -1)

    def diffusion(self, t, x):
        return torch.tensor([0.5, 0.0])

    def observation(self, t, x):
        return Normal(x[..., :1], 0.45)


@pytest.mark.parametrize("fading", [0.0, 0.01])
def test_a_random_effect_that_is_left_with_a_few_values_is_warned_of(fading, engine):
    data = ml.Observations(LONG, dt=0.5)
    with pytest.warns(ml.FilterWarning, match="Component 1 of the state has no noise"):
        ml.particle_filter(RandomEffect(fading=fading), data, 0, 500, engine=engine, seed=0)


def test_a_stream_warns_of_it_before_the_variance_is_0():
    online = ml.OnlineFilter(RandomEffect(), level=0, particles=200, seed=0)
    with pytest.raises(ml.FilterWarning, match="has no noise"):
        for row, y in enumerate(LONG):
            online.update(0.5 * (row + 1), y)
            assert online.variance[1] > 1e-10


@pytest.mark.parametrize(("rows", "fading"), [(10, 0.0), (400, 1.0)])
def test_enough_values_or_a_forgotten_start_are_not_warned_of(rows, fading):
    data = ml.Observations(LONG[:rows].tolist(), dt=0.5)
    assert (
        ml.particle_filter(RandomEffect(fading=fading), data, 0, 2000, seed=0).mean.isfinite().all()
    )


@pytest.mark.parametrize("row", [[np.nan, 0.2], [0.2, np.nan]])
def test_a_partly_missing_row_that_spoils_a_potential_is_named(row, engine):
    class Careless(ml.models.OrnsteinUhlenbeck):
        def log_potential(self, t, previous, x, y):
            return -(y - x).square().sum(-1)

    with pytest.raises(ml.DivergenceError, match=r"row 1.*partly missing"):
        ml.particle_filter(Careless(), ml.Observations([[0.1, 0.1], row], dt=0.5), engine=engine)
