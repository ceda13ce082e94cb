"""Guided likelihoods against Kalman's filter and grid filters, for every kind of model and data."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Dirichlet, LogNormal, MultivariateNormal, Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.agreement import assert_unbiased, standard_error
from tests.engines.parts import make_rung, runner_for
from tests.guides import cases
from tests.guides.cases import assert_value, drawn_from, guided, model_of, spring, spring_oracle
from torchmlpf.gaussian import sweeps
from torchmlpf.guides import tables
from torchmlpf.problem.validation import validate
from torchmlpf.steps.proposals.guided import GUIDED

TIMES = np.array([0.0, 0.4, 0.5, 0.5, 1.7, 2.0, 2.6, 3.0])
STEP = 0.4


def irregular(linear, seed=0):
    values = drawn_from(linear, TIMES, seed)
    values[4] = np.nan
    return values, ml.Observations(values, TIMES, t0=0.0, step=STEP)


def kalman(linear, values, level):
    return oracles.kalman_filter(linear, values, level, times=TIMES, t0=0.0, step=STEP)


@pytest.mark.parametrize("noise", [0.3, 1e-4])
def test_a_linear_models_guide_is_exact_on_every_side_however_sharp(engine, noise):
    """The noise is degenerate, and the rows are irregular, repeated, missing and at the start."""
    linear = spring_oracle(noise)
    values, data = irregular(linear)
    options = {"replicates": 2, "proposal": "guided", "engine": engine, "seed": 0}
    result = ml.multilevel_filter(spring(noise), data, range(2, 5), 8, **options)
    for rung in result.levels:
        for level, side in ((rung.level, rung.fine), (rung.level - 1, rung.coarse)):
            if side is not None:
                exact = kalman(linear, values, level).log_likelihood
                assert side.log_likelihood == pytest.approx(exact, abs=1e-3)
    assert result.proposal == "guided" and "proposal: guided" in repr(result)


def test_general_noise_a_joint_law_with_gaps_and_a_random_start(engine):
    B, R = np.array([[0.5, 0.0, 0.2], [0.3, 0.6, 0.0]]), np.array([[4, 2], [2, 9]]) * 1e-4
    P = np.array([[1.0, 0.6], [0.6, 2.0]])
    linear = oracles.LinearSDE(cases.SPRING, B, R=R, start=[1.0, -1.0], start_covariance=P)
    values, _ = irregular(linear)
    values[1, 0] = values[6, 1] = np.nan
    model = model_of(
        MultivariateNormal(torch.tensor([1.0, -1.0]), torch.tensor(P).float()),
        lambda x: x @ torch.tensor(cases.SPRING).T.to(x),
        lambda x: x.new_tensor(B),
        lambda x: MultivariateNormal(x, x.new_tensor(R)),
        noise_type="general",
    )
    data = ml.Observations(values, TIMES, t0=0.0, step=STEP)
    result = guided(model, data, 2, 64, 32, engine=engine)
    assert_value(result, kalman(linear, values, 2).log_likelihood, 0.01)


class Dosed(ml.Diffusion):
    """A level that is dosed and driven by the weather, and whose integral is reported."""

    accumulators = (1,)
    rate = 0.8
    weather = 0.0

    def initial(self):
        return 1.0, 0.0

    def drift(self, t, x):
        return torch.stack([self.weather(t)[..., 0] - self.rate * x[..., 0], x[..., 0]], -1)

    def diffusion(self, t, x):
        return x.new_tensor([0.5, 0.0])

    def event(self, t, x, value):
        return x * x.new_tensor([0.5, 1.0]) + value * x.new_tensor([1.0, 0.0])

    def observation(self, t, x):
        return Normal(x[..., 1], 0.01)


def test_series_with_their_own_events_covariates_rates_and_lengths(engine):
    subjects = [
        (0.8, 1.0, [1.0, 2.0, 3.0, 4.0], [1.4, 1.9, np.nan, 2.6], {0.0: 2.0, 1.3: 1.0, 2.0: 3.0}),
        (0.3, -0.5, [0.5, 2.5], [0.6, 2.1], {0.9: 1.5}),
    ]
    data, exact = [], []
    for rate, slope, times, values, doses in subjects:
        own = {"rate": rate, "weather": ml.Covariate([0, 5], [0, 5 * slope])}
        events = ml.Events(list(doses), list(doses.values()))
        timing = {"t0": 0.0, "step": 0.5}
        data.append(ml.Observations(np.array(values), times, events=events, params=own, **timing))
        linear = oracles.LinearSDE(
            [[-rate, 0], [1, 0]], np.diag([0.5, 0]), b=lambda t, k=slope: [k * t, 0],
            H=[[0, 1]], R=1e-4, start=[1, 0],
        )  # fmt: skip
        changes = [(t, np.diag([0.5, 1]), np.array([dose, 0])) for t, dose in doses.items()]
        settings = {"times": times, "events": changes, "reset": [1], **timing}
        exact.append(oracles.kalman_with_events(linear, values, 3, **settings).log_likelihood)
    assert_value(guided(Dosed(), data, 3, 8, 2, engine=engine), exact, 1e-3, slack=1e-3)


def test_a_potential_that_reads_the_previous_row_is_guided_as_well_as_an_accumulator(engine):
    def increments(self, t, previous, x, y):
        return Normal((x - previous)[..., 1], 0.01).log_prob(y[0])

    model = model_of(
        (1.0, 0.0), lambda x: torch.stack([-x[..., 0], x[..., 0]], -1),
        lambda x: x.new_tensor([0.5, 0.0]), log_potential=increments,
    )  # fmt: skip
    linear = oracles.LinearSDE(
        [[-1, 0], [1, 0]], np.diag([0.5, 0]), H=[[0, 1]], R=1e-4, start=[1, 0]
    )
    values, timing = np.array([0.7, 0.1, np.nan, -0.3, 0.2]), {"t0": 0.0, "step": 1.0}
    times = np.arange(1.0, 6.0)
    options = {"replicates": 2, "proposal": "guided", "engine": engine, "seed": 0}
    result = ml.multilevel_filter(
        model, ml.Observations(values, times, **timing), [2, 3], 8, **options
    )
    exact = oracles.kalman_with_events(linear, values, 3, times=times, reset=[1], **timing)
    assert_value(result, exact.log_likelihood, 1e-3, slack=1e-3)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_counts_near_zero_on_each_side_of_a_pair(engine, scheme):
    case = cases.counts()
    options = {"replicates": 32, "proposal": "guided", "scheme": scheme, "engine": engine}
    result = ml.multilevel_filter(case.model, case.data, [2, 3], [2048, 4096], seed=0, **options)
    exact = [case.oracle(level, scheme=scheme).log_likelihood for level in (2, 3)]
    assert_value(result, exact[1], 0.01)
    pair = result.levels[1]
    change, stderr = (
        pair.fine.log_likelihood - pair.coarse.log_likelihood,
        pair.stderr.log_likelihood,
    )
    assert_within(change, exact[1] - exact[0], stderr)
    assert_rejects(change, 0.0, stderr)


def test_a_random_effect_comes_almost_free_beside_known_and_discrete_components():
    """The rate is log-normal, and the level's sign is a coin's toss. Quadrature gives the value."""
    start = (1.0, LogNormal(0.0, 0.7), Bernoulli(0.3))
    model = model_of(
        start, lambda x: torch.stack([-x[..., 1] * x[..., 0], 0 * x[..., 0], 0 * x[..., 0]], -1),
        lambda x: 0.0, lambda x: Normal(x[..., 0] + 0.004 * x[..., 2], 0.01),
    )  # fmt: skip
    times = np.array([0.5, 1.0, 1.5, 2.0])
    values = np.exp(-0.6 * times) + np.array([0.01, -0.005, 0.0, 0.012])
    rates = np.linspace(0.3, 1.0, 4001)[:, None]
    decayed = (1 - rates * 0.5 / 8) ** (8 * np.arange(1, 5))
    given = [stats.norm.pdf(values, decayed + 0.004 * coin, 0.01).prod(1) for coin in (0, 1)]
    prior = stats.lognorm.pdf(rates[:, 0], 0.7) * (rates[1, 0] - rates[0, 0])
    exact = math.log(prior @ (0.7 * given[0] + 0.3 * given[1]))
    result = guided(model, ml.Observations(values, dt=0.5), 3, 64, 64)
    assert_value(result, exact, 0.01)  # The bootstrap filter's error is 0.08.


@pytest.mark.parametrize(
    ("start", "density", "most_stderr"),
    [
        (Uniform(-50.0, 50.0), stats.uniform(-50, 100).pdf, 0.01),
        (Dirichlet(torch.tensor([2.0, 3.0])), stats.beta(2, 3).pdf, 0.03),
    ],
    ids=["interval", "simplex"],
)
def test_a_start_on_an_interval_is_guided_and_one_on_a_simplex_is_left(start, density, most_stderr):
    model = model_of(start, lambda x: 0.0, lambda x: 0.0, lambda x: Normal(x[..., 0], 0.1))
    x = np.linspace(-1, 2, 3001)
    exact = math.log(density(x) @ stats.norm.pdf(0.6, x, 0.1) * (x[1] - x[0]))
    assert_value(guided(model, ml.Observations([0.6], dt=1.0), 0, 128, 64), exact, most_stderr)


@pytest.mark.parametrize("coupled", [False, True])
def test_eight_particles_are_unbiased_under_a_guide_that_was_fitted_to_other_data(engine, coupled):
    linear = spring_oracle(0.5, start_covariance=np.diag([0.1, 0.0]))
    values, data = irregular(linear)
    model = spring(0.5, start=(Normal(1.0, 0.1**0.5), 0.0))
    misled = ml.Observations(values + 0.25, TIMES, t0=0.0, step=STEP)
    guides = runner_for(validate(model, misled), engine).guides
    rung = guides.steered(make_rung(2, 8, 4000, coupled).with_proposal(GUIDED), guides.own)
    logs = runner_for(validate(model, data), engine).run(rung, 1).side_totals[0]
    assert logs.std(0).min() > 0.15, "the guide is not poor"
    for side, own in enumerate(logs.T):
        exact = kalman(linear, values, 2 - side).log_likelihood
        assert_unbiased(own, exact)
        assert_rejects(own.mean(), exact, standard_error(own))  # so the logarithm's bias would show


def test_the_pairs_of_a_nonlinear_model_in_two_dimensions_converge_at_the_full_rate():
    model, times = ml.models.LotkaVolterra(), np.arange(1.0, 9.0)
    data = ml.Observations(ml.simulate(model, times, seed=0).observations, times)
    rates = ml.convergence(model, data, range(3, 8), 32, replicates=128, proposal="guided", seed=0)
    assert rates.beta > 1.7 and rates.single_variances.max() < 0.1


def test_tables_stop_growing_with_the_level_and_leave_the_value_right(engine, monkeypatch):
    monkeypatch.setattr(tables, "LARGEST_TABLE", 700)
    linear = spring_oracle(0.1)
    values, data = irregular(linear)
    runner = runner_for(validate(spring(0.1), data), engine)
    rung = runner.guides.steered(
        make_rung(5, 32, 32, True).with_proposal(GUIDED), runner.guides.own
    )
    problem = runner.problem
    sizes = [rung.step.table(problem.dynamics, problem.series, n).numel() for n in (2, 3, 4, 30)]
    assert sizes[0] < sizes[1] == sizes[2] == sizes[3] <= 700
    for side, logs in enumerate(runner.run(rung, 0).side_totals[0].T):
        assert_unbiased(logs, kalman(linear, values, 5 - side).log_likelihood)


def test_the_sweeps_give_the_same_without_numba(monkeypatch):
    case = cases.counts()
    compiled = guided(case.model, case.data, 2, 16, 2, engine="torch").log_likelihood
    monkeypatch.setattr(sweeps, "_fastest", lambda function, layouts: function)
    plain = guided(case.model, case.data, 2, 16, 2, engine="torch").log_likelihood
    assert abs(plain - compiled) < 1e-4


def test_a_model_that_branches_on_the_time_is_fitted_step_by_step():
    class Switched(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return 1 - x if t >= 1 else -x

    values = oracles.simulate("ou", 4)
    linear = oracles.LinearSDE(-1.0, 0.5, b=lambda t: float(t >= 1), R=0.2)
    result = guided(Switched(), ml.Observations(values, dt=0.5), 2, 8, 2)
    assert_value(result, oracles.kalman_filter(linear, values, 2, dt=0.5).log_likelihood, 1e-3)


def test_the_gradient_is_kalmans_score(engine):
    values, theta = oracles.simulate("ou", 5), torch.tensor([1.0, 0.5]).repeat(12, 1)
    params = dict(zip(("theta", "sigma"), theta.requires_grad_().T, strict=True))
    model, options = ml.models.OrnsteinUhlenbeck(), {"proposal": "guided", "engine": engine}
    likelihood = ml.Likelihood(model, 2, 256, seed=0, **options)
    likelihood(ml.Observations(values, dt=0.5), params).sum().backward()
    score, stderr = theta.grad.mean(0), standard_error(theta.grad)
    assert_within(score, oracles.ou_score(values, 2), stderr)
    assert_rejects(score, oracles.ou_score(values, 0), stderr)


def test_the_multilevel_score_under_sharp_rows_is_kalmans():
    class Track(ml.Diffusion):
        damping, sigma = 0.6, 0.6

        def initial(self):
            return 0.0, 0.0

        def drift(self, t, x):
            return torch.stack([x[..., 1], -self.damping * x[..., 1]], -1)

        def diffusion(self, t, x):
            return self.sigma * torch.tensor([0.0, 1.0])

        def observation(self, t, x):
            return Normal(x[..., 0], 0.02)

    def linear(damping, sigma):
        return oracles.LinearSDE(
            [[0, 1], [0, -damping]], np.diag([0, sigma]), H=[[1, 0]], R=0.02**2
        )

    def exact(level):
        def at(*point):
            return oracles.kalman_filter(linear(*point), values, level, dt=1.0).log_likelihood

        return [(at(*(0.6 + h)) - at(*(0.6 - h))) / 2e-5 for h in 1e-5 * np.eye(2)]

    values = cases.drawn_from(linear(0.3, 0.8), np.arange(1.0, 21))
    rows = torch.full((2, 12), 0.6, requires_grad=True)
    likelihood = ml.Likelihood(Track(), None, 2000, levels=range(2, 6), proposal="guided", seed=0)
    params = {"damping": rows[0], "sigma": rows[1]}
    likelihood(ml.Observations(values, dt=1.0), params).sum().backward()
    score, stderr = rows.grad.mean(1), standard_error(rows.grad.T)
    assert_within(score, exact(5), stderr)
    assert_rejects(score, exact(2), stderr)
    assert (stderr < 0.05 * score.abs().numpy()).all()


def test_the_gradient_reaches_a_guided_start_and_the_previous_row(engine):
    class Started(ml.Diffusion):
        centre = 0.3

        def initial(self):
            return Normal(self.centre, 1.0)

        def drift(self, t, x):
            return 0.0

        def diffusion(self, t, x):
            return 0.5

        def log_potential(self, t, previous, x, y):
            return Normal(x + previous, 0.1).log_prob(y)

    centre = torch.full((16,), 0.3, requires_grad=True)
    likelihood = ml.Likelihood(Started(), 1, 2048, proposal="guided", engine=engine, seed=0)
    likelihood(ml.Observations([2.0], dt=1.0), {"centre": centre}).sum().backward()
    exact = 2 * (2.0 - 0.6) / (4 + 0.25 + 0.01)
    assert_within(centre.grad.mean(), exact, standard_error(centre.grad))
    assert standard_error(centre.grad) < 0.02


def test_particles_that_are_lost_leave_the_gradient_finite(engine):
    class Rooted(ml.models.CIR):
        def diffusion(self, t, x):
            return self.sigma * x.sqrt()

    sigma = torch.nn.Parameter(torch.tensor(0.8))
    model = Rooted(sigma=sigma, mean=0.3, noise=0.05, x0=0.3)
    with pytest.warns(ml.FilterWarning) as caught:
        value = ml.Likelihood(model, 2, 500, proposal="guided", engine=engine, seed=0)(
            ml.Observations([0.1, 0.05], dt=0.5)
        )
    assert any("turned NaN" in str(warning.message) for warning in caught)
    value.backward()
    assert sigma.grad.isfinite() and sigma.grad != 0


def test_results_do_not_depend_on_the_other_entries_of_a_batch():
    case, rates = cases.counts(), torch.tensor([1.5, 40.0])

    class Rated(type(case.model)):
        rate = 1.5

        def drift(self, t, x):
            return self.rate / 1.5 * super().drift(t, x).clamp(-0.3, 9.0)

    runner = runner_for(validate(Rated(), case.data, params={"rate": rates[:1]}))
    both = dataclasses.replace(runner.problem).with_params({"rate": rates})
    alone, together = (runner.guides.fitted(p, 0) for p in (runner.problem, both))
    assert np.allclose(alone.sites[0], together.sites[0], rtol=1e-9)
