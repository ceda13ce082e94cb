"""A covariate by itself, and inside models on both engines."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within

KNOTS = np.array([0, 0.5, 0.8, 1.5, 2.25, 3])
TABLE = np.array([[1, 0], [-2, 1], [2, 3], [0.5, -1], [-1, 2], [3, 0]])
Y = np.array([0.4, -0.1, 0.9, np.nan, -0.2, 0.3])


def reading(interpolation, column):
    if interpolation == "linear":
        return lambda t: np.interp(t, KNOTS, TABLE[:, column])
    return lambda t: TABLE[np.searchsorted(KNOTS, t + 1e-9) - 1, column]


class Driven(ml.Diffusion):
    rain, gain = ml.Covariate(KNOTS, TABLE), 1.0

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return self.gain * self.rain(t)[..., :1] - x

    def diffusion(self, t, x):
        return 0.5

    def observation(self, t, x):
        return Normal(x + self.rain(t)[..., 1:], 0.5)


def driven(interpolation, level, gain=1.0):
    push = reading(interpolation, 0)
    linear = oracles.LinearSDE(-1.0, 0.5, b=lambda t: gain * push(t), R=0.25)
    if interpolation == "linear":
        return oracles.kalman_filter(linear, Y, level, dt=0.5)
    # The steps also stop at the two jumps between rows, as they would at rows without data.
    times = np.insert(0.5 * np.arange(1, 7), [1, 4], [0.8, 2.25])
    values = np.insert(Y, [1, 4], np.nan)
    exact = oracles.kalman_filter(linear, values, level, times=times, t0=0.0, step=0.5)
    rows = [0, 2, 3, 4, 6, 7]
    return SimpleNamespace(log_likelihood=exact.log_likelihood, mean=exact.mean[rows])


def shifted(interpolation, device="cpu", **timing):
    values = Y + reading(interpolation, 1)(0.5 * np.arange(1, 7))
    values = torch.tensor(values, dtype=torch.float32, device=device)
    return ml.Observations(values, dt=0.5, **timing)


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_values_and_shapes(interpolation):
    rain, times = ml.Covariate(KNOTS, TABLE, interpolation=interpolation), np.arange(31) / 10
    wanted = np.stack([reading(interpolation, j)(times) for j in (0, 1)], -1)
    np.testing.assert_allclose(rain(torch.tensor(times)), wanted, atol=1e-12)
    np.testing.assert_allclose(rain(torch.tensor(times).float()), wanted, atol=1e-5)
    assert rain(3).tolist() == [3, 0]
    assert rain(torch.ones(4, 2, 1)).shape == (4, 2, 2)


def test_rounding_does_not_hold_a_value_for_a_step_too_long():
    added = np.cumsum([0.1] * 3000)
    for knots in (np.arange(1, 3001) / 10, torch.arange(1, 3001) / 10):
        held = ml.Covariate(knots, np.arange(3000), interpolation="previous")
        for t in (torch.tensor(added), torch.tensor(added).float()):
            assert held(t)[:, 0].tolist() == list(range(3000))


def test_a_long_table_is_not_stretched_and_a_list_keeps_its_digits():
    rain = ml.Covariate([0, 1, 1e7], [0.1, 0.2, 0.3])
    assert rain(1.0).item() == 0.2
    with pytest.raises(ValueError, match="covers the times 0 to 10000000"):
        rain(-1.0)


@pytest.mark.parametrize(
    ("interpolation", "t0"), [("linear", 0), ("previous", 0), ("previous", 1.7e9)]
)
def test_in_the_drift_and_the_observation(engine, device, interpolation, t0):
    model = Driven(rain=ml.Covariate(KNOTS + t0, TABLE, interpolation=interpolation))
    data = shifted(interpolation, device, t0=t0)
    result = ml.multilevel_filter(model, data, 2, 1000, replicates=32, engine=engine, seed=1)
    exact = driven(interpolation, 2)
    assert_within(result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, exact.mean, result.stderr.mean)
    assert_rejects(result.mean, driven(interpolation, 1).mean, result.stderr.mean)


def test_under_rows_of_parameters(engine, device):
    result = ml.particle_filter(
        Driven(), shifted("linear", device), 1, 500, replicates=32,
        params={"gain": torch.tensor([0.5, 1.0])}, engine=engine, seed=2,
    )  # fmt: skip
    exact = [driven("linear", 1, gain).mean for gain in (0.5, 1.0)]
    assert_within(result.mean, exact, result.stderr.mean)


def test_between_jumps_each_particle_reads_at_its_own_time(engine, device):
    class Shocks(ml.LevySDE):
        measure = ml.CompoundPoisson(20.0, Normal(0.0, 1.0))
        ramp = ml.Covariate([0, 1], [[0, 1], [1, 1]])

        def initial(self):
            return torch.zeros(2)

        def drift(self, t, x):
            return self.ramp(t)

        def jump(self, t, x):
            return 0.0

        def observation(self, t, x):
            return Normal(x[..., :1], 1.0)

    data = ml.Observations(torch.full((1,), torch.nan, device=device), dt=1.0)
    result = ml.particle_filter(Shocks(), data, 0, 200, replicates=32, engine=engine, seed=3)
    # Euler's sum of t dt over Poisson times is 1/2 less half the sum of the squared gaps.
    # Each component jumps by itself, so the times come at rate 40.
    exact = 0.5 - (39 + np.exp(-40)) / 1600
    assert_within(result.mean[0], [exact, 1], result.stderr.mean[0], slack=1e-5)


def test_another_table_never_meets_a_stale_kernel():
    data = ml.Observations([np.nan], dt=1.0)
    for size in (10.0, 20.0):
        model = Driven(rain=ml.Covariate([0, 1], [[size, 0]] * 2))
        result = ml.particle_filter(model, data, 0, 1000, engine="fused", seed=4)
        assert result.mean.item() == pytest.approx(size, abs=0.1)


@pytest.mark.parametrize("t0", [-0.5, 0.25, 1.7e9])
def test_outside_its_times_the_error_gives_both_ranges(engine, t0):
    ranges = f"covers the times 0 to 3, .* from {t0:.12g} to {t0 + 3:.12g}"
    with pytest.raises(ValueError, match=ranges):
        ml.particle_filter(Driven(), shifted("linear", t0=t0), engine=engine)


def test_the_other_calls_check_the_range_too():
    with pytest.raises(ValueError, match=r"covers the times 0 to 3, .* from 0 to 4"):
        ml.simulate(Driven(), [1, 2, 3, 4])
    with pytest.raises(ValueError, match=r"covers the times 0 to 3, .* from 0 to 4"):
        ml.expectation(Driven(), lambda x: x, horizon=4, rmse=0.1)


def test_a_model_with_one_is_a_module_like_any_other():
    def run(model):
        return ml.particle_filter(model, data, 1, 50, engine="torch", seed=5).log_likelihood

    model, data = Driven(rain=ml.Covariate(KNOTS + 1e6, TABLE)), shifted("linear", t0=1e6)
    wanted = run(model)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.to(torch.float32)):
        assert run(twin) == wanted
    assert list(model.state_dict()) == ["gain"]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "row 2"),
        ([0, 1, 1], [1, 2, 3], "row 2 holds NaN or repeats"),
        ([0, 1, 2], [1, None, 3], "row 1 holds NaN"),
        ([0, 1, 2], [1, 2], "3 times and 2 rows"),
        ([0], [1], "at least two"),
        (pd.date_range("2024-01-01", periods=2), [1, 2], "are dates"),
        ([0, 1], torch.ones(2, requires_grad=True), "require a gradient"),
    ],
)
def test_bad_tables_are_refused(times, values, message):
    with pytest.raises(ValueError, match=message):
        ml.Covariate(times, values)
