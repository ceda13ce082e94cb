"""Arithmetic on a symbolic `Value` records in a `Graph` what is computed for one item of many.

A graph has two kinds of input: an *argument*, which all items share, and an *element*, which is
each item's own. Their places mean something only to the writer that compiles it for a target.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import NotFusable

FLOATS = ("f32", "f64")
# Beyond this a model is mostly matrix products, which compile slowly and which BLAS does better.
MAX_NODES = 30_000
STRICT = "strict"  # A sum or a product with this detail is rounded by itself, as in torch.

FOREIGN = "foreign"  # the place of another item's element, which no result may depend on
INPUTS = ("argument", "element")
# A value is the same for all items, or each item's own. A target may know of grades in between.
SHARED, BY_ITEM = 0, 2


class Graph:
    """A graph lists one function's values in order of creation, and stores equal ones once."""

    varying: Mapping[str, int] = {"element": BY_ITEM}  # how the operations without operands vary

    def __init__(self) -> None:
        self.nodes: list[Value] = []
        self.tables: dict[str, np.ndarray] = {}
        # This maps the index of a polynomial's result to the C function and its arguments.
        self.approximations: dict[int, tuple[str, tuple[Value, ...]]] = {}
        # This maps the index of the result of a `primitive` to its name and its arguments.
        self.primitives: dict[int, tuple[str, tuple[Value, ...]]] = {}
        self._known: dict[tuple[Any, ...], Value] = {}
        self.constant(0.0, "f64")  # Node 0 is zero, for operations that fill with index 0.

    def node(self, op: str, dtype: str, *args: Value, detail: Any = None) -> Value:
        key = (op, dtype, repr(detail), *(arg.index for arg in args))
        if key not in self._known:
            if len(self.nodes) >= MAX_NODES:
                raise NotFusable(f"it takes more than {MAX_NODES // 2} operations per particle")
            self._known[key] = Value(self, op, dtype, args, detail)
            self.nodes.append(self._known[key])
        return self._known[key]

    def constant(self, number: Any, dtype: str) -> Value:
        if dtype == "f32":
            with np.errstate(over="ignore"):
                number = np.float32(number)
        kind = float if dtype in FLOATS else bool if dtype == "bool" else int
        return self.node("constant", dtype, detail=kind(number))

    def exactly(self, value: Value, names: Collection[str] | None = None) -> Value:
        """Return `value` with the C library's functions in place of the polynomials behind it.

        A polynomial misses `10 ** 2` in the last digit, which a floor turns into a whole unit.

        Args:
            names: the functions to replace; by default, all.
        """
        known = {i: f for i, f in self.approximations.items() if names is None or f[0] in names}
        if not known:
            return value
        new: dict[int, Value] = {}
        for node in ancestry([value], lambda n: known[n.index][1] if n.index in known else n.args):
            index, new[node.index] = node.index, node
            if index in known:
                first, *others = (new[arg.index] for arg in known[index][1])
                new[index] = first.libm(known[index][0], *others)
            elif any(new[arg.index] is not arg for arg in node.args):
                detail = STRICT if node.op in ("add", "sub", "mul") else node.detail
                args = (new[arg.index] for arg in node.args)
                new[index] = self.node(node.op, node.dtype, *args, detail=detail)
        return new[value.index]

    def argument(self, place: Hashable, dtype: str) -> Value:
        """Return an input that all items share."""
        return self.node("argument", dtype, detail=place)

    def element(self, place: Hashable, dtype: str) -> Value:
        """Return an input of which each item has its own."""
        return self.node("element", dtype, detail=place)

    def lookup(self, table: np.ndarray, index: Value) -> Value:
        """Return `table[index]` in float64, with the index clamped to the table."""
        table = np.ascontiguousarray(table, dtype=np.float64).ravel()
        name = next((n for n, t in self.tables.items() if np.array_equal(t, table, True)), None)
        if name is None:  # The name hashes the entries, so a changed table is another program.
            name = "table_" + hashlib.sha256(table.tobytes()).hexdigest()
            self.tables[name] = table.copy()
        index, last = index.to("i64"), len(table) - 1
        index = (index < 0).select(0, (index >= len(table)).select(last, index))
        return self.node("lookup", "f64", index, detail=name)


class Value:
    """A value is a scalar of dtype `f32`, `f64`, `i32`, `i64` or `bool`. Operands share a dtype."""

    __slots__ = ("args", "detail", "dtype", "graph", "index", "op", "varies")

    def __init__(
        self, graph: Graph, op: str, dtype: str, args: tuple[Value, ...], detail: Any
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail = graph, op, dtype, args, detail
        self.index = len(graph.nodes)
        self.varies: int = max([graph.varying.get(op, SHARED), *(arg.varies for arg in args)])

    def like(self, other: Any) -> Value:
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def is_constant(self, number: float) -> bool:
        return self.op == "constant" and self.detail == number

    def apply(self, op: str, *others: Any, dtype: str | None = None, detail: Any = None) -> Value:
        args = [self.like(other) for other in others]
        assert all(arg.dtype == self.dtype for arg in args), (op, self.dtype)
        return self.graph.node(op, dtype or self.dtype, self, *args, detail=detail)

    def to(self, dtype: str) -> Value:
        if dtype == self.dtype:
            return self
        if self.op == "constant" and (dtype in (*FLOATS, "bool") or np.isfinite(self.detail)):
            return self.graph.constant(self.detail, dtype)
        if dtype == "bool":
            return ~self.equals(0)
        if self.op == "cast" and (self.args[0].dtype, self.dtype, dtype) == ("f32", "f64", "f32"):
            return self.args[0]
        rounds = self.dtype in FLOATS and dtype not in FLOATS
        return (self.graph.exactly(self) if rounds else self).apply("cast", dtype=dtype)

    def libm(self, name: str, *others: Value) -> Value:
        """Call a function of the C library, in float64."""
        wide = (other.to("f64") for other in others)
        return self.to("f64").apply("libm", *wide, detail=name).to(self.dtype)

    def bits(self) -> Value:
        """Reinterpret the bits of a float as an integer, or those of an integer as a float."""
        return self.apply("bits", dtype=("i" if self.dtype in FLOATS else "f") + self.dtype[1:])

    def select(self, if_true: Any, if_false: Any) -> Value:
        typed = if_true if isinstance(if_true, Value) else if_false
        a, b = typed.like(if_true), typed.like(if_false)
        if self.op == "constant" or a is b:
            return a if a is b or self.detail else b
        return self.graph.node("select", a.dtype, self, a, b)

    def equals(self, other: Any) -> Value:
        return self.apply("eq", other, dtype="bool")

    def __add__(self, other: Any) -> Value:
        if self.like(other).is_constant(0):
            return self
        return self.like(other) if self.is_constant(0) else self.apply("add", other)

    def __sub__(self, other: Any) -> Value:
        return self if self.like(other).is_constant(0) else self.apply("sub", other)

    def __mul__(self, other: Any) -> Value:
        if self.like(other).is_constant(1):
            return self
        return self.like(other) if self.is_constant(1) else self.apply("mul", other)

    def __truediv__(self, other: Any) -> Value:
        return self.apply("div", other)

    def __rsub__(self, other: Any) -> Value:
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        return self.apply("neg") if self.dtype in FLOATS else 0 - self

    def __abs__(self) -> Value:
        return self.apply("fabs") if self.dtype in FLOATS else (self < 0).select(-self, self)

    def __lt__(self, other: Any) -> Value:
        return self.apply("lt", other, dtype="bool")

    def __le__(self, other: Any) -> Value:
        return self.apply("le", other, dtype="bool")

    def __gt__(self, other: Any) -> Value:
        return self.like(other) < self

    def __ge__(self, other: Any) -> Value:
        return self.like(other) <= self

    def __and__(self, other: Any) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Any) -> Value:
        return self.apply("or", other)

    def __xor__(self, other: Any) -> Value:
        return self.apply("xor", other)

    def __invert__(self) -> Value:
        return self ^ (1 if self.dtype == "bool" else -1)

    def __lshift__(self, places: int) -> Value:
        return self.apply("shl", places)

    def __rshift__(self, places: int) -> Value:
        """Shift right logically, which brings in zeros."""
        return self.apply("lshr", places)

    def __bool__(self) -> bool:
        raise TypeError("A symbolic value has no truth value; use select.")

    __radd__, __rmul__, __rxor__ = __add__, __mul__, __xor__


def ancestry(results: Iterable[Value], parents: Callable[[Value], Iterable[Value]]) -> list[Value]:
    """List the `results` and all that they come from, in order of creation."""
    found: dict[int, Value] = {}
    waiting = list(results)
    while waiting:
        node = waiting.pop()
        if node.index not in found:
            found[node.index] = node
            waiting += parents(node)
    return [found[index] for index in sorted(found)]


def primitive(function: Callable[..., Value]) -> Callable[..., Value]:
    """Mark a function of values that `derivatives` differentiates by a rule under its name.

    Its own operations would give a slower derivative, or a wrong one where they change branch.
    """
    name = function.__name__.lstrip("_")

    @functools.wraps(function)
    def recorded(*args: Value) -> Value:
        result = function(*args)
        if all(result.index > arg.index for arg in args):
            result.graph.primitives[result.index] = name, args
        return result

    return recorded
