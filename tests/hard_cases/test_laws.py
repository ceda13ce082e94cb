"""Any law, wherever a model uses it, against SciPy's densities and quadrature."""

import math
import threading
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.hard_cases.subclassed import (
    Delayed,
    DrawnDelayed,
    Lifted,
    Moved,
    Ramp,
    Single,
    Still,
    WideIndependent,
    WideJoint,
    integral,
    observed,
    one_row,
    still,
    weighed,
)

N = 4000


def one_sided(x, y):
    return stats.expon.pdf(y, x, 0.5)


def wide(x, y):
    return stats.norm.pdf(y, x, 1.0)


def with_event_axis(x):
    base = laws.Independent(laws.Exponential(2 + 0 * x), 1)
    return laws.TransformedDistribution(base, laws.AffineTransform(x, 1.0, event_dim=1))


def shifted_log_normal(x):
    steps = laws.ComposeTransform([laws.ExpTransform(), laws.AffineTransform(x, 1.0)])
    return laws.TransformedDistribution(laws.Normal(0 * x, 1.0), steps)


def defined_on_the_spot(x):
    class Local(laws.Distribution):
        arg_constraints, support = {}, laws.constraints.greater_than(x)

        def log_prob(self, value):
            return math.log(2) - 2 * (value - x)

    return Local(x.shape)


class ClosedForm(Moved):
    def log_prob(self, value):
        return math.log(2) - 2 * self.transforms[0].inv(value)


LAWS = {
    "closed form": (lambda x: ClosedForm(laws.Exponential(2 + 0 * x), x), one_sided),
    "named transform": (lambda x: Moved(laws.Exponential(2 + 0 * x), x), one_sided),
    "event axis": (with_event_axis, one_sided),
    "shifted log_prob": (lambda x: Delayed(2 + 0 * x, x), one_sided),
    "local class": (defined_on_the_spot, one_sided),
    "composed": (shifted_log_normal, lambda x, y: stats.lognorm.pdf(y, 1.0, x)),
    "joint": (lambda x: WideJoint(x, scale_tril=0.5 + 0 * x[..., None]), wide),
    "independent": (lambda x: WideIndependent(laws.Normal(x, 0.5), 1), wide),
}


@pytest.mark.parametrize(("use", "y"), [(observed, -0.4), (weighed, 0.7)])
@pytest.mark.parametrize("name", LAWS)
def test_a_law_weighs_as_torch_would(name, use, y, engine, device):
    law, density = LAWS[name]
    result = ml.particle_filter(use(law), one_row(y, device=device), 0, N, engine=engine, seed=0)
    assert_within(result.log_likelihood, *integral(lambda x: density(x, y), N))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_law_without_float64(dtype):
    cases = [(lambda x: Single(x, 1.0), lambda x: stats.laplace.pdf(0.7, x))]
    if pareto := getattr(laws, "GeneralizedPareto", None):
        cases += [(lambda x: pareto(x, 1.0, 0.2), lambda x: stats.genpareto.pdf(0.7, 0.2, x))]
    for law, density in cases:
        result = ml.particle_filter(observed(law), one_row(0.7, dtype), 0, N, seed=0)
        assert_within(result.log_likelihood, *integral(density, N))


@pytest.mark.parametrize("use", [observed, weighed])
@pytest.mark.parametrize(
    ("law", "y", "density"),
    [
        (lambda x: laws.Poisson(x + 0.5), 0.0, lambda x: stats.poisson.pmf(0, x + 0.5)),
        (Ramp, 0.5, lambda x: (x > 0.5) / x**2),
        (
            lambda x: laws.Categorical(torch.cat([x, 1 - x], -1)),
            0.0,
            lambda x: x * (x > 0) * (x < 1),
        ),
    ],
)
def test_an_argument_out_of_range_has_no_weight(law, y, density, use, engine, device):
    with pytest.warns(ml.FilterWarning, match="NaN"):
        result = ml.particle_filter(
            use(law), one_row(y, device=device), 0, N, engine=engine, seed=0
        )
    assert_within(result.log_likelihood, *integral(density, N))


def noise(x, y):
    return laws.Exponential(2.0).log_prob(value=y - x)


def _online(model, y):
    stream = ml.OnlineFilter(model, level=0, particles=N, seed=0)
    stream.update(1.0, y)
    return stream.log_likelihood


CALLS = [
    lambda m, y: ml.particle_filter(m, one_row(y), 0, N, seed=0).log_likelihood,
    lambda m, y: (
        ml.particle_filter(m, [one_row(y)] * 2, 0, N, engine="torch", seed=0).log_likelihood
    ),
    lambda m, y: ml.multilevel_filter(m, one_row(y), 1, [N, N], seed=0).log_likelihood,
    lambda m, y: ml.Likelihood(m, 0, N, seed=0)(one_row(y)),
    _online,
]


@pytest.mark.parametrize("y", [-1.5, 0.7])
@pytest.mark.parametrize("call", CALLS)
def test_every_call_weighs_by_the_lowest_method_within_its_support(call, y):
    potential = {"log_potential": lambda self, t, previous, x, y: noise(x, y)}
    observation = {"observation": lambda self, t, x: laws.Normal(x, 1.0)}
    for above, below, density, other in (
        (observation, potential, one_sided, wide),
        (potential, observation, wide, one_sided),
    ):
        found = call(still(type(still(**above)), **below), y)
        exact, stderr = integral(lambda x, f=density: f(x, y), N)
        assert_within(found, exact, stderr)
        assert_rejects(found, integral(lambda x, f=other: f(x, y), N)[0], stderr, 2)


@pytest.mark.parametrize(
    ("potential", "density"),
    [
        (
            lambda x, y: torch.logaddexp(noise(x, y), noise(y, x)),
            lambda x: 2 * np.exp(-2 * abs(x - 0.7)),
        ),
        (
            lambda x, y: torch.log1p(-laws.Exponential(2.0).cdf(y - x)),
            lambda x: stats.expon.sf(0.7, x, 0.5),
        ),
    ],
)
def test_each_term_of_a_potential_has_its_own_support(potential, density, engine, device):
    model = still(log_potential=lambda self, t, previous, x, y: potential(x, y))
    result = ml.particle_filter(model, one_row(0.7, device=device), 0, N, engine=engine, seed=0)
    assert_within(result.log_likelihood, *integral(density, N))


@pytest.mark.parametrize("onset", [0.5, 0.75])
def test_a_density_in_the_drift_is_zero_outside_its_support(onset, engine, device):
    model = still(
        initial=lambda self: torch.zeros(1),
        drift=lambda self, t, x: noise(onset, t).exp(),
        observation=lambda self, t, x: laws.Normal(x, 1.0),
    )
    data = ml.Observations(torch.zeros(1, device=device), [1.0], t0=0.0)
    result = ml.particle_filter(model, data, 3, 4, engine=engine, seed=0)
    assert float(result.mean) == pytest.approx(one_sided(onset, np.arange(8) / 8).mean(), 1e-5)


def test_the_gradient_passes_a_support_that_stands_still():
    def potential(self, t, previous, x, y):
        return laws.Exponential(2 + self.mu).log_prob(y - x)

    model = still(initial=lambda self: laws.Normal(0.0, 1.0), log_potential=potential)
    model = type(model)(mu=torch.nn.Parameter(torch.tensor(0.0)))
    likelihood = ml.Likelihood(model, 0, 1000)
    found = [torch.autograd.grad(likelihood(one_row(0.7), seed=s), model.mu)[0] for s in range(16)]
    low, high = (
        integral(lambda x, r=r: stats.expon.pdf(0.7, x, 1 / r), 1)[0] for r in (1.99, 2.01)
    )
    assert_within(np.mean(found), (high - low) / 0.02, stats.sem(found), 5)


def test_other_threads_and_later_code_see_torch_as_it_was():
    kinds = (laws.Distribution, laws.Exponential, laws.TransformedDistribution, Delayed)
    before, elsewhere = [dict(vars(kind)) for kind in kinds], []

    def outside():
        law = laws.Exponential(1.0, validate_args=False)
        elsewhere.append(float(law.log_prob(torch.tensor(-1.0))))

    def potential(self, t, previous, x, y):
        thread = threading.Thread(target=outside)
        thread.start()
        thread.join()
        return noise(x, y)

    ml.particle_filter(still(log_potential=potential), one_row(0.7), 0, 50, engine="torch", seed=0)
    with pytest.raises(ZeroDivisionError):
        ml.particle_filter(still(log_potential=lambda *_: 1 / 0), one_row(0.7), 0, 50)
    assert set(elsewhere) == {1.0}
    assert [dict(vars(kind)) for kind in kinds] == before


def test_only_a_subclass_that_keeps_the_density_is_marginalised():
    class Plain(laws.MultivariateNormal):
        pass

    def run(kind):
        model = observed(lambda x: kind(torch.cat([x, x], -1), torch.eye(2)))
        return ml.particle_filter(model, one_row([0.7, math.nan]), 0, N, seed=0).log_likelihood

    assert_within(run(Plain), *integral(lambda x: wide(x, 0.7), N))
    with pytest.raises(ValueError, match="WideJoint cannot be marginalised"):
        run(WideJoint)


@pytest.mark.parametrize(
    "law",
    [
        LAWS["joint"][0],
        LAWS["independent"][0],
        lambda x: laws.Independent(Lifted(x, 1.0), 1),
    ],
)
def test_an_ensemble_refuses_the_moments_of_another_density(law):
    with pytest.raises(ValueError, match="has its own log_prob"):
        ml.enkf(observed(law), one_row(0.7), 0, 50, seed=0)


def test_an_ensemble_follows_the_lowest_method():
    parent = type(weighed(lambda x: laws.Laplace(x, 9.0)))
    child = still(parent, observation=lambda self, t, x: laws.Normal(x, 1.0))
    result = ml.enkf(child, one_row(0.7), 0, 500, replicates=16, seed=0)
    assert_within(result.mean, 0.35, result.stderr.mean, 5)
    with pytest.raises(ValueError, match="log_potential"):
        ml.enkf(still(type(child), log_potential=parent.log_potential), one_row(0.7), 0, 50)


def assert_draws(draws, mean, variance):
    assert_within(draws.mean(), mean, math.sqrt(variance / draws.numel()))
    squares = (draws.flatten() - mean) ** 2
    assert_within(squares.mean(), variance, stats.sem(squares), 5)


SAMPLED = [
    (DrawnDelayed(torch.tensor(2.0), 1.0), 1.5, 0.25),
    (Lifted(0.0, 1.0), 2.0, 1.0),
    (laws.Independent(Lifted(torch.zeros(1), 1.0), 1), 2.0, 1.0),
    (Moved(laws.Exponential(2.0), -1.0), -0.5, 0.25),
]


@pytest.mark.parametrize(("law", "mean", "variance"), SAMPLED)
def test_starts_rows_and_jumps_come_from_a_laws_own_sampler(law, mean, variance):
    model = still(initial=lambda self: law, observation=lambda self, t, x: law)
    run = ml.simulate(model, [1.0], 0, replicates=N, seed=0)
    assert_draws(run.states, mean, variance)
    assert_draws(run.observations, mean, variance)

    class Jumping(ml.LevySDE):
        measure = ml.CompoundPoisson(2.0, law, mean=mean)

        def initial(self):
            return torch.zeros(1)

        def jump(self, t, x):
            return 1.0

    states = ml.simulate(Jumping(), [1.0], 0, replicates=N, seed=0).states
    assert_draws(states, 0.0, 2 * (mean**2 + variance))


def test_jumps_are_not_compensated_by_the_mean_of_a_parent():
    with pytest.raises(ValueError, match="does not know its mean"):
        ml.CompoundPoisson(1.0, Lifted(0.0, 1.0))


def test_a_new_density_with_an_inherited_sampler_is_reported():
    law = Delayed(torch.tensor(2.0), 1.0)
    for model in (still(initial=lambda self: law), observed(lambda x: law)):
        with pytest.warns(ml.FilterWarning, match="inherits the sampler of Exponential"):
            ml.simulate(model, [1.0], 0, seed=0)


def test_simulate_draws_only_from_the_law_that_the_filters_use():
    normal = {"observation": lambda self, t, x: laws.Normal(x + 3, 1.0)}
    potential = {"log_potential": lambda self, t, previous, x, y: noise(x, y)}

    def rows(base, **methods):
        return ml.simulate(still(base, **methods), [1.0], 0, replicates=N, seed=0).observations

    assert_draws(rows(type(still(**potential)), **normal), 3.0, 2.0)
    assert rows(Still, **potential) is None
    with pytest.warns(ml.FilterWarning, match="drew no observations"):
        assert rows(type(still(**normal)), **potential) is None
    with pytest.warns(ml.FilterWarning, match="defined beside it"):
        assert_draws(rows(Still, **normal, **potential), 3.0, 2.0)


@pytest.mark.parametrize("make", [observed, weighed])
def test_a_negative_binomial_of_vast_size_is_poisson_in_float32(make, engine):
    """Its rounding would otherwise be a spurious mode for the size, in which chains stick."""
    model = make(lambda x: laws.NegativeBinomial(3e9, logits=((200 + 0 * x) / 3e9).log()))
    result = ml.particle_filter(model, one_row(190.0), 0, 16, engine=engine, seed=0)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(190, 200), abs=1e-3)


@pytest.mark.parametrize("lowest", ["observation", "log_potential"])
def test_pmmh_follows_the_lowest_method(lowest):
    methods = {
        "observation": lambda self, t, x: laws.Normal(x, 1.0),
        "log_potential": lambda self, t, previous, x, y: noise(x, y),
    }
    model = still(type(still(**methods)), **{lowest: methods[lowest]})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*noisy", ml.FilterWarning)
        prior = {"mu": laws.Normal(0.0, 1.0)}
        result = ml.pmmh(model, one_row(0.7), prior, 0, 32, 300, warmup=80, seed=0)
    # The state is N(0, 2) beforehand, and the mean of mu is half that of the state.
    x = np.arange(-9, 9, 1e-3) + 5e-4
    density = (wide if lowest == "observation" else one_sided)(x, 0.7)
    exact = np.average(x, weights=density * stats.norm.pdf(x, 0, 2**0.5)) / 2
    assert_within(result.mean["mu"], exact, result.stderr["mu"])
