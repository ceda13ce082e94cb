"""Laws of observations against SciPy, through a filter whose one particle stands still."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as laws

import torchmlpf as ml

NAN = np.nan
REALS = [0.3, NAN, -2.0, 40.0, 0.0]
POSITIVE = [0.3, NAN, 2.0, 40.0, 1e-3]
COUNTS = [3, NAN, 0, 1, 20]
COVARIANCE = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.5], [-0.3, 0.5, 0.7]])


class Still(ml.Diffusion):
    start = 1.5

    def initial(self):
        return self.start.reshape(-1)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return 0.0


def log_densities(law, values, engine, device, dtype=torch.float64, start=1.5):
    model = type("Seen", (Still,), {"observation": lambda self, t, x: law(x)})(start=start)
    data = ml.Observations(torch.tensor(np.array(values), dtype=dtype, device=device), dt=1.0)
    result = ml.particle_filter(model, data, level=0, particles=1, engine=engine, seed=0)
    return result.levels[0].fine.increments.cpu().numpy()


def log_pdf(frozen, values):
    values = np.array(values, dtype=float)
    terms = frozen.logpdf(values) if hasattr(frozen, "logpdf") else frozen.logpmf(values)
    return np.where(np.isnan(values), 0.0, terms)


def shifted(x):
    return laws.TransformedDistribution(laws.Exponential(x), laws.AffineTransform(x, 2.0))


def classes(x):
    return laws.Categorical(logits=torch.cat([x, 0 * x, -x], -1))


P = special.expit(1.5)
LAWS = {
    "normal": (lambda x: laws.Normal(x, 0.5), stats.norm(1.5, 0.5), REALS),
    "laplace": (lambda x: laws.Laplace(1.0, x), stats.laplace(1.0, 1.5), REALS),
    "student": (lambda x: laws.StudentT(2 * x, x, 0.5), stats.t(3, 1.5, 0.5), REALS),
    "log-normal": (lambda x: laws.LogNormal(x, 0.5), stats.lognorm(0.5, 0, np.exp(1.5)), POSITIVE),
    "gamma": (lambda x: laws.Gamma(x, 2.0), stats.gamma(1.5, 0, 0.5), POSITIVE),
    "poisson": (laws.Poisson, stats.poisson(1.5), COUNTS),
    "binomial": (lambda x: laws.Binomial(20, x / 2), stats.binom(20, 0.75), COUNTS),
    "binomial logits": (lambda x: laws.Binomial(20, logits=x), stats.binom(20, P), COUNTS),
    "negative": (lambda x: laws.NegativeBinomial(x, x / 2), stats.nbinom(1.5, 0.25), COUNTS),
    "negative logits": (
        lambda x: laws.NegativeBinomial(2.5, logits=x),
        stats.nbinom(2.5, 1 - P),
        COUNTS,
    ),
    "bernoulli": (lambda x: laws.Bernoulli(logits=x), stats.bernoulli(P), [1, NAN, 0]),
    "cauchy": (lambda x: laws.Cauchy(x, 2.0), stats.cauchy(1.5, 2.0), REALS),
    "exponential": (laws.Exponential, stats.expon(0, 1 / 1.5), POSITIVE),
    "half-normal": (laws.HalfNormal, stats.halfnorm(0, 1.5), POSITIVE),
    "weibull": (lambda x: laws.Weibull(x, 2.0), stats.weibull_min(2.0, 0, 1.5), POSITIVE),
    "gumbel": (lambda x: laws.Gumbel(x, 2.0), stats.gumbel_r(1.5, 2.0), REALS),
    "beta": (lambda x: laws.Beta(x, 2.0), stats.beta(1.5, 2.0), [0.25, NAN, 0.875]),
    "uniform": (lambda x: laws.Uniform(-x, x), stats.uniform(-1.5, 3), [0.3, NAN, -1.4]),
    "shifted": (shifted, stats.expon(1.5, 2 / 1.5), [1.75, NAN, 9.0]),
    "scalar": (lambda x: laws.Normal(x[..., 0], 0.5), stats.norm(1.5, 0.5), REALS),
    "constant": (lambda x: laws.Normal(1.0, 2.0), stats.norm(1.0, 2.0), REALS),
    "categorical": (
        classes,
        stats.rv_discrete(values=([0, 1, 2], special.softmax([1.5, 0, -1.5]))),
        [2, NAN, 0, 1],
    ),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", LAWS)
def test_law(name, dtype, engine, device):
    law, frozen, values = LAWS[name]
    tolerance = 1e-6 if dtype == torch.float32 or name == "constant" else 1e-12
    found = log_densities(law, values, engine, device, dtype)
    np.testing.assert_allclose(found, log_pdf(frozen, values), tolerance, tolerance)


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (lambda x: laws.Poisson(2e6 * x), stats.poisson(3e6)),
        (lambda x: laws.Binomial(4e6, x / 2), stats.binom(4e6, 0.75)),
        (lambda x: laws.NegativeBinomial(1e6, x / 2), stats.nbinom(1e6, 0.25)),
        (lambda x: laws.Gamma(2e6 * x, 1.0), stats.gamma(3e6)),
    ],
)
def test_large_counts_in_float32(law, frozen, engine, device):
    values = [3e6, 3_001_234, 2_995_001]
    found = log_densities(law, values, engine, device, torch.float32)
    np.testing.assert_allclose(found, log_pdf(frozen, values), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "outside"),
    [
        ("log-normal", 0.0),
        ("gamma", -1.0),
        ("exponential", -1.0),
        ("poisson", 2.5),
        ("poisson", -1.0),
        ("binomial", 21.0),
        ("negative", -1.0),
        ("uniform", 1.6),
        ("shifted", 1.4),
        ("categorical", 3.0),
    ],
)
def test_a_value_outside_the_support_has_no_weight(name, outside, engine, device):
    with pytest.warns(ml.FilterWarning):
        assert log_densities(LAWS[name][0], [outside], engine, device) == -np.inf


@pytest.mark.parametrize(
    "law",
    [lambda x: laws.Gamma(-x, 1.0), lambda x: laws.Poisson(-x), lambda x: laws.Binomial(5, x)],
)
def test_arguments_out_of_range_are_not_given_a_density(law, engine, device):
    with pytest.raises((ml.DivergenceError, ValueError)):
        log_densities(law, [0.0, 1.0], engine, device)


def test_a_mixture_has_the_support_of_any_of_its_parts(engine, device):
    def law(x):
        reach = torch.cat([x, 4 * x], -1)
        return laws.MixtureSameFamily(laws.Categorical(reach), laws.Uniform(-reach, reach))

    found = log_densities(law, [1.0, NAN, 5.0], engine, device)
    np.testing.assert_allclose(np.exp(found), [0.2 / 3 + 0.8 / 12, 1, 0.8 / 12])


ROWS = [[0.1, 2, -1], [NAN, 2, -1], [3, NAN, -1], [NAN, NAN, 0.5], [NAN, NAN, NAN]]
START = np.array([1.5, 0.5, -1.0])


def test_independent_components_are_left_out_one_by_one(engine, device):
    expected = log_pdf(stats.laplace(START, 2.0), ROWS).sum(-1)
    for law in (lambda x: laws.Laplace(x, 2.0), lambda x: laws.Independent(laws.Laplace(x, 2), 1)):
        np.testing.assert_allclose(log_densities(law, ROWS, engine, device, start=START), expected)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("form", ["covariance_matrix", "precision_matrix", "scale_tril"])
def test_a_joint_normal_is_marginalised(form, varying, engine, device):
    convert = {"precision_matrix": np.linalg.inv, "scale_tril": np.linalg.cholesky}
    matrix = torch.tensor(convert.get(form, np.array)(COVARIANCE), device=device)

    def law(x):
        factor = x[..., :1, None] / 1.5 if varying else 1
        return laws.MultivariateNormal(x, **{form: matrix * factor})

    expected = [
        stats.multivariate_normal(START[seen], COVARIANCE[seen][:, seen]).logpdf(row[seen])
        for row, seen in zip(np.array(ROWS[:-1]), ~np.isnan(ROWS), strict=False)
    ]
    found = log_densities(law, ROWS, engine, device, start=START)
    np.testing.assert_allclose(found, [*expected, 0.0], atol=1e-12)


def test_a_nearly_singular_normal_in_float32(engine, device):
    factor = torch.tensor([[1.0, 0.0], [1.0, 2.0**-13]], device=device)
    found = log_densities(
        lambda x: laws.MultivariateNormal(x, scale_tril=factor),
        [[0.5, 0.5 + 2.0**-13]],
        engine,
        device,
        torch.float32,
        start=[0.0, 0.0],
    )
    np.testing.assert_allclose(found, stats.norm.logpdf([0.5, 1]).sum() + 13 * np.log(2), 1e-4)


def test_a_bad_covariance_costs_only_its_own_particle(engine, device):
    class Spread(Still):
        def initial(self):
            return laws.Uniform(-1.0, 3.0)

        def observation(self, t, x):
            return laws.MultivariateNormal(0 * x, x.sign()[..., None])

    data = ml.Observations(torch.zeros(1, device=device), dt=1.0)
    with pytest.warns(ml.FilterWarning, match="NaN"):
        result = ml.particle_filter(Spread(), data, 0, 100, engine=engine, seed=0)
    share = float((result.cloud.fine > 0).double().mean())
    assert float(result.log_likelihood) == pytest.approx(np.log(share * stats.norm.pdf(0)))


@pytest.mark.parametrize(("particles", "replicates"), [(1, 1), (1, 9), (9, 1), (9, 9)])
def test_a_squeezed_state(particles, replicates, engine, device):
    class Squeezed(ml.models.OrnsteinUhlenbeck):
        def observation(self, t, x):
            return laws.Normal(x.squeeze(), self.noise)

    data = ml.Observations(torch.tensor([0.1, NAN, 0.2], device=device), dt=1.0)
    found, expected = (
        ml.particle_filter(
            model(), data, 0, particles, replicates=replicates, engine=engine, seed=0
        )
        for model in (Squeezed, ml.models.OrnsteinUhlenbeck)
    )
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood)
