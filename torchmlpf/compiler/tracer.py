"""The tracer runs torch code on stand-in tensors, and records what happens to each entry.

Each traced tensor's storage has a shadow array that holds, for each entry, the index of a `Value`
in the graph. Views share a storage and so its shadow, which makes slicing, broadcasting and writing
in place come out right with no code of their own. Any other tensor is a constant.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode

from ..checks import QuietMode, tensors_in
from ..errors import NotFusable
from .graph import MAX_NODES, Graph
from .rules import PICKS, RULES, Operation, each

DTYPES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "bool",
}
_READS = "it takes a value out of torch, by {}; use torch's own functions, and torch.where for `if`"
_AS_NUMBER = "float(), .item(), the math module or an `if`"
EXITS = {
    **dict.fromkeys(("item", "__float__", "__int__", "__index__", "__bool__"), _AS_NUMBER),
    **dict.fromkeys(("numpy", "__array__", "__dlpack__"), "NumPy or another array library"),
    **{name: f".{name}()" for name in "tolist data_ptr apply_ map_ map2_ __reduce_ex__".split()},
}
FROM_LISTS = ("tensor", "as_tensor", "asarray", "new_tensor")


def _dtype(dtype: torch.dtype) -> str:
    if dtype not in DTYPES:
        raise NotFusable(f"it computes in {dtype}")
    return DTYPES[dtype]


class Tracer(QuietMode):
    """Records in `graph` what is done to the tensors that `write` has given symbolic values."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._refusal: NotFusable | None = None

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with _DirectReadMode(self), self:
            yield
        if self._refusal is not None:
            raise self._refusal

    def traced(self, tensor: Tensor) -> bool:
        return tensor.untyped_storage()._cdata in self._shadows

    def read(self, operand: Any, dtype: torch.dtype | None = None) -> np.ndarray:
        """Return the symbolic values of a tensor or a number, cast to `dtype`."""
        target = _dtype(dtype or operand.dtype)
        if not isinstance(operand, Tensor):
            return each(lambda number: self.graph.constant(number, target), operand)
        if self.traced(operand):
            return each(lambda i: self.graph.nodes[i].to(target), self._numbers(operand))
        if operand.numel() > MAX_NODES:
            raise NotFusable(f"it uses a tensor of {operand.numel()} entries")
        if operand.isnan().any():
            raise NotFusable(_READS.format("a route that cannot be traced"))
        own = _dtype(operand.dtype)
        return each(lambda v: self.graph.constant(v, own).to(target), operand.detach().numpy())

    def _numbers(self, tensor: Tensor) -> np.ndarray:
        shadow = self._shadows[tensor.untyped_storage()._cdata][1]
        strides = [8 * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(
            shadow[tensor.storage_offset() :], tensor.shape, strides
        )

    def write(self, tensor: Tensor, values: np.ndarray, keep: bool = False) -> None:
        storage, target = tensor.untyped_storage(), _dtype(tensor.dtype)
        if not self.traced(tensor):
            size = storage.nbytes() // tensor.element_size()
            shadow = np.zeros(size, dtype=np.int64)
            if keep:
                shadow[:] = each(lambda v: v.index, self.read(tensor.as_strided((size,), (1,), 0)))
            # Holding the tensor stops its address from being reused.
            self._shadows[storage._cdata] = tensor, shadow
        self._numbers(tensor)[...] = each(lambda v: v.to(target).index, values)

    def refuse(self, reason: str) -> NotFusable:
        """Return the error to raise. `recording` raises it again, in case the model catches it."""
        self._refusal = NotFusable(reason)
        return self._refusal

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._record(func, args, kwargs or {})
        except NotFusable as error:
            raise self.refuse(str(error)) from None

    def _record(self, func: Any, args: Any, kwargs: Any) -> Any:
        # Another library's operation may share a name with one of torch's.
        name = func.overloadpacket.__name__ if func.namespace == "aten" else ""
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotFusable(f"it draws random numbers of its own, with {func}")
        if name in ("scalar_tensor", "full", "full_like", "new_full"):
            out = func(*args, **kwargs)
            if args[-1] != args[-1]:  # This NaN is deliberate, and not read from a stand-in.
                self.write(out, self.read(args[-1], out.dtype))
            return out
        if "empty" in name:
            return func(*args, **kwargs).zero_()
        operands = tensors_in([*args, *kwargs.values()])
        if not any(map(self.traced, operands)) or name.endswith("_like") or name.startswith("new_"):
            return func(*args, **kwargs)
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            out = func(*args, **kwargs)
            if all(self.traced(part) and part.dtype == args[0].dtype for part in tensors_in(out)):
                return out
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise NotFusable(_READS.format(_AS_NUMBER))
        if name == "_linalg_check_errors":
            return None
        in_place = name.endswith("_") and not name.endswith("__")
        name = name.removesuffix("_") if in_place else name
        if name not in RULES or "out" in kwargs:
            return self._decomposed(func, args, kwargs)
        if name in PICKS:  # A stand-in's own entries mean nothing, and would be out of range.
            for index in filter(self.traced, operands[1:]):
                index.zero_()
        result = args[0] if in_place else func(*args, **kwargs)
        outs = tensors_in(result)
        values = RULES[name](Operation(self, name, func, outs[0]), *args, **kwargs)
        for out, part in zip(outs, values if len(outs) > 1 else [values], strict=True):
            self.write(out, part, keep=in_place)
        return result

    def _decomposed(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Trace an operation that has no rule through torch's decomposition into simpler ones."""
        try:
            if func not in decomposition_table:
                raise NotFusable
            with self:
                return decomposition_table[func](*args, **kwargs)
        except NotFusable:
            raise NotFusable(f"it uses the operation {func}") from None


class _DirectReadMode(TorchFunctionMode):
    """This mode traces or refuses calls that read a tensor's memory and bypass the dispatcher."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer, name, kwargs = self.tracer, getattr(func, "__name__", ""), kwargs or {}
        if name in EXITS and any(map(tracer.traced, tensors_in(args))):
            raise tracer.refuse(_READS.format(EXITS[name]))
        if name in FROM_LISTS:
            for data in (*args, *kwargs.values()):
                if isinstance(data, (list, tuple)) and any(map(tracer.traced, tensors_in(data))):
                    out = func(*args, **kwargs)
                    tracer.write(out, np.reshape(self._listed(data, out.dtype), out.shape))
                    return out
        # torch would read a tensor without axes as a number in these calls.
        last = args[-1] if args else None
        if isinstance(last, Tensor) and last.ndim == 0 and tracer.traced(last):
            if name in ("full", "full_like", "new_full") and len(args) > 1:
                return func(*args[:-1], last.new_zeros(()).item(), **kwargs).copy_(last)
            if name == "__getitem__" and last.dtype in (torch.int32, torch.int64):
                return args[0][last[None]][0]
        return func(*args, **kwargs)

    def _listed(self, data: Any, dtype: torch.dtype) -> list[Any]:
        if isinstance(data, (list, tuple)):
            return [value for part in data for value in self._listed(part, dtype)]
        return self.tracer.read(data, dtype).ravel().tolist()
