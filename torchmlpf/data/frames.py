"""Catches a pandas table that was misread from its file, where the table itself shows it."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..errors import warn
from . import dates, reading

_CLOCKS = re.compile(r"year|quarter|month|week|day|date|time|datetime|timestamp|t|index", re.I)
_AS_THEY_STAND = "To take the rows as they stand, pass values.to_numpy()."


def check_columns(table: Any, values: np.ndarray) -> None:
    """Refuse times, row numbers or a header among the data. `values` is `table` as `(T, k)`."""
    name = table.index.name
    if isinstance(name, str) and re.fullmatch(r"\d[\d\-/.:T ]{3,}", name):
        raise ValueError(
            f"The index is named {name!r}, so a row of data seems to have been taken for the "
            "header. Read the file with header=None, or rename the index."
        )
    labels = [str(label).strip() for label in table.columns] if table.ndim == 2 else []
    for label, column in zip(labels, values.T, strict=False):
        known = column[~np.isnan(column)]
        gaps, unnamed = np.diff(known), label.startswith("Unnamed: ")
        if unnamed and not len(known):
            raise ValueError(
                f"Column {label!r} is empty, as when each line of a file ends in a separator. "
                "Select the columns that hold the data."
            )
        ordered = len(gaps) > 1 and gaps.any() and ((gaps >= 0).all() or (gaps <= 0).all())
        counting = len(gaps) >= 8 and len(labels) > 1 and (np.abs(gaps) == 1).all()
        if ordered and (counting or unnamed or _CLOCKS.fullmatch(label)):
            raise ValueError(
                f"Column {label!r} runs from {known[0]:g} to {known[-1]:g}, like times or row "
                "numbers and not like data. Make it the index, with index_col= or set_index, or "
                f"drop it. {_AS_THEY_STAND}"
            )
    if len(labels) == 1 and name is None and re.fullmatch(r"-?\d+\.\d+(e[+-]?\d+)?", labels[0]):
        warn(
            f"The column is named {labels[0]!r}, so the first value may have been taken for the "
            "header. If so, read the file with header=None."
        )
    last, rest = values[-1], np.nan_to_num(values[:-1])
    totals = np.isclose(last, rest.sum(0), rtol=1e-5) & (
        abs(last) > 4 * abs(rest).max(0, initial=0)
    )
    if len(rest) and totals.all():
        warn("The last row is the sum of the others. If it is a row of totals, drop it.")


def rows_to_keep(index: Any, values: np.ndarray) -> np.ndarray:
    """All but those with neither a time nor a value, which spreadsheets leave in their files."""
    if index.nlevels > 1:
        raise ValueError(
            f"Expected an index of times, but this one has {index.nlevels} levels. Select one "
            f"series, or unstack them into columns. {_AS_THEY_STAND}"
        )
    return ~(np.asarray(index.isna()) & np.isnan(values).all(1))


def require_plain_numbers(times: np.ndarray) -> None:
    """Refuse dates written as 20240131 or 202401, whose differences are not elapsed time."""
    spelling = _date_spelling(times)
    if spelling is not None:
        raise ValueError(
            f"Times from {times[0]:.0f} to {times[-1]:.0f} look like dates written as numbers. "
            f"Convert them with pandas.to_datetime(..., format={spelling!r}), and give unit. If "
            "they are plain numbers, pass them as a NumPy array."
        )


def _date_spelling(times: np.ndarray) -> str | None:
    for spelling, months in (("%Y%m", times), ("%Y%m%d", times // 100)):
        valid = (abs(months // 100 - 1950) < 250) & (abs(months % 100 - 6.5) < 6) & (times % 1 == 0)
        last = times % 100
        if valid.all() and ((last >= 1) & (last <= 31)).all() and np.ptp(times // 100) > 0:
            return spelling
    return None


def check_even(index: Any) -> None:
    """For rows that `dt` spaces evenly: an index that holds times must not say otherwise."""
    if index.name is None and index.dtype.kind in "iu":
        return  # row numbers, which sorting and selecting leave in any order
    if not dates.is_dated(index) and index.dtype.kind not in "iuf":
        raise ValueError(
            f"The index holds {index[0]!r}, which is neither a number nor a date, so the order of "
            "the rows cannot be checked. Convert it with pandas.to_datetime(..., format=...), or "
            f"check the file's separator. {_AS_THEY_STAND}"
        )
    if not dates.is_dated(index):
        clock = reading.read_times(index)[0]
        reading.require_ordered(clock)
        if spelling := _date_spelling(clock):
            import pandas

            index = pandas.to_datetime(clock.astype(np.int64).astype(str), format=spelling)
    trading = False
    if dates.is_dated(index):
        stamps = dates.as_stamps(index)
        clock = np.array((stamps - stamps[0]).total_seconds()) / 86400
        reading.require_ordered(clock, stamps)
        dates.require_unswapped(stamps)
        trading = stamps.dtype.kind == "M" and stamps.day_of_week.max() < 5
    gaps = np.diff(clock)
    usual = float(np.median(gaps)) if len(gaps) else 0.0
    # Weekends and holidays are no gap in a series of working days.
    least, most = (0.5, 7.5) if trading and 0.9 < usual < 3.1 else (usual / 2, 1.5 * usual)
    odd = (gaps <= least) | (gaps > most)
    if odd.any():
        row = int(np.argmax(odd)) + 1
        warn(
            f"dt spaces the rows evenly, but row {row} is at {index[row]}, after {index[row - 1]}, "
            "which is not the usual gap. Leave dt out to use the index as the times, or fill "
            f"missing rows with NaN. {_AS_THEY_STAND}"
        )
