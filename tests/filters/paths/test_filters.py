"""The particle filter and the multilevel filter on continuously observed paths."""

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from tests.filters.paths.cases import (
    DT,
    LINEAR,
    PATH,
    Sensed,
    SensedJumps,
    as_path,
    average,
    exact_path,
    unnormalized,
)
from tests.oracles.paths import grid_path_filter, levy_path_likelihood


def sides(result):
    """(level, side) for both sides of each rung, with the replicates apart."""
    for rung in result.replicates.levels:
        yield rung.level, rung.fine
        if rung.coarse is not None:
            yield rung.level - 1, rung.coarse


def test_the_grid_oracle_agrees_with_kalman():
    found = grid_path_filter(
        lambda x: -x, lambda x: 1.5, [PATH], 3, dt=DT, start=1.0, grid=np.linspace(-7, 7, 141)
    )
    exact = exact_path(3)
    np.testing.assert_allclose(np.ravel(found), [exact.log_likelihood, exact.mean[-1, 0]], 1e-5)


@pytest.mark.parametrize(("coupling", "finest"), [("maximal", 8), ("sorted", 4)])
def test_each_side_of_each_rung_is_the_filter_of_its_level(engine, device, coupling, finest):
    result = ml.multilevel_filter(
        Sensed(), as_path(device=device), finest, [200] * (finest + 1), replicates=64,
        coupling=coupling, ess_threshold=0.9, engine=engine, seed=0,
    )  # fmt: skip
    for level, side in sides(result):
        exact, (likelihood, stderr) = exact_path(level), average(side.log_likelihood.exp())
        assert_within(likelihood, np.exp(exact.log_likelihood), stderr)
        if level in (1, 2):
            assert_rejects(likelihood, np.exp(exact_path(level + 1).log_likelihood), stderr)
        moment, stderr = average(side.log_likelihood.exp() * side.mean[:, -1, 0])
        assert_within(moment, unnormalized(exact)[-1, 0], stderr)


def test_the_potential_is_taken_at_the_left_end_of_each_sides_own_steps(engine, device):
    class Clock(Sensed):
        def diffusion(self, t, x):
            return 0.0

        def sensor(self, t, x):
            return x * x + torch.sin(t)

    data = as_path(PATH + 5, device, step=0.5, scale=2.0)
    result = ml.multilevel_filter(Clock(), data, 3, 2, engine=engine, seed=0)
    for level, side in sides(result):
        h = 0.5 / 2**level
        changes = np.diff(PATH[:: round(h / DT)])
        steps = np.arange(len(changes))
        signal = (1 - h) ** (2 * steps) + np.sin(h * steps)
        terms = (signal * changes - h * signal**2 / 2) / 4
        np.testing.assert_allclose(
            as_array(side.increments[0]), terms.reshape(6, -1).sum(1), atol=1e-5
        )


def test_unnormalized_solves_zakais_equation(engine, device):
    result = ml.multilevel_filter(
        Sensed(), as_path(device=device), 3, 1000, replicates=64, engine=engine, seed=0
    )
    _, stderr = average(result.replicates.unnormalized.value)
    assert_within(result.unnormalized.value, unnormalized(exact_path(3)), stderr)
    assert_rejects(result.unnormalized.value, exact_path(3).mean, stderr)


def test_several_dimensions_with_a_noise_scale(engine, device):
    class Spiral(ml.Diffusion):
        noise_type = "general"
        a = torch.tensor([[-0.5, 1.0], [-1.0, -0.5]])
        b = torch.tensor([[0.6, 0.0], [0.3, 0.5]])
        h = torch.tensor([[1.0, 0.0], [0.5, -1.0], [0.0, 2.0]])

        def initial(self):
            return torch.tensor([1.0, -0.5])

        def drift(self, t, x):
            return x @ self.a.T

        def diffusion(self, t, x):
            return self.b

        def sensor(self, t, x):
            return x @ self.h.T

    model, scale = Spiral(), np.array([0.7, 1.0, 2.0])
    drawn = ml.simulate(model, [0.5, 1.0, 1.5, 2.0], 3, path=True, scale=scale, seed=0).path

    def exact(variances):
        linear = oracles.LinearSDE(
            model.a, model.b, H=model.h, R=np.diag(variances), start=model.initial()
        )
        return oracles.path_filter(linear, drawn.values.numpy(), 3, dt=1 / 16, step=0.5)

    data = ml.ObservedPath(drawn.values.to(device), 1 / 16, 0.5, scale=scale)
    options = {"engine": engine, "seed": 0}
    right = exact(scale**2)
    for result in (
        ml.multilevel_filter(model, data, 3, 1000, replicates=48, **options),
        ml.unbiased_filter(model, data, samples=2000, particles=32, **options),
    ):
        stderr = result.stderr
        assert_within(result.log_likelihood, right.log_likelihood, stderr.log_likelihood)
        assert_within(result.mean, right.mean, stderr.mean)
        assert_rejects(result.mean, exact(scale).mean, stderr.mean)


def test_a_levy_model_on_a_path(engine, device):
    values = PATH[: 2 * 256 + 1] + 2 * DT * np.arange(2 * 256 + 1)
    exact = [levy_path_likelihood(values, level, dt=DT) for level in range(3)]
    result = ml.multilevel_filter(
        SensedJumps(), as_path(values, device), 2, [500] * 3, replicates=64, engine=engine, seed=0
    )
    for level, side in sides(result):
        likelihood, stderr = map(as_array, average(side.log_likelihood.exp()))
        stderr = np.hypot(stderr / likelihood, exact[level][1])
        assert_within(np.log(likelihood), exact[level][0], stderr)
        assert_rejects(np.log(likelihood), exact[0 if level else 2][0], stderr)


def test_paths_of_unequal_length_grid_step_and_scale(engine, device):
    short = oracles.simulate_path(1, seed=2, dt=1 / 48)
    paths = [as_path(device=device), as_path(short, device, 1 / 48, step=0.5, scale=0.8)]
    noisy = oracles.LinearSDE(-1.0, 1.5, start=1.0, R=0.64)
    exact = [exact_path(3), oracles.path_filter(noisy, short, 3, dt=1 / 48, step=0.5)]
    options = {"engine": engine, "seed": 0}
    unbiased = ml.unbiased_filter(Sensed(), paths, samples=2000, particles=32, **options)
    assert unbiased.max_level == 3
    for result in (
        ml.multilevel_filter(Sensed(), paths, 3, 500, replicates=48, **options),
        unbiased,
    ):
        for i, alone in enumerate(exact):
            rows, stderr = len(alone.mean), result.stderr
            assert_within(result.log_likelihood[i], alone.log_likelihood, stderr.log_likelihood[i])
            assert_within(result.mean[i, :rows], alone.mean, stderr.mean[i, :rows])


def test_the_filter_is_calibrated_on_simulated_paths(engine):
    """Over paths from the model, the state is off by the filter's own standard deviation."""
    drawn = ml.simulate(
        Sensed(), [0.5, 1.0, 1.5], 2, path=True, scale=0.5, replicates=400, engine=engine, seed=0
    )
    result = ml.particle_filter(Sensed(), drawn.path, 2, 1000, engine=engine, seed=1)
    z = ((drawn.states - result.mean) / result.variance.sqrt())[:, -1, 0]
    for moment, expected in ((z, 0.0), (z**2, 1.0)):
        value, stderr = average(moment)
        assert_within(value, expected, stderr)
    assert result.variance[:, -1].mean() < 0.75 * drawn.states[:, -1].var()


@pytest.mark.parametrize("target", ["log_likelihood", "mean"])
def test_rmse_is_met_against_the_finest_level_of_the_grid(engine, device, target):
    errors, claimed = [], []
    for seed in range(8 if engine == "fused" else 2):
        values = oracles.simulate_path(3, seed, dt=1 / 32)
        exact = getattr(oracles.path_filter(LINEAR, values, 5, dt=1 / 32), target)
        result = ml.multilevel_filter(
            Sensed(), as_path(values, device, 1 / 32), rmse=0.03, target=target, engine=engine,
            seed=seed,
        )  # fmt: skip
        bias = 0.0 if result.bias is None else as_array(getattr(result.bias, target))
        errors.append(as_array(getattr(result, target)) - exact)
        claimed.append(np.hypot(as_array(getattr(result.stderr, target)), bias))
    assert_within(errors, 0.0, claimed)
    assert np.max(claimed) <= 1.1 * 0.03


@pytest.mark.parametrize(
    "call",
    [
        lambda data: ml.particle_filter(Sensed(), data, level=3),
        lambda data: ml.multilevel_filter(Sensed(), data, levels=3),
        lambda data: ml.multilevel_filter(Sensed(), data, levels=3, rmse=0.1),
        lambda data: ml.unbiased_filter(Sensed(), data, max_level=3),
        lambda data: ml.unbiased_filter(Sensed(), data, min_level=3),
        lambda data: ml.unbiased_filter(Sensed(), data, probabilities=[1, 1, 1, 1e-9]),
    ],
)
def test_a_level_finer_than_the_grid_is_refused(call):
    with pytest.raises(ValueError, match=r"Level 3 is finer than the path's grid.*up to 2"):
        call(as_path(np.zeros(25), dt=1 / 12))


def test_a_faulty_path_is_refused_or_reported():
    with pytest.raises(ValueError, match="whole multiple of dt"):
        as_path(dt=0.3)
    with pytest.raises(ValueError, match="row 7 holds NaN"):
        as_path(np.where(np.arange(len(PATH)) == 7, np.nan, PATH))
    with pytest.raises(ValueError, match=r"1 components.*2 columns"):
        ml.unbiased_filter(Sensed(), as_path(np.stack([PATH, PATH], 1)))
    with pytest.warns(ml.FilterWarning, match="last 255 rows.*end at time 2"):
        cut = as_path(PATH[:-1])
    found, whole = (
        ml.particle_filter(Sensed(), data, 1, 10, seed=0) for data in (cut, as_path(PATH[:513]))
    )
    assert torch.equal(found.mean, whole.mean)
