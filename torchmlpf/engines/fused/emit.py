"""Compiles a graph to a function that works on a block of particles, several at a time.

Every function is `void f(count, scalars, a, b, c)`. The three arrays hold rows of `count` numbers,
`count` is a multiple of `LANES`, and an output may overwrite an input. What does not vary between
particles is computed once, ahead of the loop. No flag lets LLVM assume that numbers are finite.
"""

from __future__ import annotations

import functools
import struct
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from ...errors import NotFusable
from .graph import FLOATS, Graph, Value

LANES = 16
_TYPES = {"f32": "float", "f64": "double", "i32": "i32", "i64": "i64", "bool": "i1"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint")
_LOCK = threading.Lock()

Outputs = Mapping[tuple[int, int], Value]


@dataclass(frozen=True)
class Program:
    """Machine code at `address`, which lives as long as this object, of `size` operations."""

    address: int
    size: int
    owner: Any


def build(graph: Graph, outputs: Outputs, lanes: int = LANES) -> Program:
    """Compile `outputs`, each keyed by the array and the row that it goes to."""
    needed, waiting = set(), list(outputs.values())
    while waiting:
        node = waiting.pop()
        if node.index not in needed:
            needed.add(node.index)
            waiting += node.args
    nodes = [graph.nodes[index] for index in sorted(needed)]
    if any(node.op == "foreign" for node in nodes):
        raise NotFusable("one particle's result depends on other particles")
    with _LOCK:
        address, owner = _machine_code(_Writer(graph, lanes).function(nodes, outputs))
    return Program(address, sum(node.varies for node in nodes), owner)


@functools.lru_cache(maxsize=512)
def _machine_code(text: str) -> tuple[int, Any]:
    """The text is the key, so a changed constant in a model can never meet stale code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address("block"), engine


class _Writer:
    """Writes LLVM's text form, into the part `ahead` of the loop or into the `loop`."""

    def __init__(self, graph: Graph, lanes: int) -> None:
        self.graph, self.lanes = graph, lanes
        self.ahead: list[str] = []
        self.loop: list[str] = []
        self.declarations: dict[str, None] = {}
        self.names: dict[tuple[int, bool], str] = {}

    def function(self, nodes: list[Value], outputs: Outputs) -> str:
        for node in nodes:
            self.names[node.index, node.varies] = self.compute(node)
        for place, node in outputs.items():
            value, pointer = self.typed(node, True), self.pointer(place, node.dtype)
            self.loop.append(f"store {value}, {pointer}, align 4")
        tables = [
            f"@table{n} = private constant [{len(table)} x double] "
            f"[{', '.join('double ' + _literal(entry, 'f64') for entry in table.tolist())}]"
            for n, table in enumerate(self.graph.tables)
        ]
        return "\n".join([
            *tables,
            *self.declarations,
            "define void @block(i64 %count, ptr %scalars, ptr %a0, ptr %a1, ptr %a2) #0 {",
            "entry:", *self.ahead, "br label %loop",
            "loop:", "%at = phi i64 [0, %entry], [%next, %loop]", *self.loop,
            f"%next = add i64 %at, {self.lanes}",
            "%more = icmp slt i64 %next, %count",
            "br i1 %more, label %loop, label %done",
            "done:", "ret void", "}",
            "attributes #0 = { nounwind }",
        ])  # fmt: skip

    def put(self, wide: bool, instruction: str) -> str:
        name = f"%v{len(self.ahead) + len(self.loop)}"
        (self.loop if wide else self.ahead).append(f"{name} = {instruction}")
        return name

    def type(self, dtype: str, wide: bool) -> str:
        return f"<{self.lanes} x {_TYPES[dtype]}>" if wide else _TYPES[dtype]

    def spread(self, name: str, dtype: str, in_loop: bool) -> str:
        vector = self.type(dtype, True)
        one = self.put(in_loop, f"insertelement {vector} undef, {_TYPES[dtype]} {name}, i32 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.put(in_loop, f"shufflevector {vector} {one}, {vector} undef, {zeros}")

    def name(self, node: Value, wide: bool) -> str:
        if (node.index, wide) not in self.names:
            scalar = self.names[node.index, False]
            if node.op == "constant":
                vector = f"<{', '.join([f'{_TYPES[node.dtype]} {scalar}'] * self.lanes)}>"
            else:
                vector = self.spread(scalar, node.dtype, in_loop=False)
            self.names[node.index, wide] = vector
        return self.names[node.index, wide]

    def typed(self, node: Value, wide: bool) -> str:
        return f"{self.type(node.dtype, wide)} {self.name(node, wide)}"

    def pointer(self, place: tuple[int, int], dtype: str) -> str:
        start = self.put(True, f"mul i64 %count, {place[1]}")
        offset = self.put(True, f"add i64 {start}, %at")
        return "ptr " + self.put(
            True, f"getelementptr {_TYPES[dtype]}, ptr %a{place[0]}, i64 {offset}"
        )

    def intrinsic(self, name: str, node: Value, *dtypes: str) -> str:
        wide, argument = node.varies, node.args[0]
        suffix = "".join(f".v{self.lanes}{d}" if wide else f".{d}" for d in dtypes)
        head = f"{self.type(node.dtype, wide)} @llvm.{name}{suffix}"
        self.declarations[f"declare {head}({self.type(argument.dtype, wide)})"] = None
        return self.put(wide, f"call {head}({self.typed(argument, wide)})")

    def one_by_one(self, node: Value) -> str:
        """A table look-up or a function of the C library, for each lane in turn."""
        wide, result = node.varies, "undef"
        for lane in range(self.lanes if wide else 1):
            args = [
                f"{_TYPES[arg.dtype]} {self.put(True, f'extractelement {self.typed(arg, True)}, i32 {lane}')}"
                if wide else self.typed(arg, False)
                for arg in node.args
            ]  # fmt: skip
            if node.op == "lookup":
                entry = self.put(wide, f"getelementptr double, ptr @table{node.detail}, {args[0]}")
                value = self.put(wide, f"load double, ptr {entry}")
            else:
                signature = ", ".join(["double"] * len(args))
                self.declarations[f"declare double @{node.detail}({signature})"] = None
                value = self.put(wide, f"call double @{node.detail}({', '.join(args)})")
            vector = f"{self.type('f64', True)} {result}"
            result = (
                self.put(True, f"insertelement {vector}, double {value}, i32 {lane}")
                if wide
                else value
            )
        return result

    def cast(self, node: Value) -> str:
        source, target = node.args[0].dtype, node.dtype
        if source in FLOATS and target not in FLOATS:
            return self.intrinsic("fptosi.sat", node, target, source)
        if node.op == "cast" and source == "bool":
            how = "uitofp" if target in FLOATS else "zext"
        elif source in FLOATS:
            how = "fpext" if target == "f64" else "fptrunc"
        else:
            how = "sitofp" if target in FLOATS else "sext" if target == "i64" else "trunc"
        return self.convert(how, node)

    def convert(self, how: str, node: Value) -> str:
        wide = node.varies
        return self.put(
            wide, f"{how} {self.typed(node.args[0], wide)} to {self.type(node.dtype, wide)}"
        )

    def compute(self, node: Value) -> str:
        op, wide = node.op, node.varies
        if op == "constant":
            return _literal(node.detail, node.dtype)
        if op == "scalar":
            slot = self.put(False, f"getelementptr double, ptr %scalars, i64 {node.detail}")
            return self.put(False, f"load double, ptr {slot}")
        if op == "lane":
            pointer = self.pointer(node.detail, node.dtype)
            return self.put(True, f"load {self.type(node.dtype, True)}, {pointer}, align 4")
        if op == "position":
            steps = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
            start = self.spread("%at", "i64", in_loop=True)
            return self.put(True, f"add {self.type('i64', True)} {start}, <{steps}>")
        if op in ("lookup", "libm"):
            return self.one_by_one(node)
        if op in _INTRINSICS:
            return self.intrinsic(op, node, node.dtype)
        if op in ("cast", "bits"):
            return self.cast(node) if op == "cast" else self.convert("bitcast", node)
        if op == "select":
            return self.put(wide, "select " + ", ".join(self.typed(a, wide) for a in node.args))
        real = node.args[0].dtype in FLOATS
        if op in ("lt", "le", "eq"):
            sign = "" if op == "eq" else "u" if node.args[0].dtype == "bool" else "s"
            op = f"fcmp o{op}" if real else f"icmp {sign}{op}"
        elif real:
            op = f"f{op} contract"
        operands = [self.typed(node.args[0], wide), *(self.name(a, wide) for a in node.args[1:])]
        return self.put(wide, f"{op} {', '.join(operands)}")


def _literal(number: float, dtype: str) -> str:
    if dtype in FLOATS:
        return "0x" + struct.pack(">d", number).hex().upper()
    return str(number) if dtype != "bool" else "true" if number else "false"
