"""Files as people save them, read by pandas. Each gives the right data, or says what is wrong."""

import io

import numpy as np
import pandas as pd
import pytest

import torchmlpf as ml

RATES = [2.82, 3.08, 3.82, 4.33, 3.5, 2.68, 2.36, 2.29, 2.37, 2.29, 2.32, 2.6, 2.73, 2.78]
MONTHS = pd.date_range("2020-01-01", periods=len(RATES), freq="MS")
TIMINGS = [{"unit": "1D"}, {"dt": 1.0}]


def lines(spelling="%Y-%m-%d"):
    return [f"{month:{spelling}},{rate}" for month, rate in zip(MONTHS, RATES, strict=True)]


def read(rows, header="date,rate", **options):
    options = {"index_col": 0, "parse_dates": True, **options}
    return pd.read_csv(io.StringIO("\n".join([header, *rows])), **options)


EUROPEAN = [row.replace(".", ":").replace(",", ";").replace(":", ",") for row in lines("%d/%m/%Y")]
RIGHT = {
    "plain": lambda: read(lines()),
    "unparsed": lambda: read(lines(), parse_dates=False),
    "month first": lambda: read(lines("%m/%d/%Y")),
    "month names": lambda: read(lines("%d %b %Y")),
    "European": lambda: read(EUROPEAN, "date;rate", sep=";", decimal=",", dayfirst=True),
    "newest first, sorted": lambda: read(lines()[::-1]).sort_index(),
    "blank rows": lambda: read([",", *lines()[:3], ",", "", *lines()[3:], ",", ","]),
    "unparsed blank rows": lambda: read([*lines(), ",", ","], parse_dates=False),
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("form", RIGHT)
def test_forms_that_give_the_right_data(form, timing):
    data = ml.Observations(RIGHT[form](), **timing)
    assert data.values[:, 0].tolist() == RATES and len(data.index) == len(RATES)
    elapsed = np.arange(1, 15) if "dt" in timing else (MONTHS - MONTHS[0]).days
    assert data.times.tolist() == list(elapsed)


WRONG = {
    "newest first": (lambda: read(lines()[::-1]), "must not fall"),
    "newest first, unparsed": (lambda: read(lines()[::-1], parse_dates=False), "must not fall"),
    "units": (lambda: read([",%", *lines()]), "row 0 holds '%'"),
    "no date": (lambda: read([*lines(), ",1.5"]), "finite, but row 14"),
    "no columns": (lambda: read(["2020-01-01;3"], "date;rate", parse_dates=False), "separator"),
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("form", WRONG)
def test_forms_that_are_refused(form, timing):
    table, message = WRONG[form]
    with pytest.raises(ValueError, match=message):
        ml.Observations(table(), **timing)


def assert_warned_and_taken(table, message, **timing):
    with pytest.warns(ml.FilterWarning) as caught:
        data = ml.Observations(table, **timing)
    assert message in str(caught[0].message)
    np.testing.assert_array_equal(data.values.numpy(), table.to_numpy())
    assert data.index.equals(table.index)
    return data


SUSPECT = {
    "day first": (lambda: read(lines("%d/%m/%Y")), "swapped: row 1 is 02 January 2020"),
    "no header": (lambda: read(lines()[1:], lines()[0]), "header=None"),
    "trailing separator": (lambda: read([f"{r}," for r in lines()], "date,rate,"), "is empty"),
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("form", SUSPECT)
def test_forms_that_are_taken_with_a_warning(form, timing):
    table, message = SUSPECT[form]
    assert_warned_and_taken(table(), message, **timing)


TEXT_INDEX = {
    "text": (lambda: read(lines("%d.%m.%Y")[::-1], parse_dates=False), "'01.02.2021'"),
    "totals": (lambda: read([*lines(), "Total,1"], parse_dates=False), "row 14 holds 'Total'"),
    "wrong separator": (lambda: read(EUROPEAN, "date;rate", parse_dates=False), "'01/01/2020;2'"),
}


@pytest.mark.parametrize("form", TEXT_INDEX)
def test_a_text_index_is_refused_as_times_and_warned_of_under_dt(form):
    table, message = TEXT_INDEX[form]
    with pytest.raises(ValueError, match=message):
        ml.Observations(table(), unit="1D")
    assert_warned_and_taken(table(), message, dt=1.0)


def test_labels_that_only_resemble_dates_are_not_refused_under_dt():
    seasons = pd.DataFrame({"goals": [3.0, 1.0, 2.0]}, ["2019-20", "2020-21", "2021-22"])
    assert_warned_and_taken(seasons, "cannot be checked", dt=1)
    assert (
        len(ml.Observations(pd.Series([1, 2, 3], [20240131.0, 20240231.0, 20240331.0]), dt=1)) == 3
    )


@pytest.mark.parametrize("label", ["Year", "Jahr", "Unnamed: 0"])
def test_years_or_row_numbers_among_the_data(label):
    table = pd.DataFrame({label: range(1960, 1974), "rate": RATES})
    assert_warned_and_taken(table, f"'{label}' runs from 1960 to 1973", dt=1)
    assert ml.Observations(table.set_index(label)).times[0] == 1960
    assert ml.Observations(table.to_numpy(), dt=1).values.shape == (14, 2)
    with pytest.raises(ValueError, match="must not fall"):
        ml.Observations(table[::-1].set_index(label), dt=1)


def test_data_that_only_look_like_times_are_taken():
    table = pd.DataFrame({"time": RATES, "cases": np.cumsum(RATES).round()})
    assert ml.Observations(table, dt=1).values.shape == (14, 2)


@pytest.mark.parametrize("label", ["T", "t", "day", "time"])
@pytest.mark.parametrize("column", [[18.2, 19.0, 20.4, 21.1, 23.5], [1.0, 2.0, 3.0, 4.0, 5.0]])
def test_a_rising_temperature_or_a_short_count_is_data(label, column):
    table = pd.DataFrame({label: column, "rate": RATES[:5]})
    for columns in (table, table[[label]]):
        assert ml.Observations(columns, dt=1).values[:, 0].tolist() == column


def test_row_numbers_may_come_in_any_order():
    table = read(lines()[::-1], index_col=None, parse_dates=["date"]).sort_values("date")
    assert ml.Observations(table["rate"], dt=1).values[:, 0].tolist() == RATES
    assert ml.Observations(table["rate"], table["date"], unit="1D").times[1] == 31


@pytest.mark.parametrize("spelling", ["%Y%m", "%Y%m%d"])
def test_dates_written_as_numbers(spelling):
    table = read(lines(spelling), parse_dates=False)
    data = assert_warned_and_taken(table, f"format='{spelling}'")
    assert data.times.tolist() == list(table.index)
    assert len(ml.Observations(table, dt=1)) == 14


@pytest.mark.parametrize("rows", [lines()[:4] + lines()[5:], lines()[:4] + lines()[3:]])
def test_dt_on_an_index_with_a_missing_or_repeated_row(rows):
    with pytest.warns(ml.FilterWarning, match="evenly, but row 4"):
        ml.Observations(read(rows), dt=1 / 12)


def test_dt_on_working_days():
    days = pd.bdate_range("2024-03-20", periods=16).drop(["2024-03-29", "2024-04-01"])
    assert len(ml.Observations(pd.Series(RATES, days), dt=1 / 252)) == 14


def test_stacked_series_are_not_taken_for_one():
    stacked = pd.concat({"a": read(lines()), "b": read(lines())})
    for timing in (*TIMINGS, {}):
        with pytest.raises(ValueError, match="2 levels"):
            ml.Observations(stacked, **timing)
    with pytest.raises(ValueError, match="2 levels"):
        ml.ObservedPath(stacked, dt=1)


def test_a_bare_column_that_lost_its_first_value_or_gained_a_total():
    column = [str(rate) for rate in RATES]
    with pytest.warns(ml.FilterWarning, match="header=None"):
        ml.Observations(read(column[1:], column[0], index_col=None, parse_dates=False), dt=1)
    with pytest.warns(ml.FilterWarning, match="totals"):
        ml.Observations(pd.Series([*RATES, sum(RATES)]), dt=1)
