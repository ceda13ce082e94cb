"""The smoother's result, its plots, its warnings and its refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Poisson, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.filters.smoothing.common import LINEAR, OU, assert_smoothed, observed
from torchmlpf.clouds.ancestry import Ancestry
from torchmlpf.engines.run import History

VALUES = oracles.simulate("ou", 200)
QUICK = {"level": 1, "particles": 400, "proposal": "bootstrap", "seed": 0}


class Reported(OU):
    state_names = ("log_rate",)

    def observation(self, t, x):
        return Poisson(20 * x.exp()), Normal(x, 0.3)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def weekly():
    table = {"cases": (20 * np.exp(VALUES[:12])).round(), "survey": VALUES[:12]}
    table = pd.DataFrame(table, pd.date_range("2021-03-07", periods=12, freq="7D"))
    table.iloc[-3:] = np.nan
    return ml.Observations(table, unit="14D")


def test_pruning_keeps_every_path_of_a_living_particle():
    generator, (rows, size) = torch.Generator().manual_seed(0), (150, 40)
    states = torch.randn(rows, 2, 3, 1, size, 2, generator=generator)
    parents = torch.randint(size, states.shape[:-1], generator=generator)
    ancestry = Ancestry(rows)
    for first in range(0, rows, 7):
        window = slice(first, first + 7)
        ancestry(History(first, states[window], 0 * states[window, ..., 0], parents[window]))
    assert sum(segment.states.numel() for segment in ancestry.segments) < states.numel() / 3
    index = torch.arange(size).expand(2, 3, 1, size)
    found = ancestry.paths(index)
    for row in reversed(range(rows)):
        assert torch.equal(found[row], states[row].take_along_dim(index[..., None], -2))
        index = parents[row].gather(-1, index)


def test_the_table_the_text_and_a_pickle():
    result = ml.smooth(Reported(), weekly(), **QUICK)
    table = result.to_pandas()
    names = [f"{name}_log_rate" for name in ("mean", "variance", "stderr", "5%", "50%", "95%")]
    assert list(table) == names and table.index[0] == pd.Timestamp("2021-03-07")
    np.testing.assert_allclose(table["95%_log_rate"], result.quantiles[2, :, 0])
    for part in ("12 rows", "log_rate", "16 replicates of 400 particles", "100 paths on level 1"):
        assert part in str(result)
    assert torch.equal(pickle.loads(pickle.dumps(result)).paths, result.paths)


def test_the_plot_lays_each_column_over_what_it_observes():
    data = weekly()
    cases, state = ml.smooth(Reported(), data, **QUICK).plot().axes
    assert [cases.get_ylabel(), state.get_ylabel()] == ["cases", "log_rate"]
    lines = {line.get_label(): line for line in [*cases.lines, *state.lines]}
    assert lines["survey"].axes is state and lines["cases"].axes is cases
    assert lines["cases"].get_xdata()[0] == np.datetime64("2021-03-07")
    np.testing.assert_allclose(lines["fitted mean"].get_ydata()[:9], data.values[:9, 0], rtol=0.5)
    assert "forecast" in state.get_legend_handles_labels()[1]


def test_a_filters_plot_finds_the_component_that_a_column_observes():
    class Second(OU):
        def observation(self, t, x):
            return Normal(x[..., 1], 0.1)

    data = ml.Observations(pd.Series(VALUES[:30] / 3, name="depth"), dt=0.5)
    first, second, _ = ml.particle_filter(Second(x0=[3.0, 0.0]), data, 0, 500, seed=0).plot().axes
    assert [first.get_ylabel(), second.get_ylabel()] == ["x[0]", "x[1]"]
    assert "depth" in second.get_legend_handles_labels()[1]


def test_no_paths_no_quantiles_and_one_replicate():
    result = ml.smooth(OU(), observed(VALUES[:5]), **QUICK, paths=0, quantiles=None, replicates=1)
    assert result.paths.shape == (0, 5, 1) and result.quantiles is result.stderr is None
    assert "no standard error" in str(result) and len(result.plot().axes) == 1


@pytest.mark.parametrize(
    ("values", "times"),
    [([0.4], [0.5]), ([0.4, 0.1, -0.3, 0.2], [0.0, 0.1, 0.1, 9.0]), ([np.nan] * 2, [0.5, 1.0])],
)
def test_odd_times_and_rows(engine, values, times):
    clock = {"times": times, "t0": 0.0, "step": 0.5}
    result = ml.smooth(OU(), observed(values, **clock), 1, 200, engine=engine, seed=1)
    assert_smoothed(result, oracles.rts_smoother(LINEAR, values, 1, **clock))


def test_an_observed_path_ends_on_its_filter():
    class Sensed(OU):
        def sensor(self, t, x):
            return x

    path, linear = oracles.simulate_path(4), oracles.LinearSDE(-1.0, 1.5, start=1.0)
    result = ml.smooth(Sensed(sigma=1.5, x0=1.0), ml.ObservedPath(path, 1 / 256), 3, seed=2)
    exact = oracles.path_filter(linear, path, 3, dt=1 / 256)
    assert_within(result.mean[-1], exact.mean[-1], result.stderr[-1], 5)
    assert result.plot().axes[0].get_ylabel() == "slope of the path"


def test_a_model_that_learns_is_smoothed_without_a_gradient():
    model = OU(theta=torch.nn.Parameter(torch.tensor(1.0)))
    result = ml.smooth(model, observed(VALUES[:5]), **QUICK)
    assert result.engine == "fused" and not result.mean.requires_grad


def test_clouds_that_collapse_onto_few_ancestors_warn():
    with pytest.warns(ml.FilterWarning) as caught:
        ml.smooth(OU(), observed(VALUES), **QUICK | {"particles": 16})
    assert any("as few as" in str(warning.message) for warning in caught)


@pytest.mark.tolerates("The ESS collapsed|Clouds of|Component 1")
def test_a_constant_component_that_a_long_series_wears_down_warns():
    class Shifted(OU):
        def initial(self):
            return 0.0, Normal(0.0, 1.0)

        def drift(self, t, x):
            return x * x.new_tensor([-1.0, 0.0])

        def diffusion(self, t, x):
            return x.new_tensor([0.5, 0.0])

        def observation(self, t, x):
            return Normal(x.sum(-1), 0.45)

    with pytest.warns(ml.FilterWarning, match="as few as .* ancestors, first at time 0.5"):
        ml.smooth(Shifted(), observed(VALUES), **QUICK | {"particles": 100})


def test_a_series_that_no_particle_can_explain_leaves_the_others_whole(engine):
    class Bounded(OU):
        def observation(self, t, x):
            return Uniform(x - 1.5, x + 1.5)

    data = [observed([0.1, 0.2, 0.3]), observed([0.1, 50.0, 0.3])]
    with pytest.warns(ml.FilterWarning, match=r"weight zero at time 1 \(row 1\).*entry \[1\]"):
        result = ml.smooth(Bounded(), data, **QUICK, engine=engine)
    assert result[0].paths.isfinite().all() and result[0].mean.isfinite().all()
    assert result[1].paths.isnan().all() and result[1].mean.isnan().all()


def test_a_warning_gives_the_date_of_a_row():
    values = pd.Series([0.1, 30.0, 0.3], pd.date_range("2021-03-07", periods=3))
    with pytest.warns(ml.FilterWarning, match=r"first at 2021-03-08 \(time 1, row 1\)"):
        ml.particle_filter(OU(), ml.Observations(values, unit="1D"), 0, 100, seed=0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"paths": -1}, ValueError, "paths must be"),
        ({"paths": 10**12}, ml.BudgetError, "fewer paths"),
        ({"rmse": 0}, ValueError, "rmse must be"),
        ({"rmse": 1e-12}, ml.BudgetError, "budget="),
        ({"quantiles": [5, 95]}, ValueError, "probabilities"),
        ({"budget": 1e5}, ml.BudgetError, "budget="),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        ml.smooth(OU(), observed(VALUES[:10]), seed=0, **options)


def test_the_default_error_gives_way_but_a_given_one_does_not(monkeypatch):
    from torchmlpf.filters.smoothing import rungs

    data, options = observed(VALUES[:20]), {"proposal": "bootstrap", "paths": 0, "seed": 3}
    usual = ml.smooth(OU(), data, **options)
    monkeypatch.setattr(rungs, "_DEFAULT", rungs.Default(work=1e5, loosest=0.25))
    eased, asked = ml.smooth(OU(), data, **options), ml.smooth(OU(), data, rmse=0.01, **options)
    assert eased.stderr.mean() > 1.5 * usual.stderr.mean() and asked.stderr.max() < 0.01
