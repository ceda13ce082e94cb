"""Random starts under many rows of parameters, which are drawn and weighed all at once."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmlpf as ml
from tests.checks import assert_within
from torchmlpf.problem.validation import validate

SCALES = torch.linspace(0.5, 3.0, 12, dtype=torch.float64)
DATA = ml.Observations(np.array([1.3]), dt=1.0)


class Still(ml.Diffusion):
    def __init__(self, law):
        super().__init__()
        self.scale, self.law, self.calls = torch.tensor(1.0), law, []

    def initial(self):
        self.calls.append(1)
        return self.law(self.scale), 2 * self.scale

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return 0.0

    def observation(self, t, x):
        return D.Normal(x[..., 0], 0.05)


def drawn(model, scales=SCALES, seed=0):
    dynamics = validate(model, DATA, params={"scale": scales}).dynamics
    model.calls.clear()
    return dynamics.initial(len(scales), 2, 2000, seed).flatten(1, 2)


LAWS = {
    "normal": (lambda s: D.Normal(0.0, s), lambda s: stats.norm(0, s)),
    "fixed": (lambda s: D.Normal(1.0, 2.0), lambda s: stats.norm(1, 2)),
    "log-normal": (lambda s: D.LogNormal(0.0, s), stats.lognorm),
    "uniform": (lambda s: D.Uniform(0.0, s), lambda s: stats.uniform(0, s)),
    "exponential": (D.Exponential, lambda s: stats.expon(0, 1 / s)),
    "laplace": (lambda s: D.Laplace(0.0, s), lambda s: stats.laplace(0, s)),
    "gamma": (lambda s: D.Gamma(s, 1.0), stats.gamma),
    "fixed gamma": (lambda s: D.Gamma(2.0, 1.0), lambda s: stats.gamma(2)),
    "beta": (lambda s: D.Beta(s, 2.0), lambda s: stats.beta(s, 2)),
    "student": (lambda s: D.StudentT(4.0, 0.0, s), lambda s: stats.t(4, 0, s)),
    "through a float": (lambda s: D.Normal(0.0, float(s)), lambda s: stats.norm(0, s)),
}


@pytest.mark.parametrize("name", LAWS)
def test_each_row_has_its_own_law_and_its_own_noise(name):
    law, exact = LAWS[name]
    before, x = torch.get_rng_state(), drawn(Still(law))
    assert torch.equal(before, torch.get_rng_state()) and (x[..., 1] == 2 * SCALES[:, None]).all()
    shares = exact(SCALES[:, None].numpy()).cdf(x[..., 0].numpy())
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-5
    assert_within(shares.mean(1), 0.5, (12 * 4000) ** -0.5, sigmas=4.5)
    assert_within(np.corrcoef(shares)[np.triu_indices(12, 1)], 0.0, 4000**-0.5, sigmas=5)


@pytest.mark.parametrize("name", ["normal", "log-normal", "uniform", "gamma"])
def test_the_law_is_not_built_for_each_row(name):
    model = Still(LAWS[name][0])
    first = drawn(model)
    assert len(model.calls) <= 2
    assert torch.equal(first, drawn(model)) and not torch.equal(first, drawn(model, seed=1))


def test_a_row_out_of_range_is_still_refused():
    with pytest.raises(ValueError, match="scale"):
        drawn(Still(LAWS["normal"][0]), torch.cat([SCALES, -SCALES[:1]]))


@pytest.mark.parametrize("name", ["normal", "log-normal", "through a float"])
def test_a_guided_start_weighs_each_row_by_its_own_law(name, engine):
    law, exact = LAWS[name]
    result = ml.particle_filter(
        Still(law), DATA, 0, 256, replicates=32, params={"scale": SCALES[2:8]}, proposal="guided",
        engine=engine, seed=0,
    )  # fmt: skip
    x = np.linspace(1.0, 1.6, 601)
    density = exact(SCALES[2:8, None].numpy()).pdf(x) * stats.norm.pdf(1.3, x, 0.05)
    assert_within(
        result.log_likelihood, np.log(density.sum(1) / 1000), result.stderr.log_likelihood
    )
    assert result.stderr.log_likelihood.max() < 0.01


def test_each_row_gets_the_gradient_of_its_own_start():
    scales = SCALES[:6].clone().requires_grad_()
    result = ml.particle_filter(
        Still(LAWS["normal"][0]), DATA, 0, 4096, params={"scale": scales}, proposal="guided", seed=0
    )
    result.log_likelihood.sum().backward()
    variances = SCALES[:6] ** 2 + 0.05**2
    exact = SCALES[:6] / variances * (1.3**2 / variances - 1)
    np.testing.assert_allclose(scales.grad, exact, rtol=0.02, atol=0.02)
