"""Runs torch code on stand-in tensors, and records what happens to each of their entries.

Beside the storage of each traced tensor lies a shadow that holds, for each entry, the number of a
`Value`. Views share a storage and so its shadow, which makes slicing, broadcasting and writing in
place come out right with no code of their own. Any other tensor is a constant.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ...errors import NotFusable
from . import operations as ops
from .graph import MAX_NODES, Graph, Value

DTYPES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "bool",
}
_READS = "it takes a value out of torch, by {}; use torch's own functions, and torch.where for `if`"


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple)):
        for part in value:
            yield from _tensors(part)


def _dtype(dtype: torch.dtype) -> str:
    if dtype not in DTYPES:
        raise NotFusable(f"it computes in {dtype}")
    return DTYPES[dtype]


def _each(function: Callable[..., Value], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first trace imports torch.compile, which takes seconds

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with _Watchman(self), self:
            yield

    def stand_in(self, values: Any, dtype: torch.dtype) -> Tensor:
        """A tensor that stands for an array of `Value`. It holds NaN, so that a leak shows."""
        array = np.asarray(values, dtype=object)
        tensor = torch.full(array.shape, math.nan, dtype=dtype, device="cpu")
        self._write(tensor, array)
        return tensor

    def traced(self, tensor: Tensor) -> bool:
        return tensor.untyped_storage()._cdata in self._shadows

    def read(self, operand: Any, dtype: torch.dtype | None = None) -> np.ndarray:
        """The values of a tensor or a number, cast to `dtype`."""
        target = _dtype(dtype or operand.dtype)
        if not isinstance(operand, Tensor):
            return _each(lambda number: self.graph.constant(number, target), operand)
        if self.traced(operand):
            return _each(lambda i: self.graph.nodes[i].to(target), self._numbers(operand))
        if operand.numel() > MAX_NODES:
            raise NotFusable(f"it uses a tensor of {operand.numel()} entries")
        if operand.isnan().any():
            raise NotFusable(_READS.format("a route that cannot be traced"))
        own = _dtype(operand.dtype)
        return _each(lambda v: self.graph.constant(v, own).to(target), operand.detach().numpy())

    def _numbers(self, tensor: Tensor) -> np.ndarray:
        shadow = self._shadows[tensor.untyped_storage()._cdata][1]
        strides = [8 * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(
            shadow[tensor.storage_offset() :], tensor.shape, strides
        )

    def _write(self, tensor: Tensor, values: np.ndarray, keep: bool = False) -> None:
        storage, target = tensor.untyped_storage(), _dtype(tensor.dtype)
        if not self.traced(tensor):
            size = storage.nbytes() // tensor.element_size()
            shadow = np.zeros(size, dtype=np.int64)
            if keep:
                shadow[:] = _each(lambda v: v.index, self.read(tensor.as_strided((size,), (1,), 0)))
            self._shadows[storage._cdata] = tensor, shadow  # held, or its address could be reused
        self._numbers(tensor)[...] = _each(lambda v: v.to(target).index, values)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotFusable(f"it draws random numbers of its own, with {func}")
        if name in ("scalar_tensor", "full", "full_like", "new_full"):
            out = func(*args, **kwargs)
            self._write(out, self.read(args[-1], out.dtype))  # it may be a deliberate NaN
            return out
        if "empty" in name:
            return func(*args, **kwargs).zero_()
        operands = list(_tensors([*args, *kwargs.values()]))
        if not any(map(self.traced, operands)) or name.endswith("_like") or name.startswith("new_"):
            return func(*args, **kwargs)
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            out = func(*args, **kwargs)
            if all(part.dtype == args[0].dtype for part in _tensors(out)):
                return out
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise NotFusable(_READS.format("float(), .item(), the math module or an `if`"))
        if name == "_linalg_check_errors":
            return None
        in_place = name.endswith("_") and not name.endswith("__")
        name = name.removesuffix("_") if in_place else name
        rule = self._rule(name)
        if rule is None or "out" in kwargs:
            return self._decomposed(func, args, kwargs)
        # In place, the result must be worked out before the operation spoils its constant input.
        result = args[0] if in_place else func(*args, **kwargs)
        out = next(_tensors(result))
        self._write(out, rule(name, func, out, *args, **kwargs), keep=in_place)
        if name == "linalg_cholesky_ex":
            self._write(result[1], self.read(0, result[1].dtype))
        return func(*args, **kwargs) if in_place else result

    def _decomposed(self, func: Any, args: Any, kwargs: Any) -> Any:
        """torch can spell many operations in simpler ones."""
        try:
            if func not in decomposition_table:
                raise NotFusable
            with self:
                return decomposition_table[func](*args, **kwargs)
        except NotFusable:
            raise NotFusable(f"it uses the operation {func}") from None

    def _rule(self, name: str) -> Callable[..., np.ndarray] | None:
        if name in ops.POINTWISE or name in ops.PREDICATES:
            return self._pointwise
        if name in ops.REDUCTIONS or name == "linalg_vector_norm":
            return self._reduction
        if name in ops.MOVES:
            return self._move
        return getattr(self, _RULES[name]) if name in _RULES else None

    def _pointwise(self, name: str, _: Any, out: Tensor, *args: Any, **kwargs: Any) -> np.ndarray:
        if name in ops.PREDICATES:
            rule, dtype = ops.PREDICATES[name], torch.result_type(args[0], args[-1])
        else:
            rule, dtype = ops.POINTWISE[name], out.dtype
        arrays = [None if arg is None else self.read(arg, dtype) for arg in args]
        return _each(lambda *values: rule(*values, **kwargs), *arrays)

    def _where(self, name: str, _: Any, out: Tensor, *args: Any) -> np.ndarray:
        mask, chosen, other = args if name == "where" else (args[1], args[2], args[0])
        return _each(
            Value.select, self.read(mask), *(self.read(a, out.dtype) for a in (chosen, other))
        )

    def _copy(self, name: str, _: Any, out: Tensor, *args: Any, **kwargs: Any) -> np.ndarray:
        return self.read(0 if name == "zero" else args[name != "_to_copy"], out.dtype)

    def _reduction(
        self, name: str, _: Any, out: Tensor, x: Tensor, *args: Any, **kwargs: Any
    ) -> np.ndarray:
        values = self.read(x, out.dtype)
        if name == "linalg_vector_norm":
            order, args = args[0] if args else 2, args[1:]
            if order not in (1, 2):
                raise NotFusable(f"it takes a norm of order {order}")
            values = _each(abs, values) if order == 1 else values * values
        dims = np.atleast_1d(args[0]) if args and args[0] is not None else ()
        axes = [int(d) for d in dims if values.ndim] or list(range(values.ndim))
        rows = np.moveaxis(values, axes, range(-len(axes), 0)).reshape(out.numel(), -1)
        reduced = np.array([ops.REDUCTIONS.get(name, ops.total)(row) for row in rows], dtype=object)
        if name == "linalg_vector_norm" and order == 2:
            reduced = _each(ops.POINTWISE["sqrt"], reduced)
        return reduced.reshape(out.shape)

    def _move(
        self, name: str, func: Any, out: Tensor, source: Any, *args: Any, **kwargs: Any
    ) -> np.ndarray:
        if any(map(self.traced, _tensors(args))):
            return self._table_entry(name, source, *args)

        def numbered(part: Tensor) -> Tensor:
            numbers = _each(lambda v: v.index, self.read(part, out.dtype))
            return torch.from_numpy(numbers.astype(np.int64))

        source = numbered(source) if isinstance(source, Tensor) else [numbered(p) for p in source]
        return _each(lambda i: self.graph.nodes[i], func(source, *args, **kwargs).numpy())

    def _table_entry(self, name: str, table: Any, *args: Any) -> np.ndarray:
        indices = args[0] if name == "index" and not self.traced(table) else ()
        if len(indices) != table.ndim or any(i is None or i.dtype == torch.bool for i in indices):
            raise NotFusable(f"it picks entries by a computed index or mask, with aten.{name}")
        entries = table.detach().numpy()

        def entry(*index: Value) -> Value:
            flat, inside = index[0].like(0), self.graph.constant(True, "bool")
            for i, size in zip(index, entries.shape, strict=True):
                flat = flat * size + (i < 0).select(i + size, i)
                inside = inside & (i >= -size) & (i < size)
            return inside.select(self.graph.lookup(entries, flat), math.nan)

        return _each(entry, *(self.read(i, torch.int64) for i in indices))

    def _search(
        self, name: str, _: Any, out: Tensor, table: Tensor, x: Tensor, **how: Any
    ) -> np.ndarray:
        if self.traced(table) or table.ndim != 1 or how.get("sorter") is not None:
            raise NotFusable("it uses aten.searchsorted on other than a constant, sorted row")
        inclusive = bool(how.get("right") or how.get("side") == "right")
        return _each(lambda v: ops.count_below(table.detach().numpy(), v, inclusive), self.read(x))

    def _product(self, name: str, _: Any, out: Tensor, *args: Tensor, **scales: Any) -> np.ndarray:
        if out.numel() * args[-2].shape[-1] > MAX_NODES // 2:
            raise NotFusable(f"its {name} of shape {tuple(args[-1].shape)} is faster in torch")
        *bias, left, right = (self.read(arg, out.dtype) for arg in args)
        product = np.asarray(left @ right, dtype=object)
        return (
            product * scales.get("alpha", 1) + bias[0] * scales.get("beta", 1) if bias else product
        )

    def _triangular(self, name: str, _: Any, out: Tensor, *args: Tensor, **how: Any) -> np.ndarray:
        if how.get("upper") or how.get("unitriangular") or not how.get("left", True):
            raise NotFusable(f"it uses aten.{name} on other than a plain lower triangle")
        rule = ops.cholesky if name == "linalg_cholesky_ex" else ops.solve_lower
        batch, result = out.shape[:-2], np.empty(out.shape, dtype=object)
        arrays = [np.broadcast_to(self.read(a, out.dtype), (*batch, *a.shape[-2:])) for a in args]
        for index in np.ndindex(*batch):
            result[index] = rule(*(array[index] for array in arrays))
        return result


_RULES = {
    **dict.fromkeys(("where", "masked_fill"), "_where"),
    **dict.fromkeys(("_to_copy", "copy", "fill", "zero"), "_copy"),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "addmm"), "_product"),
    **dict.fromkeys(("linalg_cholesky_ex", "linalg_solve_triangular"), "_triangular"),
    "searchsorted": "_search",
}


class _Watchman(TorchFunctionMode):
    """Stops the calls that read a tensor's memory without passing through the dispatcher."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr"):
            if self.tracer.traced(args[0]):
                raise NotFusable(_READS.format(f".{name}()"))
        elif name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            listed = _tensors([arg for arg in args if isinstance(arg, (list, tuple))])
            if any(map(self.tracer.traced, listed)):
                raise NotFusable(f"it copies tensors into torch.{name}([...]); use torch.stack")
        return func(*args, **(kwargs or {}))
