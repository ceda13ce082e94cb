"""With all data missing the draws follow the prior, which tests every Jacobian."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.inference.mcmc.common import OU, PRIOR, as_row, observations, short
from torchmlpf.inference.prior import Prior

MISSING = observations(np.full(2, np.nan))
SHIFTED = laws.TransformedDistribution(laws.Exponential(2.0), laws.AffineTransform(3.0, -1.0))


class Vectors(OU):
    shares = torch.full((3,), 1 / 3)
    pair = torch.zeros(2)


def draws_from(prior, call=ml.pmmh, **options):
    sizes = {"particles": 1, "samples": 800, "warmup": 200, "seed": 0}
    return call(Vectors(), MISSING, prior, 0, **sizes | options)


def test_scalar_priors_of_each_kind_of_support():
    prior = {
        "theta": laws.Gamma(2.0, 3.0),
        "sigma": laws.Uniform(1.0, 3.0),
        "mu": laws.Normal(40.0, 0.01),  # far from the model's value, and narrow
        "x0": SHIFTED,  # torch gives its support as the whole line
    }
    exact = [stats.gamma(2, scale=1 / 3), stats.uniform(1, 2), stats.norm(40, 0.01)]
    result = draws_from(prior, warmup=None, samples=2000)
    mean, stderr = as_row(result.mean, prior), as_row(result.stderr, prior)
    assert_within(mean, [*(law.mean() for law in exact), 2.5], stderr)
    assert_rejects(mean[0], 1 / 3, stderr[0])  # Gamma(1, 3), as without the Jacobian
    np.testing.assert_allclose(
        as_row(result.sd, prior), [*(law.std() for law in exact), 0.5], rtol=0.1
    )
    points = result.quantile([0.05, 0.5, 0.95])
    for name, law in zip(prior, exact, strict=False):
        np.testing.assert_allclose(law.cdf(points[name]), [0.05, 0.5, 0.95], atol=0.04)


@pytest.mark.tolerates("The call varies .*, but no method")
def test_vector_priors():
    covariance = torch.tensor([[1.0, 0.9], [0.9, 1.0]])
    result = draws_from(
        {
            "shares": laws.Dirichlet(torch.tensor([1.0, 2.0, 5.0])),
            "pair": laws.MultivariateNormal(torch.tensor([1.0, -2.0]), covariance),
        },
        chains=3,  # as many as the entries of one parameter
        samples=1500,
    )
    assert_within(result.mean["shares"], np.array([1, 2, 5]) / 8, result.stderr["shares"])
    assert_within(result.mean["pair"], [1, -2], result.stderr["pair"])
    np.testing.assert_allclose(result.draws["pair"].flatten(0, 1).T.cov(), covariance, atol=0.15)
    assert "shares[2]" in result.summary().rows


@pytest.mark.tolerates("The call varies .*, but no method")
def test_a_scalar_prior_holds_for_each_entry():
    result = draws_from({"pair": laws.HalfNormal(1.0)})
    assert_within(result.mean["pair"], [(2 / np.pi) ** 0.5] * 2, result.stderr["pair"])
    assert abs(result.draws["pair"].flatten(0, 1).T.corrcoef()[0, 1]) < 0.15


@pytest.mark.parametrize("method", ["coupled", "corrected"])
def test_multilevel_draws_follow_the_prior(method):
    result = ml.multilevel_pmmh(OU(), MISSING, PRIOR, 1, 1, 800, warmup=100, method=method, seed=0)
    assert_within(as_row(result.mean), [1.0, 0.5], as_row(result.stderr))
    np.testing.assert_allclose(as_row(result.sd), [1.0, 0.5], rtol=0.15)
    np.testing.assert_allclose(as_row(result.levels[1].correction), 0, atol=1e-6)


def test_no_value_outside_the_support_or_on_its_edge_reaches_the_model():
    seen = []

    class Spy(OU):
        def initial(self):
            seen.append((float(self.sigma), float(self.theta)))
            return torch.zeros(1)

    # Half of the one's mass, and a tenth of the other's, rounds to an edge in float32.
    prior = {"sigma": laws.Gamma(0.005, 1.0), "theta": laws.Beta(0.1, 0.1)}
    short(model=Spy(sigma=-1.0, theta=1.0), data=MISSING, prior=prior, samples=200, warmup=100)
    sigma, theta = np.array(seen).T
    assert 0 < sigma.min() < 1e-37 and np.isfinite(sigma).all()
    assert theta.min() > 0 and 1 - 1e-7 < theta.max() < 1


def test_points_that_overflow_have_no_density():
    density = Prior(OU(), PRIOR).constrain(np.array([[0.0, 800.0], [0.0, 0.0]]))[1]
    assert density[0] == -np.inf
    assert density[1] == pytest.approx(-1 + np.log(2) - 2)


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        ({"sigm": laws.Exponential(1.0)}, ValueError, "no parameter 'sigm'.*theta, mu, sigma"),
        ({}, TypeError, "must map parameter names"),
        (laws.Normal(0.0, 1.0), TypeError, "must map parameter names"),
        ({"sigma": 0.5}, TypeError, "must be a torch Distribution"),
        ({"sigma": stats.norm()}, TypeError, "must be a torch Distribution"),
        ({"sigma": laws.Poisson(1.0)}, ValueError, "must be continuous"),
        ({"sigma": laws.Normal(torch.zeros(2), 1.0)}, ValueError, r"shape \(2,\).*shape \(\)"),
        ({"pair": laws.Dirichlet(torch.ones(3))}, ValueError, r"shape \(3,\).*shape \(2,\)"),
    ],
)
def test_bad_priors(prior, error, message):
    with pytest.raises(error, match=message):
        short(model=Vectors(), prior=prior)
