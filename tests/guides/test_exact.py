"""Rows without noise: the density of the observed components, and what is refused."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Independent, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.engines.agreement import standard_error
from tests.guides import cases
from tests.guides.cases import assert_value, drawn_from, model_of, spring

B = np.array([[0.5, 0.2], [-0.3, 0.6]])
TIMES = np.array([0.3, 1.0, 1.2, 2.0, 2.5, 3.0])


def coupled_pair(law):
    drift = torch.tensor(cases.SPRING)
    return model_of(
        (1.0, 0.0), lambda x: x @ drift.T.to(x), lambda x: x.new_tensor(B), law,
        noise_type="general",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("law", "H", "R"),
    [
        (ml.Exact, np.eye(2), np.zeros((2, 2))),
        (lambda x: (Normal(x[..., 0], 0.2), ml.Exact(x[..., 1])), np.eye(2), np.diag([0.04, 0])),
    ],
    ids=["all", "some"],
)
def test_exact_rows_with_gaps_have_kalmans_value_and_means(engine, law, H, R):
    linear = oracles.LinearSDE(cases.SPRING, B, H=H, R=R, start=[1.0, 0.0])
    values = drawn_from(linear, TIMES)
    values[1, 0] = values[3, 1] = values[4] = np.nan
    timing = {"t0": 0.0, "step": 0.5}
    data = ml.Observations(values, TIMES, **timing)
    result = ml.multilevel_filter(
        coupled_pair(law), data, 2, [128] * 3, replicates=32, engine=engine, seed=0
    )
    exact = oracles.kalman_filter(linear, values, 2, times=TIMES, **timing)
    assert_value(result, exact.log_likelihood, 1e-3, slack=1e-3)
    assert_within(result.mean, exact.mean, result.stderr.mean, 4.5, slack=1e-6)
    assert result.proposal == "guided"


def test_a_square_root_diffusion_reaches_its_transition_density():
    model = model_of(2.0, lambda x: 0.5 * (3 - x), lambda x: 0.7 * cases.root(x), ml.Exact)
    values = cases.path_of(2.0, lambda x: 0.5 * (3 - x), lambda x: 0.7 * x**0.5, 12, 0.5, 0)[0]
    decay = np.exp(-0.25)
    scale = 0.49 * (1 - decay) / 2
    centres = np.append(2.0, values[:-1]) * decay / scale
    exact = stats.ncx2.logpdf(values, 6 / 0.49, centres, scale=scale).sum()
    result = ml.multilevel_filter(model, ml.Observations(values, dt=0.5), rmse=0.01, seed=0)
    miss = abs(result.log_likelihood - exact)
    assert miss < 4 * result.stderr.log_likelihood + abs(result.bias.log_likelihood) < 0.05


def test_stochastic_volatility_agrees_with_the_price_integrated_out(engine):
    """Given the variance's Euler path the return is Gaussian, which NumPy averages over paths."""

    class Quoted(ml.models.Heston):
        def observation(self, t, x):
            return ml.Exact(x[..., 0])

    returns, h, rng = [0.05, -0.12, 0.02], 1 / 12 / 8, np.random.default_rng(0)
    v, logs = np.full(200_000, 0.04), 0.0
    for change in returns:
        total = own = 0.0
        for z in rng.standard_normal((8, len(v))):
            push = np.sqrt(v.clip(0) * h) * z
            total, own, v = (
                total + v.clip(0) * h,
                own + push,
                v + 2 * (0.04 - v.clip(0)) * h + 0.3 * push,
            )
        spread = np.sqrt(0.51 * total + 1e-30)
        logs = logs + stats.norm.logpdf(change, 0.05 / 12 - total / 2 - 0.7 * own, spread)
    weights = np.exp(logs)
    data = ml.Observations(np.cumsum(returns), dt=1 / 12)
    result = ml.particle_filter(Quoted(), data, 3, 256, replicates=32, engine=engine, seed=0)
    slack = 4 * standard_error(weights) / weights.mean()
    assert_value(result, np.log(weights.mean()), 0.02, slack)


def test_the_gradient_is_that_of_the_transition_density():
    class Seen(ml.models.OrnsteinUhlenbeck):
        def observation(self, t, x):
            return ml.Exact(x)

    values, theta = oracles.simulate("ou", 3), torch.tensor([1.0, 0.5]).repeat(16, 1).double()
    params = dict(zip(("theta", "sigma"), theta.requires_grad_().T, strict=True))
    ml.Likelihood(Seen(), 2, 64, seed=0)(ml.Observations(values, dt=0.5), params).sum().backward()
    exact = oracles.ou_score(values, 2, variance=0.0)
    assert_within(theta.grad.mean(0), exact, standard_error(theta.grad))
    assert standard_error(theta.grad).max() < 0.1


def test_simulate_draws_the_components_themselves():
    drawn = ml.simulate(coupled_pair(lambda x: ml.Exact(x[..., 1])), TIMES, 1, seed=0)
    assert torch.equal(drawn.observations[:, 0], drawn.states[:, 1])


ONE = ml.Observations([0.3, 0.1], dt=1.0)
SEEN = coupled_pair(lambda x: ml.Exact(x[..., 0]))
TWINS = model_of(
    (0.0, 0.0), lambda x: -x, lambda x: x.new_ones(2, 1), ml.Exact, noise_type="general"
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.particle_filter(spring(0, law=lambda x: ml.Exact(x[..., 0])), ONE), "no noise"),
        (lambda: ml.particle_filter(TWINS, ml.Observations([[0.1, 0.1]], dt=1)), "of its own"),
        (
            lambda: ml.particle_filter(coupled_pair(lambda x: ml.Exact(x[..., 0].exp())), ONE),
            "else",
        ),
        (lambda: ml.particle_filter(SEEN, ml.Observations([1.0, 2], [0, 1], t0=0)), "no time has"),
        (lambda: ml.particle_filter(SEEN, ONE, proposal="bootstrap"), "cannot hit an Exact"),
        (lambda: ml.particle_filter(SEEN, ONE, scheme="milstein"), "not linear in the noise"),
        (lambda: ml.particle_filter(SEEN, ONE, 26, 1, budget=1e20), "a row for every step"),
        (lambda: ml.enkf(SEEN, ONE), "needs observations with noise"),
        (lambda: ml.OnlineFilter(SEEN).update(1.0, 0.3), "online filter cannot fit"),
    ],
)
def test_what_cannot_be_steered_onto_the_data_is_refused(call, message):
    with pytest.raises((ValueError, ml.BudgetError), match=message):
        call()


def test_exact_is_never_taken_for_a_density():
    def potential(self, t, previous, x, y):
        return Independent(ml.Exact(x), 1).log_prob(y)

    with pytest.raises(TypeError, match="no density"):
        ml.particle_filter(model_of(0.0, lambda x: -x, lambda x: 1.0, log_potential=potential), ONE)

    def sometimes(self, t, x):
        return ml.Exact(x) if t > 1.5 else Normal(x, 1.0)

    with pytest.raises(ValueError, match="same columns at all times"):
        model = type("Sometimes", (ml.models.OrnsteinUhlenbeck,), {"observation": sometimes})()
        ml.particle_filter(model, ONE)
