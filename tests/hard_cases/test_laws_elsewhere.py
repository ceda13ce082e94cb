"""Laws outside the weights: in the functional, and in a start that is learned."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml
from tests.checks import assert_within
from tests.hard_cases.subclassed import DrawnDelayed, integral, observed, one_row, still

N = 4000


@pytest.mark.parametrize("y", [-0.4, 0.7])
def test_a_density_in_the_functional_is_zero_outside_its_support(y, engine, device):
    model, data = observed(lambda x: laws.Normal(0 * x, 1.0)), one_row(0.0, device=device)
    options = {"functional": lambda x: laws.Exponential(2.0).log_prob(y - x).exp(), "seed": 0}
    result = ml.particle_filter(model, data, 0, N, engine=engine, **options)
    assert_within(result.mean.log(), *integral(lambda x: stats.expon.pdf(y, x, 0.5), N))


def test_a_start_with_its_own_sampler_has_a_gradient():
    def initial(self):
        return DrawnDelayed(2 + self.mu, 1.0)

    kind = type(still(type(observed(lambda x: laws.Normal(x, 1.0))), initial=initial))
    model = kind(mu=torch.nn.Parameter(torch.tensor(0.0)))
    likelihood = ml.Likelihood(model, 0, 1000)
    found = [torch.autograd.grad(likelihood(one_row(0.0), seed=s), model.mu)[0] for s in range(16)]
    low, high = (stats.exponnorm.logpdf(0.0, 1 / rate, 1.0) for rate in (1.99, 2.01))
    assert_within(np.mean(found), (high - low) / 0.02, stats.sem(found), 5)
