"""These checks look for signs that pandas misread a table from its file.

What is certainly wrong raises an error. What is guessed from a name or a pattern only warns.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..errors import warn
from . import dates, reading

_AS_THEY_STAND = "To take the rows as they stand, pass values.to_numpy()."


def check_columns(table: Any, values: np.ndarray) -> None:
    """Warn of a lost header, a stray column or a row of totals. `values` is `table` as `(T, k)`."""
    labels = [str(label).strip() for label in table.columns] if table.ndim == 2 else []
    header, like_data = table.index.name, r"\d[\d\-/.:T ]{3,}"
    if header is None and len(labels) == 1:
        header, like_data = labels[0], r"-?\d+\.\d+(e[+-]?\d+)?"
    if re.fullmatch(like_data, str(header)):
        warn(f"The header {header!r} looks like data. If it is, read the file with header=None.")
    for label, column in zip(labels, values.T, strict=False):
        if label.startswith("Unnamed: ") and np.isnan(column).all():
            warn(f"Column {label!r} is empty, as when each line ends in a separator. Drop it.")
        known = column[~np.isnan(column)]
        if len(labels) > 1 and len(known) >= 12 and set(np.diff(known)) in ({1}, {-1}):
            warn(
                f"Column {label!r} runs from {known[0]:g} to {known[-1]:g}, like times or row "
                f"numbers. If it is not data, make it the index or drop it. {_AS_THEY_STAND}"
            )
    last, rest = values[-1], np.nan_to_num(values[:-1])
    stands_out = abs(last) > 4 * abs(rest).max(0, initial=0)
    if (stands_out & np.isclose(last, rest.sum(0), rtol=1e-5, atol=0)).all():
        warn("The last row is the sum of the others. If it is a row of totals, drop it.")


def column_names(table: Any) -> tuple[str, ...] | None:
    """Return the names of a table's columns, or `None` if pandas has only numbered them.

    Columns that share a name get their numbers too.
    """
    labels = list(table.columns) if table.ndim == 2 else [table.name]
    if labels == [None] or labels == list(range(len(labels))):
        return None
    names = [str(label).strip() for label in labels]
    return tuple(f"{n}[{j}]" if names.count(n) > 1 else n for j, n in enumerate(names))


def rows_to_keep(index: Any, values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that have a time or a value. Spreadsheets leave blank rows."""
    _require_one_level(index)
    return ~(np.asarray(index.isna()) & np.isnan(values).all(1))


def _require_one_level(index: Any) -> None:
    if index.nlevels > 1:
        raise ValueError(
            f"Expected an index of times, but this one has {index.nlevels} levels. Select one "
            f"series, or unstack them into columns. {_AS_THEY_STAND}"
        )


def warn_if_dates(times: np.ndarray) -> None:
    """Warn of dates written as 20240131 or 202401, whose differences are not elapsed time."""
    if spelling := _date_format(times):
        warn(
            f"Times from {times[0]:.0f} to {times[-1]:.0f} look like dates. If they are, use "
            f"pandas.to_datetime(..., format={spelling!r}) and give unit. If not, pass an array."
        )


def _date_format(times: np.ndarray) -> str | None:
    for spelling, months in (("%Y%m", times), ("%Y%m%d", times // 100)):
        dated = (abs(months // 100 - 1950) < 250) & np.isin(months % 100, range(1, 13))
        if (dated & np.isin(times % 100, range(1, 32))).all() and np.ptp(times // 100) > 0:
            return spelling
    return None


def check_even(index: Any) -> None:
    """Check the index of rows that `dt` spaces evenly: refuse falling times, and warn of gaps."""
    _require_one_level(index)
    if index.name is None and index.dtype.kind in "iu":
        return  # These are row numbers, which sorting and selecting leave in any order.
    try:
        stamps = dates.as_stamps(index) if dates.is_dated(index) else None
        clock = reading.read_times(index)[0] if stamps is None else dates.in_days(stamps)
    except ValueError as error:
        warn(f"The order of the rows cannot be checked. {error} {_AS_THEY_STAND}")
        return
    reading.require_ordered(clock, stamps)
    if stamps is not None:
        dates.warn_if_swapped(stamps)
    elif _date_format(clock):
        return  # The gaps between numbers such as 20240131 are not elapsed time.
    gaps = np.diff(clock)
    usual = float(np.median(gaps)) if len(gaps) else 0.0
    # Weekends and holidays are no gap in a series of working days.
    weekdays = stamps is not None and stamps.dtype.kind == "M" and stamps.day_of_week.max() < 5
    least, most = (0.5, 7.5) if weekdays and 0.9 < usual < 3.1 else (usual / 2, 1.5 * usual)
    odd = (gaps <= least) | (gaps > most)
    if odd.any():
        row = int(np.argmax(odd)) + 1
        warn(
            f"dt spaces the rows evenly, but row {row} is at {index[row]}, after {index[row - 1]}, "
            "which is not the usual gap. Leave dt out to use the index as the times, or fill "
            f"missing rows with NaN. {_AS_THEY_STAND}"
        )
