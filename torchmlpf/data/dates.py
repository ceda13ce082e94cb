"""These functions turn dates, periods and durations into the model's time. They need pandas."""

from __future__ import annotations

import datetime
import numbers
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import warn

# ISO 8601 is the one spelling of a date that cannot be misread.
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?)?")
_DATED = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def is_dated(times: Any) -> bool:
    """Return whether `times` holds dates, periods or durations rather than plain numbers."""
    if isinstance(times, Tensor):
        return False
    times = _listed(times)
    dtype = getattr(times, "dtype", None)
    if getattr(dtype, "kind", "") in ("M", "m") or str(dtype).startswith("period"):
        return True
    first = next(iter(times), None) if np.ndim(times) else times
    if isinstance(first, str):
        return bool(_ISO.fullmatch(first.strip()))
    return isinstance(first, _DATED) or type(first).__name__ == "Period"


def as_stamps(times: Any) -> Any:
    """Convert dates, periods or durations to a pandas index whose differences are elapsed time."""
    try:
        import pandas
    except ImportError:
        raise ImportError("Dates need pandas. Install it, or give the times as numbers.") from None

    index = pandas.Index(_listed(times))
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "Mm" and not isinstance(index.dtype, pandas.ArrowDtype):
        return index
    entries = [entry.strip() if isinstance(entry, str) else entry for entry in index]
    if any(isinstance(entry, datetime.timedelta) for entry in entries):
        return pandas.to_timedelta(entries)
    zoned = {_has_zone(row, entry) for row, entry in enumerate(entries) if not pandas.isna(entry)}
    if len(zoned) > 1:
        raise ValueError("Some dates have a time zone and some have none. Give all or none one.")
    stamps = pandas.to_datetime(entries, format="ISO8601", utc=True in zoned).rename(index.name)
    if True not in zoned:
        return stamps
    # Offsets may differ, as across a change of the clocks. The first is the nearest to `t0`.
    return stamps.tz_convert(pandas.Timestamp(entries[stamps.notna().argmax()]).tzinfo)


def _listed(times: Any) -> Any:
    """Turn an array of Arrow, polars or xarray into one that pandas reads with its zone."""
    if hasattr(times, "to_index") and getattr(times.dtype, "tz", None):
        return times.to_index()
    if hasattr(times, "to_pylist"):
        return times.to_pylist()
    return times.to_list() if getattr(getattr(times, "dtype", None), "time_zone", None) else times


def as_periods(times: Any) -> Any:
    """Return dated `times` as a pandas index of periods, or `None` if they are instants."""
    index = sys.modules["pandas"].Index(_listed(times))
    return index if str(index.dtype).startswith("period") else None


def elapsed(stamps: Any, origin: Any, unit: Any) -> Any:
    """Return the time from `origin` to one stamp or to each of many, in multiples of `unit`."""
    try:
        return (stamps - origin) / unit
    except (OverflowError, ValueError):  # A difference in nanoseconds spans only 292 years.
        return (stamps.as_unit("us") - origin.as_unit("us")) / unit.as_unit("us")


def as_text(stamp: Any) -> str:
    """Write a date for a message, without the time of day if that is midnight."""
    return str(stamp.date() if stamp == stamp.normalize() else stamp)


def _has_zone(row: int, entry: Any) -> bool:
    if isinstance(entry, _DATED):
        return getattr(entry, "tzinfo", None) is not None
    match = _ISO.fullmatch(entry) if isinstance(entry, str) else None
    if match is None:
        raise ValueError(
            f"Expected a date such as '2024-01-31', but row {row} holds {entry!r}. Drop that row, "
            "or convert it with pandas.to_datetime(..., format=...)."
        )
    return match["zone"] is not None


@dataclass(frozen=True)
class Clock:
    """What a model's time means for dated rows: so many of `unit` since the date `origin`.

    Attributes:
        is_given: whether the caller named the origin. Otherwise it is the first date.
    """

    origin: Any
    unit: Any
    is_given: bool

    def agrees_with(self, other: Clock) -> bool:
        return bool(self.origin == other.origin and self.unit == other.unit)

    def read(self, stamps: Any) -> np.ndarray:
        """Return the model's time at each of `stamps`."""
        return np.array(elapsed(stamps, self.origin, self.unit), dtype=np.float64)

    def __str__(self) -> str:
        return f"units of {self.unit} from {self.origin}"


def read_dates(times: Any, unit: Any, t0: Any, given: Any) -> tuple[np.ndarray, Any, Clock]:
    """Return the dates `times` and the start `t0` as multiples of `unit`, and their clock.

    Time 0 is the date `given`, or else the first date.
    """
    stamps, length = as_stamps(times), _length(unit)
    origin = stamps[0] if given is None else _like("origin", given, stamps[0])
    if isinstance(t0, (str, *_DATED)) or type(t0).__name__ == "Period":
        t0 = elapsed(_like("t0", t0, origin), origin, length)
    clock = np.array(elapsed(stamps, origin, length), dtype=np.float64)
    near_epoch = stamps.dtype.kind == "M" and str(stamps[-1]).startswith("1970-01-01 00:")
    if near_epoch and 0 < clock[-1] - clock[0] < 1e-4 * len(clock):
        warn(
            f"The dates run from {stamps[0]} to {stamps[-1]}, as if pandas had read plain numbers "
            "as nanoseconds. Give pandas.to_datetime their format= or unit=, or keep them as "
            "numbers."
        )
    return clock, t0, Clock(origin, length, given is not None)


def refuse_for_numbers(first: float, **options: Any) -> None:
    """Refuse the options that only dates have, for times that are numbers."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name}={value!r} is for dates, but the times are numbers, such as {first:g}. "
                f"Parse them with pandas.to_datetime, or drop {name}."
            )


def in_days(stamps: Any) -> np.ndarray:
    """Return the days that have elapsed since the first of `stamps`."""
    return np.array(elapsed(stamps, stamps[0], _length("1D")))


def _like(name: str, value: Any, stamp: Any) -> Any:
    """Read the option `name` as a date or a duration of the same kind and zone as `stamp`."""
    try:
        duration = isinstance(stamp, datetime.timedelta) and isinstance(value, str)
        found = type(stamp)(value) if duration else as_stamps([value])[0]
        if getattr(stamp, "tzinfo", None) is not None and found.tzinfo is None:
            found = found.tz_localize(stamp.tzinfo)
        if found != found:
            raise ValueError
        elapsed(found, stamp, _length("1D"))  # This raises if the two are not of one kind.
        return found.tz_convert(stamp.tzinfo) if getattr(stamp, "tzinfo", None) else found
    except (TypeError, ValueError, AttributeError):
        number = "a number, or " if name == "t0" else ""
        raise ValueError(
            f"{name} must be {number}of one kind with the times, such as '{stamp}', but is "
            f"{value!r}."
        ) from None


def _length(unit: Any) -> Any:
    import pandas

    if unit is None:
        raise ValueError(
            "The times are dates, but no unit was given. Say how long one unit of the model's "
            "time is, such as unit='1D' or unit='365.25D'."
        )
    # pandas reads a bare number as nanoseconds, '1,5D' as 15 days, and what was meant as a month,
    # '1m' or '1MS', as a minute or a millisecond.
    bare = isinstance(unit, numbers.Number) and not isinstance(unit, np.timedelta64)
    if not bare and not (isinstance(unit, str) and re.search(r",|^[\d.\s]*(m|M|MS)?$", unit)):
        try:
            length = pandas.Timedelta(f"1{unit}" if str(unit).isalpha() else unit)
            if length > pandas.Timedelta(0):
                return length
        except ValueError:
            pass
    raise ValueError(
        "unit must be a fixed, positive length of time, such as '1min', '1h', '1D', '30.4375D' for "
        f"a month or '365.25D' for a year, but is {unit!r}."
    )


def warn_if_swapped(stamps: Any) -> None:
    """Warn of dates that come in clusters, but would be even with days and months exchanged.

    pandas takes 01/02/2024 for January 2, so monthly rows that were saved day first still rise.
    """
    if stamps.dtype.kind != "M" or stamps.day.max() > 12:
        return
    days = sorted(set(stamps.date))
    gaps = np.diff([day.toordinal() for day in days])
    swapped = np.diff([day.replace(month=day.day, day=day.month).toordinal() for day in days])
    if len(days) < 4 or swapped.max() >= 4 * swapped.min():
        return
    if gaps.max() / gaps.min() > 5 * swapped.max() / swapped.min():
        row = int(np.argmax(stamps.day != stamps.month))
        warn(
            f"Days and months look swapped: row {row} is {stamps[row]:%d %B %Y}, and the dates "
            "would be evenly spaced the other way round. If so, read them with a date_format such "
            "as '%d/%m/%Y'. If they are right, give the times as numbers."
        )
