"""Models whose shapes fit, but whose numbers would be wrong."""

import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from torchmlpf.dynamics.probing import ignores

DATA = ml.Observations([0.7, 0.8], dt=0.5)


def run(functional=None, **methods):
    model = type("Odd", (ml.models.OrnsteinUhlenbeck,), methods)()
    return ml.particle_filter(model, DATA, 0, 100, functional=functional, seed=0)


@pytest.mark.parametrize(
    "fault",
    [
        {"observation": lambda self, t, x: Normal(x[:, 0], 1.0)},
        {"drift": lambda self, t, x: -x[0]},
        {"drift": lambda self, t, x: -x * x[:, :1]},
        {"diffusion": lambda self, t, x: 1 / (1 + x.norm())},
        {"log_potential": lambda self, t, previous, x, y: -(x - y).square().sum()},
        {"functional": lambda x: x - x.mean()},
    ],
)
def test_mixing_particles_is_refused(fault):
    with pytest.raises(ValueError, match=r"each particle by itself.*x\[\.\.\., 0\]"):
        run(**fault)


@pytest.mark.parametrize(
    "fault",
    [
        {"observation": lambda self, t, x: Normal(x.masked_fill_(x < 0, 0), 1.0)},
        {"diffusion": lambda self, t, x: x.clamp_(min=0).sqrt()},
        {"functional": lambda x: x.exp_()},
    ],
)
def test_writing_into_the_state_is_refused(fault):
    with pytest.raises(ValueError, match="writes into x"):
        run(**fault)


def test_a_random_weight_is_not_mistaken_for_mixing():
    with torch.random.fork_rng(), pytest.warns(ml.FilterWarning, match="draws random numbers"):
        result = run(log_potential=lambda self, t, previous, x, y: 0.1 * torch.rand_like(x))
    assert result.engine == "torch" and 0 < result.log_likelihood < 0.2


def test_any_use_of_an_argument_is_noticed():
    x = torch.ones(2)
    uses = [lambda t: t, lambda t: x.clamp(0, t), lambda t: x * (t == 0), lambda t: x == t]
    assert not any(map(ignores, uses)) and ignores(lambda t: x)
