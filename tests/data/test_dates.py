import datetime

import numpy as np
import pandas as pd
import pytest

import torchmlpf as ml

TEXT = ["2024-02-28", "2024-02-29", "2024-03-02"]
DAYS = pd.to_datetime(TEXT)


@pytest.mark.parametrize(
    "times",
    [
        TEXT,
        DAYS,
        DAYS.as_unit("s"),
        DAYS.to_period("D"),
        list(DAYS.to_period("D")),
        DAYS.tz_localize("Asia/Tokyo"),
        pd.Series(DAYS),
        pd.DataFrame({"date": DAYS}),
        list(DAYS.date),
        list(DAYS.to_pydatetime()),
        np.array(TEXT, dtype="M8[D]"),
        DAYS - DAYS[0],
        [datetime.timedelta(days) for days in (0, 1, 3)],
    ],
)
def test_every_kind_of_date(times):
    data = ml.Observations([1, 2, 3], times, unit="12h")
    assert (data.times.tolist(), data.t0, data.step) == ([0, 2, 6], -3, 3)


@pytest.mark.parametrize("unit", ["D", "1D", "24h", datetime.timedelta(1), np.timedelta64(1, "D")])
def test_every_kind_of_unit(unit):
    assert ml.Observations([1, 2, 3], DAYS, unit=unit).times.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    "unit", [None, 1, "1", "1M", "1m", "MS", "1Y", "1,5D", "-1D", "0D", "soon"]
)
def test_a_unit_that_could_mislead_is_refused(unit):
    with pytest.raises(ValueError, match=r"unit.*'365.25D'"):
        ml.Observations([1, 2, 3], DAYS, unit=unit)


@pytest.mark.parametrize("times", [DAYS, DAYS.tz_localize("Asia/Tokyo")])
@pytest.mark.parametrize("t0", [-2, "2024-02-26", datetime.date(2024, 2, 26)])
def test_the_start_as_a_date(times, t0):
    assert ml.Observations([1, 2, 3], times, unit="1D", t0=t0).t0 == -2


def test_the_start_as_a_duration():
    times = pd.to_timedelta([2, 3], unit="h")
    for t0 in (np.timedelta64(0, "h"), "0h"):
        assert ml.Observations([1, 2], times, unit="1h", t0=t0).t0 == -2


@pytest.mark.parametrize("t0", ["01/02/2024", "2024-02-01T00:00Z", datetime.timedelta(1)])
def test_an_ambiguous_start_is_refused(t0):
    with pytest.raises(ValueError, match="t0 must be"):
        ml.Observations([1, 2, 3], DAYS, unit="1D", t0=t0)


def test_offsets_that_change_with_the_clocks():
    times = ["2024-03-31 01:00:00+01:00", "2024-03-31 03:00:00+02:00"]
    assert ml.Observations([1, 2], times, unit="1h").times.tolist() == [0, 1]
    with pytest.raises(ValueError, match="some have none"):
        ml.Observations([1, 2], [times[0], "2024-03-31 03:00:00"], unit="1h")


@pytest.mark.parametrize("numbers", [[1960, 1961], [1_700_000_000, 1_700_086_400]])
def test_numbers_that_pandas_took_for_nanoseconds(numbers):
    with pytest.warns(ml.FilterWarning, match="nanoseconds"):
        data = ml.Observations([1, 2], pd.to_datetime(numbers), unit="1D")
    assert (data.times * 86400e9).tolist() == pytest.approx([0, numbers[1] - numbers[0]])
    assert len(ml.Observations([1, 2], pd.to_datetime(numbers, unit="s"), unit="1s")) == 2


@pytest.mark.parametrize("frequency", ["MS", "QS", "YS", "D", "h"])
def test_dates_early_in_the_month_are_not_taken_for_swapped_ones(frequency):
    times = pd.date_range("2020-01-01", periods=12, freq=frequency)
    assert len(ml.Observations(np.zeros(12), times, unit="1D")) == 12
