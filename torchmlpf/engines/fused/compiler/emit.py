"""This module compiles a graph to a *program*: machine code that works on a block of particles.

Every program is `void f(count, scalars, a, stride, b, stride, c, stride)`. Each array holds rows
that lie `stride` numbers apart, `count` is a multiple of `LANES`, and an output may overwrite an
input. Sums over the block are written among the scalars.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ....errors import NotFusable
from .graph import BY_PARTICLE, Graph, Value
from .llvm import ARRAYS, Outputs, Totals, Writer

LANES = 16
_LOCK = threading.Lock()
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (2 + 2 * ARRAYS))


@dataclass(frozen=True, eq=False)
class Program:
    """A program is machine code at `address`, which stays valid as long as this object lives.

    Attributes:
        size: the number of operations for each particle.
        reads: the numbers of the arrays from which the program reads.
        results: what the model's function gave, if the program was traced from one.
    """

    address: int
    size: int
    reads: frozenset[int]
    owner: Any
    results: tuple[Value, ...] = ()

    def __call__(self, scalars: np.ndarray, *arrays: np.ndarray) -> None:
        """Run the program from Python, on contiguous arrays of shape `(rows, count)`."""
        count, spare = arrays[0].shape[1], [0, 0] * (ARRAYS - len(arrays))
        places = [number for array in arrays for number in (array.ctypes.data, count)]
        _SIGNATURE(self.address)(count, scalars.ctypes.data, *places, *spare)


class Recent:
    """This cache keeps the 256 entries that were added last."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.Lock()
        self.get = self._kept.get

    def put(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._kept[key] = value
            if len(self._kept) > 256:
                del self._kept[next(iter(self._kept))]


_COMPILED = Recent()


def summed(value: Value) -> tuple[str, Value]:
    """Return an entry for the `totals` of `build` that sums `value` over the block."""
    total = value.graph.carried(value.like(0))
    value.graph.following[total.index] = total + value
    return "fadd", total


def largest(value: Value) -> tuple[str, Value]:
    """Return an entry for the `totals` of `build`: the maximum of `value`, which is never NaN."""
    top = value.graph.carried(value.like(-np.inf))
    value.graph.following[top.index] = (top < value).select(value, top)
    return "fmax", top


def build(
    graph: Graph,
    outputs: Outputs,
    totals: Totals | None = None,
    lanes: int = LANES,
    then: Program | None = None,
) -> Program:
    """Compile `graph`. `outputs` are keyed by array and row, and `totals` by scalar slot.

    Args:
        then: a program that this one ends by calling, with its own arguments.
    """
    totals = totals or {}
    needed, waiting = set(), [*outputs.values(), *(node for _, node in totals.values())]
    while waiting:
        node = waiting.pop()
        if node.index not in needed:
            needed.add(node.index)
            waiting += [*node.args, graph.following.get(node.index, node)]
    nodes = [graph.nodes[index] for index in sorted(needed)]
    if any(node.op == "foreign" for node in nodes):
        raise NotFusable("one particle's result depends on other particles")
    text = Writer(graph, lanes).function(nodes, outputs, totals, then.address if then else None)
    tables = {node.detail: graph.tables[node.detail] for node in nodes if node.op == "lookup"}
    # The text is the key, so a changed constant in a model can never meet stale code.
    with _LOCK:
        address, owner = _COMPILED.get(text) or _machine_code(text, tables)
        _COMPILED.put(text, (address, owner))
    reads = frozenset(node.detail[0] for node in nodes if node.op == "lane")
    size = sum(node.varies == BY_PARTICLE for node in nodes)
    if then is not None:
        return Program(address, size + then.size, reads | then.reads, (owner, then))
    return Program(address, size, reads, owner)


def _machine_code(text: str, tables: dict[str, np.ndarray]) -> tuple[int, Any]:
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
    for name, table in tables.items():
        engine.add_global_mapping(module.get_global_variable(name), table.ctypes.data)
    engine.finalize_object()
    return engine.get_function_address("block"), (engine, tables)
