"""How results show themselves: as lines of text, as a `DataFrame`, and along a plot's axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations, ObservedPath
from ..tables import number, table, with_error
from . import plots
from .entries import Total

NO_STDERR = "(no standard error from one replicate: pass replicates=16)"
_SHOWN = 8


def headline(name: str, value: Tensor, stderr: Tensor | None, bias: Tensor | None) -> str:
    """Format an estimate and its errors as one line, or as a table of a batch's first entries."""
    rows = []
    for i in range(min(value.numel(), _SHOWN)):
        own, error = value.flatten()[i], None if stderr is None else stderr.flatten()[i]
        place = str(list(map(int, np.unravel_index(i, value.shape))))
        rows.append([place, with_error(own, error)])
        if bias is not None:
            rows[-1].append(number(bias.flatten()[i], error, signed=True))
    if value.numel() == 1:
        return f"{name}  " + "   time-step bias ".join(rows[0][1:])
    text = table(["entry", name, "time-step bias"][: len(rows[0])], rows)
    if value.numel() > _SHOWN:
        text += f"\n({value.numel() - _SHOWN:,} more, in the shape {tuple(value.shape)})"
    return text


def total_lines(log_likelihood: Tensor, total: Total | None) -> list[str]:
    """Format the log-likelihood summed over a list of several series, or else nothing."""
    if total is None or log_likelihood.shape[-1] == 1:
        return []
    return [headline("total log-likelihood", log_likelihood.sum(-1), total.stderr, total.bias)]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def engine_line(engine: str, reason: str | None) -> str:
    return f"engine: {engine}" + (f" (not fused, as {reason})" if reason else "")


def proposal_line(proposal: str, declined: str | None) -> str:
    return f"proposal: {proposal}" + f" (no guide, as {declined})" * bool(declined)


def single_series(data: Any, mean: Tensor, call: str) -> Observations | ObservedPath:
    """Return the data of a result, and refuse a result that has batch axes."""
    if mean.ndim != 2:
        first = ", ".join("0" * (mean.ndim - 2))
        raise ValueError(
            f"{call} shows one series, but this result has the batch axes "
            f"{tuple(mean.shape[:-2])}. Pick an entry, as in result[{first}].{call}()."
        )
    return data


def axis_and_values(data: Observations | ObservedPath) -> tuple[Any, Tensor]:
    """Return the times and values to plot. A path is shown as its mean slope over each step."""
    if isinstance(data, ObservedPath):
        ends = data.values[: len(data) * data._points + 1 : data._points]
        return data.times, ends.diff(dim=0) / data.step
    return data.times if data._dates is None else data._dates, data.values


def column_labels(data: Observations | ObservedPath) -> tuple[str, ...]:
    """Label the columns of the data for a plot or a message, by any names that they have."""
    width = data.values.shape[1]
    return data._columns or (("data",) if width == 1 else tuple(f"y[{j}]" for j in range(width)))


def shown_data(data: Observations | ObservedPath, fitted: Tensor | None = None) -> plots.Rows:
    """Describe the data for a plot. `fitted` is as in `plots.Rows`."""
    times, values = map(plots.as_array, axis_and_values(data))
    labels, is_path = column_labels(data), isinstance(data, ObservedPath)
    if is_path:
        labels = tuple(f"slope of {'the path' if n == 'data' else n}" for n in labels)
    index: Any = data.index
    name = getattr(index, "name", None)
    axis = name if isinstance(name, str) and np.array_equal(index, times) else "time"
    return plots.Rows(times, values, labels, axis, is_path, plots.as_array(fitted))


def stacked_frames(frames: Sequence[Any]) -> Any:
    """Join the `DataFrame`s of a list of series, with each one's number before its own index."""
    import pandas

    return pandas.concat(frames, keys=range(len(frames)), names=["series"])


def frame(
    data: Observations | ObservedPath, columns: dict[str, Tensor], names: Sequence[str] | None
) -> Any:
    """Make a `DataFrame` of columns `(T,)`, and of columns `(T, k)` that have components.

    These become `mean_S`, `mean_I`, ... by their `names`, or else `mean_0`, `mean_1`, ... if there
    are several.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with `pip install pandas`.") from None
    flat = {}
    for name, values in columns.items():
        array = values.detach().to("cpu", torch.float64).numpy()
        if array.ndim == 1 or (array.shape[1] == 1 and not names):
            flat[name] = array.ravel()
        else:
            labels = names or range(array.shape[1])
            flat |= {f"{name}_{j}": column for j, column in zip(labels, array.T, strict=True)}
    index = pandas.Index(data.times.numpy(), name="time") if data.index is None else data.index
    return pandas.DataFrame(flat, index=index)
