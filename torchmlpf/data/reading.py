"""These functions turn tensors, arrays, lists and pandas objects into values and times."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import refuse_gradient, refuse_transforms

_UNREAL = (complex, np.timedelta64)  # Both count as a Number, but neither is a real number.


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame, pandas.Index))


def read_values(values: Any, name: str = "values") -> tuple[Tensor, Tensor]:
    """Copy `values` into a float tensor of shape `(T, k)`, with NaN for what is missing.

    Float arrays keep their precision; lists, integers and booleans take torch's default dtype. The
    second tensor has all the digits that came, and is the first one unless that has lost some.
    """
    if isinstance(values, (list, tuple)) and _stackable(values):
        values = torch.stack(values)
    table = values.clone() if isinstance(values, Tensor) else _from_other(values, name)
    refuse_transforms(table)
    if table.is_complex():
        raise ValueError(f"{name} must be real, but is complex. Pass the two parts as columns.")
    if table.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (T,) or (T, k), but has shape {tuple(table.shape)}. "
            "For several series, make one object per series and pass a list of them."
        )
    if table.numel() == 0:
        raise ValueError(
            f"{name} has no rows: its shape is {tuple(table.shape)}. Give at least one."
            if len(table) == 0
            else f"{name} has no columns. If it came from a file, check the separator."
        )
    has_precision = table.is_floating_point() and (
        hasattr(values, "__array__") or _has_masks(values)
    )
    table = table.reshape(len(table), -1)
    table = table.float() if table.is_floating_point() and table.itemsize <= 4 else table.double()
    if not table.is_meta and table.isinf().any():
        row = int(table.isinf().any(-1).nonzero()[0])
        raise ValueError(
            f"{name} must be finite, but row {row} is {table[row].tolist()}. "
            "Mark a missing value with NaN."
        )
    # The default dtype would round whole numbers beyond this.
    if has_precision or (table.abs() > 2**24).any():
        return table, table
    return table.to(torch.get_default_dtype()), table


def _has_masks(values: Any) -> bool:
    return isinstance(values, (list, tuple)) and any(map(np.ma.isMaskedArray, values))


def _stackable(rows: Sequence[Any]) -> bool:
    return all(isinstance(row, Tensor) for row in rows) and len({row.shape for row in rows}) == 1


def _from_other(values: Any, name: str) -> Tensor:
    if is_pandas(values):
        frame = values if values.ndim == 2 else values.to_frame()
        columns = [
            _numbers(np.asarray(column), f"column {label!r} of {name}")
            for label, column in frame.items()
        ]
        return torch.from_numpy(np.stack(columns, -1) if columns else np.empty(frame.shape))
    if _has_masks(values):
        values = np.ma.stack(values)  # np.array would drop the masks.
    if isinstance(values, np.ma.MaskedArray):
        array = _numbers(np.where(np.ma.getmaskarray(values), np.nan, values.data), name)
        return torch.from_numpy(array)
    try:
        array = np.asarray(values)
    except ValueError:
        lengths = [np.size(row) for row in values]
        row = next((i for i, n in enumerate(lengths) if n != lengths[0]), 0)
        raise ValueError(
            f"Rows of {name} must be of one length, but row {row} has {lengths[row]} entries and "
            f"row 0 has {lengths[0]}. Fill the gaps with NaN."
        ) from None
    if array.dtype.kind in "US":
        array = np.array(values, dtype=object)
    return torch.from_numpy(_numbers(array, name))


def _numbers(array: np.ndarray, where: str) -> np.ndarray:
    """Return a writable copy in a dtype that torch has. Text is refused and never parsed."""
    if array.dtype == np.uint64:
        return array.astype(np.float64, order="C")
    if array.dtype.kind in "biu":
        return array.astype(np.int64, order="C")
    if array.dtype.kind == "f":
        return array.astype(np.float32 if array.itemsize <= 4 else np.float64, order="C")
    out = np.empty(array.shape, dtype=np.float64)
    text = []
    for index, entry in np.ndenumerate(array if array.dtype.kind in "Mm" else array.astype(object)):
        if entry is None or type(entry).__name__ == "NAType":
            out[index] = np.nan
        elif isinstance(entry, (numbers.Number, np.bool_)) and not isinstance(entry, _UNREAL):
            out[index] = float(entry)  # type: ignore[arg-type]
        else:
            text.append((index[0] if index else 0, entry))
    if text:
        # One bad cell makes pandas read its whole column as text, so point at that cell.
        row, entry = next((pair for pair in text if not _reads_as_number(pair[1])), text[0])
        raise ValueError(
            f"Expected numbers in {where}, but row {row} holds {entry!r}. Convert it first: "
            "pandas.read_csv takes sep=, decimal=',', thousands=, na_values= and index_col=."
        )
    return out


def _reads_as_number(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError):
        return False
    return True


def read_exactly(values: Any, name: str = "values") -> Tensor:
    """Read `values` as `read_values` does, but in float64 and with all the digits of a list."""
    return read_values(values, name)[1].double()


def precision_of(number: Any) -> float:
    """Return the relative precision of the dtype that a number came in."""
    return 2.0**-23 if str(getattr(number, "dtype", "")).endswith("float32") else 2.0**-52


def read_times(times: Any) -> tuple[np.ndarray, float]:
    """Return numeric times in float64, and the relative precision of the dtype they came in."""
    refuse_gradient("times", times)
    array = times.detach().cpu().numpy() if isinstance(times, Tensor) else np.asarray(times)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"times must have shape (T,), but has shape {array.shape}.")
    if array.dtype.kind not in "biuf" and any(isinstance(t, str) for t in array.tolist()):
        text = [i for i, t in enumerate(array.tolist()) if isinstance(t, str)]
        row = next((i for i in text if not _reads_as_number(array[i])), text[0])
        raise ValueError(
            f"Expected numbers or dates in times, but row {row} holds the text "
            f"{str(array[row])!r}. Convert it first, with pandas.to_datetime(..., format=...)."
        )
    if isinstance(times, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(times), np.nan, array)
    precision = np.finfo(array.dtype if array.dtype.kind == "f" else np.float64).eps
    return _numbers(array, "times").astype(np.float64), float(precision)


def require_ordered(times: np.ndarray, labels: Any = None) -> None:
    """Refuse times that are not finite or that fall, naming the first such row."""
    shown = times if labels is None else labels
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise ValueError(
            f"Times must be finite, but row {row} is {shown[row]}. Drop that row or give it a time."
        )
    if (np.diff(times) < 0).any():
        row = int(np.argmax(np.diff(times) < 0)) + 1
        raise ValueError(
            f"Times must not fall, but row {row} is {shown[row]}, after {shown[row - 1]}. Sort "
            "the rows, oldest first, and check that days and months were read in the right order."
        )
