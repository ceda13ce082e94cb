"""Every kind of observation law gets its own distribution function, and a uniform PIT."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml
from tests.hard_cases import subclassed
from tests.inference.checking.common import NAN, OU, check, observing, ou_paths, rows, variant
from torchmlpf.inference.checking import residuals

# Each has the law, and a way to draw its data from states.
KINDS = {
    "gaussian": (lambda x: laws.Normal(x, 0.3), lambda g, x: g.normal(x, 0.3)),
    "poisson": (lambda x: laws.Poisson((x + 0.3).exp()), lambda g, x: g.poisson(np.exp(x + 0.3))),
    "censored": (
        lambda x: ml.Censored(laws.Normal(x, 0.3), lower=-0.1, upper=0.6),
        lambda g, x: g.normal(x, 0.3).clip(-0.1, 0.6),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.tolerates("The ESS collapsed")
def test_pit_is_uniform_under_the_true_model_and_not_under_a_near_one(kind):
    (law, draw), generator = KINDS[kind], np.random.default_rng(0)
    data = [rows(y) for y in draw(generator, ou_paths(generator, 40, 50))]
    result = check(observing(law), data, 0, 256, replicates=1, params={"mu": [0.0, 0.4]})
    true, near = (stats.kstest(pit.flatten(), "uniform").pvalue for pit in result.pit)
    assert true > 1e-3 and near < 1e-6
    assert result.p_value[0] > 1e-3 and result.p_value[1] < 1e-6


class Counts(laws.Distribution):
    """Poisson's law, with nothing but its probabilities."""

    arg_constraints, support = {}, laws.constraints.nonnegative_integer

    def __init__(self, rate):
        self.rate = rate
        super().__init__(rate.shape)

    def log_prob(self, value):
        return value * self.rate.log() - self.rate - (value + 1).lgamma()


class Logistic(laws.Distribution):
    """It has a `cdf`, but no sampler."""

    arg_constraints, support = {}, laws.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def log_prob(self, value):
        return (self.cdf(value) * (1 - self.cdf(value))).log()

    def cdf(self, value):
        return (value - self.loc).sigmoid()


class Tailed(Logistic):
    def log_cdf(self, value):
        return torch.nn.functional.logsigmoid(value - self.loc)

    def log_sf(self, value):
        return torch.nn.functional.logsigmoid(self.loc - value)


def mixture(x):
    choice = laws.Categorical(x.new_ones(*x.shape[:-1], 2))
    return laws.MixtureSameFamily(choice, laws.Normal(torch.cat([x, x], -1), 2.0))


# The state stays at 1, so each row has the law beside it.
FIXED = {
    "student": (lambda x: laws.StudentT(3.0, x, 2.0), stats.t(3, 1, 2), [0.5, 4.0, -900.0]),
    "gamma": (lambda x: laws.Gamma(3.0, x), stats.gamma(3), [2.0, 1e-4, 60.0]),
    "lognormal": (lambda x: laws.LogNormal(x - 1, 1.0), stats.lognorm(1), [2.0, 1e-4]),
    "poisson": (lambda x: laws.Poisson(3 * x), stats.poisson(3), [0, 3, 7, 40]),
    "binomial": (lambda x: laws.Binomial(9, x[..., 0] / 4), stats.binom(9, 0.25), [0, 2, 9]),
    "negative binomial": (
        lambda x: laws.NegativeBinomial(4.0, x / 2), stats.nbinom(4, 0.5), [0, 5, 60],
    ),
    "bernoulli": (lambda x: laws.Bernoulli(x / 4), stats.bernoulli(0.25), [0, 1, 1]),
    "mixture": (mixture, stats.norm(1, 2), [0.0, 4.0]),
    "shifted": (lambda x: subclassed.Moved(laws.Exponential(x), 2.0), stats.expon(2), [2.5, 40]),
    "own rsample": (lambda x: subclassed.Lifted(x, 1.0), stats.norm(3), [2.0, 4.5]),
    "own sample": (lambda x: subclassed.DrawnDelayed(x, 2.0), stats.expon(2), [2.5, 4.0]),
    "only probabilities": (lambda x: Counts(3 * x), stats.poisson(3), [0, 3, 6]),
    "only a cdf": (Logistic, stats.logistic(1), [0.0, 3.0]),
    "only tails": (Tailed, stats.logistic(1), [0.0, -12.0]),
}  # fmt: skip


def assert_between(result, below, at):
    """Hold each residual between the scores of two pairs of tails, `(P(Y < y), P(Y ≥ y))`, ..."""
    low, high = (np.where(p < 0.5, stats.norm.ppf(p), stats.norm.isf(q)) for p, q in (below, at))
    found = result.residuals[:, 0].numpy()
    slack = np.where(np.abs(found) < 3, 0.1, 1e-4)  # A rare value has its law's own tail.
    assert ((low - slack <= found) & (found <= high + slack)).all()


@pytest.mark.parametrize("name", FIXED)
def test_a_law_gives_its_own_residuals_and_quantiles(name):
    law, exact, values = FIXED[name]
    model, y = observing(law, theta=0.0, sigma=0.0, x0=1.0), np.array(values, dtype=float)
    result = check(model, rows(y), 0, engine="torch", quantiles=[0.1, 0.6, 0.9])
    before = y - hasattr(exact, "pmf")
    assert_between(result, *((exact.cdf(v), exact.sf(v)) for v in (before, y)))
    for p, found in zip([0.1, 0.6, 0.9], result.quantiles.numpy(), strict=True):
        assert (exact.ppf(p - 0.025) <= found).all() and (found <= exact.ppf(p + 0.025)).all()


def test_a_circular_law_takes_any_turn():
    model = observing(lambda x: laws.VonMises(x, 2.0), theta=0.0, sigma=0.0)
    result = check(model, rows([0.5, 0.5 + 2 * math.pi]), 0, engine="torch")
    assert np.allclose(result.pit, stats.vonmises(2).cdf(0.5), atol=0.025)


@pytest.mark.parametrize(
    ("law", "exact", "last"),
    [
        (lambda x: laws.Normal(x, 1.0), stats.norm(5), 6),
        (lambda x: laws.Poisson(x), stats.poisson(5), 5),
    ],
)
def test_values_at_or_beyond_a_limit_spread_evenly_over_its_probability(law, exact, last):
    model = observing(lambda x: ml.Censored(law(x), 4, 6), theta=0.0, sigma=0.0, x0=5.0)
    result = check(model, rows([4.0, 0.0, 6.0, 9.0] * 50), 0, 256, replicates=1, engine="torch")
    pit = result.pit.reshape(50, 4).numpy()
    assert stats.kstest(pit[:, :2].ravel() / exact.cdf(4), "uniform").pvalue > 1e-3
    assert stats.kstest((1 - pit[:, 2:].ravel()) / exact.sf(last), "uniform").pvalue > 1e-3
    assert (result.quantiles[0] == 4).all() and (result.quantiles[2] == 6).all()


def test_a_value_far_below_a_limit_of_detection_has_the_tail_of_the_limit():
    model = observing(lambda x: ml.Censored(laws.Normal(x, 1.0), 0.1), theta=0.0, sigma=0.0, x0=9.1)
    found = check(model, rows([0.1, 0.0]), 0, engine="torch").residuals
    assert ((found < -9 + 1e-4) & (found > -10.5)).all()


def test_counts_with_gaps_in_a_tuple_follow_the_conjugate_prediction(engine):
    """A rate that stands still and has a gamma law gives negative binomial counts."""
    still = variant(subclassed.Still, initial=lambda self: laws.Gamma(torch.tensor([4.0]), 1.0))
    model = observing(lambda x: (laws.Poisson(x), laws.Normal(0.0, 2.0)), still)
    y = np.array([2, NAN, 7, 0, 5, NAN])
    result = check(model, rows(np.stack([y, np.ones(6)], 1)), 0, engine=engine)
    rate = 1 + np.append(0, np.cumsum(~np.isnan(y)))[:-1]
    exact = stats.nbinom(4 + np.append(0, np.nancumsum(y))[:-1], rate / (rate + 1))
    pit, seen = result.pit[:, 0].numpy(), ~np.isnan(y)
    assert np.array_equal(np.isnan(pit), ~seen)
    assert ((exact.cdf(y - 1) - 0.03 < pit) & (pit < exact.cdf(y) + 0.03))[seen].all()
    upper = result.quantiles[2, :, 0].numpy()
    assert ((exact.ppf(0.935) <= upper) & (upper <= exact.ppf(0.965))).all()
    assert np.allclose(result.residuals[:, 1], 0.5, atol=0.06)


def test_a_model_with_jumps(engine):
    class Jumping(ml.LevySDE):
        measure = ml.CompoundPoisson(0.8, laws.Normal(0.0, 2.0))
        initial, observation = (lambda self: 0.0), (lambda self, t, x: laws.Normal(x, 0.3))

        def jump(self, t, x):
            return 1.0

    result = check(Jumping(), rows([NAN, 1.5]), 0, engine=engine)
    jumps = np.arange(20)
    exact = stats.poisson(0.8).pmf(jumps) @ stats.norm.cdf(1.5 / np.sqrt(0.09 + 4 * jumps))
    assert abs(result.residuals[1, 0] - stats.norm.ppf(exact)) < 0.08


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace()], ids=["normal", "laplace"])
def test_a_tail_is_extrapolated_by_its_own_shape(law):
    """A straight line would put the Laplace law's value at 7.8."""
    quantiles = torch.tensor(law.ppf(residuals.anchors(8192)[2:]))
    found, _ = residuals._extrapolated(torch.tensor(law.isf(stats.norm.sf(6))), quantiles, 8192)
    assert abs(found - 6) < 0.4


def test_normal_scores_of_tails_that_underflow():
    z = np.array([-1e4, -300.0, -37.5, -36.5, -3.0, 1.0])
    assert np.allclose(residuals.normal_score(torch.tensor(stats.norm.logcdf(z))), z, rtol=1e-5)


@pytest.mark.parametrize("law", [lambda x: subclassed.Delayed(x.exp(), -3.0), subclassed.Ramp])
def test_a_density_with_no_way_to_its_distribution_function_is_refused(law):
    with pytest.raises(TypeError, match=r"only a log_prob of its own\. Define its sample"):
        check(observing(law, x0=3.0, sigma=0.01), rows([0.1]), 0, 16, engine="torch")


def test_a_potential_and_a_path_are_refused():
    model = variant(log_potential=lambda self, t, before, x, y: -((x - y) ** 2))()
    with pytest.raises(TypeError, match="weighs its data by log_potential"):
        ml.check_fit(model, rows())
    path = ml.ObservedPath(np.zeros(5), dt=0.25)
    with pytest.raises(TypeError, match="got an ObservedPath"):
        ml.check_fit(variant(OU, sensor=lambda self, t, x: x)(), path)
