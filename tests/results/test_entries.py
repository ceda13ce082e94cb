"""One entry of a batch, the total over a list of series, and the names of the components."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within

OU = ml.models.OrnsteinUhlenbeck
Y = np.sin(np.arange(6.0))
DAYS = pd.date_range("2024-01-01", periods=3, name="day")
THETAS = {"theta": torch.tensor([0.5, 1.0, 2.0])}
CALLS = {
    "particle": lambda *a, **k: ml.particle_filter(*a, 1, 50, replicates=4, quantiles=0.5, **k),
    "multilevel": lambda *a, **k: ml.multilevel_filter(*a, 2, 128, replicates=4, **k),
    "unbiased": lambda *a, **k: ml.unbiased_filter(*a, samples=64, particles=64, max_level=1, **k),
    "ensemble": lambda *a, engine, **k: ml.multilevel_enkf(*a, 2, 64, replicates=4, **k),
}


class Named(OU):
    state_names = ("left", "right")
    x0 = torch.zeros(2)

    def observation(self, t, x):
        return torch.distributions.Normal(x[..., 0], 1.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def run(call, model=None, **options):
    dated = ml.Observations(pd.Series(Y[:3], DAYS), unit="2D", t0=-0.5)
    data = [ml.Observations(Y, dt=0.5), dated]
    result = CALLS[call](model or Named(), data, engine="torch", seed=0, **options)
    data.clear()  # The result must not depend on the caller's list.
    return result


def printed_total(result):
    """The value, its standard error and, if it is shown, its bias."""
    line = re.search(r"^total log-likelihood(.*)", repr(result), re.M)[1]
    return [float(number) for number in re.findall(r"[-+]?\d[\d.]*", line)]


@pytest.mark.parametrize("call", CALLS)
def test_an_entry_holds_its_own_numbers_at_its_own_length(call):
    result = run(call, params=THETAS)
    for entry in (result[1, 1], result[-2][-1], pickle.loads(pickle.dumps(result[1]))[1]):
        assert type(entry) is type(result) and entry
        assert entry.log_likelihood == result.log_likelihood[1, 1]
        assert entry.stderr.log_likelihood == result.stderr.log_likelihood[1, 1]
        assert torch.equal(entry.variance, result.variance[1, 1, :3])
        assert torch.equal(entry.stderr.mean, result.stderr.mean[1, 1, :3])
        assert torch.equal(entry.replicates.mean, result.replicates.mean[:, 1, 1, :3])
        assert torch.equal(entry.replicates[2].mean, result.replicates[2, 1, 1].mean)
        assert entry.replicates[2].replicates is None
        if call == "ensemble":
            assert torch.equal(entry.covariance, result.covariance[1, 1, :3])
            continue
        assert torch.equal(entry.cloud.fine, result.cloud.fine[1, 1])
        assert entry.unbiased_likelihood.value == result.unbiased_likelihood.value[1, 1]
        assert torch.equal(entry.unnormalized.value, result.unnormalized.value[1, 1, :3])
        assert torch.equal(entry.levels[-1].fine.ess, result.levels[-1].fine.ess[1, 1, :3])
        assert " to " not in repr(entry)
    table = entry.to_pandas()
    pd.testing.assert_index_equal(table.index, DAYS)
    np.testing.assert_array_equal(table[["mean_left", "mean_right"]], result.mean[1, 1, :3])
    assert len(entry.replicates[0].to_pandas()) == 3 and len(result[2, 0].to_pandas()) == 6
    assert {"left", "right"} <= {panel.get_ylabel() for panel in entry.plot().axes}
    assert repr(entry).startswith("log-likelihood  -") and "total" not in repr(entry)
    value, stderr = printed_total(result[1])[:2]
    assert value == pytest.approx(result.log_likelihood[1].sum().item(), abs=stderr / 10)
    assert [row.mean.shape for row in result] == [(2, 6, 2)] * 3


def test_an_entry_prints_its_own_contributions():
    entry = run("multilevel", params=THETAS)[2, 0]
    lowest = repr(entry).splitlines()[2].split()
    assert float(lowest[2]) == pytest.approx(entry.levels[0].fine.log_likelihood.item(), abs=0.01)


def test_rows_of_params_and_paths_are_entries_too():
    class Sensed(OU):
        def sensor(self, t, x):
            return x

    options = {"engine": "torch", "seed": 0}
    rows = CALLS["particle"](OU(), ml.Observations(Y, dt=0.5), params=THETAS, **options)
    assert torch.equal(rows[torch.tensor(2)].quantiles, rows.quantiles[2])
    assert list(rows[2].to_pandas()) == ["mean", "variance", "stderr", "50%", "ess"]
    assert "total" not in repr(rows)
    paths = [ml.ObservedPath(np.arange(n) / 8, dt=0.25) for n in (17, 9)]
    assert len(CALLS["particle"](Sensed(), paths, **options)[1].to_pandas()) == 2


def test_a_wrong_index_is_refused():
    result = run("particle")
    with pytest.raises(IndexError, match="from 0 to 1"):
        result[-3]
    with pytest.raises(IndexError, match="2 indices"):
        result[0, 0]
    for key in ("mean", slice(1), 0.0, True):
        with pytest.raises(TypeError, match="whole numbers"):
            result[key]
    with pytest.raises(TypeError, match="no entries"):
        list(result[0])
    with pytest.raises(ValueError, match=r"result\[0, 0\]\.plot\(\)"):
        result.replicates.plot()


def test_the_gradient_of_an_entry_reaches_its_own_row():
    theta = torch.tensor([0.5, 1.0], requires_grad=True)
    run("particle", params={"theta": theta})[1][0].log_likelihood.backward()
    assert theta.grad[0] == 0 and theta.grad[1] != 0


def test_names_label_the_state_and_not_a_functional():
    assert "mean_0" in run("particle", functional=lambda x: x.flip(-1))[0].to_pandas()
    table = run("particle", OU(state_names=("rate",)))[0].to_pandas()
    assert list(table) == ["mean_rate", "variance_rate", "stderr_rate", "50%_rate", "ess"]


def test_rmse_bounds_the_total():
    """Each series by itself would meet the error on a level whose summed bias is far beyond it."""
    data, rmse = [ml.Observations(Y[:3], dt=0.5)] * 16, 0.15
    result = ml.multilevel_filter(OU(), data, rmse=rmse, target="total", ess_threshold=0.5, seed=0)
    value, stderr, bias = printed_total(result)
    limit, own = (16 * oracles.ou_log_likelihood(Y[:3], i) for i in (None, result.levels[-1].level))
    assert result.log_likelihood.shape == (16,)
    assert stderr == pytest.approx(result.stderr.log_likelihood.norm().item(), rel=0.06)
    assert_within(value, own, stderr)
    assert np.hypot(own - limit, stderr) < 1.2 * rmse
    assert bias == pytest.approx(own - limit, abs=rmse / 3)


def test_each_row_of_params_has_its_own_total():
    data, thetas = [ml.Observations(Y[:n], dt=0.5) for n in (2, 3, 4)], [0.3, 2.0]
    params = {"theta": torch.tensor(thetas)}
    result = ml.multilevel_filter(OU(), data, rmse=0.03, target="total", params=params, seed=0)
    for row, theta in zip(result, thetas, strict=True):
        value, stderr, _ = printed_total(row)
        exact = sum(oracles.ou_log_likelihood(Y[:n], None, theta) for n in (2, 3, 4))
        assert stderr < 0.03 and abs(value - exact) < 4 * 0.03


@pytest.mark.tolerates("alpha is NaN")
def test_convergence_measures_the_total():
    data = [ml.Observations(Y[:3], dt=0.5)] * 8
    rates = ml.convergence(OU(), data, 2, 200, replicates=32, target="total", seed=0)
    exact = np.abs(np.diff([oracles.ou_log_likelihood(Y[:3], level) for level in range(3)]))
    assert_within(rates.corrections, 8 * exact, rates.correction_stderr)
    assert_rejects(rates.corrections, exact, rates.correction_stderr)


@pytest.mark.parametrize("call", ["fused", "torch", "ensemble"])
def test_the_series_of_a_list_are_independent(call):
    """The total's variance is the sum of theirs only if they share no random numbers."""
    data, options = [ml.Observations(Y[:3], dt=0.5)] * 8, {"replicates": 400, "seed": 0}
    if call == "ensemble":
        result = ml.enkf(OU(), data, 1, 64, **options)
    else:
        result = ml.particle_filter(OU(), data, 1, 64, engine=call, **options)
    each = result.replicates.log_likelihood
    assert_within(each.sum(1).var() / each.var(0).sum(), 1, np.sqrt(2 / 400))


def test_the_unbiased_total_allows_for_the_levels_that_its_series_share():
    data = [ml.Observations(Y[:2], dt=0.5)] * 16
    options = {"samples": 400, "particles": 64, "max_level": 1, "seed": 0}
    result = ml.unbiased_filter(OU(), data, "single_term", **options)
    shares = result.replicates.unbiased_likelihood.value / result.unbiased_likelihood.value
    stderr = printed_total(result)[1]
    assert stderr == pytest.approx(shares.sum(1).std().item() / 20, rel=0.08)
    assert stderr > 2 * result.stderr.log_likelihood.norm()
