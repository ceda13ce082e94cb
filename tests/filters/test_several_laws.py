"""Tuples of observation laws and censored columns, in the filters and in `simulate`."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.oracles.mixed import mixed_log_likelihood

NAN = math.nan
ROWS = [[0.1, 2], [0.5, NAN], [NAN, 7], [NAN, NAN], [0.7, 5], [0.1, NAN], [-3, 0], [0.3, 3]]
DATA = ml.Observations(torch.tensor(ROWS), dt=1.0)
TRUTH = {"pull": 0.4, "noise": 0.5, "rate": 3.0, "lower": 0.1, "upper": 0.7}


class Assay(ml.Diffusion):
    pull, noise, rate, lower = 0.4, 0.5, 3.0, 0.1

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return -self.pull * x

    def diffusion(self, t, x):
        return 0.6

    def observation(self, t, x):
        reading = ml.Censored(D.Normal(x[..., 0], self.noise), self.lower, 0.7)
        return reading, D.Poisson(self.rate * x.exp())


class Weighed(Assay):
    def log_potential(self, t, previous, x, y):
        count = ml.Censored(D.Poisson(self.rate * x[..., 0].exp()), upper=5)
        return torch.where(y[1].isnan(), 0.0, count.log_prob(y[1].nan_to_num()))


def observing(laws, base=Assay):
    return type("Observing", (base,), {"observation": lambda self, t, x: laws(x)})()


def run(model, data=DATA, **options):
    return ml.particle_filter(model, data, 0, 1000, replicates=32, seed=0, **options)


def test_a_censored_column_beside_counts_agrees_with_a_grid_filter(engine):
    limits = [0.1, 0.3]
    result = run(Assay(), params={"lower": torch.tensor(limits)}, engine=engine)
    exact = [mixed_log_likelihood(ROWS, **TRUTH | {"lower": lower}) for lower in limits]
    estimate, stderr = result.log_likelihood, result.stderr.log_likelihood
    assert_within(estimate, exact, stderr)
    assert_rejects(estimate[0], mixed_log_likelihood(ROWS, **TRUTH, censor=False), stderr[0])


def test_censored_counts_in_a_potential_agree_with_a_grid_filter(engine):
    result = ml.particle_filter(Weighed(), DATA, 0, 200, replicates=32, seed=0, engine=engine)
    rows = [[NAN, count] for _, count in ROWS]
    estimate, stderr = result.log_likelihood, result.stderr.log_likelihood
    assert_within(estimate, mixed_log_likelihood(rows, **TRUTH, cap=5), stderr)
    assert_rejects(estimate, mixed_log_likelihood(rows, **TRUTH), stderr)


def test_the_gradient_agrees_with_a_grid_filter():
    names, copies = ("pull", "noise", "rate"), 24
    params = {name: torch.full((copies,), TRUTH[name], requires_grad=True) for name in names}
    result = ml.particle_filter(Assay(), DATA, 0, 1000, params=params, replicates=1, seed=0)
    result.log_likelihood.sum().backward()
    gradients = torch.stack([rows.grad for rows in params.values()])
    estimate, stderr = gradients.mean(1), gradients.std(1) / math.sqrt(copies)

    def score(**variant):
        def at(name, shift):
            return mixed_log_likelihood(ROWS, **TRUTH | {name: TRUTH[name] + shift}, **variant)

        return [(at(name, 1e-4) - at(name, -1e-4)) / 2e-4 for name in names]

    assert_within(estimate, score(), stderr, sigmas=4.5)
    assert_rejects(estimate, score(cap=5), stderr)


def test_a_missing_count_of_rate_zero_leaves_the_gradient_finite():
    class Extinct(Assay):
        def observation(self, t, x):
            return D.Normal(x, self.noise), D.Poisson(self.rate * x.clamp(min=0))

    rate = torch.tensor([3.0], requires_grad=True)
    data = ml.Observations([[0.1, NAN], [0.2, NAN]], dt=1.0)
    run(Extinct(), data, params={"rate": rate}).log_likelihood.sum().backward()
    assert rate.grad == 0


COVARIANCE = torch.tensor([[0.5, 0.3], [0.3, 0.4]])
GAINS = torch.tensor([1.0, 2.0, -1.0, 0.5, 1.5])


def gaussians(x):
    mean = x * GAINS
    return (
        D.Normal(mean[..., 0], 0.8),
        D.MultivariateNormal(mean[..., 1:3], COVARIANCE),
        D.Independent(D.Normal(mean[..., 3:], torch.tensor([0.6, 1.2])), 1),
    )


def one_gaussian_row():
    """A row with a gap in each law of several columns, and its log-likelihood."""
    row = np.array([0.3, 0.9, -0.2, NAN, 1.0]), np.array([NAN, NAN, 0.4, 0.1, -0.5])
    noise = torch.block_diag(torch.tensor(0.64), COVARIANCE, torch.tensor([0.36, 1.44]).diag())
    covariance = (noise + 0.36 * GAINS.outer(GAINS)).numpy()
    seen = [~np.isnan(y) for y in row]
    exact = [
        stats.multivariate_normal(cov=covariance[own][:, own]).logpdf(y[own])
        for y, own in zip(row, seen, strict=True)
    ]
    return [ml.Observations(y[None], dt=1.0) for y in row], exact


def test_joint_laws_in_a_tuple_lose_their_own_missing_columns(engine):
    data, exact = one_gaussian_row()
    result = run(observing(gaussians), data, engine=engine)
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


@pytest.mark.parametrize("multilevel", [False, True])
def test_an_ensemble_takes_a_tuple_of_gaussians(multilevel):
    (data, exact), model = one_gaussian_row(), observing(gaussians)
    if multilevel:
        model = type(model)(pull=0.0)
        result = ml.multilevel_enkf(model, data, [0, 1], [2000, 100], replicates=16, seed=0)
    else:
        result = ml.enkf(model, data, 0, 2000, replicates=16, seed=0)
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood, sigmas=4.5)


def test_an_ensemble_treats_a_tuple_of_counts_as_one_law_of_counts():
    data = ml.Observations([[2.0, 1.0], [NAN, 3.0]], dt=1.0)
    apart = observing(lambda x: (D.Poisson(x.exp()), D.Poisson(2 * x[..., 0].exp())))
    whole = observing(lambda x: D.Poisson(x.exp() * torch.tensor([1.0, 2.0])))
    means = [ml.enkf(model, data, 0, 50, seed=0).mean for model in (apart, whole)]
    torch.testing.assert_close(*means)


def test_an_ensemble_refuses_a_censored_column_and_a_law_without_moments():
    with pytest.raises(ValueError, match="Censored observation"):
        ml.enkf(Assay(), DATA, 0, 50)
    with pytest.raises(ValueError, match="Cauchy has no finite mean"):
        ml.enkf(observing(lambda x: (D.Normal(x, 1.0), D.Cauchy(x, 1.0))), DATA, 0, 50)


def test_a_tuple_of_the_wrong_width_is_refused():
    with pytest.raises(ValueError, match=r"tuple of 3 laws with 5 components \(1 \+ 2 \+ 2\)"):
        run(observing(gaussians))
    with pytest.raises(TypeError, match="returned Tensor"):
        run(observing(lambda x: (D.Normal(x, 1.0), x)))


def test_a_law_without_marginals_minds_only_its_own_columns():
    model = observing(lambda x: (D.Normal(x, 1.0), D.Dirichlet(x.exp() + torch.ones(2))))
    rows = [[NAN, 0.4, 0.6], [0.2, NAN, NAN]]
    assert run(model, ml.Observations(rows, dt=1.0), engine="torch").log_likelihood.isfinite()
    with pytest.raises(ValueError, match=r"Row 2 .* joint Dirichlet"):
        run(model, ml.Observations([*rows, [0.1, 0.5, NAN]], dt=1.0))


def test_simulate_draws_each_law_of_a_tuple():
    drawn = ml.simulate(Assay(), [1.0], 0, replicates=4000, seed=0, engine="torch")
    reading, count = drawn.observations[:, 0].T
    assert (reading.min(), reading.max()) == (torch.tensor(0.1), torch.tensor(0.7))
    assert_within((reading == 0.1).double().mean(), stats.norm.cdf(0.1 / 0.61**0.5), 0.008)
    assert_within(count.mean(), 3 * math.exp(0.18), count.std() / 4000**0.5)
    assert ml.simulate(observing(gaussians), [1.0, 2.0], 0, engine="torch").observations.shape == (
        2,
        5,
    )


class Tank(ml.Diffusion):
    """The first component takes the doses, and the second adds it up since the last row."""

    accumulators = (1,)

    def initial(self):
        return torch.zeros(2)

    def drift(self, t, x):
        return x.flip(-1) * torch.tensor([0.0, 1.0])

    def diffusion(self, t, x):
        return 0.0

    def event(self, t, x, value):
        return x + value * torch.tensor([1.0, 0.0])

    def observation(self, t, x):
        return D.Normal(x, 1e-5)


def test_simulate_honours_events_and_accumulators(engine):
    events = ml.Events([0.0, 1.3, 2.0], [1.0, 10.0, 100.0])
    drawn = ml.simulate(Tank(), [1.0, 2.0, 3.0], 1, t0=0, events=events, engine=engine)
    exact = torch.tensor([[1.0, 1.0], [11.0, 8.0], [111.0, 111.0]])
    torch.testing.assert_close(drawn.states, exact)
    torch.testing.assert_close(drawn.observations, exact, rtol=0, atol=1e-3)


def test_simulate_refuses_what_it_cannot_honour():
    events = ml.Events([1.0], [1.0])
    with pytest.raises(ValueError, match="path cannot have events"):
        ml.simulate(Tank(accumulators=()), [1.0, 2.0], events=events, path=True)
    with pytest.raises(ValueError, match="has accumulators"):
        ml.simulate(Tank(), [1.0, 2.0], path=True)
    with pytest.raises(TypeError, match="no method to apply them"):
        ml.simulate(Assay(), [1.0, 2.0], events=events)


def test_simulate_counts_dates_from_the_origin():
    days = np.array(["2024-03-11", "2024-03-12"], dtype="datetime64[D]")
    options = {"unit": "1D", "origin": "2024-03-01", "engine": "torch"}
    drawn = ml.simulate(Tank(), days, 0, events=ml.Events(days[:1], [2.0]), **options)
    assert drawn.times.tolist() == [10, 11]
    assert drawn.states.tolist() == [[0, 0], [2, 2]]
