"""The coupled jump-adapted scheme, against exact moments."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch.distributions import MultivariateNormal, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.oracles.levy_moments import Stable, growth, squared_difference
from tests.steps.levy import Additive, Multiplicative, assert_mean, average, pair

PAPER = Stable(0.5, cutoff=1.0)


@pytest.fixture(params=["batched", "clocks"])
def symmetric(request):
    """The paper's measure. A skew that is a tensor might change, so jumps then get their times."""
    return ml.TruncatedStable(0.5, skew=0.0 if request.param == "batched" else torch.tensor(0.0))


@pytest.mark.parametrize("level", range(1, 7))
def test_mean_square_of_fine_less_coarse(symmetric, level, engine, device):
    """By time 1 the tails are heavy, and a sample understates its own error. So the exact error
    is used, and a short horizon gives the sharper test."""
    model, paths = Multiplicative(measure=symmetric), 100_000 if engine == "fused" else 10_000
    exact = oracles.levy_mean_square_difference(level)
    assert squared_difference(PAPER, level, 1.0)[0] == pytest.approx(exact)
    for horizon in (0.125, 1.0) if engine == "fused" else (0.125,):
        fine, coarse = pair(model, level, engine, device, paths, [horizon])
        exact, sd = squared_difference(PAPER, level, horizon)
        mean, stderr = ((fine - coarse) ** 2).mean(), sd / math.sqrt(paths)
        assert_within(mean, exact, stderr)
        assert_within((fine - coarse).mean(), 0.0, math.sqrt(exact / paths))
        if horizon < 1:
            assert_rejects(mean, 2 * exact, stderr)


def test_the_coarse_side_keeps_large_jumps_of_either_sign(symmetric, engine, device):
    """The paper prints the test for a kept jump without its absolute value."""
    mean, stderr = average(pair(Multiplicative(measure=symmetric), 3, engine, device)[1])
    assert_within(mean, 1.0, stderr)
    assert_rejects(mean, math.exp(PAPER.integral(lambda x: max(x, 0), 4)), stderr)


@pytest.mark.parametrize("level", range(1, 7))
def test_the_compensator_keeps_the_mean_at_every_level(level, engine, device):
    model = Multiplicative(measure=ml.TruncatedStable(1.2, 0.3, 0.8, skew=0.7))
    law = Stable(1.2, 0.3, 0.7, cutoff=0.8)
    fine, coarse = pair(model, level, engine, device, 50_000 if engine == "fused" else 3_000)
    assert_mean(np.hstack([fine, coarse]), 1.0)
    mean, stderr = average(fine - coarse)
    assert_within(mean, 0.0, stderr)
    # What the coarse side would give with the fine side's compensator.
    wrong = math.exp(law.moment(1, 2 ** (level - 1)) - law.moment(1, 2**level))
    assert_rejects(mean, 1 - wrong, stderr)


class Everything(Multiplicative):
    """Its weights telescope, so the unnormalised filter of `functional` gives plain moments."""

    measure = ml.TemperedStable(0.8, 0.3, 3.0, skew=-0.6)

    def drift(self, t, x):
        return -0.9 * x

    def diffusion(self, t, x):
        return 0.4 * x

    def log_potential(self, t, previous, x, y):
        return torch.log((0.1 + x**2) / (0.1 + previous**2))[..., 0]

    @staticmethod
    def functional(x):
        return torch.cat([x, x**2], -1) * 1.1 / (0.1 + x**2)


@pytest.mark.parametrize(("coupling", "level"), [("maximal", 1), ("sorted", 2)])
def test_each_side_is_a_correct_filter_at_irregular_times(coupling, level, engine, device):
    gaps = [0.0, 1.0, 0.0001, 0.0, 1.3]
    data = ml.Observations(torch.zeros(5, device=device), np.cumsum(gaps), t0=0.0, step=1.0)
    result = ml.multilevel_filter(
        Everything(), data, levels=[level - 1, level], particles=[1000, 1000], replicates=64,
        functional=Everything.functional, coupling=coupling, ess_threshold=1, engine=engine, seed=0,
    )  # fmt: skip
    single, coupled = result.replicates.levels
    law = Stable(0.8, 0.3, -0.6, decay=3.0)
    fine, coarse = (growth(law, level - i, gaps, drift=-0.9, sigma=0.4) for i in range(2))
    for side, right, wrong in [
        (single.fine, coarse, fine),
        (coupled.coarse, coarse, fine),
        (coupled.fine, fine, coarse),
    ]:
        mean, stderr = average(side.increments.cumsum(-1).exp()[..., None] * side.mean)
        assert_within(mean, right, stderr, slack=1e-5)
        assert_rejects(mean[1:], wrong[1:], stderr[1:])


def test_the_papers_filter_matches_a_grid(engine, device):
    values = [1.1, 0.5, math.nan, 0.8, 0.1, -0.4, -1.1]
    data = ml.Observations(torch.tensor(values, device=device), dt=1.0)
    result = ml.multilevel_filter(
        ml.models.StableExponential(), data, levels=3, particles=[2000, 800, 400, 200],
        replicates=24, engine=engine, seed=0,
    )  # fmt: skip
    exact, errors = oracles.levy_filter(values, 3), result.stderr
    assert_within(result.log_likelihood, exact.log_likelihood, errors.log_likelihood)
    assert_within(result.mean, exact.mean, errors.mean)
    coarsest = oracles.levy_filter(values, 0).log_likelihood
    assert_rejects(result.log_likelihood, coarsest, errors.log_likelihood)


def test_long_short_and_empty_gaps(symmetric, engine, device):
    times = [0.1, 0.1001, 0.1001, 1.0, 10.0]
    sides = pair(Additive(measure=symmetric), 2, engine, device, 2_500, times, step=0.5)
    for x, rate in zip(sides, (8, 4), strict=True):
        assert_mean(x**2, 10 * PAPER.moment(2, rate))
    assert_mean((sides[0] - sides[1]) ** 2, 10 * (PAPER.moment(2, 8) - PAPER.moment(2, 4)))


def test_a_coefficient_is_read_when_its_side_last_moved(engine, device):
    class Rising(Additive):
        measure = ml.TruncatedStable(0.5)

        def jump(self, t, x):
            return t

    def variance(level):
        rate = 2**level

        def at(s):  # the side last moved at its last jump, or at the grid point before
            into = s % (1 / rate)
            recent = quad(lambda age: (s - age) ** 2 * rate * math.exp(-rate * age), 0, into)[0]
            return recent + (s - into) ** 2 * math.exp(-rate * into)

        return PAPER.moment(2, rate) * quad(at, 0, 1, points=np.arange(rate) / rate)[0]

    for x, level in zip(pair(Rising(), 2, engine, device, 40_000), (2, 1), strict=True):
        mean, stderr = average(x**2)
        assert_within(mean, variance(level), stderr)
        assert_rejects(mean, PAPER.moment(2, 2**level) / 3, stderr)


MATRIX = np.array([[1.0, 0.5, 0.0], [-0.5, 0.0, 2.0]])


class Mixed(Additive):
    def initial(self):
        return torch.zeros(2)

    def jump(self, t, x):
        return torch.tensor(MATRIX).to(x)


@pytest.mark.parametrize("dim", [2, 11])
def test_components_jump_independently(symmetric, dim, engine, device):
    class Several(Additive):
        def initial(self):
            return torch.zeros(dim)

    sides = pair(Several(measure=symmetric), 1, engine, device, 8_000)
    for x, rate in zip(sides, (2, 1), strict=True):
        assert_mean(x**2, PAPER.moment(2, rate))
        assert_mean((x[:, [0, -1]] == 0).all(1), math.exp(-2 * rate))


@pytest.mark.parametrize("skew", [0.0, 0.8])
def test_a_matrix_mixes_independent_drivers(skew, engine, device):
    sides = pair(Mixed(measure=ml.TruncatedStable(0.5, skew=skew)), 2, engine, device)
    for x, rate in zip(sides, (4, 2), strict=True):
        assert_mean(x, 0.0)
        assert_mean(x[:, :, None] * x[:, None], MATRIX @ MATRIX.T * PAPER.moment(2, rate))


def test_vector_jumps_beside_general_noise(engine, device):
    class Both(Mixed):
        noise_type = "general"

        def diffusion(self, t, x):
            return torch.tensor([[1.0], [-1.0]]).to(x)

    mean, covariance = torch.tensor([1.0, -0.5, 0.2]), 0.3 * torch.eye(3) + 0.2
    law = MultivariateNormal(mean.to(device), covariance.to(device))
    fine, coarse = pair(Both(measure=ml.CompoundPoisson(1.5, law)), 2, engine, device)
    second = (covariance + mean.outer(mean)).numpy()
    assert_mean(fine, 0.0)
    exact = 1.5 * MATRIX @ second @ MATRIX.T + [[1, -1], [-1, 1]]
    assert_mean(fine[:, :, None] * fine[:, None], exact)
    # The same jumps and the same Brownian path, under constant coefficients.
    np.testing.assert_allclose(coarse, fine, atol=1e-4)


def test_the_number_of_jumps_is_poisson(symmetric, engine, device):
    fine, coarse = pair(Additive(measure=symmetric), 1, engine, device, times=[0.7])
    assert_mean(np.hstack([fine == 0, coarse == 0]), np.exp([-1.4, -0.7]))
    fine, _ = pair(Additive(measure=symmetric), 1, engine, device, times=[4.9])
    assert_mean(np.cos(fine), math.exp(4.9 * PAPER.integral(lambda x: math.cos(x) - 1, 2)))


def test_jumps_under_an_observed_path(symmetric, engine, device):
    class Sensed(Additive):
        def sensor(self, t, x):
            return x

    slope, level = 0.8, 2
    path = ml.ObservedPath(slope * torch.arange(5.0, device=device) / 4, dt=0.25)
    result = ml.multilevel_filter(
        Sensed(measure=symmetric), path, levels=[1, level], particles=[10, 1000], replicates=32,
        engine=engine, seed=0,
    )  # fmt: skip
    rng, coupled = np.random.default_rng(0), result.replicates.levels[1]
    for side, n in ((coupled.fine, 4), (coupled.coarse, 2)):
        shape = (200_000, n - 1, 8)
        sizes = rng.choice([-1, 1], shape) / (1 + rng.random(shape) * n / 4) ** 2
        x = (sizes * (np.arange(8) < rng.poisson(1, (*shape[:2], 1)))).sum(-1).cumsum(-1)
        exact, doubt = average(np.exp((slope * x - x**2 / 2).sum(-1) / n))
        mean, stderr = average(side.log_likelihood.exp())
        assert_within(mean, exact, np.hypot(stderr, doubt))


def test_a_merton_call_matches_its_series(engine, device):
    result = ml.expectation(
        ml.models.Merton(jump_sd=0.3).to(device), lambda x: (x - 1.1).clamp(min=0), rmse=0.002,
        engine=engine, seed=0,
    )  # fmt: skip
    jumps = {"intensity": 1.0, "jump_mean": -0.1, "jump_sd": 0.3}
    exact = oracles.merton_call(1.0, 1.1, 0.05, 0.2, 1.0, **jumps) * math.exp(0.05)
    assert_within(result.value, exact, 0.002, sigmas=3)
    assert_rejects(result.value, oracles.black_scholes_call(1.0, 1.1, 0.05, 0.2, 1.0), 0.002)


def test_a_requested_error_is_met_with_no_special_call():
    values = [1.1, 0.5, -0.1, 0.8, 0.1]
    data = ml.Observations(values, dt=1.0)
    result = ml.multilevel_filter(ml.models.StableExponential(), data, rmse=0.005, seed=0)
    assert_within(result.log_likelihood, oracles.levy_filter(values, 8).log_likelihood, 0.005, 3)


def test_a_requested_error_allows_for_jumps_that_the_lowest_levels_lack():
    model = Additive(measure=ml.TemperedStable(0.5, scale=10.0, decay=5.0))
    result = ml.expectation(model, torch.square, rmse=0.03, seed=0)
    assert_within(result.value, 20 * math.gamma(1.5) / 5**1.5, 0.03, sigmas=3)


def test_convergence_finds_the_strong_rate():
    class Seen(ml.models.StableExponential):
        def jump(self, t, x):
            return 1.0

    data = ml.Observations([math.nan], dt=1.0)
    with pytest.warns(ml.FilterWarning, match="alpha is NaN"):  # every level has the exact mean
        rates = ml.convergence(
            Seen(), data, levels=range(4, 8), target="mean",
            particles=32, replicates=1000, seed=0,
        )  # fmt: skip
    exact = [PAPER.moment(2, 2**level) - PAPER.moment(2, 2 ** (level - 1)) for level in (5, 7)]
    assert_within(rates.beta, math.log2(exact[0] / exact[1]) / 2, rates.stderr.beta)
    assert rates.stderr.beta < 0.15


def test_simulate_draws_jumps_and_data(engine, device):
    model = ml.models.Merton(noise=0.3).to(device)
    drawn = ml.simulate(model, [0.5, 1.0], level=4, replicates=4000, engine=engine, seed=0)
    assert_mean(drawn.states[..., 0], np.exp([0.025, 0.05]))
    assert_mean((drawn.observations - drawn.states.log()) ** 2, 0.09)


def test_series_of_unequal_length_each_get_their_own_value(symmetric, engine, device):
    rows = [[1.1, 0.5, 2.0], [0.3]]
    data = [ml.Observations(torch.tensor(values, device=device), dt=1.0) for values in rows]
    result = ml.particle_filter(
        ml.models.StableExponential(measure=symmetric), data, level=2, particles=500,
        replicates=24, engine=engine, seed=0,
    )  # fmt: skip
    exact = [oracles.levy_filter(values, 2).log_likelihood for values in rows]
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


def test_a_distant_origin_of_time_changes_nothing(engine, device):
    values = torch.tensor([0.1, -0.1, 0.05], device=device)
    near, far = (
        ml.particle_filter(
            ml.models.Merton(), ml.Observations(values, dt=0.5, t0=t0), level=2, particles=500,
            engine=engine, seed=0,
        ).log_likelihood
        for t0 in (0.0, 1.7e9)
    )  # fmt: skip
    torch.testing.assert_close(near, far)


@pytest.mark.parametrize(
    ("measure", "level"),
    [
        (ml.CompoundPoisson(1e9, Normal(0.0, 1e-5)), 0),
        (ml.CompoundPoisson(1e300, Normal(0.0, 1.0)), 3),
        (ml.TruncatedStable(0.5), 30),
    ],
)
def test_too_many_jumps_are_refused(measure, level, engine):
    with pytest.raises(ValueError, match=r"rate of .* is too large"):
        ml.expectation(Additive(measure=measure), levels=[level], particles=10, engine=engine)
