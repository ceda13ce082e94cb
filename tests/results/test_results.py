"""How results print, pickle, plot and turn into tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates, pyplot

import torchmlpf as ml

OU = ml.models.OrnsteinUhlenbeck
Y = 0.6 * np.sin(np.arange(12.0) / 2)
INDEXES = {
    "dates": (pd.date_range("2024-01-01", periods=12, name="day"), {"unit": "2D"}),
    "plain dates": (pd.Index(pd.date_range("2024-01-01", periods=12).date), {"unit": "2D"}),
    "periods": (pd.period_range("1999Q1", periods=12, freq="Q"), {"dt": 0.25}),
    "zoned": (pd.date_range("2024-03-31", periods=12, freq="h", tz="Europe/Oslo"), {"unit": "2h"}),
    "durations": (pd.to_timedelta(np.arange(12), "h"), {"unit": "2h"}),
    "numbers": (pd.Index(np.arange(12) / 2 + 7, name="t"), {}),
    "rows": (pd.RangeIndex(12), {"dt": 0.5}),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def filtered(data=None, model=None, **options):
    data = ml.Observations(Y, dt=0.5) if data is None else data
    return ml.multilevel_filter(model or OU(), data, 2, 200, engine="torch", seed=0, **options)


def labelled(panel):
    return {label: artist for artist, label in zip(*panel.get_legend_handles_labels(), strict=True)}


@pytest.mark.parametrize("kind", INDEXES)
def test_tables_and_plots_are_on_the_datas_own_index(kind):
    index, timing = INDEXES[kind]
    data = ml.Observations(pd.Series(Y, index), **timing)
    result = filtered(data)
    pd.testing.assert_index_equal(result.to_pandas().index, index)
    drawn = labelled(result.plot().axes[0])["filter mean"].get_xydata()
    if kind in ("durations", "numbers", "rows"):
        wanted = data.times
    else:
        wanted = dates.date2num(index.to_timestamp() if kind == "periods" else list(index))
    np.testing.assert_allclose(drawn, np.column_stack([wanted, result.mean]), rtol=1e-12)


def test_the_columns_hold_the_results_own_numbers():
    result = filtered(replicates=3, quantiles=[0.025, 0.5])
    table = result.to_pandas()
    assert list(table) == ["mean", "variance", "stderr", "bias", "2.5%", "50%", "ess"]
    parts = [result.mean, result.variance, result.stderr.mean, result.bias.mean, *result.quantiles]
    np.testing.assert_array_equal(table, np.column_stack([*parts, result.levels[0].fine.ess]))
    assert table.index.name == "time" and table.index[0] == 0.5
    both = filtered(functional=lambda x: torch.cat([x, -x], -1)).to_pandas()
    np.testing.assert_allclose(both["mean_0"], -both["mean_1"])


def test_the_plot_shows_the_band_the_data_the_forecast_and_each_ess():
    result = filtered(ml.Observations([*Y, np.nan, np.nan], dt=0.5), lag=2, quantiles=[0.9, 0.1])
    figure = result.plot()
    figure.canvas.draw()
    top, bottom = map(labelled, figure.axes)
    assert list(top) == ["10% to 90%", "smoothed mean, lag 2", "data", "forecast"]
    heights = top["10% to 90%"].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(result.quantiles.flatten().tolist())
    np.testing.assert_allclose(bottom["level 2"].get_ydata(), result.levels[2].fine.ess / 100)


def test_data_that_are_not_readings_of_the_state_get_their_own_panel():
    class Sensed(OU):
        def sensor(self, t, x):
            return x

    assert len(filtered(model=ml.models.Langevin()).plot().axes) == 3
    path = ml.ObservedPath(np.arange(17) / 8, dt=0.25)
    top = filtered(path, Sensed()).plot().axes[0]
    assert top.get_ylabel() == "slope of the path"
    assert top.lines[0].get_ydata().tolist() == [0.5] * 4


@pytest.mark.parametrize("values", [[0.1], [np.nan, np.nan]])
def test_one_row_or_no_data_still_plot(values):
    result = filtered(ml.Observations(values, dt=0.5))
    line = labelled(result.plot().axes[0])["filter mean"]
    assert line.get_ydata().tolist() == result.mean[:, 0].tolist()


def test_every_convergence_panel_has_a_readable_scale():
    rates = ml.convergence(OU(), ml.Observations(Y, dt=0.5), 3, 200, replicates=16, seed=1)
    for panel in rates.plot().axes:
        low, high = panel.get_ylim()
        assert sum(low <= tick <= high for tick in panel.get_yticks()) >= 2


def test_a_batch_prints_as_a_narrow_table_and_refuses_to_plot():
    data = ml.Observations(Y, dt=0.5)
    result = filtered([data, data], replicates=4, params={"theta": torch.linspace(0.5, 2, 5)})
    for text in (repr(result), repr(result.replicates)):
        assert max(map(len, text.splitlines())) <= 80
    row = repr(result).splitlines()[4]
    assert row.startswith("[1, 1]")
    assert float(row.split()[2]) == pytest.approx(result.log_likelihood[1, 1].item(), abs=0.01)
    assert "(2 more, in the shape (5, 2))" in repr(result)
    for call in (result.plot, result.to_pandas):
        with pytest.raises(ValueError, match=r"batch axes \(5, 2\)"):
            call()


def test_a_result_pickles_with_its_lazy_parts(engine):
    data = ml.Observations(pd.Series(Y, INDEXES["zoned"][0]), unit="2h")
    result = ml.multilevel_filter(
        OU(), data, 2, 200, replicates=2, functional=lambda x: x * x, lag=1, quantiles=0.5,
        engine=engine, seed=0,
    )  # fmt: skip
    twin = pickle.loads(pickle.dumps(result))
    assert repr(twin) == repr(result)
    pd.testing.assert_frame_equal(twin.to_pandas(), result.to_pandas())
    assert torch.equal(twin.cloud.fine, result.cloud.fine)
    assert torch.equal(twin.replicates.quantiles, result.replicates.quantiles)
    assert torch.equal(twin.unnormalized.log_abs, result.unnormalized.log_abs)


def test_a_result_with_a_gradient_shows_itself_too():
    result = filtered(model=OU(theta=torch.nn.Parameter(torch.tensor(1.0))), replicates=2)
    assert result.mean.requires_grad
    assert repr(result).startswith("log-likelihood  -")
    assert len(result.to_pandas()) == 12 and len(result.plot().axes) == 2
