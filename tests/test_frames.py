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
    "text": (lambda: read(lines("%d.%m.%Y")[::-1], parse_dates=False), "'01.02.2021'"),
    "day first": (lambda: read(lines("%d/%m/%Y")), "swapped: row 1 is 02 January 2020"),
    "totals": (lambda: read([*lines(), "Total,1"], parse_dates=False), "row 14 holds 'Total'"),
    "units": (lambda: read([",%", *lines()]), "row 0 holds '%'"),
    "no date": (lambda: read([*lines(), ",1.5"]), "finite, but row 14"),
    "no header": (lambda: read(lines()[1:], lines()[0]), "header=None"),
    "wrong separator": (lambda: read(EUROPEAN, "date;rate", parse_dates=False), "'01/01/2020;2'"),
    "no columns": (lambda: read(["2020-01-01;3"], "date;rate", parse_dates=False), "separator"),
    "trailing separator": (lambda: read([f"{r}," for r in lines()], "date,rate,"), "is empty"),
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("form", WRONG)
def test_forms_that_are_refused(form, timing):
    table, message = WRONG[form]
    with pytest.raises(ValueError, match=message):
        ml.Observations(table(), **timing)


@pytest.mark.parametrize("label", ["Year", "Jahr", "Unnamed: 0"])
def test_years_or_row_numbers_among_the_data(label):
    table = pd.DataFrame({label: range(1960, 1974), "rate": RATES})
    with pytest.raises(ValueError, match=f"'{label}' runs from 1960 to 1973"):
        ml.Observations(table, dt=1)
    assert ml.Observations(table.set_index(label)).times[0] == 1960
    assert ml.Observations(table.to_numpy(), dt=1).values.shape == (14, 2)
    with pytest.raises(ValueError, match="must not fall"):
        ml.Observations(table[::-1].set_index(label), dt=1)


def test_data_that_only_look_like_times_are_taken():
    table = pd.DataFrame({"time": RATES, "cases": np.cumsum(RATES).round()})
    assert ml.Observations(table, dt=1).values.shape == (14, 2)


def test_row_numbers_may_come_in_any_order():
    table = read(lines()[::-1], index_col=None, parse_dates=["date"]).sort_values("date")
    assert ml.Observations(table["rate"], dt=1).values[:, 0].tolist() == RATES
    assert ml.Observations(table["rate"], table["date"], unit="1D").times[1] == 31


@pytest.mark.parametrize("spelling", ["%Y%m", "%Y%m%d"])
def test_dates_written_as_numbers(spelling):
    table = read(lines(spelling), parse_dates=False)
    with pytest.raises(ValueError, match=f"format='{spelling}'"):
        ml.Observations(table)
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


def test_a_bare_column_that_lost_its_first_value_or_gained_a_total():
    column = [str(rate) for rate in RATES]
    with pytest.warns(ml.FilterWarning, match="header=None"):
        ml.Observations(read(column[1:], column[0], index_col=None, parse_dates=False), dt=1)
    with pytest.warns(ml.FilterWarning, match="totals"):
        ml.Observations(pd.Series([*RATES, sum(RATES)]), dt=1)
