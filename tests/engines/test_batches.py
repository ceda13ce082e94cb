"""Many series in one call: each gets the value that it has alone."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within

Y = oracles.simulate("ou")
# Their own lengths, starts, gaps and steps; a missing row, a repeated time, and a row at t0.
SERIES = [
    (Y[:6], {"dt": 0.5}),
    (Y[10:11], {"times": [7.0], "t0": 5.0, "step": 0.25}),
    (np.array([0.4, np.nan, -0.3, 0.6]), {"times": [1.0, 1.1, 4.0, 4.0], "t0": 1.0, "step": 0.3}),
]
THETAS = [0.3, 1.0, 1.8]


class Forced(ml.Diffusion):
    theta, x0 = 1.0, 0.0

    def initial(self):
        return torch.tensor([self.x0])

    def drift(self, t, x):
        return 0.5 * torch.cos(t) - self.theta * x

    def diffusion(self, t, x):
        return 0.6

    def observation(self, t, x):
        return Normal(x, 0.5)

    def sensor(self, t, x):
        return x


def linear(theta, x0=0.0, R=0.25):
    return oracles.LinearSDE(-theta, 0.6, b=lambda t: 0.5 * np.cos(t), R=R, start=x0)


def exact(series, theta=1.0, x0=0.0):
    return oracles.kalman_filter(linear(theta, x0), SERIES[series][0], 2, **SERIES[series][1])


def run(engine, device, data=None, **options):
    data = data or [
        ml.Observations(torch.tensor(y, dtype=torch.float32, device=device), **timing)
        for y, timing in SERIES
    ]
    options = {"replicates": 24, "engine": engine, "seed": 0, **options}
    return ml.multilevel_filter(Forced(), data, range(1, 3), [500, 250], **options)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_series_with_their_own_times_and_lengths(engine, device, coupling):
    result = run(engine, device, coupling=coupling)
    assert result.log_likelihood.shape == (3,) and result.mean.shape == (3, 6, 1)
    for i, (y, _) in enumerate(SERIES):
        alone, rows = exact(i), slice(len(y))
        assert_within(
            result.log_likelihood[i], alone.log_likelihood, result.stderr.log_likelihood[i]
        )
        assert_within(result.mean[i, rows], alone.mean, result.stderr.mean[i, rows], slack=1e-6)
        assert result.levels[0].fine.increments[i, len(y) :].abs().sum() < 1e-5


def test_crossed_with_params_rows_come_first(engine, device):
    result = run(engine, device, params={"theta": THETAS})
    table = np.array([[exact(i, theta).log_likelihood for i in range(3)] for theta in THETAS])
    assert_within(result.log_likelihood, table, result.stderr.log_likelihood)
    assert_rejects(result.log_likelihood, table.T, result.stderr.log_likelihood)
    assert result.replicates.log_likelihood.shape == (24, 3, 3)


def test_paired_with_params(engine, device):
    starts = [0.5, -0.5, 0.2]
    result = run(engine, device, params={"theta": THETAS, "x0": starts}, paired=True)
    values = [exact(i, THETAS[i], starts[i]).log_likelihood for i in range(3)]
    assert_within(result.log_likelihood, values, result.stderr.log_likelihood)


def test_paths_of_their_own_lengths_grids_and_noise(engine, device):
    rng = np.random.default_rng(0)
    settings = [(12, 0.25, 1.0, 1.0), (16, 0.0625, 0.5, 0.5)]
    paths = [np.cumsum([0, *rng.normal(dt, s * dt**0.5, n)]) for n, dt, _, s in settings]
    data, values = [], []
    for path, (_, dt, step, scale) in zip(paths, settings, strict=True):
        data.append(ml.ObservedPath(torch.tensor(path, device=device), dt, step, scale=scale))
        alone = oracles.path_filter(linear(1.0, R=scale**2), path, 2, dt=dt, step=step)
        values.append(alone.log_likelihood)
    result = run(engine, device, data)
    assert_within(result.log_likelihood, values, result.stderr.log_likelihood)


def test_each_series_has_its_own_gradient(device):
    rows = torch.tensor(THETAS * 16, requires_grad=True)
    data = [ml.Observations(torch.tensor(y, device=device), **timing) for y, timing in SERIES] * 16
    result = run("torch", device, data, params={"theta": rows}, paired=True, replicates=2)
    scores = torch.autograd.grad(result.log_likelihood.sum(), rows)[0].reshape(16, 3)
    slopes = [
        (exact(i, theta + 1e-5).log_likelihood - exact(i, theta).log_likelihood) / 1e-5
        for i, theta in enumerate(THETAS)
    ]
    assert_within(scores.mean(0), slopes, scores.std(0) / 4)
    assert_rejects(scores.mean(0), slopes[::-1], scores.std(0) / 4)


@pytest.mark.parametrize("n", [2, 5])
def test_axes_of_one_length_are_not_mixed_up(engine, n):
    """As many series, rows of params, replicates, particles, components and observations."""

    class Still(ml.Diffusion):
        x0, speed, gain = torch.zeros(n), torch.zeros(n), 1.0

        def initial(self):
            return self.x0

        def drift(self, t, x):
            return self.speed + (self.gain * x[..., 0] * 0)[..., None]

        def diffusion(self, t, x):
            return 0.0

        def observation(self, t, x):
            return Normal(self.gain * x, 1.0)

    generator = torch.Generator().manual_seed(0)
    y, x0, speed, gain = (torch.randn([n] * k, generator=generator) for k in (3, 2, 2, 1))
    data = [ml.Observations(values, dt=1.0) for values in y]
    params = {"x0": x0, "speed": speed, "gain": gain}
    states = x0[:, None] + speed[:, None] * torch.arange(1, n + 1)[:, None]
    table = Normal((gain[:, None, None] * states)[:, None], 1.0).log_prob(y).sum((2, 3))
    options = {"replicates": n, "params": params, "engine": engine, "seed": 0}
    crossed, paired = (
        ml.particle_filter(Still(), data, 1, n, paired=p, **options) for p in (False, True)
    )
    torch.testing.assert_close(crossed.log_likelihood.float(), table)
    torch.testing.assert_close(paired.log_likelihood.float(), table.diag())
    torch.testing.assert_close(paired.mean, states)


def test_a_start_that_vmap_refuses_still_gets_each_row(engine):
    starts, data = torch.linspace(-1, 1, 7), ml.Observations([np.nan], [0.0], t0=0.0)
    result = ml.particle_filter(Forced(), data, 0, 4, params={"x0": starts}, engine=engine)
    torch.testing.assert_close(result.mean[:, 0, 0].float(), starts)


def test_each_series_is_checked_against_a_covariate():
    class Rained(Forced):
        rain = ml.Covariate([0.0, 5.0], [0.0, 1.0])

        def drift(self, t, x):
            return self.rain(t) - x

    data = [ml.Observations(y, **timing) for y, timing in SERIES]
    with pytest.raises(ValueError, match="covers the times 0 to 5"):
        ml.particle_filter(Rained(), data, 0, 10)


def test_refusals():
    class Branching(Forced):
        def drift(self, t, x):
            return -x if t < 1 else x

    one, wide = ml.Observations(Y[:3], dt=1.0), ml.Observations(np.zeros((3, 2)), dt=1.0)
    with pytest.raises(ValueError, match=r"runs under torch\.vmap"):
        ml.particle_filter(Branching(), [one, one], 0, 10)
    with pytest.raises(ValueError, match="2 series and 3 rows"):
        ml.particle_filter(Forced(), [one, one], 0, 10, params={"theta": THETAS}, paired=True)
    with pytest.raises(ValueError, match="series 1 has 2"):
        ml.particle_filter(Forced(), [one, wide], 0, 10)
