"""The score against exact ones. Equal rows of `params` give many independent gradients at once."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson
from torch import nn
from torch.distributions import Bernoulli, Categorical, MixtureSameFamily, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.parts import make_rung, runner_for
from torchmlpf.models import CIR, NLM, OrnsteinUhlenbeck
from torchmlpf.problem.validation import validate

Y = oracles.simulate("ou")[:12]
TRUE = {"theta": 1.0, "sigma": 0.5}


@pytest.fixture
def both(engine, monkeypatch):
    """Runs a test on each engine."""
    monkeypatch.setattr(ml, "multilevel_filter", partial(ml.multilevel_filter, engine=engine))


def observed(values, device="cpu", **timing):
    values = torch.tensor(np.asarray(values), dtype=torch.float32, device=device)
    return ml.Observations(values, **(timing or {"dt": 0.5}))


def mean_score(model, data, at, levels, particles, rows=48, of=None, **options):
    """The mean gradient in the parameters `at`, and its standard error."""
    params = {name: torch.full((rows,), value, requires_grad=True) for name, value in at.items()}
    result = ml.multilevel_filter(model, data, levels, particles, params=params, seed=0, **options)
    total = (result.log_likelihood if of is None else of(result)).sum()
    scores = torch.stack(torch.autograd.grad(total, list(params.values())))
    return scores.mean(1), scores.std(1) / math.sqrt(rows)


def differences(function, at, h=1e-3):
    def moved(name, by):
        return function(**{**at, name: at[name] + by})

    return np.array([(moved(name, h) - moved(name, -h)) / (2 * h) for name in at])


def assert_score(found, exact):
    """Right within 4 standard errors and 2%, and sharp enough to tell from half of it."""
    assert_within(found[0], exact, found[1], slack=0.02 * np.abs(exact))
    assert_rejects(found[0], exact / 2, found[1])


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.usefixtures("both")
def test_one_filter_gives_the_score(level, device):
    found = mean_score(OrnsteinUhlenbeck(), observed(Y, device), TRUE, [level], 1500)
    assert_score(found, oracles.ou_score(Y, level))


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@pytest.mark.usefixtures("both")
def test_the_multilevel_filter_gives_the_score_of_its_finest_level(coupling, device):
    sizes = [2000, 800, 500, 300, 200]
    found = mean_score(OrnsteinUhlenbeck(), observed(Y, device), TRUE, 4, sizes, coupling=coupling)
    assert_score(found, oracles.ou_score(Y, 4))
    assert_rejects(found[0], oracles.ou_score(Y, 0), found[1])


@pytest.mark.usefixtures("both")
def test_the_naive_gradient_is_biased_and_a_mild_discount_is_not_far_off():
    y = 0.8 * np.sin(np.arange(12) / 3)  # slow swings, so that later rows speak of earlier states
    exact, data = oracles.ou_score(y, 0), observed(y)
    slack = 0.05 * np.abs(exact)

    def score(discount):
        options = {"discount": discount, "ess_threshold": 1.0}
        return mean_score(OrnsteinUhlenbeck(), data, TRUE, [0], 2000, **options)

    # With nothing carried, the gradient is that of the filter with its resampling ignored.
    naive, mild, whole = score(0.0), score(0.97), score(1.0)
    assert_within(whole[0], exact, whole[1], slack=slack)
    assert_within(mild[0], exact, mild[1], slack=slack)
    with pytest.raises(AssertionError, match="standard errors from"):
        assert_within(naive[0], exact, naive[1], slack=slack)


def test_a_discount_cuts_the_variance_on_a_long_series():
    data = observed(oracles.simulate("ou")[:60])
    whole, cut = (
        mean_score(OrnsteinUhlenbeck(), data, TRUE, [0], 200, discount=d)[1] for d in (1.0, 0.8)
    )
    assert (cut < 0.6 * whole).all()


@pytest.mark.parametrize("options", [{}, {"discount": 0.5}, {"scheme": "milstein"}])
def test_a_gradient_does_not_change_the_value(options):
    def value():
        model = NLM(sigma=nn.Parameter(torch.tensor(1.0)))
        return ml.multilevel_filter(model, observed(Y), 2, 300, engine="torch", seed=1, **options)

    with torch.no_grad():
        plain = value()
    torch.testing.assert_close(value().log_likelihood.detach(), plain.log_likelihood)


@pytest.mark.usefixtures("both")
def test_milstein_has_its_own_score(device):
    y, at = [1.0, 2.0, -1.0], {"theta": 1.0, "sigma": 1.5}

    def exact(scheme):
        return differences(
            lambda **p: oracles.nlm_filter(y, 0, scheme=scheme, **p).log_likelihood, at
        )

    found = mean_score(NLM(), observed(y, device), at, [0], 6000, scheme="milstein")
    assert_score(found, exact("milstein"))
    assert_rejects(found[0], exact("euler"), found[1])


@pytest.mark.parametrize("threshold", [0.0, 0.5])
@pytest.mark.usefixtures("both")
def test_missing_rows_irregular_times_and_the_observation_noise(threshold, device):
    y, times = np.array([np.nan, 0.9, 0.2, np.nan, -0.6, np.nan]), [0.1, 0.5, 0.5, 1.0, 3.0, 3.5]
    at, timing = {**TRUE, "noise": 0.5, "x0": 0.8}, {"times": times, "t0": 0.0, "step": 0.5}

    def exact(noise, x0, **p):
        return oracles.ou_filter(y, 1, variance=noise**2, start=x0, **p, **timing).log_likelihood

    data = observed(y, device, **timing)
    found = mean_score(OrnsteinUhlenbeck(), data, at, [1], 2000, ess_threshold=threshold)
    assert_score(found, differences(exact, at))


@pytest.mark.usefixtures("both")
def test_pooled_replicates_are_consistent_where_one_is_biased():
    y, exact = Y[:8], oracles.ou_score(Y[:8], 0)
    one = mean_score(OrnsteinUhlenbeck(), observed(y), TRUE, [0], 4, rows=4000)
    assert_rejects(one[0], exact, one[1])
    assert_score(mean_score(OrnsteinUhlenbeck(), observed(y), TRUE, [0], 40, replicates=100), exact)


@pytest.mark.usefixtures("both")
@pytest.mark.tolerates("On level 0 the replicates")
def test_replicates_of_two_particles_that_always_resample_are_consistent():
    """Scores that were centred after resampling would keep a bias here, whatever the replicates."""
    y, at = np.array([0.0, 1.5]), {"noise": 0.5}
    exact = differences(
        lambda noise: (
            oracles.ou_filter(y, 0, theta=0.1, sigma=1.0, variance=noise**2).log_likelihood
        ),
        at,
    )
    model = OrnsteinUhlenbeck(theta=0.1, sigma=1.0)
    options = {"replicates": 1000, "ess_threshold": 1.0, "resampling": "multinomial"}
    found = mean_score(model, observed(y), at, [0], 2, rows=60, **options)
    assert_within(found[0], exact, found[1])


@pytest.mark.usefixtures("both")
def test_the_filter_mean_has_a_gradient_too():
    found = mean_score(OrnsteinUhlenbeck(), observed(Y[:5]), TRUE, [1], 2000, of=lambda r: r.mean)
    exact = differences(lambda **p: oracles.ou_filter(Y[:5], 1, **p).mean.sum(), TRUE)
    assert_score(found, exact)


@pytest.mark.usefixtures("both")
def test_a_requested_error_keeps_the_gradient():
    model = OrnsteinUhlenbeck(sigma=nn.Parameter(torch.tensor(0.5)))
    scores, exact = [], []
    for seed in range(5):
        result = ml.multilevel_filter(model, observed(Y[:8]), rmse=0.03, seed=seed)
        scores += torch.autograd.grad(result.log_likelihood, model.sigma)
        exact.append(oracles.ou_score(Y[:8], result.levels[-1].level)[1])
    errors = torch.stack(scores) - torch.tensor(exact)
    assert_score((np.mean(exact) + errors.mean(), errors.std() / 5**0.5), np.mean(exact))


class Sensed(OrnsteinUhlenbeck):
    gain = 1.0

    def sensor(self, t, x):
        return self.gain * x


@pytest.mark.usefixtures("both")
def test_an_observed_path(device):
    rng = np.random.default_rng(0)
    path = np.cumsum([0.0, *(1.5 / 4 + rng.normal(0, 0.5, 16))])
    at = {"theta": 1.0, "sigma": 1.0, "gain": 0.8}

    def exact(theta, sigma, gain):
        model = oracles.LinearSDE(-theta, sigma, H=gain)
        return oracles.path_filter(model, path, 2, dt=0.25).log_likelihood

    data = ml.ObservedPath(torch.tensor(path, device=device), dt=0.25)
    assert_score(mean_score(Sensed(), data, at, range(1, 3), [2000, 1000]), differences(exact, at))


class Jumping(ml.LevySDE):
    """One Euler step of this is a Poisson mixture of normal laws."""

    trend, size, sigma = 0.3, 0.8, 0.5
    measure = ml.CompoundPoisson(1.5, Normal(0.5, 1.0))

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return self.trend

    def diffusion(self, t, x):
        return self.sigma

    def jump(self, t, x):
        return self.size

    def observation(self, t, x):
        return Normal(x, 0.5)


@pytest.mark.usefixtures("both")
def test_the_coefficients_of_a_levy_model(device):
    def exact(trend, size, sigma):
        n = np.arange(30)
        spread = np.sqrt(sigma**2 + n * size**2 + 0.25)
        return math.log(poisson.pmf(n, 1.5) @ norm.pdf(2.0, trend + size * (n - 1.5) / 2, spread))

    at = {"trend": 0.3, "size": 0.8, "sigma": 0.5}
    found = mean_score(Jumping(), observed([2.0], device, dt=1.0), at, 1, [3000, 300])
    assert_score(found, differences(exact, at))


class Started(OrnsteinUhlenbeck):
    def __init__(self, start):
        super().__init__()
        self.start = start

    def initial(self):
        return self.start(self.x0)


def unreparametrised(x0):
    return MixtureSameFamily(Categorical(torch.ones(2)), Normal(x0.expand(2), 0.6))


@pytest.mark.parametrize(
    ("start", "variance"),
    [
        (lambda x0: torch.tensor([x0]), 0.0),
        (lambda x0: [x0], 0.0),
        (lambda x0: Normal(torch.tensor([x0]), 0.6), 0.36),
        (unreparametrised, 0.36),
    ],
)
@pytest.mark.usefixtures("both")
def test_the_parameters_of_the_start(start, variance):
    def exact(x0):
        model = oracles.LinearSDE(-1.0, 0.5, R=0.2, start=x0, start_covariance=variance)
        return oracles.kalman_filter(model, Y[:4], 1, dt=0.5).log_likelihood

    found = mean_score(Started(start), observed(Y[:4]), {"x0": 1.0}, 1, [2000, 2000])
    assert_score(found, differences(exact, {"x0": 1.0}))


@pytest.mark.usefixtures("both")
def test_a_discrete_start_that_picks_a_regime():
    class Regimes(OrnsteinUhlenbeck):
        chance = 0.3

        def initial(self):
            return Bernoulli(torch.stack([0 * self.chance, self.chance]))

        def drift(self, t, x):
            pull = self.theta * (torch.where(x[..., 1] > 0.5, 0.5, 0.0) - x[..., 0])
            return torch.stack([pull, torch.zeros_like(pull)], -1)

        def diffusion(self, t, x):
            return torch.tensor([0.5, 0.0])

        def observation(self, t, x):
            return Normal(x[..., 0], self.noise)

    def exact(chance, theta):
        models = [oracles.LinearSDE(-theta, 0.5, b=theta * mu, R=0.2) for mu in (0.0, 0.5)]
        each = [oracles.kalman_filter(m, Y[:4], 0, dt=0.5).log_likelihood for m in models]
        return math.log(np.exp(each) @ [1 - chance, chance])

    at = {"chance": 0.3, "theta": 1.0}
    assert_score(mean_score(Regimes(), observed(Y[:4]), at, [0], 2000), differences(exact, at))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_every_way_to_hold_a_parameter_gives_the_same_gradient(scheme):
    """Level 5 has two tiers of repeated steps; a tensor from outside the model has none."""
    theta = nn.Parameter(torch.tensor(0.9, dtype=torch.float64))

    class Captured(NLM):
        def drift(self, t, x):
            return -theta * x

    class Midway(NLM):
        def drift(self, t, x):
            return -(theta if 0.2 < t < 0.8 else self.theta) * x

    class Layered(NLM):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(1, 1, bias=False)
            self.layer.weight = nn.Parameter(theta.detach().reshape(1, 1))

        def drift(self, t, x):
            return -self.layer(x)

    def score(model, leaf=theta, **options):
        data, options = ml.Observations(Y[:2], dt=0.5), {"scheme": scheme, "seed": 3, **options}
        result = ml.multilevel_filter(model, data, [4, 5], 50, engine="torch", **options)
        return torch.autograd.grad(result.log_likelihood.sum(), leaf)[0].item()

    layered, expected = Layered(), pytest.approx(score(NLM(theta=theta)), rel=1e-9)
    assert score(Captured()) == expected
    assert score(Midway(theta=theta)) == expected
    assert score(layered, layered.layer.weight) == expected
    assert score(NLM(theta=theta.log().exp())) == expected
    assert score(NLM(), params={"theta": theta[None]}) == expected


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_without_resampling_it_is_the_derivative_of_the_estimate(scheme):
    def estimate(theta, sigma, values):
        data = [ml.Observations(values, dt=0.5), ml.Observations(values[:1], [1.2], t0=0, step=0.5)]
        options = {"ess_threshold": 0.0, "scheme": scheme, "engine": "torch", "seed": 0}
        model = NLM(theta=theta, sigma=sigma)
        return ml.multilevel_filter(model, data, 1, 8, **options).log_likelihood

    inputs = [torch.tensor(v, dtype=torch.float64).requires_grad_() for v in (1.0, 0.8, Y[:2])]
    assert torch.autograd.gradcheck(estimate, inputs)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_what_the_graph_holds_does_not_grow_with_the_level(scheme):
    def saved(level):
        sizes, model = [], CIR(sigma=nn.Parameter(torch.tensor(0.7)))

        def pack(tensor):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            data = observed([3.0, 3.2], dt=0.25)
            options = {"ess_threshold": 1.0, "engine": "torch", "seed": 0}
            ml.particle_filter(model, data, level, 5000, scheme=scheme, **options)
        return sum(sizes)

    # Milstein's slope saves a few tensors in each step, and lets go of them at once.
    slope = 0 if scheme == "euler" else 3 * 5000 * 2 * 2**6
    assert saved(6) <= saved(2) + slope


def test_the_backward_pass_runs_on_the_meta_device():
    model = CIR(sigma=nn.Parameter(torch.tensor(0.7))).to("meta")
    data = [ml.Observations(torch.zeros(n, device="meta"), dt=0.25) for n in (2, 3)]
    run = runner_for(validate(model, data)).run(
        make_rung(1, 10, coupled=True, scheme="milstein"), 0
    )
    run.increments.sum().backward()
    assert model.sigma.grad.is_meta
