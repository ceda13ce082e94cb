"""`Censored` as a law: its tails against SciPy, its gradients, its limits and its refusals."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchmlpf as ml
from tests.checks import assert_within
from tests.compiler.blocks import traced


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def mirrored(a, b):
    return D.TransformedDistribution(D.LogNormal(a, b), [D.AffineTransform(0.0, -1.0)])


LINE, HALF, COUNTS = [-25, -3, 0.5, 0.7, 4, 30], [1e-9, 0.02, 1, 3, 40], [0, 1, 4, 11, 39]
# Each has a law, its arguments, SciPy's law, and limits.
LAWS = {
    "Normal": (D.Normal, (0.5, 2.0), stats.norm(0.5, 2), [-1e6, -3e3, *LINE, 1e4]),
    "LogNormal": (D.LogNormal, (0.5, 0.2), stats.lognorm(0.2, scale=math.exp(0.5)), HALF),
    "Laplace": (D.Laplace, (0.5, 0.1), stats.laplace(0.5, 0.1), LINE),
    "Cauchy": (D.Cauchy, (0.5, 2.0), stats.cauchy(0.5, 2), [-1e20, *LINE, 1e20]),
    "StudentT": (D.StudentT, (4.5, 0.5, 0.1), stats.t(4.5, 0.5, 0.1), [-1e9, *LINE]),
    "Gumbel": (D.Gumbel, (0.5, 0.4), stats.gumbel_r(0.5, 0.4), LINE[1:]),
    "Exponential": (D.Exponential, (30.0,), stats.expon(scale=1 / 30), [1e-30, *HALF]),
    "Weibull": (D.Weibull, (2.0, 3.0), stats.weibull_min(3, scale=2), HALF),
    "HalfNormal": (D.HalfNormal, (2.0,), stats.halfnorm(scale=2), HALF),
    "HalfCauchy": (D.HalfCauchy, (2.0,), stats.halfcauchy(scale=2), HALF),
    "Pareto": (D.Pareto, (0.5, 3.0), stats.pareto(3, scale=0.5), [0.6, 3, 1e9]),
    "Uniform": (D.Uniform, (-4.0, 5.0), stats.uniform(-4, 9), LINE[1:-1]),
    "Gamma": (D.Gamma, (2.5, 3.0), stats.gamma(2.5, scale=1 / 3), HALF),
    "flat Gamma": (D.Gamma, (0.1, 3.0), stats.gamma(0.1, scale=1 / 3), HALF),
    "InverseGamma": (D.InverseGamma, (2.5, 3.0), stats.invgamma(2.5, scale=3), HALF[1:]),
    "Beta": (D.Beta, (0.7, 30.0), stats.beta(0.7, 30), [1e-9, 0.02, 0.5, 0.99]),
    "Poisson": (D.Poisson, (3.5,), stats.poisson(3.5), COUNTS),
    "large Poisson": (D.Poisson, (1e4,), stats.poisson(1e4), [8000, 9999, 10_001, 12_000]),
    "Geometric": (D.Geometric, (0.7,), stats.geom(0.7, loc=-1), COUNTS),
    "Binomial": (lambda p: D.Binomial(39, p), (0.2,), stats.binom(39, 0.2), COUNTS),
    "NegativeBinomial": (D.NegativeBinomial, (2.5, 0.3), stats.nbinom(2.5, 0.7), COUNTS),
}


def tails(law, limits):
    return torch.stack(
        [ml.Censored(law, **{side: limits}).log_prob(limits) for side in ("lower", "upper")]
    )


@pytest.mark.parametrize("name", LAWS)
def test_tails_and_their_gradients(name):
    make, arguments, exact, limits = LAWS[name]
    found = tails(make(*map(double, arguments)), double(limits))
    before = np.array(limits) - hasattr(exact, "pmf")
    expected = np.stack([exact.logcdf(limits), exact.logsf(before)])
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)

    def scaled(*values):
        return tails(make(*values), double(limits)) / (1 + found.abs())

    learned = [double(value).requires_grad_() for value in arguments]
    assert torch.autograd.gradcheck(scaled, learned, atol=1e-6, rtol=1e-4, fast_mode=True)


def test_tails_that_scipy_rounds_to_zero():
    counts = np.arange(2000)
    terms = stats.poisson.logpmf(counts, 3.5), stats.poisson.logpmf(counts, 5e3)
    high = ml.Censored(D.Poisson(double(3.5)), upper=900).log_prob(double(900.0))
    low = ml.Censored(D.Poisson(double(5e3)), lower=10).log_prob(double(3.0))
    assert float(high) == pytest.approx(special.logsumexp(terms[0][900:]), rel=1e-10)
    assert float(low) == pytest.approx(special.logsumexp(terms[1][:11]), rel=1e-10)


def test_a_falling_transform_swaps_the_tails_and_a_limit_may_lie_outside_the_support():
    limits, a, b = double([-1.0, 0.0, 0.01, 2.0, 1e5]), double(0.5), double(0.2)
    found = tails(mirrored(a, b), -limits)
    torch.testing.assert_close(found.flip(0), tails(D.LogNormal(a, b), limits))
    assert found[:, :2].tolist() == [[0, 0], [-math.inf, -math.inf]]


@pytest.mark.parametrize("name", ["LogNormal", "Laplace", "Cauchy", "Weibull", "Gumbel"])
def test_common_laws_are_traced(name):
    make, arguments, _, limits = LAWS[name]

    def log_prob(x):
        law = make(x[:, 0], double(arguments[1]), validate_args=False)
        return ml.Censored(law, lower=0.02, upper=3).log_prob(x[:, 1])

    x = double([[arguments[0], limit] for limit in limits])
    torch.testing.assert_close(traced(log_prob, x), log_prob(x))


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("limit", [0.1, 0.7])  # float32 rounds one up, and the other down.
def test_rounding_to_float32_leaves_a_value_at_its_limit(side, limit):
    forms = [torch.tensor(limit), double(limit), torch.tensor(limit).double()]
    exact = stats.norm.logcdf(limit if side == "lower" else -limit)
    inside = limit + (1e-5 if side == "lower" else -1e-5)
    for given in (limit, *forms):
        for dtype in (torch.float32, torch.float64):
            law = ml.Censored(D.Normal(torch.zeros((), dtype=dtype), 1.0), **{side: given})
            assert [float(law.log_prob(y)) for y in forms] == pytest.approx([exact] * 3)
            assert float(law.log_prob(double(inside))) == pytest.approx(stats.norm.logpdf(inside))


def test_counts_beside_a_limit_stay_distinct_and_a_limit_need_not_be_whole():
    law = ml.Censored(D.Poisson(double(1e8)), upper=1e8)
    assert float(law.log_prob(double(1e8 - 1))) < -10
    found = ml.Censored(D.Poisson(double(3.0)), 1.5, 4.5).log_prob(double([1, 2, 4, 5])).exp()
    exact = stats.poisson(3)
    np.testing.assert_allclose(found, [exact.cdf(1), *exact.pmf([2, 4]), exact.sf(4)])


def test_the_unused_branch_leaves_the_gradient_finite():
    rate = double([0.0, 2.0]).requires_grad_()
    ml.Censored(D.Poisson(rate), lower=2).log_prob(double(1.0)).sum().backward()
    np.testing.assert_allclose(rate.grad, [0, -2 / 5], atol=1e-8)
    loc, lower = double([0.0, 0.0]).requires_grad_(), double([1.0, -math.inf]).requires_grad_()
    law = ml.Censored(D.LogNormal(loc, 1.0), lower=lower)
    law.log_prob(double([0.0, math.e])).sum().backward()
    hazard = 2 * stats.norm.pdf(0)
    np.testing.assert_allclose([loc.grad, lower.grad], [[-hazard, 1], [hazard, 0]])


def test_arguments_out_of_range_give_nan():
    bad = D.Normal(0.0, -1.0, validate_args=False)
    assert ml.Censored(bad, lower=0).log_prob(double(0.0)).isnan()
    for lower in (2.0, math.nan):
        assert ml.Censored(D.Normal(0.0, 1.0), double(lower), 1).log_prob(double(0.0)).isnan()


def test_draws_are_clamped():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = ml.Censored(D.Normal(0.0, 1.0), torch.tensor([0.0, -1.0]), 1.5).sample((4000,))
    assert draws.amin(0).tolist() == [0, -1]
    assert_within((draws == draws.amin(0)).double().mean(0), stats.norm.cdf([0, -1]), 0.008)


class Shifted(D.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


class ShiftedWithCdf(Shifted):
    def cdf(self, value):
        return super().cdf(value - 1)


class ShiftedWithTails(Shifted):
    def log_cdf(self, value):
        return torch.special.log_ndtr((value - 1 - self.loc) / self.scale)

    def log_sf(self, value):
        return torch.special.log_ndtr((self.loc + 1 - value) / self.scale)


def test_a_subclass_may_give_its_own_tails():
    y = double([-50.0, 0.0, 60.0])
    found = ml.Censored(ShiftedWithTails(0.0, 1.0), -50, 60).log_prob(y)
    torch.testing.assert_close(found, ml.Censored(D.Normal(1.0, 1.0), -50, 60).log_prob(y))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (Shifted(0.0, 1.0), "own log_prob"),
        (ShiftedWithCdf(0.0, 1.0), "round to zero"),
        (D.Kumaraswamy(2.0, 2.0), "rounds to zero"),
        (D.VonMises(0.0, 1.0), "no formula"),
        (D.TransformedDistribution(D.Normal(0.0, 1.0), [D.AbsTransform()]), "not monotone"),
        (D.MultivariateNormal(torch.zeros(2), torch.eye(2)), "joint"),
        (torch.zeros(2), "torch Distribution"),
    ],
)
def test_a_law_without_usable_tails_is_refused(law, message):
    with pytest.raises(TypeError, match=message):
        ml.Censored(law, lower=0.5)


def test_bad_limits_are_refused():
    law = D.Normal(torch.zeros(2), 1.0)
    with pytest.raises(ValueError, match="below upper"):
        ml.Censored(law, 1, 0)
    with pytest.raises(ValueError, match="one per column"):
        ml.Censored(law, [0.0, 1.0, 2.0])
    with pytest.raises(TypeError, match="number or a tensor"):
        ml.Censored(law, "0.1")
