"""The verdict flags wrong models, seldom flags true ones, and shows itself well."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests.inference.checking.common import (
    NAN,
    OU,
    VALUES,
    check,
    observing,
    ou_paths,
    rows,
    variant,
)
from torchmlpf.inference.checking.verdict import autocorrelation, judge


def diagnosis(residuals, times=None):
    residuals = np.atleast_2d(residuals)
    times = np.arange(residuals.shape[1], dtype=float) if times is None else times
    return judge(residuals[..., None], np.broadcast_to(times, residuals.shape), ["data"])


@pytest.mark.parametrize("shape", [(1, 12), (1, 150), (12, 11)])
def test_noise_is_seldom_flagged(shape):
    """At a rate of 1%, 600 trials give 16 or more alarms with a chance of 0.0005."""
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(600, *shape))
    noise[generator.random(noise.shape) < 0.1] = NAN
    p_values = np.array([diagnosis(own).p_value for own in noise])
    assert (p_values < 0.01).sum() < 16 and 30 < (p_values < 0.2).sum() < 150


TIMES = np.arange(400.0)
FAULTS = {
    "the data lie above": lambda z: z + 0.3,
    "too narrow": lambda z: 1.3 * z,
    "too wide": lambda z: 0.7 * z,
    "an outlier of -50.0": lambda z: np.where(TIMES == 7, -50, z),
    "at lag 1": lambda z: 0.95 * z + 0.35 * np.roll(z, 1),
    "at lag 52": lambda z: 0.9 * z + 0.45 * np.roll(z, 52),
    "period near 25": lambda z: 0.93 * z + 0.55 * np.sin(2 * np.pi * TIMES / 25),
    "a slow drift": lambda z: 0.93 * z + (TIMES - 200) / 250,
    "skew to the right": lambda z: stats.gamma(4).ppf(stats.norm.cdf(z)) / 2 - 2,
    "light tails": lambda z: 12**0.5 * (stats.norm.cdf(z) - 0.5),
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_is_named(words):
    found = diagnosis(FAULTS[words](np.random.default_rng(0).normal(size=400)))
    assert found.p_value < 0.01 and any(words in fault for fault in found.faults)
    assert "outlier" not in words or len(found.faults) == 1


def test_a_cycle_is_found_at_uneven_times():
    generator = np.random.default_rng(0)
    times = np.sort(generator.uniform(0, 300, 300))
    found = diagnosis(0.9 * generator.normal(size=300) + 0.7 * np.sin(times / 2), times)
    assert "period near 12." in found.faults[0]


def test_autocorrelation_stays_within_series():
    correlations, _, pairs = autocorrelation(np.array([[1.0, 1.0, NAN], [-1.0, -1.0, NAN]]), 2)
    assert np.allclose(correlations, [1, NAN], equal_nan=True) and pairs.tolist() == [2, 0]


@pytest.mark.tolerates("The ESS collapsed")
def test_half_the_true_noise_is_flagged(engine):
    generator = np.random.default_rng(0)
    data = rows(generator.normal(ou_paths(generator, 1, 100)[0], 0.5))
    result = check(OU(), data, 0, 256, params={"noise": [0.5, 0.25]}, engine=engine)
    assert result.looks_like_noise.tolist() == [True, False]
    assert "The residuals look like noise" in repr(result[0])
    assert "do not look like noise" in repr(result[1]) and "too narrow" in repr(result[1])


@pytest.mark.tolerates("The ESS collapsed")
def test_a_missing_season_is_flagged(engine):
    def observation(self, t, x):
        return Normal(x + self.season * torch.sin(2 * math.pi * t / 6), 0.3)

    generator, times = np.random.default_rng(0), 0.5 * np.arange(1, 201)
    season = 0.6 * np.sin(2 * np.pi * times / 6)
    data = rows(generator.normal(ou_paths(generator, 1, 200)[0] + season, 0.3))
    model = variant(season=0.0, observation=observation)()
    result = check(model, data, 0, 512, replicates=2, params={"season": [0.6, 0.0]}, engine=engine)
    assert result.looks_like_noise.tolist() == [True, False] and result.p_value[1] < 1e-4
    assert any(f"period near {p}" in repr(result[1]) for p in ("5.9", "6"))


def test_a_model_whose_filter_collapses_gets_its_verdict():
    with pytest.warns(ml.FilterWarning, match="ESS collapsed"):
        result = check(OU(mu=3.0, sigma=0.05, noise=0.02), rows())
    assert result.residuals.isfinite().all() and "data lie below" in repr(result)


@pytest.fixture(scope="module")
def dated():
    values = np.stack([VALUES, -VALUES], 1)
    values[4, 1], values[2, 0], values[9:] = 2.5, NAN, NAN
    table = pd.DataFrame(values, pd.date_range("2021-03-01", periods=12), ["north", "south"])
    model = observing(lambda x: Normal(torch.cat([x, -x], -1), 0.5))
    return check(model, ml.Observations(table, unit="2D"), quantiles=[0.1, 0.9]), table


def test_the_worst_rows_are_named_by_date_and_column(dated):
    lines = repr(dated[0]).splitlines()
    assert "south: an outlier" in lines[0]
    assert lines[4].split()[:4] == ["4", "2021-03-05", "south", "2.5"]
    assert repr(pickle.loads(pickle.dumps(dated[0]))) == repr(dated[0])


def test_the_table_has_the_index_and_the_names(dated):
    result, table = dated
    frame = result.to_pandas()
    assert frame.index.equals(table.index)
    assert np.array_equal(frame["90%_south"], result.quantiles[1, :, 1])
    assert np.array_equal(frame["residual_north"], result.residuals[:, 0], equal_nan=True)


def test_the_plot_has_names_dates_the_band_and_the_forecast(dated):
    result, table = dated
    figure = result.plot()
    panels = {panel.get_ylabel(): panel for panel in figure.axes}
    assert set(panels) == {"north", "south", "residual", "sorted residual", "autocorrelation"}
    labels = [text.get_text() for text in panels["north"].get_legend().get_texts()]
    assert labels == ["10% to 90%", "predicted median", "data", "forecast"]
    band = panels["south"].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == result.quantiles[1, :, 1].max()
    assert np.array_equal(panels["south"].lines[1].get_xdata(), table.index)
    pyplot.close(figure)


def test_a_list_is_pooled_in_print_in_the_table_and_in_the_plot():
    dated = pd.Series([0.1, 2.0, NAN], pd.date_range("2021-03-01", periods=3))
    result = check(OU(), [rows(VALUES[:5]), ml.Observations(dated, unit="2D", t0=-0.5)])
    assert "7 residuals" in repr(result) and repr(result).splitlines()[4].split()[:2] == ["1", "1"]
    assert result.p_value.shape == () and result.to_pandas().loc[1].shape[0] == 3
    figure = result.plot()
    (panel,) = (panel for panel in figure.axes if panel.get_xlabel() == "predicted median")
    assert len(panel.lines[0].get_xdata()) == 7 and figure.axes[0].get_xlim()[1] < 3
    pyplot.close(figure)
    with pytest.raises(ValueError, match=r"result\[0\].plot"):
        check(OU(), rows(), 0, 16, params={"theta": [1.0, 2.0]}).plot()


def test_the_plot_shows_the_first_few_of_many_columns():
    model = observing(lambda x: Normal(x.expand(*x.shape[:-1], 12), 2.0))
    figure = check(model, rows(np.zeros((3, 12))), 0, 64, engine="torch").plot()
    assert "4 of 12 columns" in [panel.get_title("right") for panel in figure.axes]
    pyplot.close(figure)
