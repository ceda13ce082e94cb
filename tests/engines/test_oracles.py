"""Both engines against Kalman's filter and the grid filter."""

import functools

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_within
from tests.engines.agreement import MANY, assert_agrees, observations, standard_error

NAN = np.nan
COUPLINGS = ["maximal", "sorted"]
OU = oracles.simulate("ou", 10)


@functools.cache
def exact(name, level, scheme):
    options = {} if name == "ou" else {"scheme": scheme}
    return getattr(oracles, f"{name}_filter")(series(name), level, **options)


def series(name):
    return np.array([3.1, 2.2, 3.5, 4.9, 4.4, 3.0]) if name == "cir" else oracles.simulate(name, 8)


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(
    ("name", "model", "dt", "scheme"),
    [
        ("ou", ml.models.OrnsteinUhlenbeck, 0.5, "euler"),
        ("gbm", ml.models.GeometricBrownianMotion, 0.001, "euler"),
        ("langevin", ml.models.Langevin, 1.0, "euler"),
        ("nlm", ml.models.NLM, 0.5, "euler"),
        ("nlm", ml.models.NLM, 0.5, "milstein"),
        ("cir", ml.models.CIR, 0.25, "euler"),
    ],
)
def test_standard_models(name, model, dt, scheme, coupling, engine, device):
    data = observations(series(name), device, dt=dt)
    result = ml.multilevel_filter(
        model(), data, 2, [500] * 3, replicates=100, coupling=coupling, scheme=scheme,
        engine=engine, seed=0,
    )  # fmt: skip
    assert_agrees(result, lambda level: exact(name, level, scheme))


class Plane(ml.Diffusion):
    """Three Brownian motions drive two components, under a force that varies in time."""

    noise_type = "general"
    pull = np.array([[-1.0, 0.6], [-0.4, -0.5]])
    mixing = np.array([[0.6, 0.0, 0.2], [0.5, 0.4, -0.1]])
    start = np.array([0.5, -0.5])
    spread = np.array([[0.3, -0.1], [-0.1, 0.2]])
    sensing = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0]])
    noise = np.array([[0.6, 0.3, -0.2], [0.3, 0.9, 0.1], [-0.2, 0.1, 1.2]])

    def initial(self):
        return MultivariateNormal(self.start, self.spread)

    def drift(self, t, x):
        return x @ self.pull.T + torch.sin(3 * t) * x.new_tensor([1.0, -0.5])

    def diffusion(self, t, x):
        return self.mixing

    def observation(self, t, x):
        return MultivariateNormal(x @ self.sensing.T, self.noise)


class SeenApart(Plane):
    def observation(self, t, x):
        return Normal(x @ self.sensing.T, self.noise.diagonal().sqrt())


TIMING = {"times": [0.1, 0.1001, 0.8, 0.8, 1.3, 3.0, 3.4, 4.0], "t0": 0.1, "step": 0.5}
ROWS = np.array([
    [0.9, 0.2, 1.0], [NAN, -0.6, 0.4], [1.1, NAN, NAN], [0.3, -0.9, 1.5],
    [NAN, NAN, NAN], [0.4, 0.5, NAN], [-0.7, NAN, -0.2], [NAN, NAN, NAN],
])  # fmt: skip


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(("model", "dtype"), [(Plane, torch.float32), (SeenApart, torch.float64)])
def test_correlated_noise_irregular_times_and_missing_components(
    model, dtype, coupling, engine, device
):
    linear = oracles.LinearSDE(
        model.pull,
        model.mixing,
        b=lambda t: np.sin(3 * t) * np.array([1.0, -0.5]),
        H=model.sensing,
        R=model.noise if model is Plane else np.diag(model.noise.diagonal()),
        start=model.start,
        start_covariance=model.spread,
    )
    result = ml.multilevel_filter(
        model(), observations(ROWS, device, dtype, **TIMING), 2, [300] * 3, replicates=100,
        coupling=coupling, ess_threshold=0.8, engine=engine, seed=0,
    )  # fmt: skip
    assert (result.mean.dtype, result.log_likelihood.dtype) == (dtype, torch.float64)
    assert_agrees(result, lambda level: oracles.kalman_filter(linear, ROWS, level, **TIMING))


class Chain(ml.Diffusion):
    """Five components, of which one has no noise of its own."""

    sigma = np.array([0.7, 0.0, 0.3, 1.0, 0.5])

    def initial(self):
        return Normal(torch.zeros_like(self.sigma), 0.5)

    def drift(self, t, x):
        return 0.8 * x.roll(1, -1) - x

    def diffusion(self, t, x):
        return self.sigma

    def observation(self, t, x):
        return Normal(x[..., 1], 0.4)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_five_dimensions(coupling, engine, device):
    pull = 0.8 * np.roll(np.eye(5), 1, 0) - np.eye(5)
    linear = oracles.LinearSDE(
        pull, np.diag(Chain.sigma), H=np.eye(5)[1], R=0.16, start_covariance=0.25
    )
    result = ml.multilevel_filter(
        Chain(), observations(OU[:5], device, dt=0.5), 1, [300] * 2, replicates=100,
        coupling=coupling, ess_threshold=1, engine=engine, seed=0,
    )  # fmt: skip
    assert_agrees(result, lambda level: oracles.kalman_filter(linear, OU[:5], level, dt=0.5))


def test_diffusion_and_observation_see_their_own_times(engine, device):
    class Swelling(ml.models.OrnsteinUhlenbeck):
        def diffusion(self, t, x):
            return t

        def observation(self, t, x):
            return Normal(x + t, 1.0)

    def oracle(level):
        h = 2.0**-level
        prior = h * np.sum((2 + np.arange(2**level) * h) ** 2)
        linear = oracles.LinearSDE(0.0, prior**0.5)
        return oracles.kalman_filter(linear, [4.5 - 3], 0, dt=1.0)

    result = ml.multilevel_filter(
        Swelling(theta=0.0), observations([4.5], device, dt=1.0, t0=2.0), 2, [1000] * 3,
        replicates=100, engine=engine, seed=0,
    )  # fmt: skip
    assert_agrees(result, oracle)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("resampling", "coupling"),
    [("systematic", "maximal"), ("stratified", "sorted"), ("multinomial", "maximal")],
)
def test_resampling_schemes_and_thresholds(resampling, coupling, threshold, engine, device):
    result = ml.multilevel_filter(
        ml.models.OrnsteinUhlenbeck(), observations(OU[:6], device, dt=0.5), 1, [300] * 2,
        replicates=100, resampling=resampling, coupling=coupling, ess_threshold=threshold,
        engine=engine, seed=0,
    )  # fmt: skip
    assert_agrees(result, lambda level: oracles.ou_filter(OU[:6], level))


@pytest.mark.parametrize("rows", [2, 3, 50])
def test_each_row_of_params_is_its_own_filter(rows, engine, device):
    """The batch is as long as the state, as the replicates, or as neither."""

    class Pair(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return torch.stack([-self.theta * x[..., 0], (-self.theta * x)[..., 1]], -1)

    theta, start = np.linspace(0.2, 1.8, rows), np.linspace([0.5, -0.3], [-0.4, 0.6], rows)
    values = OU[:6].reshape(3, 2)
    result = ml.multilevel_filter(
        Pair(x0=[0.0, 0.0]), observations(values, device, dt=0.5), 1, [50] * 2,
        replicates=50 if rows == 50 else 400, engine=engine, seed=0,
        params={"theta": torch.tensor(theta), "x0": torch.tensor(start)},
    )  # fmt: skip
    linear = [
        oracles.LinearSDE(-a * np.eye(2), 0.5, R=0.2, start=b)
        for a, b in zip(theta, start, strict=True)
    ]
    expected = [oracles.kalman_filter(one, values, 1, dt=0.5) for one in linear]
    stderr = result.stderr
    assert_within(
        result.log_likelihood, [e.log_likelihood for e in expected], stderr.log_likelihood, MANY
    )
    assert_within(result.mean[:, -1], [e.mean[-1] for e in expected], stderr.mean[:, -1], MANY)


def test_a_functional_and_the_last_cloud(engine, device):
    def functional(x):
        return torch.cat([x.exp(), x > 0.2], -1)

    values = series("nlm")
    result = ml.multilevel_filter(
        ml.models.NLM(), observations(values, device, dt=0.5), 2, [400, 300, 200], replicates=100,
        functional=functional, engine=engine, seed=0,
    )  # fmt: skip
    expected = oracles.nlm_filter(values, 2, functional=np.exp)
    assert_within(result.mean[:, :1], expected.mean, result.stderr.mean[:, :1], MANY)
    stderr = standard_error(result.replicates.variance[..., :1])
    assert_within(result.variance[:, :1], expected.variance, stderr, MANY)

    cloud = result.cloud
    assert cloud.fine_log_weights.isfinite().sum(-1).tolist() == [40_000, 30_000, 20_000]
    fine = cloud.fine_log_weights.exp()[..., None] * functional(cloud.fine)
    coarse = cloud.coarse_log_weights.exp()[..., None] * functional(cloud.coarse)
    telescoped = (fine - coarse).sum((0, 1))
    np.testing.assert_allclose(as_array(telescoped), as_array(result.mean[-1]), atol=1e-5)
