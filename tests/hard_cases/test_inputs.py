"""Data as they come from other libraries and from the field, and the defaults that they get."""

import datetime
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from scipy import stats
from torch.distributions import Multinomial, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

OU, NAN = ml.models.OrnsteinUhlenbeck, math.nan
TIMES, VALUES = np.array([2.0, 4, 6, 8, 11, 13]), np.array([1.9, 1.1, 0.2, 0.4, -0.3, 0.1])


class Still(ml.Diffusion):
    """Its state never moves, so every likelihood has a closed form."""

    place, noise = 0.0, 1.0

    def initial(self):
        return self.place.reshape(-1)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return 0.0

    def observation(self, t, x):
        return Normal(x, self.noise)


def likelihood(model, data, **options):
    return ml.particle_filter(model, data, 0, 4, seed=0, **options).log_likelihood


def with_empty(extra):
    times = np.append(TIMES, extra)
    order = np.argsort(times, kind="stable")
    return ml.Observations(np.append(VALUES, np.full(len(extra), NAN))[order], times[order])


@pytest.mark.parametrize(
    "extra",
    [13 + np.arange(1, 30) / 7, 13 + 9.0 * np.arange(1, 9), np.arange(0.25, 13, 0.5)],
    ids=["short forecast", "long forecast", "curve"],
)
def test_empty_rows_change_neither_the_start_nor_the_likelihood(extra):
    data, model = with_empty(extra), OU(theta=0.3, x0=4.0, noise=0.5)
    assert (data.t0, data.step) == (0.0, 2.0)
    exact = oracles.ou_filter(VALUES, None, theta=0.3, variance=0.25, start=4.0, times=TIMES, t0=0)
    result = ml.multilevel_filter(model, data, rmse=0.04, seed=0)
    assert_within(result.log_likelihood, exact.log_likelihood, 0.04, 3)


def test_empty_rows_that_must_move_the_start_are_warned_of():
    with pytest.warns(ml.FilterWarning, match="starts at -5.* Give t0"):
        with_empty(np.array([-3.0]))
    with pytest.warns(ml.FilterWarning, match="Give t0"):
        ml.Observations([1.0, NAN], [3.0, 3.5])


def test_a_panel_whose_default_starts_differ_is_warned_of():
    def panel(*visits, **start):
        return [ml.Observations(np.zeros(len(times)), times, **start) for times in visits]

    with pytest.warns(ml.FilterWarning, match="starts at 7.* series 1 starts at 0.* t0"):
        likelihood(Still(), panel([14, 21, 28], [7, 14]))
    likelihood(Still(), panel([14, 21, 28], [7, 14], t0=0))
    likelihood(Still(), panel([0.1 * 3, 0.1 * 6], [0.7, 1.4, 2.1]))
    likelihood(Still(), [ml.Observations([0.0], [5.0], t0=t0) for t0 in (1, 2)])


def test_bursts_of_rows_get_a_hint_that_names_the_step():
    times = (np.arange(1, 9)[:, None] + [0, 0.002, 0.004]).ravel()
    with pytest.warns(ml.FilterWarning, match=r"bursts.* step=0\.305"):
        ml.Observations(np.zeros(24), times)
    assert ml.Observations(np.zeros(24), times, step=0.5).step == 0.5
    ml.Observations(np.zeros(10), [0.25, 0.5, 1, 2, 4, 8, 12, 24, 72, 168])  # as for a drug


PRESSURES = [101_325.0123 + 0.001 * i for i in (3, -1, 4, 1, -5)]
HOLDERS = {
    "list": list,
    "nested": lambda values: [(value,) for value in values],
    "list of arrays": lambda values: list(np.array(values)[:, None]),
    "xarray": xr.DataArray,
    "polars": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"p": values}),
    "arrow": pa.array,
    "arrow table": lambda values: pa.table({"p": values}),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_no_digit_is_lost_before_a_run_in_float64(holder, engine):
    model, data = Still(place=101_325.0123, noise=0.002), HOLDERS[holder](PRESSURES)
    exact = stats.norm.logpdf(PRESSURES, 101_325.0123, 0.002).sum()
    rows = pickle.loads(pickle.dumps(ml.Observations(data, dt=1)))
    assert likelihood(model, rows, dtype=torch.float64, engine=engine) == pytest.approx(exact)
    beside = likelihood(model, [rows, ml.Observations(np.array(PRESSURES), dt=1)], engine=engine)
    assert beside.tolist() == pytest.approx([exact, exact])
    assert ml.Covariate(range(5), data)(2.0).item() == PRESSURES[2]


def test_a_list_keeps_the_default_dtype_and_later_changes():
    data = ml.Observations([0.1, 0.2], dt=1)
    assert ml.particle_filter(Still(), data, 0, 4).mean.dtype == torch.float32
    data.values[1] = 3.0
    exact = stats.norm.logpdf([0.1, 3.0]).sum()
    assert likelihood(Still(), data, dtype=torch.float64) == pytest.approx(exact, abs=1e-12)


LOCAL = pd.to_datetime(["2023-07-02 06:30", "2023-07-02 18:30", "2023-07-04 06:30"])
ZONED = LOCAL.tz_localize("America/Lima")
SPELLINGS = {
    "text": [f"{stamp:%Y-%m-%dT%H:%M}-05:00" for stamp in LOCAL],
    "changing offsets": ["2023-07-02 06:30-05:00", "2023-07-02 19:30-04:00", "2023-07-04 11:30Z"],
    "datetimes": list(ZONED.to_pydatetime()),
    "pandas with arrow": pd.Series(ZONED, dtype=pd.ArrowDtype(pa.timestamp("s", "America/Lima"))),
    "arrow": pa.array(ZONED),
    "polars": pl.Series(list(ZONED.to_pydatetime())),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_keep_their_zone(spelling):
    clock = {"unit": "1h", "t0": "2023-07-02 00:30", "origin": "2023-07-02"}
    data = ml.Observations([1, 2, 3], SPELLINGS[spelling], **clock)
    assert (data.t0, data.times.tolist()) == (0.5, [6.5, 18.5, 54.5])
    assert "2023-07-02 06:30:00-05:00" in repr(data)


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
def test_dates_may_span_more_than_292_years(resolution):
    days = [datetime.date(year, 6, 1) for year in (1690, 1800, 1995, 2200)]
    index, origin = pd.DatetimeIndex(days).as_unit(resolution), datetime.date(2230, 1, 1)
    clock = {"unit": "365.25D", "origin": pd.Timestamp(origin).as_unit(resolution)}
    years = [(day - origin).days / 365.25 for day in days]
    first = pd.Timestamp("1680-06-01").as_unit(resolution)
    data = ml.Observations(range(4), index, t0=first, events=ml.Events(index, range(4)), **clock)
    assert data.times.tolist() == pytest.approx(years, abs=1e-9)
    assert data.t0 == pytest.approx(years[0] - 10, abs=0.01)
    assert ml.Covariate(index, range(4), **clock)(years[2]) == 2

    class Counting(Still):
        def event(self, t, x, value):
            return x + value

    assert ml.particle_filter(Counting(), data, 0, 4).mean[:, 0].tolist() == [0, 0, 1, 3]


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


ARRAYS = {
    "series": lambda values: pd.Series(values, index=[9, 4]),
    "reversed": lambda values: np.array(values[::-1])[::-1],
    "read-only": read_only,
}


@pytest.fixture
def always_warning():
    torch.set_warn_always(True)
    yield
    torch.set_warn_always(False)


@pytest.mark.filterwarnings("error:The given NumPy array")
@pytest.mark.parametrize("kind", ARRAYS)
def test_any_array_serves_as_a_parameter_a_limit_or_a_start(kind, always_warning):
    make, rows = ARRAYS[kind], np.array([[0.4, 2.5], [1.0, 1.5], [0.1, 2.0]])
    data, exact = ml.Observations(rows, dt=1), stats.norm.logpdf(rows, [0.5, 2.0]).sum()
    places, plane = make([0.5, 2.0]), Still(place=[0.0, 0.0])

    def variant(**members):
        return type("Variant", (Still,), members)()

    def plane_at(place):
        model = Still(place=[0.0, 0.0])
        model.place = place
        return model

    found = [
        likelihood(Still(place=places), data),
        likelihood(plane_at(places), data),
        likelihood(variant(initial=lambda self: places), data),
        likelihood(variant(initial=lambda self: (torch.zeros(0), places)), data),
        likelihood(plane, ml.Observations(rows, dt=1, params={"place": places})),
        ml.Likelihood(plane, 0, 4)(data, {"place": places}),
        likelihood(Still(place=[0.5, 2.0]), data, params={"noise": make([3.0, 1.0])})[1],
    ]
    assert [float(value) for value in found] == pytest.approx([exact] * len(found))
    censored = ml.Censored(Normal(torch.zeros(2), 1.0), lower=make([0.0, -9.0]))
    assert censored.log_prob(torch.zeros(2))[0] == pytest.approx(math.log(0.5))
    assert ml.ObservedPath(np.zeros((3, 2)), 1.0, scale=places).scale.tolist() == [0.5, 2.0]
    free, starts = {"place": (make([-3.0, -4.0]), make([5.0, 6.0]))}, [{"place": places}]
    fit = ml.fit(plane, data, free, starts=starts, level=0, tolerance=1e-3, seed=0)
    assert fit.estimate["place"].tolist() == pytest.approx(rows.mean(0), abs=0.05)


def test_a_series_in_a_class_body_keeps_its_labels():
    class Arms(Still):
        dose = pd.Series([10.0, 20.0], index=[1, 2])

        def drift(self, t, x):
            return self.dose[1]

    assert ml.particle_filter(Arms(), ml.Observations([10.0], dt=1), 0, 4).mean.item() == 10


def test_an_empty_row_that_sets_the_origin_of_a_model_in_time_is_warned_of():
    class Weekly(Still):
        def observation(self, t, x):
            return Normal(x + torch.cos(t), 1.0)

    rows = pd.Series(
        [NAN, 1.0, math.cos(2)], pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-04"])
    )
    with pytest.warns(ml.FilterWarning, match="Give origin="):
        likelihood(Weekly(), ml.Observations(rows, unit="1D"))
    found = likelihood(Weekly(), ml.Observations(rows, unit="1D", origin="2024-05-02"))
    assert float(found) == pytest.approx(2 * stats.norm.logpdf(0))


def test_xarray_keeps_the_zone_of_its_dates():
    dates = xr.DataArray(pd.date_range("2024-07-01 12:00", periods=2, tz="Europe/Paris"))
    data = ml.Observations([0.1, 0.2], dates, unit="1h", origin="2024-07-01")
    assert data.times.tolist() == [12, 36]


def test_each_multinomial_row_is_predicted_with_its_own_total():
    class Shares(Still):
        def observation(self, t, x):
            return Multinomial(500, torch.tensor([0.7, 0.3]).expand(*x.shape[:-1], 2))

    totals = np.array([10, 400, 0, 90])
    rows = np.vstack([np.stack([0.7 * totals, 0.3 * totals], 1).round(), [NAN, NAN]])
    data, totals = ml.Observations(rows, dt=1), np.append(totals, 500)
    check = ml.check_fit(Shares(), data, 0, 2000, seed=0)
    exact = stats.binom.ppf([[0.05], [0.5], [0.95]], totals, 0.7)
    assert np.abs(check.quantiles[..., 0].numpy() - exact).max() <= 1
    fitted = ml.smooth(Shares(), data, 0, 32, paths=4, seed=0)._fitted
    assert fitted[1, :, 0].tolist() == pytest.approx(0.7 * totals)


def test_doses_after_the_last_sample_change_nothing(engine):
    def subject(*doses, rows=3):
        events = ml.Events(doses, [4.0] * len(doses))
        return ml.Observations([2.0, 5.0, 6.0][:rows], [1, 3, 13][:rows], t0=0, events=events)

    def run(*data):
        return ml.particle_filter(ml.models.OralDose(), [*data], 3, 500, engine=engine, seed=0)

    late, plain = (
        run(subject(0, 12, 24, 36), subject(0, 12, rows=2)),
        run(subject(0, 12), subject(0, rows=2)),
    )
    assert torch.equal(late.log_likelihood, plain.log_likelihood)


def test_two_columns_of_one_name_are_both_kept():
    frame = pd.DataFrame([[0.3, 2.4], [-0.5, 1.1]], columns=["assay", "assay"])
    data, model = ml.Observations(frame, dt=1), Still(place=[0.0, 2.0])
    table = ml.check_fit(model, data, 0, 100, seed=0).to_pandas()
    residuals = table[["residual_assay[0]", "residual_assay[1]"]].to_numpy()
    assert residuals == pytest.approx(frame.to_numpy() - [0.0, 2.0], abs=1e-6)


@pytest.mark.parametrize("interpolation", ["previous", "next", "linear"])
def test_float32_times_on_a_covariates_own_read_that_row(interpolation, engine):
    times, table = [0.3, 1.3, 2.1, 2.3, 4.1], [1.0, 40.0, -7.0, 12.0, 90.0]

    class Shifted(Still):
        offset = ml.Covariate([0.0, *times], [0.0, *table], interpolation=interpolation)

        def observation(self, t, x):
            return Normal(x + self.offset(t), 1e-7)

    assert (np.float32(times) != times).all()
    data = ml.Observations(np.array(table), torch.tensor(times), t0=0)
    exact = 5 * stats.norm.logpdf(0, 0, 1e-7)
    assert likelihood(Shifted(), [data, data], engine=engine).tolist() == pytest.approx([exact] * 2)
    run = ml.simulate(Shifted(), torch.tensor(times), 0, t0=0, dtype=torch.float64, engine=engine)
    assert run.observations[:, 0].tolist() == pytest.approx(table, abs=1e-5)


def test_so_does_a_spacing_in_float32():
    class Counting(Still):
        count = ml.Covariate(0.9 * np.arange(6), np.arange(6.0), interpolation="previous")

        def observation(self, t, x):
            return Normal(x + self.count(t), 1.0)

    data = ml.Observations(np.arange(1.0, 6), dt=torch.tensor(0.9))
    assert float(likelihood(Counting(), data)) == pytest.approx(5 * stats.norm.logpdf(0))


@pytest.mark.parametrize("level", [0, 2])
def test_a_next_value_has_held_since_the_time_before(level, engine):
    class Infused(Still):
        rate = ml.Covariate([0, 1, 1.01, 2, 3], [77.0, 1.0, 500.0, 2.0, 4.0], interpolation="next")

        def drift(self, t, x):
            return self.rate(t)

        def observation(self, t, x):
            return Normal(x + 10 * self.rate(t), 1.0)

    read = Infused().rate(torch.tensor([0, 0.5, 1, 1.005, 2, 2.5, 3])[:, None])
    assert read[:, 0].tolist() == [77, 1, 1, 500, 2, 4, 4]
    own = {"rate": ml.Covariate([0, 2.5, 3], [0.0, 2.0, 6.0], interpolation="next")}
    amounts, rates = np.array([[1, 7.98, 11.98], [2, 4, 8]]), np.array([[1, 2, 4], [2, 2, 6]])
    rows = amounts + 10 * rates
    data = [ml.Observations(rows[0], dt=1), ml.Observations(rows[1], dt=1, params=own)]
    for series in (data[:1], data):
        result = ml.particle_filter(Infused(), series, level, 4, engine=engine, seed=0)
        assert result.mean[..., 0].numpy() == pytest.approx(amounts[: len(series)])
        assert result.log_likelihood.tolist() == pytest.approx(
            [3 * stats.norm.logpdf(0)] * len(series)
        )
