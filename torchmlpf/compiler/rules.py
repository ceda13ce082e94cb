"""These rules implement torch's operations on whole arrays of symbolic scalars.

A rule takes an `Operation` and then that one's own arguments. It returns an array of `Value` for
each result.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..errors import NotFusable
from . import functions as f
from . import operations as ops
from .graph import MAX_NODES, Graph, Value
from .linalg import LINALG


class Tracing(Protocol):
    """This is what a rule needs of the tracer that applies it."""

    graph: Graph

    def traced(self, tensor: Tensor) -> bool: ...
    def read(self, operand: Any, dtype: torch.dtype | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class Operation:
    """This is one call of `func`, whose first result has the shape and the dtype of `out`."""

    tracer: Tracing
    name: str
    func: Any
    out: Tensor

    def read(self, operand: Any) -> np.ndarray:
        return self.tracer.read(operand, self.out.dtype)


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # NumPy would warn of a flag that a NaN constant has set.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _pointwise(call: Operation, *args: Any, **options: Any) -> np.ndarray:
    dtype = torch.result_type(args[0], args[-1]) if call.name in ops.PREDICATES else call.out.dtype
    arrays = [None if arg is None else call.tracer.read(arg, dtype) for arg in args]
    return each(lambda *values: ops.pointwise(call.name, *values, **options), *arrays)


def _where(call: Operation, mask: Tensor, chosen: Any, other: Any) -> np.ndarray:
    return each(Value.select, call.tracer.read(mask), call.read(chosen), call.read(other))


def _reduced(
    rule: Callable[[Sequence[Value]], Value], values: np.ndarray, dims: Any, out: Tensor
) -> np.ndarray:
    named = np.atleast_1d(dims).tolist() if dims is not None and values.ndim else []
    axes = named or list(range(values.ndim))
    rows = np.moveaxis(values, axes, range(-len(axes), 0)).reshape(out.numel(), -1)
    return np.array([rule(row) for row in rows], dtype=object).reshape(out.shape)


def _reduction(call: Operation, x: Tensor, dim: Any = None, *_: Any, **__: Any) -> np.ndarray:
    return _reduced(ops.REDUCTIONS[call.name], call.read(x), dim, call.out)


def _norm(call: Operation, x: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Any:
    return _reduced(lambda row: ops.norm(row, order), call.read(x), dim, call.out)


def _variance(
    call: Operation, x: Tensor, dim: Any = None, *, correction: Any = None, **_: Any
) -> Any:
    lost = 1 if correction is None else correction
    variance = _reduced(lambda row: ops.variance(row, lost), call.read(x), dim, call.out)
    return each(f.sqrt, variance) if call.name == "std" else variance


def _extreme(call: Operation, x: Tensor, dim: int | None = None, *_: Any) -> Any:
    values, which = call.tracer.read(x), call.name[-3:]
    beats = operator.gt if which == "max" else operator.lt
    place = _reduced(lambda row: ops.first_extreme(row, beats), values, dim, call.out)
    if call.name.startswith("arg"):
        return place
    value = _reduced(ops.REDUCTIONS["a" + which], values, dim, call.out)
    return value if dim is None else (value, place)


def _scan(call: Operation, x: Tensor, dim: int, *_: Any, **__: Any) -> np.ndarray:
    values = np.atleast_1d(call.read(x)).swapaxes(dim, -1)
    rows = [ops.SCANS[call.name](row) for row in values.reshape(-1, values.shape[-1])]
    return np.array(rows, dtype=object).reshape(values.shape).swapaxes(dim, -1).reshape(x.shape)


def _layer_norm(call: Operation, x: Tensor, shape: Any, gain: Any, bias: Any, eps: float) -> Any:
    values, dims = call.read(x), list(range(-len(shape), 0))
    like = torch.empty(*x.shape[: -len(shape)], *[1] * len(shape))
    mean = _reduced(ops.REDUCTIONS["mean"], values, dims, like)
    scale = _reduced(lambda row: 1 / f.sqrt(ops.variance(row, 0) + eps), values, dims, like)
    scaled = (values - mean) * scale * call.read(1 if gain is None else gain)
    return scaled + call.read(0 if bias is None else bias), mean, scale


def _product(call: Operation, *args: Tensor, alpha: Any = 1, beta: Any = 1) -> np.ndarray:
    if call.out.numel() * args[-2].shape[-1] > MAX_NODES // 2:
        raise NotFusable(f"its {call.name} of shape {tuple(args[-1].shape)} is faster in torch")
    *bias, left, right = map(call.read, args)
    product = np.asarray(left @ right * alpha, dtype=object)
    return product + bias[0] * beta if bias and beta else product


def _cross(call: Operation, left: Tensor, right: Tensor, dim: int = -1) -> np.ndarray:
    a, b = call.read(left), call.read(right)
    return np.roll(a * np.roll(b, -1, dim) - np.roll(a, -1, dim) * b, -1, dim)


def _search(call: Operation, *args: Tensor, right: bool = False, **how: Any) -> np.ndarray:
    table, x = args if call.name == "searchsorted" else args[::-1]
    if call.tracer.traced(table) or table.ndim != 1 or how.get("sorter") is not None:
        raise NotFusable(f"it uses {call.func} on other than a constant, sorted row")
    inclusive, entries = right or how.get("side") == "right", table.detach().numpy()
    return each(lambda value: ops.count_below(entries, value, inclusive), call.tracer.read(x))


def _move(call: Operation, source: Any, *args: Any, **options: Any) -> np.ndarray:
    """Trace an operation that only rearranges entries, by running it on their node indices."""

    def numbered(part: Any) -> Tensor:
        return torch.from_numpy(each(lambda value: value.index, call.read(part)).astype(np.int64))

    if call.name == "constant_pad_nd":
        args = args[0], int(numbered(args[1] if len(args) > 1 else 0))
    source = numbered(source) if isinstance(source, Tensor) else [numbered(p) for p in source]
    nodes = call.tracer.graph.nodes
    return each(lambda i: nodes[i], call.func(source, *args, **options).numpy())


def _pick(call: Operation, source: Tensor, *args: Any, **options: Any) -> np.ndarray:
    """Trace an operation that selects entries. A computed index out of range gives NaN."""
    tracer, out = call.tracer, call.out
    if call.name == "index":
        given = {dim: index for dim, index in enumerate(args[0]) if index is not None}
    else:
        given = {args[0] % source.ndim: args[1]}
    computed = {dim: index for dim, index in given.items() if tracer.traced(index)}
    if not computed:
        return _move(call, source, *args, **options)
    apart = max(given) - min(given) >= len(given)
    if apart or not out.is_floating_point() or any(i.dtype == torch.bool for i in given.values()):
        raise NotFusable(f"it picks entries by a computed index or mask, with {call.func}")
    # The tracer has set the computed indices to 0, so this is where each search starts.
    places = torch.arange(source.numel()).reshape(source.shape)
    starts = call.func(places, *args, **options).numpy()
    after = (None,) * (0 if call.name == "gather" else source.ndim - 1 - max(given))
    indices = [tracer.read(index, torch.int64)[(..., *after)] for index in computed.values()]
    axes = [(source.shape[dim], places.stride(dim)) for dim in computed]
    entries = tracer.read(source).ravel() if tracer.traced(source) else source.detach().numpy()

    def entry(start: int, *index: Value) -> Value:
        offset, inside = index[0].like(0), tracer.graph.constant(True, "bool")
        for i, (size, stride) in zip(index, axes, strict=True):
            offset = offset + (i < 0).select(i + size, i) * stride
            inside = inside & (i >= -size) & (i < size)
        if not tracer.traced(source):
            return inside.select(tracer.graph.lookup(entries, offset + start), math.nan)
        value = entries[start]
        for parts in itertools.product(*(range(0, size * step, step) for size, step in axes)):
            value = offset.equals(sum(parts)).select(entries[start + sum(parts)], value)
        return inside.select(value, math.nan)

    return each(entry, starts, *indices)


def _put(
    call: Operation, target: Tensor, indices: Any, new: Tensor, accumulate: bool = False
) -> Any:
    given = [index for index in indices if index is not None]
    if any(map(call.tracer.traced, given)):
        if len(given) > 1 or given[0].dtype != torch.bool or new.numel() > 1 or accumulate:
            raise NotFusable(f"it writes entries by a computed index or mask, with {call.func}")
        after = (None,) * (target.ndim - len(indices) + 1 - given[0].ndim)
        return _where(call, given[0][(..., *after)], new.reshape(()), target)
    places = torch.ops.aten.index(torch.arange(target.numel()).reshape(target.shape), indices)
    result = call.read(target).flatten()
    for place, value in np.broadcast(places.numpy(), call.read(new)):
        result[place] = result[place] + value if accumulate else value
    return result.reshape(target.shape)


def _log_sigmoid(call: Operation, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the result twice. torch expects a buffer too, which the backward rule ignores."""
    return _pointwise(call, x), _pointwise(call, x)


PICKS = ("index", "index_select", "gather")
_MOVES = """clone cat stack roll flip repeat diag_embed tril triu constant_pad_nd select_backward
slice_backward diagonal_backward""".split()

RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys([*ops.POINTWISE, *ops.PREDICATES], _pointwise),
    **dict.fromkeys(ops.REDUCTIONS, _reduction),
    **dict.fromkeys(ops.SCANS, _scan),
    **dict.fromkeys(_MOVES, _move),
    **dict.fromkeys(PICKS, _pick),
    **dict.fromkeys(("max", "min", "argmax", "argmin"), _extreme),
    **dict.fromkeys(("var", "std"), _variance),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"), _product),
    **LINALG,
    **dict.fromkeys(("searchsorted", "bucketize"), _search),
    **dict.fromkeys(("copy", "fill"), lambda call, _, new, *__: call.read(new)),
    "_to_copy": lambda call, x, **_: call.read(x),
    "zero": lambda call, _: call.read(0),
    "where": _where,
    "masked_fill": lambda call, x, mask, new: _where(call, mask, new, x),
    "index_put": _put,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "native_layer_norm": _layer_norm,
    "log_sigmoid_forward": _log_sigmoid,
}
