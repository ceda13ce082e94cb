"""This module writes a graph as LLVM IR: one loop over a block, several items at a time.

What does not vary between items is computed once, ahead of the loop. No flag lets LLVM assume
that numbers are finite, so tests for NaN and infinity survive.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping

from ..graph import BY_ITEM, FLOATS, STRICT, Value
from .block import ARRAYS, BlockGraph

_TYPES = {"f32": "float", "f64": "double", "i32": "i32", "i64": "i64", "bool": "i1"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint")

# Outputs are keyed by array and row. Totals map a scalar slot to "fadd" or "fmax" of a loop value.
Outputs = Mapping[tuple[int, int], Value]
Totals = Mapping[int, tuple[str, Value]]


class Writer:
    """A writer adds instructions to `ahead`, `loop` or `after`, whichever list is `current`."""

    def __init__(self, graph: BlockGraph, lanes: int) -> None:
        self.graph, self.lanes = graph, lanes
        self.ahead: list[str] = []
        self.loop: list[str] = []
        self.after: list[str] = []
        self.current = self.ahead
        self.declarations: dict[str, None] = {}
        self.names: dict[tuple[int, bool], str] = {}

    def function(
        self, nodes: list[Value], outputs: Outputs, totals: Totals, then: int | None
    ) -> str:
        """Write the function, which ends by calling the one at the address `then`, if any."""
        # An output is stored as soon as its place has been read, which frees its register.
        read = {node.detail: node.index for node in nodes if node.op == "element"}
        due: dict[int, list[tuple[int, int]]] = {}
        for place, node in outputs.items():
            due.setdefault(max(node.index, read.get(place, 0)), []).append(place)
        for node in nodes:
            self.current = self.loop if node.varies == BY_ITEM else self.ahead
            self.names[node.index, bool(node.varies)] = self.compute(node)
            self.current = self.loop
            for place in due.get(node.index, ()):
                value = self.typed(outputs[place], True)
                pointer = self.pointer(place, outputs[place].dtype)
                self.loop.append(f"store {value}, {pointer}, align 4")
        carried = [
            f"%c{node.index} = phi {self.type(node.dtype, True)} "
            f"[{self.name(node.args[0], True)}, %entry], "
            f"[{self.name(self.graph.following[node.index], True)}, %loop]"
            for node in nodes
            if node.op == "carried"
        ]
        self.current = self.after
        for slot, (how, node) in totals.items():
            self.total(slot, how, self.graph.following[node.index])
        arrays = "".join(f", ptr %array{i}, i64 %stride{i}" for i in range(ARRAYS))
        if then is not None:
            callee = self.put(f"inttoptr i64 {then} to ptr")
            self.after.append(f"call void {callee}(i64 %count, ptr %scalars{arrays})")
        return "\n".join([
            *self.declarations,
            f"define void @block(i64 %count, ptr %scalars{arrays}) nounwind {{",
            "entry:", *self.ahead, "br label %loop",
            "loop:", "%at = phi i64 [0, %entry], [%next, %loop]", *carried, *self.loop,
            f"%next = add i64 %at, {self.lanes}",
            "%more = icmp slt i64 %next, %count",
            "br i1 %more, label %loop, label %done",
            "done:", *self.after, "ret void", "}",
        ])  # fmt: skip

    def put(self, instruction: str) -> str:
        name = f"%v{len(self.ahead) + len(self.loop) + len(self.after)}"
        self.current.append(f"{name} = {instruction}")
        return name

    def type(self, dtype: str, wide: bool) -> str:
        return f"<{self.lanes} x {_TYPES[dtype]}>" if wide else _TYPES[dtype]

    def broadcast(self, name: str, dtype: str) -> str:
        vector = self.type(dtype, True)
        one = self.put(f"insertelement {vector} undef, {_TYPES[dtype]} {name}, i32 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.put(f"shufflevector {vector} {one}, {vector} undef, {zeros}")

    def name(self, node: Value, wide: bool) -> str:
        if (node.index, wide) not in self.names:
            current, self.current = self.current, self.ahead
            self.names[node.index, wide] = self.broadcast(self.names[node.index, False], node.dtype)
            self.current = current
        return self.names[node.index, wide]

    def typed(self, node: Value, wide: bool) -> str:
        return f"{self.type(node.dtype, wide)} {self.name(node, wide)}"

    def pointer(self, place: tuple[int, int], dtype: str) -> str:
        array, row = place
        offset = self.put(f"add i64 {self.put(f'mul i64 %stride{array}, {row}')}, %at")
        return "ptr " + self.put(f"getelementptr {_TYPES[dtype]}, ptr %array{array}, i64 {offset}")

    def slot(self, slot: int) -> str:
        return "ptr " + self.put(f"getelementptr double, ptr %scalars, i64 {slot}")

    def call(self, result: str, name: str, *args: str, flags: str = "") -> str:
        kinds = ", ".join(arg.rsplit(" ", 1)[0] for arg in args)
        self.declarations[f"declare {result} @{name}({kinds})"] = None
        return self.put(f"call {flags} {result} @{name}({', '.join(args)})")

    def intrinsic(self, name: str, node: Value, *dtypes: str) -> str:
        wide = bool(node.varies)
        suffix = "".join(f".v{self.lanes}{d}" if wide else f".{d}" for d in dtypes)
        argument = self.typed(node.args[0], wide)
        return self.call(self.type(node.dtype, wide), f"llvm.{name}{suffix}", argument)

    def total(self, slot: int, how: str, node: Value) -> None:
        """Store the sum or the maximum of the lanes in `slot`. A maximum assumes no NaN."""
        real, name = _TYPES[node.dtype], f"llvm.vector.reduce.{how}.v{self.lanes}{node.dtype}"
        if how == "fadd":
            value = self.call(real, name, f"{real} 0.0", self.typed(node, True), flags="reassoc")
        else:
            value = self.call(real, name, self.typed(node, True), flags="nnan")
        if node.dtype == "f32":
            value = self.put(f"fpext float {value} to double")
        self.after.append(f"store double {value}, {self.slot(slot)}")

    def one_by_one(self, node: Value) -> str:
        """Write a table look-up or a call to the C library, for each lane in turn."""

        def evaluate(args: list[str]) -> str:
            if node.op == "libm":
                return self.call("double", node.detail, *args)
            self.declarations[f"@{node.detail} = external constant double"] = None
            entry = self.put(f"getelementptr double, ptr @{node.detail}, {args[0]}")
            return self.put(f"load double, ptr {entry}")

        if not node.varies:
            return evaluate([self.typed(arg, False) for arg in node.args])
        result, vector = "undef", self.type("f64", True)
        for lane in range(self.lanes):
            own = [self.put(f"extractelement {self.typed(a, True)}, i32 {lane}") for a in node.args]
            value = evaluate(
                [f"{_TYPES[a.dtype]} {v}" for a, v in zip(node.args, own, strict=True)]
            )
            result = self.put(f"insertelement {vector} {result}, double {value}, i32 {lane}")
        return result

    def cast(self, node: Value) -> str:
        source, target, wide = node.args[0].dtype, node.dtype, bool(node.varies)
        if node.op != "cast":  # "truncate" is for floats that are known to fit the integer.
            how = "bitcast" if node.op == "bits" else "fptosi"
        elif source in FLOATS and target not in FLOATS:
            return self.intrinsic("fptosi.sat", node, target, source)
        elif source == "bool":
            how = "uitofp" if target in FLOATS else "zext"
        elif source in FLOATS:
            how = "fpext" if target == "f64" else "fptrunc"
        else:
            how = "sitofp" if target in FLOATS else "sext" if target == "i64" else "trunc"
        return self.put(f"{how} {self.typed(node.args[0], wide)} to {self.type(target, wide)}")

    def compute(self, node: Value) -> str:
        op, wide = node.op, bool(node.varies)
        if op == "constant":
            return _literal(node.detail, node.dtype)
        if op == "carried":
            return f"%c{node.index}"
        if op == "argument":
            return self.put(f"load double, {self.slot(node.detail)}")
        if op == "element":
            pointer = self.pointer(node.detail, node.dtype)
            return self.put(f"load {self.type(node.dtype, True)}, {pointer}, align 4")
        if op in ("position", "lane number"):
            start = self.put("trunc i64 %at to i32") if op == "position" else "0"
            numbers = ", ".join(f"{node.dtype} {lane}" for lane in range(self.lanes))
            vector = self.type(node.dtype, True)
            return self.put(f"add {vector} {self.broadcast(start, node.dtype)}, <{numbers}>")
        if op in ("lookup", "libm"):
            return self.one_by_one(node)
        if op in _INTRINSICS:
            return self.intrinsic(op, node, node.dtype)
        if op in ("cast", "bits", "truncate"):
            return self.cast(node)
        if op == "select":
            return self.put("select " + ", ".join(self.typed(a, wide) for a in node.args))
        real = node.args[0].dtype in FLOATS
        if op in ("lt", "le", "eq"):
            sign = "" if op == "eq" else "u" if node.args[0].dtype == "bool" else "s"
            op = f"fcmp o{op}" if real else f"icmp {sign}{op}"
        elif real:
            op = f"f{op}" if node.detail == STRICT else f"f{op} contract"
        operands = [self.typed(node.args[0], wide), *(self.name(a, wide) for a in node.args[1:])]
        return self.put(f"{op} {', '.join(operands)}")


def _literal(number: float, dtype: str) -> str:
    if dtype in FLOATS:
        return "0x" + struct.pack(">d", number).hex().upper()
    return str(number) if dtype != "bool" else "true" if number else "false"
