"""How results show themselves: as lines of text, as a `DataFrame`, and as a plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations
from ..data.paths import ObservedPath
from ..tables import number, table, with_error
from . import plots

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


def likelihood_lines(result: Any, shows_bias: bool = True) -> list[str]:
    """Format a result's log-likelihood, and then its sum if that is over several series."""
    value, total = result.log_likelihood, result._total
    stderr, bias = (part and part.log_likelihood for part in (result.stderr, result.bias))
    lines = [headline("log-likelihood", value, stderr, bias if shows_bias else None)]
    if total is not None and value.shape[-1] != 1:
        bias = total.bias if shows_bias else None
        lines.append(headline("total log-likelihood", value.sum(-1), total.stderr, bias))
    return lines


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def with_provenance(result: Any, lines: Sequence[str], settings: Sequence[str]) -> str:
    """End a result's `lines` with its `settings` and cost, and any proposal and engine it has."""
    lines = [*lines, ", ".join([*settings, f"{result.cost:.2g} particle-steps"])]
    if hasattr(result, "proposal"):
        why = f" (no guide, as {result._declined})" if result._declined else ""
        lines.append(f"proposal: {result.proposal}{why}")
    if hasattr(result, "engine"):
        why = f" (not fused, as {result.engine_reason})" if result.engine_reason else ""
        lines.append(f"engine: {result.engine}{why}")
    return "\n".join(lines)


def single_series(data: Any, mean: Tensor, call: str) -> Observations | ObservedPath:
    """Return the data of a result, and refuse a result that has batch axes."""
    if mean.ndim != 2:
        first = ", ".join("0" * (mean.ndim - 2))
        raise ValueError(
            f"{call} shows one series, but this result has the batch axes "
            f"{tuple(mean.shape[:-2])}. Pick an entry, as in result[{first}].{call}()."
        )
    return data


def column_labels(data: Observations | ObservedPath) -> tuple[str, ...]:
    """Label the columns of the data for a plot or a message, by any names that they have."""
    width = data.values.shape[1]
    return data._columns or (("data",) if width == 1 else tuple(f"y[{j}]" for j in range(width)))


def shown_data(data: Observations | ObservedPath, fitted: Tensor | None = None) -> plots.Rows:
    """Describe the data for a plot. `fitted` is as in `plots.Rows`.

    A path is shown as its mean slope over each step.
    """
    labels, is_path = column_labels(data), isinstance(data, ObservedPath)
    if isinstance(data, ObservedPath):
        ends = data.values[: len(data) * data._points + 1 : data._points]
        times, values = data.times, ends.diff(dim=0) / data.step
        labels = tuple(f"slope of {'the path' if n == 'data' else n}" for n in labels)
    else:
        times, values = data.times if data._dates is None else data._dates, data.values
    times = plots.as_array(times)
    index: Any = data.index
    name = getattr(index, "name", None)
    axis = name if isinstance(name, str) and np.array_equal(index, times) else "time"
    return plots.Rows(times, plots.as_array(values), labels, axis, is_path, plots.as_array(fitted))


def _quantiles(result: Any) -> dict[float, Tensor]:
    """Return a result's quantiles by their probabilities, if it has any."""
    found = getattr(result, "quantiles", None)
    return {} if found is None else dict(zip(result._probabilities, found, strict=True))


def state_plot(result: Any, name: str, fitted: Tensor | None = None, **options: Any) -> Any:
    """Plot a result's mean, under this `name`, with the `options` of `plots.state_figure`."""
    rows = shown_data(single_series(result._data, result.mean, "plot"), fitted)
    curves = plots.Curves.of(result.mean, result.variance, _quantiles(result), name)
    return plots.state_figure(rows, curves, result._names, **options)


def quantile_columns(result: Any) -> dict[str, Tensor]:
    """Name the columns of a result's quantiles by their probabilities, as in `5%`."""
    return {f"{100 * p:.12g}%": values for p, values in _quantiles(result).items()}


def moment_frame(result: Any, **more: Tensor) -> Any:
    """Make the `DataFrame` of a result's moments, errors and quantiles, and of `more` columns."""
    data = single_series(result._data, result.mean, "to_pandas")
    columns = {"mean": result.mean, "variance": result.variance}
    for name in ("stderr", "bias"):
        if (errors := getattr(result, name)) is not None:
            columns[name] = errors if isinstance(errors, Tensor) else errors.mean
    return frame(data, columns | quantile_columns(result) | more, result._names)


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
